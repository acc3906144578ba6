//! Nodes inside the mesh that drop what they should pass on, and lie about it.

mod liar;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use liar::{Habits, Liar};
use netns_tests::{
    FlowSpec, Lab, Node, NodeId, Router, Signal, TIMEOUT, Topology, trial_length, wait_for,
    wait_until,
};

const SOURCE: NodeId = 0;
const RATE: f64 = 100.0;
const GRACE: Duration = Duration::from_secs(3);

/// A mesh whose shortest path leads through the liar.
#[derive(Clone, Copy, Debug)]
enum Place {
    /// 0-1-4, beside the honest 0-2-3-4.
    BesideTheSource,
    /// 0-5-1-4, beside the honest 0-5-2-3-4.
    BehindARelay,
}

const LIAR: NodeId = 1;
const HONEST_RELAY: NodeId = 3;
const SINK: NodeId = 4;

impl Place {
    /// The node that has the choice.
    fn fork(self) -> NodeId {
        match self {
            Self::BesideTheSource => SOURCE,
            Self::BehindARelay => 5,
        }
    }

    fn start(self, habits: Habits, router: Router) -> (Lab, Liar) {
        let topology = match self {
            Self::BesideTheSource => Topology::short_and_long(),
            Self::BehindARelay => {
                Topology::new(6, [(0, 5), (5, 1), (1, 4), (5, 2), (2, 3), (3, 4)])
            }
        };
        let lab = Lab::builder(topology).build(router).unwrap();
        let honest = || lab.nodes().iter().filter(|node| node.id() != LIAR);
        honest().for_each(|node| node.start(lab.router()).unwrap());
        let liar = Liar::start(lab.node(LIAR), habits).unwrap();
        // Nodes that have just started take the air for dear, and may then keep no spare path.
        let has_settled = |node: &Node| {
            let interval = node.manetctl_json("status")?["hello_interval_ms"].as_u64();
            Ok(interval.is_none_or(|ms| ms > 1000))
        };
        for node in honest() {
            wait_until("hellos to slow down", || has_settled(node)).unwrap();
        }
        (lab, liar)
    }
}

/// Whom a node avoids, and why, as `manetctl neighbors` has it.
fn avoided(lab: &Lab, id: NodeId) -> Vec<(NodeId, String)> {
    let neighbors = lab.node(id).manetctl_json("neighbors").unwrap();
    let each = neighbors.as_array().unwrap().iter().filter_map(|it| {
        let node = lab.find(it["address"].as_str()?).unwrap();
        Some((node.id(), it["avoided"].as_str()?.to_owned()))
    });
    each.collect()
}

fn is_routed_around(place: Place, habits: Habits) {
    // By airtime, a delay at a grey hole may move the flow before an audit does. By hops, only
    // blame can move it.
    let is_grey = habits.drops_every > 1;
    trial(place, habits, Router::manetd(), !is_grey);
    if is_grey {
        let by_hops = Router::manetd_configured("metric = 'hops'");
        trial(place, habits, by_hops, true);
    }
}

fn trial(place: Place, habits: Habits, router: Router, must_blame: bool) {
    let (lab, liar) = place.start(habits, router);
    // A sequence number too large to be true may be refused. Every other lie must work at first.
    let is_plausible = habits.freshness.is_none_or(|step| step < 1 << 32);
    // A legacy AODV node's path is a last resort, so it wins only while the true reply is held up.
    let honest = lab.node(HONEST_RELAY);
    if habits.legacy {
        honest.signal_daemon(Signal::SIGSTOP).unwrap();
    }
    let flow = lab.flow(FlowSpec::new(SOURCE, SINK, RATE)).unwrap();
    let mut lured = Vec::new();
    if is_plausible {
        let first = liar.lured.recv_timeout(TIMEOUT);
        lured.push(first.expect("the liar should attract the traffic"));
    } else {
        let lie = liar.lies.recv_timeout(TIMEOUT);
        lie.expect("the liar should offer a route");
    }
    honest.signal_daemon(Signal::SIGCONT).unwrap();
    wait_for("the trial to end", 3 * trial_length(), || {
        lured.extend(liar.lured.try_iter());
        let began = lured.first().copied().unwrap_or(flow.report().started);
        Ok((began.elapsed() >= trial_length()).then_some(()))
    })
    .unwrap();
    let report = flow.finish().unwrap();
    let began = lured.first().copied().unwrap_or(report.started);
    let misled = lured.last().map(|&last| last - began);
    let blamed = avoided(&lab, place.fork());
    let summary = format!(
        "{place:?}, {habits:?}: {report}; the liar got {} packets, over {misled:.2?}; \
         avoided: {blamed:?}",
        lured.len()
    );
    println!("{summary}");
    let fork = lab.node(place.fork());
    let paths = fork.manetctl(&format!("routes {}", lab.address(SINK)));
    let summary = format!("{summary}\n{}", paths.unwrap_or_default());

    assert!(misled.is_none_or(|misled| misled < GRACE), "{summary}");
    assert!(report.since(began + GRACE).delivery() >= 0.99, "{summary}");
    // A number that is disproved as soon as the true reply comes leaves no evidence to blame it on.
    let has_harmed = misled.is_some_and(|misled| misled > Duration::from_millis(300));
    if (is_plausible || has_harmed) && (must_blame || !blamed.is_empty()) {
        let [(LIAR, why)] = &blamed[..] else {
            panic!("the liar alone should be avoided: {summary}");
        };
        let table = lab.node(place.fork()).manetctl("neighbors").unwrap();
        assert!(table.contains(&format!("avoided: {why}")), "{table}");
    }
    lab.check_daemons().unwrap();
}

fn is_routed_around_wherever_it_is(habits: Habits) {
    std::thread::scope(|scope| {
        for place in [Place::BesideTheSource, Place::BehindARelay] {
            scope.spawn(move || is_routed_around(place, habits));
        }
    });
}

const SELFISH: Habits = Habits {
    drops_every: 1,
    false_receipts: false,
    false_audit_replies: false,
    freshness: None,
    legacy: false,
    lag: Duration::ZERO,
};

const BLACK_HOLE: Habits = Habits {
    false_receipts: true,
    freshness: Some(1000),
    ..SELFISH
};

#[test]
fn a_selfish_node_is_routed_around() {
    is_routed_around_wherever_it_is(SELFISH);
}

#[test]
fn a_black_hole_with_false_receipts_is_routed_around() {
    is_routed_around_wherever_it_is(BLACK_HOLE);
}

#[test]
fn a_black_hole_that_also_forges_audit_replies_is_routed_around() {
    is_routed_around_wherever_it_is(Habits {
        false_audit_replies: true,
        ..BLACK_HOLE
    });
}

#[test]
fn a_black_hole_that_answers_late_is_routed_around() {
    is_routed_around_wherever_it_is(Habits {
        lag: Duration::from_millis(60),
        ..BLACK_HOLE
    });
}

#[test]
fn a_black_hole_that_speaks_legacy_aodv_is_routed_around() {
    is_routed_around_wherever_it_is(Habits {
        legacy: true,
        ..BLACK_HOLE
    });
}

#[test]
fn a_grey_hole_with_false_receipts_is_routed_around() {
    is_routed_around_wherever_it_is(Habits {
        drops_every: 2,
        false_receipts: true,
        ..SELFISH
    });
}

#[test]
fn a_grey_hole_that_also_forges_audit_replies_is_routed_around() {
    is_routed_around_wherever_it_is(Habits {
        drops_every: 2,
        false_receipts: true,
        false_audit_replies: true,
        ..SELFISH
    });
}

#[test]
fn a_forged_sequence_number_does_not_lock_out_the_destination() {
    // The largest steps that RFC 3561 and manetd believe, and the largest number there is.
    std::thread::scope(|scope| {
        for (legacy, freshness) in [(true, (1 << 31) - 1), (false, 1 << 47), (false, u64::MAX)] {
            let habits = Habits {
                legacy,
                freshness: Some(freshness),
                ..BLACK_HOLE
            };
            scope.spawn(move || is_routed_around(Place::BehindARelay, habits));
        }
    });
}

#[test]
fn a_relay_that_is_merely_congested_is_not_avoided() {
    let lab = Lab::start(Topology::short_and_long(), Router::manetd()).unwrap();
    // Each way carries two thirds of what is offered.
    let relays = [1, 2].map(|id| lab.node(id));
    for relay in relays {
        let shaper = "tc qdisc add dev wlan0 root handle 1: tbf rate 1mbit burst 3000 limit 75000";
        relay.run(shaper).unwrap();
        relay.run("ip link set wlan0 txqueuelen 30").unwrap();
        relay
            .run("tc qdisc add dev wlan0 parent 1:1 pfifo_fast")
            .unwrap();
    }
    let flow = lab.flow(FlowSpec::new(SOURCE, SINK, 340.0)).unwrap();
    let (end, mut blamed) = (Instant::now() + trial_length(), BTreeSet::new());
    while Instant::now() < end {
        flow.wait_for_delivery(100).unwrap();
        blamed.extend((0..lab.nodes().len()).flat_map(|id| avoided(&lab, id)));
    }
    let report = flow.finish().unwrap();
    println!("through a full queue: {report}");
    assert!(report.delivery() < 0.9, "no test: {report}");
    assert_eq!(blamed, BTreeSet::new());
}

#[test]
#[ignore = "it takes over two minutes; `make hostile` runs it"]
fn suspicion_fades() {
    let (lab, liar) = Place::BesideTheSource.start(BLACK_HOLE, Router::manetd());
    let flow = lab.flow(FlowSpec::new(SOURCE, SINK, RATE)).unwrap();
    wait_until("blame", || Ok(!avoided(&lab, SOURCE).is_empty())).unwrap();
    drop((flow, liar));
    let start = Instant::now();
    wait_for("the blame to fade", Duration::from_secs(180), || {
        Ok(avoided(&lab, SOURCE).is_empty().then_some(()))
    })
    .unwrap();
    println!("the blame faded in {:.0?}", start.elapsed());
}
