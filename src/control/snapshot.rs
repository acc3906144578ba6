//! All that a node knows of the mesh at one moment: what metrics and `watch` are made from.

use serde::{Deserialize, Serialize};

use super::client::call;
use super::{NetworkReport, Request, Status};
use crate::engine::{NeighborReport, RouteReport};

/// Field names are the JSON keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub status: Status,
    pub neighbors: Vec<NeighborReport>,
    pub routes: Vec<RouteReport>,
    pub networks: Vec<NetworkReport>,
}

impl Snapshot {
    pub(super) fn fetch() -> Result<Self, String> {
        Ok(Self {
            status: call(&Request::Status)?,
            neighbors: call(&Request::Neighbors)?,
            routes: call(&Request::Routes { address: None })?,
            networks: call(&Request::Networks)?,
        })
    }

    /// The first node of a ladder, during a call, with a gateway in reach.
    #[cfg(test)]
    pub fn example() -> Self {
        let [status, neighbors, routes] = [
            include_str!("../../fuzz/seeds/control/status.json"),
            include_str!("../../fuzz/seeds/control/neighbors.json"),
            include_str!("../../fuzz/seeds/control/routes.json"),
        ];
        Self {
            status: serde_json::from_str(status).unwrap(),
            neighbors: serde_json::from_str(neighbors).unwrap(),
            routes: serde_json::from_str(routes).unwrap(),
            networks: vec![NetworkReport {
                host: None,
                priority: None,
                prefix: "0.0.0.0/0".parse().unwrap(),
                kind: super::NetworkKind::Gateway,
                node: [10, 77, 0, 9].into(),
                hops: 2,
                state: super::NetworkState::InUse,
                reason: "the nearest".into(),
                dns: Vec::new(),
            }],
        }
    }
}
