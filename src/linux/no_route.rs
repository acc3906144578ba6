//! The no-route device: a TUN device that catches packets for which no route is known yet.
//!
//! They are routed out of the mesh interface, to a next hop that doesn't exist, so the firewall and
//! NAT treat them like the rest of their flow. A rule diverts that hop's frames to the device.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::Mac;
use super::ip::View;
use super::ip::offload::Offload;
use super::netlink::routes::Hop;
use super::nftables::{Chain, Header, Hook, Step};
use super::stored::Origin;
use super::tun::{Tun, allow_ipv6};
use crate::wire::Family;

/// The next hop's hardware address. No IP packet begins as it does.
pub(crate) const STATION: Mac = Mac([2, 0, 0, 0, 6, 0x54]);
const ETHERNET_HEADER: usize = 14;

pub(crate) const NAME: &str = "manet0";
/// Packets that the kernel holds until the daemon reads them.
pub(crate) const QUEUE_PACKETS: u32 = 2048;

/// Fails with EBUSY if the device exists.
///
/// Only one can exist in a network namespace, and making it takes privilege, so it is also the
/// lock that keeps a second daemon from touching the first one's routes.
pub(crate) fn open() -> io::Result<Tun> {
    Tun::open(NAME).inspect(|_| allow_ipv6(NAME))
}

/// The next hop's address. No host picks the IPv4 one for itself (RFC 3927, 2.1).
pub(crate) fn next_hop(family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(169, 254, 0, 77).into(),
        Family::V6 => Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 6, 0x54).into(),
    }
}

pub(crate) fn is_next_hop(address: IpAddr) -> bool {
    address == next_hop(Family::of(address))
}

pub(crate) fn hop_on(device: u32, family: Family) -> Hop {
    Hop {
        gateway: Some(next_hop(family)),
        ..Hop::to_device(device)
    }
}

/// Diverts the next hop's frames from an interface to the device, which has the `index`.
pub(crate) fn diversion(interface: &str, index: u32) -> Chain {
    let is_for_station = [Step::Load(Header::Link, 0, 6), Step::Is(STATION.0.into())];
    Chain {
        name: format!("to-{interface}"),
        hook: Hook::Egress(interface.into()),
        rules: vec![[&is_for_station[..], &[Step::DivertTo(index)]].concat()],
    }
}

/// The packet in what the device has given: a diverted frame, or a packet that was routed to it.
pub(crate) fn packet_in(bytes: &[u8]) -> Option<(Origin, View<'_>)> {
    let (origin, packet) = match bytes.starts_with(&STATION.0) {
        true => (
            Origin::Capture(Offload::default()),
            bytes.get(ETHERNET_HEADER..)?,
        ),
        false => (Origin::NoRoute, bytes),
    };
    Some((origin, View::new(packet)?))
}

/// The two halves of a mesh prefix. Their routes outrank the interface's own route
/// without touching it, and every host route outranks them.
pub(crate) fn halves(network: IpNet) -> impl Iterator<Item = IpNet> {
    network
        .trunc()
        .subnets(network.prefix_len() + 1)
        .into_iter()
        .flatten()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_halves_cover_the_prefix() {
        let halves = super::halves("10.77.200.1/16".parse().unwrap());
        let halves: Vec<_> = halves.map(|half| half.to_string()).collect();
        assert_eq!(halves, ["10.77.0.0/17", "10.77.128.0/17"]);
    }
}
