//! Numbered multicast packets on the in-memory network, and what became of them.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use manetd_proto::multicast::{Admission, Reach};
use manetd_proto::stack::Protocol;
use manetd_proto::time::Instant;
use manetd_proto::wire::multicast::{Body, Message};

use crate::sim::{Air, MTU, Net, address, ms, secs, shapes};

pub const STATION: [u8; 6] = [2; 6];

pub struct Mesh {
    net: Net,
    /// When each packet was sent, by its serial number.
    pub sent: Vec<Instant>,
    pub reach: Reach,
}

impl Deref for Mesh {
    type Target = Net;

    fn deref(&self) -> &Net {
        &self.net
    }
}

impl DerefMut for Mesh {
    fn deref_mut(&mut self) -> &mut Net {
        &mut self.net
    }
}

impl Mesh {
    pub fn new(count: usize, links: &[(usize, usize)], loss: f64, seed: u64) -> Self {
        let mut net = Net::quiet(count, links, Air::lossy(loss), seed);
        (net.jitter, net.in_order) = (Duration::from_micros(1300), true);
        Self {
            net,
            sent: Vec::new(),
            reach: Reach::Everywhere,
        }
    }

    pub fn chain(count: usize, loss: f64, seed: u64) -> Self {
        Self::new(count, &shapes::chain(count), loss, seed)
    }

    pub fn room(count: usize, loss: f64, seed: u64) -> Self {
        Self::new(count, &shapes::pairs(count), loss, seed)
    }

    /// A square of nodes, each of which hears those within `reach` steps.
    pub fn field(side: usize, reach: f64, loss: f64, seed: u64) -> Self {
        let place = |node: usize| [(node % side) as f64, (node / side) as f64];
        let mut links = shapes::pairs(side * side);
        links.retain(|&(a, b)| shapes::distance(place(a), place(b)) <= reach);
        Self::new(side * side, &links, loss, seed)
    }

    /// Offers a packet for the group 239.1.1.`group`, in a frame from `station`.
    pub fn offer(&mut self, node: usize, group: u8, station: [u8; 6], packet: &[u8]) -> Admission {
        let flow = ((address(node), [239, 1, 1, group].into()), self.reach);
        self.call(node, |stack, now| {
            stack.originate(now, flow, station, packet)
        })
    }

    /// Returns whether the node took the packet.
    pub fn send_bytes(&mut self, node: usize, packet: &[u8]) -> bool {
        self.offer(node, 1, STATION, packet) == Admission::Taken
    }

    /// Sends a packet that starts with its serial number.
    pub fn send(&mut self, node: usize, length: usize) {
        let serial = (self.sent.len() as u32).to_be_bytes();
        let packet: Vec<_> = serial
            .into_iter()
            .chain((4..length).map(|it| it as u8))
            .collect();
        self.sent.push(self.net.now);
        assert!(self.send_bytes(node, &packet));
    }

    /// Sends 20 packets a second.
    pub fn talk(&mut self, node: usize, count: usize, length: usize) {
        for _ in 0..count {
            self.send(node, length);
            self.run(ms(50));
        }
    }

    /// Runs until nothing is left to do, which must be soon.
    pub fn settle(&mut self) {
        self.run(secs(10));
        let mut stacks = self.hosts.iter().filter_map(|host| host.stack.as_ref());
        assert!(stacks.all(|stack| stack.multicast().deadline().is_none()));
        assert!(self.frames().all(|frame| frame.len() + 100 <= MTU));
    }

    pub fn frames(&self) -> impl Iterator<Item = &[u8]> {
        self.net.sent(Protocol::Multicast).map(|it| &it.bytes[..])
    }

    /// How many frames have carried each piece.
    fn copies(&self) -> Vec<usize> {
        let mut copies = BTreeMap::new();
        for frame in self.frames() {
            if let Body::Data(data) = Message::decode(frame).unwrap().body {
                *copies
                    .entry((data.claim.origin, data.claim.newest))
                    .or_default() += 1;
            }
        }
        copies.into_values().collect()
    }

    /// The delay of each numbered packet that a node has got. None may have come twice, or changed.
    pub fn delays(&self, node: usize) -> BTreeMap<usize, Duration> {
        let mut delays = BTreeMap::new();
        for (packet, at) in &self.hosts[node].multicast {
            let serial = u32::from_be_bytes(*packet.first_chunk().unwrap()) as usize;
            assert!((4..packet.len()).all(|it| packet[it] == it as u8));
            let twice = delays.insert(serial, *at - self.sent[serial]).is_some();
            assert!(!twice, "node {node} got packet {serial} twice");
        }
        delays
    }

    /// The share of all packets that the worst served of `nodes` has got.
    pub fn least_delivery(&self, nodes: impl IntoIterator<Item = usize>) -> f64 {
        let counts = nodes.into_iter().map(|node| self.delays(node).len());
        counts.min().unwrap() as f64 / self.sent.len() as f64
    }

    pub fn mean_copies(&self) -> f64 {
        self.copies().iter().sum::<usize>() as f64 / self.copies().len() as f64
    }

    pub fn most_copies(&self) -> usize {
        self.copies().into_iter().max().unwrap()
    }
}
