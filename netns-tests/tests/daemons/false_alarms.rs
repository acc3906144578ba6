//! Things that look like a dead link and are not.

use std::thread::sleep;
use std::time::Duration;

use netns_tests::{FlowSpec, Lab, Link, Node, Process, Signal, Topology, wait_until};

use crate::{SINK, SOURCE, call, mesh};

/// Records every change to the kernel's routes to the sink, on every node, and every search.
struct Watch<'a> {
    lab: &'a Lab,
    monitors: Vec<Process>,
    searches: u64,
}

impl<'a> Watch<'a> {
    fn start(lab: &'a Lab) -> Self {
        let monitor = |node: &Node| {
            let mut command = node.command("ip");
            command.args(["-oneline", "-timestamp", "monitor", "route"]);
            let monitor = node.spawn(command).unwrap();
            wait_until("ip monitor to listen", || {
                node.ip_batch("route add blackhole 192.0.2.1\nroute del blackhole 192.0.2.1")?;
                Ok(monitor.log().contains("192.0.2.1"))
            })
            .unwrap();
            monitor
        };
        Self {
            lab,
            monitors: lab.nodes().iter().map(monitor).collect(),
            searches: lab.searches().unwrap(),
        }
    }

    fn assert_calm(&self) {
        let sink = format!("{} ", self.lab.address(SINK));
        for (node, monitor) in self.lab.nodes().iter().zip(&self.monitors) {
            let log = monitor.log();
            assert!(!log.contains(&sink), "the route of {node} changed:\n{log}");
        }
        assert_eq!(
            self.lab.searches().unwrap(),
            self.searches,
            "a search began"
        );
    }
}

#[test]
fn a_daemon_kept_off_the_processor_for_200_ms_changes_no_route() {
    let lab = mesh(Topology::ladder());
    let flow = call(&lab, 100.0);
    flow.wait_for_delivery(300).unwrap();
    let watch = Watch::start(&lab);
    for id in lab.data_path(SOURCE, SINK).unwrap() {
        println!("stopping {}", lab.node(id));
        lab.node(id).signal_daemon(Signal::SIGSTOP).unwrap();
        sleep(Duration::from_millis(200));
        lab.node(id).signal_daemon(Signal::SIGCONT).unwrap();
        flow.wait_for_delivery(100).unwrap();
        watch.assert_calm();
    }
    let report = flow.finish().unwrap();
    assert_eq!(report.lost(), 0, "{report:#}");
}

/// Fills the first relays' queues, of the kind `queue`, with TCP.
fn a_saturated_link_changes_no_route(queue: &str) {
    let lab = mesh(Topology::ladder());
    for relay in [1, 3].map(|id| lab.node(id)) {
        relay
            .run("tc qdisc add dev wlan0 root handle 1: tbf rate 4mbit burst 3000 limit 75000")
            .unwrap();
        relay.run("ip link set wlan0 txqueuelen 50").unwrap();
        relay
            .run(&format!("tc qdisc add dev wlan0 parent 1:1 {queue}"))
            .unwrap();
    }
    let flow = call(&lab, 50.0);
    flow.wait_for_delivery(150).unwrap();
    // The acknowledgements need a route too, and its search is no false alarm.
    let back = lab.flow(FlowSpec::new(SINK, SOURCE, 50.0)).unwrap();
    back.wait_for_delivery(150).unwrap();

    let watch = Watch::start(&lab);
    let transfers = [(); 4].map(|()| lab.transfer(SOURCE, SINK, None).unwrap());
    wait_until("4 MB to cross", || {
        Ok(transfers.iter().map(|t| t.received()).sum::<u64>() > 4 << 20)
    })
    .unwrap();
    watch.assert_calm();
    let queues = [1, 3].map(|id| lab.node(id).run("tc -s qdisc show dev wlan0 root").unwrap());
    assert!(
        queues.iter().any(|queue| !queue.contains("overlimits 0 ")),
        "{queues:?}"
    );
}

#[test]
fn a_saturated_link_with_priorities_changes_no_route() {
    a_saturated_link_changes_no_route("pfifo_fast");
}

#[test]
fn a_saturated_link_with_one_queue_changes_no_route() {
    a_saturated_link_changes_no_route("pfifo");
}

#[test]
fn bursts_that_end_change_no_route() {
    let lab = mesh(Topology::ladder());
    let flow = call(&lab, 2.0);
    flow.wait_for_delivery(6).unwrap();
    let watch = Watch::start(&lab);
    for _ in 0..5 {
        let burst = lab
            .flow(FlowSpec::new(SOURCE, SINK, 2000.0).count(200))
            .unwrap();
        assert_eq!(burst.finish().unwrap().lost(), 0);
        flow.wait_for_delivery(2).unwrap();
    }
    watch.assert_calm();
}

#[test]
fn steady_loss_starts_no_storm_of_searches() {
    let lab = mesh(Topology::ladder().with_every_link(Link::lossy(0.3)));
    let flow = lab.flow(FlowSpec::new(SOURCE, SINK, 200.0)).unwrap();
    flow.wait_for_delivery(400).unwrap();
    let before = lab.searches().unwrap();
    flow.wait_for_delivery(4000).unwrap();
    let searches = lab.searches().unwrap() - before;
    assert!(searches <= 3, "{searches} searches");
    // A fixed route delivers 97.6%, and this is over six standard deviations below.
    let report = flow.finish().unwrap();
    assert!(report.delivery() >= 0.96, "{report}");
}
