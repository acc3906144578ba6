//! Weighing the reply to an audit, or its absence, against a path.
//!
//! The nearest honest node before a loss sees the reply first, so it is the one that blames its
//! next hop.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use super::{Audits, OpenAudit};
use crate::engine::context::Context;
use crate::engine::core::Core;
use crate::engine::rib::{Rated, Route};
use crate::engine::{Link, Notice};
use crate::time::{Instant, millis};
use crate::wire::AuditReply;

/// The weight of a missing packet, of one that arrived, and of an audit with no reply.
const MISSING: f64 = 1.0;
const ARRIVED: f64 = -0.15;
const SILENCE: f64 = 1.0;
/// A reply with no complaint takes at least so much off the silences. Data is resent at every hop
/// and audits aren't, so a long path loses some, and a trickle has too few packets to outweigh that.
const ANSWERED: f64 = -0.75;
/// One burst of collisions can take many sources' audits, so silences this close count as one.
const SAME_SILENCE: Duration = millis(250);
/// On a troubled path, the weight of an audit in which nothing at all arrived, of at least so many
/// packets. Trouble loses some packets; only a liar loses all.
const TROUBLED_NOTHING: (f64, u32) = (1.5, 3);
/// The same if something arrived, and if there was no reply. A liar may be slow now and then too.
const TROUBLED_SOMETHING: f64 = -0.5;
const TROUBLED_SILENCE: f64 = 0.4;
/// One audit is never enough for blame.
const MAX_AT_ONCE: f64 = 2.0;
/// It takes a little more for each hop still to go, so that the nearest node is the first to blame.
const THRESHOLD: f64 = 2.75;
const THRESHOLD_PER_HOP: f64 = 0.25;
/// A path that admits to this many hops' worth of loss is left to the metric.
const ADMITTED: f64 = 3.0;

/// What speaks against one path.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Evidence {
    /// From replies that came back along it, and from those that came another way.
    scores: [f64; 2],
    silences: f64,
    last_silence: Option<Instant>,
    /// The last reply along it admitted a loss, so nobody on it forges replies.
    pub admitted_loss: bool,
}

impl Evidence {
    pub fn total(&self) -> f64 {
        self.scores[0] + self.scores[1] + self.silences
    }

    fn add(&mut self, cx: &Context, weight: f64, silent: bool, off_path: bool) {
        let add = |score: &mut f64, weight: f64| *score = (*score + weight).max(0.0);
        if silent {
            if !cx.within(self.last_silence, SAME_SILENCE) {
                self.last_silence = Some(cx.now);
                add(&mut self.silences, weight);
            }
        } else {
            add(
                &mut self.scores[usize::from(off_path)],
                weight.min(MAX_AT_ONCE),
            );
            if weight < 0.0 && !off_path {
                add(&mut self.silences, weight.min(ANSWERED));
            }
        }
        if !off_path {
            self.admitted_loss = !silent && weight > 0.0;
        }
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

fn standing(
    Core { cx, links, rib, .. }: &Core,
    route: &Route,
    link: Link,
    silent: bool,
) -> Standing {
    let rated = route.rate(cx, links);
    let rated = rated.iter().find(|rated| rated.path.link() == link);
    let Some((Rated { path, measures, .. }, next)) = rated.zip(links.get(link)) else {
        return Standing::Exempt;
    };
    let is_known = route.blame_list.blames_any(&path.claim.nodes, cx.now)
        || next.relaying.admits_dropping(cx.now)
        || measures.cost.hops() > f64::from(measures.hops) + ADMITTED;
    // A stalled daemon holds up audits, but its kernel loses no data.
    let stalled = silent && next.is_being_probed();
    // Full air can lose every packet of an audit, and the audit too.
    let is_drowned = cx.is_dear() && (measures.congested || cx.is_crowded());
    if is_known || is_drowned || !path.is_active() || !path.is_relayed() || cx.is_inexact() {
        Standing::Exempt
    } else if stalled || measures.congested || rib.is_queueing(cx) {
        Standing::Troubled
    } else {
        Standing::Answerable
    }
}

impl OpenAudit {
    /// What no reply counts against the path. A silence that has an excuse isn't passed on.
    fn weigh_silence(&self, standing: Standing, reply: &mut AuditReply) -> (Link, f64) {
        let weight = match standing {
            Standing::Answerable if !self.off_path => return (self.sent_to, SILENCE),
            Standing::Troubled if !self.off_path => TROUBLED_SILENCE,
            // A standby that doesn't answer says nothing of the path in use.
            _ => 0.0,
        };
        *reply = AuditReply::CLEAR;
        (self.sent_to, weight)
    }

    /// What a reply counts against one next hop. Marks the packets that this node can account for.
    fn weigh_marks(&self, link: Link, standing: Standing, reply: &mut AuditReply) -> (Link, f64) {
        let bits = |lost| {
            let all = self.marked.iter();
            let seen = all.filter(|it| (it.link, it.lost) == (link, lost));
            seen.fold(0, |bits, it| bits | it.bit)
        };
        let sent: u16 = bits(false);
        let arrived = f64::from((sent & reply.accounted).count_ones());
        let missing = f64::from((sent & !reply.accounted).count_ones());
        reply.accounted |= bits(true);
        let weight = match standing {
            // The nodes of another path have had no chance to account for their losses.
            _ if link != self.tested => 0.0,
            Standing::Answerable => return (link, missing * MISSING + arrived * ARRIVED),
            Standing::Troubled if arrived == 0.0 => {
                TROUBLED_NOTHING.0 * (missing / f64::from(TROUBLED_NOTHING.1)).min(1.0)
            }
            Standing::Troubled => TROUBLED_SOMETHING,
            Standing::Exempt => f64::MIN,
        };
        reply.accounted |= sent;
        (link, weight)
    }
}

impl Audits {
    /// Takes the reply to an open audit, and returns the one to pass upstream.
    pub fn weigh(
        &mut self,
        core: &mut Core,
        destination: IpAddr,
        open: OpenAudit,
        mut reply: AuditReply,
    ) -> Option<AuditReply> {
        let (route, silent) = (core.rib.get(destination)?, reply.silent);
        let judged = if silent { open.sent_to } else { open.tested };
        let standing = standing(core, route, judged, silent);
        let weights = if silent {
            vec![open.weigh_silence(standing, &mut reply)]
        } else {
            let used: BTreeSet<_> = open.marked.iter().map(|it| it.link).collect();
            let weigh = |link| open.weigh_marks(link, standing, &mut reply);
            used.into_iter().map(weigh).collect()
        };
        let cx = &mut core.cx;
        // Blame is taken over only for a node on the accuser's own path: it can't frame another.
        let accusers = route.paths.get(open.sent_to);
        let mut culprit = (reply.blamed)
            .filter(|node| accusers.is_some_and(|path| path.claim.nodes.contains(node)));
        let record = self.records.entry(destination).or_default();
        (record.evidence).retain(|id, _| route.paths.iter().any(|path| path.id == *id));
        for (link, weight) in weights.into_iter().filter(|_| cx.settings.audit) {
            let Some(path) = route.paths.get(link) else {
                continue;
            };
            let evidence = record.evidence.entry(path.id).or_default();
            evidence.add(cx, weight, silent, open.off_path);
            let needed = THRESHOLD + THRESHOLD_PER_HOP * f64::from(path.claim.measures.hops);
            if evidence.total() >= needed || reply.blamed.is_some() {
                *evidence = Evidence::default();
                let next = path.claim.nodes.first().filter(|_| reply.blamed.is_none());
                culprit = culprit.or(next.copied());
            }
        }
        let active = route.paths.active();
        let against = active.filter_map(|path| record.evidence.get(&path.id));
        reply.doubtful |= against.map(Evidence::total).sum::<f64>() > 0.0;
        if reply.doubtful {
            record.doubted.get_or_insert(cx.now);
        }
        // Nodes upstream would take it for a reply along the path, and blame this node.
        if open.off_path {
            reply.accounted = u16::MAX;
        }
        if let Some(node) = culprit.filter(|_| cx.settings.audit) {
            reply = AuditReply::CLEAR;
            reply.blamed = Some(node);
            if core.rib.blame(cx, destination, node) {
                cx.notice(Notice::Blamed { node, destination });
            }
        }
        Some(reply)
    }
}
