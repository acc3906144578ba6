//! IPv6, alone and beside IPv4.

use std::time::Duration;

use netns_tests::{FlowSpec, KeyFile, Lab, Router, Signal, Topology, wait_until};

use crate::{has_two_next_hops, loses_nothing, route, start, wait_for_route};

fn only_ipv6(topology: Topology, router: Router) -> Lab {
    let lab = Lab::builder(topology).ipv6().without_addresses();
    lab.start(router).unwrap()
}

#[test]
fn an_ipv6_only_mesh_routes_by_link_local_next_hops_and_then_falls_silent() {
    let lab = only_ipv6(Topology::chain(4), Router::manetd());
    let (source, sink) = (lab.node(0), lab.node(3).address6());
    source.ping(sink).unwrap();
    assert!(route(source, sink).contains("via fe80::"));
    source
        .run(&format!("ping -c1 -W30 -s 4000 {sink}"))
        .unwrap();

    let neighbors = source.manetctl_json("neighbors").unwrap();
    assert_eq!(neighbors[0]["node"], "fd77::2");
    assert_eq!(source.status()["address"], "fd77::1");
    let error = source.run("ping -c1 -W30 fd77::99").unwrap_err();
    assert!(format!("{error:#}").contains("unreachable"), "{error:#}");

    wait_until("three seconds of silence", || {
        let before = lab.counters()?;
        std::thread::sleep(Duration::from_secs(3));
        Ok(lab.counters()?.since(&before).control().packets == 0)
    })
    .unwrap();
}

#[test]
fn a_cut_loses_nothing_in_a_keyed_ipv6_mesh() {
    let key = KeyFile::generate().unwrap();
    let lab = only_ipv6(Topology::ladder(), key.router());
    let sink = lab.node(5).address6();
    let flow = lab.flow(FlowSpec::new(0, 5, 100.0).to(sink)).unwrap();
    wait_for_route(lab.node(0), sink, has_two_next_hops);
    loses_nothing(flow, || {
        let path = lab.data_path(0, 5)?;
        lab.cut(path[1], path[2])
    });
}

#[test]
fn a_dual_stack_mesh_routes_every_prefix_and_leaves_the_host_as_it_was() {
    let lab = Lab::builder(Topology::chain(3)).ipv6();
    let lab = lab.build(Router::manetd()).unwrap();
    for node in lab.nodes() {
        let line = format!("ip address add 2001:db8::{}/64 dev wlan0", node.id() + 1);
        node.run(&line).unwrap();
    }
    let before = lab.node(1).snapshot().unwrap();
    start(&lab, &[(0, ""), (1, ""), (2, "")]);
    for address in ["10.77.0.3", "fd77::3", "2001:db8::3"] {
        lab.node(0).ping(address).unwrap();
    }
    let routes = lab.node(0).manetctl("routes").unwrap();
    assert!(
        routes.contains("10.77.0.3") && routes.contains("fd77::3"),
        "{routes}"
    );

    lab.node(1).stop_daemon(Signal::SIGKILL).unwrap();
    start(&lab, &[(1, "")]);
    wait_until("IPv6 to cross again", || {
        Ok(lab.node(0).run("ping -c1 -W1 fd77::3").is_ok())
    })
    .unwrap();
    lab.node(1).stop_daemon(Signal::SIGTERM).unwrap();
    assert_eq!(lab.node(1).snapshot().unwrap(), before);
}

#[test]
fn ipv6_that_comes_later_disturbs_no_ipv4_flow() {
    let lab = Lab::start(Topology::chain(3), Router::manetd()).unwrap();
    let flow = lab.flow(FlowSpec::new(0, 2, 100.0)).unwrap();
    loses_nothing(flow, || {
        for node in lab.nodes() {
            node.netns().set_sysctls(&[
                ("net/ipv6/conf/wlan0/accept_dad", "1"),
                ("net/ipv6/conf/wlan0/disable_ipv6", "0"),
            ])?;
            node.run(&format!("ip address add {}/64 dev wlan0", node.address6()))?;
        }
        wait_until("IPv6 to cross", || {
            Ok(lab.node(0).run("ping -c1 -W1 fd77::3").is_ok())
        })
    });
}

#[test]
fn a_socket_that_is_bound_to_the_interface_finds_its_route() {
    let lab = only_ipv6(Topology::chain(3), Router::manetd());
    lab.node(0).ping("-I wlan0 fd77::3").unwrap();
}
