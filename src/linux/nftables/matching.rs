//! The conditions that rules are made of.

use ipnet::IpNet;

use super::{Header, Step};
use crate::linux::ip::{ethertype, octets, v4, v6};
use crate::wire::Family;

pub(crate) type Rule = Vec<Step>;

pub(crate) enum End {
    Source,
    Destination,
}

pub(crate) fn rule<const N: usize>(conditions: [Rule; N], action: Step) -> Rule {
    conditions.into_iter().flatten().chain([action]).collect()
}

pub(crate) fn meta(key: i32, value: &[u8]) -> Rule {
    vec![Step::Meta(key), Step::Is(value.into())]
}

pub(crate) fn marked(mark: u32) -> Rule {
    meta(libc::NFT_META_MARK, &mark.to_ne_bytes())
}

/// A header has `value` at the offset `at`.
pub(crate) fn field(header: Header, at: u32, value: &[u8]) -> Rule {
    let load = Step::Load(header, at, value.len() as u32);
    vec![load, Step::Is(value.into())]
}

/// Read from the frame, this passes over those of a VLAN, and over the copies that the kernel loops
/// back to its own sockets, which have no Ethernet header.
pub(crate) fn frame_of(family: Family) -> Rule {
    field(Header::Link, 12, &ethertype(family).to_be_bytes())
}

/// One end of a packet is within `prefix`. An earlier condition must have checked the family.
pub(crate) fn in_header(prefix: IpNet, end: End) -> Rule {
    let (mask, network) = (octets(prefix.netmask()), octets(prefix.network()));
    let at = match (Family::of(prefix.addr()), end) {
        (Family::V4, End::Source) => v4::SOURCE_AT,
        (Family::V4, End::Destination) => v4::DESTINATION_AT,
        (Family::V6, End::Source) => v6::SOURCE_AT,
        (Family::V6, End::Destination) => v6::DESTINATION_AT,
    };
    let load = Step::Load(Header::Network, at, mask.len() as u32);
    vec![load, Step::Mask(mask), Step::Is(network)]
}
