//! Hosts' own firewalls and NAT, which know nothing of the daemon's devices.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};

use netns_tests::{
    Cable, Internet, Lab, Node, Signal, TIMEOUT, Topology, run_with_input, wait_until,
};
use socket2::SockRef;

use crate::diagnosis::{cure, expect_none};
use crate::gateways::{seen_as, wait_for_gateway, wait_to_be_seen};
use crate::sockets::{connect, exchange, listen, repeated_syns, seen};
use crate::{exists, has_two_next_hops, put_behind, route, start, wait_for_route, with_hosts};

fn chain(node: &Node, hook: &str, rules: &str) {
    let (kind, priority) = if hook == "postrouting" {
        ("nat", 100)
    } else {
        ("filter", 0)
    };
    let head = format!("type {kind} hook {hook} priority {priority}");
    node.nft(&format!(
        "table inet own {{\nchain {hook} {{ {head}; {rules}; }}\n}}"
    ))
    .unwrap();
}

fn started(topology: Topology, hosts: usize) -> Lab {
    let nodes: Vec<_> = (0..topology.node_count()).map(|id| (id, "")).collect();
    let lab = with_hosts(topology, hosts);
    start(&lab, &nodes);
    lab
}

fn forward(node: &Node) {
    node.run("sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")
        .unwrap();
}

#[test]
fn a_masqueraded_network_s_first_packets_are_translated_and_arrive() {
    for rule in [
        "oifname wlan0 masquerade",
        "oifname != { lan0, lo } masquerade",
    ] {
        let lab = with_hosts(Topology::chain(4), 1);
        let _lan = put_behind(&lab, 0, 4, 78);
        forward(lab.node(0));
        chain(lab.node(0), "postrouting", rule);
        start(&lab, &[(0, ""), (1, ""), (2, ""), (3, "")]);
        let (own, client) = (lab.node(0), lab.node(4));
        client.ping("fd78::1").unwrap();
        for far in [3, 2, 1].map(|id| lab.node(id)) {
            let server = listen(far);
            assert_eq!(
                seen(&connect(client, &server, far.address())),
                own.address().to_string()
            );
            assert_eq!(
                seen(&connect(client, &server, far.address6())),
                own.address6().to_string()
            );
        }
        assert_eq!(repeated_syns(client), 0, "{rule}");
        let error = client.run("ping -c1 -W30 10.77.9.9").unwrap_err();
        let refusals = client.run("nstat -asz IcmpInDestUnreachs").unwrap();
        assert_eq!(refusals.split_whitespace().nth(2), Some("1"), "{error}");
    }
}

#[test]
fn a_first_packet_meets_the_output_chain_once_and_as_later_ones_do() {
    let lab = started(Topology::chain(4), 0);
    let node = lab.node(0);
    let rules = "policy drop; meta skuid 65534 oifname wlan0 drop; \
                 icmp type echo-request counter; oifname { lo, wlan0 } accept";
    chain(node, "output", rules);
    let barred =
        "setpriv --reuid=65534 --clear-groups --regid=65534 bash -c echo>/dev/udp/10.77.0.3/9";
    let error = node.run(barred).unwrap_err().to_string();
    assert!(error.contains("not permitted"), "{error}");
    assert_eq!(route(node, lab.address(2)), "");
    lab.ping(0, 3).unwrap();
    let listed = node.run("nft list table inet own").unwrap();
    assert!(listed.contains("counter packets 1 "), "{listed}");
}

#[test]
fn what_a_killed_daemon_left_is_gone_after_the_next() {
    let lab = with_hosts(Topology::chain(3), 1);
    let (_internet, node) = (Internet::new(&lab, 3, &[2]).unwrap(), lab.node(0));
    let state = || node.snapshot().unwrap() + &node.run("ip neighbour show nud permanent").unwrap();
    wait_until("addresses to settle", || {
        Ok(!node.run("ip address")?.contains("tentative"))
    })
    .unwrap();
    let before = state();
    start(&lab, &[(0, ""), (1, ""), (2, "--gateway")]);
    wait_for_gateway(&lab, 0, 2);
    node.stop_daemon(Signal::SIGKILL).unwrap();
    start(&lab, &[(0, "")]);
    lab.ping(0, 2).unwrap();
    node.stop_daemon(Signal::SIGTERM).unwrap();
    assert_eq!(state(), before);
}

fn assert_nobody_is_blamed(lab: &Lab, relay_too: bool) {
    for log in lab.nodes().iter().map(Node::log) {
        assert!(!log.contains("vanish"), "{log}");
        assert!(!relay_too || !log.contains("firewall"), "{log}");
    }
}

fn dropped(relay: &Node) -> u32 {
    let listed = relay.run("nft list table inet own").unwrap();
    let (_, count) = listed.split_once("counter packets ").unwrap();
    count.split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn the_only_relay_drops_one_port_and_its_paths_stand() {
    let lab = started(Topology::new(4, [(0, 1), (1, 2), (1, 3)]), 0);
    chain(lab.node(1), "forward", "udp dport 445 counter drop");
    let socket = lab
        .node(0)
        .netns()
        .enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))
        .unwrap();
    wait_until("the relay to notice", || {
        socket.send_to(b"smb", (lab.address(2), 445))?;
        Ok(lab.node(1).status()["forwarding"] == false)
    })
    .unwrap();
    let searches = lab.node(0).status()["counters"]["searches_failed"].clone();
    assert!(exists(&route(lab.node(0), lab.address(2))) && dropped(lab.node(1)) >= 3);
    for far in [3, 2].map(|id| lab.node(id)) {
        connect(lab.node(0), &listen(far), far.address());
    }
    assert_eq!(repeated_syns(lab.node(0)), 0);
    assert_eq!(
        lab.node(0).status()["counters"]["searches_failed"],
        searches
    );
    assert_nobody_is_blamed(&lab, false);
}

#[test]
fn packets_that_are_too_big_for_a_link_cost_nobody_else_anything() {
    let lab = started(Topology::chain(3), 0);
    let (source, relay, sink) = (lab.node(0), lab.node(1), lab.node(2));
    // The relay takes large frames, and has a route that passes only smaller ones.
    relay
        .run("ip route add 10.77.0.3 dev wlan0 mtu lock 1280")
        .unwrap();
    lab.ping(0, 2).unwrap();
    for _ in 0..8 {
        source.run("ip route flush cache").unwrap();
        assert!(source.run("ping -c1 -W0.2 -Mdo -s1400 10.77.0.3").is_err());
    }
    assert_eq!(relay.status()["forwarding"], true);
    connect(source, &listen(sink), sink.address());
    assert_eq!(repeated_syns(source), 0);
    assert_nobody_is_blamed(&lab, true);
}

#[test]
fn relays_that_drop_answers_to_what_they_never_saw_let_every_connection_open() {
    let lab = started(Topology::new(4, [(0, 1), (1, 3), (0, 2), (2, 3)]), 0);
    let (client, server) = (lab.node(0), lab.node(3));
    for relay in [1, 2].map(|id| lab.node(id)) {
        chain(relay, "forward", "ct state invalid counter drop");
    }
    // The two ends then spread their flows differently, as hosts with their own seeds do.
    let _ = server.run("sysctl net.ipv4.fib_multipath_hash_seed=7");
    let _flows =
        [(0, 3), (3, 0)].map(|(a, b)| lab.flow(netns_tests::FlowSpec::new(a, b, 20.0)).unwrap());
    wait_for_route(client, server.address(), has_two_next_hops);
    wait_for_route(server, client.address(), has_two_next_hops);
    let listener = listen(server);
    let _open: Vec<_> = (0..30)
        .map(|_| connect(client, &listener, server.address()))
        .collect();
    // About half of the answers are dropped. A busy machine may be too slow to save a few.
    assert!(
        repeated_syns(client) <= 3,
        "dropped: {:?}",
        [1, 2].map(|id| dropped(lab.node(id)))
    );
    assert_nobody_is_blamed(&lab, false);
}

#[test]
fn a_gateway_with_docker_s_policies_passes_traffic_once_the_doctor_is_obeyed() {
    let lab = with_hosts(Topology::chain(3), 2);
    let (_internet, gateway) = (Internet::new(&lab, 3, &[0]).unwrap(), lab.node(0));
    let _hotspot = put_behind(&lab, 2, 4, 78);
    let rules = "*filter\n:INPUT DROP\n:FORWARD DROP\n:DOCKER-USER -\n-A INPUT -i lo -j ACCEPT\n\
                 -A INPUT -m conntrack --ctstate ESTABLISHED -j ACCEPT\n\
                 -A FORWARD -j DOCKER-USER\nCOMMIT\n";
    for node in [gateway, lab.node(2)] {
        run_with_input(&mut node.command("iptables-restore"), rules).unwrap();
        cure(node, "firewall_port").unwrap();
    }
    start(
        &lab,
        &[(0, "--gateway"), (1, ""), (2, "--announce 10.78.0.0/24")],
    );
    wait_for_gateway(&lab, 2, 0);
    wait_for_route(gateway, "10.78.0.0/24", exists);
    assert_eq!(seen_as(lab.node(1), lab.node(3)), None);
    for node in [gateway, lab.node(2)] {
        cure(node, "firewall_gateway").unwrap();
    }
    for user in [1, 4].map(|id| lab.node(id)) {
        exchange(
            &connect(user, &listen(lab.node(3)), Internet::SERVER),
            10_000,
        );
    }
    expect_none(lab.node(1), "firewall_gateway").unwrap();
}

#[test]
fn a_masqueraded_container_reaches_the_internet_whether_or_not_it_is_announced() {
    for arguments in ["", "--announce 10.78.0.0/24"] {
        let lab = with_hosts(Topology::chain(3), 2);
        let (_internet, node) = (Internet::new(&lab, 3, &[2]).unwrap(), lab.node(0));
        let _bridge = put_behind(&lab, 0, 4, 78);
        forward(node);
        // The address that the kernel would borrow for a device that has none.
        node.run("ip address add 192.168.9.9/32 dev lo").unwrap();
        chain(
            node,
            "postrouting",
            "ip saddr 10.78.0.0/24 oifname != lan0 masquerade",
        );
        start(&lab, &[(0, arguments), (1, ""), (2, "--gateway")]);
        wait_to_be_seen(node, lab.node(3));
        exchange(
            &connect(lab.node(4), &listen(lab.node(3)), Internet::SERVER),
            10_000,
        );
    }
}

#[test]
fn a_program_that_names_its_interface_by_address_gets_the_mesh_s() {
    const GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 0, 1);
    let lab = with_hosts(Topology::chain(2), 1);
    let _hotspot: Cable = put_behind(&lab, 1, 2, 78);
    // A filter on all devices calls for an address on the tunnel.
    lab.node(1)
        .run("sysctl net.ipv4.conf.all.rp_filter=2")
        .unwrap();
    start(&lab, &[(0, ""), (1, "--announce 10.78.0.0/24")]);
    wait_for_route(lab.node(0), "10.78.0.0/24", exists);
    lab.node(0).ping("10.78.0.2").unwrap();
    let [one, other] = [0, 1].map(|id| {
        let socket = lab
            .node(id)
            .netns()
            .enter(|| Ok(UdpSocket::bind("0.0.0.0:7400")?))
            .unwrap();
        socket.join_multicast_v4(&GROUP, &lab.address(id)).unwrap();
        SockRef::from(&socket)
            .set_multicast_if_v4(&lab.address(id))
            .unwrap();
        socket.set_multicast_loop_v4(false).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket
    });
    for (id, from, to) in [(0, &one, &other), (1, &other, &one)] {
        from.send_to(b"hello", (GROUP, 7400)).unwrap();
        assert_eq!(
            to.recv_from(&mut [0; 8]).unwrap().1.ip(),
            IpAddr::from(lab.address(id))
        );
    }
}
