//! Where an address belongs: to this host, to the mesh, or outside it.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::interfaces::binding::{Tables, is_mesh};
use crate::engine::Fate;
use crate::linux::ip::is_link_local;
use crate::wire::Family;

#[derive(Default)]
pub struct Scope {
    /// On any of the host's devices: the usable addresses, and all prefixes.
    own: Vec<IpAddr>,
    networks: Vec<IpNet>,
    /// The addresses that the mesh interfaces route with, in the interfaces' order.
    bound: Vec<IpNet>,
    own_meshes: Vec<IpNet>,
    meshes: Vec<IpNet>,
    /// Networks outside the mesh, the longest prefix first, with the nodes that lead to them.
    entries: Vec<(IpNet, IpAddr)>,
}

pub fn of_family(prefixes: &[IpNet], family: Family) -> impl Iterator<Item = IpNet> {
    let each = prefixes.iter().copied();
    each.filter(move |it| family.has(it.addr()))
}

impl Scope {
    /// `bound` are the mesh interfaces' names and addresses. `remote` are the mesh prefixes that
    /// only other nodes' interfaces have.
    pub fn update(&mut self, tables: &Tables, bound: &[(&str, IpNet)], remote: &[IpNet]) {
        let all = tables.addresses.iter();
        self.networks = all.clone().map(|it| it.network.trunc()).collect();
        let usable = all.filter(|it| !it.tentative);
        self.own = usable.map(|it| it.network.addr()).collect();
        self.bound = bound.iter().map(|&(_, network)| network).collect();
        let mut meshes = self.bound.clone();
        // IPv6 interfaces commonly have several prefixes, and all are routed.
        let ipv6 = bound.iter().filter(|it| it.1.addr().is_ipv6());
        for device in ipv6.filter_map(|it| tables.named(it.0)) {
            let networks = tables.on(device.index).map(|it| it.network);
            meshes.extend(networks.filter(|it| it.addr().is_ipv6()));
        }
        let meshes = meshes.iter().filter(|&&it| is_mesh(it)).map(IpNet::trunc);
        self.own_meshes = Vec::from_iter(BTreeSet::from_iter(meshes));
        self.meshes = [&self.own_meshes, remote].concat();
    }

    pub fn set_entries(&mut self, mut entries: Vec<(IpNet, IpAddr)>) {
        entries.sort_by_key(|(prefix, _)| Reverse(prefix.prefix_len()));
        self.entries = entries;
    }

    pub fn own(&self) -> &[IpAddr] {
        &self.own
    }

    /// The prefixes of all this host's addresses.
    pub fn networks(&self) -> &[IpNet] {
        &self.networks
    }

    pub fn meshes(&self) -> &[IpNet] {
        &self.meshes
    }

    /// The mesh prefixes that are on this host's interfaces.
    pub fn own_meshes(&self) -> &[IpNet] {
        &self.own_meshes
    }

    /// The addresses that the mesh interfaces route with.
    pub fn bound(&self, family: Family) -> impl Iterator<Item = IpNet> {
        of_family(&self.bound, family)
    }

    /// The node's address in the mesh of `family`: that of the first interface that has one.
    pub fn identity(&self, family: Family) -> Option<IpAddr> {
        (self.bound(family).map(|it| it.addr())).find(|&it| !is_link_local(it))
    }

    /// The source of this host's own packets. Every node can search for its identity.
    pub fn source(&self, family: Family) -> Option<IpAddr> {
        self.identity(family).filter(|it| self.own.contains(it))
    }

    /// Whether `address` could be another node of the mesh.
    pub fn is_other_node(&self, address: IpAddr) -> bool {
        self.is_in_mesh(address) && !self.own.contains(&address)
    }

    /// Whether `address` is neither this host's nor the mesh's.
    pub fn is_outside(&self, address: IpAddr) -> bool {
        !self.is_in_mesh(address) && !self.own.contains(&address)
    }

    pub fn is_in_mesh(&self, address: IpAddr) -> bool {
        self.meshes.iter().any(|mesh| mesh.contains(&address))
    }

    /// The node at which a packet from `source` entered the mesh.
    pub fn entry(&self, source: IpAddr) -> IpAddr {
        let mut entries = self.entries.iter().take_while(|_| !self.is_in_mesh(source));
        (entries.find(|(prefix, _)| prefix.contains(&source))).map_or(source, |&(_, node)| node)
    }

    /// A packet for another network ends here as far as the mesh can tell.
    pub fn fate(&self, destination: IpAddr, ttl: u8) -> Fate {
        if ttl > 1 && self.is_other_node(destination) {
            Fate::Transit
        } else {
            Fate::Ends
        }
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::daemon::host::interfaces::binding::tests::tables;

    /// 10.77.0.1/16 in the mesh, and 192.168.1.2/24 outside it.
    pub fn scope() -> Scope {
        let mut scope = Scope::default();
        let tables = tables(&["10.77.0.1/16"], &["192.168.1.2/24"]);
        scope.update(&tables, &[("wlan0", "10.77.0.1/16".parse().unwrap())], &[]);
        scope
    }

    #[test]
    fn only_packets_for_other_nodes_are_expected_to_be_passed_on() {
        assert_eq!(scope().fate([10, 77, 0, 2].into(), 2), Fate::Transit);
        assert_eq!(scope().fate([10, 77, 0, 2].into(), 1), Fate::Ends);
        assert_eq!(scope().fate([10, 77, 0, 1].into(), 64), Fate::Ends);
        assert_eq!(scope().fate([10, 78, 0, 2].into(), 64), Fate::Ends);
    }

    #[test]
    fn a_packet_from_outside_entered_at_the_node_with_the_longest_prefix() {
        let (mut scope, node) = (scope(), |host| IpAddr::from([10, 77, 0, host]));
        let entries = [("0.0.0.0/0", node(2)), ("10.78.0.0/24", node(3))];
        scope.set_entries(entries.map(|(it, node)| (it.parse().unwrap(), node)).into());
        let sources = [[10, 78, 0, 9], [192, 0, 2, 1], [10, 77, 0, 4]];
        assert_eq!(
            sources.map(|it| scope.entry(it.into())),
            [3, 2, 4].map(node)
        );
    }
}
