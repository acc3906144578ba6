//! Real daemons that move and run on batteries.

mod charge;
mod driving;
mod sources;

use netns_tests::{Lab, Node, NodeId, wait_until};
use serde_json::Value;

/// The latitude and longitude that the node's daemon believes.
fn position(node: &Node) -> Option<(f64, f64)> {
    let place = &node.status()["position"];
    place[0].as_f64().zip(place[1].as_f64())
}

fn wait_for_position(node: &Node, known: bool) {
    let what = format!("the position of {node} to be known: {known}");
    wait_until(&what, || Ok(position(node).is_some() == known)).unwrap();
}

/// What `node` knows of `other`; null if it is no neighbour.
fn neighbor(lab: &Lab, node: NodeId, other: NodeId) -> Value {
    let all = lab.node(node).manetctl_json("neighbors").unwrap();
    let address = lab.address(other).to_string();
    let mut all = all.as_array().unwrap().iter();
    all.find(|it| it["address"] == address)
        .cloned()
        .unwrap_or_default()
}

fn is_near(value: &Value, expected: f64, tolerance: f64) -> bool {
    value
        .as_f64()
        .is_some_and(|value| (value - expected).abs() <= tolerance)
}

/// The cell of a `manetctl` table in the column `title` and the first row that has `key`.
fn cell(table: &str, key: &str, title: &str) -> String {
    let start = table.find(title).unwrap_or_else(|| panic!("{table}"));
    let row = table.lines().find(|row| row.contains(key)).unwrap();
    row[start..].split("  ").next().unwrap().to_owned()
}
