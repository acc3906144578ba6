//! Routes among nodes that know where they are.

use std::fmt::Write;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use netns_tests::{
    FlowReport, FlowSpec, Lab, Movement, NodeId, Positions, Process, Router, Topology, program,
    run, wait_until,
};

use crate::{cell, is_near, neighbor, position, wait_for_position};

const RANGE: f64 = 250.0;

/// Metres east and north, then metres a second east and north.
type Start = (f64, f64, f64, f64);

fn straight_lines(starts: &[Start]) -> Movement {
    let mut text = String::new();
    for (id, (x, y, east, north)) in starts.iter().enumerate() {
        let (node, speed) = (format!("$node_({id})"), east.hypot(*north));
        writeln!(text, "{node} set X_ {x}\n{node} set Y_ {y}").unwrap();
        let (x, y) = (x + east * 1000.0, y + north * 1000.0);
        writeln!(text, "$ns_ at 0 \"{node} setdest {x} {y} {speed}\"").unwrap();
    }
    Movement::from_ns2(&text).unwrap()
}

/// Nodes that stand at the start of `movement`, and know it if `router` asks.
fn parked(movement: &Movement, router: Router) -> (Lab, Positions) {
    let asks = router == router.clone().with_gpsd();
    let topology = movement.topology_at(Duration::ZERO, RANGE);
    let lab = Lab::builder(topology).build(router).unwrap();
    let positions = Positions::serve(&lab, movement).unwrap();
    lab.start_routers().unwrap();
    lab.wait_for_routers().unwrap();
    (lab.nodes().iter()).for_each(|node| wait_for_position(node, asks));
    (lab, positions)
}

/// Runs `work` while the nodes move.
fn on_the_move(lab: &Lab, positions: &Positions, movement: &Movement, work: impl FnOnce()) {
    /// A test that fails must stop the movement too.
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let done = AtomicBool::new(false);
    let is_done = || done.load(Ordering::Relaxed);
    std::thread::scope(|scope| {
        let _stop = Stop(&done);
        scope.spawn(|| positions.play(lab, movement, RANGE, is_done).unwrap());
        work();
    });
}

/// A call from node 0 to node 3, whose relay drives off and is out of range after 5.5 s.
fn the_relay_drives_off(router: Router) -> (Lab, FlowReport) {
    let mut starts = [
        (0.0, 0.0, 0.0, 0.0),
        (200.0, 40.0, 0.0, 0.0),
        (200.0, -40.0, 0.0, 0.0),
        (400.0, 0.0, 0.0, 0.0),
    ];
    let (lab, positions) = parked(&straight_lines(&starts), router);
    let flow = lab.flow(FlowSpec::new(0, 3, 200.0)).unwrap();
    flow.wait_for_delivery(200).unwrap();

    let relay = lab.data_path(0, 3).unwrap()[1];
    starts[relay].3 = 20f64.copysign(starts[relay].1);
    on_the_move(&lab, &positions, &straight_lines(&starts), || {
        wait_until("the relay to be out of range", || {
            Ok(lab.topology().link(0, relay).is_none())
        })
        .unwrap();
        flow.wait_for_delivery(100).unwrap();
    });
    assert_eq!(lab.data_path(0, 3).unwrap(), [0, 3 - relay, 3]);
    let report = flow.finish().unwrap();
    (lab, report)
}

fn uncached(profile: &str) -> Router {
    Router::manetd_configured(&format!("profile = \"{profile}\"\ndata_cache = false\n"))
}

#[test]
fn traffic_leaves_a_relay_before_it_is_out_of_range() {
    let (_lab, report) = the_relay_drives_off(uncached("default").with_gpsd());
    assert_eq!(report.lost(), 0, "{report:#}");
}

#[test]
fn traffic_leaves_a_relay_before_it_is_out_of_range_under_rfta() {
    let (_lab, report) = the_relay_drives_off(uncached("rfta").with_gpsd());
    assert_eq!(report.lost(), 0, "{report:#}");
}

/// So it is the positions that save the packets above.
#[test]
fn without_positions_the_same_drive_loses_packets() {
    let (_lab, report) = the_relay_drives_off(uncached("default"));
    assert!(report.lost() > 0, "{report:#}");
}

#[test]
fn under_re_aodv_a_convoy_wins_over_a_shorter_path_about_to_break() {
    // Node 4 alone reaches both ends, and drifts out of their range after 10 s.
    let movement = straight_lines(&[
        (0.0, 0.0, 15.0, 0.0),
        (130.0, -150.0, 15.0, 0.0),
        (270.0, -150.0, 15.0, 0.0),
        (400.0, 0.0, 15.0, 0.0),
        (200.0, 100.0, 15.0, 5.0),
    ]);
    let router = Router::manetd_with(["--profile", "re-aodv"]).with_gpsd();
    let (lab, positions) = parked(&movement, router);
    let before: Vec<_> = lab.nodes().iter().map(position).collect();
    on_the_move(&lab, &positions, &movement, || {
        wait_until("every node to know that it moves", || {
            let mut nodes = lab.nodes().iter().zip(&before);
            Ok(nodes.all(|(node, before)| position(node) != *before))
        })
        .unwrap();
        let flow = lab.flow(FlowSpec::new(0, 3, 100.0)).unwrap();
        flow.wait_for_delivery(50).unwrap();
        let topology = lab.topology();
        assert!(topology.link(0, 4).is_some(), "there was no short path");
        assert_eq!(lab.data_path(0, 3).unwrap(), [0, 1, 2, 3]);
        assert_eq!(lab.counters().unwrap().link(0, 4).packets, 0);
    });
}

#[test]
fn an_idle_mesh_stays_silent_while_it_moves() {
    let movement = straight_lines(&[(0.0, 0.0, 0.0, 0.0), (0.0, 50.0, 0.0, 5.0)]);
    let (lab, positions) = parked(&movement, Router::manetd().with_gpsd());
    let metres_north = || position(lab.node(1)).map_or(0.0, |it| it.0 * 110_574.0);
    on_the_move(&lab, &positions, &movement, || {
        wait_until("the hellos of the start to stop", || {
            let status = |id| lab.node(id).status();
            Ok((0..2).all(|id| status(id)["hello_interval_ms"].is_null()))
        })
        .unwrap();
        let before = lab.counters().unwrap();
        let goal = metres_north() + 15.0;
        wait_until("three more fixes", || Ok(metres_north() > goal)).unwrap();
        assert_eq!(lab.counters().unwrap().since(&before).control().packets, 0);
    });
}

#[test]
fn rfta_routes_across_a_grid() {
    let place = |id: u8| {
        (
            f64::from(id % 4) * 200.0,
            f64::from(id / 4) * 200.0,
            0.0,
            0.0,
        )
    };
    let movement = straight_lines(&(0..12).map(place).collect::<Vec<_>>());
    let router = Router::manetd_with(["--profile", "rfta"]).with_gpsd();
    let (lab, _positions) = parked(&movement, router);
    // The later searches are for nodes whose positions the first has spread.
    for (source, sink) in [(0, 11), (11, 0), (3, 0), (8, 11)] {
        let flow = lab.flow(FlowSpec::new(source, sink, 100.0).count(30));
        let report = flow.unwrap().finish().unwrap();
        assert_eq!(report.lost(), 0, "{source} to {sink}: {report:#}");
    }
}

#[test]
fn a_mesh_works_in_which_only_some_nodes_have_a_position() {
    // Nodes 2 and 3 are 200 m apart, on either side of the date line.
    let places = ["-60,179.991", "", "-60,179.9982", "-60,-179.9982", ""];
    for profile in ["default", "re-aodv", "rfta"] {
        let builder = Lab::builder(Topology::chain(5));
        let lab = builder.build(Router::manetd()).unwrap();
        for (node, place) in lab.nodes().iter().zip(places) {
            let config = format!("profile = \"{profile}\"\nposition = \"{place}\"\n");
            let router = Router::manetd_configured(&config);
            node.start_daemon(&router).unwrap();
        }
        lab.wait_for_routers().unwrap();
        lab.ping(0, 4).unwrap();
        let _flow = lab.flow(FlowSpec::new(4, 0, 20.0)).unwrap();
        let distance = |from: NodeId, to: NodeId| neighbor(&lab, from, to)["distance_m"].clone();
        wait_until("a distance", || Ok(is_near(&distance(2, 3), 200.0, 3.0))).unwrap();
        for (from, to) in [(0, 1), (1, 0), (3, 4)] {
            let seen = neighbor(&lab, from, to);
            assert!(seen.get("distance_m").unwrap().is_null(), "{seen}");
        }
        let table = lab.node(2).manetctl("neighbors").unwrap();
        assert_eq!(cell(&table, "10.77.0.2", "DISTANCE"), "-");
        assert!(cell(&table, "10.77.0.4", "DISTANCE").ends_with(" m"));
    }
}

#[test]
fn the_lab_command_gives_nodes_a_position_and_a_charge() {
    // It lends its folder, which is removed whatever happens.
    let scratch = Lab::start(Topology::chain(1), Router::None).unwrap();
    let file = scratch.folder().join("parting.mov");
    let movement = straight_lines(&[(0.0, 0.0, 0.0, 0.0), (0.0, 50.0, 0.0, 2.0)]);
    std::fs::write(&file, movement.to_ns2()).unwrap();
    let lab = |line: &str| {
        let mut command = Command::new(program("lab").unwrap());
        command.env("LAB", format!("motion-{}", std::process::id()));
        command.args(line.split(' '));
        command
    };
    let mut up = lab("up --foreground");
    up.arg(&file);
    let holder = Process::spawn(up, &scratch.folder().join("holder.log")).unwrap();
    holder.wait_for_log("is up").unwrap();

    run(&mut lab("charge n2 40%")).unwrap();
    wait_until("n1 to see n2 leave, on its battery", || {
        run(&mut lab("exec n1 ping -c1 -W30 10.77.0.2"))?;
        let all = run(&mut lab("exec n1 manetctl --json neighbors"))?;
        let seen = &serde_json::from_str::<serde_json::Value>(&all)?[0];
        let left = (RANGE - seen["distance_m"].as_f64().unwrap_or(f64::NAN)) / 2.0;
        Ok(is_near(&seen["lifetime_s"], left, 3.0) && is_near(&seen["charge"], 0.4, 0.01))
    })
    .unwrap();
    run(&mut lab("down")).unwrap();
}
