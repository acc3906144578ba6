//! Announcements on an in-memory network, in simulated time.

mod sim;

use manetd_proto::networks::gossip::MOST_ORIGINS;
use manetd_proto::stack::{Output, Protocol};
use manetd_proto::wire::{Announcement, Bulletin, Family, Item};

use self::sim::{Air, Net, address, secs, seeds, shapes};

fn network(prefix: &str) -> Vec<Item> {
    let (kind, prefix) = (Item::NETWORK, prefix.parse().unwrap());
    vec![Item { kind, prefix }]
}

fn chain(length: usize, loss: f64, seed: u64) -> Net {
    let mut net = Net::quiet(length, &shapes::chain(length), Air::lossy(loss), seed);
    (0..length).for_each(|node| announce(&mut net, node, Vec::new()));
    run(&mut net, 2);
    net
}

fn announce(net: &mut Net, node: usize, items: Vec<Item>) {
    let tunnel = net.rng.u32(..1 << 24);
    net.call(node, |stack, now| {
        stack.announce(now, Family::V4, tunnel, items)
    });
}

/// Returns the bytes of announcements that were sent, with their IP and UDP headers.
fn run(net: &mut Net, seconds: u64) -> usize {
    net.sniffed.clear();
    net.run(secs(seconds));
    let sizes = net.sent(Protocol::Announcements).map(|it| it.bytes.len());
    sizes
        .inspect(|&size| assert!(size <= 1200))
        .map(|size| 28 + size)
        .sum()
}

fn known(net: &Net, node: usize) -> Vec<String> {
    let all = net.stack(node).gossip(Family::V4).unwrap().others();
    let prefixes = all.flat_map(|it| it.prefixes(Item::NETWORK));
    prefixes.map(|prefix| prefix.to_string()).collect()
}

#[test]
fn a_refresh_is_no_change() {
    let mut net = chain(4, 0.0, 1);
    let changes = |net: &Net| {
        net.hosts[3]
            .others
            .iter()
            .filter(|it| matches!(it, Output::NetworksChanged))
            .count()
    };
    announce(&mut net, 0, network("0.0.0.0/0"));
    run(&mut net, 100);
    assert_eq!(changes(&net), 1);
    announce(&mut net, 0, Vec::new());
    run(&mut net, 2);
    assert_eq!(changes(&net), 2);
}

#[test]
fn a_mesh_with_no_announcements_is_silent_and_one_with_a_gateway_nearly() {
    let mut net = chain(6, 0.0, 1);
    assert_eq!(run(&mut net, 600), 0);
    announce(&mut net, 0, network("0.0.0.0/0"));
    run(&mut net, 2);
    assert!(
        run(&mut net, 600) <= 7 * 6 * 600,
        "over 7 bytes a node a second"
    );
    announce(&mut net, 0, Vec::new());
    run(&mut net, 2);
    assert_eq!(run(&mut net, 600), 0);
    assert!(net.is_idle());
}

#[test]
fn a_late_node_learns_within_two_seconds_and_lossy_links_let_nothing_expire() {
    for seed in seeds(40) {
        let mut net = chain(6, 0.3, seed);
        net.power_off(5);
        announce(&mut net, 0, network("0.0.0.0/0"));
        run(&mut net, 30);
        net.start(5);
        announce(&mut net, 5, Vec::new());
        for _ in 0..100 {
            run(&mut net, 2);
            assert_eq!(known(&net, 5), ["0.0.0.0/0"], "seed {seed}");
        }
    }
}

#[test]
fn what_a_dead_node_announced_expires() {
    let mut net = chain(4, 0.0, 1);
    announce(&mut net, 0, network("0.0.0.0/0"));
    run(&mut net, 1);
    net.power_off(0);
    run(&mut net, 28);
    assert!(known(&net, 3).is_empty());
    assert_eq!(run(&mut net, 600), 0);
}

#[test]
fn a_restarted_node_replaces_or_withdraws_what_its_last_run_announced() {
    for seed in seeds(40) {
        let mut net = chain(4, 0.0, seed);
        for (items, expected) in [
            (network("10.78.0.0/24"), &["10.78.0.0/24"][..]),
            (network("10.79.0.0/24"), &["10.79.0.0/24"]),
            (Vec::new(), &[]),
            (network("10.80.0.0/24"), &["10.80.0.0/24"]),
        ] {
            net.start(0);
            announce(&mut net, 0, items);
            run(&mut net, 2);
            assert_eq!(known(&net, 3), expected, "seed {seed}");
        }
    }
}

#[test]
fn forged_announcements_fill_no_more_than_the_table_and_cause_no_storm() {
    let mut net = chain(3, 0.0, 1);
    announce(&mut net, 0, network("10.78.0.0/24"));
    run(&mut net, 1);
    let mut bytes = 0;
    for version in 0..10 {
        for origin in (0..1000).map(address) {
            let forged = Announcement {
                origin,
                version: version << 29,
                lifetime: secs(60),
                hops: 0,
                tunnel: version,
                items: network("10.99.0.0/24"),
            };
            net.inject(1, 0, 1, Bulletin::Announcements(vec![forged]).encode());
        }
        bytes += run(&mut net, 1);
    }
    assert!(known(&net, 2).len() <= MOST_ORIGINS);
    assert!(bytes <= 3 * (40 + 20 * 10) * 1200, "{bytes} bytes");
    run(&mut net, 100);
    assert_eq!(known(&net, 2), ["10.78.0.0/24"]);
}
