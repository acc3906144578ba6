//! Multicast with real daemons and ordinary sockets. `--nocapture` shows the figures.

mod any_group;
mod avahi;
mod broadcast;
mod hosts;
mod programs;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::thread::sleep;
use std::time::Duration;

use netns_tests::{
    Forger, INTERFACE, KeyFile, Lab, Link, Node, RawUdp, Router, Sniffer, Topology, trial_length,
    wait_until,
};

use self::programs::{Member, Sender, numbered};

const GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 2, 3, 1));
const GROUP6: IpAddr = IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb));
const WLAN: Option<&str> = Some(INTERFACE);

/// A daemon with both groups, and further arguments.
fn router(more: &str) -> Router {
    let line = format!("--multicast {GROUP} --multicast {GROUP6} {more}");
    Router::manetd_with(line.split_whitespace())
}

fn mesh(topology: Topology) -> Lab {
    Lab::builder(topology).ipv6().start(router("")).unwrap()
}

/// Starts each node's own daemon.
fn start_each(lab: &Lab, routers: &[Router]) {
    for (node, router) in lab.nodes().iter().zip(routers) {
        node.start(router).unwrap();
    }
}

fn members(nodes: &[Node], group: IpAddr, interface: Option<&str>) -> Vec<Member> {
    let member = |node: &Node| Member::new(node.netns(), group, interface);
    nodes.iter().map(member).collect()
}

fn counter(node: &Node, name: &str) -> u64 {
    let status = node.status();
    status["multicast"]["counters"][name].as_u64().unwrap()
}

/// After this no repair, and so no duplicate, is on its way.
fn wait_for_silence(lab: &Lab) {
    wait_until("the mesh to fall silent", || {
        let before = lab.counters()?;
        sleep(Duration::from_millis(2600));
        Ok(lab.counters()?.since(&before).control().packets == 0)
    })
    .unwrap();
    lab.check_daemons().unwrap();
}

#[test]
fn four_lossy_hops_lose_next_to_nothing_and_fall_silent() {
    let key = KeyFile::generate().unwrap();
    let chain = Topology::chain(5).with_every_link(Link::lossy(0.1));
    let router = router(&format!("--key-file {}", key.path().display()));
    let lab = Lab::start(chain, router).unwrap();
    let mut members = members(lab.nodes(), GROUP, WLAN);
    let sent = numbered("voice", 20 * trial_length().as_secs() as usize, 160);
    Sender::new(lab.node(0).netns(), GROUP, WLAN).talk(&sent);
    wait_for_silence(&lab);
    for (hops, member) in members.iter_mut().enumerate() {
        member.expect_of((sent.len() * 99).div_ceil(100), &sent);
        println!("{hops} hops: {} of {}", member.got().len(), sent.len());
    }
}

#[test]
fn in_a_room_of_forty_a_packet_is_sent_at_most_four_times() {
    let lab = Lab::start(Topology::room(40), router("")).unwrap();
    let mut members = members(lab.nodes(), GROUP, None);
    let sniffers: Vec<_> = lab.nodes().iter().map(Sniffer::open).collect();
    let sent = numbered("map", 40, 100);
    Sender::new(lab.node(0).netns(), GROUP, None).talk(&sent);
    wait_for_silence(&lab);
    members.iter_mut().for_each(|member| member.expect(&sent));

    // A broadcast reaches all the others, and is counted once. A unicast reaches one.
    let mut copies = vec![0.0; sent.len()];
    for (sniffer, node) in sniffers.into_iter().zip(lab.nodes()) {
        let sniffer = sniffer.unwrap();
        while let Some((_, frame)) = sniffer.receive().unwrap() {
            let hearers = if frame.destination() == node.address() {
                1.0
            } else {
                39.0
            };
            if let Some(serial) = sent.iter().position(|it| frame.payload().ends_with(it)) {
                copies[serial] += 1.0 / hearers;
            }
        }
    }
    let copies: Vec<_> = copies
        .into_iter()
        .map(|it: f64| it.round() as u32)
        .collect();
    println!("frames for each packet: {copies:?}");
    assert!(copies.iter().all(|it| (1..=4).contains(it)), "{copies:?}");
}

#[test]
fn datagrams_of_any_size_and_repeats_cross_in_both_families() {
    let lab = mesh(Topology::chain(3));
    for (group, interface) in [(GROUP, None), (GROUP6, WLAN), (GROUP6, None)] {
        let mut members = members(lab.nodes(), group, interface);
        let sender = Sender::new(lab.node(0).netns(), group, interface);
        let lengths = [0, 1, 1300, 1452, 1472, 1473, 4000, 30_000];
        let mut sent: Vec<_> = lengths.iter().map(|&it| vec![it as u8; it]).collect();
        sent.extend(vec![b"the same again".to_vec(); 10]);
        sender.talk(&sent);
        sent.sort();
        for member in &mut members {
            wait_until("all to come", || Ok(member.got().len() >= sent.len())).unwrap();
            let mut got = member.got().to_vec();
            got.sort();
            assert!(got == sent, "{group}: {} came", got.len());
        }
    }
}

#[test]
fn either_family_carries_the_groups_of_both() {
    let lab = Lab::builder(Topology::chain(3))
        .ipv6()
        .build(router(""))
        .unwrap();
    // The first keeps only IPv6, and the last only a link-local address of it.
    lab.node(0).run("ip -4 address flush dev wlan0").unwrap();
    lab.node(2)
        .run("ip -6 address flush dev wlan0 scope global")
        .unwrap();
    start_each(&lab, &[router(""), router(""), router("")]);
    for (group, from) in [(GROUP6, 0), (GROUP6, 2), (GROUP, 2)] {
        let mut members = members(lab.nodes(), group, None);
        let sent = numbered(&format!("from {from}"), 5, 1452);
        Sender::new(lab.node(from).netns(), group, None).talk(&sent);
        members.iter_mut().for_each(|member| member.expect(&sent));
    }
}

#[test]
fn a_node_without_the_option_relays_and_other_groups_stay_on_their_link() {
    let lab = Lab::builder(Topology::chain(3)).build(router("")).unwrap();
    start_each(&lab, &[router(""), Router::manetd(), router("")]);
    let other = IpAddr::from([239, 9, 9, 9]);
    let (local, carried) = (numbered("local", 5, 50), numbered("carried", 5, 50));

    let mut near_and_far = members(&lab.nodes()[1..], other, WLAN);
    Sender::new(lab.node(0).netns(), other, WLAN).talk(&local);
    near_and_far[0].expect(&local);
    let mut members = members(&lab.nodes()[1..], GROUP, WLAN);
    Sender::new(lab.node(0).netns(), GROUP, WLAN).talk(&carried);
    members[1].expect(&carried);
    members[0].expect(&[]);
    assert_eq!(counter(lab.node(2), "received"), 5);
}

#[test]
fn an_outsider_can_neither_send_nor_cause_relaying() {
    let key = KeyFile::generate().unwrap();
    let keyed = router(&format!("--key-file {}", key.path().display()));
    let lab = Lab::builder(Topology::chain(4)).build(router("")).unwrap();
    start_each(&lab, &[router(""), keyed.clone(), keyed, Router::None]);
    let mut members = members(&lab.nodes()[1..3], GROUP, WLAN);
    let recorder = Sniffer::open(lab.node(3)).unwrap();
    let strange = numbered("strange", 5, 50);
    // One has a daemon with no key, and the other sends bare frames.
    for outsider in [0, 3] {
        Sender::new(lab.node(outsider).netns(), GROUP, WLAN).talk(&strange);
    }
    wait_until("the outsider to be listed", || {
        Ok(lab
            .node(1)
            .manetctl("status")?
            .contains("10.77.0.1 has no key"))
    })
    .unwrap();
    assert_eq!(
        counter(lab.node(1), "summaries_sent") + counter(lab.node(2), "summaries_sent"),
        0
    );

    let sent = numbered("true", 5, 50);
    Sender::new(lab.node(2).netns(), GROUP, WLAN).talk(&sent);
    let recorded: Vec<RawUdp> = std::iter::from_fn(|| recorder.receive().unwrap())
        .map(|it| it.1)
        .collect();
    let forger = Forger::open(lab.node(0)).unwrap();
    for message in recorded.iter().filter(|it| it.destination().is_broadcast()) {
        forger.send(message).unwrap();
    }
    wait_for_silence(&lab);
    members.iter_mut().for_each(|member| member.expect(&sent));
    assert_eq!(counter(lab.node(0), "received"), 0);
}

#[test]
fn a_flood_is_cut_to_the_rate() {
    let config = format!("multicast = [\"{GROUP}\"]\nmulticast_rate = 20");
    let lab = Lab::start(Topology::chain(3), Router::manetd_configured(&config)).unwrap();
    let mut member = Member::new(lab.node(2).netns(), GROUP, None);
    let (sender, sent) = (
        Sender::new(lab.node(0).netns(), GROUP, None),
        numbered("flood", 1000, 50),
    );
    let start = std::time::Instant::now();
    sent.iter().for_each(|payload| sender.send(payload));
    wait_until("all to be judged", || {
        Ok(counter(lab.node(0), "sent") + counter(lab.node(0), "limited") == 1000)
    })
    .unwrap();
    let taken = counter(lab.node(0), "sent");
    assert!((64..=64 + 20 * (start.elapsed().as_secs() + 1)).contains(&taken));
    member.expect_of(taken as usize, &sent);
    assert!(
        lab.node(0)
            .log()
            .contains("exceeds multicast_rate, 20 packets a second")
    );
}
