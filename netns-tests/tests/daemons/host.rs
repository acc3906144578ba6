//! Starting and stopping, and what that does to the host.

use std::net::UdpSocket;
use std::process::Command;

use netns_tests::{FlowSpec, Lab, Node, Router, Signal, Topology, program, wait_until};

use crate::{SINK, SOURCE, call, mesh, ping};

fn unstarted(topology: Topology) -> Lab {
    Lab::builder(topology).build(Router::manetd()).unwrap()
}

fn start(node: &Node) {
    node.start_daemon(&Router::manetd()).unwrap();
    node.wait_for_daemon(&Router::manetd()).unwrap();
}

/// All that a routing daemon might change.
fn snapshot(node: &Node) -> Vec<String> {
    let commands = [
        "ip route show table all",
        "ip rule",
        "ip nexthop",
        "ip -brief address",
        "nft list ruleset",
        r"sysctl -a -r ^net\.ipv[46]\.(conf\.|fib_|ip_forward|icmp_|neigh\.wlan0)",
    ];
    let outputs = commands.map(|line| node.run(line).unwrap());
    outputs
        .iter()
        .flat_map(|text| text.lines())
        .map(str::to_owned)
        .collect()
}

fn assert_as_found(node: &Node, before: &[String]) {
    let after = snapshot(node);
    let gone: Vec<_> = before.iter().filter(|line| !after.contains(line)).collect();
    let new: Vec<_> = after.iter().filter(|line| !before.contains(line)).collect();
    assert!(
        gone.is_empty() && new.is_empty(),
        "{node} lost {gone:#?} and gained {new:#?}"
    );
}

#[test]
fn sigterm_leaves_routes_and_sysctls_as_they_were_found() {
    let lab = unstarted(Topology::chain(3));
    // One host is hardened, and has a route of its own in the mesh's prefix.
    let hardened = lab.node(1);
    hardened
        .run("sysctl net.ipv4.conf.all.rp_filter=1 net.ipv4.conf.all.accept_redirects=0")
        .unwrap();
    hardened
        .run("ip route add 10.77.9.9 via 10.77.0.1")
        .unwrap();
    let before: Vec<_> = lab.nodes().iter().map(snapshot).collect();
    lab.nodes().iter().for_each(start);
    ping(&lab, 0, 2);

    for (node, before) in lab.nodes().iter().zip(&before) {
        assert_ne!(snapshot(node), *before);
        assert!(node.stop_daemon(Signal::SIGTERM).unwrap().success());
        assert_as_found(node, before);
    }
}

#[test]
fn a_relay_that_is_stopped_tells_its_neighbours_and_no_packet_is_lost() {
    let lab = mesh(Topology::ladder());
    let flow = call(&lab, 100.0);
    let relay = lab.node(lab.data_path(SOURCE, SINK).unwrap()[1]);
    assert!(relay.stop_daemon(Signal::SIGTERM).unwrap().success());
    flow.wait_for_delivery(100).unwrap();
    let (log, report) = (lab.node(SOURCE).log(), flow.finish().unwrap());
    assert!(log.contains("has left the mesh"), "{log}");
    assert_eq!(report.lost(), 0, "{report:#}");
}

#[test]
fn after_kill_9_the_next_start_cleans_up() {
    let lab = unstarted(Topology::chain(3));
    let node = lab.node(0);
    let before = snapshot(node);
    lab.nodes().iter().for_each(start);
    let flow = lab.flow(FlowSpec::new(0, 2, 20.0)).unwrap();
    flow.wait_for_delivery(5).unwrap();
    node.stop_daemon(Signal::SIGKILL).unwrap();
    drop(flow);
    assert_eq!(node.next_hops(lab.address(2)).unwrap(), [lab.address(1)]);

    // Cut off, the new daemon can't have learnt the same route again.
    lab.cut(0, 1).unwrap();
    start(node);
    wait_until("the stale route to go", || {
        Ok(node.next_hops(lab.address(2))?.is_empty())
    })
    .unwrap();
    lab.set_link(0, 1, netns_tests::Link::CLEAN).unwrap();
    ping(&lab, 0, 2);
    node.stop_daemon(Signal::SIGTERM).unwrap();
    assert_as_found(node, &before);
}

/// Runs `command`, which must fail with one line that holds each of `words`, and change nothing.
fn assert_refused(node: &Node, command: Command, words: &[&str]) {
    let before = snapshot(node);
    let mut process = node.spawn(command).unwrap();
    let (status, log) = (process.wait().unwrap(), process.log());
    assert!(
        status.code().is_some_and(|code| code != 0),
        "{status}: {log}"
    );
    assert_eq!(log.lines().count(), 1, "{log}");
    for word in words {
        assert!(log.to_lowercase().contains(word), "no {word:?} in: {log}");
    }
    assert_as_found(node, &before);
}

fn manetd(node: &Node, arguments: &[&str]) -> Command {
    let mut command = node.command(program("manetd").unwrap());
    command.args(arguments);
    command
}

#[test]
fn a_missing_interface_is_named() {
    let lab = unstarted(Topology::chain(1));
    let node = lab.node(0);
    assert_refused(node, manetd(node, &["wlan7"]), &["wlan7", "interface"]);
}

#[test]
fn an_interface_without_an_address_is_told_how_to_get_one() {
    let lab = unstarted(Topology::chain(1));
    let node = lab.node(0);
    node.run("ip address flush dev wlan0").unwrap();
    assert_refused(
        node,
        manetd(node, &["wlan0"]),
        &["wlan0", "address", "ip addr"],
    );
}

#[test]
fn a_lack_of_privilege_is_explained() {
    let lab = unstarted(Topology::chain(1));
    let node = lab.node(0);
    let mut command = node.command("setpriv");
    command.args(["--bounding-set=-all", "--inh-caps=-all"]);
    command.arg(program("manetd").unwrap()).arg("wlan0");
    assert_refused(node, command, &["root"]);
}

#[test]
fn a_port_in_use_is_named() {
    let lab = unstarted(Topology::chain(1));
    let node = lab.node(0);
    let _other = node
        .netns()
        .enter(|| Ok(UdpSocket::bind("0.0.0.0:654")?))
        .unwrap();
    assert_refused(node, manetd(node, &["wlan0"]), &["654", "in use"]);
}

#[test]
fn a_second_daemon_leaves_the_first_alone() {
    let lab = mesh(Topology::chain(3));
    let (node, flow) = (lab.node(1), lab.flow(FlowSpec::new(0, 2, 50.0)).unwrap());
    flow.wait_for_delivery(100).unwrap();
    assert_refused(node, manetd(node, &["wlan0"]), &["manetd"]);
    flow.wait_for_delivery(10).unwrap();
    assert_eq!(flow.finish().unwrap().lost(), 0);
}
