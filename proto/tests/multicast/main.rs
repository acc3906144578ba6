//! The multicast protocol in memory. `SEEDS=100` runs more cases, and `--nocapture` shows figures.

mod bad_input;
mod mesh;

use std::ops::Range;

use manetd_proto::multicast::Admission;
use manetd_proto::wire::Family;

use self::mesh::{MTU, Mesh, RADIO, STATION, millis, port};

fn seeds() -> Range<u64> {
    0..std::env::var("SEEDS").map_or(3, |count| count.parse().unwrap())
}

/// Runs a case for each seed, with node 0 as the source. Prints and returns the least delivery to
/// any node, and the mean and the most copies of a piece.
fn measure(name: &str, case: impl Fn(u64) -> Mesh) -> (f64, f64, usize) {
    let (mut least, mut mean, mut most, mut frames) = (1f64, 0.0, 0, 0.0);
    let mut delays = Vec::new();
    for seed in seeds() {
        let mut mesh = case(seed);
        mesh.settle();
        least = least.min(mesh.least_delivery(1..mesh.nodes.len()));
        mean += mesh.mean_copies() / seeds().end as f64;
        most = most.max(mesh.most_copies());
        frames += mesh.frames as f64 / mesh.sent.len() as f64 / seeds().end as f64;
        delays.extend(mesh.delays(mesh.nodes.len() - 1).into_values());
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
            mesh.run(millis(30_000));
        }
        let prompt = mesh.delays(4).into_values().filter(|&it| it < millis(10));
        assert!(prompt.count() > 40);
        mesh
    });
    assert!(least >= 0.99);
}

#[test]
fn all_can_send_at_once() {
    for seed in seeds() {
        let mut mesh = Mesh::field(5, 1.5, 0.1, seed);
        for turn in 0..250 {
            mesh.send(turn % 25, 200);
            mesh.run(millis(40));
        }
        mesh.settle();
        assert!(mesh.least_delivery(0..25) >= 0.99 * 24.0 / 25.0);
        println!(
            "25 sources: {:.1} copies, {} frames",
            mesh.mean_copies(),
            mesh.frames
        );
    }
}

#[test]
fn the_death_of_a_relay_loses_nothing() {
    let ladder = [(0, 1), (1, 2), (2, 5), (0, 3), (3, 4), (4, 5)];
    for seed in seeds() {
        let mut mesh = Mesh::new(6, |a, b| ladder.contains(&(a, b)), 0.0, seed);
        mesh.talk(0, 60, 100);
        let relay = [2, 4]
            .into_iter()
            .max_by_key(|&it| mesh.nodes[it].totals().relayed);
        mesh.power_off(relay.unwrap() - 1);
        mesh.talk(0, 100, 100);
        mesh.settle();
        assert_eq!(mesh.least_delivery([2, 4, 5]), 1.0, "seed {seed}");
        let delays = mesh.delays(5);
        println!("a relay dies: {:?}", delays.values().max().unwrap());
        assert!(delays.values().all(|&it| it < millis(600)), "seed {seed}");
        assert!(
            delays.range(100..).all(|it| *it.1 < millis(10)),
            "seed {seed}"
        );
    }
}

#[test]
fn the_relays_follow_nodes_that_move() {
    let (least, ..) = measure("25 nodes, two change places every 0.5 s", |seed| {
        let mut mesh = Mesh::field(5, 1.5, 0.1, seed);
        for _ in 0..20 {
            mesh.talk(0, 10, 100);
            let (a, b) = (mesh.random.usize(..25), mesh.random.usize(..25));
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
            mesh.one_way(1, 4, 0, there);
            mesh.one_way(4, 1, 0, back);
            talking(mesh, 100)
        });
        assert_eq!(least, 1.0);
    }
}

#[test]
fn a_stream_crosses_interfaces_and_families() {
    let (radio6, cable) = (port(0, Family::V6), port(1, Family::V4));
    let mut mesh = Mesh::chain(4, 0.0, 1);
    mesh.link(0, 1, 1, 0.0);
    mesh.nodes[0].set_ports(vec![cable], MTU);
    mesh.nodes[1].set_ports(vec![RADIO, radio6, cable], MTU);
    mesh.nodes[2].set_ports(vec![RADIO, radio6], MTU);
    mesh.nodes[3].set_ports(vec![radio6], MTU);
    mesh.talk(0, 40, 100);
    mesh.settle();
    assert_eq!((mesh.least_delivery(1..4), mesh.most_copies()), (1.0, 3));
}

#[test]
fn the_same_bytes_arrive_as_often_as_they_are_sent() {
    let mut mesh = Mesh::chain(5, 0.1, 1);
    for _ in 0..100 {
        assert!(mesh.send_bytes(0, b"still here"));
        mesh.run(millis(20));
    }
    mesh.settle();
    assert!(mesh.delivered[1..].iter().all(|it| it.len() == 100));
}

#[test]
fn a_packet_that_enters_at_two_nodes_arrives_once() {
    let mut mesh = Mesh::chain(3, 0.0, 1);
    assert!(mesh.send_bytes(0, b"from a shared subnet"));
    assert!(mesh.send_bytes(2, b"from a shared subnet"));
    mesh.run(millis(500));
    assert!(!mesh.send_bytes(1, b"from a shared subnet"));
    // Another node has put it back on the subnet that it came from.
    let flow = (mesh::address(0), [239, 1, 1, 1].into());
    let again = mesh.nodes[0].originate(mesh.now, flow, [4; 6], b"from a shared subnet");
    assert_eq!(again, Admission::Echo);
    mesh.settle();
    assert_eq!(
        mesh.delivered.iter().map(Vec::len).collect::<Vec<_>>(),
        [0, 1, 0]
    );
}

#[test]
fn a_restart_repeats_nothing_and_hides_nothing() {
    for restarted in 0..3 {
        let mut mesh = Mesh::chain(3, 0.0, 1);
        mesh.talk(0, 40, 100);
        mesh.nodes[restarted] = mesh.forwarder();
        mesh.run(millis(20));
        mesh.talk(0, 40, 100);
        mesh.settle();
        assert_eq!(mesh.least_delivery(1..3), 1.0, "node {restarted}");
        assert_eq!(mesh.delivered[0], []);
    }
}

#[test]
fn a_flood_is_cut_to_the_rate_and_leaves_room_for_others() {
    let mut mesh = Mesh::chain(3, 0.0, 1);
    let quiet = (mesh::address(0), [239, 2, 2, 2].into());
    let mut taken = 0;
    for serial in 0..10_000u32 {
        taken += usize::from(mesh.send_bytes(0, &serial.to_be_bytes()));
        if serial % 100 == 0 {
            mesh.nodes[0].originate(mesh.now, quiet, STATION, b"quiet");
        }
        mesh.run(millis(1) / 2);
    }
    mesh.settle();
    // Five seconds, and one second's worth at once.
    assert!((1190..=1200).contains(&taken), "{taken}");
    assert_eq!(mesh.delivered[2].len(), taken + 100);
}
