//! What a stranger and a dishonest member can't do.

use std::net::{Ipv4Addr, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use netns_tests::{Internet, Lab, Node, Phone, Router, Topology, wait_until};

use super::{SECRET, closed, socket, tell};
use crate::tests;

const ANY: Ipv4Addr = Ipv4Addr::UNSPECIFIED;

pub fn tests() -> Vec<libtest_mimic::Trial> {
    tests![
        a_stranger_reaches_nothing_and_changes_no_route,
        a_member_cannot_speak_from_another_s_address
    ]
}

fn expect_silence(sockets: &[UdpSocket]) {
    sleep(Duration::from_secs(2));
    for socket in sockets {
        let got = socket.recv_from(&mut [0; 100]);
        assert!(got.is_err(), "{got:?}");
    }
}

fn bound(node: &Node, address: Ipv4Addr, port: u16) -> Result<UdpSocket> {
    let socket = node
        .netns()
        .enter(|| Ok(UdpSocket::bind((address, port))?))?;
    socket.set_nonblocking(true)?;
    socket.set_broadcast(true)?;
    Ok(socket)
}

fn a_stranger_reaches_nothing_and_changes_no_route() -> Result<()> {
    let mut topology = Topology::chain(3);
    let [phone, server] = ["phone", "internet"].map(|it| topology.add_host(it));
    let lab = Lab::builder(topology).ipv6().build(closed(""))?;
    let _internet = Internet::new(&lab, server, &[1])?;
    let phone = Phone::new(&lab, phone, 1)?;
    let [member, gateway, stranger, handset, server] =
        [0, 1, 2, phone.host, server].map(|it| lab.node(it));
    member.start(&closed(""))?;
    gateway.start(&closed(
        "--gateway --announce 10.78.0.0/16 --multicast all --broadcast",
    ))?;
    let mut services = Vec::new();
    for node in [member, gateway, handset, server] {
        services.push(socket(node, ANY)?);
    }
    for (address, service) in [
        (gateway.address(), 1),
        (phone.address, 2),
        (Internet::SERVER, 3),
    ] {
        tell(&services[0], address, &services[service])?;
    }
    // The mesh's own ports must be no way through a node.
    for (node, port) in [handset, server]
        .into_iter()
        .flat_map(|it| [(it, 654), (it, 6540)])
    {
        services.push(bound(node, ANY, port)?);
    }

    stranger.start(&Router::manetd())?;
    assert!(stranger.run("ping -c1 -W4 10.77.0.2").is_err());
    assert!(
        gateway
            .manetctl("status")?
            .contains("10.77.0.3 has no identity")
    );
    assert!(
        stranger
            .manetctl("status")?
            .contains("10.77.0.2 is in a closed mesh")
    );
    stranger.stop_daemon(netns_tests::Signal::SIGTERM)?;
    stranger.ip_batch(&format!(
        "neighbor replace 10.77.0.2 lladdr {} dev wlan0\nroute add default via 10.77.0.2\n\
         route add 10.77.0.0/24 via 10.77.0.2 dev wlan0 onlink\n",
        gateway.mac()
    ))?;
    let attack = |from| -> Result<()> {
        let nodes = [member.address(), gateway.address(), [10, 77, 0, 9].into()];
        let others = [
            phone.address,
            Internet::SERVER,
            Ipv4Addr::BROADCAST,
            [224, 0, 0, 1].into(),
        ];
        for port in [6969, 654, 6540] {
            let socket = bound(stranger, from, port)?;
            for (to, length) in nodes
                .into_iter()
                .chain(others)
                .flat_map(|it| [(it, 1), (it, 300)])
            {
                socket.send_to(SECRET.repeat(length).as_bytes(), (to, port))?;
            }
        }
        expect_silence(&services);
        Ok(())
    };
    sleep(Duration::from_secs(15));
    wait_until("the routes to expire", || {
        Ok(gateway.status()["routes"] == 0)
    })?;
    let counters = || {
        ["searches", "route_changes"].map(|it| gateway.status()["counters"][it].as_u64().unwrap())
    };
    let before = counters();
    attack(stranger.address())?;
    assert_eq!(counters(), before);

    stranger.ip_batch(&format!(
        "link set wlan0 address {}\naddress add 10.77.0.1/32 dev wlan0\nneighbor replace 10.77.0.2 lladdr {} dev wlan0\n",
        member.mac(),
        gateway.mac()
    ))?;
    attack(member.address())?;
    assert_eq!(gateway.status()["forwarding"], true);
    lab.check_daemons()
}

/// The gateway is the member with most room for it, since any address may be on the internet.
fn a_member_cannot_speak_from_another_s_address() -> Result<()> {
    let mut topology = Topology::chain(3);
    let server = topology.add_host("internet");
    let lab = Lab::builder(topology).ipv6().build(closed(""))?;
    let _internet = Internet::new(&lab, server, &[0])?;
    for (node, options) in lab.nodes().iter().zip(["--gateway", "", ""]) {
        node.start(&closed(options))?;
    }
    let (liar, victim) = (lab.node(0), lab.node(1));
    wait_until("a default route", || {
        Ok(!victim.run("ip route show default")?.is_empty())
    })?;
    victim.ping(Internet::SERVER)?;
    let service = [socket(victim, ANY)?];
    // Its daemon's own rules would translate a strange source.
    liar.stop_daemon(netns_tests::Signal::SIGKILL)?;
    let send_from = |address: Ipv4Addr| -> Result<()> {
        liar.ip_batch(&format!("address add {address}/32 dev lo"))?;
        socket(liar, address)?.send_to(SECRET.as_bytes(), (victim.address(), 6969))?;
        Ok(())
    };
    send_from([192, 0, 2, 1].into())?;
    wait_until("a packet from the internet", || {
        Ok(service[0].recv(&mut [0; 100]).is_ok())
    })?;
    send_from(lab.address(2))?;
    expect_silence(&service);
    Ok(())
}
