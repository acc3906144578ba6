//! The protocols together, on the in-memory network.

mod sim;

use manetd_proto::auth::Key;
use manetd_proto::diagnostics::{Answer, Question};
use manetd_proto::engine::Settings;
use manetd_proto::multicast::Reach;
use manetd_proto::stack::Output;
use manetd_proto::wire::Family::{V4, V6};
use manetd_proto::wire::Item;

use self::sim::{Air, Driver, Hardware, Net, address, ms, secs, shapes};

#[test]
fn every_protocol_crosses_a_mesh_with_a_key_and_none_reaches_a_node_without() {
    let mut net = Net::quiet(4, &shapes::chain(4), Air::CLEAN, 1);
    (0..3).for_each(|node| net.hosts[node].keys = vec![Key::new([7; 32])]);
    let prefix = "10.78.0.0/24".parse().unwrap();
    let item = Item {
        kind: Item::NETWORK,
        prefix,
    };
    for node in 0..4 {
        net.set_families(node, &[V4, V6]);
        let items = Vec::from_iter((node == 0).then_some(item));
        net.call(node, |stack, now| stack.announce(now, V4, 1, items));
    }
    net.run(secs(2));
    let flows = [2, 3].map(|sink| net.flow(0, sink, 10, 10));
    let group = (address(0), [239, 1, 1, 1].into());
    net.call(0, |stack, now| {
        stack.originate(now, (group, Reach::Everywhere), [2; 6], b"hello")
    });
    assert!(matches!(net.ask(0, Question::Nodes), Answer::Nodes(nodes) if nodes.len() == 3));
    net.run(secs(2));

    let reached = |node: usize| {
        let announcements = net.stack(node).gossip(V4).unwrap().others().count();
        (
            net.flows[flows[node - 2]].arrived.len(),
            net.hosts[node].multicast.len(),
            announcements,
        )
    };
    assert_eq!([2, 3].map(reached), [(10, 1, 1), (0, 0, 0)]);
    let mut outputs = net.hosts[2].others.iter();
    assert!(outputs.any(|it| matches!(it, Output::Unauthenticated(..))));
}

#[test]
fn a_family_that_stops_withdraws_its_routes_and_its_announcement_and_leaves_the_other() {
    let mut net = Net::quiet(2, &shapes::chain(2), Air::CLEAN, 1);
    let prefix = "10.78.0.0/24".parse().unwrap();
    for (node, items) in [
        (
            0,
            vec![Item {
                kind: Item::NETWORK,
                prefix,
            }],
        ),
        (1, Vec::new()),
    ] {
        net.set_families(node, &[V4, V6]);
        net.call(node, |stack, now| stack.announce(now, V4, 1, items));
    }
    net.flow(0, 1, 10, 10);
    net.run(secs(1));
    let state = |net: &Net| {
        (
            net.next_hops(0, 1),
            net.stack(1).gossip(V4).unwrap().others().count(),
        )
    };
    assert_eq!(state(&net), (vec![1], 1));
    net.call(0, |stack, now| stack.stop(now, V4));
    net.run(secs(1));
    assert_eq!(state(&net), (vec![], 0));
    assert!(matches!(net.ask(0, Question::Nodes), Answer::Nodes(nodes) if nodes.len() == 2));
}

/// A route in use is checked now and then, unless the channel is crowded.
#[test]
fn multicast_over_ipv4_crowds_a_slow_radio_for_ipv6_too() {
    let checks = |multicast_bytes| {
        let hardware = Hardware::USUAL.in_family(V6);
        let mut net = Net::with(hardware, shapes::LADDER, vec![Settings::default(); 6], 1);
        (0..6).for_each(|node| net.set_families(node, &[V4, V6]));
        net.driver = Some(Driver {
            kbps: 2000,
            claims_kbps: None,
            reports_failures: true,
        });
        net.flow(0, 5, 4, 200);
        let group = (address(0), [239, 1, 1, 1].into());
        let mut checks_after = |packets| {
            for _ in 0..packets {
                let packet = vec![0; multicast_bytes];
                net.call(0, |stack, now| {
                    stack.originate(now, (group, Reach::Everywhere), [2; 6], &packet)
                });
                net.run(ms(20));
            }
            net.counters(0).checks_sent
        };
        let before = checks_after(250);
        checks_after(1000) - before
    };
    let (quiet, crowded) = (checks(0), checks(1000));
    assert!(crowded <= 1 && quiet > 3, "{quiet} and {crowded}");
}
