//! The IPv6 header and its extensions (RFC 8200).

use std::net::Ipv6Addr;

use super::{HEAD_BYTES, Header, read_u16, write_u16};

pub(crate) const ETHERTYPE: u16 = 0x86dd;
pub(crate) const ICMP: u8 = 58;

/// Offsets in the header.
pub(crate) const PROTOCOL_AT: u32 = 6;
pub(crate) const SOURCE_AT: u32 = 8;
pub(crate) const DESTINATION_AT: u32 = 24;

pub(crate) const LEAST_MTU: u32 = 1280;
pub(crate) const HEADER: usize = 40;
/// Extension headers are followed no further, so that the head of a packet reads as the whole does.
const LONGEST_HEADERS: usize = 112;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const OPTIONS: u8 = 60;

pub(super) fn parse(bytes: &[u8]) -> Option<Header> {
    let address = |at: u32| {
        let octets = bytes.get(at as usize..)?.first_chunk::<16>()?;
        Some(Ipv6Addr::from(*octets).into())
    };
    let mut header = Header {
        length: HEADER,
        source: address(SOURCE_AT)?,
        destination: address(DESTINATION_AT)?,
        total: match read_u16(bytes, 4) {
            0 => 0,
            payload => HEADER + usize::from(payload),
        },
        protocol: bytes[PROTOCOL_AT as usize],
        ttl: bytes[7],
        id: 0,
        offset: 0,
        fingerprinted: 0,
    };
    while header.offset == 0
        && let Some(next) = bytes
            .get(header.length..)
            .and_then(<[u8]>::first_chunk::<8>)
    {
        let length = match header.protocol {
            FRAGMENT => 8,
            HOP_BY_HOP | ROUTING | OPTIONS => 8 + 8 * usize::from(next[1]),
            _ => break,
        };
        if header.length + length > LONGEST_HEADERS {
            break;
        }
        if header.protocol == FRAGMENT {
            (header.offset, header.id) = (read_u16(next, 2) >> 3, read_u16(next, 6));
        }
        header.length += length;
        header.protocol = next[0];
    }
    // With no identification field, only their content tells two packets apart.
    header.fingerprinted = HEAD_BYTES - header.length;
    Some(header)
}

/// A header for network control that has yet to be sealed.
pub(super) fn header(from: Ipv6Addr, to: Ipv6Addr, protocol: u8, ttl: u8) -> Vec<u8> {
    let start = [0x6c, 0, 0, 0, 0, 0, protocol, ttl];
    [&start[..], &from.octets(), &to.octets()].concat()
}

/// Fills in the payload length.
pub(super) fn seal(packet: &mut [u8]) {
    write_u16(packet, 4, (packet.len() - HEADER) as u16);
}
