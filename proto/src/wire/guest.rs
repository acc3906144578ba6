//! Where a host on an announced subnet is.
//!
//! It travels as an announcement whose origin is that host, cut into items. So the latest claim
//! wins, and nodes that don't know the kind pass it on.

use std::net::{IpAddr, Ipv4Addr};

use super::bytes::{Reader, Writer};
use super::{Announcement, Family, Item, Name};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Guest {
    /// The node whose subnet it is on.
    pub node: IpAddr,
    /// Its hardware address.
    pub station: [u8; 6],
    /// The gateway that translates its connections.
    pub gateway: Option<IpAddr>,
    pub name: Option<Name>,
}

impl Guest {
    pub fn items(&self) -> Vec<Item> {
        let mut out = Writer::default();
        let gateway = self.gateway.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let name = self.name.as_ref().map_or("", Name::as_str);
        out.put(&(self.node, gateway, self.station, name.as_bytes().to_vec()));
        out.0.resize(out.0.len().next_multiple_of(4), 0);
        let item = |&word: &[u8; 4]| Item {
            kind: Item::GUEST,
            prefix: IpAddr::from(word).into(),
        };
        out.0.as_chunks().0.iter().map(item).collect()
    }

    pub fn of(announcement: &Announcement) -> Option<Self> {
        let mut words = Writer::default();
        (announcement.prefixes(Item::GUEST)).for_each(|it| words.put(&it.addr()));
        let fields = Reader::new(&words.0, Family::V4).get::<(_, IpAddr, _, Vec<u8>)>();
        let (node, gateway, station, name) = fields.ok()?;
        (announcement.is_guest() && announcement.origin.is_ipv4()).then(|| Self {
            node,
            station,
            gateway: (!gateway.is_unspecified()).then_some(gateway),
            name: Name::from_label(&name).ok(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guest_has_these_words() {
        let guest = Guest {
            node: [10, 77, 0, 4].into(),
            station: [2, 0, 0, 0, 0, 9],
            gateway: None,
            name: "ann".parse().ok(),
        };
        let mut announcement = Announcement {
            origin: [10, 78, 4, 9].into(),
            version: 1,
            lifetime: Default::default(),
            hops: 0,
            tunnel: 0,
            items: guest.items(),
        };
        let words = announcement
            .items
            .iter()
            .map(|it| it.prefix.addr().to_string());
        let expected = ["10.77.0.4", "0.0.0.0", "2.0.0.0", "0.9.3.97", "110.110.0.0"];
        assert!(words.eq(expected));
        assert_eq!(Guest::of(&announcement), Some(guest));
        announcement.items.pop();
        assert_eq!(Guest::of(&announcement), None);
    }
}
