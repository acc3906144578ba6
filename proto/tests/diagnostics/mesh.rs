//! Nodes on an in-memory medium that loses, delays and reorders, as the lab's does.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use manetd_proto::diagnostics::{
    Answer, Diagnostics, Identity, Local, NodeReport, Output, Question,
};
use manetd_proto::engine::{InterfaceId, Link, NextHop, Recipient};
use manetd_proto::time::Instant;
use manetd_proto::wire::Family;

/// A node's number, and one of its interfaces.
type Port = (usize, u8);

pub fn address(node: usize, family: Family) -> IpAddr {
    match family {
        Family::V4 => [10, 77, 0, node as u8 + 1].into(),
        Family::V6 => Ipv6Addr::new(0xfd77, 0, 0, 0, 0, 0, 0, node as u16 + 1).into(),
    }
}

pub fn v4(node: usize) -> IpAddr {
    address(node, Family::V4)
}

fn link_address(node: usize, family: Family) -> IpAddr {
    match family {
        Family::V4 => v4(node),
        Family::V6 => Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, node as u16 + 1).into(),
    }
}

/// The link by which the first interface reaches `node`.
pub fn link(node: usize) -> Link {
    Link {
        address: v4(node),
        interface: InterfaceId(0),
    }
}

pub fn local(node: usize, name: &str, families: &[Family]) -> Local {
    let identity = |&family| Identity {
        address: address(node, family),
        aliases: vec![address(node + 100, family)],
        meshes: ["10.77.0.0/16", "fd77::/64"]
            .map(|it| it.parse().unwrap())
            .into(),
        interfaces: vec![InterfaceId(0), InterfaceId(1)],
        drops: false,
    };
    Local {
        name: Some(name.parse().unwrap()),
        identities: families.iter().map(identity).collect(),
        ..Local::default()
    }
}

pub struct Mesh {
    pub nodes: Vec<Diagnostics<u32>>,
    pub now: Instant,
    pub dice: fastrand::Rng,
    /// The share of single frames that each direction loses.
    losses: BTreeMap<(Port, Port), f64>,
    flying: BTreeMap<(Instant, u64), (usize, Link, Vec<u8>)>,
    serial: u64,
    answers: BTreeMap<u32, Answer>,
    /// All that has been sent on first interfaces.
    pub sent: Vec<Vec<u8>>,
    pub duplicate_names: Vec<(usize, String)>,
}

impl Mesh {
    /// Nodes n0, n1 and so on, with IPv4 and no links.
    pub fn new(count: usize, seed: u64) -> Self {
        let mut dice = fastrand::Rng::with_seed(seed);
        let node = |number| {
            let mut node = Diagnostics::new(dice.u64(..));
            node.set_local(local(number, &format!("n{number}"), &[Family::V4]));
            node
        };
        Self {
            nodes: (0..count).map(node).collect(),
            now: Instant::from_origin(Duration::from_secs(100)),
            dice,
            losses: BTreeMap::new(),
            flying: BTreeMap::new(),
            serial: 0,
            answers: BTreeMap::new(),
            sent: Vec::new(),
            duplicate_names: Vec::new(),
        }
    }

    /// Each node hears those beside, above and below it.
    pub fn grid(width: usize, height: usize, loss: f64, seed: u64) -> Self {
        let near = |a: usize, b: usize| b == a + width || (b == a + 1 && !b.is_multiple_of(width));
        Self::linked(width * height, near, loss, seed)
    }

    pub fn chain(count: usize, loss: f64, seed: u64) -> Self {
        Self::grid(count, 1, loss, seed)
    }

    pub fn linked(count: usize, near: impl Fn(usize, usize) -> bool, loss: f64, seed: u64) -> Self {
        let mut mesh = Self::new(count, seed);
        for a in 0..count {
            for b in (a + 1..count).filter(|&b| near(a, b)) {
                mesh.join((a, 0), (b, 0), [loss; 2]);
            }
        }
        mesh
    }

    pub fn join(&mut self, a: Port, b: Port, [there, back]: [f64; 2]) {
        self.losses.extend([((a, b), there), ((b, a), back)]);
    }

    pub fn cut(&mut self, a: usize, b: usize) {
        self.join((a, 0), (b, 0), [1.0; 2]);
    }

    /// As the engine would: with no `via`, the route goes.
    pub fn route(&mut self, node: usize, to: usize, via: Option<usize>) {
        let hop = via.map(|via| NextHop {
            link: link(via),
            weight: 1,
        });
        self.nodes[node].note_route(self.now, v4(to), hop.as_slice());
    }

    pub fn pose(&mut self, node: usize, question: Question) -> u32 {
        self.serial += 1;
        let asker = self.serial as u32;
        self.nodes[node].ask(self.now, question, asker);
        self.follow(node);
        asker
    }

    pub fn wait(&mut self, asker: u32) -> Answer {
        let limit = self.now + Duration::from_secs(30);
        loop {
            if let Some(answer) = self.answers.remove(&asker) {
                return answer;
            }
            assert!(self.step(limit), "no answer came");
        }
    }

    pub fn ask(&mut self, node: usize, question: Question) -> Answer {
        let asker = self.pose(node, question);
        self.wait(asker)
    }

    pub fn list(&mut self, node: usize) -> Vec<NodeReport> {
        match self.ask(node, Question::Nodes) {
            Answer::Nodes(nodes) => nodes,
            other => panic!("{other:?}"),
        }
    }

    pub fn run(&mut self, seconds: f64) {
        let until = self.now + Duration::from_secs_f64(seconds);
        while self.step(until) {}
        self.now = until;
    }

    pub fn is_idle(&self) -> bool {
        self.flying.is_empty() && self.nodes.iter().all(|node| node.deadline().is_none())
    }

    /// Does the next thing, if there is one by `limit`.
    fn step(&mut self, limit: Instant) -> bool {
        let timers = self.nodes.iter().enumerate();
        let timer = timers
            .filter_map(|(node, it)| Some((it.deadline()?, node)))
            .min();
        let arrival = self.flying.keys().next().map(|&(at, _)| at);
        match (timer, arrival) {
            (Some((at, node)), _) if at <= limit && arrival.is_none_or(|it| at < it) => {
                self.now = self.now.max(at);
                self.nodes[node].on_timer(self.now);
                self.follow(node);
            }
            (_, Some(at)) if at <= limit => {
                self.now = at;
                // All that arrives at one moment, to spare the search for timers.
                while let Some(entry) = self.flying.first_entry().filter(|it| it.key().0 == at) {
                    let (node, from, bytes) = entry.remove();
                    self.inject(node, from, &bytes);
                }
            }
            _ => return false,
        }
        true
    }

    pub fn inject(&mut self, node: usize, from: Link, bytes: &[u8]) {
        let _ = self.nodes[node].receive(self.now, from, bytes);
        self.follow(node);
    }

    fn follow(&mut self, node: usize) {
        while let Some(output) = self.nodes[node].poll() {
            match output {
                Output::Send { family, to, bytes } => self.transmit(node, family, to, bytes),
                Output::Answer(asker, answer) => drop(self.answers.insert(asker, answer)),
                Output::DuplicateName(name, _) => {
                    self.duplicate_names.push((node, name.to_string()))
                }
                Output::Discover(_) | Output::NamesChanged => {}
            }
        }
    }

    fn transmit(&mut self, node: usize, family: Family, to: Recipient, bytes: Vec<u8>) {
        assert!(bytes.len() <= 1200, "a message of {} bytes", bytes.len());
        let (interface, only, tries) = match to {
            Recipient::Broadcast(interface) => (interface, None, 1),
            Recipient::Neighbor(link) => (link.interface, Some(link.address), 4),
        };
        let port = (node, interface.0);
        let at = self.now + Duration::from_micros(self.dice.u64(500..3000));
        for (&(_, (hearer, its)), loss) in
            self.losses.range((port, (0, 0))..(port, (usize::MAX, 0)))
        {
            if only.is_none_or(|it| it == link_address(hearer, family))
                && self.dice.f64() >= loss.powi(tries)
            {
                let from = Link {
                    address: link_address(node, family),
                    interface: InterfaceId(its),
                };
                self.serial += 1;
                self.flying
                    .insert((at, self.serial), (hearer, from, bytes.clone()));
            }
        }
        self.sent.extend((interface.0 == 0).then_some(bytes));
    }
}
