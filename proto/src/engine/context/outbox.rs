//! The actions that wait for the host. Every message of the engine is encoded and counted here.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::Context;
use crate::engine::{Action, InterfaceId, Link, Notice, Recipient, Setup};
use crate::wire::{BootId, Frame, Message, Sender};

/// RFC 3561's NET_DIAMETER is 35, which a sparse mesh of a thousand nodes exceeds.
pub const DIAMETER: u8 = 64;

#[derive(Debug)]
struct Port {
    up: bool,
    /// Broadcasts are numbered, so that neighbours can count the ones that they miss.
    broadcasts: u16,
    /// The node's identity, if the source address on this interface is a different one.
    node: Option<IpAddr>,
}

#[derive(Debug)]
pub(super) struct Outbox {
    actions: VecDeque<Action>,
    ports: Vec<Port>,
    boot: BootId,
    leaving: bool,
}

impl Outbox {
    pub fn new(setup: &Setup, rng: &mut fastrand::Rng) -> Self {
        let interfaces = setup.interfaces.iter().take(u8::MAX.into());
        let ports = interfaces.map(|interface| {
            // IPv6 control messages come from link-local addresses.
            let implied = interface.network.addr() == setup.address && setup.address.is_ipv4();
            Port {
                up: true,
                broadcasts: 0,
                node: (!implied).then_some(setup.address),
            }
        });
        Self {
            actions: VecDeque::new(),
            ports: ports.collect(),
            boot: BootId(rng.u32(..)),
            leaving: false,
        }
    }
}

impl Context {
    pub fn next_action(&mut self) -> Option<Action> {
        self.outbox.actions.pop_front()
    }

    pub fn push(&mut self, action: Action) {
        self.outbox.actions.push_back(action);
    }

    pub fn notice(&mut self, notice: Notice) {
        self.push(Action::Notice(notice));
    }

    /// Identifies this run of the node. A message that was made under another boot id holds labels
    /// that the node has forgotten, and must not be repeated.
    pub fn boot(&self) -> BootId {
        self.outbox.boot
    }

    /// Makes the neighbours treat this node as restarted, and drop their paths through it.
    pub fn change_boot(&mut self) {
        self.outbox.boot = BootId(self.rng.u32(..));
        self.hasten_hello();
    }

    /// Every message from now on says that this node is stopping.
    pub fn begin_leaving(&mut self) {
        self.outbox.leaving = true;
    }

    pub fn is_up(&self, interface: InterfaceId) -> bool {
        let port = self.outbox.ports.get(usize::from(interface.0));
        port.is_some_and(|port| port.up)
    }

    pub fn set_up(&mut self, interface: InterfaceId, up: bool) {
        if let Some(port) = self.outbox.ports.get_mut(usize::from(interface.0)) {
            port.up = up;
        }
    }

    pub fn interfaces(&self) -> impl Iterator<Item = InterfaceId> + use<> {
        (0..self.outbox.ports.len() as u8).map(InterfaceId)
    }

    pub fn unicast(&mut self, to: Link, message: Message) {
        // Some legacy AODV nodes pass a reply on only if its IP header has hops left.
        let is_reply = matches!(message, Message::Reply(_));
        let ttl = if is_reply { DIAMETER } else { 1 };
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
        let Some(message) = self.valve.pass(to, ttl, message) else {
            return;
        };
        let described = message.describes_sender();
        let motion = self.motion().filter(|_| described);
        let port = self.outbox.ports.get_mut(usize::from(interface.0));
        let Some(port) = port.filter(|port| port.up) else {
            return;
        };
        let broadcast = matches!(to, Recipient::Broadcast(_)).then(|| {
            port.broadcasts = port.broadcasts.wrapping_add(1);
            port.broadcasts
        });
        let share = (self.radios).with(interface, |it| it.budget.own_share(self.now));
        let percent = (self.charge * 100.0).round() as u8;
        let sender = Some(Sender {
            boot: self.outbox.boot,
            wants_receipts: self.settings.receipts && !self.radios.is_polled(interface),
            leaving: self.outbox.leaving,
            broadcast,
            share: Some((share * 255.0).round() as u8).filter(|&it| it > 0),
            node: port.node,
            position: motion.map(|motion| motion.fix()),
            charge: (described && percent < 100).then_some(percent),
        });
        let counters = &mut self.counters;
        match message {
            Message::Request(_) => counters.requests_sent += 1,
            Message::Check(_) => counters.checks_sent += 1,
            Message::Reply(_) => counters.replies_sent += 1,
            Message::Hello(_) => counters.hellos_sent += 1,
            Message::Update(_) => counters.updates_sent += 1,
            Message::Error(_) => counters.errors_sent += 1,
            Message::Probe(_) => counters.probes_sent += 1,
            Message::Receipt(_) => counters.receipts_sent += 1,
            Message::ReplyAck(_) => {}
        }
        let is_hello = matches!(message, Message::Hello(_));
        let bytes = Frame { sender, message }.encode();
        counters.control_bytes_sent += bytes.len() as u64;
        let airtime = self.pay(to, bytes.len());
        if is_hello {
            self.note_hello_cost(interface, airtime);
        }
        self.push(Action::Send { to, ttl, bytes });
    }
}
