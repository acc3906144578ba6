//! All that the daemon holds in the kernel. This file only connects the parts.
//!
//! Reconciliation brings the kernel into line with what is wanted, whatever has been done to it.
//! The start is the first reconciliation, and clean-up after a kill is part of it.

mod connections;
mod enclosure;
mod expedite;
mod firewall;
pub mod interfaces;
pub mod kernel;
mod no_route;
pub mod plan;
mod reconciliation;
mod release;
mod routes;
pub mod schedule;
pub mod scope;
mod tunnel;

use std::net::IpAddr;

use ipnet::IpNet;
use tracing::{debug, warn};

use self::enclosure::Enclosure;
use self::expedite::Expediting;
use self::interfaces::Interfaces;
use self::interfaces::binding::Tables;
use self::kernel::Kernel;
use self::no_route::NoRouteDevice;
use self::reconciliation::Reconciliation;
use self::release::Releaser;
use self::routes::Routes;
use self::scope::Scope;
use self::tunnel::Tunnel;
use super::error::{Attempt, Error};
use crate::engine::{NextHop, Packet};
use crate::linux::ip::View;
use crate::linux::netlink::neighbors::State;
use crate::linux::no_route::is_next_hop;
use crate::linux::poller::Poller;
use crate::linux::wireguard;
use crate::stack::Transmission;
use crate::time::Instant;
use crate::wire::Family;

/// Dropping it leaves the host as it was found.
pub struct Host {
    pub interfaces: Interfaces,
    /// As the last reconciliation found them.
    pub tables: Tables,
    pub scope: Scope,
    pub tunnel: Tunnel,
    pub expediting: Expediting,
    routes: Routes,
    releaser: Releaser,
    pub kernel: Kernel,
    /// In a closed mesh.
    pub enclosure: Option<Enclosure>,
    /// Last, because it is the lock that keeps the next daemon out until all else is undone.
    pub no_route: NoRouteDevice,
}

impl Host {
    /// Takes the lock. [`Self::reconcile`] does the rest. With `wait`, interfaces may be absent.
    /// `closed` are the addresses of the node's identity, if it has one.
    pub fn open(names: &[String], wait: bool, closed: Option<&[IpNet]>) -> Result<Self, Error> {
        let mut netlink = kernel::open_netlink()?;
        let tables = Tables::read(&mut netlink, names)?;
        for name in names {
            match closed.map_or_else(|| tables.check(name), |_| tables.device(name).map(drop)) {
                Err(error) if !(wait && error.is_absence()) => return Err(error),
                _ => {}
            }
        }
        let releaser =
            Releaser::open(closed.map(|_| wireguard::MARK)).trying_to("open a raw socket")?;
        let poller = Poller::new().trying_to("make an epoll descriptor")?;
        let mut no_route = NoRouteDevice::default();
        no_route.open(&poller)?;
        if closed.is_none() {
            enclosure::remove_leftovers();
        }
        Ok(Self {
            enclosure: closed.map(|it| Enclosure::open(it, names)).transpose()?,
            interfaces: Interfaces::new(names),
            scope: Scope::default(),
            tunnel: Tunnel::default(),
            expediting: Expediting::default(),
            routes: Routes::default(),
            tables,
            releaser,
            kernel: Kernel::open(netlink, poller)?,
            no_route,
        })
    }

    /// Takes in the kernel's events. Returns whether there are more.
    pub fn read_events(&mut self) -> bool {
        let events = self.kernel.monitor.read();
        if events.overflowed {
            debug!("netlink events were lost; reading the kernel's tables again");
            self.interfaces.distrust_neighbor_table();
        }
        let mut entries = events.neighbors.iter();
        let is_undone = entries.any(|it| is_next_hop(it.address) && it.state != State::Permanent);
        if events.changed || events.overflowed || is_undone {
            self.kernel.schedule.soon();
        }
        self.interfaces.note_neighbor_entries(events.neighbors);
        events.unfinished
    }

    /// Does all that can be done, and returns the first failure. `preferred` is the address to
    /// route with, of several on an interface. `keep_whole` is for the data cache.
    pub fn reconcile(
        &mut self,
        preferred: Option<IpNet>,
        keep_whole: bool,
        now: Instant,
    ) -> Result<(), Error> {
        let (kernel, interfaces) = (&mut self.kernel, &mut self.interfaces);
        kernel.schedule.begin(now);
        self.no_route.open(&kernel.poller)?;
        (self.enclosure.iter_mut()).try_for_each(|it| it.reconcile(&mut kernel.netlink))?;
        let mut tables = Tables::read(&mut kernel.netlink, &interfaces.names())?;
        (self.enclosure.iter()).for_each(|it| tables.confine_to(it.addresses()));
        let attached = interfaces.reconcile(&tables, preferred, keep_whole, kernel);
        (self.scope).update(&tables, &interfaces.networks(), &self.tunnel.plan().meshes);
        self.tables = tables;
        attached.and(self.reconcile_routes())
    }

    fn reconcile_routes(&mut self) -> Result<(), Error> {
        let mut pass = Reconciliation::begin(
            &self.tables,
            &self.interfaces,
            &self.scope,
            &mut self.kernel,
        )?;
        self.routes.reconcile(&mut pass);
        let caught = self.no_route.reconcile(&mut pass);
        (self.tunnel).reconcile(&mut pass, &self.no_route, self.enclosure.as_ref());
        let finished = pass.finish();
        self.tunnel.translate_moved_flows(&self.scope);
        finished.and(caught)
    }

    pub fn transmit(&mut self, what: &Transmission, now: Instant) {
        let interfaces = &mut self.interfaces;
        match what {
            Transmission::Message(message) => {
                if let Some(interface) = interfaces.get_mut(message.interface()) {
                    interface.send(message, &mut self.kernel.netlink, now);
                }
            }
            Transmission::KernelProbe(to) => {
                let interface = interfaces.get(to.interface);
                interface.inspect(|it| it.probe(to.address));
            }
            Transmission::Packet(link, packet) => {
                (self.releaser).release(*link, packet, &self.routes, interfaces, &self.scope);
            }
        }
    }

    pub fn refuse(&mut self, packet: &Packet, now: Instant) {
        let to_exit = self.tunnel.is_exit(packet.destination);
        (self.releaser).refuse(packet, to_exit, &self.routes, &self.scope, now);
    }

    /// With no next hops, the route is removed.
    pub fn set_route(&mut self, destination: IpAddr, next_hops: Vec<NextHop>, now: Instant) {
        for hop in &next_hops {
            self.interfaces.refresh_arp(hop.link, &mut self.kernel, now);
        }
        let (interfaces, kernel) = (&self.interfaces, &mut self.kernel);
        (self.routes).set(destination, next_hops, interfaces, &self.scope, kernel);
    }

    pub fn remove_routes(&mut self, family: Family, now: Instant) {
        for destination in self.routes.destinations() {
            if family.has(destination) {
                self.set_route(destination, Vec::new(), now);
            }
        }
    }

    pub fn is_routed(&self, destination: IpAddr) -> bool {
        self.routes.is_installed(destination)
    }

    /// Takes a packet for another network that has fallen into the no-route device.
    pub fn send_through_tunnel(&self, packet: View<'_>) {
        if let Some(tunnel) = self.tunnel.device() {
            self.releaser.send_into(tunnel, packet);
        }
    }

    /// Takes a packet that has waited for a closed mesh's tunnel, and has passed the firewall.
    pub fn release_into_tunnel(&self, packet: View<'_>) {
        if let Some(tunnel) = self.tunnel.device() {
            self.releaser.hand_to(tunnel, packet);
        }
    }

    /// A search for `node` has failed, so no connection is kept with it.
    pub fn note_unreachable(&mut self, node: IpAddr) {
        if self.tunnel.connections.forget(node) {
            self.kernel.schedule.soon();
        }
    }

    /// The node to which the tunnel carries packets for `address`, if it does.
    pub fn exit_for(&self, address: IpAddr) -> Option<IpAddr> {
        let node = self.scope.entry(address);
        (self.tunnel.is_exit(node) && self.scope.is_outside(address)).then_some(node)
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        // Without the lock, the routes may be another daemon's.
        if !self.no_route.is_open() {
            return;
        }
        self.tunnel.remove(&mut self.kernel.netlink);
        let pass = Reconciliation::begin(
            &self.tables,
            &self.interfaces,
            &self.scope,
            &mut self.kernel,
        );
        let removed = pass.and_then(Reconciliation::finish);
        let forgotten = no_route::forget_next_hop(&mut self.kernel.netlink);
        if let Err(error) = removed.and(forgotten.trying_to("remove a neighbour")) {
            warn!("{error}");
        }
    }
}
