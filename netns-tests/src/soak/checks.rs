//! What the soak test looks at: the kernels' routes and counters, and the daemons' sizes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::{Lab, Node, run, run_with_input};

/// For one destination, each node's next hops. Nodes are named by their addresses.
type Graph = BTreeMap<String, Vec<String>>;

/// Each destination whose routes form a loop, with the nodes that are in it or lead into it.
///
/// The kernels are read one after another, so a loop that is seen once may never have existed.
pub(super) fn loops(lab: &Lab) -> Result<BTreeMap<String, Graph>> {
    let mut graphs = BTreeMap::<String, Graph>::new();
    for node in lab.nodes() {
        let show = ["-j", "route", "show", "proto", "77"];
        let routes: Vec<Value> =
            serde_json::from_str(&run(node.netns().command("ip").args(show))?)?;
        for route in &routes {
            let hops = route["nexthops"].as_array();
            let hops = hops.map_or(std::slice::from_ref(route), Vec::as_slice);
            let hops = hops.iter().filter_map(|hop| hop["gateway"].as_str());
            let destination = route["dst"].as_str().context("a route has no dst")?;
            let graph = graphs.entry(destination.to_owned()).or_default();
            graph.insert(node.address().to_string(), hops.map(Into::into).collect());
        }
    }
    graphs.values_mut().for_each(keep_loops);
    graphs.retain(|_, graph| !graph.is_empty());
    Ok(graphs)
}

/// Removes every node from which all ways end.
fn keep_loops(graph: &mut Graph) {
    loop {
        let left: BTreeSet<_> = graph.keys().cloned().collect();
        graph.retain(|_, hops| hops.iter().any(|hop| left.contains(hop)));
        if graph.len() == left.len() {
            return;
        }
    }
}

/// Has a node count data whose time to live runs out there: the trace of a loop, however brief.
pub(super) fn count_expired_packets(node: &Node) -> Result<()> {
    let rules = "table ip soak {\n counter expired {}\n\
                 chain seen {\n type filter hook prerouting priority 0\n\
                 ip ttl 1 udp dport != 654 counter name expired\n}\n}";
    run_with_input(node.netns().command("nft").args(["-f", "-"]), rules).map(drop)
}

pub(super) fn expired_packets(node: &Node) -> Result<u64> {
    let list = ["-j", "list", "counter", "ip", "soak", "expired"];
    let listing: Value = serde_json::from_str(&run(node.netns().command("nft").args(list))?)?;
    let count = listing["nftables"][1]["counter"]["packets"].as_u64();
    count.context("nft listed its counter in an unknown form")
}

/// What a daemon holds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Size {
    /// Heap and stack. Pages of code come and go at the kernel's whim.
    pub kibibytes: u64,
    pub descriptors: u64,
}

impl Size {
    pub fn of(node: &Node) -> Result<Self> {
        let id = node.daemon_id().context("no daemon runs")?;
        let status = fs::read_to_string(format!("/proc/{id}/status"))?;
        let field = status.lines().find_map(|it| it.strip_prefix("RssAnon:"));
        let field = field.with_context(|| format!("the daemon of {node} has ended"))?;
        Ok(Self {
            kibibytes: field.trim_end_matches("kB").trim().parse()?,
            descriptors: fs::read_dir(format!("/proc/{id}/fd"))?.count() as u64,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_is_found_behind_any_one_next_hop() {
        let left = |edges: &[(&str, &str)]| {
            let hops = |hops: &str| hops.chars().map(String::from).collect();
            let mut graph = edges.iter().map(|it| (it.0.into(), hops(it.1))).collect();
            keep_loops(&mut graph);
            graph.into_keys().collect::<String>()
        };
        assert_eq!(left(&[("a", "bc"), ("b", "c"), ("c", "z")]), "");
        assert_eq!(left(&[("a", "b"), ("b", "ca"), ("c", "z")]), "ab");
    }
}
