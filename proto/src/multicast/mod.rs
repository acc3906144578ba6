//! Multicast across the mesh, in the manner of RFC 6621. Like the engine, it does no I/O.
//!
//! A node numbers the packets that it puts into the mesh, and they travel inside control messages.
//! Every node takes each once (`stream`), a few pass it on (`relays`), and losses are noticed
//! (`summary`) and mended (`repair`) at each hop. Some streams go only to listeners (`interest`).
//! `docs/reference/services.md` has the rules.

mod echoes;
mod group;
mod interest;
mod limits;
mod neighbors;
mod origins;
mod relays;
mod repair;
mod store;
mod stream;
mod summary;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::echoes::{Echoes, Ingress};
pub use self::group::{Group, can_cross, link_groups};
pub use self::limits::Flow;
use self::limits::Limits;
use self::neighbors::{HOP, Neighbors};
use self::origins::Origins;
use self::store::{LIFETIME, Piece, Store};
use self::stream::Streams;
use self::summary::Schedule;
use crate::engine::{InterfaceId, Link};
use crate::time::{Instant, millis};
use crate::wire::multicast::{Body, Claim, DATA_HEADER, Data, Message, NodeId, TOPIC_BYTES, Topic};
use crate::wire::{Family, Malformed};

/// Packets a second from one source to one group.
pub const DEFAULT_RATE: u32 = 200;
/// IPv6, UDP, and a seal with four keys.
const ENVELOPE: usize = 40 + 8 + 52;
const LEAST_PIECE: usize = 400;
/// Added to a piece's age at each hop, for the time in the air.
const HOP_TIME: Duration = millis(1);

/// One interface, as one address family uses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Port {
    pub interface: InterfaceId,
    pub family: Family,
}

/// A neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Peer {
    pub port: Port,
    pub address: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipient {
    Broadcast(Port),
    Neighbor(Peer),
}

/// Something that the host must do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// Seal a message, and send it.
    Send { to: Recipient, bytes: Vec<u8> },
    /// Another node has put this into the mesh. Nothing in it has been checked.
    Deliver(Vec<u8>),
}

/// Where a packet is to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Everywhere,
    /// To the nodes that listen to its group.
    Listeners,
}

/// What has become of a packet from the host or a subnet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Taken,
    /// It is over a limit.
    Limited,
    /// It has been here before, and must go nowhere.
    Echo,
}

/// Multicast in `manetctl status`. The names are JSON keys.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub groups: Vec<Group>,
    /// UDP broadcasts are carried too.
    pub broadcast: bool,
    /// The interfaces of the announced subnets on which the groups are carried.
    pub subnets: Vec<String>,
    /// The groups within its prefixes to which this host or a subnet listens.
    pub listening: Vec<IpAddr>,
    pub counters: Totals,
}

/// Counts since the start. The names are JSON keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Totals {
    /// Packets that this node has put into the mesh.
    pub sent: u64,
    /// Packets that have come from other nodes, for any group.
    pub received: u64,
    /// Frames in which it has passed on another node's new piece.
    pub relayed: u64,
    /// Copies that it had already.
    pub duplicates: u64,
    /// Packets and pieces that a limit has stopped.
    pub limited: u64,
    pub repairs_sent: u64,
    pub asks_sent: u64,
    pub summaries_sent: u64,
}

/// One node's part in multicast. It relays any group.
pub struct MulticastForwarder {
    id: NodeId,
    origins: Origins,
    listening: BTreeSet<Topic>,
    started: Instant,
    ports: Vec<Port>,
    /// The number of the last broadcast on each port that has had one.
    broadcasts: BTreeMap<Port, u16>,
    piece_bytes: usize,
    neighbors: Neighbors,
    streams: Streams,
    store: Store,
    echoes: Echoes,
    schedule: Schedule,
    limits: Limits,
    random: fastrand::Rng,
    totals: Totals,
    outputs: VecDeque<Output>,
}

impl MulticastForwarder {
    /// `seed` must differ at each start. The forwarder has no links until [`Self::set_ports`].
    pub fn new(seed: u64, now: Instant) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let id = random.u32(1..);
        Self {
            id,
            origins: Origins::new(id),
            listening: BTreeSet::new(),
            started: now,
            ports: Vec::new(),
            broadcasts: BTreeMap::new(),
            piece_bytes: LEAST_PIECE,
            neighbors: Neighbors::default(),
            streams: Streams::default(),
            store: Store::default(),
            echoes: Echoes::default(),
            schedule: Schedule::default(),
            limits: Limits::new(DEFAULT_RATE),
            random,
            totals: Totals::default(),
            outputs: VecDeque::new(),
        }
    }

    /// The links that work now.
    pub fn set_ports(&mut self, ports: Vec<Port>) {
        self.ports = ports;
    }

    /// Sets the packets a second that one source may send to one group, and the links' least MTU.
    pub fn set_limits(&mut self, rate: u32, mtu: usize) {
        self.piece_bytes = mtu.saturating_sub(ENVELOPE + DATA_HEADER).max(LEAST_PIECE);
        if rate != self.limits.rate {
            self.limits = Limits::new(rate);
        }
    }

    /// Puts a packet into the mesh. `station` is the hardware address of its frame's sender.
    pub fn originate(
        &mut self,
        now: Instant,
        (flow, reach): (Flow, Reach),
        station: [u8; 6],
        packet: &[u8],
    ) -> Admission {
        let topic = (reach == Reach::Listeners).then(|| Topic::of(flow.1));
        let piece_bytes = self.piece_bytes - topic.map_or(0, |_| TOPIC_BYTES);
        let Ok(parts @ 1..) = u8::try_from(packet.len().div_ceil(piece_bytes)) else {
            return Admission::Limited;
        };
        if self.echoes.is_echo(packet, Ingress::Station(station), now) {
            self.totals.duplicates += 1;
            return Admission::Echo;
        }
        let number = || self.origins.number(topic, parts, &mut self.random, now);
        let Some((origin, first)) = self.limits.admit(flow, now).then(number).flatten() else {
            self.totals.limited += 1;
            return Admission::Limited;
        };
        if let Some(stream) = self.streams.admit(origin, true, now) {
            stream.topic = topic;
        }
        self.echoes.remember(packet, Ingress::Station(station), now);
        self.totals.sent += 1;
        for (part, bytes) in (0..parts).zip(packet.chunks(piece_bytes)) {
            let piece = Piece::new(part, parts, bytes.to_vec(), now);
            self.take(origin, first + u32::from(part), piece, now);
        }
        Admission::Taken
    }

    /// Takes a message that has passed authentication.
    pub fn receive(&mut self, now: Instant, from: Link, bytes: &[u8]) -> Result<(), Malformed> {
        let Link { address, interface } = from;
        let family = Family::of(address);
        let port = Port { interface, family };
        let from = Peer { port, address };
        let message = Message::decode(bytes)?;
        if message.sender == self.id || !self.ports.contains(&from.port) {
            return Ok(());
        }
        self.neighbors.hear(from, message.broadcast, now);
        let hear = |this: &mut Self, claim: Claim| {
            let topic = message.topics.iter().find(|it| it.0 == claim.origin);
            this.hear_claim(from, message.sender, claim, topic.map(|it| it.1), now);
        };
        match message.body {
            Body::Data(data) if self.origins.has(data.claim.origin) || data.age >= LIFETIME => {}
            Body::Data(data) => {
                hear(self, data.claim);
                self.on_data(from, data, now);
            }
            Body::Summary(entries) => entries.into_iter().for_each(|entry| {
                hear(self, entry.claim);
                self.on_summary(from, entry, now);
            }),
            Body::Ask(ask) => self.on_ask(from, &ask, now),
        }
        Ok(())
    }

    /// When [`Self::on_timer`] is due. In an idle mesh, never.
    pub fn deadline(&self) -> Option<Instant> {
        let streams = self.streams.values();
        let timers = streams.flat_map(|it| [it.asking.due, it.stalls]);
        timers.chain([self.schedule.due]).flatten().min()
    }

    pub fn on_timer(&mut self, now: Instant) {
        let (mut asking, mut stalled) = (Vec::new(), false);
        for (&origin, stream) in self.streams.iter_mut() {
            stalled |= stream.stalls.take_if(|at| *at <= now).is_some();
            asking.extend(stream.asking.due.filter(|&at| at <= now).map(|_| origin));
        }
        asking.into_iter().for_each(|origin| self.ask(origin, now));
        if stalled {
            self.announce(now);
        }
        if self.schedule.due.is_some_and(|due| due <= now) {
            self.summarise(now);
        }
    }

    /// The next thing that the host must do.
    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    fn on_data(&mut self, from: Peer, data: Data, now: Instant) {
        let (origin, number) = (data.claim.origin, data.claim.newest);
        let Some(stream) = self.streams.get_mut(&origin) else {
            self.totals.limited += 1;
            return;
        };
        let is_new = !stream.window.has(number);
        let was_missing = is_new && stream.asking.knows_of(number);
        if let Some(offer) = stream.relays.offer_mut(from) {
            offer.note_data(was_missing);
        }
        if !is_new {
            self.totals.duplicates += 1;
        } else if self.limits.pieces.take(now) {
            self.choose_relay(origin, now);
            let piece = Piece::new(data.part, data.parts, data.bytes, now - data.age);
            self.take(origin, number, piece, now);
            // An earlier run of this node may have delivered what is older than this one.
            if data.age <= now - self.started {
                self.deliver(origin, number, now);
            }
        } else {
            // Counted as seen, since asking for it would only add to the load.
            stream.window.insert(number);
            self.totals.limited += 1;
        }
        self.review_interest(origin, now);
        self.look_for_gaps(origin, from, now);
    }

    fn deliver(&mut self, origin: NodeId, number: u32, now: Instant) {
        let Some(packet) = self.store.join(origin, number) else {
            return;
        };
        if self.echoes.is_echo(&packet, Ingress::Mesh(origin), now) {
            self.totals.duplicates += 1;
        } else {
            self.echoes.remember(&packet, Ingress::Mesh(origin), now);
            self.totals.received += 1;
            self.outputs.push_back(Output::Deliver(packet));
        }
    }

    /// Keeps a new piece, and passes it on where that is this node's job.
    fn take(&mut self, origin: NodeId, number: u32, piece: Piece, now: Instant) {
        let own = self.origins.has(origin);
        let Some(stream) = self.streams.admit(origin, own, now) else {
            return;
        };
        let woke = stream.advance(number, now);
        let mut ports = stream.relays.ports_for_piece(now);
        if !own {
            self.totals.relayed += ports.len() as u64;
        } else if stream.topic.is_none() {
            // A newcomer in range of the origin needs no invitation.
            let unasked = self.ports.iter().filter(|&&it| !self.is_spare(it));
            ports.extend(unasked.filter(|it| !ports.contains(it)).collect::<Vec<_>>());
        }
        self.store.insert(origin, number, piece, now);
        for port in ports {
            self.send_piece(origin, number, Recipient::Broadcast(port), now);
        }
        if woke || self.schedule.due.is_none() {
            self.announce(now);
        }
    }

    /// Where an interface has both families, IPv6 serves only the neighbours that lack IPv4.
    fn is_spare(&self, port: Port) -> bool {
        let is_twin = |it: &Port| it.interface == port.interface && it.family == Family::V4;
        port.family == Family::V6 && self.ports.iter().any(is_twin)
    }

    fn hear_claim(
        &mut self,
        from: Peer,
        node: NodeId,
        claim: Claim,
        topic: Option<Topic>,
        now: Instant,
    ) {
        let link = self.neighbors.cost(from) + u16::from(self.is_spare(from.port)) * HOP;
        if !self.origins.has(claim.origin)
            && let Some(stream) = self.streams.admit(claim.origin, false, now)
        {
            stream.relays.hear(from, node, claim, link, now);
            // An older node passes a stream on without its topic.
            stream.topic = stream.topic.or(topic);
            self.review_interest(claim.origin, now);
            self.hear_of(claim.origin, claim.newest, now);
        }
    }

    fn choose_relay(&mut self, origin: NodeId, now: Instant) {
        if let Some(stream) = self.streams.get_mut(&origin) {
            let next = stream.window.newest().map_or(0, |it| it.saturating_add(1));
            if stream.relays.choose(next.max(stream.asking.floor), now) && !stream.is_pruned {
                self.hurry(now);
            }
        }
    }

    /// What this node holds of a stream: all of it, or up to the piece `until`.
    fn claim(&self, origin: NodeId, until: Option<u32>, now: Instant) -> Option<Claim> {
        let relays = &self.streams.get(&origin)?.relays;
        let mut held = self.store.held(origin, 0..=until.unwrap_or(u32::MAX), now);
        let newest = held.next_back()?.0;
        let oldest = held.next().map_or(newest, |(number, _)| number);
        Some(Claim {
            origin,
            newest,
            behind: (newest - oldest).try_into().unwrap_or(u16::MAX),
            cost: if self.origins.has(origin) {
                0
            } else {
                relays.cost()
            },
            followers: relays.followers(),
        })
    }

    fn send_piece(&mut self, origin: NodeId, number: u32, to: Recipient, now: Instant) {
        let claim = self.claim(origin, Some(number), now);
        let claim = claim.filter(|it| it.newest == number);
        let (Some(claim), Some(piece)) = (claim, self.store.get_mut(origin, number)) else {
            return;
        };
        // Most are sent once, and a vector would make room for four.
        piece.sendings.reserve_exact(1);
        piece.sendings.push((to, now));
        let data = Data {
            claim,
            age: now - piece.born + HOP_TIME,
            part: piece.part,
            parts: piece.parts,
            bytes: piece.bytes.clone(),
        };
        self.send(to, Body::Data(data));
    }

    fn send(&mut self, to: Recipient, body: Body) {
        let broadcast = match to {
            Recipient::Broadcast(port) => {
                let last = self.broadcasts.entry(port).or_default();
                *last = last.wrapping_add(1);
                Some(*last)
            }
            Recipient::Neighbor(_) => None,
        };
        let origins = match &body {
            Body::Data(data) => vec![data.claim.origin],
            Body::Summary(entries) => entries.iter().map(|it| it.claim.origin).collect(),
            Body::Ask(_) => Vec::new(),
        };
        let topic = |origin| Some((origin, self.streams.get(&origin)?.topic?));
        let message = Message {
            sender: self.id,
            broadcast,
            body,
            topics: origins.into_iter().filter_map(topic).collect(),
        };
        let bytes = message.encode();
        self.outputs.push_back(Output::Send { to, bytes });
    }
}
