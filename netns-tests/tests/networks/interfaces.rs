//! Nodes with a cable beside their radio.

use netns_tests::{Cable, FlowSpec, Lab, Router, Topology, wait_until};

use crate::{loses_nothing, route, start, wait_for_route};

const BOTH: &str = "wlan0 eth0";

/// A chain of five, whose first two nodes also have a cable between them.
fn doubled(addresses: [&str; 2]) -> (Lab, Cable) {
    let lab = Lab::builder(Topology::chain(5)).ipv6();
    let lab = lab.build(Router::manetd()).unwrap();
    let ends = [0, 1].map(|id| (lab.node(id), addresses[id]));
    let cable = Cable::new("eth0", ends).unwrap();
    start(&lab, &[(0, BOTH), (1, BOTH), (2, ""), (3, ""), (4, "")]);
    (lab, cable)
}

fn only_by_cable(route: &str) -> bool {
    route.contains("dev eth0") && !route.contains("dev wlan0")
}

fn wait_for_spare_radio(lab: &Lab, sink: &str) {
    wait_until("the radio to stand by", || {
        let routes = lab.node(0).manetctl_json(&format!("routes {sink}"))?;
        let mut paths = routes[0]["paths"].as_array().into_iter().flatten();
        Ok(paths.any(|it| it["interface"] == "wlan0" && it["state"] == "standby"))
    })
    .unwrap();
}

#[test]
fn the_cable_is_preferred_and_the_radio_takes_over_with_nothing_lost() {
    let (lab, cable) = doubled(["10.77.9.1/16", "10.77.9.2/16"]);
    for sink in ["10.77.0.5", "fd77::5"] {
        let spec = FlowSpec::new(0, 4, 100.0).to(sink.parse::<std::net::IpAddr>().unwrap());
        let flow = lab.flow(spec).unwrap();
        wait_for_route(lab.node(0), sink, only_by_cable);
        wait_for_spare_radio(&lab, sink);
        loses_nothing(flow, || cable.cut());
        assert!(route(lab.node(0), sink).contains("dev wlan0"));
        cable.mend().unwrap();
    }
}

#[test]
fn traffic_returns_to_a_cable_that_is_plugged_in_again() {
    let (lab, cable) = doubled(["10.77.0.1/32", "10.77.0.2/32"]);
    let flow = lab.flow(FlowSpec::new(0, 4, 100.0)).unwrap();
    wait_for_route(lab.node(0), "10.77.0.5", only_by_cable);
    cable.unplug().unwrap();
    flow.wait_for_delivery(100).unwrap();
    cable.mend().unwrap();
    wait_for_route(lab.node(0), "10.77.0.5", only_by_cable);
}

#[test]
fn a_cable_joins_two_islands_and_every_address_of_a_node_answers() {
    let lab = Lab::builder(Topology::new(4, [(0, 1), (2, 3)]));
    let lab = lab.build(Router::manetd()).unwrap();
    let ends = [(lab.node(1), "10.77.9.2/16"), (lab.node(2), "10.77.9.3/16")];
    let _cable = Cable::new("eth0", ends).unwrap();
    start(&lab, &[(0, ""), (1, BOTH), (2, BOTH), (3, "")]);
    for address in ["10.77.0.4", "10.77.0.3", "10.77.9.3", "10.77.9.2"] {
        lab.node(0).ping(address).unwrap();
    }
}

#[test]
fn a_node_joins_two_meshes_that_have_different_prefixes() {
    let lab = Lab::builder(Topology::new(3, [(0, 1)]));
    let lab = lab.build(Router::manetd()).unwrap();
    let ends = [(lab.node(1), "10.66.0.2/24"), (lab.node(2), "10.66.0.3/24")];
    let _cable = Cable::new("eth0", ends).unwrap();
    lab.node(2).run("ip address flush dev wlan0").unwrap();
    start(&lab, &[(0, ""), (1, BOTH), (2, "--wait eth0")]);
    wait_for_route(lab.node(0), "10.66.0.0/25", crate::exists);
    wait_for_route(lab.node(2), "10.77.0.0/17", crate::exists);
    lab.node(0).ping("10.66.0.3").unwrap();
    lab.node(2).ping("10.77.0.1").unwrap();
}
