//! Prefixes and `all`, whose groups go only where someone listens.

use std::net::IpAddr;

use netns_tests::{Cable, Lab, Node, Router, Topology, wait_until};

use crate::programs::{Member, Sender, numbered};
use crate::{GROUP, GROUP6, WLAN, counter, start_each, wait_for_silence};

fn all(more: &str) -> Router {
    Router::manetd_with(format!("--multicast all {more}").split_whitespace())
}

fn wait_for_listening(node: &Node, group: IpAddr, wanted: bool) {
    wait_until(&format!("{node} to follow {group}"), || {
        let groups = &node.status()["multicast"]["listening"];
        Ok(groups
            .as_array()
            .unwrap()
            .contains(&group.to_string().into())
            == wanted)
    })
    .unwrap();
}

#[test]
fn a_group_goes_to_its_listeners_and_no_further() {
    let lab = Lab::builder(Topology::chain(6))
        .ipv6()
        .build(all(""))
        .unwrap();
    let prefixes = Router::manetd_with(["--multicast", "239.0.0.0/8,ff02::/16"]);
    let none = Router::manetd();
    start_each(
        &lab,
        &[all(""), none.clone(), prefixes, all(""), none, all("")],
    );
    let beyond = || {
        (3..6)
            .map(|it| counter(lab.node(it), "received"))
            .sum::<u64>()
    };
    let carry = |group, node: usize| {
        let mut member = Member::new(lab.node(node).netns(), group, None);
        let sent = numbered(&format!("for {node}"), 20, 1452);
        Sender::new(lab.node(0).netns(), group, None).talk(&sent);
        member.expect(&sent);
    };
    carry(GROUP, 2);
    carry(GROUP6, 2);
    assert_eq!(beyond(), 0);
    wait_for_silence(&lab);
    carry(GROUP, 5);

    wait_for_listening(lab.node(5), GROUP, false);
    let sender = Sender::new(lab.node(0).netns(), GROUP, None);
    wait_until("the group to stop at its source", || {
        let before = beyond();
        sender.talk(&numbered("for nobody", 10, 100));
        Ok(beyond() == before)
    })
    .unwrap();
}

#[test]
fn a_phone_gets_the_groups_that_it_has_joined_even_before_the_daemon_started() {
    let mut topology = Topology::chain(3);
    topology.add_host("phone");
    let lab = Lab::builder(topology).ipv6().build(all("")).unwrap();
    let (hotspot, phone) = (lab.node(2), lab.node(3));
    let ends = [(hotspot, "10.78.0.1/24"), (phone, "10.78.0.9/24")];
    let _cable = Cable::new("eth0", ends).unwrap();
    let mut members = [GROUP, GROUP6].map(|it| Member::new(phone.netns(), it, Some("eth0")));
    start_each(&lab, &[all(""), all(""), all("--announce 10.78.0.0/24")]);
    for (group, member) in [GROUP, GROUP6].into_iter().zip(&mut members) {
        wait_for_listening(hotspot, group, true);
        let mut base = Member::new(lab.node(0).netns(), group, WLAN);
        let (down, up) = (numbered("down", 5, 100), numbered("up", 5, 100));
        Sender::new(lab.node(0).netns(), group, WLAN).talk(&down);
        Sender::new(phone.netns(), group, Some("eth0")).talk(&up);
        let both = [down, up].concat();
        member.expect(&both);
        base.expect(&both);
    }
    drop(members);
    wait_for_listening(hotspot, GROUP, false);
    wait_for_listening(hotspot, GROUP6, false);
}

#[test]
fn cyclone_dds_finds_its_peer_and_plays_ping_pong_three_hops_away() {
    let lab = Lab::start(Topology::chain(4), all("")).unwrap();
    let ddsperf = |node: usize, arguments: &str| {
        let mut command = lab.node(node).command("ddsperf");
        command.args(arguments.split(' '));
        lab.node(node).spawn(command).unwrap()
    };
    let _pong = ddsperf(3, "-D 60 pong");
    let mut ping = ddsperf(
        0,
        "-D 3 -Qminmatch:1 -Qinitwait:20 -Qroundtrips:40 ping 20Hz",
    );
    assert!(ping.wait().unwrap().success(), "{}", ping.log());
    assert!(ping.log().contains("mean"), "{}", ping.log());
}
