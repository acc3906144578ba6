//! The device into which packets for the mesh fall while they have no route, and their way to it.

use std::collections::BTreeMap;
use std::io;

use tracing::warn;

use super::Reconciliation;
use super::kernel::{Kernel, watch};
use crate::daemon::error::{Attempt, Error};
use crate::linux::netlink::Netlink;
use crate::linux::netlink::routes::{Hop, Place, Route};
use crate::linux::nftables::{self, Table};
use crate::linux::no_route::{self, NAME, QUEUE_PACKETS};
use crate::linux::poller::{Poller, Source};
use crate::linux::tun::Tun;
use crate::wire::Family;

const TABLE: &str = "manetd-no-route";

/// There can be only one, so it is also the lock that keeps a second daemon out.
#[derive(Default)]
pub struct NoRouteDevice {
    /// The rules, with the indices of the devices that they join, if the kernel took them.
    diversion: Option<(Table, Vec<u32>)>,
    has_warned: bool,
    device: Option<Tun>,
}

impl NoRouteDevice {
    pub fn is_open(&self) -> bool {
        self.device.is_some()
    }

    /// Does nothing if it is open.
    pub fn open(&mut self, poller: &Poller) -> Result<(), Error> {
        if self.device.is_none() {
            let device = no_route::open().map_err(|cause| match cause.raw_os_error() {
                Some(libc::EBUSY) => Error::AlreadyRunning,
                Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => Error::NoTun(cause),
                _ => Error::failed_to("make a TUN device", cause),
            })?;
            watch(poller, &device, Source::NoRoute)?;
            self.device = Some(device);
        }
        Ok(())
    }

    /// The next packet, if one waits.
    pub fn read<'a>(&mut self, buffer: &'a mut [u8], kernel: &mut Kernel) -> Option<&'a [u8]> {
        self.device.as_ref()?.read(buffer).unwrap_or_else(|_| {
            warn!("something has deleted the device {NAME}; making it again");
            self.device = None;
            kernel.schedule.soon();
            None
        })
    }

    pub(super) fn reconcile(&mut self, pass: &mut Reconciliation<'_>) -> Result<(), Error> {
        let (scope, kernel) = (pass.scope, &mut *pass.kernel);
        let Some(device) = pass.tables.named(NAME) else {
            self.device = None;
            kernel.schedule.soon();
            return Ok(());
        };
        // With the least MTU of the interfaces, whatever falls in fits on any of them.
        let mtu = pass.interfaces.least_mtu().unwrap_or(device.mtu);
        if !device.up || device.mtu != mtu {
            let result = kernel.netlink.set_up(device.index, mtu, QUEUE_PACKETS);
            result.trying_to("set the TUN device up")?;
        }
        self.divert(pass, device.index);
        let mut routes = BTreeMap::new();
        for &mesh in scope.meshes() {
            let source = scope.source(Family::of(mesh.addr()));
            let hops = vec![Hop::to_device(device.index)];
            let direct = Route {
                source,
                hops,
                ..Route::default()
            };
            for half in no_route::halves(mesh) {
                routes.insert(Place::of(half), direct.clone());
                routes.extend(self.routes_to(pass, Place::of(half), mtu)?);
            }
            // When an interface goes, its prefix stays routed here, and can't leak to a default route.
            routes.entry(Place::of(mesh)).or_insert(direct);
        }
        let claimed = routes
            .iter()
            .try_for_each(|(&place, it)| pass.claim(place, it));
        claimed.trying_to("route the mesh prefix to the TUN device")
    }

    /// Whether packets pass the firewall as if they left by the mesh interface.
    pub fn is_behind_firewall(&self) -> bool {
        self.diversion.is_some()
    }

    /// A route through each interface, so that sockets which are bound to one find it too.
    pub(super) fn routes_to(
        &self,
        pass: &mut Reconciliation<'_>,
        place: Place,
        mtu: u32,
    ) -> Result<Vec<(Place, Route)>, Error> {
        let (family, mut routes) = (Family::of(place.prefix.addr()), Vec::new());
        let devices = pass.interfaces.devices_for(place.prefix).into_iter();
        for (device, rank) in devices
            .zip(0..=u8::MAX)
            .filter(|_| self.is_behind_firewall())
        {
            let netlink = &mut pass.kernel.netlink;
            let fixed =
                netlink.fix_neighbor(device.index, no_route::next_hop(family), no_route::STATION);
            fixed.trying_to("enter a neighbour")?;
            let route = Route {
                source: pass.scope.source(family),
                hops: vec![no_route::hop_on(device.index, family)],
                encapsulation: None,
                mtu: (mtu < device.mtu).then_some(mtu),
            };
            routes.push((place.behind(rank), route));
        }
        Ok(routes)
    }

    /// On a kernel that can't, the routes lead straight to the device.
    fn divert(&mut self, pass: &Reconciliation<'_>, index: u32) {
        let interfaces = pass.interfaces.devices();
        let wanted: Vec<_> = interfaces.map(|it| it.index).chain([index]).collect();
        if self.diversion.as_ref().is_some_and(|it| it.1 == wanted) {
            return;
        }
        let interfaces = pass.interfaces.devices();
        let chains: Vec<_> = interfaces
            .map(|it| no_route::diversion(&it.name, index))
            .collect();
        let open = || Table::open(nftables::Family::Netdev, TABLE);
        let table = self
            .diversion
            .take()
            .map_or_else(open, |(table, _)| Ok(table));
        match table.and_then(|mut table| table.set(&chains).map(|()| table)) {
            Ok(table) => self.diversion = Some((table, wanted)),
            Err(_) if std::mem::replace(&mut self.has_warned, true) => {}
            Err(error) => warn!(
                "can't set nftables rules ({error}); try `modprobe nft_fwd_netdev`. Until then, the \
                 firewall and NAT see a flow's first packets leave by {NAME}, and sockets that are \
                 bound to the interface reach only nodes that have a route"
            ),
        }
    }
}

/// Removes the next hop's neighbour entries, this run's and any that a killed daemon left.
pub fn forget_next_hop(netlink: &mut Netlink) -> io::Result<()> {
    let mut entries = netlink.neighbors()?;
    entries.retain(|it| no_route::is_next_hop(it.address));
    (entries.iter()).try_for_each(|it| netlink.remove_neighbor(it.device, it.address))
}
