//! Impatient users, and bad messages.

use std::collections::BTreeSet;

use manetd_proto::diagnostics::{Answer, Question};
use manetd_proto::wire::Family::V4;
use manetd_proto::wire::diagnostics::{Batch, Body, Inquiry, Message, NodeInfo, Query};

use crate::mesh::{Mesh, link, v4};
use crate::seeds;

fn inquiries(mesh: &Mesh) -> BTreeSet<Inquiry> {
    let messages = mesh.sent.iter().map(|it| Message::decode(it, V4).unwrap());
    messages.map(|message| message.inquiry).collect()
}

#[test]
fn asking_ten_times_a_second_for_a_minute_starts_few_inquiries() {
    for (question, expected) in [
        (Question::Nodes, 30),
        (Question::Resolve("nobody".parse().unwrap()), 9),
        (Question::Topology, 12),
        (Question::Trace(v4(1)), 64),
    ] {
        let mut mesh = Mesh::chain(2, 0.0, 1);
        mesh.route(0, 1, Some(1));
        let mut askers = Vec::new();
        for _ in 0..599 {
            askers.push(mesh.pose(0, question.clone()));
            mesh.run(0.1);
        }
        assert_eq!(inquiries(&mesh).len(), expected, "{question:?}");
        for asker in askers {
            let is_busy = mesh.wait(asker) == Answer::Busy;
            assert!(!is_busy || matches!(question, Question::Trace(_)));
        }
    }
}

#[test]
fn everyone_may_ask_at_once() {
    let mut mesh = Mesh::grid(4, 4, 0.2, 1);
    let askers: Vec<_> = (0..16)
        .map(|node| mesh.pose(node, Question::Nodes))
        .collect();
    for asker in askers {
        assert!(matches!(mesh.wait(asker), Answer::Nodes(nodes) if nodes.len() == 16));
    }
}

#[test]
fn a_relay_takes_part_in_only_so_many_inquiries() {
    let mut mesh = Mesh::new(1, 1);
    for id in 0..1000 {
        let body = Body::Query(Query {
            wants_links: false,
            sender: v4(1),
            hops: 0,
            copy: 0,
            origin: None,
        });
        let inquiry = Inquiry { origin: v4(1), id };
        mesh.inject(0, link(1), &Message { inquiry, body }.encode());
    }
    mesh.run(16.0);
    assert_eq!(inquiries(&mesh).len(), 40);
    assert!(mesh.is_idle());
}

#[test]
fn records_from_outside_the_mesh_are_dropped_and_the_roster_is_bounded() {
    let mut mesh = Mesh::new(1, 1);
    let asker = mesh.pose(0, Question::Nodes);
    mesh.run(0.01);
    let inquiry = inquiries(&mesh).pop_first().unwrap();
    let members = (256..3000u16).map(|it| [10, 77, (it >> 8) as u8, it as u8]);
    for (serial, address) in members.chain([[127, 0, 0, 1], [192, 0, 2, 1]]).enumerate() {
        let record = NodeInfo {
            other_address: "2001:db8::1".parse().ok(),
            ..NodeInfo::bare(address.into())
        };
        let body = Body::Report(Batch::Serial(serial as u8), vec![record.pack()]);
        mesh.inject(0, link(1), &Message { inquiry, body }.encode());
    }
    let Answer::Nodes(nodes) = mesh.wait(asker) else {
        panic!("no list");
    };
    assert_eq!(nodes.len(), 1 + 1024);
    let mut addresses = nodes.iter().flat_map(|node| &node.addresses);
    assert!(addresses.all(|it| it.to_string().starts_with("10.77.")));
}

#[test]
fn damaged_and_misplaced_messages_do_no_lasting_harm() {
    for seed in seeds() {
        let mut mesh = Mesh::chain(4, 0.1, seed);
        (0..3).for_each(|node| mesh.route(node, 3, Some(node + 1)));
        let questions = [Question::Nodes, Question::Topology, Question::Trace(v4(3))];
        let askers = questions.map(|question| mesh.pose(0, question));
        for _ in 0..3000 {
            mesh.run(0.001);
            let mut bytes = mesh.dice.choice(&mesh.sent).unwrap().clone();
            // Most keep their inquiry, or they would get nowhere.
            let at = mesh.dice.usize(..bytes.len());
            if !(2..10).contains(&at) || mesh.dice.u8(..) < 8 {
                let any = mesh.dice.u8(..);
                bytes[at] = mesh.dice.choice([0, 1, 64, 127, 255, any]).unwrap();
            }
            let (node, from) = (mesh.dice.usize(..4), mesh.dice.usize(..6));
            mesh.inject(node, link(from), &bytes);
        }
        askers.into_iter().for_each(|asker| drop(mesh.wait(asker)));
        mesh.run(60.0);
        assert!(mesh.is_idle(), "seed {seed}");
        let reachable = mesh.list(0).into_iter().filter(|it| it.reachable);
        assert_eq!(reachable.count(), 4, "seed {seed}");
    }
}
