//! The bytes of IP packets of either family. No I/O.

pub(crate) mod arp;
pub(crate) mod connection;
pub(crate) mod icmp;
pub(crate) mod membership;
pub(crate) mod ndp;
pub(crate) mod offload;
pub(crate) mod udp;
pub(crate) mod v4;
pub(crate) mod v6;

use std::net::IpAddr;

use crate::engine::Packet;
use crate::wire::Family;

pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;
const SCTP: u8 = 132;

pub(crate) const UDP_HEADER: usize = 8;
/// Enough of any packet for its fingerprint.
pub(crate) const HEAD_BYTES: usize = 176;

const TCP_FLAGS_AT: usize = 13;
const TCP_CHECKSUM_AT: usize = 16;
const UDP_CHECKSUM_AT: usize = 6;
/// Segmentation leaves FIN and PSH on the last segment only, and CWR on the first.
const TCP_FIN_PSH: u8 = 0x09;
const TCP_CWR: u8 = 0x80;

pub(crate) fn ethertype(family: Family) -> u16 {
    match family {
        Family::V4 => v4::ETHERTYPE,
        Family::V6 => v6::ETHERTYPE,
    }
}

pub(crate) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(it) => it.octets().into(),
        IpAddr::V6(it) => it.octets().into(),
    }
}

/// Whether it is an IPv6 address that means nothing beyond its link.
pub(crate) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(it) if it.is_unicast_link_local())
}

/// What the headers of both families have in common.
#[derive(Clone, Copy, Debug)]
struct Header {
    /// With its options or extension headers.
    length: usize,
    /// Of the packet. An offloaded one of 64 KiB or more states zero.
    total: usize,
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    ttl: u8,
    id: u16,
    /// Of a fragment, in units of eight bytes.
    offset: u16,
    /// How much of what follows goes into a fingerprint.
    fingerprinted: usize,
}

/// A packet, or the start of one, whose header is whole.
#[derive(Clone, Copy, Debug)]
pub(crate) struct View<'a> {
    bytes: &'a [u8],
    header: Header,
}

impl<'a> View<'a> {
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let header = match bytes.first()? >> 4 {
            4 => v4::parse(bytes)?,
            6 => v6::parse(bytes)?,
            _ => return None,
        };
        // A short frame is padded, and the padding is no part of the packet.
        let length = Self { bytes, header }.length();
        let bytes = &bytes[..bytes.len().min(length)];
        (header.length <= bytes.len()).then_some(Self { bytes, header })
    }

    /// All of the packet that is at hand.
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// The length of the whole packet.
    pub fn length(self) -> usize {
        match self.header.total {
            0 => 1 << 16,
            total => total,
        }
    }

    pub fn is_whole(self) -> bool {
        self.bytes.len() == self.header.total
    }

    /// What follows the header.
    pub fn body(self) -> &'a [u8] {
        &self.bytes[self.header.length..]
    }

    pub fn family(self) -> Family {
        Family::of(self.source())
    }

    pub fn ttl(self) -> u8 {
        self.header.ttl
    }

    pub fn protocol(self) -> u8 {
        self.header.protocol
    }

    pub fn source(self) -> IpAddr {
        self.header.source
    }

    pub fn destination(self) -> IpAddr {
        self.header.destination
    }

    /// The protocol whose header starts the body; none in a later fragment.
    pub fn transport(self) -> Option<u8> {
        (self.header.offset == 0).then(|| self.protocol())
    }

    /// What a socket filter can see of the flow: the ports, unless an extension header hides them,
    /// and the last 32 bits of each address.
    pub fn flow(self) -> [u32; 3] {
        let low = |address| match address {
            IpAddr::V4(it) => it.to_bits(),
            IpAddr::V6(it) => it.to_bits() as u32,
        };
        let hidden = self.family() == Family::V6 && self.header.length > v6::HEADER;
        let ports = if hidden { 0 } else { self.ports() };
        [ports, low(self.source()), low(self.destination())]
    }

    /// Both TCP or UDP ports as one number, or zero.
    pub fn ports(self) -> u32 {
        match (self.transport(), self.body().first_chunk()) {
            (Some(TCP | UDP), Some(ports)) => u32::from_be_bytes(*ports),
            _ => 0,
        }
    }

    /// The length of the IP header, and of the TCP or UDP header if there is one.
    fn headers_length(self) -> usize {
        let transport = match (self.transport(), self.body().get(12)) {
            (Some(TCP), Some(words)) => usize::from(words >> 4) * 4,
            (Some(UDP), _) => UDP_HEADER,
            _ => 0,
        };
        self.header.length + transport
    }

    /// CRC-32 of what neither a hop nor an offload changes. This is part of the protocol: two
    /// nodes must get the same value for a receipt to mean anything.
    fn fingerprint(self) -> u32 {
        let Header { id, offset, .. } = self.header;
        let body = &self.body()[..self.body().len().min(self.header.fingerprinted)];
        let mut copy = [0; HEAD_BYTES];
        copy[..body.len()].copy_from_slice(body);
        match self.transport() {
            Some(TCP) => {
                copy[TCP_FLAGS_AT] &= !(TCP_FIN_PSH | TCP_CWR);
                copy[TCP_CHECKSUM_AT..][..2].fill(0);
            }
            Some(UDP) => copy[UDP_CHECKSUM_AT..][..2].fill(0),
            Some(SCTP) => copy[8..12].fill(0),
            _ => {}
        }
        let ([id_high, id_low], [high, low]) = (id.to_be_bytes(), offset.to_be_bytes());
        let mut hash = crc32fast::Hasher::new();
        hash.update(self.addresses());
        hash.update(&[self.protocol(), id_high, id_low, high, low]);
        hash.update(&copy[..body.len()]);
        hash.finalize()
    }

    /// The source and the destination.
    fn addresses(self) -> &'a [u8] {
        match self.family() {
            Family::V4 => &self.bytes[v4::SOURCE_AT as usize..][..8],
            Family::V6 => &self.bytes[v6::SOURCE_AT as usize..][..32],
        }
    }

    /// Where in the body TCP, UDP or ICMP has its checksum.
    fn checksum_at(self) -> usize {
        match self.protocol() {
            TCP => TCP_CHECKSUM_AT,
            UDP => UDP_CHECKSUM_AT,
            _ => 2,
        }
    }

    /// Over the body and, but for ICMPv4, the pseudo-header. Zero if the packet has it right.
    fn transport_checksum(self) -> u16 {
        let (body, protocol) = (self.body(), self.protocol());
        if protocol == v4::ICMP {
            return checksum(&[body]);
        }
        let length = (body.len() as u16).to_be_bytes();
        checksum(&[self.addresses(), &[0, protocol], &length, body])
    }

    /// The packet as the engine knows it, with `bytes` for the engine to keep.
    pub fn describe(self, bytes: Vec<u8>) -> Packet {
        Packet {
            source: self.source(),
            destination: self.destination(),
            payload: self.length().saturating_sub(self.headers_length()) as u32,
            ttl: self.ttl(),
            fingerprint: self.fingerprint(),
            bytes,
        }
    }
}

fn read_u16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

fn read_u32(bytes: &[u8], at: usize) -> u32 {
    u32::from(read_u16(bytes, at)) << 16 | u32::from(read_u16(bytes, at + 2))
}

fn write_u16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// The Internet checksum (RFC 1071). Only the last part may have an odd length.
pub(crate) fn checksum(parts: &[&[u8]]) -> u16 {
    let words = parts.iter().flat_map(|part| part.chunks(2));
    let mut sum: u64 = words
        .map(|word| u64::from(word[0]) << 8 | u64::from(*word.get(1).unwrap_or(&0)))
        .sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

/// To UDP, zero means that there is no checksum. All ones has the same value.
fn nonzero(sum: u16) -> u16 {
    if sum == 0 { 0xffff } else { sum }
}

/// Fills in a packet's length, and the checksums of its header and of its TCP, UDP or ICMP.
fn seal(packet: &mut [u8], header_length: usize) -> Option<()> {
    match packet.first()? >> 4 {
        4 => v4::seal(packet, header_length),
        _ => v6::seal(packet),
    }
    let at = View::new(packet)?.checksum_at();
    packet.get_mut(header_length + at..)?.get_mut(..2)?.fill(0);
    let sum = nonzero(View::new(packet)?.transport_checksum());
    write_u16(packet, header_length + at, sum);
    Some(())
}

/// A whole packet of network control; none if the addresses are of two families.
fn build(from: IpAddr, to: IpAddr, protocol: u8, ttl: u8, body: &[u8]) -> Option<Vec<u8>> {
    let header = match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => v4::header(from, to, protocol, ttl),
        (IpAddr::V6(from), IpAddr::V6(to)) => v6::header(from, to, protocol, ttl),
        _ => return None,
    };
    let mut packet = [&header, body].concat();
    seal(&mut packet, header.len()).map(|()| packet)
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// A packet from 10.77.0.1 to 10.77.0.9, with id 0x1234 and "don't fragment".
    pub fn packet(protocol: u8, body: &[u8]) -> Vec<u8> {
        let header = [
            0x45, 0, 0, 0, 0x12, 0x34, 0x40, 0, 64, protocol, 0, 0, 10, 77, 0, 1, 10, 77, 0, 9,
        ];
        let mut packet = [&header, body].concat();
        v4::seal(&mut packet, 20);
        packet
    }

    /// With PSH and ACK, and sequence number 1000.
    pub fn tcp(payload: &[u8]) -> Vec<u8> {
        let header = [
            0, 22, 0x80, 0, 0, 0, 3, 0xe8, 0, 0, 0, 1, 0x50, 0x18, 1, 0, 0, 0, 0, 0,
        ];
        packet(TCP, &[&header, payload].concat())
    }

    pub fn udp(payload: &[u8]) -> Vec<u8> {
        let length = (payload.len() as u16 + 8).to_be_bytes();
        packet(
            UDP,
            &[
                &[0x13, 0x88, 0x13, 0x89][..],
                &length,
                &[0xab, 0xcd],
                payload,
            ]
            .concat(),
        )
    }

    /// The same packet from fd77::1 to fd77::9, behind `extensions`, the first of which is `first`.
    pub fn as_v6(packet: &[u8], extensions: Option<(u8, &[u8])>) -> Vec<u8> {
        let (first, extensions) = extensions.unwrap_or((packet[9], &[]));
        let [from, to] = ["fd77::1", "fd77::9"].map(|it| it.parse().unwrap());
        let mut packet = [&v6::header(from, to, first, 64), extensions, &packet[20..]].concat();
        v6::seal(&mut packet);
        packet
    }

    fn describe(bytes: &[u8]) -> Packet {
        View::new(bytes).unwrap().describe(Vec::new())
    }

    #[test]
    fn the_fingerprint_is_fixed_for_ever() {
        assert_eq!(describe(&udp(b"hello")).fingerprint, 0xa60c_ac17);
        let packet = as_v6(&udp(b"hello"), None);
        let fields = [UDP, 0, 0, 0, 0, 0x13, 0x88, 0x13, 0x89, 0, 13, 0, 0];
        let documented = crc32fast::hash(&[&packet[8..40], &fields, b"hello"].concat());
        assert_eq!(describe(&packet).fingerprint, documented);
    }

    #[test]
    fn the_head_of_an_ipv6_packet_reads_as_the_whole_does() {
        let mut long = [0; 208];
        long[..2].copy_from_slice(&[UDP, 25]);
        for (extensions, payload) in [
            (None, 900),
            (Some((60, &[UDP, 0, 1, 4, 0, 0, 0, 0][..])), 900),
            (Some((44, &[UDP, 0, 0, 1, 0, 0, 0, 7])), 900),
            (Some((44, &[UDP, 0, 5, 0, 0, 0, 0, 7])), 908),
            (Some((60, &long)), 1116),
        ] {
            let packet = as_v6(&udp(&[7; 900]), extensions);
            assert_eq!(describe(&packet).payload, payload);
            assert_eq!(describe(&packet[..HEAD_BYTES]), describe(&packet));
        }
    }

    #[test]
    fn hops_offloads_padding_and_cutting_change_nothing() {
        for (original, checksum_at) in [(udp(b"hi"), 26), (udp(&[7; 900]), 26), (tcp(b"hi"), 36)] {
            let mut later = original.clone();
            later[1] = 0x03;
            later[8] -= 1;
            later[checksum_at] ^= 0xff;
            v4::seal(&mut later, 20);
            later.extend([0xee; 18]);
            later.truncate(HEAD_BYTES);
            let expected = describe(&original);
            assert_eq!(
                describe(&later),
                Packet {
                    ttl: expected.ttl - 1,
                    ..expected
                }
            );
        }
    }

    #[test]
    fn the_payload_leaves_out_the_headers() {
        assert_eq!(describe(&tcp(&[0; 100])).payload, 100);
        assert_eq!(describe(&udp(&[0; 100])).payload, 100);
        assert_eq!(describe(&packet(v4::ICMP, &[0; 100])).payload, 100);
        let mut fragment = udp(&[0; 100]);
        fragment[7] = 185;
        assert_eq!(describe(&fragment).payload, 108);
    }

    #[test]
    fn no_bytes_cause_a_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let mut bytes = if random.bool() {
                tcp(&[1; 30])
            } else {
                udp(&[1; 30])
            };
            if random.bool() {
                let extension = (
                    [0, 44, 60][random.usize(..3)],
                    &[bytes[9], 0, 0, 0, 0, 0, 0, 0][..],
                );
                bytes = as_v6(&bytes, random.bool().then_some(extension));
            }
            for _ in 0..3 {
                bytes[random.usize(..56)] = random.u8(..);
            }
            bytes.truncate(random.usize(..120));
            let Some(view) = View::new(&bytes) else {
                continue;
            };
            assert!(view.describe(Vec::new()).payload <= 1 << 17);
            icmp::host_unreachable(view.destination(), view);
            ndp::parse(view);
            let offload = offload::Offload {
                checksum: random.bool().then(|| (random.u16(..80), random.u16(..20))),
                segment: random.u16(..20),
            };
            offload.finish(view, random.usize(..100));
        }
    }
}
