//! Routes to multicast groups and 255.255.255.255, for programs that name no interface.
//!
//! They are in the local table. IPv6 has a route to all groups there for each device, which would
//! hide any in the main table.

use std::io;
use std::net::Ipv4Addr;

use ipnet::IpNet;
use netlink_packet_core::Parseable;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteProtocol, RouteType};

use super::routes::{self, PROTOCOL, Place, ours};
use super::{Netlink, emit};

/// Some groups, and the index of their device.
pub(crate) type GroupRoute = (IpNet, u32);

impl Netlink {
    pub fn add_group_route(&mut self, route: GroupRoute) -> io::Result<()> {
        self.put(libc::RTM_NEWROUTE, encode(route))
    }

    pub fn remove_group_route(&mut self, route: GroupRoute) -> io::Result<()> {
        self.change(libc::RTM_DELROUTE, 0, encode(route))
    }

    /// Those of both families that bear our protocol number.
    pub fn group_routes(&mut self) -> io::Result<Vec<GroupRoute>> {
        let mut routes = Vec::new();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut filter = RouteMessage::default();
            filter.header.address_family = family;
            filter.header.protocol = RouteProtocol::from(PROTOCOL);
            filter.header.kind = RouteType::Multicast;
            routes.extend(self.dump(libc::RTM_GETROUTE, &filter, decode)?);
        }
        // A kernel without IPv6 answers for it with all its other routes.
        routes.sort_unstable();
        routes.dedup();
        Ok(routes)
    }
}

fn encode((group, device): GroupRoute) -> Vec<u8> {
    let mut message = ours(group);
    message.header.table = libc::RT_TABLE_LOCAL;
    message.header.kind = RouteType::Multicast;
    message.attributes.push(RouteAttribute::Oif(device));
    emit(&message)
}

fn decode(payload: &[u8]) -> Option<GroupRoute> {
    let message = RouteMessage::parse(payload).ok()?;
    let (header, (Place { prefix, .. }, route)) = (&message.header, routes::decode(&message)?);
    let is_ours = u8::from(header.protocol) == PROTOCOL && header.table == libc::RT_TABLE_LOCAL;
    let is_group = prefix.addr().is_multicast() || prefix.addr() == Ipv4Addr::BROADCAST;
    (is_ours && is_group).then_some((prefix, route.hops.first()?.device))
}
