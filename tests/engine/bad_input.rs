//! Nothing that arrives may panic the engine or grow it without bound.

use manetd::engine::{Profile, Settings};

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
    for stranger in 10..2010 {
        let probe = vec![64, 0, 0, 0, 0, 0, 64, 5, 0, 0, 0, 1, 0];
        net.inject(1, stranger, 1, probe);
        net.run(ms(1));
    }
    net.run(secs(1));
    assert_eq!(net.engine(1).status(net.now).neighbors, 256);
    assert!(net.flows[0].lost() == 0 && net.flows[0].gap() < ms(20));
}
