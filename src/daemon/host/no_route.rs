//! The device into which packets for the mesh fall while they have no route.

use std::collections::BTreeSet;

use tracing::warn;

use super::Reconciliation;
use super::kernel::{Kernel, watch};
use crate::daemon::error::{Attempt, Error};
use crate::linux::netlink::routes::{Hop, Route};
use crate::linux::no_route::{self, NAME, QUEUE_PACKETS};
use crate::linux::poller::{Poller, Source};
use crate::linux::tun::Tun;
use crate::wire::Family;

/// There can be only one, so it is also the lock that keeps a second daemon out.
#[derive(Default)]
pub struct NoRouteDevice(Option<Tun>);

impl NoRouteDevice {
    pub fn is_open(&self) -> bool {
        self.0.is_some()
    }

    /// Does nothing if it is open.
    pub fn open(&mut self, poller: &Poller) -> Result<(), Error> {
        if self.0.is_none() {
            let device = no_route::open().map_err(|cause| match cause.raw_os_error() {
                Some(libc::EBUSY) => Error::AlreadyRunning,
                Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => Error::NoTun(cause),
                _ => Error::failed_to("make a TUN device", cause),
            })?;
            watch(poller, &device, Source::NoRoute)?;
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

    pub(super) fn reconcile(&mut self, pass: &mut Reconciliation<'_>) -> Result<(), Error> {
        let (scope, kernel) = (pass.scope, &mut *pass.kernel);
        let Some(device) = pass.tables.named(NAME) else {
            self.0 = None;
            kernel.schedule.soon();
            return Ok(());
        };
        // With the least MTU of the interfaces, whatever falls in fits on any of them.
        let mtu = pass.interfaces.least_mtu().unwrap_or(device.mtu);
        if !device.up || device.mtu != mtu {
            let result = kernel.netlink.set_up(device.index, mtu, QUEUE_PACKETS);
            result.trying_to("set the TUN device up")?;
        }
        // While an interface is away its prefix stays routed here, and can't leak to a default route.
        let halves = scope.meshes().iter().copied().flat_map(no_route::halves);
        for half in halves.collect::<BTreeSet<_>>() {
            let route = Route {
                source: scope.source(Family::of(half.addr())),
                hops: vec![Hop::to_device(device.index)],
                encapsulation: None,
            };
            if pass.unclaimed.remove(&half).as_ref() != Some(&route) {
                let result = kernel.netlink.set_route(half, &route);
                result.trying_to("route the mesh prefix to the TUN device")?;
            }
        }
        Ok(())
    }
}
