//! Large meshes.

use std::time::Duration;

use manetd_proto::engine::Settings;

use crate::sim::shapes::*;
use crate::sim::*;

const FLOWS: usize = 50;
const PACKETS: usize = 20;

/// Nodes at random, with about ten neighbours each, after 50 flows between random connected pairs.
fn busy_mesh(nodes: usize, seed: u64) -> Net {
    let side = RANGE * (nodes as f64 * std::f64::consts::PI / 10.0).sqrt();
    let mut net = Net::mixed(&[], vec![Settings::default(); nodes], seed);
    Field::new(nodes, side, 0.0, seed).advance(&mut net, secs(10));
    net.receiving = Some((0, Duration::ZERO));
    while net.flows.len() < FLOWS {
        let (source, sink) = (net.rng.usize(..nodes), net.rng.usize(..nodes));
        if source != sink && net.is_connected(source, sink) {
            net.flow(source, sink, 4, PACKETS);
            net.run(ms(100));
        }
    }
    net.run(secs(6));
    net
}

fn lost(net: &Net) -> usize {
    net.flows.iter().map(Flow::lost).sum()
}

#[test]
fn a_thousand_nodes_carry_fifty_flows() {
    let net = busy_mesh(1000, 1);
    let sent: usize = net.flows.iter().map(|flow| flow.sent.len()).sum();
    assert_eq!((sent, lost(&net)), (FLOWS * PACKETS, 0));
}

#[test]
#[ignore = "a benchmark; docs/benchmarks.md has its figures"]
fn the_time_for_one_message_by_the_size_of_the_mesh() {
    println!("nodes,seed,lost,messages,microseconds_each");
    for seed in 1..=3 {
        for nodes in [100, 300, 1000] {
            let net = busy_mesh(nodes, seed);
            let (messages, time) = net.receiving.unwrap();
            let each = time.as_secs_f64() * 1e6 / messages as f64;
            println!("{nodes},{seed},{},{messages},{each:.2}", lost(&net));
            assert_eq!(lost(&net), 0);
        }
    }
}
