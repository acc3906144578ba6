//! Forwarders on an in-memory medium that loses frames as the lab's does, in simulated time.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use manetd_proto::engine::InterfaceId;
use manetd_proto::multicast::{Admission, MulticastForwarder, Output, Peer, Port, Recipient};
use manetd_proto::time::Instant;
use manetd_proto::wire::Family;
use manetd_proto::wire::multicast::{Body, Message};

pub const MTU: usize = 1500;
pub const STATION: [u8; 6] = [2; 6];
pub const RADIO: Port = port(0, Family::V4);

pub const fn port(interface: u8, family: Family) -> Port {
    Port {
        interface: InterfaceId(interface),
        family,
    }
}

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn address(node: usize) -> IpAddr {
    [10, 77, 0, node as u8].into()
}

pub struct Mesh {
    pub now: Instant,
    pub nodes: Vec<MulticastForwarder>,
    /// The loss from one node to another on an interface.
    links: BTreeMap<(usize, InterfaceId, usize), f64>,
    /// By time of arrival and serial number.
    flying: BTreeMap<(Instant, u64), (usize, Peer, Vec<u8>)>,
    /// When each node's last frame arrives. Its frames keep their order.
    busy_until: Vec<Instant>,
    pub random: fastrand::Rng,
    /// When each packet was sent, by its serial number.
    pub sent: Vec<Instant>,
    /// What each node has been handed, and when.
    pub delivered: Vec<Vec<(Vec<u8>, Instant)>>,
    /// How many frames have carried each piece.
    pub copies: BTreeMap<(u32, u32), usize>,
    pub frames: u64,
}

impl Mesh {
    pub fn new(count: usize, hears: impl Fn(usize, usize) -> bool, loss: f64, seed: u64) -> Self {
        let mut mesh = Self {
            now: Instant::from_origin(millis(100_000)),
            nodes: Vec::new(),
            links: BTreeMap::new(),
            flying: BTreeMap::new(),
            busy_until: vec![Instant::default(); count],
            random: fastrand::Rng::with_seed(seed),
            sent: Vec::new(),
            delivered: vec![Vec::new(); count],
            copies: BTreeMap::new(),
            frames: 0,
        };
        for a in 0..count {
            let forwarder = mesh.forwarder();
            mesh.nodes.push(forwarder);
            for b in (0..a).filter(|&b| hears(b, a)) {
                mesh.link(a, b, 0, loss);
            }
        }
        mesh.run(millis(1000));
        mesh
    }

    pub fn chain(count: usize, loss: f64, seed: u64) -> Self {
        Self::new(count, |a, b| a + 1 == b, loss, seed)
    }

    pub fn room(count: usize, loss: f64, seed: u64) -> Self {
        Self::new(count, |_, _| true, loss, seed)
    }

    /// A square of nodes, each of which hears those within `reach` steps.
    pub fn field(side: usize, reach: f64, loss: f64, seed: u64) -> Self {
        let place = |node: usize| ((node % side) as f64, (node / side) as f64);
        let hears = |a, b| (place(a).0 - place(b).0).hypot(place(a).1 - place(b).1) <= reach;
        Self::new(side * side, hears, loss, seed)
    }

    /// A node that has just started.
    pub fn forwarder(&mut self) -> MulticastForwarder {
        let mut forwarder = MulticastForwarder::new(self.random.u64(..), self.now);
        forwarder.set_ports(vec![RADIO], MTU);
        forwarder
    }

    pub fn link(&mut self, a: usize, b: usize, interface: u8, loss: f64) {
        self.one_way(a, b, interface, loss);
        self.one_way(b, a, interface, loss);
    }

    pub fn one_way(&mut self, from: usize, to: usize, interface: u8, loss: f64) {
        self.links.insert((from, InterfaceId(interface), to), loss);
    }

    pub fn power_off(&mut self, node: usize) {
        self.links.retain(|key, _| key.0 != node && key.2 != node);
    }

    pub fn swap_places(&mut self, a: usize, b: usize) {
        let moved = |node| match node {
            _ if node == a => b,
            _ if node == b => a,
            _ => node,
        };
        let links = self.links.iter();
        let links = links.map(|(&(from, on, to), &loss)| ((moved(from), on, moved(to)), loss));
        self.links = links.collect();
    }

    /// Returns whether the node took the packet.
    pub fn send_bytes(&mut self, node: usize, packet: &[u8]) -> bool {
        let flow = (address(node), [239, 1, 1, 1].into());
        let taken = self.nodes[node].originate(self.now, flow, STATION, packet);
        self.collect(node);
        taken == Admission::Taken
    }

    /// Sends a packet that starts with its serial number.
    pub fn send(&mut self, node: usize, length: usize) {
        let serial = (self.sent.len() as u32).to_be_bytes();
        let packet: Vec<_> = serial
            .into_iter()
            .chain((4..length).map(|it| it as u8))
            .collect();
        self.sent.push(self.now);
        assert!(self.send_bytes(node, &packet));
    }

    /// Sends 20 packets a second.
    pub fn talk(&mut self, node: usize, count: usize, length: usize) {
        for _ in 0..count {
            self.send(node, length);
            self.run(millis(50));
        }
    }

    /// Runs until nothing is left to do, which must be soon.
    pub fn settle(&mut self) {
        self.run(millis(10_000));
        assert!(self.nodes.iter().all(|node| node.deadline().is_none()));
    }

    pub fn run(&mut self, span: Duration) {
        let end = self.now + span;
        let mut timers: Vec<_> = self
            .nodes
            .iter()
            .map(MulticastForwarder::deadline)
            .collect();
        loop {
            let timer = (timers.iter().zip(0..)).filter_map(|(at, node)| Some(((*at)?, node)));
            let timer = timer.min().filter(|&(at, _)| at <= end);
            let limit = timer.map_or(end, |(at, _)| at);
            let frame = self.flying.first_entry().filter(|it| it.key().0 <= limit);
            let node =
                if let Some(((at, _), (node, from, bytes))) = frame.map(|it| it.remove_entry()) {
                    self.now = at;
                    self.nodes[node].receive(at, from, &bytes).unwrap();
                    node
                } else if let Some((at, node)) = timer {
                    self.now = self.now.max(at);
                    self.nodes[node].on_timer(self.now);
                    node
                } else {
                    break;
                };
            self.collect(node);
            timers[node] = self.nodes[node].deadline();
        }
        self.now = end;
    }

    fn collect(&mut self, node: usize) {
        while let Some(output) = self.nodes[node].poll() {
            match output {
                Output::Deliver(packet) => self.delivered[node].push((packet, self.now)),
                Output::Send { to, bytes } => self.transmit(node, to, &bytes),
            }
        }
    }

    fn transmit(&mut self, node: usize, to: Recipient, bytes: &[u8]) {
        assert!(bytes.len() + 100 <= MTU);
        self.frames += 1;
        if let Body::Data(data) = Message::decode(bytes).unwrap().body {
            let piece = (data.claim.origin, data.claim.newest);
            *self.copies.entry(piece).or_default() += 1;
        }
        let (port, only, tries) = match to {
            Recipient::Broadcast(port) => (port, None, 1),
            Recipient::Neighbor(peer) => (peer.port, Some(peer.address), 4),
        };
        let airtime = Duration::from_micros(self.random.u64(200..1500));
        let arrival = self.busy_until[node].max(self.now) + airtime;
        self.busy_until[node] = arrival;
        let from = Peer {
            port,
            address: address(node),
        };
        let hearers = (node, port.interface, 0)..(node, port.interface, usize::MAX);
        for (&(.., hearer), loss) in self.links.range(hearers) {
            if only.is_none_or(|it| it == address(hearer)) && self.random.f64() >= loss.powi(tries)
            {
                let key = (arrival, self.frames << 16 | hearer as u64);
                self.flying.insert(key, (hearer, from, bytes.to_vec()));
            }
        }
    }

    /// The delay of each numbered packet that a node has got. None may have come twice, or changed.
    pub fn delays(&self, node: usize) -> BTreeMap<usize, Duration> {
        let mut delays = BTreeMap::new();
        for (packet, at) in &self.delivered[node] {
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
        self.copies.values().sum::<usize>() as f64 / self.copies.len() as f64
    }

    pub fn most_copies(&self) -> usize {
        *self.copies.values().max().unwrap()
    }
}
