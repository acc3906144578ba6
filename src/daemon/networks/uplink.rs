//! This host's own way to the internet: which it is, and whether it can lead anywhere.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::daemon::host::Host;
use crate::daemon::host::interfaces::binding::Tables;
use crate::daemon::host::scope::of_family;
use crate::linux::netlink::routes::Foreign;
use crate::networks::policy::{is_default, is_routable};
use crate::wire::Family;

/// Public addresses that no host is likely to have a route of their own for. Nothing is sent there.
const FAR_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 32, 77);
const FAR_V6: Ipv6Addr = Ipv6Addr::new(0x2620, 0, 0x2d0, 0, 0, 0, 0, 0x77);

#[derive(Clone, Debug, Default)]
pub struct Uplink {
    /// The best of the main table's default routes, and why it leads nowhere, if that shows.
    pub default: Option<(Foreign, Option<&'static str>)>,
    /// The route that packets take instead, such as a VPN's.
    pub detour: Option<Foreign>,
    /// The detour's device is no network card, so it needs another way out.
    pub is_tunnelled: bool,
    /// The kernel knows no way, whatever default routes there are. A VPN's kill switch does that.
    pub is_barred: bool,
    /// The devices of all default routes, and of the detour.
    pub devices: Vec<u32>,
}

impl Uplink {
    /// `routes` are the others' in the main table, and `node` is this node's address.
    pub fn find(host: &mut Host, routes: &[&Foreign], node: IpAddr) -> Self {
        let family = Family::of(node);
        let far = match family {
            Family::V4 => FAR_V4.into(),
            Family::V6 => FAR_V6.into(),
        };
        let mut nodes = of_family(host.scope.own_meshes(), family).flat_map(|it| it.hosts());
        let user = host.tunnel.device().zip(nodes.find(|&it| it != node));
        let netlink = &mut host.kernel.netlink;
        // Until the tunnel forwards, the kernel can only say where this host's own packet would go.
        let asked = user.and_then(|(tunnel, user)| netlink.route_for(Some(tunnel), user, far).ok());
        let asked = asked.or_else(|| netlink.route_for(None, node, far).ok());
        Self {
            is_barred: asked.is_none() && host.scope.source(family).is_some(),
            ..Self::of(asked.flatten(), routes, &host.tables)
        }
    }

    /// Whether a gateway lets its users reach `server`, which is outside its subnets.
    pub fn leads_to(&self, server: IpAddr, node: IpAddr, host: &mut Host) -> bool {
        is_routable(server)
            && match host.kernel.netlink.route_for(None, node, server) {
                // To other nodes, an address in the mesh's prefix is a node's.
                Ok(Some(route)) => {
                    !host.scope.is_in_mesh(server)
                        && route.devices.iter().all(|it| self.devices.contains(it))
                }
                Ok(None) => true,
                Err(_) => false,
            }
    }

    fn of(asked: Option<Foreign>, routes: &[&Foreign], tables: &Tables) -> Self {
        let defaults = routes.iter().copied().filter(|it| is_default(it.prefix));
        // The kernel takes the one with the least metric, even if it has no carrier.
        let default = defaults.clone().min_by_key(|it| it.metric);
        let is_default = |way: &Foreign| {
            let same =
                |it: &&Foreign| is_default(way.prefix) && it.devices.contains(&way.devices[0]);
            defaults.clone().find(same)
        };
        let asked = asked.filter(|it| !it.devices.is_empty());
        let taken = asked.as_ref().and_then(is_default);
        let detour = asked.clone().filter(|_| taken.is_none());
        let device = detour
            .as_ref()
            .and_then(|it| tables.numbered(it.devices[0]));
        Self {
            default: taken.or(default).map(|it| (it.clone(), fault(it, tables))),
            is_barred: false,
            devices: (defaults.clone().chain(&detour))
                .flat_map(|it| it.devices.clone())
                .collect(),
            is_tunnelled: device.is_some_and(|it| it.mac.is_none()),
            detour,
        }
    }

    /// The device by which users' packets leave, or why none can. With a check, its result decides
    /// about a VPN that has no default route beneath it.
    pub fn device(&self, is_checked: bool) -> Result<u32, &'static str> {
        let default = match &self.default {
            Some((_, None)) if self.is_barred => {
                Err("a rule or route bars this host's way to the internet")
            }
            Some((route, None)) => Ok(route),
            Some((_, Some(fault))) => Err(*fault),
            None => Err("this host has no working default route"),
        };
        let route = match &self.detour {
            Some(detour) if !detour.has_carrier => Err("its way to the internet has no carrier"),
            Some(detour) if is_checked || !self.is_tunnelled => Ok(detour),
            Some(detour) => default.map(|_| detour),
            None => default,
        };
        route?
            .devices
            .first()
            .copied()
            .ok_or("its default route names no device")
    }
}

fn fault(route: &Foreign, tables: &Tables) -> Option<&'static str> {
    let addresses = route.devices.iter().flat_map(|&it| tables.on(it));
    let is_self_assigned = addresses.filter_map(|it| match it.network.addr() {
        IpAddr::V4(address) if route.prefix.addr().is_ipv4() => Some(address.is_link_local()),
        _ => None,
    });
    let is_self_assigned: Vec<_> = is_self_assigned.collect();
    if !route.has_carrier {
        Some("this host has no working default route: its device has no carrier")
    } else if is_self_assigned.contains(&true)
        && (route.is_direct || !is_self_assigned.contains(&false))
    {
        Some("this host has no working default route, only a link-local one")
    } else {
        None
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::daemon::host::interfaces::binding::tests::tables;

    pub fn route(prefix: &str, device: u32, has_carrier: bool) -> Foreign {
        Foreign {
            prefix: prefix.parse().unwrap(),
            metric: 0,
            devices: vec![device],
            is_direct: false,
            has_carrier,
        }
    }

    #[test]
    fn a_vpn_is_the_way_out_for_as_long_as_there_is_one_beneath_it() {
        let mut tables = tables(&[], &["192.168.1.2/24"]);
        tables.devices[0].mac = None;
        let device = |has_carrier, is_checked| {
            let (vpn, default) = (
                route("128.0.0.0/1", 0, true),
                route("0.0.0.0/0", 1, has_carrier),
            );
            Uplink::of(Some(vpn), &[&default], &tables)
                .device(is_checked)
                .ok()
        };
        assert_eq!(
            [
                device(true, false),
                device(false, false),
                device(false, true)
            ],
            [Some(0), None, Some(0)]
        );
    }

    #[test]
    fn a_self_assigned_address_leads_nowhere() {
        let works = |addresses, is_direct| {
            let default = Foreign {
                is_direct,
                ..route("0.0.0.0/0", 1, true)
            };
            Uplink::of(None, &[&default], &tables(&[], addresses))
                .device(false)
                .is_ok()
        };
        let (alone, both) = (["169.254.3.4/16"], ["169.254.3.4/16", "192.168.1.2/24"]);
        assert!(!works(&alone[..], false) && !works(&both, true));
        assert!(works(&both, false) && works(&both[1..], true));
    }
}
