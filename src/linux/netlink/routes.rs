//! Routes in the main table: the daemon's, and what it must know of the others.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{Emitable, Parseable};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteNextHop,
    RouteNextHopFlags, RouteProtocol, RouteScope, RouteType,
};

use super::tunnel::Encapsulation;
use super::{Netlink, emit, family};

/// Marks a route as ours. `config/rt_protos.conf` gives it the name `manet`.
pub(crate) const PROTOCOL: u8 = 77;
/// A replace overwrites any route with the same prefix and metric, whoever made it. With a metric
/// of our own, an administrator's route is neither lost nor outranked.
const METRIC: u32 = 654;
/// Routes into the tunnel yield to any that DHCP, NetworkManager or an administrator makes.
const TUNNEL_METRIC: u32 = 65400;

/// Where one prefix leads.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Route {
    /// The source address of this host's own packets.
    pub source: Option<IpAddr>,
    pub hops: Vec<Hop>,
    pub encapsulation: Option<Encapsulation>,
}

/// A route that somebody else has made.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Foreign {
    pub prefix: IpNet,
    pub metric: u32,
    pub devices: Vec<u32>,
    /// It has no gateway.
    pub is_direct: bool,
    pub has_carrier: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hop {
    /// The index of the device.
    pub device: u32,
    /// None to hand packets straight to the device.
    pub gateway: Option<IpAddr>,
    /// From 1 up. The kernel keeps no weight for a lone hop, so that has 1.
    pub weight: u8,
}

impl Hop {
    pub fn to_device(device: u32) -> Self {
        Self {
            device,
            gateway: None,
            weight: 1,
        }
    }
}

impl Netlink {
    /// Adds or replaces a route in one step.
    pub fn set_route(&mut self, prefix: IpNet, route: &Route) -> io::Result<()> {
        self.put(libc::RTM_NEWROUTE, encode(prefix, route))
    }

    /// Removes the one of ours that has the least metric. A route that is gone already is no error.
    pub fn remove_route(&mut self, prefix: IpNet) -> io::Result<()> {
        let mut message = ours(prefix);
        message.header.scope = RouteScope::NoWhere;
        match self.change(libc::RTM_DELROUTE, 0, emit(&message)) {
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Ok(()),
            result => result,
        }
    }

    /// The routes that bear our protocol number.
    pub fn routes(&mut self) -> io::Result<Vec<(IpNet, Route)>> {
        let mut filter = RouteMessage::default();
        filter.header.protocol = RouteProtocol::from(PROTOCOL);
        self.dump(libc::RTM_GETROUTE, &filter, decode_own)
    }

    /// The others that lead somewhere.
    pub fn foreign_routes(&mut self) -> io::Result<Vec<Foreign>> {
        self.dump(libc::RTM_GETROUTE, &RouteMessage::default(), decode_foreign)
    }
}

pub(super) fn is_ours(header: &RouteHeader) -> bool {
    u8::from(header.protocol) == PROTOCOL && header.table == RouteHeader::RT_TABLE_MAIN
}

/// A unicast route of ours in the main table, as yet with no next hop.
pub(super) fn ours(prefix: IpNet) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header = RouteHeader {
        address_family: family(prefix.addr()),
        destination_prefix_length: prefix.prefix_len(),
        table: RouteHeader::RT_TABLE_MAIN,
        protocol: PROTOCOL.into(),
        scope: RouteScope::Universe,
        kind: RouteType::Unicast,
        ..RouteHeader::default()
    };
    message.attributes = vec![RouteAttribute::Destination(prefix.network().into())];
    message
}

fn encode(prefix: IpNet, route: &Route) -> Vec<u8> {
    let mut message = ours(prefix);
    let metric = route.encapsulation.map_or(METRIC, |_| TUNNEL_METRIC);
    let attributes = &mut message.attributes;
    attributes.push(RouteAttribute::Priority(metric));
    attributes.extend(route.source.map(|it| RouteAttribute::PrefSource(it.into())));
    if let [hop] = route.hops[..]
        && hop.gateway.is_none()
    {
        attributes.push(RouteAttribute::Oif(hop.device));
        message.header.scope = RouteScope::Link;
        let encapsulation = route.encapsulation.map(Encapsulation::encode);
        return encapsulation.unwrap_or_default().after(&emit(&message));
    }
    let hops = route.hops.iter().map(|hop| {
        let mut next = RouteNextHop::default();
        (next.interface_index, next.hops) = (hop.device, hop.weight.saturating_sub(1));
        if let Some(gateway) = hop.gateway {
            // Without `onlink` the kernel would look for the gateway, and find the no-route device.
            next.flags = RouteNextHopFlags::Onlink;
            next.attributes
                .push(match gateway.is_ipv4() == prefix.addr().is_ipv4() {
                    true => RouteAttribute::Gateway(gateway.into()),
                    false => RouteAttribute::Via(gateway.into()),
                });
        }
        next
    });
    attributes.push(RouteAttribute::MultiPath(hops.collect()));
    emit(&message)
}

fn decode_own(payload: &[u8]) -> Option<(IpNet, Route)> {
    RouteHeader::parse(payload).ok().filter(is_ours)?;
    let message = RouteMessage::parse(payload).ok()?;
    let (prefix, metric, mut route) = decode(&message)?;
    route.encapsulation = Encapsulation::decode(payload.get(message.header.buffer_len()..)?);
    [METRIC, TUNNEL_METRIC]
        .contains(&metric)
        .then_some((prefix, route))
}

fn decode_foreign(payload: &[u8]) -> Option<Foreign> {
    let is_foreign = |it: &RouteHeader| {
        it.table == RouteHeader::RT_TABLE_MAIN && it.kind == RouteType::Unicast && !is_ours(it)
    };
    RouteHeader::parse(payload).ok().filter(is_foreign)?;
    let message = RouteMessage::parse(payload).ok()?;
    let (prefix, metric, route) = decode(&message)?;
    let has_gateway = |it: &RouteAttribute| matches!(it, RouteAttribute::Via(_));
    let is_dead = |it: &RouteAttribute| match it {
        RouteAttribute::MultiPath(hops) => {
            (hops.iter()).all(|hop| hop.flags.contains(RouteNextHopFlags::Linkdown))
        }
        _ => false,
    };
    Some(Foreign {
        prefix,
        metric,
        devices: route.hops.iter().map(|hop| hop.device).collect(),
        is_direct: route.hops.iter().all(|hop| hop.gateway.is_none())
            && !message.attributes.iter().any(has_gateway),
        has_carrier: !message.header.flags.contains(RouteFlags::Linkdown)
            && !message.attributes.iter().any(is_dead),
    })
}

/// A route's prefix, its metric and its next hops.
pub(super) fn decode(message: &RouteMessage) -> Option<(IpNet, u32, Route)> {
    let gateway = |attributes: &[RouteAttribute]| {
        attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::Gateway(gateway) => ip(gateway),
            _ => None,
        })
    };
    let mut destination = match message.header.address_family {
        AddressFamily::Inet => IpAddr::from([0u8; 4]),
        AddressFamily::Inet6 => IpAddr::from([0u8; 16]),
        _ => return None,
    };
    let (mut route, mut metric) = (Route::default(), 0);
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Destination(address) => destination = ip(address)?,
            RouteAttribute::PrefSource(address) => route.source = ip(address),
            RouteAttribute::Priority(priority) => metric = *priority,
            &RouteAttribute::Oif(device) => route.hops.push(Hop {
                gateway: gateway(&message.attributes),
                ..Hop::to_device(device)
            }),
            RouteAttribute::MultiPath(hops) => route.hops.extend(hops.iter().map(|hop| Hop {
                device: hop.interface_index,
                gateway: gateway(&hop.attributes),
                weight: hop.hops.saturating_add(1),
            })),
            _ => {}
        }
    }
    let prefix = IpNet::new(destination, message.header.destination_prefix_length).ok()?;
    Some((prefix, metric, route))
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(address) => Some((*address).into()),
        RouteAddress::Inet6(address) => Some((*address).into()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_weighted_route_reads_back_as_it_was_written() {
        let hop = |last: u8, weight| Hop {
            device: 2,
            gateway: Some([10, 77, 0, last].into()),
            weight,
        };
        let prefix = "10.77.0.9/32".parse().unwrap();
        let source = Some([10, 77, 0, 1].into());
        let route = Route {
            source,
            hops: vec![hop(2, 255), hop(5, 1)],
            encapsulation: None,
        };
        let bytes = encode(prefix, &route);
        assert_eq!(decode_own(&bytes), Some((prefix, route)));
    }
}
