//! The multicast protocol in memory. `SEEDS=100` runs more cases, and `--nocapture` shows figures.

mod bad_input;
mod listeners;
mod mesh;
#[path = "../sim/mod.rs"]
mod sim;

use manetd_proto::engine::Event;
use manetd_proto::multicast::Admission;
use manetd_proto::wire::Family::{V4, V6};

use self::mesh::{Mesh, STATION};
use self::sim::shapes::LADDER;
use self::sim::{Air, FIRST, MTU, SECOND, ms, seeds};

/// Runs a case for each seed, with node 0 as the source. Prints and returns the least delivery to
/// any node, and the mean and the most copies of a piece.
fn measure(name: &str, case: impl Fn(u64) -> Mesh) -> (f64, f64, usize) {
    let (mut least, mut mean, mut most, mut frames) = (1f64, 0.0, 0, 0.0);
    let mut delays = Vec::new();
    for seed in seeds(3) {
        let mut mesh = case(seed);
        mesh.settle();
        least = least.min(mesh.least_delivery(1..mesh.hosts.len()));
        mean += mesh.mean_copies() / seeds(3).count() as f64;
        most = most.max(mesh.most_copies());
        frames += mesh.frames().count() as f64 / mesh.sent.len() as f64 / seeds(3).count() as f64;
        delays.extend(mesh.delays(mesh.hosts.len() - 1).into_values());
    }
    delays.sort();
    let delay = |percent: usize| delays[(delays.len() - 1) * percent / 100].as_millis();
    println!(
        "{name}: least delivery {:.2}%, copies {mean:.2} (most {most}), all frames {frames:.2} a \
         packet, delay {} ms (99th percentile {} ms)",
        least * 100.0,
        delay(50),
        delay(99),
    );
    (least, mean, most)
}

fn talking(mut mesh: Mesh, length: usize) -> Mesh {
    mesh.talk(0, 200, length);
    mesh
}

#[test]
fn four_lossy_hops_lose_next_to_nothing() {
    for (loss, length) in [(0.1, 100), (0.1, MTU), (0.3, 100)] {
        let name = format!("four hops, loss {loss}, {length} bytes");
        let (least, mean, _) = measure(&name, |seed| talking(Mesh::chain(5, loss, seed), length));
        assert!(least >= 0.99 && mean < 4.0 * (1.1 + loss));
    }
}

#[test]
fn in_one_room_a_packet_is_sent_once() {
    let (least, _, most) = measure("room", |seed| talking(Mesh::room(40, 0.0, seed), 100));
    assert_eq!((least, most), (1.0, 1));
}

#[test]
fn in_a_lossy_room_one_repair_serves_all() {
    let (least, mean, _) = measure("lossy room", |seed| talking(Mesh::room(40, 0.1, seed), 100));
    assert!(least >= 0.99 && mean < 3.0);
}

#[test]
fn in_a_dense_field_few_nodes_relay() {
    for (loss, limit) in [(0.0, 12.0), (0.1, 24.0)] {
        let name = format!("field of 49, loss {loss}");
        let (least, mean, _) = measure(&name, |seed| talking(Mesh::field(7, 2.3, loss, seed), 100));
        assert!(least >= 0.99 && mean < limit);
    }
}

#[test]
fn a_lone_packet_crosses_a_silent_mesh() {
    let (least, ..) = measure("a first packet over four hops, loss 0.1", |seed| {
        let mut mesh = Mesh::chain(5, 0.1, seed);
        mesh.send(0, 100);
        mesh
    });
    assert_eq!(least, 1.0);
    let (least, _, most) = measure("a first packet in a room", |seed| {
        let mut mesh = Mesh::room(40, 0.0, seed);
        mesh.send(0, 100);
        mesh
    });
    assert_eq!((least, most), (1.0, 1));
}

#[test]
fn rare_packets_keep_their_relays() {
    let (least, ..) = measure("a packet in 30 s over four hops, loss 0.1", |seed| {
        let mut mesh = Mesh::chain(5, 0.1, seed);
        for _ in 0..100 {
            mesh.send(0, 100);
            mesh.run(ms(30_000));
        }
        let prompt = mesh.delays(4).into_values().filter(|&it| it < ms(10));
        assert!(prompt.count() > 40);
        mesh
    });
    assert!(least >= 0.99);
}

#[test]
fn all_can_send_at_once() {
    for seed in seeds(3) {
        let mut mesh = Mesh::field(5, 1.5, 0.1, seed);
        for turn in 0..250 {
            mesh.send(turn % 25, 200);
            mesh.run(ms(40));
        }
        mesh.settle();
        assert!(mesh.least_delivery(0..25) >= 0.99 * 24.0 / 25.0);
        println!(
            "25 sources: {:.1} copies, {} frames",
            mesh.mean_copies(),
            mesh.frames().count()
        );
    }
}

#[test]
fn the_death_of_a_relay_loses_nothing() {
    for seed in seeds(3) {
        let mut mesh = Mesh::new(6, LADDER, 0.0, seed);
        mesh.talk(0, 60, 100);
        let relay = [2, 4]
            .into_iter()
            .max_by_key(|&it| mesh.stack(it).multicast().totals().relayed);
        mesh.power_off(relay.unwrap() - 1);
        mesh.talk(0, 100, 100);
        mesh.settle();
        assert_eq!(mesh.least_delivery([2, 4, 5]), 1.0, "seed {seed}");
        let delays = mesh.delays(5);
        println!("a relay dies: {:?}", delays.values().max().unwrap());
        assert!(delays.values().all(|&it| it < ms(600)), "seed {seed}");
        assert!(delays.range(100..).all(|it| *it.1 < ms(10)), "seed {seed}");
    }
}

#[test]
fn the_relays_follow_nodes_that_move() {
    let (least, ..) = measure("25 nodes, two change places every 0.5 s", |seed| {
        let mut mesh = Mesh::field(5, 1.5, 0.1, seed);
        for _ in 0..20 {
            mesh.talk(0, 10, 100);
            let (a, b) = (mesh.rng.usize(..25), mesh.rng.usize(..25));
            mesh.swap_places(a, b);
        }
        mesh
    });
    assert!(least >= 0.99);
}

#[test]
fn a_bad_short_cut_is_not_relied_on() {
    for (there, back) in [(0.8, 0.8), (0.3, 1.0)] {
        let (least, ..) = measure(&format!("short cut, loss {there} and {back}"), |seed| {
            let mut mesh = Mesh::chain(5, 0.0, seed);
            mesh.join_one_way(1, 4, Air::lossy(there));
            mesh.join_one_way(4, 1, Air::lossy(back));
            talking(mesh, 100)
        });
        assert_eq!(least, 1.0);
    }
}

#[test]
fn a_stream_crosses_interfaces_and_families() {
    let mut mesh = Mesh::chain(4, 0.0, 1);
    mesh.add_second_interface();
    mesh.set_link(SECOND, 0, 1, Some(Air::CLEAN));
    (1..3).for_each(|node| mesh.set_families(node, &[V4, V6]));
    mesh.set_families(3, &[V6]);
    mesh.tell(0, Event::InterfaceDown(FIRST));
    (2..4).for_each(|node| mesh.tell(node, Event::InterfaceDown(SECOND)));
    mesh.run(ms(1000));
    mesh.talk(0, 40, 100);
    mesh.settle();
    assert_eq!((mesh.least_delivery(1..4), mesh.most_copies()), (1.0, 3));
}

#[test]
fn the_same_bytes_arrive_as_often_as_they_are_sent() {
    let mut mesh = Mesh::chain(5, 0.1, 1);
    for _ in 0..100 {
        assert!(mesh.send_bytes(0, b"still here"));
        mesh.run(ms(20));
    }
    mesh.settle();
    assert!(mesh.hosts[1..].iter().all(|it| it.multicast.len() == 100));
}

#[test]
fn a_packet_that_enters_at_two_nodes_arrives_once() {
    let mut mesh = Mesh::chain(3, 0.0, 1);
    assert!(mesh.send_bytes(0, b"from a shared subnet"));
    assert!(mesh.send_bytes(2, b"from a shared subnet"));
    mesh.run(ms(500));
    assert!(!mesh.send_bytes(1, b"from a shared subnet"));
    // Another node has put it back on the subnet that it came from.
    let again = mesh.offer(0, 1, [4; 6], b"from a shared subnet");
    assert_eq!(again, Admission::Echo);
    mesh.settle();
    assert_eq!(
        mesh.hosts
            .iter()
            .map(|it| it.multicast.len())
            .collect::<Vec<_>>(),
        [0, 1, 0]
    );
}

#[test]
fn a_restart_repeats_nothing_and_hides_nothing() {
    for restarted in 0..3 {
        let mut mesh = Mesh::chain(3, 0.0, 1);
        mesh.talk(0, 40, 100);
        mesh.start(restarted);
        mesh.run(ms(20));
        mesh.talk(0, 40, 100);
        mesh.settle();
        assert_eq!(mesh.least_delivery(1..3), 1.0, "node {restarted}");
        assert_eq!(mesh.hosts[0].multicast, []);
    }
}

#[test]
fn a_flood_is_cut_to_the_rate_and_leaves_room_for_others() {
    let mut mesh = Mesh::chain(3, 0.0, 1);
    let mut taken = 0;
    for serial in 0..10_000u32 {
        taken += usize::from(mesh.send_bytes(0, &serial.to_be_bytes()));
        if serial % 100 == 0 {
            mesh.offer(0, 2, STATION, b"quiet");
        }
        mesh.run(ms(1) / 2);
    }
    mesh.settle();
    // Five seconds, and one second's worth at once.
    assert!((1190..=1200).contains(&taken), "{taken}");
    assert_eq!(mesh.hosts[2].multicast.len(), taken + 100);
}
