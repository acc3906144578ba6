//! Packets of sockets that are bound to the mesh interface.
//!
//! They can't take the no-route device's routes, which lead to another device. With no host route,
//! the kernel holds them and asks for their destination by ARP or neighbour discovery, as if it
//! were in range. `ping -I` does this, and so does any server that answers through the interface it
//! was asked on, as wireguard-go does.

use std::net::IpAddr;
use std::time::Duration;

use super::log::shrug;
use super::node::Node;
use crate::engine::{Event, InterfaceId};
use crate::linux::clock;
use crate::time::{Instant, seconds};
use crate::wire::Family;

const MOST_SOUGHT: usize = 64;
/// The kernel repeats its question each second for as long as it holds packets.
const HELD_FOR: Duration = seconds(2);

/// The destinations for which the kernel holds packets.
#[derive(Default)]
pub(super) struct Bound(Vec<(IpAddr, InterfaceId, Instant)>);

impl Node {
    /// This host's kernel has asked who has `address`.
    pub fn kernel_seeks(&mut self, address: IpAddr, id: InterfaceId) {
        if self.is_remote(address, id) {
            let (sought, now) = (&mut self.bound.0, clock::now());
            sought.retain(|it| it.0 != address && now - it.2 < HELD_FOR);
            if sought.len() < MOST_SOUGHT {
                sought.push((address, id, now));
                self.tell(Family::of(address), Event::Discover(address));
            }
        }
    }

    fn is_remote(&self, address: IpAddr, id: InterfaceId) -> bool {
        let interface = self.host.interface(id);
        self.host.addresses.is_other_node(address)
            && interface.is_some_and(|it| it.neighbors.mac(address).is_none())
    }

    /// Sends on the packets whose destinations have got a route, by lending each destination its
    /// next hop's hardware address for a moment.
    pub fn release_bound(&mut self) {
        while let Some(at) = self.bound.0.iter().position(|it| self.host.is_routed(it.0)) {
            let (address, id, _) = self.bound.0.swap_remove(at);
            if self.is_remote(address, id)
                && let Some(interface) = self.host.interface(id)
                && let Some(device) = interface.device_for(address)
                && let Some(route) = self.host.kernel_route(address)
                && let Some(hop) = route.hops.iter().find(|hop| hop.device == device)
                && let Some(mac) = hop.gateway.and_then(|next| interface.neighbors.mac(next))
            {
                let netlink = &mut self.host.netlink;
                let lent = netlink.set_neighbor(device, address, mac);
                let result = lent.and_then(|()| netlink.remove_neighbor(device, address));
                shrug("release the packets of a bound socket", result);
            }
        }
    }
}
