//! Nodes, names, the map and traces, with real daemons and the host's real resolver.

mod commands;
mod resolved;
mod resolver;
mod roster;
mod upstream;
mod web;

use netns_tests::{Lab, Node, Router, Signal, TIMEOUT, Topology, wait_for, wait_until};
use serde_json::Value;

fn mesh(topology: Topology) -> Lab {
    Lab::start(topology, Router::manetd()).unwrap()
}

fn restart(node: &Node, signal: Signal, arguments: &str) {
    node.stop_daemon(signal).unwrap();
    start(node, arguments);
}

fn start(node: &Node, arguments: &str) {
    let router = Router::manetd_with(arguments.split_whitespace());
    node.start(&router).unwrap();
}

/// Asks until the answer is as wanted. An inquiry has a time limit, which a busy machine can miss.
fn ask_until(node: &Node, command: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
    let mut last = String::new();
    let answer = wait_for(command, TIMEOUT, || {
        let mut manetctl = node.command(netns_tests::program("manetctl")?);
        let output = manetctl.arg("--json").args(command.split(' ')).output()?;
        last = String::from_utf8([output.stdout, output.stderr].concat())?;
        Ok(serde_json::from_str(&last).ok().filter(&is_wanted))
    });
    answer.unwrap_or_else(|error| panic!("{error}; the last answer was {last}"))
}

fn rows(array: &Value) -> &[Value] {
    array.as_array().unwrap()
}

/// The first answer to `manetctl nodes`, in which `count` must be reachable.
fn list(node: &Node, count: usize) -> Value {
    let nodes = node.manetctl_json("nodes").unwrap();
    let reachable = rows(&nodes).iter().filter(|row| row["reachable"] == true);
    assert_eq!(reachable.count(), count, "{nodes:#}");
    nodes
}

/// Waits until the C library gives `address` for `name`.
fn resolves(node: &Node, name: &str, address: impl ToString) {
    let (line, address) = (format!("getent ahosts {name}"), address.to_string());
    wait_until(&format!("{name} to resolve to {address} on {node}"), || {
        let found = node.run(&line).unwrap_or_default();
        Ok(found.split_whitespace().any(|word| word == address))
    })
    .unwrap();
}
