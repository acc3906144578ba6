//! The host routes that the engines have asked for.

use std::collections::BTreeMap;
use std::net::IpAddr;

use tracing::info;

use super::Reconciliation;
use super::interfaces::Interfaces;
use super::kernel::Kernel;
use super::scope::Scope;
use crate::engine::{Link, NextHop};
use crate::linux::netlink::routes::{Hop, Place, Route};
use crate::wire::Family;

#[derive(Default)]
struct Wanted {
    next_hops: Vec<NextHop>,
    /// The kernel has it.
    installed: bool,
}

#[derive(Default)]
pub struct Routes(BTreeMap<IpAddr, Wanted>);

/// The next hops that are on interfaces that work, as the kernel reports them.
fn kernel_hops(next_hops: &[NextHop], device_for: impl Fn(Link) -> Option<u32>) -> Vec<Hop> {
    let hop = |next: &NextHop| {
        Some(Hop {
            device: device_for(next.link)?,
            gateway: Some(next.link.address),
            weight: next.weight.max(1),
        })
    };
    let mut hops: Vec<_> = next_hops.iter().filter_map(hop).collect();
    if let [lone] = &mut hops[..] {
        lone.weight = 1;
    }
    hops
}

impl Routes {
    pub fn destinations(&self) -> Vec<IpAddr> {
        self.0.keys().copied().collect()
    }

    pub fn next_hops(&self, destination: IpAddr) -> &[NextHop] {
        self.0.get(&destination).map_or(&[], |it| &it.next_hops)
    }

    pub fn is_installed(&self, destination: IpAddr) -> bool {
        self.0.get(&destination).is_some_and(|it| it.installed)
    }

    pub fn set(
        &mut self,
        destination: IpAddr,
        next_hops: Vec<NextHop>,
        interfaces: &Interfaces,
        scope: &Scope,
        kernel: &mut Kernel,
    ) {
        if next_hops.is_empty() {
            self.0.remove(&destination);
        } else {
            self.0.entry(destination).or_default().next_hops = next_hops;
        }
        let route = self.kernel_route(destination, interfaces, scope);
        self.install(destination, route, kernel);
    }

    /// Puts back the routes that differ.
    pub(super) fn reconcile(&mut self, pass: &mut Reconciliation<'_>) {
        let mut repaired = 0;
        for destination in self.destinations() {
            let wanted = self.kernel_route(destination, pass.interfaces, pass.scope);
            let present = pass.unclaimed.remove(&Place::of(destination));
            let was_installed = self.is_installed(destination);
            if present != wanted || was_installed != wanted.is_some() {
                self.install(destination, wanted, pass.kernel);
                repaired += usize::from(was_installed && self.is_installed(destination));
            }
        }
        if repaired > 0 {
            info!("put back {repaired} of the routes, which something else had changed");
        }
    }

    fn kernel_route(&self, to: IpAddr, interfaces: &Interfaces, scope: &Scope) -> Option<Route> {
        let hops = kernel_hops(self.next_hops(to), |it| {
            Some(interfaces.device_for(it)?.index)
        });
        (!hops.is_empty()).then(|| Route {
            source: scope.source(Family::of(to)),
            hops,
            ..Route::default()
        })
    }

    /// If the kernel refuses the new route, the old one goes all the same: the engine is about to
    /// tell its neighbours things that the old one could turn into a loop.
    fn install(&mut self, destination: IpAddr, route: Option<Route>, kernel: &mut Kernel) {
        let (netlink, schedule) = (&mut kernel.netlink, &mut kernel.schedule);
        let outcome = route.map(|route| netlink.set_route(Place::of(destination), &route));
        if let Some(Err(error)) = &outcome {
            schedule.failed(&format!("set a route to {destination}"), error);
        }
        let installed = matches!(outcome, Some(Ok(())));
        if !installed && let Err(error) = netlink.remove_route(Place::of(destination)) {
            schedule.failed(&format!("remove the route to {destination}"), &error);
        }
        if let Some(wanted) = self.0.get_mut(&destination) {
            wanted.installed = installed;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::InterfaceId;

    #[test]
    fn a_hop_on_a_dead_interface_is_left_out_and_a_lone_one_has_no_weight() {
        let next_hops = [0, 1].map(|id| NextHop {
            link: Link {
                address: [10, 77, 0, 2].into(),
                interface: InterfaceId(id),
            },
            weight: 3 + id,
        });
        let hops = |devices: [Option<u32>; 2]| -> Vec<_> {
            let hops = kernel_hops(&next_hops, |link| devices[usize::from(link.interface.0)]);
            hops.iter().map(|it| (it.device, it.weight)).collect()
        };
        assert_eq!(hops([Some(7), Some(8)]), [(7, 3), (8, 4)]);
        assert_eq!(hops([None, Some(8)]), [(8, 1)]);
    }
}
