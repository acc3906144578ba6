//! Who is here?

use std::time::Duration;

use manetd_proto::diagnostics::{Local, NodeReport};
use manetd_proto::wire::Family::{V4, V6};

use crate::mesh::{Mesh, address, local, v4};
use crate::seeds;

fn reachable(nodes: &[NodeReport]) -> usize {
    nodes.iter().filter(|node| node.reachable).count()
}

#[test]
fn thirty_nodes_are_listed_within_two_seconds_and_then_fall_silent() {
    for seed in seeds() {
        for (shape, mut mesh) in [
            ("grid", Mesh::grid(6, 5, 0.5, seed)),
            ("chain", Mesh::chain(30, 0.3, seed)),
            ("room", Mesh::linked(30, |_, _| true, 0.3, seed)),
        ] {
            assert!(mesh.is_idle());
            let asked = mesh.now;
            assert_eq!(reachable(&mesh.list(0)), 30, "{shape}, seed {seed}");
            assert!(
                mesh.now - asked < Duration::from_secs(2),
                "{shape}, seed {seed}"
            );
            mesh.run(3.0);
            let sent = mesh.sent.len();
            mesh.run(15.0);
            assert!(
                mesh.is_idle() && mesh.sent.len() == sent,
                "{shape}, seed {seed}"
            );
        }
    }
}

#[test]
fn hops_are_those_of_the_shortest_path() {
    for seed in seeds() {
        let nodes = Mesh::grid(6, 5, 0.2, seed).list(0);
        for number in 0..30 {
            let node = nodes.iter().find(|it| it.address == v4(number)).unwrap();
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
    for seed in seeds() {
        let mut mesh = Mesh::linked(6, |a, b| b == a + 1 && b < 5, 0.0, seed);
        mesh.join((0, 0), (4, 0), [0.0, 1.0]);
        mesh.join((0, 0), (5, 0), [0.0, 1.0]);
        let hops: Vec<_> = mesh.list(0).iter().map(|it| it.hops).collect();
        assert_eq!(hops, [0, 1, 2, 3, 4], "seed {seed}");
    }
}

#[test]
fn a_missing_node_keeps_its_line_and_its_age() {
    let mut mesh = Mesh::chain(3, 0.0, 1);
    mesh.nodes[2].set_local(Local {
        charge: Some(0.42),
        position: Some((52.5, -13.25)),
        ..local(2, "van", &[V4])
    });
    assert_eq!(reachable(&mesh.list(0)), 3);
    mesh.cut(1, 2);
    mesh.run(60.0);
    let nodes = mesh.list(0);
    assert_eq!(reachable(&nodes), 2);
    let van = &nodes[2];
    assert_eq!((van.address, van.last_seen_ms / 1000), (v4(2), 62));
    assert_eq!(
        (van.charge, van.position),
        (Some(0.42), Some((52.5, -13.25)))
    );
    assert_eq!((nodes[1].charge, nodes[1].position), (None, None));

    mesh.join((1, 0), (2, 0), [0.0; 2]);
    mesh.run(1.0);
    assert_eq!(reachable(&mesh.list(0)), 3);
}

#[test]
fn each_family_reaches_as_far_as_it_routes_and_a_node_is_listed_once() {
    let mut mesh = Mesh::chain(5, 0.1, 1);
    for (node, families) in [&[V4][..], &[V4, V6], &[V4, V6], &[V6], &[V4, V6]]
        .iter()
        .enumerate()
    {
        mesh.nodes[node].set_local(local(node, &format!("n{node}"), families));
    }
    let mut addresses =
        |node| -> Vec<_> { mesh.list(node).into_iter().map(|it| it.addresses).collect() };
    let v6 = |node| address(node, V6);
    assert_eq!(addresses(0), [[v4(0)], [v4(1)], [v4(2)]]);
    assert_eq!(addresses(3), [[v6(3)], [v6(2)], [v6(4)], [v6(1)]]);
    let both = |node| vec![v4(node), v6(node)];
    assert_eq!(
        addresses(1),
        [both(1), vec![v4(0)], both(2), vec![v6(3)], both(4)]
    );
}

#[test]
fn a_survey_crosses_from_one_interface_to_another() {
    let mut mesh = Mesh::new(4, 1);
    mesh.join((0, 0), (1, 0), [0.0; 2]);
    mesh.join((0, 1), (1, 1), [0.0; 2]);
    mesh.join((1, 1), (2, 0), [0.0; 2]);
    mesh.join((2, 1), (3, 1), [0.0; 2]);
    let hops: Vec<_> = mesh.list(0).iter().map(|it| it.hops).collect();
    assert_eq!(hops, [0, 1, 2, 3]);
}
