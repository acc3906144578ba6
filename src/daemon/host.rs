//! All that the daemon holds in the kernel, and the sending of messages and setting of routes.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use tracing::warn;

use super::error::Error;
use super::interface::Interface;
use super::log::{lasting, shrug};
use super::reconcile::Schedule;
use super::release;
use super::scope::Addresses;
use super::side::Tables;
use super::tunnel::Tunnel;
use crate::engine::{InterfaceId, Link, NextHop, Recipient};
use crate::linux::injector::Injector;
use crate::linux::ip::is_link_local;
use crate::linux::netlink::Netlink;
use crate::linux::netlink::monitor::Monitor;
use crate::linux::netlink::routes::{Hop, Route};
use crate::linux::no_route;
use crate::linux::poller::{Poller, Source};
use crate::linux::sysctl::Sysctls;
use crate::linux::tun::Tun;
use crate::time::Instant;
use crate::util::TokenBucket;
use crate::wire::Family;

/// A host route that the engine has asked for.
pub(super) struct Wanted {
    pub next_hops: Vec<NextHop>,
    /// The kernel has it.
    pub installed: bool,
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
    /// Whether the data capture keeps outgoing packets whole, for the data cache.
    pub keep_whole: bool,
    pub schedule: Schedule,
    pub poller: Poller,
    pub netlink: Netlink,
    pub monitor: Monitor,
    pub injector: Injector,
    pub refusals: TokenBucket,
    pub sysctls: Sysctls,
    /// Last, because it is the lock that keeps the next daemon out until all else is undone.
    pub no_route: Option<Tun>,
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
        let injector = Injector::open().map_err(Error::trying_to("open a raw socket"))?;
        let poller = Poller::new().map_err(Error::trying_to("make an epoll descriptor"))?;
        let no_route = Some(open_no_route(&poller)?);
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
            injector,
            refusals: release::refusals(),
            sysctls: Sysctls::open(),
            no_route,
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
            encapsulation: None,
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
}

impl Drop for Host {
    fn drop(&mut self) {
        // Without the lock, the routes may be another daemon's.
        if self.no_route.is_none() {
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

pub(super) fn open_no_route(poller: &Poller) -> Result<Tun, Error> {
    let no_route = no_route::open().map_err(|cause| match cause.raw_os_error() {
        Some(libc::EBUSY) => Error::AlreadyRunning,
        Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => Error::NoTun(cause),
        _ => Error::trying_to("make a TUN device")(cause),
    })?;
    poller
        .watch(&no_route, Source::NoRoute)
        .map_err(Error::trying_to("watch the TUN device"))?;
    Ok(no_route)
}
