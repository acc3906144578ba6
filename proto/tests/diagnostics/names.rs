//! From a name to an address.

use std::net::IpAddr;
use std::time::Duration;

use manetd_proto::diagnostics::{Answer, Question};
use manetd_proto::wire::Family::V4;

use crate::mesh::{Mesh, local, v4};

fn found(mesh: &mut Mesh, question: Question) -> Vec<IpAddr> {
    match mesh.ask(0, question) {
        Answer::Named(holders) => holders.concat(),
        other => panic!("{other:?}"),
    }
}

fn resolve(mesh: &mut Mesh, name: &str) -> Vec<IpAddr> {
    found(mesh, Question::Resolve(name.parse().unwrap()))
}

fn holders(mesh: &mut Mesh, name: &str) -> Vec<IpAddr> {
    found(mesh, Question::Holders(name.parse().unwrap()))
}

#[test]
fn a_name_resolves_as_soon_as_its_node_answers_and_the_others_then_cost_nothing() {
    let mut mesh = Mesh::chain(5, 0.0, 1);
    assert_eq!(resolve(&mut mesh, "n0"), [v4(0)]);
    assert!(mesh.sent.is_empty());
    let asked = mesh.now;
    assert_eq!(resolve(&mut mesh, "n3"), [v4(3)]);
    assert!(mesh.now - asked < Duration::from_millis(100));
    mesh.run(20.0);
    assert_eq!(resolve(&mut mesh, "n4"), [v4(4)]);
    assert!(mesh.is_idle());
    assert!(resolve(&mut mesh, "nobody").is_empty());
}

#[test]
fn a_newcomer_is_reported_and_does_not_take_a_name_over() {
    let mut mesh = Mesh::chain(4, 0.0, 1);
    assert_eq!(holders(&mut mesh, "n3"), [v4(3)]);
    mesh.nodes[1].set_local(local(1, "n3", &[V4]));
    mesh.run(60.0);
    assert_eq!(resolve(&mut mesh, "n3"), [v4(3)]);
    assert_eq!(holders(&mut mesh, "n3"), [v4(3), v4(1)]);
    assert_eq!(mesh.duplicate_names, [(0, "n3".to_owned())]);
    let marks: Vec<_> = mesh.list(0).iter().map(|it| it.duplicate_name).collect();
    assert_eq!(marks, [false, true, false, true]);
    assert_eq!(mesh.nodes[0].name_of(v4(1)), None);
    assert!(resolve(&mut mesh, "n1").is_empty());

    mesh.cut(2, 3);
    mesh.run(60.0);
    assert_eq!(resolve(&mut mesh, "n3"), [v4(1)]);
}

#[test]
fn a_missing_node_s_name_stops_resolving_but_can_still_be_traced() {
    let mut mesh = Mesh::chain(3, 0.0, 1);
    mesh.list(0);
    assert_eq!(mesh.nodes[0].entries().len(), 3);
    mesh.cut(1, 2);
    mesh.run(60.0);
    assert!(resolve(&mut mesh, "n2").is_empty());
    assert_eq!(holders(&mut mesh, "n2"), [v4(2)]);
    assert_eq!(mesh.nodes[0].entries().len(), 2);
}

#[test]
fn everyone_learns_the_name_of_a_node_that_asks() {
    let mut mesh = Mesh::chain(3, 0.0, 1);
    mesh.list(0);
    assert_eq!(mesh.nodes[2].name_of(v4(0)), "n0".parse().ok());
}
