//! The whole mesh as a NetJSON NetworkGraph, put together from each node's list of whom it hears.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::roster::{self, MOST_NODES};
use crate::wire::Name;
use crate::wire::diagnostics::{Hearing, NodeInfo};

/// Directions of links, in all.
const MOST_LINKS: usize = 16_384;
/// A direction that delivered nothing counts as this much in a link's cost, which must be finite.
const LEAST_DELIVERY: f32 = 1.0 / 64.0;

/// Field names here and below are the JSON keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename = "NetworkGraph")]
pub struct Graph {
    pub protocol: String,
    pub version: String,
    pub metric: String,
    /// The node that asked.
    pub router_id: IpAddr,
    pub nodes: Vec<GraphNode>,
    pub links: Vec<GraphLink>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GraphNode {
    pub id: IpAddr,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<Name>,
    /// Its addresses other than `id`.
    pub local_addresses: Vec<IpAddr>,
    pub properties: NodeProperties,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeProperties {
    pub hops: u8,
    pub charge: Option<f32>,
    pub position: Option<(f64, f64)>,
    /// Its own list of links has arrived.
    pub measured: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GraphLink {
    pub source: IpAddr,
    pub target: IpAddr,
    /// The expected number of tries for a frame and its acknowledgement.
    pub cost: f32,
    pub properties: LinkProperties,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LinkProperties {
    /// The share of the source's broadcasts that reach the target, or of its data if that is less.
    pub delivery: f32,
    /// The other way, if the source has told.
    pub reverse_delivery: Option<f32>,
    /// Of the source's frames, at the target.
    pub signal_dbm: Option<i8>,
    pub reverse_signal_dbm: Option<i8>,
}

/// The records of one survey for links, in both families.
#[derive(Default)]
pub(super) struct Map(BTreeMap<IpAddr, NodeInfo>);

impl Map {
    /// The lists of links that have arrived.
    fn lists(&self) -> impl Iterator<Item = &Vec<Hearing>> {
        self.0.values().flat_map(|record| &record.links)
    }

    pub fn add(&mut self, mut record: NodeInfo) {
        if let Some(old) = self.0.remove(&record.address) {
            record.hops = record.hops.min(old.hops);
            if record.links.is_none() {
                (record.links, record.losing) = (old.links, old.losing);
            }
        }
        let known: usize = self.lists().map(Vec::len).sum();
        record.links.take_if(|it| known + it.len() > MOST_LINKS);
        if self.0.len() < 2 * MOST_NODES {
            self.0.insert(record.address, record);
        }
    }

    /// Every node that anyone has heard has told whom it hears, and so have those at `own`.
    pub fn is_complete(&self, own: impl Iterator<Item = IpAddr>) -> bool {
        let heard = self.lists().flatten().map(|link| link.sender);
        let mut all = own.chain(self.0.keys().copied()).chain(heard);
        all.all(|node| self.0.get(&node).is_some_and(|it| it.links.is_some()))
    }

    pub fn graph(&self, router_id: IpAddr) -> Graph {
        let mut nodes = BTreeMap::new();
        // By sender and receiver.
        let mut directions = BTreeMap::new();
        let mut has_listed_all = BTreeSet::new();
        for record in self.0.values() {
            let id = roster::key(record);
            let node = nodes.entry(id).or_insert_with(|| node(record));
            node.properties.hops = node.properties.hops.min(record.hops);
            let Some(links) = &record.links else { continue };
            node.properties.measured = true;
            has_listed_all.extend((links.len() < record.most_links()).then_some(id));
            for link in links {
                if let Some(sender) = self.0.get(&link.sender).filter(|it| roster::key(it) != id)
                    && let Some(delivery) = link.delivery.share()
                {
                    let delivery = delivery.min(1.0 - sender.data_loss_to(record.address));
                    let sender = roster::key(sender);
                    // Both families measure one link.
                    let (sum, count, signal) =
                        directions.entry((sender, id)).or_insert((0.0, 0.0, None));
                    (*sum, *count, *signal) =
                        (*sum + delivery, *count + 1.0, link.signal.or(*signal));
                }
            }
        }
        let round = |value: f32| (value * 1e3).round() / 1e3;
        let mut links = Vec::new();
        for (&(source, target), &(sum, count, signal_dbm)) in &directions {
            let back = directions.get(&(target, source));
            if back.is_some() && target < source {
                continue;
            }
            let unheard = has_listed_all.contains(&source).then_some(0.0);
            let (there, reverse) = (sum / count, back.map(|it| it.0 / it.1).or(unheard));
            let both = [there, reverse.unwrap_or(there)].map(|it| it.max(LEAST_DELIVERY));
            links.push(GraphLink {
                source,
                target,
                cost: round(1.0 / (both[0] * both[1])),
                properties: LinkProperties {
                    delivery: round(there),
                    reverse_delivery: reverse.map(round),
                    signal_dbm,
                    reverse_signal_dbm: back.and_then(|it| it.2),
                },
            });
        }
        Graph {
            protocol: "manetd".to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            metric: "etx".to_owned(),
            router_id,
            nodes: nodes.into_values().collect(),
            links,
        }
    }
}

fn node(record: &NodeInfo) -> GraphNode {
    GraphNode {
        id: roster::key(record),
        label: record.name.clone(),
        local_addresses: roster::addresses(record).split_off(1),
        properties: NodeProperties {
            hops: record.hops,
            charge: record.charge.map(|percent| f32::from(percent) / 100.0),
            position: record.position,
            measured: false,
        },
    }
}
