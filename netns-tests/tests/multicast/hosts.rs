//! Several interfaces, subnets, and what becomes of the host.

use std::fs;

use netns_tests::{
    Cable, Lab, Netns, Node, Router, Signal, Topology, run, run_with_input, wait_until,
};

use crate::programs::{Member, Sender, numbered};
use crate::{GROUP, GROUP6, WLAN, mesh, router, start_each, wait_for_silence};

fn ip(netns: &Netns, lines: &str) {
    run_with_input(netns.command("ip").args(["-batch", "-"]), lines).unwrap();
}

/// Joins two namespaces, which need not be nodes, by devices with these names.
fn cable((near, name): (&Netns, &str), (far, far_name): (&Netns, &str)) {
    let far_path = far.path();
    let peer = format!("peer name {far_name} netns {}", far_path.display());
    ip(near, &format!("link add {name} up type veth {peer}"));
    ip(far, &format!("link set {far_name} up"));
}

/// Waits until a device has a carrier, and its link-local address.
fn wait_for_link(netns: &Netns, name: &str) {
    wait_until("the link", || {
        let show = ["-6", "address", "show", "dev", name, "-tentative"];
        Ok(run(netns.command("ip").args(show))?.contains("fe80"))
    })
    .unwrap();
}

/// A host with no daemon.
fn plain_host() -> Netns {
    let host = Netns::new().unwrap();
    (host.set_sysctls(&[("net/ipv6/conf/default/accept_dad", "0")])).unwrap();
    host
}

#[test]
fn a_group_crosses_from_a_radio_to_a_cable() {
    let lab = Lab::builder(Topology::new(4, [(0, 1), (2, 3)]))
        .build(router(""))
        .unwrap();
    let ends = [(lab.node(1), "10.77.9.1/16"), (lab.node(2), "10.77.9.2/16")];
    let _cable = Cable::new("eth0", ends).unwrap();
    start_each(
        &lab,
        &[router(""), router("eth0"), router("eth0"), router("")],
    );
    let on = |node: usize, interface| Member::new(lab.node(node).netns(), GROUP, Some(interface));
    let bound = Member::bound(lab.node(2).netns(), GROUP, "wlan0");
    let mut members = [on(1, "wlan0"), on(1, "eth0"), bound, on(3, "wlan0")];
    let sent = numbered("across", 20, 50);
    Sender::new(lab.node(0).netns(), GROUP, WLAN).talk(&sent);
    members.iter_mut().for_each(|member| member.expect(&sent));
}

#[test]
fn a_group_reaches_subnets_and_comes_from_them() {
    let lab = Lab::builder(Topology::chain(3))
        .ipv6()
        .build(router(""))
        .unwrap();
    let hosts = [plain_host(), plain_host()];
    // The second subnet is narrower than the mesh.
    for (host, (node, mtu)) in hosts.iter().zip([(0, 1500), (2, 1300)]) {
        let netns = lab.node(node).netns();
        cable((netns, "lan0"), (host, "eth0"));
        for (netns, name, last) in [(netns, "lan0", 1), (host, "eth0", 2)] {
            let address = format!("address add 192.168.{node}.{last}/24 dev {name}");
            ip(netns, &format!("link set {name} mtu {mtu}\n{address}"));
            wait_for_link(netns, name);
        }
    }
    let announcing = |node: usize| router(&format!("--announce 192.168.{node}.0/24"));
    start_each(&lab, &[announcing(0), router(""), announcing(2)]);
    let netns = |node: usize| lab.node(node).netns();
    let places = [
        (&hosts[0], "eth0"),
        (netns(0), "wlan0"),
        (netns(1), "wlan0"),
        (netns(2), "lan0"),
        (&hosts[1], "eth0"),
    ];
    for group in [GROUP, GROUP6] {
        let mut members = places.map(|(netns, name)| Member::bound(netns, group, name));
        let mut all = Vec::new();
        for (place, (netns, name)) in places.into_iter().enumerate() {
            let sent = [50, 1452, 5000].map(|it| numbered(&format!("{place} {it}"), 1, it));
            Sender::new(netns, group, Some(name)).talk(&sent.concat());
            all.extend(sent.concat());
        }
        members.iter_mut().for_each(|member| member.expect(&all));
    }
}

#[test]
fn two_nodes_on_one_subnet_make_no_loop() {
    let lab = Lab::builder(Topology::chain(3))
        .ipv6()
        .build(router(""))
        .unwrap();
    let host = plain_host();
    ip(
        &host,
        "link add eth0 up type bridge\naddress add 192.168.0.9/24 dev eth0",
    );
    for node in [0, 1] {
        let (netns, port) = (lab.node(node).netns(), format!("port{node}"));
        cable((netns, "lan0"), (&host, &port));
        ip(&host, &format!("link set {port} master eth0"));
        ip(
            netns,
            &format!("address add 192.168.0.{}/24 dev lan0", node + 1),
        );
        wait_for_link(netns, "lan0");
    }
    wait_for_link(&host, "eth0");
    let announcing = router("--announce 192.168.0.0/24");
    start_each(&lab, &[announcing.clone(), announcing, router("")]);
    let (inward, outward) = (numbered("in", 10, 50), numbered("out", 10, 50));
    let mut members = [GROUP, GROUP6].map(|group| crate::members(lab.nodes(), group, WLAN));
    for group in [GROUP, GROUP6] {
        Sender::new(&host, group, Some("eth0")).talk(&inward);
        Sender::new(lab.node(2).netns(), group, WLAN).talk(&outward);
    }
    wait_for_silence(&lab);
    let all = [inward, outward].concat();
    members.iter_mut().flatten().for_each(|it| it.expect(&all));
}

/// All that multicast changes on a host.
fn traces(node: &Node) -> [bool; 3] {
    let shows = |line, word| node.run(line).unwrap().contains(word);
    [
        shows("ip link", "manetcast"),
        shows("nft list tables", "manetd-multicast"),
        shows("ip route show table all", "239.2.3.1")
            || shows("ip -6 route show table all", "ff02::fb"),
    ]
}

#[test]
fn groups_come_and_go_at_a_reload() {
    let lab = Lab::start(Topology::chain(3), Router::manetd_configured("")).unwrap();
    let reload = |text: &str, logged: &str| {
        for node in lab.nodes() {
            fs::write(node.folder().join("manetd.toml"), text).unwrap();
            node.signal_daemon(Signal::SIGHUP).unwrap();
            node.wait_for_log(logged).unwrap();
            node.manetctl("status").unwrap();
        }
    };
    assert_eq!(traces(lab.node(0)), [false; 3]);
    reload(
        "multicast = [\"239.2.3.1\"]",
        "carrying multicast for 239.2.3.1",
    );
    reload(
        "multicast = [\"10.1.1.1\"]",
        "manetd.toml:1: multicast: 10.1.1.1 is not a multicast group",
    );
    assert_eq!(traces(lab.node(0)), [true; 3]);
    let mut member = Member::new(lab.node(2).netns(), GROUP, None);
    let sent = numbered("carried", 3, 50);
    Sender::new(lab.node(0).netns(), GROUP, None).talk(&sent);
    member.expect(&sent);

    reload("", "no longer carrying");
    assert_eq!(traces(lab.node(0)), [false; 3]);
    let mut neighbor = Member::new(lab.node(1).netns(), GROUP, WLAN);
    let bare = numbered("bare", 3, 50);
    Sender::new(lab.node(0).netns(), GROUP, WLAN).talk(&bare);
    neighbor.expect(&bare);
    member.expect(&sent);
}

#[test]
fn the_host_is_mended_and_put_back() {
    let lab = mesh(Topology::chain(2));
    let node = lab.node(0);
    for damage in [
        "link delete manetcast0",
        "link set manetcast0 down",
        "link set wlan0 down\nlink set wlan0 up",
    ] {
        node.ip_batch(damage).unwrap();
        wait_until("the repair", || {
            Ok(node.run("ip route show table local")?.contains("239.2.3.1"))
        })
        .unwrap();
        let mut member = Member::new(lab.node(1).netns(), GROUP, None);
        let sender = Sender::new(node.netns(), GROUP, None);
        wait_until(&format!("a packet after `{damage}`"), || {
            sender.send(damage.as_bytes());
            Ok(member.got().iter().any(|it| it == damage.as_bytes()))
        })
        .unwrap();
    }
    node.stop_daemon(Signal::SIGTERM).unwrap();
    assert_eq!(traces(node), [false; 3]);

    let node = lab.node(1);
    node.stop_daemon(Signal::SIGKILL).unwrap();
    assert_eq!(traces(node), [false, false, true]);
    node.start(&Router::manetd()).unwrap();
    assert_eq!(traces(node), [false; 3]);
}
