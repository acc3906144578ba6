//! Something breaks under a flow. How fast it heals is the benchmark's business; here, nothing
//! may be lost.

use std::time::Instant;

use netns_tests::{FlowSpec, Lab, Link, NodeId, Router, Topology, wait_until};

use crate::{SINK, SOURCE, call, mesh, wait_for_two_paths};

fn udp_loses_nothing(fault: impl Fn(&Lab, &[NodeId]) -> anyhow::Result<()>) {
    let lab = mesh(Topology::ladder());
    let flow = call(&lab, 500.0);
    let path = lab.data_path(SOURCE, SINK).unwrap();
    fault(&lab, &path).unwrap();
    flow.wait_for_delivery(1000).unwrap();
    assert_ne!(lab.data_path(SOURCE, SINK).unwrap(), path);
    let report = flow.finish().unwrap();
    assert_eq!(report.lost(), 0, "{report:#}");
    lab.check_daemons().unwrap();
}

fn tcp_goes_on(fault: impl Fn(&Lab, &[NodeId]) -> anyhow::Result<()>) {
    let lab = mesh(Topology::ladder());
    let transfer = lab.transfer(SOURCE, SINK, Some(200_000)).unwrap();
    wait_for_two_paths(&lab);
    transfer.wait_for_delivery(200_000).unwrap();
    fault(&lab, &lab.data_path(SOURCE, SINK).unwrap()).unwrap();
    transfer.wait_for_delivery(400_000).unwrap();
    transfer.finish().unwrap();

    // TCP would have mended the loss by itself, later. The cache must have had its part, and
    // what it sent must have been whole.
    let resent = lab
        .nodes()
        .iter()
        .filter(|node| node.daemon_id().is_some())
        .map(|node| {
            let status = node.status();
            status["counters"]["packets_resent"].as_u64().unwrap()
        });
    assert!(resent.sum::<u64>() > 0, "no packet was sent again");
    for end in [SOURCE, SINK] {
        let errors = lab.node(end).run("nstat -asz TcpInCsumErrors").unwrap();
        assert_eq!(errors.split_whitespace().nth(2), Some("0"), "{errors}");
    }
}

#[test]
fn udp_loses_nothing_when_the_first_link_is_cut() {
    udp_loses_nothing(|lab, path| lab.cut(path[0], path[1]));
}

#[test]
fn udp_loses_nothing_when_the_middle_link_is_cut() {
    udp_loses_nothing(|lab, path| lab.cut(path[1], path[2]));
}

#[test]
fn udp_loses_nothing_when_the_last_link_is_cut() {
    udp_loses_nothing(|lab, path| lab.cut(path[2], path[3]));
}

#[test]
fn udp_loses_nothing_when_the_first_relay_loses_power() {
    udp_loses_nothing(|lab, path| lab.power_off(path[1]));
}

#[test]
fn udp_loses_nothing_when_the_second_relay_loses_power() {
    udp_loses_nothing(|lab, path| lab.power_off(path[2]));
}

#[test]
fn tcp_goes_on_when_a_link_is_cut() {
    tcp_goes_on(|lab, path| lab.cut(path[1], path[2]));
}

#[test]
fn tcp_goes_on_when_a_relay_loses_power() {
    tcp_goes_on(|lab, path| lab.power_off(path[1]));
}

#[test]
fn a_path_that_comes_back_is_the_spare_for_the_next_cut() {
    let lab = mesh(Topology::ladder());
    let flow = call(&lab, 100.0);
    for _ in 0..2 {
        let path = lab.data_path(SOURCE, SINK).unwrap();
        lab.cut(path[1], path[2]).unwrap();
        flow.wait_for_delivery(100).unwrap();
        lab.set_link(path[1], path[2], Link::CLEAN).unwrap();
        flow.wait_for_delivery(200).unwrap();
    }
    let report = flow.finish().unwrap();
    assert_eq!(report.lost(), 0, "{report:#}");
}

#[test]
fn a_link_that_passes_hellos_and_loses_data_is_left() {
    let lab = mesh(Topology::short_and_long());
    let flow = lab.flow(FlowSpec::new(0, 4, 100.0)).unwrap();
    flow.wait_for_delivery(100).unwrap();
    wait_until("the short path to be taken", || {
        Ok(lab.data_path(0, 4)? == [0, 1, 4])
    })
    .unwrap();

    lab.set_link(1, 4, Link::grey(400, 0.5)).unwrap();
    let long_only = || Ok(lab.node(0).next_hops(lab.address(4))? == [lab.address(2)]);
    wait_until("the grey link to be left", long_only).unwrap();
    let left = Instant::now();
    flow.wait_for_delivery(800).unwrap();
    let report = flow.finish().unwrap().since(left);
    assert!(report.delivery() >= 0.99, "{report:#}");
}

/// Makes the second relay in use drop, and returns it once traffic has gone round.
fn route_around_a_dropping_relay(lab: &Lab) -> NodeId {
    let flow = call(lab, 100.0);
    let relay = lab.data_path(SOURCE, SINK).unwrap()[2];
    lab.node(relay).drop_forwarded_packets().unwrap();
    flow.wait_for_delivery(100).unwrap();
    let recovered = Instant::now();
    flow.wait_for_delivery(500).unwrap();
    assert!(!lab.data_path(SOURCE, SINK).unwrap().contains(&relay));
    let report = flow.finish().unwrap().since(recovered);
    assert_eq!(report.lost(), 0, "{report:#}");
    relay
}

#[test]
fn a_relay_whose_firewall_drops_says_so_and_is_avoided() {
    let lab = mesh(Topology::ladder());
    let relay = lab.node(route_around_a_dropping_relay(&lab));
    let log = relay.log();
    assert!(
        log.contains("this host's firewall") && log.contains("FORWARD"),
        "{log}"
    );
    assert_eq!(relay.status()["forwarding"], false);
    // It is still a host of the mesh.
    lab.ping(SOURCE, relay.id()).unwrap();
}

#[test]
fn neighbours_route_around_a_dropping_relay_that_does_not_notice() {
    let unaware = Router::manetd_configured("forwarding_check = false\n");
    let lab = Lab::start(Topology::ladder(), unaware).unwrap();
    let relay = lab.node(route_around_a_dropping_relay(&lab));
    assert_eq!(relay.status()["forwarding"], true);
}
