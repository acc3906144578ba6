//! Flows of data, and how a kernel forwards them.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use manetd_air::Class;
use manetd_proto::engine::{Event, Fate, Link, Packet, Recipient};
use manetd_proto::time::Instant;

use super::{Happening, Net, node_of};

const PAYLOAD: usize = 512;

pub struct Flow {
    pub source: usize,
    pub sink: usize,
    pub payload: u32,
    /// A packet's length, from its IP header on.
    pub bytes: usize,
    pub ttl: u8,
    pub interval: Duration,
    pub remaining: usize,
    /// For each packet: when it was sent, and whether there was a path then.
    pub sent: Vec<(Instant, bool)>,
    /// Packet numbers in the order of their first arrival.
    pub arrived: Vec<(usize, Instant)>,
    seen: Vec<bool>,
    pub duplicates: usize,
    pub refused: usize,
}

impl Flow {
    pub fn lost(&self) -> usize {
        self.sent.len() - self.arrived.len()
    }

    pub fn delivery(&self) -> f64 {
        self.arrived.len() as f64 / self.sent.len() as f64
    }

    /// The longest time between two arrivals.
    pub fn gap(&self) -> Duration {
        self.arrived
            .windows(2)
            .map(|pair| pair[1].1 - pair[0].1)
            .max()
            .unwrap_or_default()
    }

    /// Of the packets that had a path: those that came within `limit`, and all of them.
    pub fn timely(&self, limit: Duration) -> (usize, usize) {
        let in_time = |&&(number, at): &&(usize, Instant)| {
            self.sent[number].1 && at - self.sent[number].0 <= limit
        };
        (
            self.arrived.iter().filter(in_time).count(),
            self.sent.iter().filter(|sent| sent.1).count(),
        )
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// A packet's bytes are its flow and its number.
pub(super) fn read(packet: &Packet) -> (usize, usize) {
    let word =
        |at: usize| u32::from_be_bytes(packet.bytes[at..at + 4].try_into().unwrap()) as usize;
    (word(0), word(4))
}

/// The byte after those says whether it has been expedited.
const MARK_AT: usize = 8;

pub(super) fn class(packet: &Packet) -> Class {
    Class::of(packet.bytes.get(MARK_AT).copied().unwrap_or_default())
}

impl Net {
    /// Starts a flow of `count` packets, `rate` a second, and returns its index.
    pub fn flow(&mut self, source: usize, sink: usize, rate: u32, count: usize) -> usize {
        self.flows.push(Flow {
            source,
            sink,
            interval: Duration::from_secs(1) / rate,
            payload: PAYLOAD as u32,
            bytes: PAYLOAD,
            ttl: 64,
            remaining: count,
            sent: Vec::new(),
            arrived: Vec::new(),
            seen: Vec::new(),
            duplicates: 0,
            refused: 0,
        });
        let flow = self.flows.len() - 1;
        self.schedule(self.now, source, Happening::NextPacket { flow });
        flow
    }

    /// Has a flow that was just started send packets of `bytes`, IP and UDP headers included.
    pub fn resize(&mut self, flow: usize, bytes: usize) {
        (self.flows[flow].bytes, self.flows[flow].payload) = (bytes, bytes as u32 - 28);
    }

    pub fn stop_flows(&mut self) {
        self.flows.iter_mut().for_each(|flow| flow.remaining = 0);
    }

    /// The nodes that a flow's packets pass now, both ends included.
    pub fn path_of(&self, flow: usize) -> Vec<usize> {
        let Flow { source, sink, .. } = self.flows[flow];
        let step = |&here: &usize| Some(node_of(self.next_hop(here, sink, flow)?.address));
        std::iter::successors(Some(source), step).take(64).collect()
    }

    fn next_hop(&self, node: usize, sink: usize, flow: usize) -> Option<Link> {
        let hops = self.hosts[node].kernel.get(&self.address(sink))?;
        let total: u64 = hops.iter().map(|hop| u64::from(hop.weight)).sum();
        let mut point = (hash((flow, node, self.seed)) % 1000 * total / 1000) as i64;
        let chosen = hops.iter().find(|hop| {
            point -= i64::from(hop.weight);
            point < 0
        });
        chosen.map(|hop| hop.link)
    }

    pub(super) fn next_packet(&mut self, index: usize) {
        let flow = &mut self.flows[index];
        if flow.remaining > 0 {
            flow.remaining -= 1;
            let (next, source) = (self.now + flow.interval, flow.source);
            self.send_packet(index);
            self.schedule(next, source, Happening::NextPacket { flow: index });
        }
    }

    pub(super) fn send_packet(&mut self, index: usize) {
        let Flow { source, sink, .. } = self.flows[index];
        let possible = self.hosts.len() > 100 || self.is_connected(source, sink);
        let flow = &mut self.flows[index];
        let number = flow.sent.len();
        flow.sent.push((self.now, possible));
        flow.seen.push(false);
        let mut bytes = [index, number]
            .map(|word| (word as u32).to_be_bytes())
            .concat();
        bytes.resize(flow.bytes, 0);
        let (payload, ttl, fingerprint) = (flow.payload, flow.ttl, hash((index, number)) as u32);
        self.route(
            source,
            Packet {
                source: self.address(source),
                destination: self.address(sink),
                payload,
                ttl,
                fingerprint,
                bytes,
            },
        );
    }

    pub(super) fn route(&mut self, node: usize, packet: Packet) {
        self.send_by(node, None, packet);
    }

    /// With no link, it goes by the routing table.
    pub(super) fn send_by(&mut self, node: usize, link: Option<Link>, mut packet: Packet) {
        // TCP's small packets have no payload here.
        let is_small = (1..=Packet::SMALL).contains(&packet.payload);
        if is_small && self.now < self.hosts[node].expedited_until {
            packet.bytes[MARK_AT] = 34 << 2;
        }
        let routed = || self.next_hop(node, node_of(packet.destination), read(&packet).0);
        let event = match link.or_else(routed) {
            Some(next) => {
                self.trace(node, || format!("data {:?} to {next}", read(&packet)));
                *self
                    .carried
                    .entry((node, node_of(next.address)))
                    .or_default() += 1;
                self.transmit(
                    node,
                    Recipient::Neighbor(next),
                    packet.bytes.len(),
                    &Happening::Data {
                        from: self.hardware.link(node, next.interface),
                        packet: packet.clone(),
                    },
                );
                Event::Sent { to: next, packet }
            }
            None => Event::Unrouted {
                transit: packet.source != self.address(node),
                packet,
            },
        };
        self.schedule(self.now, node, Happening::Tell(event));
    }

    pub(super) fn arrive(&mut self, node: usize, from: Link, mut packet: Packet) {
        let (index, number) = read(&packet);
        let is_mine = packet.destination == self.address(node);
        let fate = if is_mine || packet.ttl == 1 {
            Fate::Ends
        } else {
            Fate::Transit
        };
        let seen = Event::Received {
            from: Some(from),
            packet: packet.clone(),
            fate,
        };
        self.schedule(self.now, node, Happening::Tell(seen));
        packet.ttl -= 1;
        let flow = &mut self.flows[index];
        if is_mine && std::mem::replace(&mut flow.seen[number], true) {
            flow.duplicates += 1;
        } else if is_mine {
            flow.arrived.push((number, self.now));
            self.transfer_arrival(index, number);
        } else if fate == Fate::Transit && self.rng.f64() >= self.hosts[node].firewall {
            self.route(node, packet);
        }
    }

    pub(super) fn refused(&mut self, packet: &Packet) {
        self.flows[read(packet).0].refused += 1;
    }
}
