//! Uplinks to an internet that is one more namespace.

use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use netns_tests::{
    FlowSpec, Internet, KeyFile, Lab, Node, NodeId, Signal, TIMEOUT, Topology, Transfer, wait_for,
    wait_until,
};

use crate::{
    exists, has_two_next_hops, loses_nothing, put_behind, route, start, wait_for_route, with_hosts,
};

pub const DEFAULT: &str = "0.0.0.0/0";

pub fn wait_for_gateway(lab: &Lab, node: NodeId, gateway: NodeId) {
    let far_end = format!("dst {} ", lab.address(gateway));
    wait_for_route(lab.node(node), DEFAULT, |it| it.contains(&far_end));
}

/// The source address with which a packet from `node` reaches the internet, if one does within a
/// second.
pub fn seen_as(node: &Node, internet: &Node) -> Option<IpAddr> {
    let open = |node: &Node| {
        node.netns()
            .enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))
            .unwrap()
    };
    let (sender, server) = (open(node), open(internet));
    let target = (Internet::SERVER, server.local_addr().unwrap().port());
    server
        .set_read_timeout(Some(Duration::from_secs(1)))
        .unwrap();
    sender.send_to(b"who am I?", target).ok()?;
    Some(server.recv_from(&mut [0; 16]).ok()?.1.ip())
}

pub fn wait_to_be_seen(node: &Node, internet: &Node) -> String {
    let seen = wait_for("a packet to get out", TIMEOUT, || {
        Ok(seen_as(node, internet))
    });
    seen.unwrap().to_string()
}

#[test]
fn a_late_node_and_a_phone_behind_it_use_an_uplink_for_as_long_as_there_is_one() {
    let lab = with_hosts(Topology::chain(4), 2);
    let (internet, _hotspot) = (
        Internet::new(&lab, 4, &[0]).unwrap(),
        put_behind(&lab, 3, 5, 78),
    );
    let before = lab.node(0).snapshot().unwrap();
    start(&lab, &[(0, "--gateway"), (1, ""), (2, "")]);
    wait_for_gateway(&lab, 2, 0);
    start(&lab, &[(3, "--announce 10.78.0.0/24,fd78::/64")]);
    for (id, prefix) in [
        (3, DEFAULT),
        (3, "::/0"),
        (0, "10.78.0.0/24"),
        (0, "fd78::/64"),
    ] {
        wait_for_route(lab.node(id), prefix, exists);
    }
    for (id, server) in [3, 5]
        .into_iter()
        .flat_map(|id| Internet::SERVERS.map(|it| (id, it)))
    {
        lab.node(id).ping(server).unwrap();
        let transfer = Transfer::start(lab.node(id), lab.node(4), server, None).unwrap();
        transfer.wait_for_delivery(1_000_000).unwrap();
        transfer.finish().unwrap();
    }
    assert_eq!(wait_to_be_seen(lab.node(5), lab.node(4)), "198.18.1.2");

    // The uplink's network gets no way in.
    lab.node(4)
        .run("ip route add 10.77.0.0/16 via 198.18.1.2")
        .unwrap();
    assert!(lab.node(4).run("ping -c1 -W1 10.77.0.2").is_err());

    internet.uplink(0).unplug().unwrap();
    wait_for_route(lab.node(3), DEFAULT, str::is_empty);
    internet.uplink(0).mend().unwrap();
    wait_for_gateway(&lab, 3, 0);
    lab.node(0).stop_daemon(Signal::SIGTERM).unwrap();
    wait_for_route(lab.node(3), DEFAULT, str::is_empty);
    assert_eq!(lab.node(0).snapshot().unwrap(), before);
}

#[test]
fn a_cut_on_the_way_to_a_gateway_loses_nothing() {
    let lab = with_hosts(Topology::ladder(), 1);
    let _internet = Internet::new(&lab, 6, &[5]).unwrap();
    start(
        &lab,
        &[
            (0, ""),
            (1, ""),
            (2, ""),
            (3, ""),
            (4, ""),
            (5, "--gateway"),
        ],
    );
    wait_for_gateway(&lab, 0, 5);
    let flow = lab
        .flow(FlowSpec::new(0, 6, 100.0).to(Internet::SERVER))
        .unwrap();
    wait_for_route(lab.node(0), lab.address(5), has_two_next_hops);
    loses_nothing(flow, || {
        let path = lab.data_path(0, 5)?;
        lab.cut(path[1], path[2])
    });
}

#[test]
fn a_node_keeps_to_one_gateway_and_moves_when_it_is_lost() {
    // Node 2 is nearer to the gateway 3, and its way to the gateway 0 leads through 1.
    let lab = with_hosts(Topology::chain(4), 1);
    let internet = Internet::new(&lab, 4, &[0, 3]).unwrap();
    let checked = format!("--gateway --gateway-check {}", Internet::SERVER);
    start(&lab, &[(0, &checked), (1, ""), (2, "")]);
    assert_eq!(wait_to_be_seen(lab.node(2), lab.node(4)), "198.18.1.2");
    start(&lab, &[(3, "--gateway")]);
    let stands_by = || Ok(lab.node(2).manetctl("networks")?.matches("standby").count() == 2);
    wait_until("the other gateway to be known", stands_by).unwrap();
    assert_eq!(wait_to_be_seen(lab.node(2), lab.node(4)), "198.18.1.2");

    // The uplink is up, and leads nowhere.
    internet.uplink(0).cut().unwrap();
    wait_for_gateway(&lab, 2, 3);
    assert_eq!(wait_to_be_seen(lab.node(2), lab.node(4)), "198.18.2.2");
    internet.uplink(0).mend().unwrap();
    wait_until("the first gateway to be back", stands_by).unwrap();

    let flow = lab
        .flow(FlowSpec::new(2, 4, 50.0).to(Internet::SERVER))
        .unwrap();
    flow.wait_for_delivery(50).unwrap();
    assert_eq!(wait_to_be_seen(lab.node(2), lab.node(4)), "198.18.2.2");
    lab.power_off(3).unwrap();
    flow.wait_for_delivery(50).unwrap();
    assert_eq!(wait_to_be_seen(lab.node(2), lab.node(4)), "198.18.1.2");

    lab.power_off(0).unwrap();
    wait_for_route(lab.node(2), DEFAULT, str::is_empty);
}

#[test]
fn a_default_route_of_its_own_is_kept_and_a_gateway_relays_another_s_answers() {
    let lab = with_hosts(Topology::chain(3), 1);
    let _internet = Internet::new(&lab, 3, &[0, 1]).unwrap();
    let own = route(lab.node(1), DEFAULT);
    start(&lab, &[(0, "--gateway"), (1, ""), (2, "")]);
    assert_eq!(wait_to_be_seen(lab.node(2), lab.node(3)), "198.18.1.2");
    assert_eq!(route(lab.node(1), DEFAULT), own);

    lab.node(1).stop_daemon(Signal::SIGTERM).unwrap();
    start(&lab, &[(1, "--gateway")]);
    wait_until("a hundred answers in a row", || {
        let pings = lab
            .node(2)
            .run(&format!("ping -c100 -i0.01 -q {}", Internet::SERVER));
        Ok(pings.is_ok_and(|it| it.contains(" 0% packet loss")))
    })
    .unwrap();
    wait_for_gateway(&lab, 2, 0);
    assert_eq!(lab.node(1).status()["forwarding"], true);

    lab.node(1).run("ip route del default").unwrap();
    wait_for_gateway(&lab, 1, 0);
}

#[test]
fn a_keyed_gateway_serves_members_only() {
    let lab = with_hosts(Topology::room(3), 1);
    let (_internet, key) = (
        Internet::new(&lab, 3, &[0]).unwrap(),
        KeyFile::generate().unwrap(),
    );
    let keyed = format!("--key-file {}", key.path().display());
    start(
        &lab,
        &[(0, &format!("{keyed} --gateway")), (1, &keyed), (2, "")],
    );
    wait_to_be_seen(lab.node(1), lab.node(3));

    let outsider = lab.node(2);
    assert_eq!(route(outsider, DEFAULT), "");
    outsider.stop_daemon(Signal::SIGTERM).unwrap();
    outsider
        .run("ip link add guess up type vxlan gpe external dstport 4790")
        .unwrap();
    for way in [
        "via 10.77.0.1",
        "via 10.77.0.2",
        "encap ip id 1 dst 10.77.0.1 ttl 64 dev guess",
    ] {
        outsider
            .run(&format!("ip route replace default {way}"))
            .unwrap();
        assert_eq!(seen_as(outsider, lab.node(3)), None, "{way}");
    }
}
