//! The device into which packets for the mesh fall while they have no route.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use tracing::warn;

use super::interfaces::binding::Tables;
use super::kernel::Kernel;
use super::scope::Scope;
use crate::daemon::error::Error;
use crate::linux::netlink::routes::{Hop, Route};
use crate::linux::no_route::{self, NAME, QUEUE_PACKETS};
use crate::linux::poller::{Poller, Source};
use crate::linux::tun::Tun;
use crate::wire::Family;

/// There can be only one, so it is also the lock that keeps a second daemon out.
pub struct NoRouteDevice(Option<Tun>);

impl NoRouteDevice {
    pub fn new() -> Self {
        Self(None)
    }

    pub fn is_open(&self) -> bool {
        self.0.is_some()
    }

    /// Does nothing if it is open.
    pub fn open(&mut self, poller: &Poller) -> Result<(), Error> {
        if self.0.is_none() {
            let device = no_route::open().map_err(|cause| match cause.raw_os_error() {
                Some(libc::EBUSY) => Error::AlreadyRunning,
                Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => Error::NoTun(cause),
                _ => Error::trying_to("make a TUN device")(cause),
            })?;
            let watched = poller.watch(&device, Source::NoRoute);
            watched.map_err(Error::trying_to("watch the TUN device"))?;
            self.0 = Some(device);
        }
        Ok(())
    }

    /// The next packet, if one waits.
    pub fn read<'a>(&mut self, buffer: &'a mut [u8], kernel: &mut Kernel) -> Option<&'a [u8]> {
        self.0.as_ref()?.read(buffer).unwrap_or_else(|_| {
            warn!("something has deleted the device {NAME}; making it again");
            self.0 = None;
            kernel.schedule.soon();
            None
        })
    }

    /// Takes its routes out of `present`. With the interfaces' least `mtu`, whatever falls in
    /// fits on any of them.
    pub fn reconcile(
        &mut self,
        present: &mut BTreeMap<IpNet, Route>,
        tables: &Tables,
        mtu: Option<u32>,
        scope: &Scope,
        kernel: &mut Kernel,
    ) -> Result<(), Error> {
        let Some(device) = tables.named(NAME) else {
            self.0 = None;
            kernel.schedule.soon();
            return Ok(());
        };
        let mtu = mtu.unwrap_or(device.mtu);
        if !device.up || device.mtu != mtu {
            let result = kernel.netlink.set_up(device.index, mtu, QUEUE_PACKETS);
            result.map_err(Error::trying_to("set the TUN device up"))?;
        }
        // While an interface is away its prefix stays routed here, and can't leak to a default route.
        let halves = scope.meshes().iter().copied().flat_map(no_route::halves);
        for half in halves.collect::<BTreeSet<_>>() {
            let route = Route {
                source: scope.source(Family::of(half.addr())),
                hops: vec![Hop::to_device(device.index)],
                encapsulation: None,
            };
            if present.remove(&half).as_ref() != Some(&route) {
                let result = kernel.netlink.set_route(half, &route);
                result.map_err(Error::trying_to("route the mesh prefix to the TUN device"))?;
            }
        }
        Ok(())
    }
}
