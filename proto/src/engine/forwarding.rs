//! Relays that take packets and don't pass them on: this host, or a neighbour.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use super::data_cache::{Serial, Since};
use super::ledger::Settled;
use super::route_error::BreakPoint;
use super::{Engine, Link, Notice, Packet};
use crate::time::{Instant, millis, seconds, within};

/// So many packets in a row, over so long, show that this host drops them.
const OWN_EVIDENCE: (u32, Duration) = (3, millis(200));
/// The same for a neighbour, which thus has time to withdraw first.
const NEIGHBOR_EVIDENCE: (u32, Duration) = (4, millis(400));
/// A relay that drops is not used at all for this long...
const BARRED: Duration = seconds(5);
/// ...and then only as a last resort for this long, or until it is seen to forward.
const SHUNNED: Duration = seconds(120);
/// A packet that takes this long to pass shows a queue, which is remembered for a while.
const QUEUED: Duration = millis(12);
const QUEUE_MEMORY: Duration = seconds(1);
const MOST_UNPASSED: usize = 256;

/// What this host knows of its own forwarding.
#[derive(Debug, Default)]
pub(super) struct SelfCheck {
    last_passed: Option<Instant>,
    /// When a packet last waited long between arriving and leaving.
    queued: Option<Instant>,
    caught: Option<Instant>,
}

impl SelfCheck {
    /// Whether a queue stands in this host. What it drops then is no fault.
    pub fn is_queueing(&self, now: Instant) -> bool {
        within(self.queued, QUEUE_MEMORY, now)
    }
    pub fn is_shunned(&self, now: Instant) -> bool {
        within(self.caught, SHUNNED, now)
    }
}

/// Packets for one destination that have arrived and not left.
#[derive(Debug, Default)]
pub(super) struct Transit {
    /// Whom to credit as packets leave.
    unpassed: VecDeque<(Link, BreakPoint)>,
    /// The first of the arrivals since a packet last left, and their number.
    streak: Option<(BreakPoint, u32)>,
    caught: Option<Instant>,
}

impl Transit {
    pub fn retired(self) -> Self {
        Self {
            caught: self.caught,
            ..Self::default()
        }
    }
}

/// What a neighbour's receipts say of its forwarding.
#[derive(Debug, Default)]
pub(super) struct Watch {
    /// When it last stopped passing packets on, the first of them, and their number.
    streak: Option<(Instant, Option<Serial>, u32)>,
    /// The first packet of the previous receipt, if some of its packets weren't passed on.
    partly: Option<Serial>,
    caught: Option<Instant>,
}

impl Watch {
    /// Whether its receipts have just begun to show that nothing gets past it.
    pub fn is_passing_nothing(&self, now: Instant) -> bool {
        within(self.streak.map(|(since, ..)| since), seconds(1), now)
    }
    pub fn is_barred(&self, now: Instant) -> bool {
        within(self.caught, BARRED, now)
    }

    pub fn is_shunned(&self, now: Instant) -> bool {
        within(self.caught, SHUNNED, now)
    }
}

impl Engine {
    /// When this host was last caught dropping what it should pass on to `destination`.
    fn caught_dropping(&self, destination: IpAddr) -> Option<Instant> {
        let route = self.routes.get(&destination);
        (self.forwarding.caught).max(route.and_then(|route| route.transit.caught))
    }

    /// Whether this node offers itself as a relay towards `destination`.
    pub(super) fn relays_to(&self, destination: IpAddr) -> bool {
        !within(self.caught_dropping(destination), BARRED, self.now)
    }

    /// Whether paths through this node towards `destination` are to be a last resort.
    pub(super) fn relays_reluctantly(&self, destination: IpAddr) -> bool {
        within(self.caught_dropping(destination), SHUNNED, self.now)
    }

    pub(super) fn expect_passing(&mut self, from: Option<Link>, packet: &Packet) {
        let Some(route) = self.routes.get_mut(&packet.destination) else {
            return;
        };
        let transit = &mut route.transit;
        let first = BreakPoint {
            fingerprint: packet.fingerprint,
            at: self.now,
        };
        let (_, count) = transit.streak.get_or_insert((first, 0));
        *count = count.saturating_add(1);
        if let Some((link, neighbor)) =
            from.and_then(|link| Some((link, self.neighbors.get_mut(&link)?)))
        {
            neighbor.arrivals.transit = neighbor.arrivals.transit.wrapping_add(1);
            if transit.unpassed.len() == MOST_UNPASSED {
                transit.unpassed.pop_front();
            }
            transit.unpassed.push_back((link, first));
        }
    }

    /// The neighbour from which `packet` has just arrived, if it has.
    pub(super) fn previous_hop(&self, packet: &Packet) -> Option<IpAddr> {
        let mut arrivals = self
            .routes
            .get(&packet.destination)?
            .transit
            .unpassed
            .iter();
        let (link, _) = arrivals.rfind(|(_, arrival)| {
            arrival.fingerprint == packet.fingerprint && self.now - arrival.at < QUEUE_MEMORY
        })?;
        Some(self.neighbors.get(link)?.node)
    }

    pub(super) fn passed_on(&mut self, destination: IpAddr, fingerprint: u32) {
        self.forwarding.last_passed = Some(self.now);
        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        route.transit.streak = None;
        // Offload may have cut the packet anew; then the newest arrival gets the credit.
        let unpassed = &mut route.transit.unpassed;
        let same = unpassed
            .iter()
            .rposition(|(_, arrival)| arrival.fingerprint == fingerprint);
        let from = unpassed.remove(same.unwrap_or(unpassed.len().saturating_sub(1)));
        if from.is_some_and(|(_, arrival)| {
            same.is_some() && self.now - arrival.at > QUEUED && self.cache.last_was_first_try()
        }) {
            self.forwarding.queued = Some(self.now);
        }
        if let Some(neighbor) = from.and_then(|(link, _)| self.neighbors.get_mut(&link)) {
            neighbor.arrivals.passed = neighbor.arrivals.passed.wrapping_add(1);
        }
        if route
            .transit
            .caught
            .take()
            .or(self.forwarding.caught.take())
            .is_some()
        {
            self.forwarding.caught = None;
            self.out.notice(Notice::Forwarding);
        }
    }

    /// Withdraws as a relay if packets for `destination` arrive and none leaves.
    pub(super) fn check_own_forwarding(&mut self, destination: IpAddr) {
        let now = self.now;
        let already_known = self.relays_reluctantly(destination);
        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        let queued = route.paths.active().any(|path| {
            self.neighbors
                .get(&path.link)
                .is_some_and(|next| next.estimate.is_congested())
        });
        let excused = queued || self.traffic.is_inexact(now) || !route.paths.is_routed();
        if excused || !self.settings.forwarding_check || !route.is_in_use(&self.settings, now) {
            route.transit.streak = None;
        }
        let damning = |&mut (first, count): &mut (BreakPoint, u32)| {
            count >= OWN_EVIDENCE.0 && now - first.at >= OWN_EVIDENCE.1
        };
        let Some((first, _)) = route.transit.streak.take_if(damning) else {
            return;
        };
        route.transit.caught = Some(now);
        route.note_break(Some(first), now);
        // A firewall that lets other destinations' packets through costs only this one.
        if self
            .forwarding
            .last_passed
            .is_none_or(|passed| passed <= first.at)
        {
            self.forwarding.caught = Some(now);
        }
        if !already_known {
            self.out.notice(Notice::NotForwarding);
        }
        self.withdraw(destination);
    }

    /// Routes around a neighbour whose receipts show that nothing gets past it.
    pub(super) fn judge_relay(&mut self, link: Link, settled: &Settled, exact: bool) {
        let now = self.now;
        let Some(watch) = self
            .neighbors
            .get_mut(&link)
            .map(|neighbor| &mut neighbor.watch)
        else {
            return;
        };
        if settled.passed > 0 {
            watch.caught = None;
        }
        if settled.passed > 0 || !exact {
            watch.streak = None;
            watch.partly = settled.oldest.filter(|_| settled.passed < settled.transit);
            return;
        }
        if settled.transit == 0 {
            return;
        }
        let (since, first, count) =
            watch
                .streak
                .get_or_insert((now, watch.partly.or(settled.oldest), 0));
        *count = count.saturating_add(settled.transit.into());
        if *count < NEIGHBOR_EVIDENCE.0 || now - *since < NEIGHBOR_EVIDENCE.1 {
            return;
        }
        let since = first.map(Since::Serial);
        if !watch.is_shunned(now) {
            self.out.notice(Notice::NeighborDrops(link));
        }
        *watch = Watch {
            caught: Some(now),
            ..Watch::default()
        };
        for destination in self.destinations_through(link) {
            let relayed = self.routes[&destination]
                .paths
                .get(link)
                .is_some_and(|path| path.is_relayed());
            if relayed {
                self.path_broke(
                    destination,
                    link,
                    since,
                    false,
                    "the next hop drops packets",
                );
            }
        }
    }
}
