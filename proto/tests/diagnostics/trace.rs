//! Each hop of a path, and where a broken one ends.

use manetd_proto::diagnostics::{Answer, Question, TraceEnd, TraceReport};

use crate::mesh::{Mesh, link, v4};
use crate::seeds;

/// A chain with routes to its last node.
fn routed(count: usize, loss: f64, seed: u64) -> Mesh {
    let mut mesh = Mesh::chain(count, loss, seed);
    (0..count - 1).for_each(|node| mesh.route(node, count - 1, Some(node + 1)));
    mesh
}

fn trace(mesh: &mut Mesh, to: usize) -> TraceReport {
    match mesh.ask(0, Question::Trace(v4(to))) {
        Answer::Trace(report) => report,
        other => panic!("{other:?}"),
    }
}

#[test]
fn loss_and_signal_show_on_the_hop_that_has_them() {
    for seed in seeds() {
        let mut mesh = routed(5, 0.0, seed);
        mesh.join((1, 0), (2, 0), [0.5, 0.0]);
        mesh.nodes[3].note_signal(mesh.now, link(2), -80);
        let report = trace(&mut mesh, 4);
        assert!(report.reached, "seed {seed}: {report:?}");
        assert_eq!(report.hops.len(), 4);
        for (number, hop) in (1..).zip(&report.hops) {
            assert_eq!(hop.address, v4(number));
            let expected = if number == 2 { 0.1..=0.9 } else { 0.0..=0.0 };
            assert!(
                expected.contains(&hop.loss.unwrap()),
                "seed {seed}: {hop:?}"
            );
            assert_eq!(hop.signal_dbm, (number == 3).then_some(-80));
            assert!((1.0..6.0).contains(&hop.rtt_ms.unwrap()), "{hop:?}");
        }
    }
}

#[test]
fn a_long_and_poor_path_is_traced_to_its_end() {
    for seed in seeds() {
        let report = trace(&mut routed(20, 0.6, seed), 19);
        assert_eq!((report.end, report.hops.len()), (TraceEnd::Reached, 19));
    }
}

#[test]
fn a_break_is_found_after_the_routes_have_gone() {
    let mut mesh = routed(5, 0.0, 1);
    mesh.cut(2, 3);
    (0..3).for_each(|node| mesh.route(node, 4, None));
    let report = trace(&mut mesh, 4);
    assert_eq!((report.end, report.ends_at), (TraceEnd::NoAnswer, v4(2)));
    let last = &report.hops[2];
    assert_eq!(
        (last.address, last.loss, last.routed),
        (v4(3), Some(1.0), false)
    );
}

#[test]
fn a_break_is_found_on_the_way_that_a_survey_took() {
    let mut mesh = Mesh::chain(5, 0.0, 1);
    mesh.list(0);
    mesh.cut(2, 3);
    mesh.run(600.0);
    let report = trace(&mut mesh, 4);
    assert_eq!((report.end, report.ends_at), (TraceEnd::NoAnswer, v4(2)));
    assert_eq!(report.hops[2].name, "n3".parse().ok());
}

#[test]
fn a_node_answers_for_its_second_address() {
    let mut mesh = Mesh::chain(2, 0.0, 1);
    mesh.route(0, 101, Some(1));
    assert_eq!(trace(&mut mesh, 101).end, TraceEnd::Reached);
}

#[test]
fn a_dead_end_and_a_loop_are_told_apart() {
    let mut mesh = Mesh::chain(4, 0.0, 1);
    let end = |mesh: &mut Mesh| {
        let report = trace(mesh, 3);
        (report.end, report.ends_at, report.hops.len())
    };
    assert_eq!(end(&mut mesh), (TraceEnd::NoRoute, v4(0), 0));
    mesh.route(0, 3, Some(1));
    assert_eq!(end(&mut mesh), (TraceEnd::NoRoute, v4(1), 1));
    mesh.route(1, 3, Some(0));
    assert_eq!(end(&mut mesh), (TraceEnd::Loop, v4(1), 2));
}

#[test]
fn a_path_that_breaks_behind_the_trace_still_gets_an_answer() {
    let mut mesh = routed(4, 0.0, 1);
    let asker = mesh.pose(0, Question::Trace(v4(3)));
    mesh.run(0.2);
    mesh.cut(0, 1);
    let Answer::Trace(report) = mesh.wait(asker) else {
        panic!("no trace");
    };
    assert_eq!((report.end, report.ends_at), (TraceEnd::NoReport, v4(1)));
    assert!(report.hops[0].round_trip_loss.unwrap() > 0.3);
}
