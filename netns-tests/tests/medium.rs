//! The lab's medium does what the benchmarks assume. No manetd is involved.

use std::net::UdpSocket;
use std::time::Duration;

use netns_tests::medium::SharedAir;
use netns_tests::{Change, FlowSpec, Lab, Link, Router, Topology};

fn burst(lab: &Lab, source: usize, sink: usize, bytes: usize) -> f64 {
    let spec = FlowSpec {
        bytes,
        linger: Duration::from_millis(300),
        ..FlowSpec::new(source, sink, 10_000.0).count(2000)
    };
    lab.flow(spec).unwrap().finish().unwrap().delivery()
}

/// Two nodes that have already resolved each other's addresses.
fn pair() -> Lab {
    let lab = Lab::start(Topology::chain(2), Router::None).unwrap();
    for (node, other) in [(lab.node(0), lab.node(1)), (lab.node(1), lab.node(0))] {
        let (address, mac) = (other.address(), other.mac());
        node.run(&format!(
            "ip neighbour add {address} lladdr {mac} dev wlan0"
        ))
        .unwrap();
    }
    lab
}

#[test]
fn only_neighbours_hear_each_other() {
    let lab = Lab::start(Topology::chain(3), Router::None).unwrap();
    lab.node(0).run("ping -c1 -W10 10.77.0.2").unwrap();
    assert_eq!(burst(&lab, 0, 2, 512), 0.0);
}

#[test]
fn a_broadcast_is_lost_with_p_and_a_unicast_with_p_to_the_fourth() {
    let lab = pair();
    lab.change(&Change::both(0, 1, Some(Link::lossy(0.7)))[..1])
        .unwrap();
    // Each margin is over six standard deviations.
    let unicast = burst(&lab, 0, 1, 512);
    assert!((unicast - 0.76).abs() < 0.06, "{unicast}");
    assert_eq!(burst(&lab, 1, 0, 512), 1.0);

    let before = lab.counters().unwrap();
    let open = || Ok(UdpSocket::bind("0.0.0.0:0")?);
    let socket = lab.node(0).netns().enter(open).unwrap();
    socket.set_broadcast(true).unwrap();
    for _ in 0..2000 {
        socket.send_to(b"x", "10.77.255.255:9").unwrap();
    }
    let heard = lab.counters().unwrap().since(&before).link(0, 1).packets;
    assert!((470..730).contains(&heard), "{heard}");
}

#[test]
fn a_grey_link_loses_only_frames_over_its_size() {
    let lab = pair();
    lab.set_link(0, 1, Link::grey(400, 0.5)).unwrap();
    let headers = 14 + 20 + 8;
    assert_eq!(burst(&lab, 0, 1, 400 - headers), 1.0);
    let large = burst(&lab, 0, 1, 401 - headers);
    assert!((large - 0.5).abs() < 0.07, "{large}");
}

#[test]
fn control_bytes_count_ip_packets_once_at_their_sender() {
    let lab = Lab::start(Topology::room(3), Router::None).unwrap();
    let open = || Ok(UdpSocket::bind("0.0.0.0:654")?);
    let socket = lab.node(0).netns().enter(open).unwrap();
    socket.set_broadcast(true).unwrap();
    socket.send_to(&[0; 24], "10.77.255.255:654").unwrap();
    lab.node(0).run("ping -c1 -W10 -s8 10.77.0.2").unwrap();
    let counters = lab.counters().unwrap();
    let bytes: Vec<_> = counters.sent.iter().map(|s| s.control().bytes).collect();
    assert_eq!(bytes, [52 + 36, 36, 0]);
    assert!(counters.data.is_empty());
}

#[test]
fn a_cut_hits_the_path_that_carries_the_data() {
    let lab = Lab::start(Topology::ladder(), Router::Static).unwrap();
    let flow = lab.flow(FlowSpec::new(0, 5, 200.0)).unwrap();
    flow.wait_for_delivery(10).unwrap();
    assert_eq!(flow.report().packets[0].hops, Some(3));
    let path = lab.data_path(0, 5).unwrap();
    lab.cut(path[1], path[2]).unwrap();
    assert_eq!(burst(&lab, 0, 5, 512), 0.0);
    lab.set_link(path[1], path[2], Link::CLEAN).unwrap();
    flow.wait_for_delivery(10).unwrap();
    let report = flow.finish().unwrap();
    assert_eq!(report.losses().len(), 1, "{report:#}");
}

#[test]
fn the_peers_route_across_a_chain() {
    for router in [Router::Static, Router::TunedBabeld, Router::Bird] {
        let lab = Lab::start(Topology::chain(3), router).unwrap();
        for (source, sink) in [(0, 2), (2, 0)] {
            let flow = lab.flow(FlowSpec::new(source, sink, 50.0)).unwrap();
            flow.wait_for_delivery(5).unwrap();
        }
        assert_eq!(
            lab.node(0).next_hops(lab.address(2)).unwrap(),
            [lab.address(1)]
        );
        let transfer = lab.transfer(0, 2, None).unwrap();
        transfer.wait_for_delivery(1 << 20).unwrap();
        transfer.finish().unwrap();
    }
}

#[test]
fn on_shared_air_frames_take_time_and_a_weak_link_takes_more() {
    let airtime = |dbm| {
        let topology = Topology::chain(2).with_every_link(Link::CLEAN.with_signal(dbm));
        let medium = SharedAir::new(manetd_air::Settings::PLAIN, 1);
        let lab = Lab::builder(topology)
            .medium(medium)
            .start(Router::None)
            .unwrap();
        lab.ping(0, 1).unwrap();
        let before = lab.counters().unwrap();
        let flow = lab.flow(FlowSpec::new(0, 1, 100.0).count(100)).unwrap();
        flow.wait_for_delivery(100).unwrap();
        lab.counters()
            .unwrap()
            .since(&before)
            .airtime
            .total()
            .as_millis()
    };
    // 100 frames of 578 bytes and their acknowledgements, at 24 Mb/s and at 6.
    let (good, weak) = (airtime(-79), airtime(-88));
    assert!(
        (25..32).contains(&good) && (85..100).contains(&weak),
        "{good} and {weak} ms"
    );
}
