//! The tunnel to other nodes' subnets and uplinks, and from other nodes to this one's, as the
//! kernel holds it: a device, its routes, and the rules that guard it.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use tracing::warn;

use super::Reconciliation;
use super::firewall::Firewall;
use super::interfaces::binding::Tables;
use super::plan::Plan;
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

    /// A failure stops no routing within the mesh.
    pub(super) fn reconcile(&mut self, pass: &mut Reconciliation<'_>) {
        let found = pass.tables.named(tunnel::NAME).map(|device| device.index);
        if found != self.device {
            // It may be a killed daemon's.
            self.device = found;
            self.remove(&mut pass.kernel.netlink);
            pass.unclaimed.retain(|_, it| it.encapsulation.is_none());
        }
        self.failure = None;
        if self.plan.needs_tunnel() || self.device.is_some() {
            self.failure = self.build(pass).err();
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

    fn build(&mut self, pass: &mut Reconciliation<'_>) -> Result<(), String> {
        let (tables, scope, netlink) = (pass.tables, pass.scope, &mut pass.kernel.netlink);
        let failed = |what: &'static str| move |error: io::Error| format!("can't {what}: {error}");
        let index = self.device.map_or_else(|| self.make(netlink), Ok);
        let index = index.map_err(failed("make a VXLAN device; try `modprobe vxlan`"))?;
        let least_mtu = pass.interfaces.least_mtu().unwrap_or(1500);
        let mtu = least_mtu.saturating_sub(tunnel::OVERHEAD);
        // The rules come first: with none, the device would take packets from anywhere.
        let firewall = Firewall {
            plan: &self.plan,
            tunnel: index,
            mtu,
            no_route: tables.named(no_route::NAME).map(|it| it.index),
            interfaces: pass.interfaces.devices().map(|it| it.index).collect(),
            meshes: scope.meshes(),
        };
        let guarded = self.set_rules(firewall.chains());
        guarded.map_err(failed("set nftables rules; try `modprobe nf_tables`"))?;
        let device = tables.numbered(index);
        if device.is_none_or(|it| !it.up || it.mtu != mtu) {
            let result = netlink.set_up(index, mtu, QUEUE_PACKETS);
            result.map_err(failed("set the tunnel up; is its UDP port, 4790, in use?"))?;
        }
        // Even a loose reverse path filter drops all that arrives on a device with no IPv4 address.
        let address = scope.identity(Family::V4).map(IpNet::from);
        let placed = tables.set_address(index, IpNet::V4(Default::default()), address, netlink);
        placed.map_err(failed("give the tunnel its address"))?;
        let opened = self.open_forwarding(tables, &mut pass.kernel.sysctls);
        opened.map_err(|it| it.to_string())?;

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
            // A route of another kind has another metric, and is left unclaimed to be removed.
            let present = pass.unclaimed.get(&prefix);
            let is_tunnel = present.is_some_and(|it| it.encapsulation.is_some());
            if !is_tunnel || pass.unclaimed.remove(&prefix).as_ref() != Some(&route) {
                let result = netlink.set_route(prefix, &route);
                result.map_err(failed("set a route into the tunnel"))?;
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

    fn open_forwarding(&self, tables: &Tables, sysctls: &mut Sysctls) -> Result<(), Refused> {
        sysctls.loosen_reverse_path(tunnel::NAME)?;
        let plan = &self.plan;
        for &(family, index) in plan.lans.iter().chain(&plan.uplinks) {
            if let Some(device) = tables.numbered(index) {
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
