//! Work that the kernel left to the network card, done here for a packet that is sent again.

use super::{
    SCTP, TCP, TCP_CWR, TCP_FIN_PSH, TCP_FLAGS_AT, UDP, View, checksum, nonzero, read_u32, seal,
    v4, write_u16,
};
use crate::wire::Family;

/// What remained to be done when the data capture saw a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Offload {
    /// Where in the packet an unfinished checksum starts to count, and how far after that it lies.
    pub checksum: Option<(u16, u16)>,
    /// The payload of each segment of a giant packet; zero for any other.
    pub segment: u16,
}

impl Offload {
    /// Whether [`Self::finish`] can do the work. It can't cut up a tunnel's inner packet, nor
    /// compute SCTP's checksum.
    pub fn can_finish(self, packet: View<'_>) -> bool {
        let outermost = self
            .checksum
            .is_none_or(|(start, _)| usize::from(start) == packet.header.length);
        packet.is_whole()
            && match packet.transport() {
                Some(TCP | UDP) => self.segment == 0 || outermost,
                Some(SCTP) => self == Self::default(),
                _ => self.segment == 0,
            }
    }

    /// The packets to put on a link with this `mtu`; none if that can't be done.
    pub fn finish(self, packet: View<'_>, mtu: usize) -> Vec<Vec<u8>> {
        let room = mtu.saturating_sub(packet.headers_length());
        let segment = usize::from(self.segment);
        let packets = match packet.transport() {
            _ if !self.can_finish(packet) => None,
            // TCP may be cut anywhere. UDP's segments are datagrams, and must keep their size.
            Some(TCP) if segment > 0 => cut(packet, segment.min(room)),
            Some(TCP) if packet.length() > mtu => cut(packet, room),
            Some(UDP) if segment > 0 => cut(packet, segment),
            _ => self.finish_checksum(packet).map(|packet| vec![packet]),
        };
        packets.unwrap_or_default()
    }

    fn finish_checksum(self, packet: View<'_>) -> Option<Vec<u8>> {
        let mut bytes = packet.bytes().to_vec();
        if let Some((start, offset)) = self.checksum {
            // The field holds the pseudo-header's sum already.
            let covered = bytes.get_mut(usize::from(start)..)?;
            let sum = nonzero(checksum(&[covered]));
            *covered.get_mut(offset.into()..)?.first_chunk_mut()? = sum.to_be_bytes();
        }
        Some(bytes)
    }
}

/// Cuts a TCP or UDP packet as the kernel would have.
fn cut(packet: View<'_>, size: usize) -> Option<Vec<Vec<u8>>> {
    let (headers, payload) = packet.bytes().split_at_checked(packet.headers_length())?;
    let start = packet.header.length;
    let is_tcp = packet.protocol() == TCP;
    if size == 0 || headers.len() < start + packet.checksum_at() + 2 {
        return None;
    }
    let count = payload.len().div_ceil(size);
    let segments = payload.chunks(size).enumerate().map(|(number, part)| {
        let mut segment = [headers, part].concat();
        if packet.family() == Family::V4 {
            let id = packet.header.id.wrapping_add(number as u16);
            write_u16(&mut segment, v4::ID_AT as usize, id);
        }
        let body = &mut segment[start..];
        let length = body.len() as u16;
        if is_tcp {
            let sequence = read_u32(body, 4).wrapping_add((number * size) as u32);
            body[4..8].copy_from_slice(&sequence.to_be_bytes());
            if number > 0 {
                body[TCP_FLAGS_AT] &= !TCP_CWR;
            }
            if number + 1 < count {
                body[TCP_FLAGS_AT] &= !TCP_FIN_PSH;
            }
        } else {
            write_u16(body, 4, length);
        }
        seal(&mut segment, start).map(|()| segment)
    });
    segments.collect()
}

#[cfg(test)]
mod tests {
    use super::super::read_u16;
    use super::super::tests::{as_v6, tcp, udp};
    use super::*;

    fn finish(packet: &[u8], checksum_at: u16, segment: u16, mtu: usize) -> Vec<Vec<u8>> {
        let offload = Offload {
            checksum: Some((20, checksum_at)),
            segment,
        };
        let packets = offload.finish(View::new(packet).unwrap(), mtu);
        for packet in &packets {
            let view = View::new(packet).unwrap();
            assert!(view.is_whole());
            assert_eq!(
                (checksum(&[&packet[..20]]), view.transport_checksum()),
                (0, 0)
            );
        }
        packets
    }

    #[test]
    fn a_partial_checksum_is_finished() {
        let mut packet = udp(b"odd");
        let pseudo = !checksum(&[&packet[12..20], &[0, UDP, 0, 11]]);
        write_u16(&mut packet, 26, pseudo);
        assert_eq!(finish(&packet, 6, 0, 1500).len(), 1);
    }

    #[test]
    fn a_giant_tcp_packet_becomes_its_segments() {
        let payload: Vec<u8> = (0..3000u32).map(|byte| byte as u8).collect();
        let giant = tcp(&payload);
        let segments = finish(&giant, 16, 1400, 1500);
        let fields = |it: &Vec<u8>| (it.len(), read_u16(it, 4), read_u32(it, 24), it[33]);
        assert_eq!(
            segments.iter().map(fields).collect::<Vec<_>>(),
            [
                (1440, 0x1234, 1000, 0x10),
                (1440, 0x1235, 2400, 0x10),
                (240, 0x1236, 3800, 0x18)
            ]
        );
        assert_eq!(
            segments
                .iter()
                .flat_map(|it| it[40..].to_vec())
                .collect::<Vec<_>>(),
            payload
        );
        let fingerprint = |bytes| View::new(bytes).unwrap().fingerprint();
        assert_eq!(fingerprint(&segments[0]), fingerprint(&giant));
        assert_eq!(
            finish(&giant, 16, 1400, 1040).iter().map(Vec::len).max(),
            Some(1040)
        );
    }

    #[test]
    fn a_giant_ipv6_packet_becomes_its_segments() {
        let giant = as_v6(&tcp(&[3; 3000]), None);
        let giant = View::new(&giant).unwrap();
        let (checksum, segment) = (Some((40, 16)), 1400);
        let segments = Offload { checksum, segment }.finish(giant, 1500);
        let views: Vec<_> = segments.iter().map(|it| View::new(it).unwrap()).collect();
        let checks = views
            .iter()
            .map(|it| (it.length(), it.transport_checksum()));
        assert_eq!(checks.collect::<Vec<_>>(), [(1460, 0), (1460, 0), (260, 0)]);
        assert_eq!(views[0].fingerprint(), giant.fingerprint());
    }

    #[test]
    fn a_giant_udp_packet_becomes_its_datagrams() {
        let datagrams = finish(&udp(&[5; 1100]), 6, 500, 1500);
        let lengths: Vec<_> = datagrams.iter().map(|it| read_u16(it, 24)).collect();
        assert_eq!(lengths, [508, 508, 108]);
    }

    #[test]
    fn a_tunnel_s_giant_is_left_alone() {
        let offload = Offload {
            checksum: Some((70, 16)),
            segment: 500,
        };
        assert!(
            offload
                .finish(View::new(&udp(&[5; 1100])).unwrap(), 1500)
                .is_empty()
        );
    }
}
