//! The actions that wait for the host, and what every outgoing message carries.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::position::Sighting;
use super::{Action, Counters, InterfaceId, Link, Notice, Recipient, Setup};
use crate::time::Instant;
use crate::wire::{BootId, Frame, Message, Sender};

/// RFC 3561's NET_DIAMETER is 35, which a sparse mesh of a thousand nodes exceeds.
pub(super) const DIAMETER: u8 = 64;

#[derive(Debug)]
struct Port {
    up: bool,
    /// Its radio is slow and reports failed frames, so receipts are fetched by probes, and seldom.
    polled: bool,
    broadcasts: u16,
    /// The node's identity, where the source address doesn't give it.
    node: Option<IpAddr>,
}

#[derive(Debug)]
pub(super) struct Outbox {
    actions: VecDeque<Action>,
    ports: Vec<Port>,
    pub boot: BootId,
    pub wants_receipts: bool,
    pub leaving: bool,
    pub position: Option<Sighting>,
    /// From 0 to 1.
    pub charge: f64,
    pub now: Instant,
    pub counters: Counters,
}

impl Outbox {
    pub fn new(setup: &Setup, rng: &mut fastrand::Rng, now: Instant) -> Self {
        let ports = setup
            .interfaces
            .iter()
            .take(u8::MAX.into())
            .map(|interface| {
                // IPv6 control messages come from link-local addresses.
                let implied = interface.network.addr() == setup.address && setup.address.is_ipv4();
                Port {
                    up: true,
                    polled: false,
                    broadcasts: 0,
                    node: (!implied).then_some(setup.address),
                }
            });
        Self {
            actions: VecDeque::new(),
            ports: ports.collect(),
            boot: BootId(rng.u32(..)),
            wants_receipts: setup.settings.receipts,
            leaving: false,
            position: None,
            charge: 1.0,
            now,
            counters: Counters::default(),
        }
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub fn push(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    pub fn notice(&mut self, notice: Notice) {
        self.push(Action::Notice(notice));
    }

    pub fn is_up(&self, interface: InterfaceId) -> bool {
        self.ports
            .get(usize::from(interface.0))
            .is_some_and(|port| port.up)
    }

    pub fn set_up(&mut self, interface: InterfaceId, up: bool) {
        if let Some(port) = self.ports.get_mut(usize::from(interface.0)) {
            port.up = up;
        }
    }

    pub fn is_polled(&self, interface: InterfaceId) -> bool {
        self.ports
            .get(usize::from(interface.0))
            .is_some_and(|port| port.polled)
    }

    pub fn set_polled(&mut self, interface: InterfaceId, polled: bool) {
        if let Some(port) = self.ports.get_mut(usize::from(interface.0)) {
            port.polled = polled;
        }
    }

    pub fn interfaces(&self) -> impl Iterator<Item = InterfaceId> + use<> {
        (0..self.ports.len() as u8).map(InterfaceId)
    }

    pub fn unicast(&mut self, to: Link, message: Message) {
        // Some plain AODV nodes pass a reply on only if its IP header has hops left.
        let ttl = if matches!(message, Message::Reply(_)) {
            DIAMETER
        } else {
            1
        };
        self.send(Recipient::Neighbor(to), ttl, message);
    }

    /// Sends on every interface.
    pub fn broadcast(&mut self, ttl: u8, message: &Message) {
        for interface in self.interfaces() {
            self.send(Recipient::Broadcast(interface), ttl, message.clone());
        }
    }

    pub fn send(&mut self, to: Recipient, ttl: u8, message: Message) {
        let (Recipient::Neighbor(Link { interface, .. }) | Recipient::Broadcast(interface)) = to;
        let Some(port) = self
            .ports
            .get_mut(usize::from(interface.0))
            .filter(|port| port.up)
        else {
            return;
        };
        let broadcast = matches!(to, Recipient::Broadcast(_)).then(|| {
            port.broadcasts = port.broadcasts.wrapping_add(1);
            port.broadcasts
        });
        let described = message.describes_sender();
        let motion = self
            .position
            .filter(|_| described)
            .and_then(|own| own.reckoned(self.now));
        let sender = Sender {
            boot: self.boot,
            wants_receipts: self.wants_receipts && !port.polled,
            leaving: self.leaving,
            broadcast,
            node: port.node,
            position: motion.map(|motion| motion.fix()),
            charge: Some((self.charge * 100.0).round() as u8)
                .filter(|&percent| described && percent < 100),
        };
        let counters = &mut self.counters;
        match message {
            Message::Request(_) => counters.requests_sent += 1,
            Message::Check(_) => counters.checks_sent += 1,
            Message::Reply(_) => counters.replies_sent += 1,
            Message::Hello(_) => counters.hellos_sent += 1,
            Message::Error(_) => counters.errors_sent += 1,
            Message::Probe(_) => counters.probes_sent += 1,
            Message::Receipt(_) => counters.receipts_sent += 1,
            Message::ReplyAck(_) => {}
        }
        let bytes = Frame {
            sender: Some(sender),
            message,
        }
        .encode();
        counters.control_bytes_sent += bytes.len() as u64;
        self.push(Action::Send { to, ttl, bytes });
    }
}
