//! Who is here?

use std::time::Duration;

use manetd_proto::diagnostics::NodeReport;
use manetd_proto::engine::Fix;
use manetd_proto::wire::Family::{V4, V6};

use crate::sim::*;
use crate::*;

fn reachable(nodes: &[NodeReport]) -> usize {
    nodes.iter().filter(|node| node.reachable).count()
}

#[test]
fn thirty_nodes_are_listed_within_two_seconds_and_then_fall_silent() {
    for seed in seeds(5) {
        for (shape, mut mesh) in [
            ("grid", grid(6, 5, 0.5, seed)),
            ("chain", chain(30, 0.3, seed)),
            ("room", linked(30, &shapes::pairs(30), 0.3, seed)),
        ] {
            assert!(mesh.is_idle());
            let asked = mesh.now;
            assert_eq!(reachable(&mesh.list(0)), 30, "{shape}, seed {seed}");
            assert!(
                mesh.now - asked < Duration::from_secs(2),
                "{shape}, seed {seed}"
            );
            mesh.run(secs(3));
            let sent = mesh.messages().len();
            mesh.run(secs(15));
            assert!(
                mesh.is_idle() && mesh.messages().len() == sent,
                "{shape}, seed {seed}"
            );
        }
    }
}

#[test]
fn hops_are_those_of_the_shortest_path() {
    for seed in seeds(5) {
        let nodes = grid(6, 5, 0.2, seed).list(0);
        for number in 0..30 {
            let node = nodes
                .iter()
                .find(|it| it.address == address(number))
                .unwrap();
            assert_eq!(
                usize::from(node.hops),
                number % 6 + number / 6,
                "seed {seed}"
            );
            assert_eq!(node.name.as_ref().unwrap().as_str(), format!("n{number}"));
        }
    }
}

#[test]
fn a_link_that_works_one_way_neither_hides_a_node_nor_counts_as_a_path() {
    for seed in seeds(5) {
        let mut mesh = linked(6, &shapes::chain(5), 0.0, seed);
        mesh.join_one_way(0, 4, air(0.0));
        mesh.join_one_way(0, 5, air(0.0));
        let hops: Vec<_> = mesh.list(0).iter().map(|it| it.hops).collect();
        assert_eq!(hops, [0, 1, 2, 3, 4], "seed {seed}");
    }
}

#[test]
fn a_missing_node_keeps_its_line_and_its_age() {
    let mut mesh = chain(3, 0.0, 1);
    let fix = Fix {
        latitude: 52.5,
        longitude: -13.25,
        north: 0.0,
        east: 0.0,
    };
    mesh.tell(2, Event::Charge(0.42));
    mesh.tell(2, Event::Position(Some(fix)));
    assert_eq!(reachable(&mesh.list(0)), 3);
    mesh.cut(1, 2);
    mesh.run(secs(60));
    let nodes = mesh.list(0);
    assert_eq!(reachable(&nodes), 2);
    let van = &nodes[2];
    assert_eq!((van.address, van.last_seen_ms / 1000), (address(2), 62));
    assert_eq!(
        (van.charge, van.position),
        (Some(0.42), Some((52.5, -13.25)))
    );
    assert_eq!((nodes[1].charge, nodes[1].position), (None, None));

    mesh.join(1, 2, air(0.0));
    mesh.run(secs(1));
    assert_eq!(reachable(&mesh.list(0)), 3);
}

#[test]
fn each_family_reaches_as_far_as_it_routes_and_a_node_is_listed_once() {
    let mut mesh = chain(5, 0.1, 1);
    for (node, families) in [&[V4][..], &[V4, V6], &[V4, V6], &[V6], &[V4, V6]]
        .iter()
        .enumerate()
    {
        mesh.set_families(node, families);
    }
    let mut addresses =
        |node| -> Vec<_> { mesh.list(node).into_iter().map(|it| it.addresses).collect() };
    let v6 = |node| Hardware::USUAL.in_family(V6).address(node, FIRST);
    assert_eq!(addresses(0), [[address(0)], [address(1)], [address(2)]]);
    assert_eq!(addresses(3), [[v6(3)], [v6(2)], [v6(4)], [v6(1)]]);
    let both = |node| vec![address(node), v6(node)];
    assert_eq!(
        addresses(1),
        [both(1), vec![address(0)], both(2), vec![v6(3)], both(4)]
    );
}

#[test]
fn a_survey_crosses_from_one_interface_to_another() {
    let mut mesh = chain(4, 0.0, 1);
    mesh.add_second_interface();
    mesh.cut(1, 2);
    (0..2).for_each(|node| mesh.set_link(SECOND, node, node + 1, Some(air(0.0))));
    let hops: Vec<_> = mesh.list(0).iter().map(|it| it.hops).collect();
    assert_eq!(hops, [0, 1, 2, 3]);
}

#[test]
fn a_node_that_had_traffic_and_left_is_missing_since_it_was_last_heard() {
    // It only sends, or only receives. It has answered a survey long before, or never.
    for (ends, was_surveyed) in [((2, 0), false), ((0, 2), false), ((2, 0), true)] {
        let mut mesh = chain(4, 0.0, 1);
        if was_surveyed {
            mesh.list(0);
        }
        mesh.run(secs(100));
        mesh.flow(ends.0, ends.1, 10, 300);
        mesh.run(secs(30));
        mesh.power_off(2);
        mesh.run(secs(20));
        let nodes = mesh.list(0);
        let gone = nodes.iter().find(|it| it.address == address(2)).unwrap();
        let is_right = !gone.reachable && gone.hops == 2 && gone.name.is_some() == was_surveyed;
        assert!(
            is_right && (20_000..26_000).contains(&gone.last_seen_ms),
            "{ends:?}: {gone:?}"
        );
        assert_eq!(nodes.len(), 3 + usize::from(was_surveyed), "{nodes:?}");
    }
}

#[test]
fn a_relay_lists_nobody_for_the_traffic_that_it_passes_on() {
    let mut mesh = chain(3, 0.0, 1);
    mesh.flow(0, 2, 10, 10);
    mesh.run(secs(2));
    [0, 2].into_iter().for_each(|end| mesh.power_off(end));
    assert_eq!(mesh.list(1).len(), 1);
}
