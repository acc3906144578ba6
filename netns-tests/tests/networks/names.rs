//! DNS through a gateway, wherever its server is, and what the doctor says when a step fails.

use std::fs;

use netns_tests::{Cable, Internet, KeyFile, Node, Process, Signal, Topology, wait_until};

use crate::diagnosis::{expect, expect_none};
use crate::gateways::wait_for_gateway;
use crate::{put_behind, start, with_hosts};

const RECORD: &str = "192.0.2.80";

fn dnsmasq(node: &Node, arguments: &str) -> Process {
    let mut command = node.command("dnsmasq");
    command.args(["--no-daemon", "--conf-file=/dev/null", "--log-queries"]);
    command.args(arguments.split_whitespace());
    let server = node.spawn(command).unwrap();
    server.wait_for_log("started").unwrap();
    server
}

/// It knows two names, one with more addresses than UDP carries, and denies all others.
fn name_server(node: &Node, more: &str) -> Process {
    let many: String = (1..100)
        .map(|it| format!(" --host-record=many.example,192.0.2.{it}"))
        .collect();
    dnsmasq(
        node,
        &format!("--no-resolv --local=/#/ --host-record=page.example,{RECORD} {more}{many}"),
    )
}

fn set_server(node: &Node, address: impl std::fmt::Display) {
    fs::write(
        node.folder().join("resolv.conf"),
        format!("nameserver {address}\n"),
    )
    .unwrap();
}

fn resolves(node: &Node, name: &str, address: &str) {
    let line = format!("getent ahostsv4 {name}");
    let is_found = || {
        Ok(node
            .run(&line)
            .is_ok_and(|it| it.contains(&format!("{address} "))))
    };
    wait_until(&format!("{name} to resolve on {node}"), is_found).unwrap();
}

#[test]
fn a_phone_s_questions_about_the_mesh_never_leave_it() {
    let lab = with_hosts(Topology::chain(3), 2);
    let (_internet, _hotspot) = (
        Internet::new(&lab, 3, &[2]).unwrap(),
        put_behind(&lab, 0, 4, 78),
    );
    let upstream = name_server(lab.node(3), "");
    set_server(lab.node(2), Internet::SERVER);
    set_server(lab.node(4), "10.78.0.1");
    start(
        &lab,
        &[
            (0, "--announce 10.78.0.0/24"),
            (1, "--name base"),
            (2, "--gateway"),
        ],
    );
    resolves(lab.node(0), "many.example", "192.0.2.99");
    let _local = dnsmasq(
        lab.node(0),
        "--interface lan0 --bind-interfaces --except-interface lo",
    );
    resolves(lab.node(4), "page.example", RECORD);
    resolves(lab.node(4), "base.mesh", "10.77.0.2");
    assert!(upstream.log().contains("page.example") && !upstream.log().contains(".mesh"));
}

#[test]
fn a_gateway_answers_for_a_server_on_its_loopback_and_follows_its_resolv_conf() {
    let lab = with_hosts(Topology::chain(3), 1);
    let (_internet, gateway) = (Internet::new(&lab, 3, &[2]).unwrap(), lab.node(2));
    let local = name_server(gateway, "--listen-address=127.0.0.1 --bind-interfaces");
    set_server(gateway, "127.0.0.1");
    start(&lab, &[(0, ""), (1, ""), (2, "--gateway")]);
    resolves(lab.node(0), "page.example", RECORD);
    resolves(lab.node(0), "many.example", "192.0.2.99");
    expect_none(lab.node(0), "dns").unwrap();
    drop(local);
    expect(lab.node(0), "dns", "problem").unwrap();

    let _far = name_server(lab.node(3), "--host-record=new.example,192.0.2.81");
    set_server(gateway, Internet::SERVER);
    resolves(lab.node(0), "new.example", "192.0.2.81");
    wait_until("the gateway to stop serving", || {
        Ok(!gateway.run("ss -Hlun")?.contains("10.77.0.3:53"))
    })
    .unwrap();
}

#[test]
fn a_gateway_answers_for_a_server_in_the_mesh_s_prefix_or_off_its_uplink() {
    for network in ["10.77.200", "172.17.0"] {
        let lab = with_hosts(Topology::chain(2), 2);
        let (_internet, gateway) = (Internet::new(&lab, 3, &[1]).unwrap(), lab.node(1));
        let [own, server] = [2, 1].map(|last| format!("{network}.{last}/24"));
        let _cable = Cable::new("eth0", [(gateway, &own), (lab.node(2), &server)]).unwrap();
        lab.node(2).run("ip link set wlan0 down").unwrap();
        let _server = name_server(lab.node(2), "");
        set_server(gateway, format!("{network}.1"));
        start(&lab, &[(0, ""), (1, "--gateway")]);
        resolves(lab.node(0), "page.example", RECORD);
    }
}

#[test]
fn the_doctor_names_the_first_step_that_fails() {
    let lab = with_hosts(Topology::chain(2), 1);
    let (internet, [node, gateway]) = (
        Internet::new(&lab, 2, &[1]).unwrap(),
        [0, 1].map(|id| lab.node(id)),
    );
    let keys = [(); 2].map(|()| KeyFile::generate().unwrap());
    let [right, wrong] = keys
        .each_ref()
        .map(|it| format!("--key-file {}", it.path().display()));
    start(&lab, &[(0, "")]);
    expect(node, "neighbors", "problem").unwrap();

    set_server(gateway, Internet::SERVER);
    start(&lab, &[(1, &format!("--gateway {right}"))]);
    for next in [&wrong, &right] {
        assert!(
            expect(node, "key", "problem")
                .unwrap()
                .contains("--key-file")
        );
        let error = node.manetctl("discover 10.77.0.2").unwrap_err().to_string();
        assert!(error.contains("key"), "{error}");
        node.stop_daemon(Signal::SIGTERM).unwrap();
        start(&lab, &[(0, next)]);
    }
    wait_for_gateway(&lab, 0, 1);
    expect(node, "dns", "problem").unwrap();
    let _server = name_server(lab.node(2), "");
    node.manetctl("doctor").unwrap();
    internet.uplink(0).cut().unwrap();
    expect(node, "gateway", "problem").unwrap();
    node.nft("table ip t { chain c { type filter hook output priority 0; policy drop; udp dport 654 accept; }; }").unwrap();
    expect(node, "data", "problem").unwrap();
}
