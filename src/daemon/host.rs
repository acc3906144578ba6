//! All that the daemon holds in the kernel, and the carrying out of the engine's actions.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use tracing::warn;

use super::error::Error;
use super::interface::Interface;
use super::log::{lasting, shrug};
use super::reconcile::Schedule;
use super::side::Tables;
use super::tunnel::Tunnel;
use crate::engine::{Fate, InterfaceId, Link, NextHop, Packet, Recipient};
use crate::linux::Mac;
use crate::linux::allowance::Allowance;
use crate::linux::ip::offload::Offload;
use crate::linux::ip::{View, icmp, is_link_local};
use crate::linux::netlink::Netlink;
use crate::linux::netlink::monitor::Monitor;
use crate::linux::netlink::routes::{Hop, Route};
use crate::linux::netlink::tunnel;
use crate::linux::outlet::Outlet;
use crate::linux::poller::{Poller, Source};
use crate::linux::stored::{self, Origin};
use crate::linux::sysctl::Sysctls;
use crate::linux::trap::Trap;
use crate::time::Instant;
use crate::wire::Family;

/// ICMP errors a second, and at once.
const REFUSAL_RATE: u32 = 100;
const REFUSAL_BURST: u32 = 300;

/// A host route that the engine has asked for.
pub(super) struct Wanted {
    next_hops: Vec<NextHop>,
    /// The kernel has it.
    pub installed: bool,
}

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

    /// The node at which a packet from `source` entered the mesh, by [`Host::entries`].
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

/// Dropping it leaves the host as it was found.
pub(super) struct Host {
    /// In the engine's order: an [`InterfaceId`] is an index here.
    pub interfaces: Vec<Interface>,
    /// Interfaces that have yet to appear with an address.
    pub awaited: Vec<String>,
    /// The address to route with, of several on an interface.
    pub preferred: Option<IpNet>,
    pub addresses: Addresses,
    pub routes: BTreeMap<IpAddr, Wanted>,
    pub tunnel: Tunnel,
    /// Networks outside the mesh, the longest prefix first, with the nodes that lead to them.
    pub entries: Vec<(IpNet, IpAddr)>,
    /// Whether the tap keeps outgoing packets whole, for the data cache.
    pub keep_whole: bool,
    pub schedule: Schedule,
    pub poller: Poller,
    pub netlink: Netlink,
    pub monitor: Monitor,
    outlet: Outlet,
    refusals: Allowance,
    pub sysctls: Sysctls,
    /// Last, because it is the lock that keeps the next daemon out until all else is undone.
    pub trap: Option<Trap>,
}

impl Host {
    /// Takes the lock. [`Self::reconcile`] does the rest. With `wait`, interfaces may be absent.
    pub fn open(names: &[String], wait: bool, keep_whole: bool) -> Result<Self, Error> {
        if names.is_empty() {
            return Err(Error::NoInterfaces);
        }
        let ask = Error::trying_to("talk to the kernel over netlink");
        let mut netlink = Netlink::open().map_err(&ask)?;
        let devices = netlink.devices().map_err(&ask)?;
        let tables = Tables::new(devices, netlink.addresses().map_err(&ask)?, names);
        for name in names {
            match tables.check(name) {
                Err(error) if !(wait && error.is_absence()) => return Err(error),
                _ => {}
            }
        }
        let outlet = Outlet::open().map_err(Error::trying_to("open a raw socket"))?;
        let poller = Poller::new().map_err(Error::trying_to("make an epoll descriptor"))?;
        let trap = Some(open_trap(&poller)?);
        let monitor = Monitor::open(&netlink).map_err(&ask)?;
        poller.watch(&monitor, Source::Monitor).map_err(&ask)?;
        Ok(Self {
            interfaces: Vec::new(),
            awaited: names.to_vec(),
            preferred: None,
            addresses: Addresses::default(),
            routes: BTreeMap::new(),
            tunnel: Tunnel::default(),
            entries: Vec::new(),
            keep_whole,
            schedule: Schedule::new(),
            poller,
            netlink,
            monitor,
            outlet,
            refusals: Allowance::new(REFUSAL_RATE, REFUSAL_BURST),
            sysctls: Sysctls::open(),
            trap,
        })
    }

    pub fn interface(&self, id: InterfaceId) -> Option<&Interface> {
        self.interfaces.get(usize::from(id.0))
    }

    /// The node's address in the mesh of `family`: that of the first interface that has one.
    pub fn identity(&self, family: Family) -> Option<IpAddr> {
        let sides = self.interfaces.iter().filter_map(|it| it.sides[family]);
        (sides.map(|side| side.network.addr())).find(|&address| !is_link_local(address))
    }

    /// The source of this host's own packets. Every node can search for its identity.
    pub fn source(&self, family: Family) -> Option<IpAddr> {
        self.identity(family)
            .filter(|identity| self.addresses.own.contains(identity))
    }

    pub fn spare_arp(&mut self, link: Link, now: Instant) {
        if let Some(interface) = self.interfaces.get_mut(usize::from(link.interface.0)) {
            interface.spare_arp(link.address, &mut self.netlink, now);
        }
    }

    pub fn send(&mut self, family: Family, to: Recipient, ttl: u8, bytes: &[u8], now: Instant) {
        let (id, to) = match to {
            Recipient::Broadcast(id) => (id, None),
            Recipient::Neighbor(link) => {
                self.spare_arp(link, now);
                (link.interface, Some(link.address))
            }
        };
        let Some(interface) = self.interface(id) else {
            return;
        };
        let Some((attachment, source)) = interface.usable(family) else {
            return;
        };
        match attachment.send(source, to, ttl, bytes) {
            Err(error) if error.raw_os_error() == Some(libc::EPERM) => lasting(format_args!(
                "this host's firewall drops control messages on {}: allow UDP port 654 in and out",
                interface.name
            )),
            result => shrug("send a control message", result),
        }
    }

    pub fn set_route(&mut self, destination: IpAddr, next_hops: Vec<NextHop>, now: Instant) {
        next_hops
            .iter()
            .for_each(|hop| self.spare_arp(hop.link, now));
        if next_hops.is_empty() {
            self.routes.remove(&destination);
        } else {
            self.routes.insert(
                destination,
                Wanted {
                    next_hops,
                    installed: false,
                },
            );
        }
        self.install(destination);
    }

    /// The route that the kernel should have: the next hops wanted, on interfaces that work.
    pub fn kernel_route(&self, destination: IpAddr) -> Option<Route> {
        let hop = |next: &NextHop| {
            let device = self
                .interface(next.link.interface)?
                .device_for(destination)?;
            Some(Hop {
                device,
                gateway: Some(next.link.address),
                weight: next.weight.max(1),
            })
        };
        let mut hops: Vec<_> = self
            .routes
            .get(&destination)?
            .next_hops
            .iter()
            .filter_map(hop)
            .collect();
        if let [lone] = &mut hops[..] {
            lone.weight = 1;
        }
        (!hops.is_empty()).then(|| Route {
            source: self.source(Family::of(destination)),
            hops,
            wrapping: None,
        })
    }

    /// If the kernel refuses the new route, the old one goes all the same: the engine is about to
    /// tell its neighbours things that the old one could turn into a loop.
    pub fn install(&mut self, destination: IpAddr) {
        let mut installed = false;
        if let Some(route) = self.kernel_route(destination) {
            match self.netlink.set_route(destination.into(), &route) {
                Ok(()) => installed = true,
                Err(error) => self
                    .schedule
                    .failed(&format!("set a route to {destination}"), &error),
            }
        }
        if !installed && let Err(error) = self.netlink.remove_route(destination.into()) {
            self.schedule
                .failed(&format!("remove the route to {destination}"), &error);
        }
        if let Some(wanted) = self.routes.get_mut(&destination) {
            wanted.installed = installed;
        }
    }

    pub fn is_routed(&self, destination: IpAddr) -> bool {
        self.routes
            .get(&destination)
            .is_some_and(|wanted| wanted.installed)
    }

    pub fn release(&mut self, packet: &Packet) {
        let Some((origin, view)) = stored::unpack(&packet.bytes) else {
            return;
        };
        match origin {
            // With no route it would only fall back into the trap.
            _ if !self.is_routed(packet.destination) => {}
            // On its way through this host it may have been translated, which can't be done twice.
            Origin::Trap if self.addresses.is_outside(view.source()) => {
                self.send_again(view, Offload::default())
            }
            Origin::Trap => shrug("release a packet", self.outlet.route(view)),
            Origin::Tap(offload) => self.send_again(view, offload),
        }
    }

    fn send_again(&self, packet: View<'_>, offload: Offload) {
        let Some(wanted) = self.routes.get(&packet.destination()) else {
            return;
        };
        let exits = wanted.next_hops.iter().filter_map(|hop| {
            let interface = self.interface(hop.link.interface)?;
            Some((
                hop.weight,
                (
                    interface.usable(packet.family())?.0,
                    interface.neighbors.mac(hop.link.address),
                ),
            ))
        });
        // One flow keeps to one next hop, and so to its order.
        let flow = crc32fast::hash(packet.flow().map(u32::to_be_bytes).as_flattened());
        let Some((attachment, mac)) = by_weight(exits, flow) else {
            return;
        };
        for bytes in offload.finish(packet, attachment.mtu as usize) {
            let result = match (mac, View::new(&bytes)) {
                (Some(mac), Some(view)) => self.outlet.hand_to(attachment.index, mac, view),
                (None, Some(view)) => self.outlet.route(view),
                (_, None) => continue,
            };
            shrug("send a packet again", result);
        }
    }

    pub fn refuse(&mut self, packet: &Packet, now: Instant) {
        let Some((_, refused)) = stored::unpack(&packet.bytes) else {
            return;
        };
        // The sender of a wrapped packet should hear of it, unless another node has taken over.
        let is_own = self.addresses.own.contains(&refused.source());
        let refused = match tunnel::unwrap(refused).filter(|_| is_own) {
            Some(inner) if self.is_exit(packet.destination) => inner,
            _ => refused,
        };
        // An error is not worth a search of its own.
        if self.addresses.is_other_node(refused.source()) && !self.is_routed(refused.source()) {
            return;
        }
        if let Some(from) = self.source(refused.family())
            && let Some(error) = icmp::host_unreachable(from, refused)
            && let Some(error) = View::new(&error)
            && self.refusals.take(now)
        {
            shrug("send an ICMP error", self.outlet.route(error));
        }
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        // Without the lock, the routes may be another daemon's.
        if self.trap.is_none() {
            return;
        }
        self.remove_tunnel(self.tunnel_device());
        for (prefix, _) in self.netlink.routes().unwrap_or_default() {
            if let Err(error) = self.netlink.remove_route(prefix) {
                warn!("can't remove the route to {prefix}: {error}");
            }
        }
    }
}

pub(super) fn open_trap(poller: &Poller) -> Result<Trap, Error> {
    let trap = Trap::open().map_err(|cause| match cause.raw_os_error() {
        Some(libc::EBUSY) => Error::AlreadyRunning,
        Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => Error::NoTun(cause),
        _ => Error::trying_to("make a TUN device")(cause),
    })?;
    poller
        .watch(&trap, Source::Trap)
        .map_err(Error::trying_to("watch the TUN device"))?;
    Ok(trap)
}

/// Picks one of the weighted `choices` by `hash`.
fn by_weight<T>(mut choices: impl Iterator<Item = (u8, T)> + Clone, hash: u32) -> Option<T> {
    let total = choices.clone().map(|(weight, _)| u32::from(weight)).sum();
    let point = hash.checked_rem(total)?;
    let mut passed = 0;
    let chosen = choices.find(|(weight, _)| {
        passed += u32::from(*weight);
        point < passed
    });
    chosen.map(|(_, choice)| choice)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn choices_get_their_shares() {
        let picks = (0..5).filter_map(|hash| by_weight([(3, 'a'), (2, 'b')].into_iter(), hash));
        assert_eq!(picks.collect::<String>(), "aaabb");
        assert_eq!(by_weight(std::iter::empty::<(u8, ())>(), 7), None);
    }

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
