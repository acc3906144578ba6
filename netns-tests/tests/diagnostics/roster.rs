//! Who has gone missing, and names beside addresses.

use netns_tests::{FlowSpec, Link, Topology, program};
use serde_json::json;

use crate::{ask_until, list, mesh, restart};

#[test]
fn a_node_that_was_pinged_and_then_left_is_missing() {
    let lab = mesh(Topology::chain(3));
    lab.ping(0, 2).unwrap();
    lab.power_off(2).unwrap();
    let gone = &list(lab.node(0), 2)[2];
    let found = [&gone["address"], &gone["reachable"], &gone["hops"]];
    assert_eq!(found, [&json!("10.77.0.3"), &json!(false), &json!(2)]);
}

#[test]
fn a_watch_tells_who_goes_and_returns_and_positions_are_exported() {
    let lab = mesh(Topology::chain(3));
    let node = lab.node(0);
    restart(
        lab.node(2),
        netns_tests::Signal::SIGTERM,
        "--position -33.5,70.25",
    );
    ask_until(node, "nodes --format geojson", |it| {
        it["features"][0]["geometry"]["coordinates"] == json!([70.25, -33.5])
    });
    let mut watch = node.command(program("manetctl").unwrap());
    watch.args(["nodes", "--watch", "--interval", "2s"]);
    let watch = node.spawn(watch).unwrap();
    watch.wait_for_log("this node").unwrap();
    lab.cut(1, 2).unwrap();
    watch
        .wait_for_log("n3 (10.77.0.3) is missing, last heard")
        .unwrap();
    lab.set_link(1, 2, Link::CLEAN).unwrap();
    let back = "n3 (10.77.0.3) is back, 2 hops away, at -33.500000,70.250000";
    watch.wait_for_log(back).unwrap();
}

#[test]
fn tables_and_the_log_show_names_and_status_opens_with_the_connection() {
    let lab = mesh(Topology::chain(3));
    let node = lab.node(0);
    list(node, 3);
    let flow = lab.flow(FlowSpec::new(0, 2, 20.0)).unwrap();
    flow.wait_for_delivery(5).unwrap();
    node.wait_for_log("found n3 (10.77.0.3), 2 hops away")
        .unwrap();
    for command in ["neighbors", "routes", "routes n3", "watch --count 1"] {
        let text = node.manetctl(command).unwrap();
        assert!(text.contains("n2 (10.77.0.2)"), "{text}");
    }
    let status = node.manetctl("status").unwrap();
    let opening = "connected  yes, to 1 neighbor\nnodes      2 others known\n\
                   gateway    none\nproblems   none\n";
    assert!(
        status.starts_with(opening) && !status.contains("searches"),
        "{status}"
    );
    assert!(
        node.manetctl("status --counters")
            .unwrap()
            .contains("searches")
    );
}
