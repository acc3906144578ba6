//! Routes: the daemon's, and what it must know of the others.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{Emitable, NLM_F_ACK, Parseable};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteMetric, RouteNextHop,
    RouteNextHopFlags, RouteProtocol, RouteScope, RouteType,
};

use super::socket::request;
use super::tunnel::Encapsulation;
use super::{Netlink, emit, family};

/// Marks a route as ours. `config/rt_protos.conf` gives it the name `manet`.
pub(crate) const PROTOCOL: u8 = 77;
/// A replace overwrites any route with the same prefix and metric, whoever made it. With a metric
/// of our own, an administrator's route is neither lost nor outranked.
const METRIC: u32 = 654;
/// Routes into the tunnel yield to any that DHCP, NetworkManager or an administrator makes.
const TUNNEL_METRIC: u32 = 65400;
/// Routes for one prefix on several interfaces have metrics from the first one's up.
const RANKS: u32 = 256;

/// What tells one of the daemon's routes from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub table: u32,
    pub prefix: IpNet,
    metric: u32,
}

impl Place {
    pub fn of(prefix: impl Into<IpNet>) -> Self {
        Self {
            table: RouteHeader::RT_TABLE_MAIN.into(),
            prefix: prefix.into(),
            metric: METRIC,
        }
    }

    pub fn in_tunnel(prefix: IpNet) -> Self {
        Self {
            metric: TUNNEL_METRIC,
            ..Self::of(prefix)
        }
    }

    pub fn in_table(self, table: u32) -> Self {
        Self { table, ..self }
    }

    /// Behind so many others.
    pub fn behind(self, others: u8) -> Self {
        Self {
            metric: self.metric + u32::from(others),
            ..self
        }
    }
}

/// Where one prefix leads.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Route {
    /// The source address of this host's own packets.
    pub source: Option<IpAddr>,
    pub hops: Vec<Hop>,
    pub encapsulation: Option<Encapsulation>,
    /// If it is less than the device's.
    pub mtu: Option<u32>,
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
    pub fn set_route(&mut self, place: Place, route: &Route) -> io::Result<()> {
        self.put(libc::RTM_NEWROUTE, encode(place, route))
    }

    /// A route that is gone already is no error.
    pub fn remove_route(&mut self, place: Place) -> io::Result<()> {
        let mut message = placed(place);
        message.header.scope = RouteScope::NoWhere;
        match self.change(libc::RTM_DELROUTE, 0, emit(&message)) {
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Ok(()),
            result => result,
        }
    }

    /// The routes that bear our protocol number.
    pub fn routes(&mut self) -> io::Result<Vec<(Place, Route)>> {
        let mut filter = RouteMessage::default();
        filter.header.protocol = RouteProtocol::from(PROTOCOL);
        self.dump(libc::RTM_GETROUTE, &filter, decode_own)
    }

    /// The others in the main table that the kernel would use.
    pub fn foreign_routes(&mut self) -> io::Result<Vec<Foreign>> {
        let in_main = |payload: &[u8]| {
            let table = RouteHeader::parse(payload).ok()?.table;
            (table == RouteHeader::RT_TABLE_MAIN).then(|| decode_foreign(payload))?
        };
        self.dump(libc::RTM_GETROUTE, &RouteMessage::default(), in_main)
    }

    /// The route that a packet would take, by whichever rule and table, or None if that is ours
    /// or ends here.
    /// It fails if there is no way. With no `device` to arrive on, the packet is this host's.
    pub fn route_for(
        &mut self,
        device: Option<u32>,
        from: IpAddr,
        to: IpAddr,
    ) -> io::Result<Option<Foreign>> {
        let (mut message, length) = (RouteMessage::default(), IpNet::from(to).prefix_len());
        let header = &mut message.header;
        (header.address_family, header.flags) = (family(to), RouteFlags::FibMatch);
        (
            header.destination_prefix_length,
            header.source_prefix_length,
        ) = (length, length);
        message.attributes = vec![
            RouteAttribute::Destination(to.into()),
            RouteAttribute::Source(from.into()),
        ];
        message.attributes.extend(device.map(RouteAttribute::Iif));
        let (question, mut answer) = (
            request(libc::RTM_GETROUTE, NLM_F_ACK, &emit(&message)),
            Vec::new(),
        );
        self.0.exchange(question, &mut |it| answer = it.to_vec())?;
        match RouteHeader::parse(&answer).map(|it| it.kind) {
            Ok(RouteType::Unicast | RouteType::Local) => Ok(decode_foreign(&answer)),
            _ => Err(io::ErrorKind::NetworkUnreachable.into()),
        }
    }
}

pub(super) fn is_ours(header: &RouteHeader) -> bool {
    u8::from(header.protocol) == PROTOCOL && header.kind == RouteType::Unicast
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

fn placed(place: Place) -> RouteMessage {
    let mut message = ours(place.prefix);
    let more = [
        RouteAttribute::Table(place.table),
        RouteAttribute::Priority(place.metric),
    ];
    message.attributes.extend(more);
    message
}

fn encode(place: Place, route: &Route) -> Vec<u8> {
    let (mut message, prefix) = (placed(place), place.prefix);
    let attributes = &mut message.attributes;
    attributes.extend(
        route
            .mtu
            .map(|it| RouteAttribute::Metrics(vec![RouteMetric::Mtu(it)])),
    );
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

fn decode_own(payload: &[u8]) -> Option<(Place, Route)> {
    RouteHeader::parse(payload).ok().filter(is_ours)?;
    let message = RouteMessage::parse(payload).ok()?;
    let (place, mut route) = decode(&message)?;
    route.encapsulation = Encapsulation::decode(payload.get(message.header.buffer_len()..)?);
    let is_from = |first| (first..first + RANKS).contains(&place.metric);
    (is_from(METRIC) || is_from(TUNNEL_METRIC)).then_some((place, route))
}

fn decode_foreign(payload: &[u8]) -> Option<Foreign> {
    let is_foreign = |it: &RouteHeader| {
        // A route is dead where `ignore_routes_with_linkdown` applies to it.
        it.kind == RouteType::Unicast && !is_ours(it) && !it.flags.contains(RouteFlags::Dead)
    };
    RouteHeader::parse(payload).ok().filter(is_foreign)?;
    let message = RouteMessage::parse(payload).ok()?;
    let (Place { prefix, metric, .. }, route) = decode(&message)?;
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

pub(super) fn decode(message: &RouteMessage) -> Option<(Place, Route)> {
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
    let (mut route, mut metric, mut table) = (Route::default(), 0, message.header.table.into());
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Destination(address) => destination = ip(address)?,
            RouteAttribute::PrefSource(address) => route.source = ip(address),
            RouteAttribute::Priority(priority) => metric = *priority,
            RouteAttribute::Table(number) => table = *number,
            RouteAttribute::Metrics(all) => {
                route.mtu = all.iter().find_map(|it| match it {
                    RouteMetric::Mtu(mtu) => Some(*mtu),
                    _ => None,
                })
            }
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
    Some((
        Place {
            table,
            prefix,
            metric,
        },
        route,
    ))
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
        let place = Place::of(IpAddr::from([10, 77, 0, 9]))
            .in_table(654)
            .behind(1);
        let source = Some([10, 77, 0, 1].into());
        let route = Route {
            source,
            hops: vec![hop(2, 255), hop(5, 1)],
            encapsulation: None,
            mtu: Some(1280),
        };
        let bytes = encode(place, &route);
        assert_eq!(decode_own(&bytes), Some((place, route)));
    }
}
