//! The mesh's interfaces: those that have appeared, and those that are awaited.

pub mod binding;
mod duplicates;
mod interface;

use std::io;

use ipnet::IpNet;

use self::binding::Tables;
pub use self::interface::{Interface, Sighting};
use super::kernel::Kernel;
use crate::control::InterfaceReport;
use crate::daemon::error::{Attempt, Error};
use crate::engine::{InterfaceId, Link};
use crate::linux::Mac;
use crate::linux::netlink::links::Device;
use crate::linux::netlink::neighbors::Entry;
use crate::time::Instant;
use crate::wire::Family;

pub struct Interfaces {
    /// An [`InterfaceId`] is an index here.
    list: Vec<Interface>,
    /// Those that have yet to appear with an address.
    awaited: Vec<String>,
    /// What is known of the kernel's neighbour table can't be relied on.
    neighbors_stale: bool,
}

impl Interfaces {
    pub fn new(names: &[String]) -> Self {
        Self {
            list: Vec::new(),
            awaited: names.to_vec(),
            neighbors_stale: true,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Interface> {
        self.list.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Interface> {
        self.list.iter_mut()
    }

    pub fn ids(&self) -> impl Iterator<Item = InterfaceId> + use<> {
        (0..self.list.len() as u8).map(InterfaceId)
    }

    pub fn get(&self, id: InterfaceId) -> Option<&Interface> {
        self.list.get(usize::from(id.0))
    }

    pub fn get_mut(&mut self, id: InterfaceId) -> Option<&mut Interface> {
        self.list.get_mut(usize::from(id.0))
    }

    pub fn awaited(&self) -> &[String] {
        &self.awaited
    }

    pub fn names(&self) -> Vec<String> {
        let present = self.iter().map(|it| it.name().to_owned());
        present.chain(self.awaited.clone()).collect()
    }

    /// Each name, with each address that its interface routes with.
    pub fn networks(&self) -> Vec<(&str, IpNet)> {
        let each = self.iter().flat_map(|it| {
            Family::ALL.map(|family| Some((it.name(), it.binding(family)?.network)))
        });
        each.flatten().collect()
    }

    pub fn devices(&self) -> impl Iterator<Item = &Device> {
        self.iter().filter_map(Interface::device)
    }

    /// The devices that can send packets for `prefix`, first those that have an address in it.
    pub fn devices_for(&self, prefix: IpNet) -> Vec<&Device> {
        let is_in = |it: &Interface| {
            let binding = it.binding(Family::of(prefix.addr()));
            binding.is_some_and(|it| it.network.contains(&prefix))
        };
        let mut all: Vec<_> = self.iter().collect();
        all.sort_by_key(|it| !is_in(it));
        all.iter()
            .filter_map(|it| it.device_for(prefix.addr()))
            .collect()
    }

    pub fn least_mtu(&self) -> Option<u32> {
        self.devices().map(|it| it.mtu.min(u16::MAX.into())).min()
    }

    /// The device that reaches a neighbour, if it works.
    pub fn device_for(&self, link: Link) -> Option<&Device> {
        self.get(link.interface)?.device_for(link.address)
    }

    pub fn mac(&self, link: Link) -> Option<Mac> {
        self.get(link.interface)?.neighbors().mac(link.address)
    }

    /// Does all that can be done, and returns the first failure.
    pub fn reconcile(
        &mut self,
        tables: &Tables,
        preferred: Option<IpNet>,
        keep_whole: bool,
        kernel: &mut Kernel,
    ) -> Result<(), Error> {
        let has_address = |name: &mut String| {
            let binding = |family| tables.binding(tables.device(name).ok()?, family, None, None);
            Family::ALL.into_iter().any(|it| binding(it).is_some())
        };
        let arrived = self.awaited.extract_if(.., has_address);
        self.list.extend(arrived.map(Interface::new));
        let mut outcome = Ok(());
        for interface in &mut self.list {
            let changed = interface.follow(tables, preferred, keep_whole, &kernel.poller);
            self.neighbors_stale |= matches!(changed, Ok(true));
            outcome = outcome.and(changed.and_then(|_| interface.equip(kernel)));
        }
        let macs: Vec<_> = self.devices().filter_map(|it| it.mac).collect();
        self.iter_mut().for_each(|it| it.own_macs.clone_from(&macs));
        outcome.and(
            self.read_neighbor_table(kernel)
                .trying_to("read the neighbour table"),
        )
    }

    fn read_neighbor_table(&mut self, kernel: &mut Kernel) -> io::Result<()> {
        if self.neighbors_stale {
            for interface in &mut self.list {
                interface.neighbors.distrust_kernel();
            }
            self.note_neighbor_entries(kernel.netlink.neighbors()?);
            self.neighbors_stale = false;
        }
        Ok(())
    }

    /// Has the next reconciliation read the kernel's neighbour table again.
    pub fn distrust_neighbor_table(&mut self) {
        self.neighbors_stale = true;
    }

    pub fn note_neighbor_entries(&mut self, entries: Vec<Entry>) {
        for entry in entries {
            let is_on = |it: &Interface| it.device().is_some_and(|it| it.index == entry.device);
            if let Some(it) = self.list.iter_mut().find(|it| is_on(it)) {
                it.neighbors.kernel_has(entry.address, entry.state);
            }
        }
    }

    /// Sees to it that the kernel can send to a known neighbour without asking by ARP.
    pub fn refresh_arp(&mut self, link: Link, kernel: &mut Kernel, now: Instant) {
        if let Some(interface) = self.get_mut(link.interface) {
            interface.refresh_arp(link.address, &mut kernel.netlink, now);
        }
    }

    pub fn report(&self) -> Vec<InterfaceReport> {
        let awaited = self.awaited.iter().cloned();
        let awaited = awaited.map(|name| Interface::new(name).report());
        self.iter().map(Interface::report).chain(awaited).collect()
    }
}
