//! Encryption between neighbours.

use manetd_proto::auth::{Key, Reason};
use manetd_proto::closed::Authority;
use manetd_proto::diagnostics::{Answer, Question};
use manetd_proto::multicast::Reach;
use manetd_proto::stack::Protocol;
use manetd_proto::wire::Family::{V4, V6};
use manetd_proto::wire::closed::{HANDSHAKE, REFUSAL};

use crate::sim::shapes::{LADDER, chain, pairs};
use crate::sim::{Air, Net, address, ms, secs, seeds};
use crate::{closed, invite, reasons, settle};

fn names(net: &mut Net, node: usize) -> Vec<String> {
    let Answer::Nodes(nodes) = net.ask(node, Question::Nodes) else {
        panic!("no list of nodes");
    };
    nodes
        .iter()
        .map(|it| it.name.as_ref().map_or(String::new(), ToString::to_string))
        .collect()
}

#[test]
fn every_protocol_crosses_it_and_nothing_on_the_air_is_in_the_clear() {
    const PAYLOAD: &[u8] = b"a secret for the group";
    let (mut net, authority) = closed(&chain(4), Air::CLEAN, 1);
    let mut identity = invite(&authority, 3);
    identity = authority.invite(
        "hidden-name".parse().unwrap(),
        identity.member().addresses.clone(),
    );
    net.hosts[3].identity = Some(identity);
    (0..4).for_each(|node| net.set_families(node, &[V4, V6]));
    net.call(3, |stack, now| {
        stack.set_name(now, "hidden-name".parse().ok())
    });
    net.run(secs(1));
    let flow = net.flow(0, 3, 10, 10);
    let group = ((address(0), [239, 1, 1, 1].into()), Reach::Everywhere);
    net.call(0, |stack, now| stack.originate(now, group, [2; 6], PAYLOAD));
    assert_eq!(names(&mut net, 0), ["n0", "n1", "n2", "hidden-name"]);
    assert_eq!(
        (net.flows[flow].lost(), net.hosts[3].multicast.len()),
        (0, 1)
    );
    for frame in &net.sniffed {
        assert!((HANDSHAKE..=REFUSAL).contains(&frame.bytes[0]) && frame.bytes.len() < 1232);
        for secret in [PAYLOAD, b"hidden-name", &[10, 77, 0, 4]] {
            assert!(!frame.bytes.windows(secret.len()).any(|it| it == secret));
        }
    }
    settle(&mut net);
}

#[test]
fn a_cut_loses_nothing_and_an_idle_day_costs_no_handshake() {
    for seed in seeds(5) {
        let (mut net, _) = closed(LADDER, Air::CLEAN, seed);
        net.run(secs(23 * 3600));
        assert!(net.sniffed.is_empty());
        let flow = net.flow(0, 5, 100, 600);
        net.run(secs(3));
        assert_eq!(net.sent(Protocol::Authentication).count(), 0);
        let path = net.path_of(flow);
        net.cut(path[1], path[2]);
        net.run(secs(5));
        assert_eq!(net.flows[flow].lost(), 0, "seed {seed}");
    }
}

#[test]
fn old_keys_are_replaced_under_a_flow_which_loses_nothing() {
    for seed in seeds(3) {
        let (mut net, _) = closed(&chain(4), Air::CLEAN, seed);
        net.run(secs(24 * 3600 - 60));
        let flow = net.flow(0, 3, 20, 2000);
        net.run(secs(102));
        assert!(net.sniffed.iter().any(|it| it.bytes[0] == HANDSHAKE));
        assert_eq!(
            (net.flows[flow].lost(), net.total(|it| it.links_lost)),
            (0, 0),
            "seed {seed}"
        );
        settle(&mut net);
    }
}

#[test]
fn nodes_meet_in_a_crowd_over_lossy_links_and_after_any_restart() {
    for seed in seeds(3) {
        let (mut net, _) = closed(&pairs(12), Air::lossy(0.3), seed);
        assert_eq!(names(&mut net, 0).len(), 12, "seed {seed}");
        let (mut net, _) = closed(&chain(5), Air::lossy(0.2), seed);
        for node in 0..5 {
            net.start(node);
            let flow = net.flow(0, 4, 20, 40);
            net.run(secs(5));
            assert!(net.flows[flow].delivery() > 0.9, "seed {seed}, node {node}");
        }
    }
}

#[test]
fn a_recording_is_taken_neither_twice_nor_late_nor_changed() {
    let (mut net, _) = closed(&chain(2), Air::CLEAN, 1);
    let send = |net: &mut Net, packet: &[u8]| {
        let group = ((address(0), [239, 1, 1, 1].into()), Reach::Everywhere);
        net.call(0, |stack, now| stack.originate(now, group, [2; 6], packet));
        net.sent(Protocol::Multicast).last().unwrap().bytes.clone()
    };
    net.deafen(0, 1);
    let (withheld, _) = (send(&mut net, b"withheld"), net.run(secs(10)));
    let prompt = send(&mut net, b"prompt");
    for bit in 0..8 * prompt.len() {
        let mut changed = prompt.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        net.inject(1, 0, 1, changed);
    }
    net.inject(1, 0, 2, prompt.clone());
    net.inject(1, 0, 1, withheld.clone());
    assert_eq!(net.hosts[1].multicast, []);
    (0..2).for_each(|_| net.inject(1, 0, 1, prompt.clone()));
    assert_eq!(net.hosts[1].multicast.len(), 1);
    assert_eq!(
        net.stack(1)
            .authentication(net.now)
            .next()
            .unwrap()
            .counters
            .replays,
        1
    );
    net.join(0, 1, Air::CLEAN);
    settle(&mut net);
    for is_restarted in [false, true] {
        is_restarted.then(|| net.start(1));
        net.run(ms(100));
        [&withheld, &prompt]
            .into_iter()
            .for_each(|it| net.inject(1, 0, 1, it.clone()));
        settle(&mut net);
        assert_eq!(net.hosts[1].multicast.len(), 1);
    }
}

#[test]
fn both_sides_learn_why_one_is_refused_and_it_gets_no_route() {
    for case in 0..5 {
        let (mut net, authority) = closed(&chain(3), Air::CLEAN, 1);
        let (identity, inside, outside) = match case {
            0 | 1 => (None, Reason::NoIdentity, Some(Reason::IdentityRequired)),
            2 => (
                Some(invite(&Authority::generate(), 2)),
                Reason::OtherAuthority,
                Some(Reason::OtherAuthority),
            ),
            // It has the mesh's key, as a revoked node has, and signs for itself.
            3 => {
                let mesh_key = authority.mesh_key.clone();
                let mut identity = invite(
                    &Authority {
                        mesh_key,
                        ..Authority::generate()
                    },
                    2,
                );
                identity.trust = authority.trust();
                (Some(identity), Reason::OtherAuthority, None)
            }
            _ => (Some(invite(&authority, 7)), Reason::WrongAddress, None),
        };
        net.hosts[2].identity = identity;
        net.hosts[2].keys = Vec::from_iter((case == 1).then(|| Key::new([1; 32])));
        net.start(2);
        net.run(secs(3));
        let flows = [net.flow(2, 0, 10, 10), net.flow(0, 2, 10, 10)];
        settle(&mut net);
        assert_eq!(
            flows.map(|it| net.flows[it].arrived.len()),
            [0, 0],
            "case {case}"
        );
        assert_eq!(reasons(&net, 1), [inside], "case {case}");
        assert!(
            outside.is_none_or(|it| reasons(&net, 2) == [it]),
            "case {case}: {:?}",
            reasons(&net, 2)
        );
    }
}

#[test]
fn a_member_cannot_take_another_s_name() {
    let (mut net, _) = closed(&chain(4), Air::CLEAN, 1);
    net.power_off(3);
    net.call(2, |stack, now| stack.set_name(now, "n3".parse().ok()));
    assert_eq!(names(&mut net, 0), ["n0", "n1"]);
}
