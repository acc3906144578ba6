//! The daemon and its host: what it changes, what it puts back, and what it survives.

mod addresses;
mod control;
mod healing;
mod starting;
mod traffic;

use std::fs;
use std::io::Read;
use std::net::UdpSocket;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::process::Command;
use std::time::{Duration, Instant};

use netns_tests::{Flow, FlowSpec, Lab, Node, Router, Signal, Topology, program, wait_until};

/// Three nodes in a line, with traffic both ways through the middle one.
struct Call {
    flows: [Flow; 2],
    lab: Lab,
}

impl Call {
    fn start() -> Self {
        Self::on(chain(3))
    }

    fn on(lab: Lab) -> Self {
        let flows = [(0, 2), (2, 0)].map(|(a, b)| lab.flow(FlowSpec::new(a, b, 100.0)).unwrap());
        let call = Self { flows, lab };
        call.goes_on();
        call
    }

    fn relay(&self) -> &Node {
        self.lab.node(1)
    }

    fn goes_on(&self) {
        for flow in &self.flows {
            flow.wait_for_delivery(20).unwrap();
        }
        self.lab.check_daemons().unwrap();
    }

    /// For use as a fault ends. `--nocapture` shows how long the healing took.
    fn heals(&self, fault: &str) {
        let ended = Instant::now();
        self.goes_on();
        let first_arrival = |flow: &Flow| {
            let report = flow.report().since(ended);
            let first = report.packets.iter().filter_map(|it| it.arrived).min();
            report.started + first.unwrap() - ended
        };
        let took = self.flows.iter().map(first_arrival).max().unwrap();
        println!("{fault}: healed in {} ms", took.as_millis());
    }

    fn lost(self) -> usize {
        self.flows
            .map(|flow| flow.finish().unwrap().lost())
            .iter()
            .sum()
    }
}

fn chain(count: usize) -> Lab {
    Lab::start(Topology::chain(count), Router::manetd()).unwrap()
}

fn unstarted(count: usize) -> Lab {
    Lab::builder(Topology::chain(count))
        .build(Router::manetd())
        .unwrap()
}

fn host_counter(node: &Node, name: &str) -> u64 {
    node.status()["host_counters"][name].as_u64().unwrap()
}

fn wait_for_state(node: &Node, state: &str) {
    let reached = || Ok(node.status()["interfaces"][0]["state"] == state);
    wait_until(&format!("the interface to be {state}"), reached).unwrap();
}

/// Runs a command that must fail with one line, and returns the line.
fn complaint(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8(output.stderr).unwrap();
    assert!(
        !output.status.success() && text.lines().count() == 1,
        "{text}"
    );
    text
}

/// A command that runs one of our programs as an ordinary user, who may not reach its folder.
fn as_nobody(node: &Node, name: &str) -> Command {
    let mut command = node.command("setpriv");
    command.stdin(fs::File::open(program(name).unwrap()).unwrap());
    command.args([
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
        "/proc/self/fd/0",
    ]);
    command
}
