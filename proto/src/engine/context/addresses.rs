//! The node's interfaces, and which addresses belong to it and to the mesh.

use std::net::IpAddr;

use ipnet::IpNet;

use super::Context;
use crate::engine::{Interface, InterfaceId};

#[derive(Debug, Default)]
pub struct Addresses {
    pub interfaces: Vec<Interface>,
    /// The interfaces that are wired.
    pub cables: Vec<InterfaceId>,
    /// Own addresses and mesh prefixes besides those of the interfaces.
    pub more: (Vec<IpAddr>, Vec<IpNet>),
}

impl Addresses {
    pub fn is_cable(&self, interface: InterfaceId) -> bool {
        self.cables.contains(&interface)
    }

    fn networks(&self) -> impl Iterator<Item = IpNet> {
        self.interfaces.iter().map(|interface| interface.network)
    }
}

impl Context {
    pub fn is_own(&self, address: IpAddr) -> bool {
        address == self.address
            || self.addresses.networks().any(|own| own.addr() == address)
            || self.addresses.more.0.contains(&address)
    }

    /// Whether `address` could be another node of this mesh.
    pub fn is_peer(&self, address: IpAddr) -> bool {
        let is_host = |network: IpNet| {
            let has_broadcast = address.is_ipv4() && network.prefix_len() < 31;
            network.contains(&address)
                && !(has_broadcast && [network.network(), network.broadcast()].contains(&address))
        };
        let more = self.addresses.more.1.iter().copied();
        !self.is_own(address) && self.addresses.networks().chain(more).any(is_host)
    }
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::{context, node};

    #[test]
    fn a_peer_is_any_other_host_address_of_the_prefix() {
        let cx = context();
        let peers = [0, 1, 2, 254, 255].map(|last| cx.is_peer(node(last)));
        assert_eq!(peers, [false, false, true, true, false]);
        assert!(!cx.is_peer([10, 0, 1, 2].into()));
    }
}
