//! Where an address belongs: to this host, to the mesh, or outside it.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::engine::Fate;
use crate::linux::Mac;

/// Which addresses are this host's, and which the mesh's.
#[derive(Default)]
pub(super) struct Addresses {
    pub own: Vec<IpAddr>,
    /// The prefixes of those.
    pub networks: Vec<IpNet>,
    pub stations: Vec<Mac>,
    pub meshes: Vec<IpNet>,
    /// Those of them that are on this host's interfaces.
    pub own_meshes: Vec<IpNet>,
}

impl Addresses {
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

    /// The node at which a packet from `source` entered the mesh, by `Host::entries`.
    pub fn entry(&self, source: IpAddr, entries: &[(IpNet, IpAddr)]) -> IpAddr {
        let mut entries = entries.iter().take_while(|_| !self.is_in_mesh(source));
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
mod tests {
    use super::*;

    #[test]
    fn only_packets_for_other_nodes_are_expected_to_be_passed_on() {
        let addresses = Addresses {
            own: vec![[10, 77, 0, 1].into()],
            meshes: vec!["10.77.0.1/16".parse().unwrap()],
            ..Addresses::default()
        };
        assert_eq!(addresses.fate([10, 77, 0, 2].into(), 2), Fate::Transit);
        assert_eq!(addresses.fate([10, 77, 0, 2].into(), 1), Fate::Ends);
        assert_eq!(addresses.fate([10, 77, 0, 1].into(), 64), Fate::Ends);
        assert_eq!(addresses.fate([10, 78, 0, 2].into(), 64), Fate::Ends);
    }
}
