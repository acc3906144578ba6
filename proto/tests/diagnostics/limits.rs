//! Impatient users, and bad messages.

use std::collections::BTreeSet;

use manetd_proto::diagnostics::{Answer, Question};
use manetd_proto::wire::Family::V4;
use manetd_proto::wire::diagnostics::{Batch, Body, Inquiry, Message, NodeInfo, Query};

use crate::sim::*;
use crate::*;

fn inquiries(mesh: &Net) -> BTreeSet<Inquiry> {
    let messages = mesh
        .messages()
        .into_iter()
        .map(|it| Message::decode(it, V4).unwrap());
    messages.map(|message| message.inquiry).collect()
}

#[test]
fn asking_ten_times_a_second_for_a_minute_starts_few_inquiries() {
    for (question, expected) in [
        (Question::Nodes, 30),
        (Question::Resolve("nobody".parse().unwrap()), 9),
        (Question::Topology, 12),
        (Question::Trace(address(1)), 64),
    ] {
        let mut mesh = routed(2, 0.0, 1);
        let mut askers = Vec::new();
        for _ in 0..599 {
            askers.push(mesh.pose(0, question.clone()));
            mesh.run(ms(100));
        }
        assert_eq!(inquiries(&mesh).len(), expected, "{question:?}");
        for asker in askers {
            let is_busy = mesh.wait(0, asker) == Answer::Busy;
            assert!(!is_busy || matches!(question, Question::Trace(_)));
        }
    }
}

#[test]
fn everyone_may_ask_at_once() {
    let mut mesh = grid(4, 4, 0.2, 1);
    let askers: Vec<_> = (0..16)
        .map(|node| mesh.pose(node, Question::Nodes))
        .collect();
    for (node, asker) in askers.into_iter().enumerate() {
        assert!(matches!(mesh.wait(node, asker), Answer::Nodes(nodes) if nodes.len() == 16));
    }
}

#[test]
fn a_relay_takes_part_in_only_so_many_inquiries() {
    let mut mesh = chain(1, 0.0, 1);
    for id in 0..1000 {
        let body = Body::Query(Query {
            wants_links: false,
            sender: address(1),
            hops: 0,
            copy: 0,
            origin: None,
        });
        let inquiry = Inquiry {
            origin: address(1),
            id,
        };
        mesh.inject(0, 1, 1, Message { inquiry, body }.encode());
    }
    mesh.run(secs(16));
    assert_eq!(inquiries(&mesh).len(), 40);
    assert!(mesh.is_idle());
}

#[test]
fn records_from_outside_the_mesh_are_dropped_and_the_roster_is_bounded() {
    let mut mesh = chain(1, 0.0, 1);
    let asker = mesh.pose(0, Question::Nodes);
    mesh.run(ms(10));
    let inquiry = inquiries(&mesh).pop_first().unwrap();
    let members = (256..3000u16).map(|it| [10, 77, (it >> 8) as u8, it as u8]);
    for (serial, address) in members.chain([[127, 0, 0, 1], [192, 0, 2, 1]]).enumerate() {
        let record = NodeInfo {
            other_address: "2001:db8::1".parse().ok(),
            ..NodeInfo::bare(address.into())
        };
        let body = Body::Report(Batch::Serial(serial as u8), vec![record.pack()]);
        mesh.inject(0, 1, 1, Message { inquiry, body }.encode());
    }
    let Answer::Nodes(nodes) = mesh.wait(0, asker) else {
        panic!("no list");
    };
    assert_eq!(nodes.len(), 1 + 1024);
    let mut addresses = nodes.iter().flat_map(|node| &node.addresses);
    assert!(addresses.all(|it| it.to_string().starts_with("10.77.")));
}

#[test]
fn damaged_and_misplaced_messages_do_no_lasting_harm() {
    for seed in seeds(5) {
        let mut mesh = routed(4, 0.1, seed);
        mesh.expect_loops = true;
        let questions = [
            Question::Nodes,
            Question::Topology,
            Question::Trace(address(3)),
        ];
        let askers = questions.map(|question| mesh.pose(0, question));
        for _ in 0..3000 {
            mesh.run(ms(1));
            let pick = mesh.rng.usize(..mesh.messages().len());
            let mut bytes = mesh.messages()[pick].to_vec();
            // Most keep their inquiry, or they would get nowhere.
            let at = mesh.rng.usize(..bytes.len());
            if !(2..10).contains(&at) || mesh.rng.u8(..) < 8 {
                let any = mesh.rng.u8(..);
                bytes[at] = mesh.rng.choice([0, 1, 64, 127, 255, any]).unwrap();
            }
            let (node, from) = (mesh.rng.usize(..4), mesh.rng.usize(..6));
            mesh.inject(node, from, 1, bytes);
        }
        askers
            .into_iter()
            .for_each(|asker| drop(mesh.wait(0, asker)));
        mesh.run(secs(60));
        assert!(mesh.is_idle(), "seed {seed}");
        let reachable = mesh.list(0).into_iter().filter(|it| it.reachable);
        assert_eq!(reachable.count(), 4, "seed {seed}");
    }
}
