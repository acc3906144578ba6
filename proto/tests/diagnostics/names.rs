//! From a name to an address.

use std::net::IpAddr;
use std::time::Duration;

use manetd_proto::diagnostics::{Answer, Question};
use manetd_proto::stack::Output;

use crate::sim::*;
use crate::*;

fn found(mesh: &mut Net, question: Question) -> Vec<IpAddr> {
    match mesh.ask(0, question) {
        Answer::Named(holders) => holders.concat(),
        other => panic!("{other:?}"),
    }
}

fn resolve(mesh: &mut Net, name: &str) -> Vec<IpAddr> {
    found(mesh, Question::Resolve(name.parse().unwrap()))
}

fn holders(mesh: &mut Net, name: &str) -> Vec<IpAddr> {
    found(mesh, Question::Holders(name.parse().unwrap()))
}

#[test]
fn a_name_resolves_as_soon_as_its_node_answers_and_the_others_then_cost_nothing() {
    let mut mesh = chain(5, 0.0, 1);
    assert_eq!(resolve(&mut mesh, "n0"), [address(0)]);
    assert!(mesh.messages().is_empty());
    let asked = mesh.now;
    assert_eq!(resolve(&mut mesh, "n3"), [address(3)]);
    assert!(mesh.now - asked < Duration::from_millis(100));
    mesh.run(secs(20));
    assert_eq!(resolve(&mut mesh, "n4"), [address(4)]);
    assert!(mesh.is_idle());
    assert!(resolve(&mut mesh, "nobody").is_empty());
}

#[test]
fn a_newcomer_is_reported_and_does_not_take_a_name_over() {
    let mut mesh = chain(4, 0.0, 1);
    assert_eq!(holders(&mut mesh, "n3"), [address(3)]);
    mesh.rename(1, "n3");
    mesh.run(secs(60));
    assert_eq!(resolve(&mut mesh, "n3"), [address(3)]);
    assert_eq!(holders(&mut mesh, "n3"), [address(3), address(1)]);
    let reported = mesh.hosts.iter().enumerate().flat_map(|(node, host)| {
        host.others.iter().filter_map(move |output| match output {
            Output::DuplicateName(name, _) => Some((node, name.as_str())),
            _ => None,
        })
    });
    assert_eq!(reported.collect::<Vec<_>>(), [(0, "n3")]);
    let marks: Vec<_> = mesh.list(0).iter().map(|it| it.duplicate_name).collect();
    assert_eq!(marks, [false, true, false, true]);
    assert_eq!(mesh.stack(0).diagnostics().name_of(address(1)), None);
    assert!(resolve(&mut mesh, "n1").is_empty());

    mesh.cut(2, 3);
    mesh.run(secs(60));
    assert_eq!(resolve(&mut mesh, "n3"), [address(1)]);
}

#[test]
fn a_missing_node_s_name_stops_resolving_but_can_still_be_traced() {
    let mut mesh = chain(3, 0.0, 1);
    mesh.list(0);
    assert_eq!(mesh.stack(0).diagnostics().entries().len(), 3);
    mesh.cut(1, 2);
    mesh.run(secs(60));
    assert!(resolve(&mut mesh, "n2").is_empty());
    assert_eq!(holders(&mut mesh, "n2"), [address(2)]);
    assert_eq!(mesh.stack(0).diagnostics().entries().len(), 2);
}

#[test]
fn everyone_learns_the_name_of_a_node_that_asks() {
    let mut mesh = chain(3, 0.0, 1);
    mesh.list(0);
    assert_eq!(
        mesh.stack(2).diagnostics().name_of(address(0)),
        "n0".parse().ok()
    );
}
