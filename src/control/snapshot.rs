//! All that a node knows of the mesh at one moment: what metrics and `watch` are made from.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::client::{self, Error};
use super::{Request, Status};
use crate::engine::{NeighborReport, RouteReport};

/// Field names are the JSON keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub status: Status,
    pub neighbors: Vec<NeighborReport>,
    pub routes: Vec<RouteReport>,
}

impl Snapshot {
    pub(super) fn fetch() -> Result<Self, Error> {
        Ok(Self {
            status: fetch(&Request::Status)?,
            neighbors: fetch(&Request::Neighbors)?,
            routes: fetch(&Request::Routes { address: None })?,
        })
    }

    /// The first node of a ladder, during a call.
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
        }
    }
}

pub(super) fn fetch<T: DeserializeOwned>(request: &Request) -> Result<T, Error> {
    serde_json::from_value(client::call(request)?).map_err(Error::Garbled)
}
