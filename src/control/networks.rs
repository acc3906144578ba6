//! The answer to `manetctl networks`. Field names are the JSON keys.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Names;
use super::render::{joined, or_dash, word};
use super::table::Table;
use crate::wire::{Announcement, Family, Name};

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
    /// A gateway's. The lowest is used first.
    #[serde(default)]
    pub priority: Option<u16>,
    /// A host's name.
    #[serde(default)]
    pub host: Option<Name>,
}

/// Where the mesh meets this host and its other networks. It is a part of `status`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Border {
    /// The devices by which a gateway's users' packets leave.
    pub uplinks: Vec<String>,
    /// The devices that lead to the subnets that it announces.
    pub subnets: Vec<String>,
    /// Why a gateway's uplink isn't offered, for each family that has none.
    pub withheld: Vec<String>,
    /// It passes its users' DNS questions on to a server that they can't reach.
    pub relays_dns: bool,
    /// The firewall sees packets with no route yet leave by `manet0`.
    pub routes_to_no_route_device: bool,
    /// All data passes through the tunnel, which is WireGuard.
    pub is_closed: bool,
    /// Why programs can't ask the daemon about names.
    pub resolver_fault: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum NetworkKind {
    Gateway,
    Subnet,
    /// A prefix of nodes, on one of the announcer's interfaces.
    Mesh,
    /// One host on a subnet.
    Host,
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
            _ => self.label(),
        }
    }

    fn label(&self) -> String {
        match &self.host {
            Some(name) => format!("{} ({name})", self.prefix),
            None => self.prefix.to_string(),
        }
    }
}

pub(super) fn render(networks: &[NetworkReport], names: &Names) -> String {
    if networks.is_empty() {
        return "No node announces a subnet or offers a gateway.\n".to_owned();
    }
    table(networks).named(names).render()
}

pub(super) fn table(networks: &[NetworkReport]) -> Table {
    let mut table = Table::titled("PREFIX,KIND,NODE,HOPS,PRIORITY,DNS,STATE,WHY");
    let is_ranked = |it: &NetworkReport| {
        it.priority
            .is_some_and(|it| it != Announcement::USUAL_PRIORITY)
    };
    let are_ranked = networks.iter().any(is_ranked);
    for it in networks {
        table.row([
            it.label(),
            word(it.kind),
            it.node.to_string(),
            it.hops.to_string(),
            or_dash(it.priority.filter(|_| are_ranked)),
            or_dash(joined(&it.dns, " ")),
            word(it.state),
            it.reason.clone(),
        ]);
    }
    table.without_empty(&["PRIORITY", "DNS"])
}
