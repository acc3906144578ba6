//! Starting and stopping, and what that does to the host.

use std::collections::BTreeSet;

use std::net::UdpSocket;
use std::process::Command;

use netns_tests::{FlowSpec, Lab, Node, Router, Signal, Topology, program, wait_until};

use crate::{SINK, SOURCE, call, mesh};

fn unstarted(topology: Topology) -> Lab {
    Lab::builder(topology).build(Router::manetd()).unwrap()
}

fn assert_as_found(node: &Node, before: &str) {
    let after = node.snapshot().unwrap();
    let [before, after] = [before, &after].map(|it| it.lines().collect::<BTreeSet<_>>());
    let (gone, new) = (&before - &after, &after - &before);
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
    let before: Vec<_> = lab
        .nodes()
        .iter()
        .map(|it| it.snapshot().unwrap())
        .collect();
    lab.start_routers().unwrap();
    lab.wait_for_routers().unwrap();
    lab.ping(0, 2).unwrap();

    for (node, before) in lab.nodes().iter().zip(&before) {
        assert_ne!(node.snapshot().unwrap(), *before);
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
    let before = node.snapshot().unwrap();
    lab.start_routers().unwrap();
    lab.wait_for_routers().unwrap();
    let flow = lab.flow(FlowSpec::new(0, 2, 20.0)).unwrap();
    flow.wait_for_delivery(5).unwrap();
    node.stop_daemon(Signal::SIGKILL).unwrap();
    drop(flow);
    assert_eq!(node.next_hops(lab.address(2)).unwrap(), [lab.address(1)]);

    // Cut off, the new daemon can't have learnt the same route again.
    lab.cut(0, 1).unwrap();
    node.start(lab.router()).unwrap();
    wait_until("the stale route to go", || {
        Ok(node.next_hops(lab.address(2))?.is_empty())
    })
    .unwrap();
    lab.set_link(0, 1, netns_tests::Link::CLEAN).unwrap();
    lab.ping(0, 2).unwrap();
    node.stop_daemon(Signal::SIGTERM).unwrap();
    assert_as_found(node, &before);
}

/// Runs `command`, which must fail with one line that holds each of `words`, and change nothing.
fn assert_refused(node: &Node, command: Command, words: &[&str]) {
    let before = node.snapshot().unwrap();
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
