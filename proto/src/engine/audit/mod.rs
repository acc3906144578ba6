//! Owns the evidence against relays that drop data: selfish nodes, black holes and grey holes
//! (AOMDV-BER), and this host itself. It gives the penalties to the route table.
//!
//! A source adds the marks of some recent packets to a check, and the destination's reply says
//! which arrived. Every node on the way notes which of them it sent to whom, to weigh that reply
//! by. Every other audit goes off the data's path at the first fork, in case a liar forges replies.

mod arrival_log;
mod evidence;
mod own_forwarding;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use arrival_log::ArrivalLog;
pub(super) use own_forwarding::OwnForwarding;

use super::Link;
use super::context::{Context, Expense};
use super::core::Core;
use super::data_cache::DataCache;
use super::rib::{Path, PathId, Rib};
use crate::time::{Instant, millis};
use crate::util::RateLimit;
use crate::wire::{Audit, Request};
use evidence::Evidence;

const INTERVAL: Duration = millis(950);
/// A flow's first audits often prove nothing, since spare paths are still being found and its search
/// has crowded the air. So where air is cheap, so many of them come at this interval.
const FIRST: (u8, Duration) = (9, millis(280));
/// Where air is dear and links hold still, a flow of fewer packets a second gets fewer audits.
const TRICKLE: f64 = 10.0;
/// The time between audits while packets are unaccounted for.
const URGENT: Duration = millis(150);
/// Packets are asked about once the link's own repairs are over, and while relays remember them.
const OLD_ENOUGH: Duration = millis(150);
const TOO_OLD: Duration = millis(800);
/// A packet with no more hops to live than traceroute gives may be meant to expire on the way.
const SHORT_LIVED: u8 = 30;
const MAX_MARKS: usize = 12;
/// The wait for a reply grows with each hop still to go, so the node nearest a silence gives up first.
const WAIT: Duration = millis(100);
const WAIT_PER_HOP: Duration = millis(40);

/// The audits of one destination.
#[derive(Debug, Default)]
struct Record {
    sent_bytes: u32,
    last: Option<Instant>,
    /// Those of this flow.
    count: u8,
    /// When a reply to the last one left a doubt.
    doubted: Option<Instant>,
    /// The newest packet that an audit has covered: on the data path, and off it.
    covered: [Instant; 2],
    /// Whether the next audit goes off the path.
    off_path: bool,
    evidence: BTreeMap<PathId, Evidence>,
    /// Other sources' audits that this node passes on.
    relayed: RateLimit<10, 15>,
}

impl Record {
    fn is_due(&self, cx: &Context, rate: f64) -> bool {
        let is_new = self.count < FIRST.0 && !cx.is_dear();
        let rarer = (TRICKLE / rate).clamp(1.0, if cx.is_dear() { cx.stillness() } else { 1.0 });
        let usual = cx.pace().stretch(INTERVAL);
        let interval = if is_new {
            cx.pace().stretch(FIRST.1)
        } else {
            usual.mul_f64(rarer)
        };
        let is_urgent = (self.doubted).is_some_and(|at| cx.now - at >= cx.pace().stretch(URGENT));
        let is_overdue = !cx.within(self.last, interval.max(usual * 4));
        is_overdue || (is_urgent || !cx.within(self.last, interval)) && cx.affords(Expense::Audit)
    }
}

/// A packet of an audit that passed this node.
#[derive(Clone, Copy, Debug)]
struct Marked {
    /// Its bit in the reply.
    bit: u16,
    link: Link,
    /// This node has since learnt of its loss.
    lost: bool,
}

/// An audit that this node has sent or passed on.
#[derive(Debug)]
pub(super) struct OpenAudit {
    /// The path that is audited, and the one that the audit took.
    tested: Link,
    pub sent_to: Link,
    /// It was taken off the data's path here.
    off_path: bool,
    marked: Vec<Marked>,
    pub deadline: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Audits {
    records: BTreeMap<IpAddr, Record>,
    pub arrivals: ArrivalLog,
}

impl Audits {
    pub fn new(now: Instant) -> Self {
        Self {
            records: BTreeMap::new(),
            arrivals: ArrivalLog::new(now),
        }
    }

    /// This host has sent a packet to a destination that is in the route table.
    pub fn count_sent(&mut self, destination: IpAddr, payload: u32) {
        let record = self.records.entry(destination).or_default();
        record.sent_bytes = record.sent_bytes.wrapping_add(payload.max(1));
    }

    /// The byte count lives as long as the route's entry, since the destination compares with it.
    pub fn retire(&mut self, rib: &Rib, destination: IpAddr) {
        match self.records.get_mut(&destination) {
            Some(record) if rib.get(destination).is_some() => {
                record.evidence.clear();
                record.count = 0;
            }
            _ => drop(self.records.remove(&destination)),
        }
    }

    /// At a source: the audit that is due, if one is, and the path that it asks about.
    pub fn begin(&mut self, core: &mut Core, destination: IpAddr) -> Option<(Audit, Link)> {
        let Core { cx, links, rib, .. } = core;
        let (now, route) = (cx.now, rib.get(destination).filter(|_| cx.settings.audit)?);
        let record = Some(self.records.entry(destination).or_default())
            .filter(|it| it.is_due(cx, route.rate.get(now)))?;
        let auditable = |path: &&Path| path.is_relayed() && links.is_manetd(path.link());
        let paths: Vec<_> = route.paths.active().filter(auditable).collect();
        let covered = &mut record.covered[usize::from(record.off_path)];
        let window = (*covered).max(now - TOO_OLD)..now - OLD_ENOUGH;
        // Only a source has packets of its own in the cache, so a relay need not look.
        let cache = (route.is_source(cx) && !paths.is_empty()).then_some(&core.cache);
        let sent = cache.into_iter().flat_map(DataCache::iter).filter(|sent| {
            sent.packet.destination == destination
                && cx.is_own(sent.packet.source)
                && window.contains(&sent.at)
                && !sent.is_lost()
                && sent.packet.ttl > SHORT_LIVED.max(route.hops.unwrap_or(0))
        });
        let path_of = |link| paths.iter().find(|path| path.link() == link);
        let sent = sent.filter_map(|it| Some((path_of(it.link)?, it.packet.fingerprint as u16)));
        let sent: Vec<_> = sent.collect();
        // One path at a time: the one with most against it, or else any, by its share of packets.
        let against = |path: &Path| record.evidence.get(&path.id).map_or(0.0, Evidence::total);
        let (earlier, later) = sent.split_at(cx.rng.usize(..sent.len().max(1)));
        let turns = later.iter().chain(earlier).map(|&(path, _)| path);
        let worst = turns.max_by(|one, other| against(one).total_cmp(&against(other)))?;
        let link = worst.link();
        let marks = sent.iter().rev().filter(|(path, _)| path.link() == link);
        let audit = Audit {
            aside: record.off_path,
            sent_bytes: record.sent_bytes,
            marks: marks.map(|&(_, mark)| mark).take(MAX_MARKS).collect(),
        };
        (*covered, record.off_path) = (window.end, !record.off_path);
        (record.last, record.doubted) = (Some(now), None);
        record.count = record.count.saturating_add(1);
        Some((audit, link))
    }

    /// Whether a relay passes one more audit on. Where many sources' paths have met, a few of their
    /// audits test the rest of the way, and all of them would swamp it.
    pub fn relays(&mut self, cx: &Context, destination: IpAddr) -> bool {
        (self.records.entry(destination).or_default().relayed).take(cx.now)
    }

    /// Notes what this node knows of the packets that a check asks about, and chooses the link that
    /// the check leaves by. That is `usual` unless the packets went another way or there is a fork.
    pub fn pass(&self, core: &Core, check: &mut Request, usual: Link) -> Option<OpenAudit> {
        let Core { cx, links, rib, .. } = core;
        let (origin, destination) = (check.origin, check.destination);
        let (audit, route) = (check.audit.as_mut()?, rib.get(destination)?);
        let mut marked: Vec<Marked> = Vec::new();
        for sent in core.cache.iter() {
            let (packet, link, lost) = (&sent.packet, sent.link, sent.is_lost());
            let mark = packet.fingerprint as u16;
            if (packet.source, packet.destination) == (origin, destination)
                && let Some(index) = audit.marks.iter().position(|&it| it == mark)
            {
                // A packet that was sent again counts where it went last.
                let bit = 1 << index;
                marked.retain(|earlier| earlier.bit != bit);
                marked.push(Marked { bit, link, lost });
            }
        }
        let carried = |path: &&Path| marked.iter().filter(|it| it.link == path.link()).count();
        let followed =
            (route.paths.active()).filter(|it| links.is_manetd(it.link()) && carried(it) > 0);
        let path = followed.max_by_key(carried).or(route.paths.get(usual))?;
        let evidence = (self.records.get(&destination)).and_then(|it| it.evidence.get(&path.id));
        let forks =
            audit.aside && path.is_relayed() && !evidence.is_some_and(|it| it.admitted_loss);
        // An unfeasible path will do for a check, and a liar's numbers can keep all others so.
        let unused =
            (route.paths.iter()).filter(|it| !it.is_kept() && links.is_verified(it.link()));
        let fork = route.paths.kept().chain(unused).find(|other| {
            let nodes = &other.claim.nodes;
            let is_shared = |node: &IpAddr| *node == origin || path.claim.nodes.contains(node);
            forks
                && !nodes.iter().any(is_shared)
                && links.is_manetd(other.link())
                && !route.blame_list.blames_any(nodes, cx.now)
        });
        audit.aside &= fork.is_none();
        let taken = fork.unwrap_or(path);
        // Nodes upstream expect an answer in the time of the data's path, whichever is taken.
        let onward = &path.claim.measures;
        let beyond = WAIT_PER_HOP * onward.hops.into() + onward.latency() * 2;
        Some(OpenAudit {
            tested: path.link(),
            sent_to: taken.link(),
            off_path: fork.is_some(),
            marked,
            deadline: cx.now + cx.pace().stretch(WAIT) + links.timeout(path.link()) + beyond,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::engine::testing::{link, node, packet, request};
    use crate::wire::AuditReply;

    /// Whether the next hop is blamed after each audit of five packets, of which `arrived` did.
    fn blamed<const N: usize>(arrived: [u16; N]) -> [bool; N] {
        let (core, mut audits) = (&mut Core::with_paths(9, &[(2, 1)]), Audits::default());
        arrived.map(|accounted| {
            let Core { cx, rib, cache, .. } = core;
            (0..5).for_each(|number| cache.insert(cx, link(2), packet(1, 9, number)));
            rib.note_use(cx, node(9), true);
            cx.now = cx.now + TOO_OLD;
            let (audit, usual) = audits.begin(core, node(9)).unwrap();
            let mut check = Request {
                audit: Some(audit),
                ..request(1, 9)
            };
            let open = audits.pass(core, &mut check, usual);
            let reply = AuditReply {
                accounted,
                ..AuditReply::CLEAR
            };
            let passed_on = audits.weigh(core, node(9), open.unwrap(), reply);
            core.cx.now = core.cx.now + INTERVAL;
            passed_on.unwrap().blamed == Some(node(2))
        })
    }

    #[test]
    fn it_takes_more_than_one_bad_audit_to_blame_a_relay() {
        assert_eq!(blamed([0b00001, 0b00001]), [false, true]);
        assert_eq!(blamed([0, 0b11111, 0b11111, 0b01111]), [false; 4]);
    }
}
