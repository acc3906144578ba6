//! The answer to `manetctl networks`. Field names are the JSON keys.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::render::{joined, or_dash, word};
use super::table::Table;
use crate::wire::Family;

/// One prefix that one node announces.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct NetworkReport {
    pub prefix: IpNet,
    pub kind: NetworkKind,
    pub node: IpAddr,
    pub hops: u8,
    pub state: NetworkState,
    pub reason: String,
    /// The servers that a gateway names.
    pub dns: Vec<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum NetworkKind {
    Gateway,
    Subnet,
    /// A prefix of nodes, on one of the announcer's interfaces.
    Mesh,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum NetworkState {
    /// By this node.
    Offered,
    InUse,
    Standby,
    Unreachable,
    Refused,
}

impl NetworkReport {
    /// What the log calls it.
    pub fn name(&self) -> String {
        match self.kind {
            NetworkKind::Gateway => format!("the {} internet", Family::of(self.node)),
            _ => self.prefix.to_string(),
        }
    }
}

pub(super) fn render(networks: &[NetworkReport]) -> String {
    if networks.is_empty() {
        return "No node announces a subnet or offers a gateway.\n".to_owned();
    }
    table(networks).render()
}

pub(super) fn table(networks: &[NetworkReport]) -> Table {
    let mut table = Table::titled("PREFIX,KIND,NODE,HOPS,DNS,STATE,WHY");
    for it in networks {
        table.row([
            it.prefix.to_string(),
            word(it.kind),
            it.node.to_string(),
            it.hops.to_string(),
            or_dash(joined(&it.dns, " ")),
            word(it.state),
            it.reason.clone(),
        ]);
    }
    table.without_empty(&["DNS"])
}
