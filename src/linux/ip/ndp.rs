//! Neighbour solicitations and advertisements (RFC 4861), which are IPv6's ARP.

use std::net::Ipv6Addr;

use super::{View, build, v6};
use crate::linux::Mac;

/// The ICMPv6 types of neighbour discovery, from router solicitation to redirect.
pub(crate) const TYPES: std::ops::RangeInclusive<u8> = 133..=137;
pub(crate) const SOLICITATION: u8 = 135;
pub(crate) const ADVERTISEMENT: u8 = 136;
/// It proves that a message has passed no router.
const HOP_LIMIT: u8 = 255;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Message {
    pub reply: bool,
    pub target: Ipv6Addr,
}

/// A whole packet, for the station that has `target`.
pub(crate) fn request(own: Mac, sender: Ipv6Addr, target: Ipv6Addr) -> Option<Vec<u8>> {
    let start = [SOLICITATION, 0, 0, 0, 0, 0, 0, 0];
    let body = [&start[..], &target.octets(), &[1, 1], &own.0].concat();
    build(sender.into(), target.into(), v6::ICMP, HOP_LIMIT, &body)
}

pub(crate) fn parse(packet: View<'_>) -> Option<Message> {
    let (&[kind, ..], rest) = packet.body().split_first_chunk::<8>()?;
    let is_ndp = packet.transport()? == v6::ICMP && packet.ttl() == HOP_LIMIT;
    (is_ndp && [SOLICITATION, ADVERTISEMENT].contains(&kind)).then_some(Message {
        reply: kind == ADVERTISEMENT,
        target: (*rest.first_chunk::<16>()?).into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_solicitation_reads_back_and_has_a_true_checksum() {
        let [sender, target] = ["fe80::1", "fe80::2"].map(|it| it.parse().unwrap());
        let bytes = request(Mac([2, 0, 0, 0, 0, 1]), sender, target).unwrap();
        let packet = View::new(&bytes).unwrap();
        assert_eq!(packet.transport_checksum(), 0);
        let reply = false;
        assert_eq!(parse(packet), Some(Message { reply, target }));
        assert_eq!(parse(View::new(&bytes[..63]).unwrap()), None);
    }
}
