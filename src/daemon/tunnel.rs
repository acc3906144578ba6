//! The tunnel to other nodes' subnets and uplinks, and from other nodes to this one's, as the
//! kernel holds it: a device, its routes, and the rules that guard it.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use tracing::warn;

use super::border::Border;
use super::host::Host;
use super::side::Tables;
use crate::linux::netlink::routes::{Hop, Route};
use crate::linux::netlink::tunnel::{self, Encapsulation};
use crate::linux::nftables::{self, Chain, Table};
use crate::linux::{no_route, tun};
use crate::networks::exits::Exit;
use crate::wire::Family;

const TABLE: &str = "manetd";
const QUEUE_PACKETS: u32 = 1000;

/// What the announcements and the settings ask of the host.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Plan {
    /// Mesh prefixes that are on other nodes' interfaces only.
    pub meshes: Vec<IpNet>,
    pub exits: BTreeMap<IpNet, Exit>,
    /// The subnets that this node announces.
    pub subnets: Vec<IpNet>,
    /// The devices that lead to those, and a gateway's devices that have a default route.
    pub lans: Vec<(Family, u32)>,
    pub uplinks: Vec<(Family, u32)>,
    pub masquerade: bool,
    pub members_only: bool,
    /// The identifier that the tunnel accepts, if this node offers anything.
    pub id: Option<u32>,
}

/// Once made, it stays until the daemon stops.
#[derive(Default)]
pub(super) struct Tunnel {
    pub plan: Plan,
    /// The device's index, if this run has made it.
    device: Option<u32>,
    table: Option<(Table, Vec<Chain>)>,
    /// Why it doesn't work.
    pub failure: Option<String>,
}

impl Host {
    /// Takes the tunnel's routes out of `present`. A failure stops no routing within the mesh.
    pub fn reconcile_tunnel(&mut self, tables: &Tables, present: &mut BTreeMap<IpNet, Route>) {
        let found = tables.devices.iter().find(|it| it.name == tunnel::NAME);
        let found = found.map(|device| device.index);
        if found != self.tunnel.device {
            self.remove_tunnel(found);
            present.retain(|_, route| route.encapsulation.is_none());
        }
        let plan = &self.tunnel.plan;
        let outcome =
            match plan.id.is_some() || !plan.exits.is_empty() || self.tunnel.device.is_some() {
                true => self.build_tunnel(tables, present),
                false => Ok(()),
            };
        self.tunnel.failure = outcome.err();
    }

    /// Removes the device with this index, which may be a killed daemon's, and then its rules.
    pub fn remove_tunnel(&mut self, device: Option<u32>) {
        self.tunnel.device = None;
        let Some(device) = device else { return };
        let table = self.tunnel.table.take().map(|(table, _)| table);
        let table = table.map_or_else(|| Table::open(nftables::Family::Inet, TABLE), Ok);
        if let Err(error) = (self.netlink.remove_device(device)).and(table.and_then(Table::remove))
        {
            warn!("can't remove {} and its rules: {error}", tunnel::NAME);
        }
    }

    pub fn tunnel_device(&self) -> Option<u32> {
        self.tunnel.device
    }

    fn build_tunnel(
        &mut self,
        tables: &Tables,
        present: &mut BTreeMap<IpNet, Route>,
    ) -> Result<(), String> {
        let failed = |what: &'static str| move |error: io::Error| format!("can't {what}: {error}");
        let index = match self.tunnel.device {
            Some(index) => index,
            None => self
                .make_tunnel()
                .map_err(failed("make a VXLAN device; try `modprobe vxlan`"))?,
        };
        // The rules come first: with none, the device would take packets from anywhere.
        let mtu = self
            .least_mtu()
            .unwrap_or(1500)
            .saturating_sub(tunnel::OVERHEAD);
        let guarded = self.guard_tunnel(tables, index, mtu);
        guarded.map_err(failed("set nftables rules; try `modprobe nf_tables`"))?;
        let device = tables.devices.iter().find(|it| it.index == index);
        if device.is_none_or(|it| !it.up || it.mtu != mtu) {
            let result = self.netlink.set_up(index, mtu, QUEUE_PACKETS);
            result.map_err(failed("set the tunnel up; is its UDP port, 4790, in use?"))?;
        }
        (self.address_tunnel(tables, index)).map_err(failed("give the tunnel its address"))?;
        self.open_forwarding(tables).map_err(|it| it.to_string())?;

        for (prefix, exit) in self.tunnel.plan.exits.clone() {
            let Some(from) = self.source(Family::of(exit.node)) else {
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
                (self.netlink.set_route(prefix, &route))
                    .map_err(failed("set a route into the tunnel"))?;
            }
        }
        Ok(())
    }

    fn make_tunnel(&mut self) -> io::Result<u32> {
        self.netlink.add_tunnel()?;
        tun::allow_ipv6(tunnel::NAME);
        let mut devices = self.netlink.devices()?.into_iter();
        let made = devices.find(|it| it.name == tunnel::NAME);
        self.tunnel.device = made.map(|it| it.index);
        self.tunnel.device.ok_or(io::ErrorKind::NotFound.into())
    }

    fn guard_tunnel(&mut self, tables: &Tables, tunnel: u32, mtu: u32) -> io::Result<()> {
        let no_route = tables.devices.iter().find(|it| it.name == no_route::NAME);
        let border = Border {
            plan: &self.tunnel.plan,
            tunnel,
            mtu,
            no_route: no_route.map(|it| it.index),
            interfaces: self.attachments().map(|it| it.index).collect(),
            meshes: &self.addresses.meshes,
        };
        let wanted = border.chains();
        let (table, chains) = match &mut self.tunnel.table {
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
    fn address_tunnel(&mut self, tables: &Tables, index: u32) -> io::Result<()> {
        let wanted = self.identity(Family::V4).map(IpNet::from);
        let present = tables.addresses.iter().filter(|it| it.device == index);
        let present: Vec<_> = present
            .map(|it| it.network)
            .filter(|it| it.addr().is_ipv4())
            .collect();
        for &stale in present.iter().filter(|&&it| Some(it) != wanted) {
            self.netlink.remove_address(index, stale)?;
        }
        match wanted.filter(|it| !present.contains(it)) {
            Some(address) => self.netlink.add_address(index, address),
            None => Ok(()),
        }
    }

    fn open_forwarding(&mut self, tables: &Tables) -> Result<(), crate::linux::sysctl::Refused> {
        self.sysctls.loosen_reverse_path(tunnel::NAME)?;
        let plan = &self.tunnel.plan;
        for &(family, index) in plan.lans.iter().chain(&plan.uplinks) {
            if let Some(device) = tables.devices.iter().find(|it| it.index == index) {
                self.sysctls.forward(family, &device.name)?;
                self.sysctls.forward(family, tunnel::NAME)?;
            }
        }
        Ok(())
    }

    /// The node to which the tunnel carries packets for `address`, if it does.
    pub fn exit_for(&self, address: IpAddr) -> Option<IpAddr> {
        let node = self.addresses.entry(address, &self.entries);
        (self.is_exit(node) && self.addresses.is_outside(address)).then_some(node)
    }

    /// Whether some prefix is routed through `node`.
    pub fn is_exit(&self, node: IpAddr) -> bool {
        self.tunnel
            .plan
            .exits
            .values()
            .any(|exit| exit.node == node)
    }
}
