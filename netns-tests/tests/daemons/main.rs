//! manetd as a user sees it: real daemons, real packets, the kernel's tables and the logs.

mod capture;
mod dissector;
mod expedite;
mod failover;
mod false_alarms;
mod host;
mod log;
mod manetctl;
mod metrics;
mod routing;
mod watch;

use netns_tests::{Flow, FlowSpec, Lab, NodeId, Router, Topology, wait_until};

/// The ends of the ladder.
const SOURCE: NodeId = 0;
const SINK: NodeId = 5;

fn mesh(topology: Topology) -> Lab {
    Lab::start(topology, Router::manetd()).unwrap()
}

/// Starts a flow across the ladder, and waits until both paths are in the kernel.
fn call(lab: &Lab, rate: f64) -> Flow {
    let flow = lab.flow(FlowSpec::new(SOURCE, SINK, rate)).unwrap();
    wait_for_two_paths(lab);
    flow.wait_for_delivery(rate as usize).unwrap();
    flow
}

fn wait_for_two_paths(lab: &Lab) {
    wait_until("two next hops", || {
        Ok(lab.node(SOURCE).next_hops(lab.address(SINK))?.len() == 2)
    })
    .unwrap();
}
