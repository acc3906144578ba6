//! Announcements on an in-memory network, in simulated time.

use std::net::IpAddr;
use std::time::Duration;

use manetd_proto::networks::gossip::{Gossip, MOST_ORIGINS};
use manetd_proto::time::Instant;
use manetd_proto::wire::{Announcement, Bulletin, Family, Item};

const SEEDS: std::ops::Range<u64> = 0..40;

fn address(node: usize) -> IpAddr {
    [10, 77, (node / 250) as u8, (node % 250) as u8 + 1].into()
}

fn network(prefix: &str) -> Vec<Item> {
    let (kind, prefix) = (Item::NETWORK, prefix.parse().unwrap());
    vec![Item { kind, prefix }]
}

/// Nodes in a line, each of which hears those beside it.
struct Chain {
    nodes: Vec<Option<Gossip>>,
    loss: f64,
    rng: fastrand::Rng,
    now: Instant,
    /// With their IP and UDP headers.
    bytes: usize,
}

impl Chain {
    fn new(length: usize, loss: f64, seed: u64) -> Self {
        let mut chain = Self {
            nodes: (0..length).map(|_| None).collect(),
            loss,
            rng: fastrand::Rng::with_seed(seed),
            now: Instant::from_origin(Duration::from_secs(1000)),
            bytes: 0,
        };
        (0..length).for_each(|node| chain.start(node));
        chain.run(2);
        chain
    }

    fn start(&mut self, node: usize) {
        let (tunnel, seed) = (self.rng.u32(..1 << 24), self.rng.u64(..));
        self.nodes[node] = Some(Gossip::new(address(node), tunnel, seed, self.now));
    }

    fn announce(&mut self, node: usize, items: Vec<Item>) {
        self.nodes[node].as_mut().unwrap().announce(items, self.now);
    }

    /// Returns the bytes that were sent.
    fn run(&mut self, seconds: u64) -> usize {
        let end = self.now + Duration::from_secs(seconds);
        loop {
            let all = self.nodes.iter().enumerate();
            let next = all
                .filter_map(|(at, it)| Some((it.as_ref()?.deadline()?, at)))
                .min();
            let Some((due, sender)) = next.filter(|&(due, _)| due <= end) else {
                self.now = end;
                return std::mem::take(&mut self.bytes);
            };
            self.now = self.now.max(due);
            let Some(message) = self.nodes[sender].as_mut().unwrap().poll(self.now) else {
                continue;
            };
            let bytes = message.encode();
            assert!(bytes.len() <= 1200);
            self.bytes += 28 + bytes.len();
            for near in [sender.wrapping_sub(1), sender + 1] {
                if let Some(Some(node)) = self.nodes.get_mut(near)
                    && self.rng.f64() >= self.loss
                {
                    node.receive(Bulletin::decode(&bytes, Family::V4).unwrap(), self.now);
                }
            }
        }
    }

    fn known(&self, node: usize) -> Vec<String> {
        let all = self.nodes[node].as_ref().unwrap().others();
        let prefixes = all.flat_map(|it| it.prefixes(Item::NETWORK));
        prefixes.map(|prefix| prefix.to_string()).collect()
    }
}

#[test]
fn a_mesh_with_no_announcements_is_silent_and_one_with_a_gateway_nearly() {
    let mut chain = Chain::new(6, 0.0, 1);
    assert_eq!(chain.run(600), 0);
    chain.announce(0, network("0.0.0.0/0"));
    chain.run(2);
    assert!(
        chain.run(600) <= 7 * 6 * 600,
        "over 7 bytes a node a second"
    );
    chain.announce(0, Vec::new());
    chain.run(2);
    assert_eq!(chain.run(600), 0);
    assert!(
        chain
            .nodes
            .iter()
            .flatten()
            .all(|it| it.deadline().is_none())
    );
}

#[test]
fn a_late_node_learns_within_two_seconds_and_lossy_links_let_nothing_expire() {
    for seed in SEEDS {
        let mut chain = Chain::new(6, 0.3, seed);
        chain.nodes[5] = None;
        chain.announce(0, network("0.0.0.0/0"));
        chain.run(30);
        chain.start(5);
        for _ in 0..100 {
            chain.run(2);
            assert_eq!(chain.known(5), ["0.0.0.0/0"], "seed {seed}");
        }
    }
}

#[test]
fn what_a_dead_node_announced_expires() {
    let mut chain = Chain::new(4, 0.0, 1);
    chain.announce(0, network("0.0.0.0/0"));
    chain.run(1);
    chain.nodes[0] = None;
    chain.run(28);
    assert!(chain.known(3).is_empty());
    assert_eq!(chain.run(600), 0);
}

#[test]
fn a_restarted_node_replaces_or_withdraws_what_its_last_run_announced() {
    for seed in SEEDS {
        let mut chain = Chain::new(4, 0.0, seed);
        for (items, expected) in [
            (network("10.78.0.0/24"), &["10.78.0.0/24"][..]),
            (network("10.79.0.0/24"), &["10.79.0.0/24"]),
            (Vec::new(), &[]),
            (network("10.80.0.0/24"), &["10.80.0.0/24"]),
        ] {
            chain.start(0);
            chain.announce(0, items);
            chain.run(2);
            assert_eq!(chain.known(3), expected, "seed {seed}");
        }
    }
}

#[test]
fn forged_announcements_fill_no_more_than_the_table_and_cause_no_storm() {
    let mut chain = Chain::new(3, 0.0, 1);
    chain.announce(0, network("10.78.0.0/24"));
    chain.run(1);
    let mut bytes = 0;
    for version in 0..10 {
        for origin in (0..1000).map(address) {
            let forged = Announcement {
                origin,
                version: version << 29,
                lifetime: Duration::from_secs(60),
                hops: 0,
                tunnel: version,
                items: network("10.99.0.0/24"),
            };
            let (middle, now) = (chain.nodes[1].as_mut().unwrap(), chain.now);
            middle.receive(Bulletin::Announcements(vec![forged]), now);
        }
        bytes += chain.run(1);
    }
    assert!(chain.known(2).len() <= MOST_ORIGINS);
    assert!(bytes <= 3 * (40 + 20 * 10) * 1200, "{bytes} bytes");
    chain.run(100);
    assert_eq!(chain.known(2), ["10.78.0.0/24"]);
}
