//! The bytes of IPv4 packets. No I/O.

pub(crate) mod arp;
pub(crate) mod icmp;
pub(crate) mod offload;
pub(crate) mod udp;

use std::net::Ipv4Addr;

use crate::engine::Packet;

pub(crate) const ETHERTYPE: u16 = 0x0800;

pub(crate) const ICMP: u8 = 1;
pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;
const SCTP: u8 = 132;

/// Offsets in the header, for socket filters.
pub(crate) const ID_AT: u32 = 4;
pub(crate) const FRAGMENT_AT: u32 = 6;
pub(crate) const PROTOCOL_AT: u32 = 9;
pub(crate) const SOURCE_AT: u32 = 12;
pub(crate) const DESTINATION_AT: u32 = 16;
pub(crate) const OFFSET_MASK: u16 = 0x1fff;

const SHORTEST_HEADER: usize = 20;
pub(crate) const LONGEST_HEADER: usize = 60;
pub(crate) const UDP_HEADER: usize = 8;
/// How much of what follows the header goes into a fingerprint.
pub(crate) const FINGERPRINT_BYTES: usize = 64;

const TCP_FLAGS_AT: usize = 13;
const TCP_CHECKSUM_AT: usize = 16;
const UDP_CHECKSUM_AT: usize = 6;
/// Segmentation leaves FIN and PSH on the last segment only, and CWR on the first.
const TCP_FIN_PSH: u8 = 0x09;
const TCP_CWR: u8 = 0x80;

/// A packet, or the start of one, whose header is whole.
#[derive(Clone, Copy, Debug)]
pub(crate) struct View<'a> {
    bytes: &'a [u8],
    header_length: usize,
    length: usize,
}

impl<'a> View<'a> {
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let header: &[u8; SHORTEST_HEADER] = bytes.first_chunk()?;
        let header_length = usize::from(header[0] & 0x0f) * 4;
        let length = match read_u16(header, 2) {
            // An offloaded packet of 64 KiB or more states no length.
            0 => 1 << 16,
            length => length.into(),
        };
        // A short frame is padded, and the padding is no part of the packet.
        let bytes = &bytes[..bytes.len().min(length)];
        let sound = header[0] >> 4 == 4 && (SHORTEST_HEADER..=bytes.len()).contains(&header_length);
        sound.then_some(Self {
            bytes,
            header_length,
            length,
        })
    }

    /// All of the packet that is at hand.
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// The length of the whole packet.
    pub fn length(self) -> usize {
        self.length
    }

    pub fn is_whole(self) -> bool {
        self.bytes.len() == usize::from(read_u16(self.bytes, 2))
    }

    /// What follows the header.
    pub fn body(self) -> &'a [u8] {
        &self.bytes[self.header_length..]
    }

    pub fn ttl(self) -> u8 {
        self.bytes[8]
    }

    pub fn protocol(self) -> u8 {
        self.bytes[PROTOCOL_AT as usize]
    }

    pub fn source(self) -> Ipv4Addr {
        read_u32(self.bytes, SOURCE_AT as usize).into()
    }

    pub fn destination(self) -> Ipv4Addr {
        read_u32(self.bytes, DESTINATION_AT as usize).into()
    }

    fn fragment_offset(self) -> u16 {
        read_u16(self.bytes, FRAGMENT_AT as usize) & OFFSET_MASK
    }

    /// The protocol whose header starts the body; none in a later fragment.
    fn transport(self) -> Option<u8> {
        (self.fragment_offset() == 0).then(|| self.protocol())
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
        self.header_length
            + match self.transport() {
                Some(TCP) => self
                    .body()
                    .get(12)
                    .map_or(0, |words| usize::from(words >> 4) * 4),
                Some(UDP) => UDP_HEADER,
                _ => 0,
            }
    }

    /// CRC-32 of what neither a hop nor an offload changes. This is part of the protocol: two
    /// nodes must get the same value for a receipt to mean anything.
    fn fingerprint(self) -> u32 {
        const FIELDS: usize = 13;
        let body = &self.body()[..self.body().len().min(FINGERPRINT_BYTES)];
        let mut input = [0; FIELDS + FINGERPRINT_BYTES];
        input[..8].copy_from_slice(&self.bytes[SOURCE_AT as usize..][..8]);
        input[8] = self.protocol();
        input[9..11].copy_from_slice(&self.bytes[ID_AT as usize..][..2]);
        input[11..FIELDS].copy_from_slice(&self.fragment_offset().to_be_bytes());
        let copy = &mut input[FIELDS..];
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
        crc32fast::hash(&input[..FIELDS + body.len()])
    }

    /// The packet as the engine knows it, with `bytes` for the engine to keep.
    pub fn describe(self, bytes: Vec<u8>) -> Packet {
        Packet {
            source: self.source().into(),
            destination: self.destination().into(),
            payload: self.length.saturating_sub(self.headers_length()) as u32,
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
fn checksum(parts: &[&[u8]]) -> u16 {
    let words = parts.iter().flat_map(|part| part.chunks(2));
    let mut sum: u64 = words
        .map(|word| u64::from(word[0]) << 8 | u64::from(*word.get(1).unwrap_or(&0)))
        .sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

/// Fills in the total length and the header's checksum.
fn seal(packet: &mut [u8], header_length: usize) {
    write_u16(packet, 2, packet.len() as u16);
    write_u16(packet, 10, 0);
    write_u16(packet, 10, checksum(&[&packet[..header_length]]));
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
        seal(&mut packet, 20);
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

    fn describe(bytes: &[u8]) -> Packet {
        View::new(bytes).unwrap().describe(Vec::new())
    }

    #[test]
    fn the_fingerprint_is_fixed_for_ever() {
        assert_eq!(describe(&udp(b"hello")).fingerprint, 0xa60c_ac17);
    }

    #[test]
    fn hops_offloads_padding_and_cutting_change_nothing() {
        for (original, checksum_at) in [(udp(b"hi"), 26), (udp(&[7; 900]), 26), (tcp(b"hi"), 36)] {
            let mut later = original.clone();
            later[1] = 0x03;
            later[8] -= 1;
            later[checksum_at] ^= 0xff;
            seal(&mut later, 20);
            later.extend([0xee; 18]);
            later.truncate(20 + FINGERPRINT_BYTES);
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
        assert_eq!(describe(&packet(ICMP, &[0; 100])).payload, 100);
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
            for _ in 0..3 {
                bytes[random.usize(..40)] = random.u8(..);
            }
            bytes.truncate(random.usize(..120));
            let Some(view) = View::new(&bytes) else {
                continue;
            };
            assert!(view.describe(Vec::new()).payload <= 1 << 16);
            icmp::host_unreachable(Ipv4Addr::LOCALHOST, view);
            let offload = offload::Offload {
                checksum: random.bool().then(|| (random.u16(..80), random.u16(..20))),
                segment: random.u16(..20),
            };
            offload.finish(view, random.usize(..100));
        }
    }
}
