//! Finding routes, using them, and forgetting them.

use std::io::ErrorKind;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use manetd::engine::Profile;
use netns_tests::{Change, FlowSpec, Lab, Router, Signal, TIMEOUT, Topology, wait_for, wait_until};

use crate::{SINK, SOURCE, mesh, wait_for_two_paths};

fn router(profile: &Profile) -> Router {
    Router::manetd_with(["--profile", profile.name()])
}

fn ping_udp_and_tcp_cross(lab: &Lab) {
    let last = lab.nodes().len() - 1;
    lab.ping(0, last).unwrap();
    // Three fragments each way.
    lab.node(last)
        .run("ping -c1 -W30 -s4000 10.77.0.1")
        .unwrap();
    let flow = lab.flow(FlowSpec::new(0, last, 200.0).count(100)).unwrap();
    let report = flow.finish().unwrap();
    assert_eq!(report.lost(), 0, "{report:#}");
    assert_eq!(report.packets[99].hops, Some(last as u8));
    let transfer = lab.transfer(0, last, None).unwrap();
    transfer.wait_for_delivery(4 << 20).unwrap();
    transfer.finish().unwrap();
    lab.check_daemons().unwrap();
}

#[test]
fn ping_udp_and_tcp_cross_four_hops_on_every_profile() {
    for profile in Profile::ALL {
        println!("profile {profile}");
        ping_udp_and_tcp_cross(&Lab::start(Topology::chain(5), router(profile)).unwrap());
    }
}

#[test]
fn nodes_on_different_profiles_share_a_mesh() {
    let lab = Lab::builder(Topology::chain(Profile::ALL.len()));
    let lab = lab.build(Router::manetd()).unwrap();
    for (node, profile) in lab.nodes().iter().zip(Profile::ALL) {
        node.start_daemon(&router(profile)).unwrap();
    }
    lab.wait_for_routers().unwrap();
    ping_udp_and_tcp_cross(&lab);
}

#[test]
fn flows_spread_over_a_multipath_route() {
    let lab = mesh(Topology::ladder());
    let start = |_| lab.flow(FlowSpec::new(SOURCE, SINK, 4.0)).unwrap();
    let flows: Vec<_> = (0..128).map(start).collect();
    wait_for_two_paths(&lab);
    let route = lab.node(SOURCE).run("ip route show 10.77.0.6").unwrap();
    for words in [
        "src 10.77.0.1",
        "nexthop via 10.77.0.2 dev wlan0 weight",
        "nexthop via 10.77.0.4 dev wlan0 weight",
    ] {
        assert!(route.contains(words), "{route}");
    }

    let before = lab.counters().unwrap();
    flows[0].wait_for_delivery(8).unwrap();
    let counted = lab.counters().unwrap().since(&before);
    let (upper, lower) = (counted.link(2, SINK).packets, counted.link(4, SINK).packets);
    assert!(4 * upper.min(lower) >= upper + lower, "{upper} and {lower}");
}

#[test]
fn packets_wait_for_their_route_and_go_out_in_order() {
    let lab = mesh(Topology::chain(4));
    // No route can be found while the destination's daemon sleeps.
    lab.node(3).signal_daemon(Signal::SIGSTOP).unwrap();
    let spec = FlowSpec {
        linger: TIMEOUT,
        ..FlowSpec::new(0, 3, 5000.0).count(60)
    };
    let flow = lab.flow(spec).unwrap();
    wait_until("all to be sent", || Ok(flow.report().sent() == 60)).unwrap();
    assert_eq!(flow.delivered(), 0);
    lab.node(3).signal_daemon(Signal::SIGCONT).unwrap();

    let report = flow.finish().unwrap();
    assert_eq!((report.lost(), report.reordered()), (0, 0), "{report:#}");
}

#[test]
fn a_failed_search_tells_the_sender_that_the_host_is_unreachable() {
    let lab = mesh(Topology::chain(3));
    let node = lab.node(0);
    let output = node
        .run("ping -c1 -W40 10.77.0.99")
        .unwrap_err()
        .to_string();
    assert!(output.contains("Destination Host Unreachable"), "{output}");

    let connect = || {
        Ok(TcpStream::connect_timeout(
            &"10.77.0.98:22".parse()?,
            TIMEOUT,
        ))
    };
    let error = node.netns().enter(connect).unwrap().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::HostUnreachable);
    // The kernel says the same when ARP fails, so make sure that it was manetd.
    assert!(lab.searches().unwrap() >= 2);
    assert!(!node.run("ip neighbour").unwrap().contains("10.77.0.9"));
}

#[test]
fn a_route_lasts_while_it_is_used_and_then_the_mesh_falls_silent() {
    let lab = mesh(Topology::chain(4));
    let has_route =
        |node| Ok::<_, anyhow::Error>(!lab.node(node).next_hops(lab.address(3))?.is_empty());
    let flow = lab.flow(FlowSpec::new(0, 3, 2.0)).unwrap();
    flow.wait_for_delivery(1).unwrap();
    wait_until("ten seconds of traffic", || {
        assert!(has_route(0)? && has_route(1)?, "a route in use has gone");
        Ok(flow.delivered() >= 20)
    })
    .unwrap();
    assert_eq!(flow.finish().unwrap().lost(), 0);

    wait_until("the routes to expire", || {
        Ok(!has_route(0)? && !has_route(1)?)
    })
    .unwrap();
    let (mut sent, mut since) = (lab.counters().unwrap().control(), Instant::now());
    assert!(sent.packets > 0);
    wait_for("ten seconds of silence", 2 * TIMEOUT, || {
        let now = lab.counters()?.control();
        if now != sent {
            (sent, since) = (now, Instant::now());
        }
        Ok((since.elapsed() > Duration::from_secs(10)).then_some(()))
    })
    .unwrap();
    lab.ping(0, 3).unwrap();
}

#[test]
fn a_link_that_works_one_way_is_avoided() {
    for (from, to) in [(0, 1), (1, 0), (1, 4), (4, 1)] {
        println!("node {to} doesn't hear node {from}");
        let lab = mesh(Topology::short_and_long().with(&[Change {
            from,
            to,
            link: None,
        }]));
        let start = |(source, sink)| lab.flow(FlowSpec::new(source, sink, 100.0).count(300));
        for flow in [(0, 4), (4, 0)].map(start) {
            let report = flow.unwrap().finish().unwrap();
            assert!(report.delivery() >= 0.99, "{report:#}");
        }
    }
}

#[test]
fn the_first_packet_of_a_socket_bound_to_the_interface_waits_for_its_route() {
    let lab = mesh(Topology::chain(4));
    let source = lab.node(0);
    source.run("ping -I wlan0 -c1 -W30 10.77.0.4").unwrap();
    assert_eq!(source.run("ip neighbor show 10.77.0.4").unwrap(), "");
}
