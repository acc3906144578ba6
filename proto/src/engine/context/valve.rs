//! Keeps data away from links that may have failed.
//!
//! No frame can be taken back from a radio. One for a neighbour that has gone is tried many times at
//! the lowest rate, which takes the air of fifty others and holds up all that is queued behind it.
//! So a suspect link leaves the kernel's routes for the moment that it takes to ask, and packets with
//! no other next hop wait here, as do messages. The routing table and the neighbours aren't told.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::Context;
use crate::engine::{Action, Link, NextHop, Packet, Recipient};
use crate::wire::{Message, Receipt};

/// What may wait. More than that is a bulk transfer's, whose sender will make up for it.
const MAX_BYTES: usize = 256 << 10;
const MAX_MESSAGES: usize = 32;

#[derive(Debug, Default)]
pub(super) struct Valve {
    paused: BTreeSet<Link>,
    /// As the routing table wants them.
    routes: BTreeMap<IpAddr, Vec<NextHop>>,
    packets: Vec<Packet>,
    bytes: usize,
    messages: Vec<(Link, u8, Message)>,
}

impl Valve {
    /// Gives a message back if it may be sent now. Probes and their answers always may.
    pub fn pass(&mut self, to: Recipient, ttl: u8, message: Message) -> Option<Message> {
        match (to, &message) {
            (_, Message::Probe(_) | Message::Receipt(Receipt { echo: Some(_), .. })) => {}
            (Recipient::Neighbor(link), _)
                if self.paused.contains(&link) && self.messages.len() < MAX_MESSAGES =>
            {
                self.messages.push((link, ttl, message));
                return None;
            }
            _ => {}
        }
        Some(message)
    }

    fn open_hops(&self, destination: IpAddr) -> Vec<NextHop> {
        let hops = self.routes.get(&destination).into_iter().flatten().copied();
        hops.filter(|it| !self.paused.contains(&it.link)).collect()
    }

    fn holds(&self, destination: IpAddr) -> bool {
        let is_paused = |hop: &NextHop| self.paused.contains(&hop.link);
        (self.routes.get(&destination)).is_some_and(|hops| hops.iter().all(is_paused))
    }
}

impl Context {
    /// With no next hops, the route is removed.
    pub fn set_route(&mut self, destination: IpAddr, next_hops: Vec<NextHop>) {
        match next_hops.is_empty() {
            true => self.valve.routes.remove(&destination),
            false => self.valve.routes.insert(destination, next_hops),
        };
        self.tell_route(destination);
    }

    fn tell_route(&mut self, destination: IpAddr) {
        self.push(Action::SetRoute {
            destination,
            next_hops: self.valve.open_hops(destination),
        });
    }

    /// Sends a packet by its route, as soon as that has a link which isn't paused.
    pub fn release(&mut self, packet: Packet) {
        let valve = &mut self.valve;
        if !valve.holds(packet.destination) {
            self.push(Action::Release(packet));
        } else if valve.bytes < MAX_BYTES {
            valve.bytes += packet.footprint();
            valve.packets.push(packet);
        } else {
            self.counters.packets_dropped += 1;
        }
    }

    pub fn paused_links(&self) -> Vec<Link> {
        self.valve.paused.iter().copied().collect()
    }

    pub fn set_paused(&mut self, link: Link, is_paused: bool) {
        let Valve { paused, routes, .. } = &mut self.valve;
        let is_news = if is_paused {
            paused.insert(link)
        } else {
            paused.remove(&link)
        };
        let through = routes
            .iter()
            .filter(|(_, hops)| is_news && hops.iter().any(|it| it.link == link));
        for destination in Vec::from_iter(through.map(|(&it, _)| it)) {
            self.tell_route(destination);
        }
        if !is_paused {
            let waiting = self.valve.messages.extract_if(.., |it| it.0 == link);
            for (_, ttl, message) in Vec::from_iter(waiting) {
                self.send(Recipient::Neighbor(link), ttl, message);
            }
        }
    }

    /// The link has failed, so nothing more is spent on what has waited for it.
    pub fn drop_messages(&mut self, link: Link) {
        self.valve.messages.retain(|it| it.0 != link);
    }

    /// The packets that need wait no longer: their route has an open link, or is gone.
    pub fn take_unpaused(&mut self) -> Vec<Packet> {
        let valve = &mut self.valve;
        let all = std::mem::take(&mut valve.packets).into_iter();
        let (held, free): (Vec<_>, Vec<_>) = all.partition(|it| valve.holds(it.destination));
        valve.bytes -= free.iter().map(Packet::footprint).sum::<usize>();
        valve.packets = held;
        free
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{actions, context, link, node, packet, sent};
    use crate::wire::Probe;

    fn route(sink: u8, via: &[u8]) -> (IpAddr, Vec<NextHop>) {
        let hop = |&it| NextHop {
            link: link(it),
            weight: 1,
        };
        (node(sink), via.iter().map(hop).collect())
    }

    fn told(routes: [(IpAddr, Vec<NextHop>); 2]) -> [Action; 2] {
        routes.map(|(destination, next_hops)| Action::SetRoute {
            destination,
            next_hops,
        })
    }

    #[test]
    fn a_paused_link_leaves_the_routes_and_its_packets_wait_for_its_return() {
        let (mut cx, routes) = (context(), [route(8, &[2, 3]), route(9, &[2])]);
        routes
            .iter()
            .for_each(|it| cx.set_route(it.0, it.1.clone()));
        actions(&mut cx);
        cx.set_paused(link(2), true);
        assert_eq!(actions(&mut cx), told([route(8, &[3]), route(9, &[])]));

        (8..=9).for_each(|sink| cx.release(packet(1, sink, 0)));
        assert_eq!(actions(&mut cx), [Action::Release(packet(1, 8, 0))]);
        assert_eq!(cx.take_unpaused(), []);
        cx.set_paused(link(2), false);
        assert_eq!(actions(&mut cx), told(routes));
        assert_eq!(cx.take_unpaused(), [packet(1, 9, 0)]);
    }

    #[test]
    fn what_waits_is_bounded_and_is_given_back_when_the_route_ends() {
        let (mut cx, (sink, hops)) = (context(), route(9, &[2]));
        cx.set_route(sink, hops);
        cx.set_paused(link(2), true);
        (0..10_000).for_each(|number| cx.release(packet(1, 9, number)));
        cx.set_route(sink, Vec::new());
        let kept = cx.take_unpaused().len();
        assert_eq!(kept, MAX_BYTES.div_ceil(packet(1, 9, 0).footprint()));
        assert_eq!(kept as u64 + cx.counters.packets_dropped, 10_000);
    }

    #[test]
    fn only_probes_pass_and_other_messages_follow_unless_the_link_has_failed() {
        let (probe, ack) = (Message::Probe(Probe::small(1)), Message::ReplyAck(None));
        for has_failed in [false, true] {
            let mut cx = context();
            cx.set_paused(link(2), true);
            cx.unicast(link(2), ack.clone());
            cx.unicast(link(2), probe.clone());
            assert_eq!(sent(&mut cx), std::slice::from_ref(&probe));
            if has_failed {
                cx.drop_messages(link(2));
            }
            cx.set_paused(link(2), false);
            assert_eq!(sent(&mut cx).len(), usize::from(!has_failed));
        }
    }
}
