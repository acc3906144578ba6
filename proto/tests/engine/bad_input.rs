//! Nothing that arrives may panic the engine or grow it without bound.

use manetd_proto::engine::{Profile, Settings};

use crate::sim::shapes::*;
use crate::sim::*;

/// Real messages with some bytes changed, from the neighbours that sent them.
#[test]
fn damaged_messages_do_not_panic_the_engine() {
    for (seed, profile) in (0..12).zip(Profile::ALL.iter().cycle()) {
        let mut net = Net::new(&grid(3), profile.settings(), seed);
        net.expect_loops = true;
        net.flow(0, 8, 50, 2000);
        net.run(secs(3));
        net.cut(4, 5);
        for _ in 0..4000 {
            let sent = &net.sniffed[net.rng.usize(..net.sniffed.len())];
            let (from, ttl, mut bytes) = (sent.from, sent.ttl, sent.bytes.clone());
            for _ in 0..net.rng.usize(1..4) {
                let (at, any) = (net.rng.usize(..bytes.len()), net.rng.u8(..));
                let end = bytes.len().min(at + net.rng.usize(1..9));
                bytes[at..end].fill(net.rng.choice([0, 0xff, any]).unwrap());
            }
            let to = net.rng.choice(net.in_range(from)).unwrap();
            net.inject(to, from, ttl, bytes);
            net.run(ms(2));
        }
        assert!(net.total(|counters| counters.messages_rejected) > 100);
    }
}

#[test]
fn a_crowd_of_invented_neighbors_does_not_displace_real_ones() {
    let mut net = Net::new(&chain(3), Settings::default(), 0);
    net.flow(0, 2, 100, 300);
    net.run(secs(1));
    for invented in 10..2010 {
        let probe = vec![64, 0, 0, 0, 0, 0, 64, 5, 0, 0, 0, 1, 0];
        net.inject(1, invented, 1, probe);
        net.run(ms(1));
    }
    net.run(secs(1));
    assert_eq!(net.engine(1).status(net.now).neighbors, 256);
    assert!(net.flows[0].lost() == 0 && net.flows[0].gap() < ms(20));
}

/// Plain RFC 3561 messages with random fields, from real neighbours' addresses and invented ones.
#[test]
fn forged_messages_neither_break_a_flow_nor_flood_the_mesh() {
    let mut net = Net::new(&chain(5), Settings::default(), 0);
    net.expect_loops = true;
    net.flow(0, 4, 100, 1100);
    net.run(secs(1));
    for _ in 0..20_000 {
        let mut any = || [10, 77, 0, net.rng.u8(1..40)];
        let (one, other, id) = (any(), any(), net.rng.u32(..).to_be_bytes());
        let bytes = match net.rng.u8(..3) {
            0 => [[1, 0, 0, 1], id, one, id, other, id].concat(),
            1 => [[2, 0, 0, 0], one, id, other, [0, 0, 20, 0]].concat(),
            _ => [[3, 0, 0, 1], one, id].concat(),
        };
        let from = net.rng.choice([0, 2, 20, 21, 22, 23]).unwrap();
        net.inject(1, from, 30, bytes);
        net.run(ms(1) / 2);
    }
    net.run(secs(1));
    assert_eq!(net.flows[0].lost(), 0);
    assert!(
        net.counters(3).requests_sent < 3 * (150 + 20 * 10),
        "{:?}",
        net.counters(3)
    );
}
