//! Names through the C library, on hosts without systemd-resolved.

use std::fs;
use std::net::UdpSocket;
use std::process::Command;

use manetd::wire::diagnostics;
use netns_tests::{Lab, Node, Router, Signal, Sniffer, TIMEOUT, Topology, program, wait_until};

use crate::{list, mesh, resolves, restart, start};

const THEIRS: &str = "# The administrator's.\nnameserver 10.77.0.2\noptions timeout:30";

fn file(node: &Node, name: &str) -> String {
    fs::read_to_string(node.folder().join(name)).unwrap()
}

fn wait_for_stub(node: &Node) {
    let has_stub = || Ok(file(node, "resolv.conf").contains("nameserver 127.0.6.54"));
    wait_until("the stub to be in resolv.conf", has_stub).unwrap();
}

fn has_heard_an_inquiry(sniffer: &Sniffer) -> bool {
    let mut packets = std::iter::from_fn(|| sniffer.receive().unwrap());
    packets.any(|(_, it)| it.is_control() && diagnostics::is_ours(it.payload()))
}

#[test]
fn a_name_resolves_on_a_silent_mesh_that_has_never_been_asked() {
    let lab = Lab::builder(Topology::chain(4))
        .build(Router::manetd())
        .unwrap();
    let (node, sniffer) = (lab.node(0), Sniffer::open(lab.node(1)).unwrap());
    lab.nodes().iter().for_each(|node| start(node, ""));
    lab.nodes().iter().for_each(wait_for_stub);
    resolves(node, "n1.mesh", node.address());
    node.run("getent ahosts n4").unwrap_err();
    node.run("getent ahosts n4.mesh.example").unwrap_err();
    assert!(!has_heard_an_inquiry(&sniffer));

    resolves(node, "n4.mesh", lab.address(3));
    assert!(has_heard_an_inquiry(&sniffer));
    node.run("ping -c1 -W30 n4.mesh").unwrap();
    let name = node.run("getent hosts 10.77.0.4").unwrap();
    assert!(name.contains("n4.mesh"), "{name}");
    node.run("getent ahosts nobody.mesh").unwrap_err();
}

#[test]
fn other_names_go_on_to_the_host_s_own_server() {
    let lab = Lab::builder(Topology::chain(2))
        .build(Router::manetd())
        .unwrap();
    fs::write(lab.node(0).folder().join("resolv.conf"), THEIRS).unwrap();
    lab.start_routers().unwrap();
    lab.wait_for_routers().unwrap();
    wait_for_stub(lab.node(0));
    lab.node(0).run("ping -c1 -W30 10.77.0.2").unwrap();
    let bind = |node: usize, at: &str| {
        let socket = lab
            .node(node)
            .netns()
            .enter(|| Ok(UdpSocket::bind(at)?))
            .unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket
    };
    let (client, server) = (bind(0, "127.0.0.1:0"), bind(1, "10.77.0.2:53"));

    let question = b"\x12\x34\x01\x00\x00\x01\0\0\0\0\0\0\x02n2\x07example\0\0\x01\0\x01";
    client.send_to(question, "127.0.6.54:53").unwrap();
    let mut buffer = [0; 512];
    let (length, stub) = server.recv_from(&mut buffer).unwrap();
    assert_eq!(&buffer[..length], question);
    server.send_to(b"\x12\x34 as it is", stub).unwrap();
    let length = client.recv(&mut buffer).unwrap();
    assert_eq!(&buffer[..length], b"\x12\x34 as it is");
}

#[test]
fn resolv_conf_is_kept_in_order_and_put_back_even_after_a_kill() {
    let lab = mesh(Topology::chain(1));
    let node = lab.node(0);
    wait_for_stub(node);
    fs::write(node.folder().join("resolv.conf"), THEIRS).unwrap();
    wait_for_stub(node);
    assert!(file(node, "resolv.conf").ends_with(THEIRS));
    node.stop_daemon(Signal::SIGTERM).unwrap();
    assert_eq!(file(node, "resolv.conf"), THEIRS);

    start(node, "");
    wait_for_stub(node);
    restart(node, Signal::SIGKILL, "--no-resolver");
    wait_until("the file to be put back", || {
        Ok(file(node, "resolv.conf") == THEIRS)
    })
    .unwrap();
}

#[test]
fn with_no_way_to_the_stub_names_are_listed_in_the_hosts_file() {
    let lab = Lab::builder(Topology::chain(3))
        .build(Router::manetd())
        .unwrap();
    let (node, hosts) = (lab.node(0), file(lab.node(0), "hosts"));
    node.ip_batch("link set lo down\naddress flush dev lo")
        .unwrap();
    lab.nodes().iter().rev().for_each(|node| start(node, ""));
    node.wait_for_log("lo is down").unwrap();
    list(node, 3);
    resolves(node, "n3.mesh", lab.address(2));
    node.stop_daemon(Signal::SIGTERM).unwrap();
    assert_eq!(
        (file(node, "hosts"), file(node, "resolv.conf")),
        (hosts, String::new())
    );
}

/// The machine here is a process namespace whose first process has the second node's files, so a
/// failure harms nothing real. The daemon sees those files from a network namespace of its own.
#[test]
fn a_daemon_in_a_namespace_leaves_the_machine_s_files_alone() {
    let lab = Lab::builder(Topology::chain(2))
        .build(Router::manetd())
        .unwrap();
    let (node, machine) = (lab.node(0), lab.node(1));
    let files = || [file(machine, "hosts"), file(machine, "resolv.conf")];
    let before = files();
    let mut command: Command = machine.command("unshare");
    command.args([
        "--pid",
        "--fork",
        "--kill-child",
        "--mount-proc",
        "sh",
        "-c",
    ]);
    command.arg("nsenter --net=/proc/self/fd/0 \"$0\" wlan0; exit");
    command.arg(program("manetd").unwrap());
    command.stdin(fs::File::open(node.netns().path()).unwrap());
    let log = node.folder().join("guest.log");
    let mut guest = command
        .stderr(fs::File::create(&log).unwrap())
        .spawn()
        .unwrap();
    let has_decided = || Ok(fs::read_to_string(&log)?.contains("names under .mesh"));
    let outcome = wait_until("the daemon to look at the resolver", has_decided);
    guest.kill().and_then(|()| guest.wait()).unwrap();
    outcome.unwrap();
    assert!(
        fs::read_to_string(&log)
            .unwrap()
            .contains("is the machine's")
    );
    assert_eq!(files(), before);
}
