//! Data packets, as the host reports them: each part that cares is told from here.

use std::net::IpAddr;

use super::core::Core;
use super::data_cache::Since;
use super::rib::Cause;
use super::{Action, Engine, Fate, Link, Packet};

impl Engine {
    /// Data needs the route to `destination`, if there is one.
    fn note_use(&mut self, destination: IpAddr, own: bool) {
        let Core { cx, rib, .. } = &mut self.core;
        if own
            && rib
                .get(destination)
                .is_some_and(|route| !route.is_source(cx))
        {
            self.discovery.flow_began(destination, cx.now);
        }
        if rib.note_use(cx, destination, own) {
            self.reconsider(destination, Cause::Data);
        }
    }

    pub(super) fn on_unrouted(&mut self, packet: Packet, transit: bool) {
        if !self.core.cx.is_peer(packet.destination) {
            self.core.cx.counters.packets_dropped += 1;
            return self.core.cx.push(Action::Refuse(packet));
        }
        self.note_use(packet.destination, !transit);
        if self.has_route(packet.destination) {
            self.core.cx.push(Action::Release(packet));
        } else if transit {
            // Its arrival has caused a route error, and the node that has a path sends it again.
            self.core.cx.counters.packets_dropped += 1;
        } else {
            self.discovery.wait_for_route(&mut self.core, packet);
        }
    }

    pub(super) fn on_sent(&mut self, to: Link, mut packet: Packet) {
        let Core { cx, links, rib, .. } = &mut self.core;
        // A gateway can't tell by its address that a packet came in through another gateway.
        if !cx.is_peer(packet.source) {
            let previous = self.own_forwarding.previous_hop(cx, &packet);
            packet.source =
                (previous.and_then(|link| links.get(link))).map_or(packet.source, |it| it.node);
        }
        let (own, destination, fingerprint) = (
            !cx.is_peer(packet.source),
            packet.destination,
            packet.fingerprint,
        );
        links.hellos.note_activity(cx);
        rib.count_load(cx);
        cx.count_frame(to.interface, packet.payload as usize);
        let serial = self.cache.next_serial();
        let works = links.data_sent(cx, to, serial, &packet);
        if rib.get(destination).is_none() {
            return;
        }
        if own {
            self.audits.count_sent(destination, packet.payload);
        }
        let spilled = rib.note_sent(cx, destination, to, works);
        self.cache.insert(cx, to, packet);
        self.note_use(destination, own);
        let Core { cx, links, rib, .. } = &mut self.core;
        if !own {
            let waited = (self.own_forwarding).forwarded(cx, links, destination, fingerprint);
            if waited && self.cache.last_was_first_try() {
                rib.note_queue(cx);
            }
            rib.resume_relaying(cx, destination);
        }
        if spilled {
            let (_, packets) = (self.cache).take_since(cx, destination, to, Since::Serial(serial));
            self.resend(packets);
        }
    }

    pub(super) fn on_received(&mut self, from: Option<Link>, packet: &Packet, fate: Fate) {
        let (Core { cx, links, rib, .. }, destination) = (&mut self.core, packet.destination);
        links.hellos.note_activity(cx);
        if let Some(link) = from {
            cx.count_frame(link.interface, packet.payload as usize);
            links.data_received(cx, link, packet);
        }
        if fate == Fate::Ends {
            self.audits.arrivals.note(packet, cx.now);
            return rib.count_load(cx);
        }
        if !cx.is_peer(destination) {
            return;
        }
        self.note_use(destination, false);
        let Core { cx, links, rib, .. } = &mut self.core;
        if let Some(link) = from {
            rib.note_sender(cx, destination, link);
        }
        if rib.has_route(destination) {
            self.own_forwarding.arrived(cx, links, from, packet);
        }
        if !rib.has_route(destination) || !rib.relays_to(cx, destination) {
            rib.cannot_forward(cx, links, from, packet);
        }
    }
}
