//! Topologies from NetJSON NetworkGraph files.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use manetd::wire::Name;
use serde::Deserialize;

use crate::topology::{Change, Link, Topology};

#[derive(Deserialize)]
struct Graph {
    nodes: Vec<GraphNode>,
    links: Vec<GraphLink>,
}

#[derive(Deserialize)]
struct GraphNode {
    id: String,
    label: Option<String>,
}

#[derive(Deserialize)]
struct GraphLink {
    source: String,
    target: String,
    properties: Option<Properties>,
}

#[derive(Clone, Copy, Default, Deserialize)]
struct Properties {
    delivery: Option<f64>,
    reverse_delivery: Option<f64>,
}

/// `manetctl topology` has addresses for ids, which the lab gives out anew, and names for labels.
fn names(nodes: &[GraphNode]) -> Vec<String> {
    let is_free = |label: &&String| {
        let mut users = nodes
            .iter()
            .filter(|it| [Some(&it.id), it.label.as_ref()].contains(&Some(label)));
        users.nth(1).is_none() && label.parse::<Name>().is_ok()
    };
    let name = |node: &GraphNode| {
        let label = node
            .label
            .as_ref()
            .filter(|_| node.id.parse::<IpAddr>().is_ok());
        label.filter(is_free).unwrap_or(&node.id).clone()
    };
    nodes.iter().map(name).collect()
}

impl Topology {
    /// Reads a NetJSON NetworkGraph file; see [`Topology::from_netjson`].
    pub fn from_netjson_file(path: &Path) -> Result<Self> {
        let read = || Self::from_netjson(&std::fs::read_to_string(path)?);
        read().with_context(|| format!("cannot use {}", path.display()))
    }

    /// Parses a NetJSON NetworkGraph.
    ///
    /// A link's `delivery` and `reverse_delivery` properties are the shares of broadcasts that
    /// cross it. `delivery` defaults to 1. Without `reverse_delivery` the way back is as the
    /// opposite link says, or else as the way there.
    pub fn from_netjson(text: &str) -> Result<Self> {
        let document: serde_json::Value = serde_json::from_str(text).context("it is not JSON")?;
        let kind = &document["type"];
        ensure!(
            kind == "NetworkGraph",
            "its \"type\" is {kind}; the lab reads a NetJSON \"NetworkGraph\""
        );
        let graph: Graph = serde_json::from_str(text)?;
        let mut ids = HashMap::new();
        for (index, GraphNode { id, .. }) in graph.nodes.iter().enumerate() {
            ensure!(
                ids.insert(id, index).is_none(),
                "two nodes have the id {id:?}"
            );
        }
        let mut topology = Self::named(names(&graph.nodes));
        let mut stated = HashSet::new();
        for link in &graph.links {
            let name = format!("the link from {:?} to {:?}", link.source, link.target);
            let find = |id: &String| {
                let found = ids.get(id).copied();
                found.with_context(|| format!("{name} names {id:?}, which is not in \"nodes\""))
            };
            let (source, target) = (find(&link.source)?, find(&link.target)?);
            let properties = link.properties.unwrap_or_default();
            let there = properties.delivery.unwrap_or(1.0);
            let mut directions = vec![(source, target, there)];
            stated.insert((source, target));
            if let Some(back) = properties.reverse_delivery {
                stated.insert((target, source));
                directions.push((target, source, back));
            } else if !stated.contains(&(target, source)) {
                directions.push((target, source, there));
            }
            for (from, to, delivery) in directions {
                ensure!(
                    (0.0..=1.0).contains(&delivery),
                    "{name} has a delivery of {delivery}; give a share from 0 to 1"
                );
                let link = (delivery > 0.0).then_some(Link::lossy(1.0 - delivery));
                topology.apply(&[Change { from, to, link }]);
            }
        }
        topology.check()?;
        Ok(topology)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn graph(links: &str) -> Result<Topology> {
        Topology::from_netjson(&format!(
            r#"{{"type": "NetworkGraph", "nodes": [{{"id": "a"}}, {{"id": "b"}}], "links": [{links}]}}"#
        ))
    }

    #[test]
    fn each_direction_has_its_own_delivery() {
        let one = r#"{"source": "a", "target": "b",
                      "properties": {"delivery": 0.75, "reverse_delivery": 0.5}}"#;
        let two = r#"{"source": "a", "target": "b", "properties": {"delivery": 0.75}},
                     {"source": "b", "target": "a", "properties": {"delivery": 0.5}}"#;
        for links in [one, two] {
            let topology = graph(links).unwrap();
            assert_eq!(topology.link(0, 1), Some(Link::lossy(0.25)));
            assert_eq!(topology.link(1, 0), Some(Link::lossy(0.5)));
        }
        let bare = graph(r#"{"source": "a", "target": "b", "cost": 1}"#).unwrap();
        assert_eq!(bare.link(1, 0), Some(Link::CLEAN));
    }

    #[test]
    fn a_node_whose_id_is_an_address_goes_by_its_label_unless_another_has_that() {
        let text = r#"{"type": "NetworkGraph", "links": [], "nodes": [
            {"id": "10.0.0.1", "label": "van"}, {"id": "roof", "label": "mast"},
            {"id": "10.0.0.3", "label": "pi"}, {"id": "10.0.0.4", "label": "pi"}]}"#;
        let topology = Topology::from_netjson(text).unwrap();
        assert_eq!(topology.names(), ["van", "roof", "10.0.0.3", "10.0.0.4"]);
    }

    #[test]
    fn errors_name_the_cause() {
        let percent = r#"{"source": "a", "target": "b", "properties": {"delivery": 90}}"#;
        for (result, words) in [
            (Topology::from_netjson("nodes"), "not JSON"),
            (Topology::from_netjson("{}"), "NetworkGraph"),
            (graph(r#"{"source": "a"}"#), "missing field `target`"),
            (graph(r#"{"source": "a", "target": "c"}"#), "names \"c\""),
            (graph(r#"{"source": "a", "target": "a"}"#), "itself"),
            (graph(percent), "from 0 to 1"),
        ] {
            let error = format!("{:#}", result.unwrap_err());
            assert!(error.contains(words), "{error}");
        }
    }
}
