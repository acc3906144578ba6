//! Bringing the kernel into line with what is wanted, whatever has been done to it.
//!
//! The start is the first reconciliation, and clean-up after a kill is part of it.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use tracing::{debug, info, warn};

use super::error::Error;
use super::host::{Addresses, Host, open_trap};
use super::interface::{Attachment, Interface, locate};
use crate::control::InterfaceState;
use crate::linux::allowance::Allowance;
use crate::linux::clock;
use crate::linux::netlink::links::{Address, Device};
use crate::linux::netlink::routes::{Hop, Route};
use crate::linux::trap;
use crate::time::{Instant, millis, seconds};

/// Catches what the kernel sends no event for, such as most sysctls.
const ROUTINE: Duration = seconds(30);
const RETRY: Duration = millis(500);
/// Reconciliations a second, and at once, so that a fight with another program stays cheap.
const RATE: u32 = 20;
const BURST: u32 = 10;

/// When to reconcile next.
pub(super) struct Schedule {
    wanted_at: Instant,
    allowance: Allowance,
    /// What is known of the kernel's neighbour table can't be relied on.
    neighbors_stale: bool,
}

impl Schedule {
    pub fn new() -> Self {
        let allowance = Allowance::new(RATE, BURST);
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
            _ => warn!("can't {what}: {error}"),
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
        if self.trap.is_none() {
            self.trap = Some(open_trap(&self.poller)?);
        }
        let read = Error::trying_to("read the kernel's tables");
        let devices = self.netlink.devices().map_err(&read)?;
        let addresses = self.netlink.addresses(AddressFamily::Inet).map_err(&read)?;

        self.awaited
            .retain(|name| match locate(name, None, &devices, &addresses) {
                Ok((_, network)) => {
                    self.interfaces.push(Interface::new(name.clone(), network));
                    false
                }
                Err(_) => true,
            });
        let mut outcome = Ok(());
        for position in 0..self.interfaces.len() {
            outcome = outcome.and(self.reconcile_interface(position, &devices, &addresses));
        }
        self.addresses = Addresses {
            own: addresses
                .iter()
                .map(|address| address.network.addr())
                .collect(),
            stations: self
                .attachments()
                .map(|attachment| attachment.mac)
                .collect(),
            meshes: self
                .interfaces
                .iter()
                .map(|interface| interface.network)
                .collect(),
        };
        let neighbors = self.reconcile_neighbors().map_err(&read);
        outcome.and(neighbors).and(self.reconcile_routes(&devices))
    }

    pub fn attachments(&self) -> impl Iterator<Item = &Attachment> {
        self.interfaces
            .iter()
            .filter_map(|interface| interface.attachment.as_ref())
    }

    fn reconcile_interface(
        &mut self,
        position: usize,
        devices: &[Device],
        addresses: &[Address],
    ) -> Result<(), Error> {
        let interface = &mut self.interfaces[position];
        let device = devices.iter().find(|device| device.name == interface.name);
        let before = std::mem::replace(&mut interface.state, InterfaceState::Missing);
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
        attachment.tap.keep_whole(self.keep_whole);

        let last = interface.network;
        let is_its =
            |it: &&Address| it.device == device.index && Some(it.network) == self.preferred;
        let wanted = addresses.iter().find(is_its).map_or(last, |it| it.network);
        interface.state = match locate(&interface.name, Some(wanted), devices, addresses) {
            Ok((_, network)) => {
                interface.network = network;
                if device.up && device.carrier {
                    InterfaceState::Up
                } else {
                    InterfaceState::Down
                }
            }
            Err(_) => InterfaceState::NoAddress,
        };
        if renewed || interface.state != before || interface.network != last {
            self.schedule.neighbors_stale = true;
            interface.look_for_duplicate();
        }
        Ok(self.sysctls.relay_ipv4(&interface.name)?)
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

    fn reconcile_routes(&mut self, devices: &[Device]) -> Result<(), Error> {
        let present = self.netlink.routes(AddressFamily::Inet);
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

        let trap_routes = self.reconcile_trap(devices, &mut present);
        for prefix in present.into_keys() {
            self.netlink
                .remove_route(prefix)
                .map_err(Error::trying_to("remove a stale route"))?;
        }
        trap_routes
    }

    /// Takes the trap's routes out of `present`.
    fn reconcile_trap(
        &mut self,
        devices: &[Device],
        present: &mut BTreeMap<IpNet, Route>,
    ) -> Result<(), Error> {
        let Some(device) = devices.iter().find(|device| device.name == trap::NAME) else {
            self.trap = None;
            self.schedule.soon();
            return Ok(());
        };
        // Then whatever falls into the trap fits on any interface.
        let mtu = self.attachments().map(|attachment| attachment.mtu).min();
        let mtu = mtu.unwrap_or(device.mtu).min(u16::MAX.into());
        if !device.up || device.mtu != mtu {
            let result = self.netlink.set_up(device.index, mtu, trap::QUEUE_PACKETS);
            result.map_err(Error::trying_to("set the TUN device up"))?;
        }
        let hops = vec![Hop {
            device: device.index,
            gateway: None,
            weight: 1,
        }];
        let route = Route {
            source: self.source(),
            hops,
        };
        // While an interface is away its prefix stays trapped, and can't leak to a default route.
        let mut halves: Vec<_> = self
            .addresses
            .meshes
            .iter()
            .copied()
            .flat_map(trap::halves)
            .collect();
        halves.sort();
        halves.dedup();
        for half in halves {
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
