//! Each hop of a path, and where a broken one ends.

use manetd_proto::diagnostics::{Answer, Question, TraceEnd, TraceReport};

use crate::sim::*;
use crate::*;

fn trace(mesh: &mut Net, to: usize) -> TraceReport {
    match mesh.ask(0, Question::Trace(address(to))) {
        Answer::Trace(report) => report,
        other => panic!("{other:?}"),
    }
}

#[test]
fn loss_and_signal_show_on_the_hop_that_has_them() {
    for seed in seeds(5) {
        let mut mesh = routed(5, 0.0, seed);
        mesh.join_one_way(1, 2, air(0.5));
        mesh.set_signal(3, 2, -80);
        let report = trace(&mut mesh, 4);
        assert!(report.reached, "seed {seed}: {report:?}");
        assert_eq!(report.hops.len(), 4);
        for (number, hop) in (1..).zip(&report.hops) {
            assert_eq!(hop.address, address(number));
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
    for seed in seeds(5) {
        let report = trace(&mut routed(20, 0.6, seed), 19);
        assert_eq!((report.end, report.hops.len()), (TraceEnd::Reached, 19));
    }
}

#[test]
fn a_break_is_found_after_the_routes_have_gone() {
    let mut mesh = routed(5, 0.0, 1);
    mesh.cut(2, 3);
    mesh.run(secs(30));
    assert!(
        mesh.hosts
            .iter()
            .all(|host| !host.kernel.contains_key(&address(4)))
    );
    let report = trace(&mut mesh, 4);
    assert_eq!(
        (report.end, report.ends_at),
        (TraceEnd::NoAnswer, address(2))
    );
    let last = &report.hops[2];
    assert_eq!(
        (last.address, last.loss, last.routed),
        (address(3), Some(1.0), false)
    );
}

#[test]
fn a_break_is_found_on_the_way_that_a_survey_took() {
    let mut mesh = chain(5, 0.0, 1);
    mesh.list(0);
    mesh.cut(2, 3);
    mesh.run(secs(600));
    let report = trace(&mut mesh, 4);
    assert_eq!(
        (report.end, report.ends_at),
        (TraceEnd::NoAnswer, address(2))
    );
    assert_eq!(report.hops[2].name, "n3".parse().ok());
}

#[test]
fn a_node_answers_for_its_second_address() {
    let mut mesh = chain(2, 0.0, 1);
    let (own, prefixes) = (vec![address(101)], Vec::new());
    mesh.tell(1, Event::Addresses { own, prefixes });
    assert_eq!(trace(&mut mesh, 101).end, TraceEnd::Reached);
}

#[test]
fn a_dead_end_and_a_loop_are_told_apart() {
    let end = |mesh: &mut Net| {
        let report = trace(mesh, 3);
        (report.end, report.ends_at, report.hops.len())
    };
    let mut mesh = chain(4, 0.0, 1);
    mesh.cut(2, 3);
    assert_eq!(end(&mut mesh), (TraceEnd::NoRoute, address(0), 0));

    // Node 1 forgets all, and no routing message tells node 0.
    let forgetful = || {
        let mut mesh = routed(4, 0.0, 1);
        mesh.tamper = Some(Box::new(|_, _| false));
        mesh.start(1);
        mesh
    };
    assert_eq!(end(&mut forgetful()), (TraceEnd::NoRoute, address(1), 1));

    // Then a survey shows it that node 3 lies beyond node 0.
    let mut mesh = forgetful();
    mesh.cut(2, 3);
    mesh.join(0, 3, air(0.0));
    mesh.pose(3, Question::Nodes);
    mesh.run(ms(200));
    assert_eq!(end(&mut mesh), (TraceEnd::Loop, address(1), 2));
}

#[test]
fn a_path_that_breaks_behind_the_trace_still_gets_an_answer() {
    let mut mesh = routed(4, 0.0, 1);
    let asker = mesh.pose(0, Question::Trace(address(3)));
    mesh.run(ms(200));
    mesh.cut(0, 1);
    let Answer::Trace(report) = mesh.wait(0, asker) else {
        panic!("no trace");
    };
    assert_eq!(
        (report.end, report.ends_at),
        (TraceEnd::NoReport, address(1))
    );
    assert!(report.hops[0].round_trip_loss.unwrap() > 0.3);
}
