//! Bringing the kernel into line with what is wanted, whatever has been done to it.
//!
//! The start is the first reconciliation, and clean-up after a kill is part of it.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use ipnet::IpNet;
use tracing::{debug, info};

use super::error::Error;
use super::host::{Host, open_no_route};
use super::interface::{Attachment, Interface};
use super::log::lasting;
use super::scope::Addresses;
use super::side::{Side, Tables, Wanted, is_mesh};
use crate::control::InterfaceState;
use crate::linux::clock;
use crate::linux::netlink::links::Device;
use crate::linux::netlink::routes::{Hop, Route};
use crate::linux::no_route;
use crate::time::{Instant, millis, seconds};
use crate::util::TokenBucket;
use crate::wire::Family;

/// Catches what the kernel sends no event for, such as most sysctls.
const ROUTINE: Duration = seconds(30);
const RETRY: Duration = millis(500);
/// Reconciliations a second, and at once, so that a fight with another program stays cheap.
const RATE: u32 = 20;
const BURST: u32 = 10;

/// When to reconcile next.
pub(super) struct Schedule {
    wanted_at: Instant,
    allowance: TokenBucket,
    /// What is known of the kernel's neighbour table can't be relied on.
    neighbors_stale: bool,
}

impl Schedule {
    pub fn new() -> Self {
        let allowance = TokenBucket::new(RATE, BURST);
        Self {
            wanted_at: Instant::default(),
            allowance,
            neighbors_stale: true,
        }
    }

    pub fn due_at(&self) -> Instant {
        self.wanted_at.max(self.allowance.ready_at())
    }

    pub fn soon(&mut self) {
        self.wanted_at = Instant::default();
    }

    pub fn retry(&mut self) {
        self.wanted_at = self.wanted_at.min(clock::now() + RETRY);
    }

    /// Logs a failure to do `what`, and has it tried again.
    pub fn failed(&mut self, what: &str, error: &io::Error) {
        match error.raw_os_error() {
            // The news that explains it is on its way.
            Some(libc::ENETDOWN | libc::ENODEV) => debug!("can't {what}: {error}"),
            _ => lasting(format_args!("can't {what}: {error}")),
        }
        self.retry();
    }
}

impl Host {
    /// Takes in the kernel's events. Returns whether there are more.
    pub fn read_news(&mut self) -> bool {
        let news = self.monitor.read();
        if news.overflowed {
            debug!("netlink events were lost; reading the kernel's tables again");
            self.schedule.neighbors_stale = true;
        }
        if news.changed || news.overflowed {
            self.schedule.soon();
        }
        for entry in news.neighbors {
            if let Some(interface) = on_device(&mut self.interfaces, entry.device) {
                interface.neighbors.kernel_has(entry.address, entry.state);
            }
        }
        news.unfinished
    }

    /// Does all that can be done, and returns the first failure.
    pub fn reconcile(&mut self, now: Instant) -> Result<(), Error> {
        self.schedule.allowance.take(now);
        self.schedule.wanted_at = now + ROUTINE;
        if self.no_route.is_none() {
            self.no_route = Some(open_no_route(&self.poller)?);
        }
        let read = Error::trying_to("read the kernel's tables");
        let devices = self.netlink.devices().map_err(&read)?;
        let addresses = self.netlink.addresses().map_err(&read)?;
        let names = self.interfaces.iter().map(|it| it.name.clone());
        let names: Vec<_> = names.chain(self.awaited.clone()).collect();
        let tables = Tables::new(devices, addresses, &names);

        let has_side = |name: &mut String| {
            let side = |family| tables.side(tables.device(name).ok()?, family, Wanted::default());
            Family::ALL.into_iter().any(|family| side(family).is_some())
        };
        let arrived = self.awaited.extract_if(.., has_side);
        self.interfaces.extend(arrived.map(Interface::new));
        let mut outcome = Ok(());
        for position in 0..self.interfaces.len() {
            outcome = outcome.and(self.reconcile_interface(position, &tables));
        }
        let usable = tables.addresses.iter().filter(|it| !it.tentative);
        let own_meshes = self.own_meshes(&tables);
        self.addresses = Addresses {
            own: usable.map(|address| address.network.addr()).collect(),
            networks: tables
                .addresses
                .iter()
                .map(|it| it.network.trunc())
                .collect(),
            stations: self
                .attachments()
                .map(|attachment| attachment.mac)
                .collect(),
            meshes: [&own_meshes[..], &self.tunnel.plan.meshes].concat(),
            own_meshes,
        };
        let neighbors = self.reconcile_neighbors().map_err(&read);
        (outcome.and(neighbors)).and(self.reconcile_routes(&tables))
    }

    /// Each interface's prefix. IPv6 interfaces commonly have several, and all are routed.
    fn own_meshes(&self, tables: &Tables) -> Vec<IpNet> {
        let mut meshes = Vec::new();
        for interface in &self.interfaces {
            meshes.extend(interface.sides.iter().map(|side| side.network));
            if let (Some(_), Ok(device)) =
                (interface.sides[Family::V6], tables.device(&interface.name))
            {
                let all = tables.on(device).map(|it| it.network);
                meshes.extend(all.filter(|it| it.addr().is_ipv6()));
            }
        }
        meshes.retain(|&it| is_mesh(it));
        meshes.iter_mut().for_each(|it| *it = it.trunc());
        meshes.sort();
        meshes.dedup();
        meshes
    }

    pub fn attachments(&self) -> impl Iterator<Item = &Attachment> {
        self.interfaces
            .iter()
            .filter_map(|interface| interface.attachment.as_ref())
    }

    pub fn least_mtu(&self) -> Option<u32> {
        (self.attachments().map(|it| it.mtu.min(u16::MAX.into()))).min()
    }

    fn reconcile_interface(&mut self, position: usize, tables: &Tables) -> Result<(), Error> {
        let interface = &mut self.interfaces[position];
        let device = tables.devices.iter().find(|it| it.name == interface.name);
        let before = interface.sides.clone();
        (interface.sides.iter_mut()).for_each(|side| side.state = InterfaceState::Missing);
        let replaced = (interface.attachment)
            .take_if(|attachment| device.is_none_or(|device| device.index != attachment.index));
        let renewed = interface.attachment.is_none();
        drop(replaced);
        let Some(device) = device else { return Ok(()) };

        let attachment = match &mut interface.attachment {
            Some(attachment) => attachment,
            none => none.insert(Attachment::open(device, self.keep_whole, &self.poller)?),
        };
        attachment.mac = device.mac.unwrap_or(attachment.mac);
        attachment.mtu = device.mtu;
        attachment.capture.keep_whole(self.keep_whole);

        for family in Family::ALL {
            let last = before[family];
            let preferred = (self.preferred).filter(|&it| {
                family.has(it.addr()) && tables.on(device).any(|own| own.network == it)
            });
            let wanted = Wanted {
                network: preferred.or(last.map(|side| side.network)),
                source: last.map(|side| side.source),
            };
            // IPv6 addresses go down with their device.
            let state = match device.up {
                true => InterfaceState::NoAddress,
                false => InterfaceState::Down,
            };
            let side = tables.side(device, family, wanted);
            interface.sides[family] = side.or(last.map(|last| Side { state, ..last }));
        }
        if interface.sides[Family::V4].is_some() {
            self.sysctls.relay_ipv4(&interface.name)?;
        }
        if interface.sides[Family::V6].is_some() {
            attachment.open_port(&interface.name, Family::V6, &self.poller)?;
            self.sysctls.relay_ipv6(&interface.name)?;
        }
        if renewed || interface.sides != before {
            self.schedule.neighbors_stale = true;
            interface.look_for_duplicate();
        }
        Ok(())
    }

    fn reconcile_neighbors(&mut self) -> io::Result<()> {
        if !self.schedule.neighbors_stale {
            return Ok(());
        }
        self.interfaces
            .iter_mut()
            .for_each(|interface| interface.neighbors.distrust_kernel());
        for entry in self.netlink.neighbors()? {
            if let Some(interface) = on_device(&mut self.interfaces, entry.device) {
                interface.neighbors.kernel_has(entry.address, entry.state);
            }
        }
        self.schedule.neighbors_stale = false;
        Ok(())
    }

    fn reconcile_routes(&mut self, tables: &Tables) -> Result<(), Error> {
        let present = self.netlink.routes();
        let present = present.map_err(Error::trying_to("read the routing table"))?;
        let mut present: BTreeMap<IpNet, Route> = present.into_iter().collect();

        let mut repaired = 0;
        for destination in self.routes.keys().copied().collect::<Vec<_>>() {
            let (found, wanted) = (
                present.remove(&destination.into()),
                self.kernel_route(destination),
            );
            if found != wanted || self.is_routed(destination) != wanted.is_some() {
                let was_routed = self.is_routed(destination);
                self.install(destination);
                repaired += usize::from(was_routed && self.is_routed(destination));
            }
        }
        if repaired > 0 {
            info!("put back {repaired} of the routes, which something else had changed");
        }

        let no_route_routes = self.reconcile_no_route(&tables.devices, &mut present);
        self.reconcile_tunnel(tables, &mut present);
        for prefix in present.into_keys() {
            self.netlink
                .remove_route(prefix)
                .map_err(Error::trying_to("remove a stale route"))?;
        }
        no_route_routes
    }

    /// Takes the no-route device's routes out of `present`.
    fn reconcile_no_route(
        &mut self,
        devices: &[Device],
        present: &mut BTreeMap<IpNet, Route>,
    ) -> Result<(), Error> {
        let Some(device) = devices.iter().find(|device| device.name == no_route::NAME) else {
            self.no_route = None;
            self.schedule.soon();
            return Ok(());
        };
        // Then whatever falls into the no-route device fits on any interface.
        let mtu = self.least_mtu().unwrap_or(device.mtu);
        if !device.up || device.mtu != mtu {
            let result = self
                .netlink
                .set_up(device.index, mtu, no_route::QUEUE_PACKETS);
            result.map_err(Error::trying_to("set the TUN device up"))?;
        }
        // While an interface is away its prefix stays trapped, and can't leak to a default route.
        let mut halves: Vec<_> = self
            .addresses
            .meshes
            .iter()
            .copied()
            .flat_map(no_route::halves)
            .collect();
        halves.sort();
        halves.dedup();
        for half in halves {
            let route = Route {
                source: self.source(Family::of(half.addr())),
                hops: vec![Hop::to_device(device.index)],
                encapsulation: None,
            };
            if present.remove(&half).as_ref() != Some(&route) {
                let result = self.netlink.set_route(half, &route);
                result.map_err(Error::trying_to("route the mesh prefix to the TUN device"))?;
            }
        }
        Ok(())
    }
}

fn on_device(interfaces: &mut [Interface], index: u32) -> Option<&mut Interface> {
    interfaces
        .iter_mut()
        .find(|it| it.attachment.as_ref().is_some_and(|it| it.index == index))
}
