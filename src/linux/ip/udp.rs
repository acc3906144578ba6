//! A control message as a whole packet, for when the kernel's tables must have no say.

use std::net::IpAddr;

use super::{UDP, UDP_HEADER, build};
use crate::wire::PORT;

pub(crate) fn control_packet(from: IpAddr, to: IpAddr, ttl: u8, message: &[u8]) -> Option<Vec<u8>> {
    let length = (UDP_HEADER + message.len()) as u16;
    let udp = [PORT, PORT, length, 0].map(u16::to_be_bytes);
    build(from, to, UDP, ttl, &[udp.as_flattened(), message].concat())
}
