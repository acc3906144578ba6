//! The IPv4 header (RFC 791).

use std::net::Ipv4Addr;

use super::{Header, checksum, read_u16, read_u32, write_u16};

pub(crate) const ETHERTYPE: u16 = 0x0800;
pub(crate) const ICMP: u8 = 1;

/// Offsets in the header.
pub(crate) const ID_AT: u32 = 4;
pub(crate) const FRAGMENT_AT: u32 = 6;
pub(crate) const PROTOCOL_AT: u32 = 9;
pub(crate) const SOURCE_AT: u32 = 12;
pub(crate) const DESTINATION_AT: u32 = 16;
pub(crate) const OFFSET_MASK: u16 = 0x1fff;

pub(crate) const SHORTEST_HEADER: usize = 20;
/// How much of what follows the header goes into a fingerprint.
const FINGERPRINT_BYTES: usize = 64;

pub(super) fn parse(bytes: &[u8]) -> Option<Header> {
    let header: &[u8; SHORTEST_HEADER] = bytes.first_chunk()?;
    let length = usize::from(header[0] & 0x0f) * 4;
    let address = |at: u32| Ipv4Addr::from(read_u32(header, at as usize)).into();
    (length >= SHORTEST_HEADER).then(|| Header {
        length,
        total: read_u16(header, 2).into(),
        source: address(SOURCE_AT),
        destination: address(DESTINATION_AT),
        protocol: header[PROTOCOL_AT as usize],
        ttl: header[8],
        id: read_u16(header, ID_AT as usize),
        offset: read_u16(header, FRAGMENT_AT as usize) & OFFSET_MASK,
        fingerprinted: FINGERPRINT_BYTES,
    })
}

/// A header for network control, with "don't fragment", that has yet to be sealed.
pub(super) fn header(from: Ipv4Addr, to: Ipv4Addr, protocol: u8, ttl: u8) -> Vec<u8> {
    let start = [0x45, 0xc0, 0, 0, 0, 0, 0x40, 0, ttl, protocol, 0, 0];
    [&start[..], &from.octets(), &to.octets()].concat()
}

/// Fills in the total length and the header's checksum.
pub(crate) fn seal(packet: &mut [u8], header_length: usize) {
    write_u16(packet, 2, packet.len() as u16);
    write_u16(packet, 10, 0);
    write_u16(packet, 10, checksum(&[&packet[..header_length]]));
}
