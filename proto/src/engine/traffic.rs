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
        if own && rib.get(destination).is_some_and(|it| !it.is_source(cx)) {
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
        if transit {
            // It has passed the firewall.
            self.own_forwarding.forwarded(&mut self.core, &packet);
        }
        if self.has_route(packet.destination) {
            self.core.cx.release(packet);
        } else if transit {
            // Its arrival has caused a route error, and the node that has a path sends it again.
            self.core.cx.counters.packets_dropped += 1;
        } else {
            self.discovery.wait_for_route(&mut self.core, packet);
        }
    }

    pub(super) fn on_sent(&mut self, to: Link, mut packet: Packet) {
        let core = &mut self.core;
        let Core { cx, links, rib, .. } = core;
        // A gateway can't tell by its address that a packet came in through another gateway.
        if !cx.is_peer(packet.source) {
            let previous = self.own_forwarding.previous_hop(cx, &packet);
            packet.source =
                (previous.and_then(|link| links.get(link))).map_or(packet.source, |it| it.node);
        }
        let own = !cx.is_peer(packet.source);
        let destination = packet.destination;
        cx.note_activity();
        rib.count_load(cx);
        let serial = core.cache.next_serial();
        let works = links.data_sent(cx, to, serial, &packet);
        if rib.get(destination).is_none() {
            return;
        }
        if own {
            self.discovery
                .audits
                .count_sent(destination, packet.payload);
        }
        let spilled = rib.note_sent(cx, destination, to, works);
        let waited = !own && self.own_forwarding.forwarded(core, &packet);
        core.cache.insert(&mut core.cx, to, packet);
        self.note_use(destination, own);
        let Core { cx, rib, cache, .. } = &mut self.core;
        if !own {
            if waited && cache.last_was_first_try() {
                rib.note_queue(cx);
            }
            rib.resume_relaying(cx, destination);
        }
        if spilled {
            let (_, packets) = cache.take_since(cx, destination, to, Since::Serial(serial));
            self.resend(packets);
        }
    }

    pub(super) fn on_received(&mut self, from: Option<Link>, packet: &Packet, fate: Fate) {
        let (Core { cx, links, rib, .. }, destination) = (&mut self.core, packet.destination);
        cx.note_activity();
        if let Some(link) = from {
            links.data_received(cx, link, packet);
            if cx.settings.keep_alive && links.is_dear(link) && cx.is_peer(packet.source) {
                rib.note_counterflow(cx, link, packet);
            }
        }
        if fate == Fate::Ends {
            self.discovery.audits.arrivals.note(packet, cx.now);
            return rib.count_load(cx);
        }
        if !cx.is_peer(destination) {
            return;
        }
        self.note_use(destination, false);
        if self.has_route(destination) {
            self.own_forwarding.arrived(&mut self.core, from, packet);
        }
        let Core { cx, rib, .. } = &mut self.core;
        if let Some(link) = from {
            rib.note_sender(cx, destination, link);
        }
        if !rib.has_route(destination) {
            rib.cannot_forward(cx, from, packet);
        }
    }
}
