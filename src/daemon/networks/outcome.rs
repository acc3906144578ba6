//! What a plan for subnets and gateways is made from, and all that follows from it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use super::uplink::Uplink;
use crate::config::Networks;
use crate::control::{NetworkKind, NetworkReport, NetworkState};
use crate::daemon::host::plan::Plan;
use crate::daemon::host::scope::Scope;
use crate::linux::netlink::routes::Foreign;
use crate::linux::resolver::Relay;
use crate::networks::policy::is_default;
use crate::wire::{Announcement, Family, Item, Name};

pub const MOST_DNS_SERVERS: usize = 4;

/// Adds one family's share to an outcome.
pub struct Planner<'a> {
    pub family: Family,
    /// This node's address in that family's mesh.
    pub node: IpAddr,
    pub settings: &'a Networks,
    pub scope: &'a Scope,
    /// The host's routes that the daemon didn't make.
    pub routes: Vec<&'a Foreign>,
    pub uplink: Uplink,
    pub is_closed: bool,
    pub others: Vec<&'a Announcement>,
    pub outcome: &'a mut Outcome,
}

/// The DNS servers for a gateway's users, and those of them that they can ask themselves.
#[derive(Default)]
pub struct Servers {
    pub all: Vec<IpAddr>,
    pub direct: Vec<IpAddr>,
}

#[derive(Default)]
pub struct Outcome {
    pub plan: Plan,
    /// What this node announces.
    pub items: Vec<Item>,
    /// Networks outside the mesh, with the nodes that lead to them.
    pub entries: Vec<(IpNet, IpAddr)>,
    /// The DNS servers that the gateways in use name.
    pub dns: Vec<IpAddr>,
    pub dns_relay: Relay,
    /// The devices by which a gateway's users' packets leave.
    pub ways_out: BTreeSet<(Family, u32)>,
    /// Why an uplink isn't offered, for each family that has none.
    pub withheld: Vec<String>,
    pub reports: Vec<NetworkReport>,
    /// Of other nodes' guests.
    pub host_names: BTreeMap<IpNet, Name>,
    /// For the log, and whether each is a warning.
    pub lines: BTreeSet<(String, bool)>,
}

impl Outcome {
    pub fn info(&mut self, line: String) {
        self.lines.insert((line, false));
    }

    pub fn warn(&mut self, line: String) {
        self.lines.insert((line, true));
    }

    /// With no tunnel, only mesh prefixes can be offered or taken.
    pub fn without_tunnel(&mut self, why: &str) {
        self.lines = [(format!("subnets and gateways don't work here: {why}"), true)].into();
        self.items.retain(|it| it.kind == Item::MESH);
        self.dns.clear();
        self.dns_relay = Relay::default();
        for report in &mut self.reports {
            if report.kind != NetworkKind::Mesh {
                (report.state, report.reason) = (NetworkState::Refused, why.to_owned());
            }
        }
    }
}

pub fn kind_of(kind: u8, prefix: IpNet) -> NetworkKind {
    match kind {
        Item::MESH => NetworkKind::Mesh,
        Item::GUEST => NetworkKind::Host,
        _ if is_default(prefix) => NetworkKind::Gateway,
        _ => NetworkKind::Subnet,
    }
}
