//! Radios at 2 Mb/s, on which every message costs airtime. ns3/ measures them with collisions.

use manetd_proto::engine::{Counters, Event, Notice, Profile, Settings};

use crate::sim::shapes::*;
use crate::sim::*;

const SLOW: Driver = Driver {
    kbps: 2000,
    claims_kbps: None,
    reports_failures: true,
};

fn mesh(links: &[(usize, usize)], driver: Driver, seed: u64) -> Net {
    let mut net = Net::new(links, Settings::default(), seed);
    net.driver = Some(driver);
    net.run(secs(15));
    // Each radio has given up on a frame once, which shows that its driver reports that.
    for &(a, b) in links {
        for (from, to) in [(a, b), (b, a)] {
            net.count_frame(from, link(to), false);
            net.count_frame(from, link(to), true);
        }
    }
    net.run(secs(1));
    net
}

/// Cuts the middle link of the ladder's path under a flow.
fn cut_under_a_flow(driver: Driver, seed: u64) -> Net {
    let mut net = mesh(LADDER, driver, seed);
    net.flow(0, 5, 4, 60);
    net.run(secs(10));
    let path = net.path_of(0);
    net.cut(path[1], path[2]);
    net.run(secs(7));
    net
}

#[test]
fn a_break_is_found_by_the_drivers_failures_and_loses_nothing() {
    for seed in 0..20 {
        let net = cut_under_a_flow(SLOW, seed);
        let flow = &net.flows[0];
        assert_eq!(flow.lost(), 0, "seed {seed}");
        assert!(flow.gap() < ms(600), "{:?}, seed {seed}", flow.gap());
        assert!(flow.duplicates <= 1, "seed {seed}");
    }
}

#[test]
fn a_break_is_found_though_the_driver_hides_its_failures() {
    let driver = Driver {
        reports_failures: false,
        ..SLOW
    };
    for seed in 0..20 {
        let net = cut_under_a_flow(driver, seed);
        let flow = &net.flows[0];
        assert!(flow.gap() < ms(1500), "{:?}, seed {seed}", flow.gap());
        assert!(flow.lost() <= 1, "{} lost, seed {seed}", flow.lost());
    }
}

#[test]
fn a_slow_radio_spends_far_less_on_a_flow_than_a_fast_one() {
    let messages = |kbps| {
        let mut net = mesh(LADDER, Driver { kbps, ..SLOW }, 1);
        let count = |it: &Counters| it.receipts_sent + it.probes_sent + it.checks_sent;
        let before = net.total(count);
        net.flow(0, 5, 4, 120);
        net.run(secs(31));
        assert_eq!(net.flows[0].lost(), 0);
        net.total(count) - before
    };
    let (slow, fast) = (messages(2000), messages(54_000));
    assert!(slow * 3 < fast, "{slow} against {fast}");
}

#[test]
fn a_fast_radio_whose_rate_dips_keeps_its_pace() {
    let fast = Driver {
        kbps: 54_000,
        claims_kbps: None,
        reports_failures: false,
    };
    let mut net = mesh(LADDER, fast, 1);
    net.flow(0, 5, 100, 400);
    net.run(secs(2));
    net.driver = Some(Driver { kbps: 1000, ..fast });
    net.run(secs(1));
    let path = net.path_of(0);
    net.cut(path[1], path[2]);
    net.run(secs(2));
    let flow = &net.flows[0];
    assert!(flow.lost() == 0 && flow.gap() < ms(100), "{:?}", flow.gap());
}

#[test]
fn a_low_bitrate_that_packets_outrun_does_not_slow_failover() {
    let stuck = Driver {
        kbps: 54_000,
        claims_kbps: Some(1000),
        ..SLOW
    };
    for seed in 0..10 {
        let mut net = mesh(LADDER, stuck, seed);
        net.flow(0, 5, 100, 1200);
        net.run(secs(10));
        let path = net.path_of(0);
        net.cut(path[1], path[2]);
        net.run(secs(3));
        let flow = &net.flows[0];
        assert!(flow.lost() == 0 && flow.gap() < ms(100), "{:?}", flow.gap());
    }
}

#[test]
fn a_slow_mesh_falls_silent() {
    let mut net = mesh(&grid(4), SLOW, 1);
    net.flow(0, 15, 4, 20);
    net.run(secs(5) + secs(13));
    net.sniffed.clear();
    net.run(secs(600));
    assert!(net.sniffed.is_empty());
    assert_eq!(net.flows[0].lost(), 0);
    assert!((0..16).all(|node| net.engine(node).deadline().is_none()));
}

#[test]
fn one_failed_frame_does_not_end_a_working_link() {
    let mut net = mesh(&chain(3), SLOW, 1);
    net.flow(0, 2, 4, 40);
    net.run(secs(5));
    let probes = net.counters(0).probes_sent;
    net.count_frame(0, link(1), true);
    net.run(ms(60));
    assert_eq!(net.counters(0).probes_sent, probes + 1);
    net.run(secs(6));
    assert!(!net.hosts[0].notices.contains(&Notice::LinkLost(link(1))));
    assert_eq!(net.flows[0].lost(), 0);
}

#[test]
fn crowded_air_carries_no_checks_and_still_mends_a_break() {
    for seed in 0..10 {
        let mut net = mesh(LADDER, SLOW, seed);
        net.flow(0, 5, 75, 1500);
        net.run(secs(5));
        let checks = net.counters(0).checks_sent;
        net.run(secs(10));
        assert!(net.counters(0).checks_sent <= checks + 1, "seed {seed}");
        let path = net.path_of(0);
        net.cut(path[1], path[2]);
        net.run(secs(7));
        let gap = net.flows[0].gap();
        assert!(gap < secs(2), "{gap:?}, seed {seed}");
    }
}

#[test]
fn a_crowded_relay_passes_on_one_copy_of_a_request() {
    let copies = |rate| {
        let links = [(0, 1), (0, 2), (1, 3), (2, 3), (3, 4), (3, 5)];
        let mut net = Net::new(&links, Profile::FailSafe.settings(), 1);
        net.driver = Some(SLOW);
        net.flow(5, 3, rate, 2000);
        net.run(secs(8));
        let before = net.counters(3).requests_sent;
        net.tell(0, Event::Discover(address(4)));
        net.run(secs(2));
        net.counters(3).requests_sent - before
    };
    assert_eq!((copies(1), copies(150)), (2, 1));
}

#[test]
fn a_relay_that_drops_is_left() {
    for seed in 0..10 {
        let mut net = mesh(LADDER, SLOW, seed);
        net.flow(0, 5, 10, 200);
        net.run(secs(5));
        let relay = net.path_of(0)[1];
        net.hosts[relay].firewall = 1.0;
        net.run(secs(16));
        let flow = &net.flows[0];
        assert!(flow.lost() <= 10, "{} lost, seed {seed}", flow.lost());
    }
}
