//! The bytes of multicast packets of either family. No I/O.

use std::net::IpAddr;

use crate::linux::Mac;
use crate::linux::ip::membership::{HOP_BY_HOP, IGMP};
use crate::linux::ip::{self, View, v4, v6};
use crate::wire::{Family, PORT};

/// Broadcasts to these stay on their link: DHCP's, and manetd's own.
pub(super) const LINK_PORTS: [u16; 3] = [67, 68, PORT];
const ECHO_REQUEST: u8 = 128;
const FRAGMENT: u8 = 44;
const FRAGMENT_HEADER: usize = 8;
const IPV4_MORE: u16 = 0x2000;

/// A whole packet, or a whole fragment, from an application to a group or a broadcast address.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Packet<'a> {
    pub source: IpAddr,
    pub group: IpAddr,
    pub bytes: &'a [u8],
    /// The length of the IP header, with IPv6's fragment header if there is one.
    header: usize,
    /// Where its body lies in the datagram, and whether more of that follows.
    offset: usize,
    more: bool,
}

fn read_u16(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

impl<'a> Packet<'a> {
    /// None also for what runs a single link, and for manetd's own port. The caller checks the
    /// destination, since only it knows the broadcast addresses.
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let view = View::new(bytes).filter(|view| view.is_whole())?;
        let (source, group, bytes) = (view.source(), view.destination(), view.bytes());
        let (header, offset, more) = match (view.family(), bytes[v6::PROTOCOL_AT as usize]) {
            (Family::V4, _) => {
                let place = read_u16(bytes, v4::FRAGMENT_AT as usize)?;
                let (offset, more) = ((place & v4::OFFSET_MASK) * 8, place & IPV4_MORE != 0);
                (bytes.len() - view.body().len(), offset, more)
            }
            (Family::V6, HOP_BY_HOP) => return None,
            (Family::V6, FRAGMENT) => {
                let place = read_u16(bytes, v6::HEADER + 2)?;
                (v6::HEADER + FRAGMENT_HEADER, place & !7, place & 1 != 0)
            }
            (Family::V6, _) => (v6::HEADER, 0, false),
        };
        let is_local = match view.transport() {
            Some(IGMP) => true,
            Some(ip::UDP) if group.is_multicast() => read_u16(view.body(), 2)? == PORT,
            Some(ip::UDP) => LINK_PORTS.contains(&read_u16(view.body(), 2)?),
            Some(v6::ICMP) => view.body().first() != Some(&ECHO_REQUEST),
            _ => false,
        };
        let has_sender =
            !(source.is_multicast() || source.is_loopback() || source.is_unspecified());
        let fits = usize::from(offset) + bytes.get(header..)?.len() <= u16::MAX.into();
        let may_be_broadcast = group.is_ipv4() && bytes[v4::PROTOCOL_AT as usize] == ip::UDP;
        ((group.is_multicast() || may_be_broadcast) && has_sender && fits && !is_local).then_some(
            Self {
                source,
                group,
                bytes,
                header,
                offset: offset.into(),
                more,
            },
        )
    }

    /// The group's hardware address (RFC 1112, 6.4, and RFC 2464, 7).
    pub fn group_mac(self) -> Mac {
        match self.group {
            IpAddr::V4(group) if !group.is_multicast() => Mac([0xff; 6]),
            IpAddr::V4(group) => {
                let [_, a, b, c] = group.octets();
                Mac([1, 0, 0x5e, a & 0x7f, b, c])
            }
            IpAddr::V6(group) => {
                let [.., a, b, c, d] = group.octets();
                Mac([0x33, 0x33, a, b, c, d])
            }
        }
    }

    /// The packet in fragments of at most `mtu` bytes. "Don't fragment" is passed over, since a
    /// sender to a group never learns of a narrow link.
    pub fn fitted(self, mtu: usize) -> Vec<Vec<u8>> {
        let body = &self.bytes[self.header..];
        if self.bytes.len() <= mtu {
            return vec![match self.group {
                IpAddr::V4(_) if self.more || self.offset > 0 => {
                    self.fragment(body, self.offset, self.more)
                }
                _ => self.bytes.to_vec(),
            }];
        }
        let room = (mtu.saturating_sub(self.header + FRAGMENT_HEADER) & !7).max(8);
        let fragment = |(index, part): (usize, &[u8])| {
            let more = self.more || (index + 1) * room < body.len();
            self.fragment(part, self.offset + index * room, more)
        };
        body.chunks(room).enumerate().map(fragment).collect()
    }

    fn fragment(self, body: &[u8], offset: usize, more: bool) -> Vec<u8> {
        let mut bytes = self.bytes[..self.header].to_vec();
        if self.group.is_ipv4() {
            let place = (offset / 8) as u16 | if more { IPV4_MORE } else { 0 };
            bytes[6..8].copy_from_slice(&place.to_be_bytes());
            // A raw socket would give each fragment with the id 0 another id of its own.
            if bytes[4..6] == [0, 0] {
                bytes[4] = 0x80;
            }
            bytes.extend(body);
            v4::seal(&mut bytes, self.header);
            return bytes;
        }
        if self.header == v6::HEADER {
            let protocol = std::mem::replace(&mut bytes[6], FRAGMENT);
            bytes.extend([protocol, 0, 0, 0]);
            bytes.extend(crc32fast::hash(self.bytes).to_be_bytes());
        }
        let place = offset as u16 | u16::from(more);
        bytes[v6::HEADER + 2..][..2].copy_from_slice(&place.to_be_bytes());
        bytes[4..6].copy_from_slice(&((FRAGMENT_HEADER + body.len()) as u16).to_be_bytes());
        bytes.extend(body);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;

    /// The same datagram to a group of each family.
    fn both(protocol: u8, body: &[u8]) -> [Vec<u8>; 2] {
        let header = [0x45, 0, 0, 0, 0, 0, 0x40, 0, 1, protocol, 0, 0];
        let mut old = [&header[..], &[10, 77, 0, 1, 239, 130, 3, 1], body].concat();
        v4::seal(&mut old, 20);
        let [high, low] = (body.len() as u16).to_be_bytes();
        let ends = ["fe80::1", "ff02::fb"].map(|it| it.parse::<Ipv6Addr>().unwrap().octets());
        let header = [0x60, 0, 0, 0, high, low, protocol, 1];
        [old, [&header, ends.as_flattened(), body].concat()]
    }

    #[test]
    fn what_runs_a_link_or_the_mesh_is_not_carried() {
        let control = [0, 9, 0x02, 0x8e, 0, 8, 0, 0];
        for (protocol, body) in [(IGMP, [0x16; 8]), (v6::ICMP, [134; 8]), (ip::UDP, control)] {
            assert!(
                both(protocol, &body)
                    .iter()
                    .all(|it| Packet::new(it).is_none())
            );
        }
        let macs = both(ip::UDP, &[7; 8]).map(|it| Packet::new(&it).unwrap().group_mac().0);
        assert_eq!(macs, [[1, 0, 0x5e, 2, 3, 1], [0x33, 0x33, 0, 0, 0, 0xfb]]);
    }

    #[test]
    fn fragments_of_fragments_add_up_to_the_datagram() {
        let body: Vec<_> = (0..1450).map(|it| (it % 251) as u8).collect();
        for whole in both(ip::UDP, &body) {
            assert_eq!(Packet::new(&whole).unwrap().fitted(1500), [&whole[..]]);
            let halves = Packet::new(&whole).unwrap().fitted(1280);
            let mut joined = Vec::<u8>::new();
            for bytes in halves
                .iter()
                .flat_map(|it| Packet::new(it).unwrap().fitted(600))
            {
                let part = Packet::new(&bytes).unwrap();
                assert!(bytes.len() <= 600 && part.offset == joined.len());
                joined.extend(&bytes[part.header..]);
                assert_eq!(part.more, joined.len() < body.len());
            }
            assert_eq!(joined, body);
        }
    }

    #[test]
    fn no_bytes_cause_a_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let protocol = [ip::UDP, FRAGMENT][random.usize(..2)];
            let mut bytes = both(protocol, &[9; 40])[random.usize(..2)].clone();
            bytes[random.usize(..50)] = random.u8(..);
            bytes.truncate(random.usize(..200));
            for part in Packet::new(&bytes).map_or(Vec::new(), |it| it.fitted(random.usize(..90))) {
                assert!(part.len() <= bytes.len() + FRAGMENT_HEADER);
            }
        }
    }
}
