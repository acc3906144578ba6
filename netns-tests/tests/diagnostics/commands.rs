//! `manetctl nodes`, `topology` and `trace`.

use std::process::Command;

use netns_tests::{Cable, FlowSpec, KeyFile, Lab, Link, Router, Signal, Topology, run_with_input};
use serde_json::{Value, json};

use crate::{ask_until, list, mesh, resolves, restart, rows, start};

fn column(array: &Value, key: &str) -> Value {
    rows(array).iter().map(|row| row[key].clone()).collect()
}

#[test]
fn thirty_nodes_with_a_key_and_lossy_links_are_all_listed() {
    let key = KeyFile::generate().unwrap();
    let topology = Topology::grid(6, 5).with_every_link(Link::lossy(0.3));
    let lab = Lab::start(topology, key.router()).unwrap();
    let nodes = list(lab.node(0), 30);
    for node in lab.nodes() {
        let mut rows = rows(&nodes).iter();
        let row = rows.find(|row| row["name"] == node.name()).unwrap();
        assert_eq!(row["address"], node.address().to_string());
    }
    assert_eq!(lab.searches().unwrap(), 0);
}

#[test]
fn a_node_without_the_key_is_neither_listed_nor_answered() {
    let key = KeyFile::generate().unwrap();
    let lab = Lab::start(Topology::room(3), key.router()).unwrap();
    restart(lab.node(2), Signal::SIGTERM, "");
    assert_eq!(column(&list(lab.node(2), 1), "name"), json!(["n3"]));
    lab.node(0).wait_for_log("10.77.0.3").unwrap();
    assert_eq!(column(&list(lab.node(0), 2), "name"), json!(["n1", "n2"]));
    assert_eq!(column(&list(lab.node(2), 1), "name"), json!(["n3"]));
}

#[test]
fn the_list_has_what_each_node_shares_and_keeps_the_missing() {
    let lab = mesh(Topology::chain(3));
    lab.node(2).set_charge(0.4).unwrap();
    restart(
        lab.node(2),
        Signal::SIGTERM,
        "--name Van --position -33.5,70.25",
    );
    let nodes = list(lab.node(0), 3);
    assert_eq!(column(&nodes, "name"), json!(["n1", "n2", "van"]));
    assert_eq!(column(&nodes, "hops"), json!([0, 1, 2]));
    assert_eq!(
        column(&nodes, "position"),
        json!([null, null, [-33.5, 70.25]])
    );
    // A daemon reads its battery in the background, after it has begun to answer.
    ask_until(lab.node(0), "nodes", |it| it[2]["charge"] == 0.4);

    lab.power_off(2).unwrap();
    // For two seconds, the last survey still answers.
    ask_until(lab.node(0), "nodes", |it| it[2]["reachable"] == false);
    let table = lab.node(0).manetctl("nodes").unwrap();
    let line = table.lines().last().unwrap();
    assert!(
        line.starts_with("van") && line.contains("missing, last seen"),
        "{table}"
    );
}

#[test]
fn commands_take_names_and_refuse_one_that_two_nodes_have() {
    let lab = mesh(Topology::chain(4));
    let node = lab.node(0);
    ask_until(node, "discover n4.mesh", |it| {
        it["destination"] == "10.77.0.4"
    });
    let _flow = lab.flow(FlowSpec::new(0, 3, 10.0)).unwrap();
    ask_until(node, "routes N4", |it| it[0]["destination"] == "10.77.0.4");
    let error = |line| node.manetctl(line).unwrap_err().to_string();
    assert!(error("trace nobody").contains("no node is called nobody"));
    assert!(error("trace n1").contains("is this host"));
    assert!(error("trace a.example").contains("or its name"));

    restart(lab.node(2), Signal::SIGTERM, "--name n4");
    let marks = json!([false, false, true, true]);
    ask_until(node, "nodes", |it| column(it, "duplicate_name") == marks);
    node.wait_for_log("duplicate name").unwrap();
    let error = error("discover n4");
    assert!(
        error.contains("10.77.0.3") && error.contains("10.77.0.4"),
        "{error}"
    );
}

#[test]
fn a_trace_shows_the_lossy_hop_and_then_where_the_path_ends() {
    let lab = mesh(Topology::chain(4));
    let node = lab.node(0);
    lab.set_link(1, 2, Link::lossy(0.4)).unwrap();
    let trace = ask_until(node, "trace 10.77.0.4", |it| {
        let is_lossy = |hop: &Value| hop["loss"].as_f64() > Some(0.0);
        it["reached"] == true
            && rows(&it["hops"])
                .iter()
                .map(is_lossy)
                .eq([false, true, false])
    });
    assert_eq!(column(&trace["hops"], "name"), json!(["n2", "n3", "n4"]));
    assert!(trace["hops"][0]["rtt_ms"].as_f64() > Some(0.0));

    lab.cut(2, 3).unwrap();
    let trace = ask_until(node, "trace 10.77.0.4", |it| it["ends_at"] == "10.77.0.3");
    assert_eq!(trace["end"], "no-answer");
    let broken = node.manetctl("trace 10.77.0.4");
    assert!(broken.is_err(), "{broken:?}");
}

#[test]
fn the_map_replays_in_the_lab_and_graphviz_reads_it() {
    let lab = mesh(Topology::short_and_long());
    lab.set_link(0, 1, Link::lossy(0.5)).unwrap();
    let is_whole = |it: &Value| {
        let is_lossy = |link: &Value| link["cost"].as_f64() > Some(1.5);
        rows(&it["links"])
            .iter()
            .map(is_lossy)
            .eq([true, false, false, false, false])
    };
    let graph = ask_until(lab.node(0), "topology", is_whole);
    let (replayed, real) = (
        Topology::from_netjson(&graph.to_string()).unwrap(),
        lab.topology(),
    );
    assert_eq!(replayed.names(), real.names());
    let ends = |it: &Topology| -> Vec<_> { it.links().map(|(from, to, _)| (from, to)).collect() };
    assert_eq!(ends(&replayed), ends(&real));

    let draw = |format| {
        let request = manetd::control::Request::Topology { format };
        manetd::control::render::answer(&request, graph.clone(), &Default::default()).unwrap()
    };
    let dot = draw(manetd::control::render::Format::Dot);
    let plain = run_with_input(Command::new("dot").arg("-Tplain"), &dot).unwrap();
    let count = |text: &str, what| text.matches(what).count();
    assert_eq!([count(&plain, "\nnode "), count(&plain, "\nedge ")], [5, 5]);
    let svg = draw(manetd::control::render::Format::Svg);
    run_with_input(Command::new("xmllint").args(["--noout", "-"]), &svg).unwrap();
    assert_eq!(
        [count(&svg, "class=\"node\""), count(&svg, "class=\"link\"")],
        [5, 5]
    );
}

#[test]
fn all_of_it_works_with_ipv6_alone_and_across_a_cable() {
    let key = KeyFile::generate().unwrap();
    let lab = Lab::builder(Topology::new(4, [(0, 1), (2, 3)])).ipv6();
    let lab = lab.without_addresses().build(Router::manetd()).unwrap();
    let _cable = Cable::new("eth0", [(lab.node(1), ""), (lab.node(2), "")]).unwrap();
    for (node, more) in lab.nodes().iter().zip(["", "eth0", "eth0", ""]) {
        start(node, &format!("--key-file {} {more}", key.path().display()));
    }
    let (node, far) = (lab.node(0), lab.node(3).address6());
    resolves(node, "n4.mesh", far);
    assert_eq!(column(&list(node, 4), "hops"), json!([0, 1, 2, 3]));
    let trace = ask_until(node, "trace n4", |it| it["reached"] == true);
    let relays = lab.nodes()[1..].iter().map(|it| it.address6().to_string());
    assert_eq!(column(&trace["hops"], "address"), relays.collect::<Value>());
    ask_until(node, "topology", |it| rows(&it["links"]).len() == 3);
}

#[test]
fn a_dual_stack_node_is_listed_once_and_its_name_has_both_addresses() {
    let lab = Lab::builder(Topology::chain(3)).ipv6();
    let lab = lab.start(Router::manetd()).unwrap();
    let (node, far) = (lab.node(0), lab.node(2));
    resolves(node, "n3.mesh", far.address());
    resolves(node, "n3.mesh", far.address6());
    assert_eq!(
        list(node, 3)[2]["addresses"],
        json!([far.address(), far.address6()])
    );
}

#[test]
fn traces_and_maps_show_a_link_that_loses_only_large_frames() {
    let lab = Lab::start(Topology::chain(3), Router::manetd()).unwrap();
    lab.set_link(1, 2, netns_tests::Link::grey(400, 0.4))
        .unwrap();
    let flow = lab.flow(netns_tests::FlowSpec::new(0, 2, 100.0)).unwrap();
    flow.wait_for_delivery(200).unwrap();
    let loss = |hop: &Value| hop["loss"].as_f64().unwrap_or_default();
    ask_until(lab.node(0), "trace 10.77.0.3", |it| {
        loss(&it["hops"][0]) < 0.1 && loss(&it["hops"][1]) > 0.25
    });
    ask_until(lab.node(0), "topology", |it| {
        let delivery = |at: usize| it["links"][at]["properties"]["delivery"].as_f64();
        delivery(0) > Some(0.9) && delivery(1).is_some_and(|it| it < 0.75)
    });
}
