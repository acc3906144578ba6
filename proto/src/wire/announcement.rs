//! Announcements: what lies behind a node. They share the port with the engine's messages.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::bytes::{Field, Reader, Result, Writer};
use super::{Family, Malformed, kind};

const TENTH: Duration = Duration::from_millis(100);

/// One thing that a node announces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item {
    /// A node passes on the kinds that it doesn't know.
    pub kind: u8,
    pub prefix: IpNet,
}

impl Item {
    /// A network that the node's tunnel leads to. With a length of zero, the node is a gateway.
    pub const NETWORK: u8 = 0;
    /// A prefix whose addresses are nodes of the mesh.
    pub const MESH: u8 = 1;
    /// A DNS server for the gateway's users.
    pub const DNS: u8 = 2;
    /// A gateway's priority, as the last two bytes of an address. The lowest is used first.
    pub const PRIORITY: u8 = 3;
    /// Four bytes of a [`Guest`](super::Guest).
    pub const GUEST: u8 = 4;

    pub fn priority(priority: u16, family: Family) -> Self {
        let address = match family {
            Family::V4 => IpAddr::V4(u32::from(priority).into()),
            Family::V6 => IpAddr::V6(u128::from(priority).into()),
        };
        Self {
            kind: Self::PRIORITY,
            prefix: address.into(),
        }
    }
}

/// All that one node announces. With no items, it withdraws the last.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Announcement {
    pub origin: IpAddr,
    /// One more each time, and compared as in RFC 1982.
    pub version: u32,
    /// What is left of it.
    pub lifetime: Duration,
    /// From the origin to the sender.
    pub hops: u8,
    /// The VXLAN network identifier that the origin accepts: 24 bits.
    pub tunnel: u32,
    pub items: Vec<Item>,
}

/// A message about announcements.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Bulletin {
    Announcements(Vec<Announcement>),
    /// Asks neighbours whose announcements have another digest to send them.
    Inquiry(u32),
}

impl Announcement {
    /// So that one fits in a datagram on any link.
    pub const MOST_ITEMS: usize = 48;

    /// Of a gateway that announces none.
    pub const USUAL_PRIORITY: u16 = 100;

    pub fn priority(&self) -> u16 {
        match self.prefixes(Item::PRIORITY).next().map(|it| it.addr()) {
            Some(IpAddr::V4(it)) => it.to_bits() as u16,
            Some(IpAddr::V6(it)) => it.to_bits() as u16,
            None => Self::USUAL_PRIORITY,
        }
    }

    /// Whether it is about a host on a subnet, and not about a node.
    pub fn is_guest(&self) -> bool {
        self.items.first().is_some_and(|it| it.kind == Item::GUEST)
    }

    /// The prefixes of one kind.
    pub fn prefixes(&self, kind: u8) -> impl Iterator<Item = IpNet> {
        let items = self.items.iter().filter(move |item| item.kind == kind);
        items.map(|item| item.prefix)
    }

    /// On the wire.
    pub fn size(&self) -> usize {
        let address = if self.origin.is_ipv4() { 4 } else { 16 };
        address + 11 + self.items.len() * (address + 2)
    }
}

impl Field for Announcement {
    fn write(&self, out: &mut Writer) {
        let tenths = u16::try_from(self.lifetime.as_millis() / TENTH.as_millis());
        out.put(&(self.origin, self.version, tenths.unwrap_or(u16::MAX)));
        out.put(&(u32::from(self.hops) << 24 | self.tunnel & 0xff_ffff));
        let item = |it: &Item| (it.kind, it.prefix.prefix_len(), it.prefix.addr());
        let items: Vec<_> = self.items.iter().map(item).collect();
        out.list(&items, Self::MOST_ITEMS);
    }

    fn read(input: &mut Reader) -> Result<Self> {
        let (origin, version, tenths, word): (_, _, u16, u32) = input.get()?;
        // An item whose length is too great for its family is no prefix, and is left out.
        let item = |(kind, length, address)| {
            let prefix = IpNet::new(address, length).ok()?.trunc();
            Some(Item { kind, prefix })
        };
        let items = input.get::<Vec<_>>()?.into_iter().filter_map(item);
        Ok(Self {
            origin,
            version,
            lifetime: TENTH * tenths.into(),
            hops: (word >> 24) as u8,
            tunnel: word & 0xff_ffff,
            items: items.take(Self::MOST_ITEMS).collect(),
        })
    }
}

impl Bulletin {
    /// Whether a datagram has one of these types.
    pub fn is_one(bytes: &[u8]) -> bool {
        matches!(bytes, [kind::ANNOUNCEMENTS | kind::INQUIRY, ..])
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        match self {
            Self::Inquiry(digest) => out.put(&([kind::INQUIRY, 0], *digest)),
            Self::Announcements(all) => out.put(&([kind::ANNOUNCEMENTS, 0], all.clone())),
        }
        out.0
    }

    /// Bytes after the known fields are left for later versions.
    pub fn decode(bytes: &[u8], family: Family) -> Result<Self> {
        let mut input = Reader::new(bytes, family);
        match input.get::<[u8; 2]>()? {
            [kind::INQUIRY, _] => input.get().map(Self::Inquiry),
            [kind::ANNOUNCEMENTS, _] => input.get().map(Self::Announcements),
            [other, _] => Err(Malformed::UnknownType(other)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gateway_s_announcement_has_the_documented_bytes() {
        let item = |kind, prefix: &str| Item {
            kind,
            prefix: prefix.parse().unwrap(),
        };
        let announcement = Announcement {
            origin: [10, 77, 0, 9].into(),
            version: 7,
            lifetime: Duration::from_secs(28),
            hops: 2,
            tunnel: 0xab_cdef,
            items: vec![
                item(Item::NETWORK, "0.0.0.0/0"),
                item(Item::DNS, "192.0.2.53/32"),
            ],
        };
        let bytes = [
            &[
                67, 0, 1, 10, 77, 0, 9, 0, 0, 0, 7, 1, 24, 2, 0xab, 0xcd, 0xef, 2,
            ][..],
            &[0, 0, 0, 0, 0, 0, 2, 32, 192, 0, 2, 53],
        ]
        .concat();
        assert_eq!(announcement.size(), bytes.len() - 3);
        for (message, bytes) in [
            (Bulletin::Announcements(vec![announcement]), bytes),
            (Bulletin::Inquiry(0x0102_0304), vec![68, 0, 1, 2, 3, 4]),
        ] {
            assert_eq!(message.encode(), bytes);
            assert_eq!(Bulletin::decode(&bytes, Family::V4), Ok(message));
            let cut = |length| Bulletin::decode(&bytes[..length], Family::V4);
            assert!((0..bytes.len()).all(|length| cut(length).is_err()));
        }
    }
}
