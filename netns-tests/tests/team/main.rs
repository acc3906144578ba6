//! Nodes, names, the map and traces, with real daemons and the host's real resolver.

mod commands;
mod resolved;
mod resolver;
mod upstream;

use netns_tests::{Lab, Node, PATIENCE, Router, Signal, Topology, wait_for, wait_until};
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
    node.start_daemon(&router).unwrap();
    node.wait_for_daemon(&router).unwrap();
}

fn wait_for_log(node: &Node, words: &str) {
    let what = format!("{node} to log {words:?}");
    wait_until(&what, || Ok(node.log().contains(words))).unwrap();
}

/// Asks until the answer is as wanted. An inquiry has a time limit, which a busy machine can miss.
fn ask_until(node: &Node, command: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
    let mut last = String::new();
    let answer = wait_for(command, PATIENCE, || {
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

/// The list of nodes, once `count` of them are reachable.
fn list(node: &Node, count: usize) -> Value {
    let is_reachable = |row: &&Value| row["reachable"] == true;
    ask_until(node, "nodes", |it| {
        rows(it).iter().filter(is_reachable).count() == count
    })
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
