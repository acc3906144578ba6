//! The nodes that this one has had traffic with, and when each last gave a sign of life.

use std::net::IpAddr;

use super::roster::MOST_NODES;
use crate::time::Instant;
use crate::util::BoundedMap;
use crate::wire::Family;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contact {
    pub heard: Instant,
    pub hops: u8,
}

#[derive(Default, derive_more::Deref)]
pub(super) struct Contacts(BoundedMap<IpAddr, Contact, MOST_NODES>);

impl Contacts {
    pub fn note(&mut self, address: IpAddr, contact: Contact) {
        let known = self.0.entry(address, |it| it.heard).or_insert(contact);
        if contact.heard > known.heard {
            *known = contact;
        }
    }

    pub fn forget(&mut self, family: Family) {
        let gone: Vec<_> = self.keys().copied().filter(|&it| family.has(it)).collect();
        for address in gone {
            self.0.remove(&address);
        }
    }
}
