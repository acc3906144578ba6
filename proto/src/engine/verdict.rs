//! Weighing the answer to an audit, or its absence, against a path.
//!
//! The nearest honest node before a loss sees the verdict first, so it is the one that blames its
//! next hop.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use super::audit::OpenAudit;
use super::choice::Rated;
use super::request::RequestKey;
use super::route::Route;
use super::{Engine, Link, Notice};
use crate::time::millis;
use crate::wire::Verdict;

/// The time between audits while packets are unaccounted for.
const URGENT: Duration = millis(150);
/// Evidence: for a packet that is missing, one that arrived, and an audit with no answer.
const MISSING: f64 = 1.0;
const ARRIVED: f64 = -0.15;
const SILENCE: f64 = 1.0;
/// On a path that has an excuse: for an audit in which nothing at all arrived, of at least so many
/// packets, and for one with no answer. Trouble loses some packets; only a liar loses all.
const NOTHING: (f64, u32) = (1.5, 3);
/// For one in which something arrived. It is small, since a liar may be slow now and then.
const TROUBLE: f64 = -0.5;
const EXCUSED_SILENCE: f64 = 0.4;
/// One audit is never enough to convict.
const MOST_AT_ONCE: f64 = 2.0;
/// It takes a little more for each hop still to go, so that the nearest node is the first.
const CONVICTION: (f64, f64) = (2.75, 0.25);
/// A path that owns up to this many hops' worth of loss is left to the metric.
const ADMITTED: f64 = 3.0;

/// What speaks against one path.
#[derive(Debug, Default)]
pub(super) struct Evidence {
    /// From verdicts that came back along it, and from those that came another way.
    direct: f64,
    aside: f64,
    /// The last verdict along it owned up to a loss, so nobody on it forges them.
    pub candid: bool,
}

impl Evidence {
    pub fn total(&self) -> f64 {
        self.direct + self.aside
    }
}

/// How far a path must answer for missing packets.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Answerable,
    /// A queue or a slow daemon may explain some.
    Troubled,
    /// Its loss is known already, or can't be judged.
    Exempt,
}

impl Engine {
    /// No verdict has come in time. Upstream nodes are told, so that they don't blame this one.
    pub(super) fn audit_unanswered(&mut self, key: RequestKey) {
        let Some(pending) = self.requests.pending.get(&key) else {
            return;
        };
        let (destination, sent_to) = (
            pending.request.destination,
            pending.audit.as_ref().map(|open| open.sent_to),
        );
        if let Some(link) = sent_to {
            self.weigh_verdict(key, link, Verdict::SILENT);
            self.answer_from_table(key);
            self.reconsider(destination, "packets vanished on the path");
        }
    }

    fn standing(&self, route: &Route, link: Link, silent: bool) -> Standing {
        let rated = self
            .rate_paths(route)
            .into_iter()
            .find(|rated| rated.path.link == link);
        let Some(Rated { path, measures, .. }) = rated else {
            return Standing::Exempt;
        };
        let known = route.culprits.blames_any(&path.claim.nodes, self.now);
        if known || !path.is_active() || !path.is_relayed() || self.traffic.is_inexact(self.now) {
            return Standing::Exempt;
        }
        let confesses = self
            .neighbors
            .get(&link)
            .is_some_and(|next| next.watch.is_passing_nothing(self.now));
        if confesses || measures.cost.hops() > f64::from(measures.hops) + ADMITTED {
            return Standing::Exempt;
        }
        // A stalled daemon holds up audits, but its kernel loses no data.
        let stalled = silent
            && self
                .neighbors
                .get(&link)
                .is_some_and(|next| next.round.is_some());
        match stalled || measures.congested || self.forwarding.is_queueing(self.now) {
            true => Standing::Troubled,
            false => Standing::Answerable,
        }
    }

    /// What a verdict counts against each next hop. Marks what this node can account for.
    fn count_verdict(
        &self,
        route: &Route,
        open: &OpenAudit,
        verdict: &mut Verdict,
    ) -> Vec<(Link, f64)> {
        if verdict.silent {
            // A spare that doesn't answer says nothing of the path in use.
            let standing = if open.aside {
                Standing::Exempt
            } else {
                self.standing(route, open.sent_to, true)
            };
            let weight = match standing {
                Standing::Answerable => return vec![(open.sent_to, SILENCE)],
                Standing::Troubled => EXCUSED_SILENCE,
                Standing::Exempt => 0.0,
            };
            *verdict = Verdict::CLEAR;
            return vec![(open.sent_to, weight)];
        }
        let links: BTreeSet<_> = open.witnessed.iter().map(|&(_, link, _)| link).collect();
        let count = |link| {
            let bits = |lost| {
                open.witnessed
                    .iter()
                    .filter(|seen| (seen.1, seen.2) == (link, lost))
                    .fold(0, |bits, seen| bits | seen.0)
            };
            // The nodes of another path have had no chance to account for their losses.
            if link != open.tested {
                verdict.accounted |= bits(false) | bits(true);
                return (link, 0.0);
            }
            let (sent, standing) = (bits(false), self.standing(route, link, false));
            let (arrived, missing) = (
                (sent & verdict.accounted).count_ones(),
                (sent & !verdict.accounted).count_ones(),
            );
            verdict.accounted |= bits(true)
                | if standing == Standing::Answerable {
                    0
                } else {
                    sent
                };
            let weight = match standing {
                Standing::Answerable => f64::from(missing) * MISSING + f64::from(arrived) * ARRIVED,
                Standing::Troubled if arrived == 0 => {
                    NOTHING.0 * (f64::from(missing) / f64::from(NOTHING.1)).min(1.0)
                }
                Standing::Troubled => TROUBLE,
                Standing::Exempt => f64::MIN,
            };
            (link, weight)
        };
        links.into_iter().map(count).collect()
    }

    /// Takes the verdict on an open audit, and leaves the one to pass on with its request.
    pub(super) fn weigh_verdict(&mut self, key: RequestKey, from: Link, mut verdict: Verdict) {
        let (now, urgent) = (self.now, self.pace().stretch(URGENT));
        let Some(pending) = self.requests.pending.get_mut(&key) else {
            return;
        };
        let Some(open) = pending.audit.take_if(|open| open.sent_to == from) else {
            return;
        };
        let destination = pending.request.destination;
        let Some(route) = self.routes.get(&destination) else {
            return;
        };

        let silent = verdict.silent;
        let counts = self.count_verdict(route, &open, &mut verdict);

        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        // Blame is taken over only for a node on the accuser's own way: it can't frame another path.
        let on_the_way = |node: &IpAddr| {
            route
                .paths
                .get(from)
                .is_some_and(|path| path.claim.nodes.contains(node))
        };
        let mut culprit = verdict.blamed.filter(on_the_way);
        for (link, weight) in counts.into_iter().filter(|_| self.settings.audit) {
            let Some(path) = route.paths.get_mut(link) else {
                continue;
            };
            let evidence = &mut path.evidence;
            if !open.aside {
                evidence.candid = !silent && weight > 0.0;
            }
            let score = if open.aside {
                &mut evidence.aside
            } else {
                &mut evidence.direct
            };
            *score = (*score + weight.min(MOST_AT_ONCE)).max(0.0);
            if evidence.total() >= CONVICTION.0 + CONVICTION.1 * f64::from(path.claim.measures.hops)
                || verdict.blamed.is_some()
            {
                *evidence = Evidence::default();
                culprit = culprit.or(path
                    .claim
                    .nodes
                    .first()
                    .copied()
                    .filter(|_| verdict.blamed.is_none()));
            }
        }
        verdict.doubtful |= route.paths.active().any(|path| path.evidence.total() > 0.0);
        if verdict.doubtful {
            route.audits.hasten(now + urgent);
        }
        // Nodes upstream would take it for a direct verdict, and blame this one.
        if open.aside {
            verdict.accounted = u16::MAX;
        }
        if let Some(node) = culprit.filter(|_| self.settings.audit) {
            verdict = Verdict {
                blamed: Some(node),
                ..Verdict::CLEAR
            };
            if route.culprits.blame(node, now) {
                self.out.notice(Notice::Blamed { node, destination });
            }
        }
        self.requests
            .pending
            .entry(key)
            .and_modify(|pending| pending.verdict = Some(verdict));
    }
}
