//! An in-memory network: whole stacks, a model of their kernels, and a medium that is either
//! lossy with no airtime, or one shared channel.
//!
//! Time jumps from event to event, and all chance comes from one seed. Every change of a route is
//! checked for a forwarding loop, so each test is also a test of that.

#![allow(
    dead_code,
    unused_imports,
    reason = "each test program uses only a part"
)]

mod aodv_uu;
pub mod havoc;
mod host;
mod medium;
pub mod shapes;
mod shared_air;
mod traffic;
mod transfer;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use manetd_proto::engine::*;
use manetd_proto::stack::Protocol;
use manetd_proto::time::Instant;
use manetd_proto::wire::{Family, Frame, Message};

pub use host::{Host, Stack};
pub use medium::{Air, Driver};
pub use shared_air::Router;
pub use traffic::Flow;

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// What every node of a network has, unless [`Host::families`] is changed.
#[derive(Clone, Copy, Debug)]
pub struct Hardware {
    pub family: Family,
    /// One or two.
    pub interfaces: u8,
}

impl Hardware {
    pub const USUAL: Self = Self {
        family: Family::V4,
        interfaces: 1,
    };

    pub fn in_family(self, family: Family) -> Self {
        Self { family, ..self }
    }

    /// A node's address on an interface. That on the first is its identity.
    pub fn address(self, node: usize, InterfaceId(interface): InterfaceId) -> IpAddr {
        let host = node as u16 + 1;
        let [high, low] = host.to_be_bytes();
        match self.family {
            Family::V4 => Ipv4Addr::new(10, 77 + interface, high, low).into(),
            Family::V6 => {
                Ipv6Addr::new(0xfd77 + u16::from(interface), 0, 0, 0, 0, 0, 0, host).into()
            }
        }
    }

    pub fn link(self, node: usize, interface: InterfaceId) -> Link {
        let address = match self.family {
            Family::V4 => self.address(node, interface),
            Family::V6 => Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, node as u16 + 1).into(),
        };
        Link { address, interface }
    }
}

/// `SEEDS=500` tries more cases than `usual`, and `SEED=17` only that one.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    let number = |name| Some(std::env::var(name).ok()?.parse::<u64>().unwrap());
    number("SEED").map_or(0..number("SEEDS").unwrap_or(usual), |seed| seed..seed + 1)
}

pub const MTU: usize = 1500;
pub const FIRST: InterfaceId = InterfaceId(0);
pub const SECOND: InterfaceId = InterfaceId(1);

pub fn address(node: usize) -> IpAddr {
    Hardware::USUAL.address(node, FIRST)
}

pub fn node_of(address: IpAddr) -> usize {
    let host = match address {
        IpAddr::V4(address) => address.to_bits() as u16,
        IpAddr::V6(address) => address.to_bits() as u16,
    };
    usize::from(host.wrapping_sub(1))
}

pub fn link(node: usize) -> Link {
    Hardware::USUAL.link(node, FIRST)
}

/// A profile's settings with some changed.
pub fn tweak(profile: Profile, change: impl FnOnce(&mut Settings)) -> Settings {
    let mut settings = profile.settings();
    change(&mut settings);
    settings.validate().unwrap();
    settings
}

#[derive(Clone, Debug)]
enum Happening {
    Timer,
    Control {
        from: Link,
        run: u32,
        /// Set once it has begun to wait for a slow host.
        arrived: Option<Instant>,
        ttl: u8,
        bytes: Vec<u8>,
    },
    Data {
        from: Link,
        packet: Packet,
    },
    KernelProbe {
        from: Link,
    },
    /// Something that the host tells its engine, if the daemon is running.
    Tell(Event),
    NextPacket {
        flow: usize,
    },
    TransferTimer {
        transfer: usize,
    },
    Resume,
}

/// A control message, as a sniffer would see it.
pub struct Sniffed {
    pub at: Instant,
    pub from: usize,
    pub interface: InterfaceId,
    pub protocol: Protocol,
    family: Family,
    pub ttl: u8,
    pub bytes: Vec<u8>,
}

impl Sniffed {
    pub fn message(&self) -> Message {
        Frame::decode(&self.bytes, self.family).unwrap().message
    }
}

/// Changes or drops the routing messages that a node sends: (sender, frame) to whether it is still sent.
pub type Tamper = Box<dyn FnMut(usize, &mut Frame) -> bool>;

pub struct Net {
    pub now: Instant,
    pub hardware: Hardware,
    pub rng: fastrand::Rng,
    pub hosts: Vec<Host>,
    pub flows: Vec<Flow>,
    pub sniffed: Vec<Sniffed>,
    pub tamper: Option<Tamper>,
    /// Forged labels void the guarantee.
    pub expect_loops: bool,
    /// The most that a message is delayed at random, and the chance that it is repeated.
    pub disorder: (Duration, f64),
    /// The most that a frame waits for the channel.
    pub jitter: Duration,
    /// It also waits for its sender's earlier frames.
    pub in_order: bool,
    /// The data packets that each node has handed to each neighbour.
    pub carried: BTreeMap<(usize, usize), usize>,
    /// Every node's radio driver, if there is one, and what each has counted for each neighbour.
    pub driver: Option<Driver>,
    readings: BTreeMap<(usize, Link), RadioReading>,
    /// Once set: the control messages that engines have taken, and their processor time for them.
    pub receiving: Option<(u64, Duration)>,
    /// For each interface.
    air: [BTreeMap<(usize, usize), Air>; 2],
    /// If there is one, it carries the first interface's frames.
    shared: Option<shared_air::SharedAir>,
    transfers: Vec<transfer::Transfer>,
    agenda: BTreeMap<(Instant, u64), (usize, Happening)>,
    scheduled: u64,
    seed: u64,
    tracing: bool,
    /// Of every action so far, with its node and its time.
    actions: crc32fast::Hasher,
}

impl Net {
    /// Nodes that all have the same settings.
    pub fn new(links: &[(usize, usize)], settings: Settings, seed: u64) -> Self {
        let nodes = links.iter().map(|&(a, b)| a.max(b) + 1).max().unwrap();
        Self::mixed(links, vec![settings; nodes], seed)
    }

    pub fn mixed(links: &[(usize, usize)], settings: Vec<Settings>, seed: u64) -> Self {
        Self::with(Hardware::USUAL, links, settings, seed)
    }

    /// `links` are those of the first interface.
    pub fn with(
        hardware: Hardware,
        links: &[(usize, usize)],
        settings: Vec<Settings>,
        seed: u64,
    ) -> Self {
        let mut net = Self {
            hardware,
            now: Instant::from_origin(secs(1000)),
            rng: fastrand::Rng::with_seed(seed),
            hosts: settings
                .into_iter()
                .map(|it| Host::new(it, hardware.family))
                .collect(),
            flows: Vec::new(),
            sniffed: Vec::new(),
            tamper: None,
            expect_loops: false,
            disorder: (Duration::ZERO, 0.0),
            jitter: Duration::ZERO,
            in_order: false,
            carried: BTreeMap::new(),
            driver: None,
            readings: BTreeMap::new(),
            receiving: None,
            air: Default::default(),
            shared: None,
            transfers: Vec::new(),
            agenda: BTreeMap::new(),
            scheduled: 0,
            seed,
            actions: crc32fast::Hasher::new(),
            tracing: std::env::var_os("SIM_TRACE").is_some(),
        };
        links.iter().for_each(|&(a, b)| net.join(a, b, Air::CLEAN));
        (0..net.hosts.len()).for_each(|node| net.start(node));
        net
    }

    /// Nodes with the default settings, once the hellos of the start have died
    /// away. `links` are all alike.
    pub fn quiet(nodes: usize, links: &[(usize, usize)], air: Air, seed: u64) -> Self {
        let mut net = Self::mixed(links, vec![Settings::default(); nodes], seed);
        net.run_until(secs(60), Self::is_idle)
            .expect("an unused mesh falls silent");
        net.set_all(air);
        net.sniffed.clear();
        net
    }

    /// Nodes that all have the same settings, once the hellos of the start have died away.
    pub fn idle(links: &[(usize, usize)], settings: Settings, seed: u64) -> Self {
        let mut net = Self::new(links, settings, seed);
        net.run(secs(15));
        net.sniffed.clear();
        net
    }

    /// Restarts every node with two interfaces.
    pub fn add_second_interface(&mut self) {
        self.hardware.interfaces = 2;
        (0..self.hosts.len()).for_each(|node| self.start(node));
    }

    pub fn address(&self, node: usize) -> IpAddr {
        self.hardware.address(node, FIRST)
    }

    fn schedule(&mut self, at: Instant, node: usize, what: Happening) {
        self.scheduled += 1;
        self.agenda.insert((at, self.scheduled), (node, what));
    }

    pub fn run(&mut self, span: Duration) {
        self.run_until(span, |_| false);
    }

    /// Runs until `done`, for at most `limit`; returns how long that took.
    pub fn run_until(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> Option<Duration> {
        let (start, end) = (self.now, self.now + limit);
        while !done(self) {
            self.advance_channel(end);
            let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) else {
                self.now = end;
                return None;
            };
            let ((at, _), (node, what)) = next.remove_entry();
            self.now = at;
            self.happen(node, what);
        }
        Some(self.now - start)
    }

    fn trace(&self, node: usize, what: impl FnOnce() -> String) {
        if self.tracing {
            let time = self.now.since_origin().as_secs_f64() - 1000.0;
            println!("{time:9.4} {:<10} {}", self.address(node), what());
        }
    }

    /// A checksum of all that the engines have done, and of what they report now.
    pub fn digest(&self) -> u32 {
        let mut digest = self.actions.clone();
        for engine in self.hosts.iter().flat_map(Host::engines) {
            let now = self.now;
            let reports = (
                engine.status(now),
                engine.neighbors(now),
                engine.routes(now),
            );
            if self.tracing {
                println!("{reports:#?}");
            }
            digest.update(format!("{reports:?}").as_bytes());
        }
        digest.finalize()
    }

    /// Panics if a packet at `node` for `destination` could come back to it. A node that hasn't
    /// yet heard that its next hop restarted is excused, as the protocol allows.
    fn assert_no_loop(&self, node: usize, destination: usize) {
        let (mut seen, mut stack) = (vec![node], vec![node]);
        while let Some(here) = stack.pop() {
            for next in self.next_hops(here, destination) {
                if self.expect_loops || self.hosts[here].unaware_of.contains(&next) {
                    continue;
                }
                assert!(
                    next != node,
                    "a forwarding loop through {node} to {destination}, seed {}",
                    self.seed
                );
                if !seen.contains(&next) {
                    seen.push(next);
                    stack.push(next);
                }
            }
        }
    }

    /// The kernel's next hops.
    pub fn next_hops(&self, node: usize, destination: usize) -> Vec<usize> {
        let hops = self.hosts[node].kernel.get(&self.address(destination));
        hops.into_iter()
            .flatten()
            .map(|hop| node_of(hop.link.address))
            .collect()
    }

    /// The paths that are in use or stand by, best first.
    pub fn paths(&self, node: usize, destination: usize) -> Vec<PathReport> {
        let routes = self.engine(node).routes(self.now).into_iter();
        let paths = routes
            .filter(|route| route.destination == self.address(destination))
            .flat_map(|route| route.paths);
        paths
            .filter(|path| path.state != PathState::Unused)
            .collect()
    }

    /// The first nodes of those paths, in order of their numbers.
    pub fn first_hops(&self, node: usize, destination: usize) -> Vec<usize> {
        let mut hops: Vec<_> = self
            .paths(node, destination)
            .iter()
            .map(|path| node_of(path.next_hop))
            .collect();
        hops.sort_unstable();
        hops
    }

    pub fn neighbor(&self, node: usize, other: usize) -> NeighborReport {
        let mut all = self.engine(node).neighbors(self.now).into_iter();
        all.find(|neighbor| neighbor.node == self.address(other))
            .expect("they are neighbours")
    }

    pub fn engine(&self, node: usize) -> &Engine {
        self.stack(node)
            .engine(self.hardware.family)
            .expect("the node has the family")
    }

    pub fn stack(&self, node: usize) -> &Stack {
        self.hosts[node]
            .stack
            .as_ref()
            .expect("the node is running")
    }

    /// Whether no frame is in the air, and no node has a deadline.
    pub fn is_idle(&self) -> bool {
        let mut stacks = self.hosts.iter().filter_map(|host| host.stack.as_ref());
        self.agenda
            .values()
            .all(|(_, what)| matches!(what, Happening::Timer))
            && self.shared.as_ref().is_none_or(|it| it.is_idle())
            && stacks.all(|stack| stack.deadline().is_none())
    }

    /// The messages that one protocol has sent.
    pub fn sent(&self, protocol: Protocol) -> impl Iterator<Item = &Sniffed> {
        self.sniffed
            .iter()
            .filter(move |it| it.protocol == protocol)
    }

    pub fn counters(&self, node: usize) -> Counters {
        self.engine(node).status(self.now).counters
    }

    /// One counter, summed over the running nodes.
    pub fn total(&self, counter: fn(&Counters) -> u64) -> u64 {
        let running = self.hosts.iter().flat_map(Host::engines);
        running
            .map(|engine| counter(&engine.status(self.now).counters))
            .sum()
    }

    /// The route requests that `node` has sent.
    pub fn requests_from(&self, node: usize) -> Vec<&Sniffed> {
        let is_request =
            |sent: &&Sniffed| sent.from == node && matches!(sent.message(), Message::Request(_));
        self.sniffed.iter().filter(is_request).collect()
    }
}

/// `SIM_DIGEST=1` shows whether a change alters what happens in any test.
impl Drop for Net {
    fn drop(&mut self) {
        if std::env::var_os("SIM_DIGEST").is_some() {
            let test = std::thread::current();
            println!(
                "digest {} {} {:08x}",
                test.name().unwrap_or_default(),
                self.seed,
                self.digest()
            );
        }
    }
}
