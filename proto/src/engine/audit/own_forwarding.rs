//! Matches the packets that arrive for other nodes with those that leave. That shows whether this
//! host's firewall drops them, and whether they wait in a queue.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use crate::engine::context::Context;
use crate::engine::core::Core;
use crate::engine::rib::BreakPoint;
use crate::engine::{Link, Packet};
use crate::time::{Instant, millis, seconds};

/// So many packets in a row, over so long, show that this host drops them.
const EVIDENCE: (u32, Duration) = (3, millis(200));
/// A packet that hasn't left after this time, and has no queue to wait in, was dropped.
/// After the second, its sender will soon have forgotten it.
const OVERDUE: (Duration, Duration) = (millis(60), millis(700));
/// The payload of the 576 bytes that every link carries.
const ALWAYS_FITS: u32 = 548;
/// A larger payload is several packets, which offload has joined.
const ONE_FRAME: u32 = 1480;
/// A packet that takes this long to pass shows a queue. None is thought to take longer than that.
const QUEUED: Duration = millis(12);
const MAX_QUEUED: Duration = seconds(1);
const MAX_ARRIVALS: usize = 256;

/// The packets for one destination that have arrived and not left.
#[derive(Debug, Default)]
struct Transit {
    /// With the neighbour that each came from, whose receipts count it when it leaves.
    arrivals: VecDeque<(Link, BreakPoint)>,
    /// The first of the arrivals since a packet last left, and their number.
    streak: Option<(Instant, u32)>,
    /// The largest payload that has left. A larger one may be too big for the next link.
    largest: u32,
    /// Packets that arrived up to this time may have left unseen.
    excused: Instant,
}

#[derive(Debug, Default)]
pub struct OwnForwarding {
    transit: BTreeMap<IpAddr, Transit>,
    last_forwarded: Option<Instant>,
}

impl OwnForwarding {
    pub fn retire(&mut self, destination: IpAddr) {
        self.transit.remove(&destination);
    }

    /// A packet has arrived for a destination that has a route.
    pub fn arrived(&mut self, core: &mut Core, from: Option<Link>, packet: &Packet) {
        let Core { cx, links, .. } = core;
        let transit = self.transit.entry(packet.destination).or_default();
        let fits = packet.payload <= transit.largest.max(ALWAYS_FITS);
        if fits {
            let (_, count) = transit.streak.get_or_insert((cx.now, 0));
            *count = count.saturating_add(1);
        }
        if let Some(link) = from.filter(|&link| links.get(link).is_some()) {
            links.count_transit(link, fits.into(), 0);
            if transit.arrivals.len() == MAX_ARRIVALS {
                transit.arrivals.pop_front();
            }
            transit
                .arrivals
                .push_back((link, BreakPoint::of(packet, cx.now)));
        }
    }

    /// The link by which `packet` has just arrived, if it has.
    pub fn previous_hop(&self, cx: &Context, packet: &Packet) -> Option<Link> {
        let mut arrivals = self.transit.get(&packet.destination)?.arrivals.iter();
        let same = arrivals
            .rfind(|(_, it)| it.fingerprint == packet.fingerprint && cx.now - it.at < MAX_QUEUED);
        same.map(|&(link, _)| link)
    }

    /// Another node's packet has left. True if it had to wait here.
    pub fn forwarded(&mut self, core: &mut Core, packet: &Packet) -> bool {
        let (Core { cx, links, .. }, fingerprint) = (core, packet.fingerprint);
        self.last_forwarded = Some(cx.now);
        let Some(transit) = self.transit.get_mut(&packet.destination) else {
            return false;
        };
        transit.streak = None;
        if packet.payload <= ONE_FRAME {
            transit.largest = transit.largest.max(packet.payload);
        }
        let arrivals = &mut transit.arrivals;
        // Offload may have cut the packet anew; then the newest arrival gets the credit.
        let mut all = arrivals.iter();
        let same = all.rposition(|(_, it)| it.fingerprint == fingerprint);
        let arrival = arrivals.remove(same.unwrap_or(arrivals.len().saturating_sub(1)));
        arrival.is_some_and(|(link, arrival)| {
            links.count_transit(link, 0, 1);
            same.is_some() && cx.now - arrival.at > QUEUED
        })
    }

    /// Tells the neighbours which of their packets for `destination` this host has dropped, and
    /// makes it a last resort if none gets through.
    pub fn check(&mut self, Core { cx, links, rib, .. }: &mut Core, destination: IpAddr) {
        let Some((route, transit)) = rib.get(destination).zip(self.transit.get_mut(&destination))
        else {
            return;
        };
        let next_hops = || route.paths.active().filter_map(|it| links.get(it.link()));
        let congested = next_hops().any(|next| next.estimate.is_congested());
        let is_blind = cx.is_inexact() || !route.paths.is_routed() || !route.is_in_use(cx);
        if is_blind || !cx.settings.forwarding_check {
            (transit.streak, transit.excused) = (None, cx.now);
        }
        let may_wait = congested || rib.has_queue(cx);
        transit.streak.take_if(|_| may_wait);
        let overdue = cx.pace().stretch(OVERDUE.0)..OVERDUE.1;
        let is_overdue = |(_, it): &(Link, BreakPoint)| {
            !may_wait && transit.excused < it.at && overdue.contains(&(cx.now - it.at))
        };
        let dropped: Vec<_> = transit
            .arrivals
            .iter()
            .copied()
            .filter(is_overdue)
            .collect();
        transit.arrivals.retain(|it| !is_overdue(it));
        let proof = (transit.streak)
            .take_if(|(first, count)| *count >= EVIDENCE.0 && cx.now - *first >= EVIDENCE.1);
        if let Some((first, _)) = proof {
            // A firewall that lets other destinations' packets through costs only this one.
            rib.note_dropping(cx, destination, self.last_forwarded <= Some(first));
        }
        for (link, point) in dropped {
            rib.report_drop(cx, link, destination, point);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::engine::testing::{link, node, packet};

    /// Whether the host takes itself for dropping, when packets arrive and none leaves.
    fn is_caught(has_queue: bool) -> bool {
        let (core, mut own) = (
            &mut Core::with_paths(9, &[(2, 1)]),
            OwnForwarding::default(),
        );
        core.rib.note_use(&core.cx, node(9), false);
        for number in 0..EVIDENCE.0 {
            own.arrived(core, Some(link(3)), &packet(3, 9, number));
        }
        core.cx.now = core.cx.now + EVIDENCE.1;
        if has_queue {
            core.rib.note_queue(&core.cx);
        }
        own.check(core, node(9));
        core.rib.drops_everything(core.cx.now)
    }

    #[test]
    fn packets_behind_a_queue_of_other_traffic_are_not_taken_for_dropped() {
        assert!(is_caught(false));
        assert!(!is_caught(true));
    }
}
