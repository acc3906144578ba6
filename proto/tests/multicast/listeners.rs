//! Groups that go only where someone listens.

use std::collections::BTreeSet;

use manetd_proto::multicast::{Admission, Reach};
use manetd_proto::stack::Protocol;
use manetd_proto::wire::multicast::Message;

use crate::mesh::{Mesh, STATION};
use crate::sim::shapes::LADDER;
use crate::sim::{ms, seeds};

fn listen(mesh: &mut Mesh, node: usize, groups: &[u8]) {
    let groups = groups.iter().map(|&it| [239, 1, 1, it].into());
    mesh.call(node, |stack, now| stack.listen(now, groups));
}

fn with_listeners(mut mesh: Mesh, nodes: &[usize]) -> Mesh {
    mesh.reach = Reach::Listeners;
    nodes.iter().for_each(|&it| listen(&mut mesh, it, &[1]));
    mesh
}

/// The nodes that have sent data since the last call.
fn senders(mesh: &mut Mesh) -> Vec<usize> {
    let frames = mesh.sent(Protocol::Multicast);
    let data = frames.filter(|it| Message::is_data(&it.bytes));
    let senders = BTreeSet::from_iter(data.map(|it| it.from));
    mesh.sniffed.clear();
    senders.into_iter().collect()
}

#[test]
fn a_group_goes_as_far_as_its_last_listener_and_follows_joins_and_leaves() {
    for seed in seeds(3) {
        let mut mesh = with_listeners(Mesh::chain(7, 0.0, seed), &[]);
        listen(&mut mesh, 6, &[2]);
        mesh.run(ms(5000));
        assert!(mesh.sniffed.is_empty(), "listening is silent");
        mesh.talk(0, 200, 100);
        assert_eq!(senders(&mut mesh), []);

        listen(&mut mesh, 3, &[1]);
        mesh.talk(0, 40, 100);
        assert_eq!(senders(&mut mesh), [0, 1, 2]);
        listen(&mut mesh, 6, &[1]);
        mesh.talk(0, 40, 100);
        assert_eq!(senders(&mut mesh), [0, 1, 2, 3, 4, 5]);
        assert_eq!(mesh.delays(3).range(200..).count(), 80);
        assert_eq!(mesh.delays(6).range(240..).count(), 40);
        assert!(mesh.delays(6).range(250..).all(|it| *it.1 < ms(20)));

        listen(&mut mesh, 6, &[]);
        mesh.talk(0, 20, 100);
        senders(&mut mesh);
        mesh.talk(0, 20, 100);
        assert_eq!(senders(&mut mesh), [0, 1, 2], "seed {seed}");
        mesh.settle();
    }
}

#[test]
fn a_far_listener_gets_a_lone_packet_and_all_of_a_lossy_stream() {
    for (count, length) in [(1, 100), (200, 100), (200, 1500)] {
        for seed in seeds(5) {
            let mut mesh = with_listeners(Mesh::chain(8, 0.1, seed), &[7]);
            mesh.talk(0, count, length);
            mesh.run(ms(5000));
            mesh.settle();
            assert!(mesh.least_delivery([7]) >= 0.99, "{count}, seed {seed}");
        }
    }
}

#[test]
fn rare_packets_all_arrive() {
    for seed in seeds(3) {
        let mut mesh = with_listeners(Mesh::field(5, 1.5, 0.1, seed), &[4, 24]);
        for _ in 0..40 {
            mesh.send(0, 100);
            mesh.run(ms(8000));
        }
        assert_eq!(mesh.least_delivery([4, 24]), 1.0, "seed {seed}");
    }
}

#[test]
fn in_a_field_only_a_branch_carries_it() {
    for seed in seeds(3) {
        let mut mesh = with_listeners(Mesh::field(7, 1.5, 0.0, seed), &[6]);
        mesh.talk(0, 100, 100);
        senders(&mut mesh);
        mesh.talk(0, 100, 100);
        assert_eq!(senders(&mut mesh).len(), 6, "seed {seed}");
        mesh.run(ms(5000));
        mesh.settle();
        assert_eq!(mesh.least_delivery([6]), 1.0);
    }
}

#[test]
fn a_branch_moves_when_its_relay_dies() {
    for seed in seeds(5) {
        let mut mesh = with_listeners(Mesh::new(6, LADDER, 0.0, seed), &[5]);
        mesh.talk(0, 60, 100);
        let relayed = |&it: &usize| mesh.stack(it).multicast().totals().relayed;
        let relay = [1, 3].into_iter().max_by_key(relayed).unwrap();
        mesh.power_off(relay);
        mesh.talk(0, 100, 100);
        mesh.settle();
        assert_eq!(mesh.least_delivery([5]), 1.0, "seed {seed}");
        println!("a relay dies: {:?}", mesh.delays(5).values().max());
    }
}

#[test]
fn a_node_sends_to_a_bounded_number_of_groups_at_once() {
    let mut mesh = with_listeners(Mesh::chain(2, 0.0, 1), &[]);
    let offer = |mesh: &mut Mesh, group| mesh.offer(0, group, STATION, &[group]);
    let taken = (0..100).filter(|&it| offer(&mut mesh, it) == Admission::Taken);
    assert_eq!(taken.count(), 32);
    mesh.run(ms(12_000));
    assert_eq!(offer(&mut mesh, 200), Admission::Taken);
}
