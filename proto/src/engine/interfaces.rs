//! A node on several interfaces: which addresses are its own and the mesh's, and what two links to
//! one neighbour mean.

use std::net::IpAddr;

use ipnet::IpNet;

use super::choice::Rated;
use super::{Engine, Interface, InterfaceId, Link};

/// A radio link beside a cable to the same neighbour scores at least this much worse, however long
/// the rest of the path is. That is enough to lose its traffic at once.
const BESIDE_A_CABLE: f64 = 2.1;

#[derive(Debug)]
pub(super) struct Interfaces {
    pub list: Vec<Interface>,
    cables: Vec<InterfaceId>,
    /// Besides those of `list`.
    more_addresses: Vec<IpAddr>,
    more_prefixes: Vec<IpNet>,
}

impl Interfaces {
    pub fn new(list: Vec<Interface>) -> Self {
        Self {
            list,
            cables: Vec::new(),
            more_addresses: Vec::new(),
            more_prefixes: Vec::new(),
        }
    }

    pub fn extend(&mut self, addresses: Vec<IpAddr>, prefixes: Vec<IpNet>) {
        (self.more_addresses, self.more_prefixes) = (addresses, prefixes);
    }

    pub fn is_cable(&self, interface: InterfaceId) -> bool {
        self.cables.contains(&interface)
    }

    fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        let own = self.list.iter().map(|interface| interface.network);
        own.chain(self.more_prefixes.iter().copied())
    }
}

impl Engine {
    pub(super) fn is_own(&self, address: IpAddr) -> bool {
        let has_it = |own: &Interface| own.network.addr() == address;
        address == self.address
            || self.interfaces.list.iter().any(has_it)
            || self.interfaces.more_addresses.contains(&address)
    }

    /// Whether `address` could be another node of this mesh.
    pub(super) fn is_peer(&self, address: IpAddr) -> bool {
        let is_host = |network: IpNet| {
            let has_broadcast = address.is_ipv4() && network.prefix_len() < 31;
            network.contains(&address)
                && !(has_broadcast && [network.network(), network.broadcast()].contains(&address))
        };
        !self.is_own(address) && self.interfaces.prefixes().any(is_host)
    }

    pub(super) fn set_cables(&mut self, cables: Vec<InterfaceId>) {
        for (link, neighbor) in &mut self.neighbors {
            neighbor.estimate.cable = cables.contains(&link.interface);
        }
        self.interfaces.cables = cables;
    }

    /// The links on other interfaces to the same run of the same neighbour. Its offers hold for all
    /// of them, though it makes each on one only.
    pub(super) fn parallel_links(&self, link: Link) -> Vec<Link> {
        let Some(known) = (self.neighbors.get(&link)).filter(|_| self.interfaces.list.len() > 1)
        else {
            return Vec::new();
        };
        let parallel = (self.neighbors.iter())
            .filter(|(other, it)| other.interface != link.interface && it.is_same_run(known));
        parallel.map(|(&other, _)| other).collect()
    }

    /// Makes a radio link a mere spare for a cable to the same neighbour, while that is no worse.
    pub(super) fn prefer_cables(&self, rated: &mut [Rated]) {
        for at in 0..rated.len() {
            let Rated { path, score, .. } = rated[at];
            if !self.interfaces.is_cable(path.link.interface) || rated[at].obstacle.is_some() {
                continue;
            }
            let mut radios = self.parallel_links(path.link);
            radios.retain(|link| !self.interfaces.is_cable(link.interface));
            for radio in rated.iter_mut().filter(|it| radios.contains(&it.path.link)) {
                // The rest of the path was reported on each link at another moment.
                if score <= radio.score * 1.1 {
                    radio.score = radio.score.max(score * BESIDE_A_CABLE);
                }
            }
        }
    }
}
