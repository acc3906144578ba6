//! The tunnel to other nodes' subnets and uplinks, and from other nodes to this one's, as the
//! kernel holds it: a device, its routes, and the rules that guard it.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use tracing::warn;

use super::firewall::Firewall;
use super::interfaces::Interfaces;
use super::interfaces::binding::Tables;
use super::kernel::Kernel;
use super::plan::Plan;
use super::scope::Scope;
use crate::linux::netlink::Netlink;
use crate::linux::netlink::routes::{Hop, Route};
use crate::linux::netlink::tunnel::{self, Encapsulation};
use crate::linux::nftables::{self, Chain, Table};
use crate::linux::sysctl::{Refused, Sysctls};
use crate::linux::{no_route, tun};
use crate::wire::Family;

const TABLE: &str = "manetd";
const QUEUE_PACKETS: u32 = 1000;

/// Once made, it stays until the daemon stops.
#[derive(Default)]
pub struct Tunnel {
    plan: Plan,
    /// The device's index, if this run has made it.
    device: Option<u32>,
    table: Option<(Table, Vec<Chain>)>,
    failure: Option<String>,
}

impl Tunnel {
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// Returns whether the kernel must change.
    pub fn set_plan(&mut self, plan: &Plan) -> bool {
        let old = std::mem::replace(&mut self.plan, plan.clone());
        let has_tunnel = plan.needs_tunnel() || old.needs_tunnel() || self.device.is_some();
        old.meshes != plan.meshes || (old != *plan && has_tunnel)
    }

    /// Why it doesn't work.
    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// Takes the tunnel's routes out of `present`. A failure stops no routing within the mesh.
    pub fn reconcile(
        &mut self,
        present: &mut BTreeMap<IpNet, Route>,
        tables: &Tables,
        interfaces: &Interfaces,
        scope: &Scope,
        kernel: &mut Kernel,
    ) {
        let found = tables.named(tunnel::NAME).map(|device| device.index);
        if found != self.device {
            // It may be a killed daemon's.
            self.device = found;
            self.remove(&mut kernel.netlink);
            present.retain(|_, route| route.encapsulation.is_none());
        }
        self.failure = None;
        if self.plan.needs_tunnel() || self.device.is_some() {
            self.failure = self.build(present, tables, interfaces, scope, kernel).err();
        }
    }

    /// Removes the device, and then its rules.
    pub fn remove(&mut self, netlink: &mut Netlink) {
        let Some(device) = self.device.take() else {
            return;
        };
        let table = self.table.take().map(|(table, _)| table);
        let table = table.map_or_else(|| Table::open(nftables::Family::Inet, TABLE), Ok);
        if let Err(error) = (netlink.remove_device(device)).and(table.and_then(Table::remove)) {
            warn!("can't remove {} and its rules: {error}", tunnel::NAME);
        }
    }

    fn build(
        &mut self,
        present: &mut BTreeMap<IpNet, Route>,
        tables: &Tables,
        interfaces: &Interfaces,
        scope: &Scope,
        kernel: &mut Kernel,
    ) -> Result<(), String> {
        let Kernel {
            netlink, sysctls, ..
        } = kernel;
        let failed = |what: &'static str| move |error: io::Error| format!("can't {what}: {error}");
        let index = match self.device {
            Some(index) => index,
            None => self
                .make(netlink)
                .map_err(failed("make a VXLAN device; try `modprobe vxlan`"))?,
        };
        // The rules come first: with none, the device would take packets from anywhere.
        let mtu = interfaces
            .least_mtu()
            .unwrap_or(1500)
            .saturating_sub(tunnel::OVERHEAD);
        let firewall = Firewall {
            plan: &self.plan,
            tunnel: index,
            mtu,
            no_route: tables.named(no_route::NAME).map(|it| it.index),
            interfaces: interfaces.devices().collect(),
            meshes: scope.meshes(),
        };
        let guarded = self.set_rules(firewall.chains());
        guarded.map_err(failed("set nftables rules; try `modprobe nf_tables`"))?;
        let device = tables.devices.iter().find(|it| it.index == index);
        if device.is_none_or(|it| !it.up || it.mtu != mtu) {
            let result = netlink.set_up(index, mtu, QUEUE_PACKETS);
            result.map_err(failed("set the tunnel up; is its UDP port, 4790, in use?"))?;
        }
        let address = scope.identity(Family::V4).map(IpNet::from);
        Self::set_address(index, address, tables, netlink)
            .map_err(failed("give the tunnel its address"))?;
        self.open_forwarding(tables, sysctls)
            .map_err(|it| it.to_string())?;

        for (&prefix, exit) in &self.plan.exits {
            let Some(from) = scope.source(Family::of(exit.node)) else {
                continue;
            };
            let route = Route {
                source: Some(from),
                hops: vec![Hop::to_device(index)],
                encapsulation: Some(Encapsulation {
                    id: exit.tunnel,
                    from,
                    to: exit.node,
                }),
            };
            // A route of another kind has another metric, and is left in `present` to be removed.
            let is_tunnel = present
                .get(&prefix)
                .is_some_and(|it| it.encapsulation.is_some());
            if !is_tunnel || present.remove(&prefix).as_ref() != Some(&route) {
                (netlink.set_route(prefix, &route))
                    .map_err(failed("set a route into the tunnel"))?;
            }
        }
        Ok(())
    }

    fn make(&mut self, netlink: &mut Netlink) -> io::Result<u32> {
        netlink.add_tunnel()?;
        tun::allow_ipv6(tunnel::NAME);
        let mut devices = netlink.devices()?.into_iter();
        let made = devices.find(|it| it.name == tunnel::NAME);
        self.device = made.map(|it| it.index);
        self.device.ok_or(io::ErrorKind::NotFound.into())
    }

    fn set_rules(&mut self, wanted: Vec<Chain>) -> io::Result<()> {
        let (table, chains) = match &mut self.table {
            Some(both) => both,
            none => none.insert((Table::open(nftables::Family::Inet, TABLE)?, Vec::new())),
        };
        if *chains != wanted {
            table.set_lasting(&wanted)?;
            *chains = wanted;
        }
        Ok(())
    }

    /// Even a loose reverse path filter drops all that arrives on a device with no IPv4 address.
    fn set_address(
        index: u32,
        wanted: Option<IpNet>,
        tables: &Tables,
        netlink: &mut Netlink,
    ) -> io::Result<()> {
        let present = tables.addresses.iter().filter(|it| it.device == index);
        let present: Vec<_> = present
            .map(|it| it.network)
            .filter(|it| it.addr().is_ipv4())
            .collect();
        for &stale in present.iter().filter(|&&it| Some(it) != wanted) {
            netlink.remove_address(index, stale)?;
        }
        match wanted.filter(|it| !present.contains(it)) {
            Some(address) => netlink.add_address(index, address),
            None => Ok(()),
        }
    }

    fn open_forwarding(&self, tables: &Tables, sysctls: &mut Sysctls) -> Result<(), Refused> {
        sysctls.loosen_reverse_path(tunnel::NAME)?;
        let plan = &self.plan;
        for &(family, index) in plan.lans.iter().chain(&plan.uplinks) {
            if let Some(device) = tables.devices.iter().find(|it| it.index == index) {
                sysctls.forward(family, &device.name)?;
                sysctls.forward(family, tunnel::NAME)?;
            }
        }
        Ok(())
    }

    /// Whether some prefix is routed through `node`.
    pub fn is_exit(&self, node: IpAddr) -> bool {
        self.plan.exits.values().any(|exit| exit.node == node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plan_that_the_kernel_would_notice_calls_for_a_reconciliation() {
        let (mut tunnel, mut plan) = (Tunnel::default(), Plan::default());
        plan.masquerade = true;
        assert!(!tunnel.set_plan(&plan));
        plan.id = Some(7);
        assert!(tunnel.set_plan(&plan) && !tunnel.set_plan(&plan));
        assert!(tunnel.set_plan(&Plan::default()));
    }
}
