//! The benchmark's scenarios in simulated time, over many seeds.

use manetd_proto::engine::Settings;

use crate::sim::shapes::*;
use crate::sim::*;

/// With Ethernet, IP and UDP headers.
fn control_bytes(net: &Net) -> usize {
    net.sniffed.iter().map(|sent| sent.bytes.len() + 42).sum()
}

#[test]
fn the_first_packet_crosses_five_hops_quickly() {
    for seed in 0..50 {
        let mut net = Net::idle(&chain(6), Settings::default(), seed);
        net.flow(0, 5, 1, 1);
        assert!(
            net.run_until(ms(40), |net| net.flows[0].arrived.len() == 1)
                .is_some(),
            "seed {seed}"
        );
    }
}

#[test]
fn a_search_reaches_nodes_that_start_while_it_runs() {
    for seed in 0..50 {
        let mut net = Net::new(&chain(6), Settings::default(), seed);
        (1..6).for_each(|node| net.power_off(node));
        net.flow(0, 5, 1, 1);
        for node in [3, 1, 2, 4, 5] {
            net.run(ms(60));
            net.start(node);
        }
        assert!(
            net.run_until(ms(30), |net| net.flows[0].arrived.len() == 1)
                .is_some(),
            "seed {seed}"
        );
    }
}

#[test]
fn an_idle_mesh_is_silent_and_has_no_routes_or_timers() {
    for seed in 0..10 {
        let mut net = Net::new(&grid(5), Settings::default(), seed);
        for (source, sink) in [(0, 24), (24, 0), (4, 20), (12, 13)] {
            net.flow(source, sink, 20, 100);
        }
        net.run(secs(5) + secs(13));
        net.sniffed.clear();
        net.run(secs(600));
        assert_eq!(control_bytes(&net), 0, "seed {seed}");
        assert!(net.hosts.iter().all(|host| host.kernel.is_empty()));
        assert!((0..25).all(|node| net.engine(node).deadline().is_none()));
    }
}

#[test]
fn a_call_on_the_ladder_costs_little_control_traffic() {
    for seed in 0..10 {
        let mut net = Net::idle(LADDER, Settings::default(), seed);
        net.flow(0, 5, 100, 1200);
        net.run(secs(2));
        net.sniffed.clear();
        net.run(secs(10));
        let each = control_bytes(&net) / 10 / 6;
        assert!(each < 1200, "{each} bytes a node a second, seed {seed}");
    }
}

#[test]
fn steady_loss_causes_neither_searches_nor_flapping() {
    for seed in 0..40 {
        let mut net = Net::idle(LADDER, Settings::default(), seed);
        net.set_all(Air::lossy(0.3));
        net.flow(0, 5, 100, 6000);
        net.run(secs(61));
        let (flow, counters) = (&net.flows[0], net.counters(0));
        assert!(
            flow.delivery() > 0.995 && flow.duplicates <= 10,
            "{} {}, seed {seed}",
            flow.delivery(),
            flow.duplicates
        );
        assert!(
            counters.searches <= 3 && counters.route_changes <= 8,
            "{counters:?}, seed {seed}"
        );
        assert_eq!(net.total(|counters| counters.links_lost), 0, "seed {seed}");
    }
}

#[test]
fn moving_nodes_deliver_what_had_a_path() {
    for seed in 0..4 {
        let mut field = Field::new(30, 1000.0, 15.0, seed);
        let mut net = Net::mixed(&[], vec![Settings::default(); 30], seed);
        for _ in 0..10 {
            let source = net.rng.usize(..30);
            let sink = (source + net.rng.usize(1..30)) % 30;
            net.flow(source, sink, 4, 360);
            field.advance(&mut net, ms(110));
        }
        (0..910).for_each(|_| field.advance(&mut net, ms(100)));
        let counts = net.flows.iter().map(|flow| flow.timely(secs(1)));
        let (timely, possible) = counts.fold((0, 0), |sum, each| (sum.0 + each.0, sum.1 + each.1));
        assert!(
            timely * 100 >= possible * 99,
            "{timely} of {possible}, seed {seed}"
        );
    }
}

#[test]
fn one_crowded_lossy_room_stays_cheap() {
    let mut net = Net::new(&pairs(40), Settings::default(), 1);
    net.set_all(Air::lossy(0.2));
    for source in 0..40 {
        let sink = (source + net.rng.usize(1..40)) % 40;
        net.flow(source, sink, 2, 60);
        net.run(ms(12));
    }
    net.run(secs(31));
    let lost: usize = net.flows.iter().map(Flow::lost).sum();
    let each = control_bytes(&net) / 31 / 40;
    assert!(
        lost <= 2 && each < 1350,
        "{lost} lost, {each} bytes a node a second"
    );
}

/// A sparse community mesh: a long tree with some cross links, and a third of the links poor.
#[test]
fn a_large_mesh_with_poor_links_delivers() {
    for seed in 0..6 {
        let mut net = Net::mixed(&[], vec![Settings::default(); 80], seed);
        for node in 1..80_usize {
            for tree_link in [true, false] {
                let other = node.saturating_sub(net.rng.usize(1..10));
                let worst = if tree_link { 0.6 } else { 0.9 };
                for (from, to) in [(node, other), (other, node)] {
                    let loss = if net.rng.u8(..3) == 0 {
                        net.rng.f64() * worst
                    } else {
                        0.0
                    };
                    if tree_link || !net.in_range(from).contains(&to) {
                        net.join_one_way(from, to, Air::lossy(loss));
                    }
                }
            }
        }
        net.run(secs(15));
        for _ in 0..12 {
            let source = net.rng.usize(..80);
            let sink = (source + net.rng.usize(1..80)) % 80;
            net.flow(source, sink, 10, 300);
        }
        net.run(secs(32));
        let delivery = net.flows.iter().map(Flow::delivery).sum::<f64>() / 12.0;
        assert!(delivery > 0.99, "{delivery}, seed {seed}");
    }
}
