//! Whole networks: IPv6, several interfaces, subnets, gateways and firewalls, with real daemons.

#[path = "../radio/diagnosis.rs"]
mod diagnosis;
mod firewalls;
mod gateways;
mod interfaces;
mod ipv6;
mod names;
mod roaming;
mod sockets;
mod subnets;
mod uplinks;

use std::fmt::Display;

use netns_tests::{Cable, Flow, Lab, Node, NodeId, Router, Topology, wait_until};

/// Starts a daemon on each of `nodes`, with its arguments parted by spaces.
fn start(lab: &Lab, nodes: &[(NodeId, &str)]) {
    for &(id, arguments) in nodes {
        let router = Router::manetd_with(arguments.split_whitespace());
        lab.node(id).start_daemon(&router).unwrap();
    }
    for &(id, _) in nodes {
        lab.node(id).wait_for_daemon(lab.router()).unwrap();
    }
}

/// What `ip route` shows for exactly this prefix.
fn route(node: &Node, prefix: impl Display) -> String {
    let prefix = prefix.to_string();
    let family = if prefix.contains(':') { "-6" } else { "-4" };
    node.run(&format!("ip {family} route show {prefix}"))
        .unwrap()
}

/// Waits until the route for `prefix` is as `is_wanted` would have it.
fn wait_for_route(node: &Node, prefix: impl Display, is_wanted: impl Fn(&str) -> bool) {
    let what = format!("{node}'s route to {prefix} to be as wanted");
    if let Err(error) = wait_until(&what, || Ok(is_wanted(&route(node, &prefix)))) {
        let shown = ["status", "neighbors", "routes", "networks"].map(|it| node.manetctl(it));
        panic!("{error}\n{}", shown.map(Result::unwrap_or_default).concat());
    }
}

fn has_two_next_hops(route: &str) -> bool {
    route.matches("nexthop").count() == 2
}

/// Lays `fault` on a flow that is under way.
fn loses_nothing(flow: Flow, fault: impl FnOnce() -> anyhow::Result<()>) {
    flow.wait_for_delivery(100).unwrap();
    fault().unwrap();
    flow.wait_for_delivery(200).unwrap();
    let report = flow.finish().unwrap();
    assert_eq!(report.lost(), 0, "{report:#}");
}

/// Puts `host`, which is out of everyone's range, behind `node` in 10.`number`.0.0/24 and
/// fd`number`::/64.
fn put_behind(lab: &Lab, node: NodeId, host: NodeId, number: u8) -> Cable {
    let addresses = |last| format!("10.{number}.0.{last}/24 fd{number}::{last}/64");
    let ends = [
        (lab.node(node), &*addresses(1)),
        (lab.node(host), &addresses(2)),
    ];
    let cable = Cable::new("lan0", ends).unwrap();
    let script = format!(
        "link set wlan0 down\nroute add default via 10.{number}.0.1\nroute add default via fd{number}::1\n"
    );
    lab.node(host).ip_batch(&script).unwrap();
    cable
}

fn with_hosts(mesh: Topology, hosts: usize) -> Lab {
    let links = mesh.links().map(|(from, to, _)| (from, to));
    let topology = Topology::new(mesh.node_count() + hosts, links.collect::<Vec<_>>());
    Lab::builder(topology)
        .ipv6()
        .build(Router::manetd())
        .unwrap()
}

fn exists(route: &str) -> bool {
    !route.is_empty()
}
