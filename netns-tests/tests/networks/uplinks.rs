//! Uplinks as hosts really have them: behind VPNs, dead, narrow, and of different worth.

use netns_tests::{Cable, FlowSpec, Internet, Lab, Link, Topology, wait_until};

use crate::diagnosis::expect;
use crate::gateways::{DEFAULT, wait_for_gateway, wait_to_be_seen};
use crate::sockets::{connect, exchange, listen, seen};
use crate::{exists, put_behind, start, wait_for_route, with_hosts};

const WG_QUICK: &str = "route add default via 198.19.0.1 table 51820\n\
                        rule add not fwmark 51820 table 51820\n\
                        rule add table main suppress_prefixlength 0\n";

fn wait_to_be_seen_as(lab: &Lab, node: usize, internet: usize, address: &str) {
    let is_so = || Ok(wait_to_be_seen(lab.node(node), lab.node(internet)) == address);
    wait_until(&format!("node {node} to leave as {address}"), is_so).unwrap();
}

#[test]
fn users_go_through_a_gateway_s_vpn_of_either_kind() {
    let by_halves = "route add 0.0.0.0/1 via 198.19.0.1\nroute add 128.0.0.0/1 via 198.19.0.1\n";
    for script in [WG_QUICK, by_halves] {
        let lab = with_hosts(Topology::chain(3), 1);
        let _internet = Internet::new(&lab, 3, &[0]).unwrap();
        start(&lab, &[(0, "--gateway"), (1, ""), (2, "")]);
        wait_to_be_seen_as(&lab, 2, 3, "198.18.1.2");
        let ends = [
            (lab.node(0), "198.19.0.2/24"),
            (lab.node(3), "198.19.0.1/24"),
        ];
        let vpn = Cable::new("vpn0", ends).unwrap();
        lab.node(0).ip_batch(script).unwrap();
        wait_to_be_seen_as(&lab, 2, 3, "198.19.0.2");
        exchange(
            &connect(lab.node(2), &listen(lab.node(3)), Internet::SERVER),
            10_000,
        );
        lab.node(0)
            .run("ip rule add priority 9 to 192.0.0.0/8 prohibit")
            .unwrap();
        lab.node(0).wait_for_log("bars this host's way").unwrap();
        lab.node(0).run("ip rule del priority 9").unwrap();
        wait_for_gateway(&lab, 2, 0);
        vpn.unplug().unwrap();
        wait_for_route(lab.node(2), DEFAULT, str::is_empty);
        lab.node(0)
            .wait_for_log("its way to the internet has no carrier")
            .unwrap();
    }
}

#[test]
fn a_gateway_whose_check_fails_uses_another_with_its_phones_until_it_is_mended() {
    let lab = with_hosts(Topology::chain(3), 2);
    let (internet, _hotspot) = (
        Internet::new(&lab, 3, &[0, 2]).unwrap(),
        put_behind(&lab, 0, 4, 78),
    );
    lab.node(0)
        .run("sysctl net.ipv4.conf.all.rp_filter=1")
        .unwrap();
    let checked = format!(
        "--gateway --gateway-check {} --announce 10.78.0.0/24",
        Internet::SERVER
    );
    start(&lab, &[(0, &checked), (1, ""), (2, "--gateway")]);
    wait_to_be_seen_as(&lab, 4, 3, "198.18.1.2");
    internet.uplink(0).cut().unwrap();
    for user in [0, 4] {
        wait_to_be_seen_as(&lab, user, 3, "198.18.2.2");
        lab.node(user).ping(Internet::SERVER).unwrap();
    }
    assert!(
        lab.node(0)
            .manetctl("status")
            .unwrap()
            .contains("answers no ping")
    );
    internet.uplink(0).mend().unwrap();
    wait_to_be_seen_as(&lab, 4, 3, "198.18.1.2");
}

#[test]
fn a_default_route_that_leads_nowhere_is_neither_offered_nor_kept_to() {
    let lab = with_hosts(Topology::chain(3), 2);
    let internet = Internet::new(&lab, 3, &[0, 1]).unwrap();
    internet.uplink(1).unplug().unwrap();
    let _cable = Cable::new("eth0", [(lab.node(2), "169.254.7.7/16"), (lab.node(4), "")]).unwrap();
    lab.node(2)
        .run("ip route add default dev eth0 metric 202")
        .unwrap();
    start(&lab, &[(1, ""), (2, "--gateway")]);
    lab.node(2).wait_for_log("only a link-local one").unwrap();
    expect(lab.node(2), "uplink", "problem").unwrap();
    start(&lab, &[(0, "--gateway")]);
    for user in [1, 2] {
        wait_to_be_seen_as(&lab, user, 3, "198.18.1.2");
    }
    internet.uplink(1).mend().unwrap();
    wait_to_be_seen_as(&lab, 1, 3, "198.18.2.2");
}

#[test]
fn a_vpn_keeps_its_traffic_when_the_mesh_replaces_the_route_beneath_it() {
    let lab = with_hosts(Topology::chain(2), 1);
    let (internet, node) = (Internet::new(&lab, 2, &[0, 1]).unwrap(), lab.node(1));
    let _vpn = Cable::new(
        "vpn0",
        [(node, "198.19.0.2/24"), (lab.node(2), "198.19.0.1/24")],
    );
    node.ip_batch(WG_QUICK).unwrap();
    internet.uplink(1).unplug().unwrap();
    start(&lab, &[(0, "--gateway"), (1, "")]);
    let outer = format!("ip route get {} mark 51820", Internet::SERVER);
    wait_until("the VPN to run over the mesh", || {
        Ok(node.run(&outer)?.contains("manet-tunnel"))
    })
    .unwrap();
    assert_eq!(wait_to_be_seen(node, lab.node(2)), "198.19.0.2");
}

#[test]
fn a_gateway_whose_cable_is_pulled_goes_on_with_its_modem() {
    let lab = with_hosts(Topology::chain(2), 1);
    let (internet, gateway) = (Internet::new(&lab, 2, &[0]).unwrap(), lab.node(0));
    let _modem = Cable::new(
        "wwan0",
        [(gateway, "198.19.0.2/24"), (lab.node(2), "198.19.0.1/24")],
    );
    gateway
        .run("ip route add default via 198.19.0.1 metric 700")
        .unwrap();
    gateway
        .run("sysctl net.ipv4.conf.all.ignore_routes_with_linkdown=1")
        .unwrap();
    start(&lab, &[(0, "--gateway"), (1, "")]);
    wait_to_be_seen_as(&lab, 1, 2, "198.18.1.2");
    internet.uplink(0).unplug().unwrap();
    wait_to_be_seen_as(&lab, 1, 2, "198.19.0.2");
    assert!(
        !gateway.log().contains("not an IPv4 gateway"),
        "{}",
        gateway.log()
    );
}

#[test]
fn nodes_return_to_the_better_gateway_and_their_connections_stay_with_the_other() {
    let lab = with_hosts(Topology::chain(4), 2);
    let (internet, _hotspot) = (
        Internet::new(&lab, 4, &[0, 3]).unwrap(),
        put_behind(&lab, 2, 5, 78),
    );
    let (satellite, modem) = (
        "--gateway --gateway-priority 1",
        "--gateway --gateway-priority 200",
    );
    start(
        &lab,
        &[
            (0, satellite),
            (1, ""),
            (3, modem),
            (2, "--announce 10.78.0.0/24"),
        ],
    );
    wait_for_gateway(&lab, 2, 0);
    assert!(
        lab.node(2)
            .manetctl("networks")
            .unwrap()
            .contains("PRIORITY")
    );
    internet.uplink(0).unplug().unwrap();
    wait_for_gateway(&lab, 2, 3);
    wait_for_route(lab.node(3), "10.78.0.0/24", exists);
    let server = listen(lab.node(4));
    let users = [
        (2, Internet::SERVERS[0]),
        (2, Internet::SERVERS[1]),
        (5, Internet::SERVERS[0]),
    ];
    wait_until("IPv6 to follow", || {
        Ok(lab
            .node(2)
            .run("ip -6 route show default")?
            .contains("fd77::4"))
    })
    .unwrap();
    let open = || users.map(|(user, address)| connect(lab.node(user), &server, address));
    let old = open();
    internet.uplink(0).mend().unwrap();
    wait_for_gateway(&lab, 2, 0);
    wait_until("IPv6 to follow", || {
        Ok(lab
            .node(2)
            .run("ip -6 route show default")?
            .contains("dst fd77::1 "))
    })
    .unwrap();
    let new = open();
    assert_eq!(
        old.each_ref().map(seen),
        ["198.18.2.2", "2001:db8:2::2", "198.18.2.2"]
    );
    assert_eq!(
        new.each_ref().map(seen),
        ["198.18.1.2", "2001:db8:1::2", "198.18.1.2"]
    );
    old.iter().chain(&new).for_each(|it| exchange(it, 10_000));
    internet.uplink(1).unplug().unwrap();
    wait_until("the rules to go", || {
        Ok(!lab.node(2).run("ip rule")?.contains("sport"))
    })
    .unwrap();
}

#[test]
fn tcp_crosses_a_narrow_uplink_or_link_though_the_server_ignores_icmp() {
    for (is_uplink, mtu) in [(true, 1280), (false, 1280), (false, 1400)] {
        // The mesh's narrow link is a cable between the second node and the third.
        let lab = with_hosts(Topology::new(4, [(0, 1), (2, 3)]), 2);
        let (_internet, _hotspot) = (
            Internet::new(&lab, 4, &[3]).unwrap(),
            put_behind(&lab, 0, 5, 78),
        );
        let ends = [1, 2].map(|id| (lab.node(id), format!("{}/32", lab.address(id))));
        let _cable = Cable::new("eth0", ends.each_ref().map(|it| (it.0, &*it.1))).unwrap();
        let narrow: &[_] = if is_uplink {
            &[(3, "wan1")]
        } else {
            &[(1, "eth0"), (2, "eth0")]
        };
        for &(id, device) in narrow {
            lab.node(id)
                .run(&format!("ip link set {device} mtu {mtu}"))
                .unwrap();
        }
        let deaf = "table inet t { chain c { type filter hook input priority 0; \
                    icmp type destination-unreachable drop; icmpv6 type packet-too-big drop; }; }";
        lab.node(4).nft(deaf).unwrap();
        // Offload would carry whole bursts past every MTU.
        lab.node(4).run("ip link set wan1 gso_max_segs 1").unwrap();
        start(
            &lab,
            &[
                (0, "--announce 10.78.0.0/24,fd78::/64"),
                (1, "eth0"),
                (2, "eth0"),
                (3, "--gateway"),
            ],
        );
        for (id, prefix) in [
            (0, DEFAULT),
            (0, "::/0"),
            (3, "10.78.0.0/24"),
            (3, "fd78::/64"),
        ] {
            wait_for_route(lab.node(id), prefix, exists);
        }
        let server = listen(lab.node(4));
        for (user, address) in [0, 5]
            .into_iter()
            .flat_map(|id| Internet::SERVERS.map(|it| (id, it)))
        {
            exchange(&connect(lab.node(user), &server, address), 300_000);
        }
        for (user, address) in [0, 5]
            .into_iter()
            .flat_map(|id| Internet::SERVERS.map(|it| (id, it)))
        {
            // IPv6 has no smaller packets to fall back to, and the kernel fragments no tunnel's.
            if (is_uplink, mtu, address.is_ipv6()) == (false, 1280, true) {
                continue;
            }
            let large = FlowSpec {
                bytes: 3000,
                ..FlowSpec::new(user, 4, 20.0).to(address)
            };
            lab.flow(large).unwrap().wait_for_delivery(5).unwrap();
        }
    }
}

#[test]
fn a_socket_that_is_bound_to_the_mesh_s_interface_reaches_the_internet() {
    let lab = with_hosts(Topology::chain(3), 1);
    let _internet = Internet::new(&lab, 3, &[2]).unwrap();
    start(&lab, &[(0, ""), (1, ""), (2, "--gateway")]);
    for (prefix, server) in [DEFAULT, "::/0"].into_iter().zip(Internet::SERVERS) {
        wait_for_route(lab.node(0), prefix, exists);
        lab.node(0)
            .run(&format!("ping -c1 -w30 -s2000 -I wlan0 {server}"))
            .unwrap();
    }
}

#[test]
fn a_node_that_starts_out_of_range_asks_for_as_long_as_it_has_a_reason() {
    let lab = with_hosts(Topology::new(3, []), 2);
    let (_internet, _hotspot) = (
        Internet::new(&lab, 3, &[0]).unwrap(),
        put_behind(&lab, 2, 4, 78),
    );
    start(&lab, &[(1, ""), (2, "--announce 10.78.0.0/24")]);
    let sent = |id| {
        lab.node(id).status()["counters"]["control_bytes_sent"]
            .as_u64()
            .unwrap()
    };
    let uptime = || lab.node(2).status()["uptime_ms"].as_u64().unwrap();
    wait_until("the start's messages to end", || Ok(uptime() > 12_000)).unwrap();
    let (quiet, since) = (sent(1), uptime());
    wait_until("a while", || Ok(uptime() > since + 2000)).unwrap();
    assert_eq!(sent(1), quiet);
    wait_until("a waiting program to make it ask", || {
        assert!(lab.node(1).ping(Internet::SERVER).is_err());
        Ok(sent(1) > quiet)
    })
    .unwrap();

    // A subnet is announced again only after 30 s.
    start(&lab, &[(0, "--gateway")]);
    let since = lab.node(0).status()["uptime_ms"].as_u64().unwrap();
    let gateway_uptime = || lab.node(0).status()["uptime_ms"].as_u64().unwrap();
    wait_until("the gateway's start to end", || {
        Ok(gateway_uptime() > since + 2500)
    })
    .unwrap();
    (1..3).for_each(|id| lab.set_link(0, id, Link::CLEAN).unwrap());
    wait_for_route(lab.node(0), "10.78.0.0/24", exists);
    wait_for_gateway(&lab, 1, 0);
    assert!(uptime() < 29_000, "only the refresh has told of the subnet");
}
