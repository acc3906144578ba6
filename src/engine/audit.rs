//! Finding relays that drop data and don't say so: selfish nodes, black holes and grey holes
//! (AOMDV-BER).
//!
//! A source adds the marks of some recent packets to a check, and the destination's reply says
//! which arrived. Every node on the way back looks up which of them it sent to whom. The nearest
//! honest node before the loss sees the verdict first, so it is the one that blames its next hop.
//! Every other audit leaves the path at the first fork, in case a liar forges the verdicts.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use super::choice::Rated;
use super::request::RequestKey;
use super::route::Route;
use super::timers::Timer;
use super::{Engine, Link, Notice};
use crate::time::{Instant, millis, seconds};
use crate::wire::{Audit, SeqNo, Verdict};

const INTERVAL: Duration = millis(950);
/// The same, while packets are unaccounted for.
const URGENT: Duration = millis(150);
/// Packets are asked about once the link's own repairs are over, and while relays remember them.
const OLD_ENOUGH: Duration = millis(150);
const TOO_OLD: Duration = millis(800);
/// A packet with no more hops to live than traceroute gives may be meant to expire on the way.
const SHORT_LIVED: u8 = 30;
const MOST_MARKS: usize = 12;
/// The wait for a verdict grows with the hops still to go, so the node nearest a silence gives up first.
const WAIT: (Duration, Duration) = (millis(100), millis(40));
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
/// How long blame lasts. It doubles for a node that is blamed again, up to eightfold.
const BLAME: Duration = seconds(120);
const MOST_BLAMED: usize = 4;

/// What speaks against one path.
#[derive(Debug, Default)]
pub(super) struct Evidence {
    /// From verdicts that came back along it, and from those that came another way.
    direct: f64,
    aside: f64,
    /// The last verdict along it owned up to a loss, so nobody on it forges them.
    candid: bool,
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

/// One destination's audits.
#[derive(Debug, Default)]
pub(super) struct Audits {
    sent_bytes: u32,
    next: Instant,
    /// Packets sent up to here have been asked about: directly, and aside.
    covered: [Instant; 2],
    count: usize,
    /// When a relay was last blamed.
    pub latest_blame: Option<Instant>,
    /// Relays that are avoided, until when, and how often each was blamed before.
    blamed: Vec<(IpAddr, Instant, u32)>,
}

impl Audits {
    pub fn count_sent(&mut self, payload: u32) {
        self.sent_bytes = self.sent_bytes.wrapping_add(payload.max(1));
    }

    pub fn blamed(&self, now: Instant) -> impl Iterator<Item = IpAddr> {
        self.blamed
            .iter()
            .filter(move |&&(_, until, _)| now < until)
            .map(|&(node, ..)| node)
    }

    pub fn blames_any(&self, nodes: &[IpAddr], now: Instant) -> bool {
        self.blamed(now).any(|node| nodes.contains(&node))
    }

    /// False if it is blamed already.
    pub fn blame(&mut self, node: IpAddr, now: Instant) -> bool {
        if self.blames_any(&[node], now) {
            return false;
        }
        let before = self
            .blamed
            .iter()
            .find(|old| old.0 == node)
            .map_or(0, |old| (old.2 + 1).min(3));
        self.latest_blame = Some(now);
        self.blamed.retain(|old| old.0 != node);
        if self.blamed.len() == MOST_BLAMED {
            self.blamed.remove(0);
        }
        self.blamed
            .push((node, now + BLAME * (1 << before), before));
        true
    }
}

/// An audit that this node has sent or passed on.
#[derive(Debug)]
pub(super) struct OpenAudit {
    /// The path that is audited, and the one that the audit took.
    tested: Link,
    sent_to: Link,
    /// It was taken off the data's path here.
    aside: bool,

    /// For each mark that passed here: its bit, the link that it left by, and whether this node
    /// has since learnt of its loss.
    witnessed: Vec<(u16, Link, bool)>,
    pub deadline: Instant,
}

impl Engine {
    /// At a source: asks about recent packets, if it is time.
    pub(super) fn audit(&mut self, destination: IpAddr) {
        let now = self.now;
        let interval = self.pace().stretch(INTERVAL) * if self.is_crowded() { 4 } else { 1 };
        let Some(route) = self
            .routes
            .get(&destination)
            .filter(|route| self.settings.audit && route.audits.next <= now)
        else {
            return;
        };
        let checkable = |link| {
            route
                .paths
                .get(link)
                .is_some_and(|path| path.is_active() && path.is_relayed())
                && self
                    .neighbors
                    .get(&link)
                    .is_some_and(|next| !next.is_plain())
        };
        let turn = route.audits.count % 2;
        let window = route.audits.covered[turn].max(now - TOO_OLD)..now - OLD_ENOUGH;
        let sent = self.cache.sent_to(destination).filter(|sent| {
            self.is_own(sent.source)
                && window.contains(&sent.at)
                && !sent.lost
                && sent.ttl > SHORT_LIVED.max(route.hops.unwrap_or(0))
                && checkable(sent.link)
        });
        let sent: Vec<_> = sent.map(|sent| (sent.link, sent.mark)).collect();
        // One path at a time: the one with most against it, or else any, by its share of packets.
        let against = |link| {
            route
                .paths
                .get(link)
                .map_or(0.0, |path| path.evidence.direct + path.evidence.aside)
        };
        let start = self.rng.usize(..sent.len().max(1));
        let links = sent
            .iter()
            .cycle()
            .skip(start)
            .take(sent.len())
            .map(|&(link, _)| link);
        let Some(link) = links.max_by(|&one, &other| against(one).total_cmp(&against(other)))
        else {
            return;
        };
        let marks = sent
            .iter()
            .rev()
            .filter(|&&(on, _)| on == link)
            .map(|&(_, mark)| mark);
        let audit = Audit {
            aside: turn == 1,
            sent_bytes: route.audits.sent_bytes,
            marks: marks.take(MOST_MARKS).collect(),
        };
        let wanted = route
            .paths
            .advertised()
            .map_or(SeqNo(0), |label| label.sequence);
        if let Some(audits) = self
            .routes
            .get_mut(&destination)
            .map(|route| &mut route.audits)
        {
            (audits.next, audits.count) = (now + interval, audits.count + 1);
            audits.covered[turn] = window.end;
        }
        let mut check = self.new_request(destination, wanted);
        check.audit = Some(audit);
        if self.open_request(&check, true) {
            let link = self.pass_audit(&mut check, link);
            self.send_check(link, u8::MAX, check);
        }
    }

    /// Notes what this node knows of an audit's packets, and returns the link that it leaves by.
    pub(super) fn pass_audit(&mut self, check: &mut crate::wire::Request, usual: Link) -> Link {
        let (Some(audit), Some(route)) = (&mut check.audit, self.routes.get(&check.destination))
        else {
            return usual;
        };

        let mut witnessed: Vec<(u16, Link, bool)> = Vec::new();
        for sent in self
            .cache
            .sent_to(check.destination)
            .filter(|sent| sent.source == check.origin)
        {
            if let Some(index) = audit.marks.iter().position(|&mark| mark == sent.mark) {
                // A packet that was sent again counts where it went last.
                witnessed.retain(|&(bit, ..)| bit != 1 << index);
                witnessed.push((1 << index, sent.link, sent.lost));
            }
        }
        let speaks = |link| {
            self.neighbors
                .get(&link)
                .is_some_and(|next| !next.is_plain())
        };
        let carried = |link| witnessed.iter().filter(|&&(_, on, _)| on == link).count();
        let followed = route
            .paths
            .active()
            .filter(|path| speaks(path.link) && carried(path.link) > 0);
        let Some(path) = followed
            .max_by_key(|path| carried(path.link))
            .or(route.paths.get(usual))
        else {
            return usual;
        };
        let fork = route.paths.kept().find(|other| {
            let apart = !other
                .claim
                .nodes
                .iter()
                .any(|node| *node == check.origin || path.claim.nodes.contains(node));
            audit.aside
                && !path.evidence.candid
                && path.is_relayed()
                && apart
                && speaks(other.link)
                && !route.audits.blames_any(&other.claim.nodes, self.now)
        });
        audit.aside &= fork.is_none();
        let way = fork.unwrap_or(path);
        let patience = self
            .neighbors
            .get(&way.link)
            .map_or(Duration::ZERO, |next| next.patience());
        let beyond = WAIT.1 * way.claim.measures.hops.into() + way.claim.measures.latency() * 2;
        let deadline = self.now + self.pace().stretch(WAIT.0) + patience + beyond;
        let (key, sent_to) = (
            RequestKey {
                origin: check.origin,
                id: check.id,
            },
            way.link,
        );
        let open = OpenAudit {
            tested: path.link,
            sent_to,
            aside: fork.is_some(),

            witnessed,
            deadline,
        };
        self.requests
            .pending
            .entry(key)
            .and_modify(|pending| pending.audit = Some(open));
        self.timers.arm(Timer::Request(key), deadline);
        sent_to
    }

    /// A search around blamed relays has found a path through this node, which must not lead the
    /// traffic straight back to them.
    pub(super) fn share_blame(&mut self, key: RequestKey) {
        let Some(request) = self
            .requests
            .pending
            .get(&key)
            .map(|pending| &pending.request)
        else {
            return;
        };
        if let Some(route) = self
            .routes
            .get_mut(&request.destination)
            .filter(|_| self.settings.audit)
        {
            for &node in request
                .avoid
                .iter()
                .take(MOST_BLAMED.min(request.blamed.into()))
            {
                route.audits.blame(node, self.now);
            }
        }
    }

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
            self.reconsider(destination, BLAMED);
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
        let known = route.audits.blames_any(&path.claim.nodes, self.now);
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
            if evidence.direct + evidence.aside
                >= CONVICTION.0 + CONVICTION.1 * f64::from(path.claim.measures.hops)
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
        verdict.doubtful |= route
            .paths
            .active()
            .any(|path| path.evidence.direct + path.evidence.aside > 0.0);
        if verdict.doubtful {
            route.audits.next = route.audits.next.min(now + urgent);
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
            if route.audits.blame(node, now) {
                self.out.notice(Notice::Blamed { node, destination });
            }
        }
        self.requests
            .pending
            .entry(key)
            .and_modify(|pending| pending.verdict = Some(verdict));
    }
}

const BLAMED: &str = "packets vanished on the path";
