//! The protocols of which each address family has its own: authentication, routing and
//! announcements.

use std::net::IpAddr;

use ipnet::IpNet;

use super::door::Door;
use super::output::{Message, Output, Protocol, Queue, Transmission};
use super::{Start, Station};
use crate::auth::{self, Guard, Key, Opened};
use crate::closed::{Gate, Membership};
use crate::diagnostics::{Contact, Diagnostics, Identity};
use crate::engine::{Action, Engine, Event, Fate, InterfaceId, Notice, Recipient};
use crate::networks::exits::{Exits, Reachability};
use crate::networks::gossip::Gossip;
use crate::time::Instant;
use crate::wire::{Bulletin, Family};

pub(super) struct Instance {
    pub engine: Engine,
    pub door: Door,
    /// None until the host first says what it announces.
    pub gossip: Option<Gossip>,
    pub exits: Exits,
    /// As the engine has been told.
    identity: Identity,
    /// Those of the interfaces, as they were at the start.
    networks: Vec<IpNet>,
}

/// What Linux and most other hosts start with.
const USUAL_TTL: u8 = 64;

fn reachability(engine: &Engine, node: IpAddr) -> Reachability {
    match engine.searching_since(node) {
        Some(since) => Reachability::SoughtSince(since),
        None if engine.has_route(node) => Reachability::Routed,
        None => Reachability::Unknown,
    }
}

impl Instance {
    pub fn new(start: Start, keys: &[Key], membership: Option<&Membership>, now: Instant) -> Self {
        let (address, interfaces) = (start.engine.address, &start.engine.interfaces);
        let networks: Vec<_> = interfaces.iter().map(|it| it.network).collect();
        Self {
            identity: Identity {
                address,
                aliases: Vec::new(),
                meshes: networks.clone(),
                interfaces: (0..interfaces.len() as u8).map(InterfaceId).collect(),
                drops: false,
            },
            networks,
            engine: Engine::new(start.engine, now),
            door: match membership {
                Some(it) => Door::Gate(Gate::new(start.sources, it, now).into()),
                None => Door::Guard(Guard::new(keys, start.sources, start.secret, now).into()),
            },
            gossip: None,
            exits: Exits::default(),
        }
    }

    pub fn family(&self) -> Family {
        Family::of(self.identity.address)
    }

    pub fn address(&self) -> IpAddr {
        self.identity.address
    }

    pub fn interfaces_up(&self) -> &[InterfaceId] {
        &self.identity.interfaces
    }

    pub fn identity(&self, now: Instant) -> Identity {
        Identity {
            drops: !self.engine.status(now).forwarding,
            ..self.identity.clone()
        }
    }

    /// The node that this one has traffic with in `event`, and its latest sign of life.
    pub fn contact_in(&self, event: &Event, now: Instant) -> Option<(IpAddr, Contact)> {
        match event {
            Event::Received {
                packet,
                fate: Fate::Ends,
                ..
            } if packet.destination == self.address() => {
                let routed = self
                    .engine
                    .last_word_of(packet.source)
                    .map(|(_, hops)| hops);
                let hops = routed.unwrap_or(USUAL_TTL.saturating_sub(packet.ttl) + 1);
                Some((packet.source, Contact { heard: now, hops }))
            }
            // A node that only takes packets still answers searches and checks.
            Event::Sent { packet, .. } if packet.source == self.address() => {
                let (heard, hops) = self.engine.last_word_of(packet.destination)?;
                Some((packet.destination, Contact { heard, hops }))
            }
            _ => None,
        }
    }

    pub fn handle(&mut self, now: Instant, event: Event) {
        let identity = &mut self.identity;
        match &event {
            Event::InterfaceUp(id) => {
                if let Err(place) = identity.interfaces.binary_search(id) {
                    identity.interfaces.insert(place, *id);
                }
                self.gossip.iter_mut().for_each(|it| it.catch_up(now));
            }
            Event::InterfaceDown(id) => identity.interfaces.retain(|it| it != id),
            Event::Addresses { own, prefixes } => {
                identity.aliases.clone_from(own);
                identity.meshes = [&self.networks[..], prefixes].concat();
            }
            _ => {}
        }
        self.engine.handle(now, event);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let exits = self.exits.deadline(|node| reachability(&self.engine, node));
        let gossip = self.gossip.as_ref().and_then(Gossip::deadline);
        let all = [self.engine.deadline(), self.door.deadline(), gossip, exits];
        all.into_iter().flatten().min()
    }

    pub fn send<Asker>(&mut self, now: Instant, message: Message, out: &mut Queue<Asker>) {
        // The engine pays for its own messages.
        if message.protocol != Protocol::Routing {
            self.engine.pay(now, message.to, message.bytes.len());
        }
        out.transmit(now, Transmission::Message(message), &mut self.door);
    }

    /// The next message that has passed authentication.
    pub fn next_opened<Asker>(
        &mut self,
        now: Instant,
        membership: Option<&Membership>,
        out: &mut Queue<Asker>,
    ) -> Option<Opened<Station>> {
        loop {
            match self.door.poll(now, membership)? {
                auth::Output::NeighborsChanged => out.push(Output::StationsChanged),
                auth::Output::Deliver(message) => return Some(message),
                auth::Output::Refused(link, why) => out.push(Output::Unauthenticated(link, why)),
                auth::Output::Send { to, via, bytes } => {
                    let to = Recipient::Neighbor(to);
                    let message = Message {
                        station: via,
                        ttl: auth::HANDSHAKE_TTL,
                        ..Message::new(Protocol::Authentication, self.family(), to, bytes)
                    };
                    self.send(now, message, out);
                }
            }
        }
    }

    /// Queues the engine's actions, and tells the protocols that follow its routes.
    pub fn collect_actions<Asker>(
        &mut self,
        now: Instant,
        diagnostics: &mut Diagnostics<Asker>,
        out: &mut Queue<Asker>,
    ) {
        let mut has_acted = false;
        while let Some(action) = self.engine.poll_action() {
            has_acted = true;
            let door = &mut self.door;
            match action {
                Action::Send { to, ttl, bytes } => {
                    let message = Message::new(Protocol::Routing, self.family(), to, bytes);
                    self.send(now, Message { ttl, ..message }, out);
                }
                Action::ProbeKernel(link) => {
                    out.transmit(now, Transmission::KernelProbe(link), door)
                }
                Action::Release(packet) => {
                    out.transmit(now, Transmission::Packet(None, packet), door)
                }
                Action::Reroute(link, packet) => {
                    out.transmit(now, Transmission::Packet(Some(link), packet), door)
                }
                Action::SetRoute {
                    destination,
                    next_hops,
                } => {
                    diagnostics.note_route(now, destination, &next_hops);
                    out.push(Output::SetRoute {
                        destination,
                        next_hops,
                    });
                }
                Action::Expedite(interface, span) => out.push(Output::Expedite(interface, span)),
                Action::Refuse(packet) => out.push(Output::Refuse(packet)),
                Action::Store(sequence) => out.push(Output::Store(self.identity.address, sequence)),
                Action::Notice(notice) => {
                    if let Notice::NotFound { destination } = notice
                        && self.exits.not_found(destination)
                    {
                        out.push(Output::NetworksChanged);
                    }
                    out.push(Output::Notice(notice));
                }
            }
        }
        // A search or a route always shows in some action, and most data packets cause none.
        if has_acted {
            self.review_exits(now, out);
        }
    }

    pub fn review_exits<Asker>(&mut self, now: Instant, out: &mut Queue<Asker>) {
        if (self.exits).review(|node| reachability(&self.engine, node), now) {
            out.push(Output::NetworksChanged);
        }
    }

    /// Returns whether the choice among the announcements must be made again.
    pub fn hear_bulletin(&mut self, now: Instant, message: Bulletin) -> bool {
        let Some(gossip) = &mut self.gossip else {
            return false;
        };
        let mut changed = false;
        for origin in gossip.receive(message, now) {
            changed |= self.exits.heard_from(origin);
        }
        gossip.take_change() || changed
    }

    pub fn announcements_due<Asker>(&mut self, now: Instant, out: &mut Queue<Asker>) {
        while let Some(message) = self.gossip.as_mut().and_then(|it| it.poll(now)) {
            self.broadcast(now, &message, out);
        }
        if self.gossip.as_mut().is_some_and(Gossip::take_change) {
            out.push(Output::NetworksChanged);
        }
        self.review_exits(now, out);
    }

    pub fn broadcast<Asker>(&mut self, now: Instant, message: &Bulletin, out: &mut Queue<Asker>) {
        for interface in self.identity.interfaces.clone() {
            let (family, to) = (self.family(), Recipient::Broadcast(interface));
            let message = Message::new(Protocol::Announcements, family, to, message.encode());
            self.send(now, message, out);
        }
    }
}
