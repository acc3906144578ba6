//! Traffic for nodes that are switched off or out of range.

use manetd_proto::engine::{Profile, Settings};

use crate::sim::shapes::*;
use crate::sim::*;

const PEERS: std::ops::Range<usize> = 6..36;

/// A chain of six, with 30 peers beyond its far end that its first node polls each second.
fn polled(settings: Settings, seed: u64) -> Net {
    let mut links = chain(6);
    links.extend(PEERS.map(|peer| (5, peer)));
    let mut net = Net::idle(&links, settings, seed);
    for peer in PEERS {
        net.flow(0, peer, 1, usize::MAX);
        net.run(ms(7));
    }
    net.run(secs(4));
    net
}

fn messages_in(net: &mut Net, seconds: u64) -> usize {
    net.sniffed.clear();
    net.run(secs(seconds));
    net.sniffed
        .iter()
        .filter(|it| it.from < PEERS.start)
        .count()
}

#[test]
fn absent_nodes_cost_less_and_less_and_nothing_once_the_polling_ends() {
    for seed in seeds(2) {
        let mut net = polled(Settings::default(), seed);
        PEERS.for_each(|peer| net.cut(5, peer));
        let costs = [5, 10, 30].map(|seconds| messages_in(&mut net, seconds) / seconds as usize);
        let falls = costs[0] > costs[1] && costs[1] > costs[2];
        assert!(falls && costs[2] < 25, "{costs:?} a second, seed {seed}");
        net.stop_flows();
        assert!(net.run_until(secs(20), Net::is_idle).is_some());
    }
}

#[test]
fn a_node_is_found_within_two_seconds_of_its_return_wherever_that_is() {
    for seed in seeds(4) {
        let mut net = polled(Settings::default(), seed);
        PEERS.for_each(|peer| net.cut(5, peer));
        net.run(secs(4));
        for (flow, peer) in PEERS.enumerate().take(12) {
            let away = secs(6).mul_f64(net.rng.f64());
            net.run(away);
            let before = net.flows[flow].arrived.len();
            net.join(1 + peer % 5, peer, Air::CLEAN);
            if peer % 3 == 0 {
                net.start(peer);
            }
            let found = net.run_until(secs(2), |net| net.flows[flow].arrived.len() > before);
            assert!(found.is_some(), "{peer} wasn't found, seed {seed}");
        }
    }
}

#[test]
fn a_call_is_repaired_at_once_while_thirty_peers_are_sought() {
    let unshared = tweak(Profile::Default, |it| it.shared_search = false);
    for (seed, settings) in seeds(16).zip([Settings::default(), unshared].iter().cycle()) {
        let mut net = polled(settings.clone(), seed);
        let call = net.flow(0, 3, 50, usize::MAX);
        PEERS.for_each(|peer| net.power_off(peer));
        net.run(ms(1100 + 450 * seed % 8000));
        net.cut(1, 2);
        net.join(1, 4, Air::CLEAN);
        net.run(secs(3));
        let gap = net.flows[call].gap();
        let has_resumed = net.flows[call].lost() < 5;
        assert!(has_resumed && gap <= ms(300), "{gap:?}, seed {seed}");
    }
}

#[test]
fn two_hundred_absent_addresses_leave_room_for_a_first_search() {
    let mut net = Net::mixed(&chain(4), vec![Settings::default(); 210], 0);
    (4..210).for_each(|peer| _ = net.flow(0, peer, 2, usize::MAX));
    net.run(secs(25));
    let flow = net.flow(0, 3, 1, 1);
    let found = net.run_until(ms(300), |net| !net.flows[flow].arrived.is_empty());
    assert!(found.is_some());
}
