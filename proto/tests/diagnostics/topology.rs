//! The map.

use manetd_proto::diagnostics::{Answer, Graph, Question};
use manetd_proto::wire::Family::{V4, V6};

use crate::sim::*;
use crate::*;

fn map(mesh: &mut Net) -> Graph {
    match mesh.ask(0, Question::Topology) {
        Answer::Topology(graph) => graph,
        other => panic!("{other:?}"),
    }
}

#[test]
fn every_link_of_a_lossy_grid_is_found_and_measured() {
    for seed in seeds(5) {
        let graph = map(&mut grid(6, 5, 0.3, seed));
        assert_eq!(
            (graph.nodes.len(), graph.links.len()),
            (30, 49),
            "seed {seed}"
        );
        let shares = graph.links.iter().map(|it| &it.properties);
        let sum: f32 = shares
            .map(|it| it.delivery + it.reverse_delivery.unwrap())
            .sum();
        assert!((sum / 98.0 - 0.7).abs() < 0.04, "seed {seed}: {sum}");
    }
}

#[test]
fn each_direction_has_its_own_delivery_and_signal() {
    let mut mesh = chain(3, 0.0, 1);
    mesh.join_one_way(2, 0, air(0.0));
    mesh.set_signal(1, 0, -71);
    let graph = map(&mut mesh);
    let links = graph.links.iter().map(|it| {
        let (ends, it) = ((it.source, it.target), &it.properties);
        (
            ends,
            it.delivery,
            it.reverse_delivery,
            it.signal_dbm,
            it.reverse_signal_dbm,
        )
    });
    let expected = [
        ((address(0), address(1)), 1.0, Some(1.0), Some(-71), None),
        ((address(1), address(2)), 1.0, Some(1.0), None, None),
        ((address(2), address(0)), 1.0, Some(0.0), None, None),
    ];
    assert_eq!(links.collect::<Vec<_>>(), expected);
}

#[test]
fn two_families_and_two_interfaces_make_one_link() {
    let mut mesh = chain(3, 0.0, 1);
    mesh.add_second_interface();
    mesh.set_link(SECOND, 0, 1, Some(air(0.5)));
    for (node, families) in [&[V4, V6][..], &[V4, V6], &[V6]].iter().enumerate() {
        mesh.set_families(node, families);
        mesh.rename(node, "any");
    }
    let graph = map(&mut mesh);
    let costs: Vec<_> = graph.links.iter().map(|it| it.cost).collect();
    assert_eq!((graph.nodes.len(), costs), (3, vec![1.0; 2]));
}

#[test]
fn a_node_that_dies_midway_is_shown_as_unmeasured() {
    let mut mesh = chain(3, 0.0, 1);
    let asker = mesh.pose(0, Question::Topology);
    mesh.run(ms(500));
    mesh.cut(1, 2);
    let Answer::Topology(graph) = mesh.wait(0, asker) else {
        panic!("no map");
    };
    let measured: Vec<_> = graph
        .nodes
        .iter()
        .map(|it| it.properties.measured)
        .collect();
    assert_eq!(measured, [true, true, false]);
    assert_eq!(graph.links[1].properties.reverse_delivery, None);
}

#[test]
fn a_lone_node_maps_itself() {
    let graph = map(&mut chain(1, 0.0, 1));
    assert_eq!((graph.nodes.len(), graph.links.len()), (1, 0));
}
