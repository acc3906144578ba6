//! Nodes whose batteries are low.

use netns_tests::{FlowSpec, Lab, NodeId, Router, Topology, wait_until};

use crate::{cell, is_near, neighbor};

fn mesh(topology: Topology, profile: &str, low: NodeId) -> Lab {
    let lab = Lab::start(topology, Router::manetd_with(["--profile", profile])).unwrap();
    set_charge(&lab, low, 0.1);
    lab
}

fn set_charge(lab: &Lab, id: NodeId, share: f64) {
    let node = lab.node(id);
    node.set_charge(share).unwrap();
    wait_until("the daemon to read its charge", || {
        let status = node.manetctl_json("status")?;
        Ok(is_near(&status["charge"], share, 0.005))
    })
    .unwrap();
}

fn the_low_relay_carries_nothing(profile: &str) {
    // Each in turn, so that neither wins by its address.
    for (low, full) in [(1, 2), (2, 1)] {
        let diamond = Topology::new(4, [(0, 1), (0, 2), (1, 3), (2, 3)]);
        let lab = mesh(diamond, profile, low);
        // Enough flows that a route over both relays would put some on each.
        let start = |_| lab.flow(FlowSpec::new(0, 3, 20.0).count(40)).unwrap();
        for flow in (0..8).map(start).collect::<Vec<_>>() {
            let report = flow.finish().unwrap();
            assert_eq!(report.lost(), 0, "{report:#}");
        }
        let counters = lab.counters().unwrap();
        let routes = lab.node(0).manetctl("routes").unwrap();
        assert_eq!(counters.link(0, low).packets, 0, "{routes}");
        assert!(counters.link(0, full).packets >= 320, "{routes}");
    }
}

#[test]
fn of_two_equal_relays_the_low_one_carries_nothing() {
    the_low_relay_carries_nothing("default");
}

#[test]
fn of_two_equal_relays_the_low_one_carries_nothing_under_re_aodv() {
    the_low_relay_carries_nothing("re-aodv");
}

#[test]
fn a_low_node_relays_when_it_is_the_only_one() {
    let lab = mesh(Topology::chain(3), "default", 1);
    let flow = lab.flow(FlowSpec::new(0, 2, 50.0)).unwrap();
    flow.wait_for_delivery(25).unwrap();
    wait_until("the relay's charge to be heard of", || {
        Ok(is_near(&neighbor(&lab, 0, 1)["charge"], 0.1, 0.01))
    })
    .unwrap();
    let table = lab.node(0).manetctl("neighbors").unwrap();
    assert_eq!(cell(&table, "10.77.0.2", "CHARGE"), "10%");
    assert_eq!(flow.finish().unwrap().lost(), 0);
}

#[test]
fn under_re_aodv_a_low_node_relays_only_once_it_is_charged() {
    let lab = mesh(Topology::chain(3), "re-aodv", 1);
    let error = lab.node(0).manetctl("discover 10.77.0.3").unwrap_err();
    assert!(error.to_string().contains("no route"), "{error}");
    set_charge(&lab, 1, 0.5);
    wait_until("a route through the charged relay", || {
        Ok(lab.node(0).manetctl("discover 10.77.0.3").is_ok())
    })
    .unwrap();
    lab.ping(0, 2).unwrap();
}

#[test]
fn a_low_node_still_sends_and_receives() {
    for profile in ["default", "re-aodv"] {
        for (from, to) in [(0, 2), (2, 0)] {
            mesh(Topology::chain(3), profile, 0).ping(from, to).unwrap();
        }
    }
}
