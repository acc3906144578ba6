//! Data packets, as the host reports them: each mechanism that cares is told from here.

use std::time::Duration;

use super::rate::Rate;
use super::{Action, Engine, Fate, Link, Packet};
use crate::time::{Instant, millis, within};

/// How long after an overrun counts are not compared.
const INEXACT: Duration = millis(500);

#[derive(Debug, Default)]
pub(super) struct Traffic {
    overrun: Option<Instant>,
    /// Packets a second that this node sends, forwards or takes.
    pub rate: Rate,
}

impl Traffic {
    pub fn is_inexact(&self, now: Instant) -> bool {
        within(self.overrun, INEXACT, now)
    }
}

impl Engine {
    pub(super) fn on_overrun(&mut self) {
        self.traffic.overrun = Some(self.now);
        self.testimony.missed_some(self.now);
    }

    pub(super) fn on_unrouted(&mut self, packet: Packet, transit: bool) {
        let destination = packet.destination;
        if !self.is_peer(destination) {
            self.out.counters.packets_dropped += 1;
            return self.out.push(Action::Refuse(packet));
        }
        self.note_use(destination, !transit);
        if self.has_route(destination) {
            self.out.push(Action::Release(packet));
        } else if transit {
            // Its arrival has caused a route error, and the node that has a path sends it again.
            self.out.counters.packets_dropped += 1;
        } else {
            self.wait_for_route(packet);
        }
    }

    pub(super) fn on_sent(&mut self, to: Link, mut packet: Packet) {
        let (now, destination) = (self.now, packet.destination);
        // A gateway can't tell by its address that a packet came in through another gateway.
        if !self.is_peer(packet.source) {
            packet.source = self.previous_hop(&packet).unwrap_or(packet.source);
        }
        let own = !self.is_peer(packet.source);
        self.key_packet();
        self.traffic.rate.add(1.0, now);
        self.count_airtime(to, 1, packet.payload as usize);
        let serial = self.cache.next_serial();
        let mut in_service = false;
        if let Some(neighbor) = self.neighbors.get_mut(&to) {
            neighbor.ledger.note_sent(&packet, now);
            in_service = neighbor.is_confirmed();
            if in_service && self.settings.receipts && !neighbor.is_plain() {
                neighbor.ledger.expect_receipt(serial, &packet, now);
            }
            self.watch_link(to);
        }
        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        route.rate.add(1.0, now);
        if own {
            route.audits.count_sent(packet.payload);
        }
        let fingerprint = packet.fingerprint;
        let spilled = route.was_just_left(to, now);
        if let Some(path) = route.paths.get_mut(to).filter(|_| in_service) {
            path.carried = Some(now);
            path.expires = path.expires.max(now + self.settings.active_timeout);
        }
        self.cache_packet(to, packet);
        self.note_use(destination, own);
        if !own {
            self.passed_on(destination, fingerprint);
        }
        // It left between the break and the change of route.
        if spilled {
            self.resend_spilled(destination, to, serial);
        }
    }

    pub(super) fn on_received(&mut self, from: Option<Link>, packet: &Packet, fate: Fate) {
        self.key_packet();
        if let Some(link) = from {
            self.count_airtime(link, 1, packet.payload as usize);
            self.count_arrival(link, packet);
        }
        if fate == Fate::Ends {
            self.testimony.note_arrival(packet, self.now);
            return self.traffic.rate.add(1.0, self.now);
        }
        let destination = packet.destination;
        if !self.is_peer(destination) {
            return;
        }
        self.note_use(destination, false);
        if let (Some(route), Some(link)) = (self.routes.get_mut(&destination), from) {
            route.precursors.note(link, self.now).data = Some(self.now);
        }
        let has_route = self.has_route(destination);
        if has_route {
            self.expect_passing(from, packet);
        }
        if !has_route || !self.relays_to(destination) {
            self.cannot_forward(from, packet);
        }
    }
}
