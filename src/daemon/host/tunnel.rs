//! The tunnel to other nodes' subnets and uplinks, and from other nodes to this one's, as the
//! kernel holds it: a device, its routes, and the rules that guard it. In a closed mesh it is
//! WireGuard, and carries the nodes' own packets too.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use tracing::warn;

use super::Reconciliation;
use super::connections::Connections;
use super::enclosure::Enclosure;
use super::firewall::Firewall;
use super::interfaces::binding::Tables;
use super::no_route::NoRouteDevice;
use super::plan::Plan;
use super::scope::Scope;
use crate::daemon::error::{Attempt, Error};
use crate::daemon::log::warn_throttled;
use crate::linux::clock;
use crate::linux::ip::v6;
use crate::linux::netlink::routes::{Hop, Place, Route};
use crate::linux::netlink::rules::Rule;
use crate::linux::netlink::tunnel::{self, Encapsulation};
use crate::linux::netlink::{Netlink, conntrack};
use crate::linux::nftables::{self, Chain, Table};
use crate::linux::sysctl::{Refused, Sysctls};
use crate::linux::{no_route, tun, wireguard};
use crate::networks::exits::Exit;
use crate::networks::policy::is_default;
use crate::wire::Family;

const TABLE: &str = "manetd";
const QUEUE_PACKETS: u32 = 1000;
/// Even a loose reverse path filter drops all that arrives on a device with no IPv4 address. With
/// the node's own, programs that name an interface by its address would get this device.
const PLACEHOLDER: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 6, 55));
/// The routing tables for sockets that are bound to a mesh interface, and for a host whose own
/// default route is dead; and the first of those that each lead to a gateway which isn't in use.
const BOUND_TABLE: u32 = 654;
const OVERRIDING_TABLE: u32 = 655;
const GATEWAY_TABLES: u32 = 77 << 24;

/// Once made, it stays until the daemon stops.
#[derive(Default)]
pub struct Tunnel {
    plan: Plan,
    pub connections: Connections,
    /// The device's index, if this run has made it.
    device: Option<u32>,
    table: Option<(Table, Vec<Chain>)>,
    failure: Option<String>,
    is_closed: bool,
    /// Flows from the subnets may have moved from the tunnel to an uplink.
    have_flows_moved: bool,
}

impl Tunnel {
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// Returns whether the kernel must change.
    pub fn set_plan(&mut self, plan: &Plan) -> bool {
        let old = std::mem::replace(&mut self.plan, plan.clone());
        let ways_out = |it: &Plan| {
            let defaults = Vec::from_iter(it.exits.keys().copied().filter(|&it| is_default(it)));
            (it.uplinks.clone(), it.guests.clone(), defaults)
        };
        let translates = plan.masquerade && !plan.uplinks.is_empty() && !plan.subnets.is_empty();
        self.have_flows_moved |= translates && ways_out(&old) != ways_out(plan);
        let has_tunnel = plan.needs_tunnel() || old.needs_tunnel() || self.device.is_some();
        old.meshes != plan.meshes || (old != *plan && has_tunnel)
    }

    pub fn device(&self) -> Option<u32> {
        self.device
    }

    /// Why it doesn't work.
    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// A failure stops no routing within the mesh.
    pub(super) fn reconcile(
        &mut self,
        pass: &mut Reconciliation<'_>,
        no_route: &NoRouteDevice,
        enclosure: Option<&Enclosure>,
    ) {
        self.is_closed = enclosure.is_some();
        let found = pass.tables.named(tunnel::NAME).map(|device| device.index);
        if found != self.device {
            // It may be a killed daemon's.
            self.device = found;
            self.remove(&mut pass.kernel.netlink);
            pass.unclaimed.retain(|_, it| it.encapsulation.is_none());
        }
        self.failure = None;
        if self.plan.needs_tunnel() || self.device.is_some() || self.is_closed {
            self.failure = self.build(pass, no_route, enclosure).err();
        }
    }

    /// A flow that began in the tunnel would leave by an uplink with its own address, for as long as
    /// it sends. This must come after the routes have changed.
    pub(super) fn translate_moved_flows(&mut self, scope: &Scope) {
        if !std::mem::take(&mut self.have_flows_moved) {
            return;
        }
        let plan = &self.plan;
        let inside = [scope.meshes(), &plan.subnets, &plan.known_subnets].concat();
        let forgotten = conntrack::forget_untranslated(|from, to| {
            plan.subnets.iter().any(|it| it.contains(&from))
                && !plan.guests.iter().any(|it| it.0 == from)
                && !inside.iter().any(|it| it.contains(&to))
        });
        if let Err(error) = forgotten {
            warn_throttled(format_args!(
                "can't move open flows to the uplink ({error}); try `modprobe nf_conntrack_netlink`"
            ));
        }
    }

    /// Removes the device, and then its rules.
    pub fn remove(&mut self, netlink: &mut Netlink) {
        let Some(device) = self.device.take() else {
            return;
        };
        let table = self.table.take().map(|(table, _)| table);
        let table = table.map_or_else(|| Table::open(nftables::Family::Inet, TABLE), Ok);
        if let Err(error) =
            (netlink.remove_device(device)).and(table.and_then(|mut it| it.remove()))
        {
            warn!("can't remove {} and its rules: {error}", tunnel::NAME);
        }
    }

    fn build(
        &mut self,
        pass: &mut Reconciliation<'_>,
        no_route: &NoRouteDevice,
        enclosure: Option<&Enclosure>,
    ) -> Result<(), String> {
        let (tables, scope, netlink) = (pass.tables, pass.scope, &mut pass.kernel.netlink);
        let failed = |what: &'static str| move |error: io::Error| format!("can't {what}: {error}");
        let index = self.device.map_or_else(|| self.make(netlink), Ok);
        let (making, overhead) = match self.is_closed {
            true => ("make a WireGuard device", wireguard::OVERHEAD),
            false => (
                "make a VXLAN device; try `modprobe vxlan`",
                tunnel::OVERHEAD,
            ),
        };
        let index = index.map_err(failed(making))?;
        let least_mtu = pass.interfaces.least_mtu().unwrap_or(1500);
        let room = least_mtu.saturating_sub(overhead);
        // Below its least MTU, the kernel takes IPv6 off a device.
        let mtu = scope
            .identity(Family::V6)
            .map_or(room, |_| room.max(v6::LEAST_MTU));
        // The rules come first: with none, the device would take packets from anywhere.
        let firewall = Firewall {
            plan: &self.plan,
            tunnel: index,
            mtu: room.min(v6::LEAST_MTU - overhead),
            is_closed: self.is_closed,
            tables,
            scope,
            no_route: tables.named(no_route::NAME).map(|it| it.index),
            interfaces: pass.interfaces.devices().map(|it| it.index).collect(),
        };
        let guarded = self.set_rules(firewall.chains());
        guarded.map_err(failed("set nftables rules; try `modprobe nf_tables`"))?;
        let device = tables.numbered(index);
        if device.is_none_or(|it| !it.up || it.mtu != mtu) {
            let result = netlink.set_up(index, mtu, QUEUE_PACKETS);
            result.map_err(failed("set the tunnel up; is its UDP port, 4790, in use?"))?;
        }
        let sysctls = &mut pass.kernel.sysctls;
        let is_unfiltered = sysctls.switch_reverse_path_off(tunnel::NAME);
        let address = (!is_unfiltered.map_err(|it| it.to_string())?).then_some(PLACEHOLDER.into());
        let placed = tables.set_address(index, IpNet::V4(Default::default()), address, netlink);
        placed.map_err(failed("give the tunnel an address"))?;
        let opened = self.open_forwarding(tables, sysctls);
        opened.map_err(|it| it.to_string())?;

        if let Some(enclosure) = enclosure {
            let routed = enclosure.claim_routes(index, pass);
            routed.map_err(failed("route the mesh into the tunnel"))?;
        // Before the default route moves away from them. WireGuard has one gateway at a time.
        } else if let Err(error) = self.keep_connections(pass, index) {
            warn_throttled(format_args!(
                "can't keep connections with their gateway: {error}"
            ));
        }
        for (&prefix, &exit) in &self.plan.exits {
            let result = self.claim_exit(pass, Place::in_tunnel(prefix), index, exit);
            result.map_err(failed("set a route into the tunnel"))?;
            if self.plan.overridden.contains(&prefix) {
                let result = self.override_default(pass, prefix, index, exit);
                result.map_err(failed("replace this host's dead default route"))?;
            }
        }
        if !self.is_closed
            && let Err(error) = self.serve_bound_sockets(pass, no_route, mtu)
        {
            warn_throttled(error);
        }
        Ok(())
    }

    fn keep_connections(&self, pass: &mut Reconciliation<'_>, index: u32) -> io::Result<()> {
        for (connection, gateway) in self.connections.live(clock::now()) {
            let (remote, exits) = (connection.remote, &self.plan.exits);
            let mut leading_there = exits.keys().filter(|it| it.contains(&remote));
            let Some(&default) = leading_there.next().filter(|&&it| is_default(it)) else {
                continue;
            };
            let standby = self.plan.standby.iter().find(|it| it.node == gateway);
            if let Some(&exit) = standby.filter(|_| leading_there.next().is_none()) {
                let table = GATEWAY_TABLES | exit.tunnel;
                self.claim_exit(pass, Place::in_tunnel(default).in_table(table), index, exit)?;
                pass.claim_rule(Rule::Connection(connection, table))?;
            }
        }
        for &(guest, exit) in &self.plan.guests {
            let table = GATEWAY_TABLES | exit.tunnel;
            let default = Place::in_tunnel(IpNet::new_assert(guest, 0).trunc());
            self.claim_exit(pass, default.in_table(table), index, exit)?;
            pass.claim_rule(Rule::GuestWithoutDefault(guest))?;
            pass.claim_rule(Rule::Guest(guest, table))?;
        }
        Ok(())
    }

    /// A socket that is bound to a mesh interface can't take the tunnel's routes. Its packets fall
    /// into the no-route device, and the daemon passes them on. `ping -I` has one, and so has a
    /// program that answers through the interface that it was asked on, as wireguard-go does.
    fn serve_bound_sockets(
        &self,
        pass: &mut Reconciliation<'_>,
        no_route: &NoRouteDevice,
        mtu: u32,
    ) -> Result<(), Error> {
        for &prefix in self.plan.exits.keys() {
            let place = Place::of(prefix).in_table(BOUND_TABLE);
            for (place, route) in no_route.routes_to(pass, place, mtu)? {
                pass.claim(place, &route)
                    .trying_to("set a route for bound sockets")?;
            }
            for device in pass.interfaces.devices_for(prefix) {
                let rule = Rule::Bound(Family::of(prefix.addr()), device.name.clone(), BOUND_TABLE);
                pass.claim_rule(rule)
                    .trying_to("set a rule for bound sockets")?;
            }
        }
        Ok(())
    }

    fn make(&mut self, netlink: &mut Netlink) -> io::Result<u32> {
        match self.is_closed {
            true => netlink.add_wireguard()?,
            false => netlink.add_tunnel()?,
        }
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
        let plan = &self.plan;
        for &(family, index) in plan.lans.iter().chain(&plan.uplinks) {
            if let Some(device) = tables.numbered(index) {
                sysctls.forward(family, &device.name)?;
                sysctls.forward(family, tunnel::NAME)?;
                // The way back to the hosts that a check pings now leads into the tunnel.
                if !plan.overridden.is_empty() && plan.uplinks.contains(&(family, index)) {
                    sysctls.loosen_reverse_path(&device.name)?;
                }
            }
        }
        Ok(())
    }

    /// Whether some prefix is routed through `node`.
    pub fn is_exit(&self, node: IpAddr) -> bool {
        self.plan.exits.values().any(|exit| exit.node == node)
    }

    /// It takes rules, since the host's own default route may have the least metric that there is.
    fn override_default(
        &self,
        pass: &mut Reconciliation<'_>,
        default: IpNet,
        index: u32,
        exit: Exit,
    ) -> io::Result<()> {
        let family = Family::of(default.addr());
        self.claim_exit(
            pass,
            Place::in_tunnel(default).in_table(OVERRIDING_TABLE),
            index,
            exit,
        )?;
        pass.claim_rule(Rule::MainWithoutDefault(family))?;
        pass.claim_rule(Rule::InsteadOfDefault(family, OVERRIDING_TABLE))
    }

    /// Routes a prefix through the tunnel, which has the `index`.
    fn claim_exit(
        &self,
        pass: &mut Reconciliation<'_>,
        place: Place,
        index: u32,
        exit: Exit,
    ) -> io::Result<()> {
        let Some(from) = pass.scope.source(Family::of(exit.node)) else {
            return Ok(());
        };
        let route = Route {
            source: Some(from),
            hops: vec![Hop::to_device(index)],
            encapsulation: (!self.is_closed).then_some(Encapsulation {
                id: exit.tunnel,
                from,
                to: exit.node,
            }),
            mtu: None,
        };
        pass.claim(place, &route)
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
