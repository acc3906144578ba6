//! A control message as a whole packet, for when the kernel's tables must have no say.

use std::net::Ipv4Addr;

use super::{SHORTEST_HEADER, UDP, UDP_HEADER, seal};
use crate::wire::PORT;

/// It has no UDP checksum, which IPv4 allows: the message must carry a check of its own.
pub(crate) fn control_packet(from: Ipv4Addr, to: Ipv4Addr, ttl: u8, message: &[u8]) -> Vec<u8> {
    // Network control, and "don't fragment".
    let header = [0x45, 0xc0, 0, 0, 0, 0, 0x40, 0, ttl, UDP, 0, 0];
    let length = (UDP_HEADER + message.len()) as u16;
    let udp = [PORT, PORT, length, 0].map(u16::to_be_bytes);
    let (from, to) = (from.octets(), to.octets());
    let mut packet = [&header[..], &from, &to, udp.as_flattened(), message].concat();
    seal(&mut packet, SHORTEST_HEADER);
    packet
}
