//! What subnets and gateways ask of the host.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use crate::networks::exits::Exit;
use crate::wire::Family;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    /// Mesh prefixes that are on other nodes' interfaces only.
    pub meshes: Vec<IpNet>,
    pub exits: BTreeMap<IpNet, Exit>,
    /// The gateways that work and aren't in use. Connections that began through one stay with it.
    pub standby: Vec<Exit>,
    /// The guests that keep to another gateway than this node's.
    pub guests: Vec<(IpAddr, Exit)>,
    /// Other nodes' subnets, whether they are taken or not.
    pub known_subnets: Vec<IpNet>,
    /// The subnets that this node announces.
    pub subnets: Vec<IpNet>,
    /// The devices that lead to those, and those that may be a gateway's way out.
    pub lans: BTreeSet<(Family, u32)>,
    pub uplinks: BTreeSet<(Family, u32)>,
    /// The default prefixes whose exits outrank a route of this host's own that leads nowhere.
    pub overridden: Vec<IpNet>,
    /// A gateway answers its users' DNS questions.
    pub relays_dns: bool,
    pub masquerade: bool,
    pub members_only: bool,
    /// The identifier that the tunnel accepts, if this node offers anything.
    pub id: Option<u32>,
}

impl Plan {
    pub fn needs_tunnel(&self) -> bool {
        self.id.is_some() || !self.exits.is_empty()
    }
}
