//! The address that the daemon itself puts on the first interface: the one from `--address`, or
//! one that it picks, and picks anew if another node turns out to have it.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use tracing::warn;

use super::error::{Attempt, Error};
use super::host::interfaces::binding::Tables;
use crate::linux::netlink::Netlink;
use crate::linux::radio::PickedAddress;
use crate::linux::{Mac, files};
use crate::time::{Instant, seconds, within};

/// The shortest life of a picked address. Each change costs the node its connections.
const KEPT_AT_LEAST: Duration = seconds(5);

enum Source {
    /// Somebody else gives the interface its address.
    Interface,
    Given(Ipv4Net),
    /// None until the card has been seen.
    Picked(Option<PickedAddress>),
}

pub(super) struct OwnAddress {
    interface: String,
    source: Source,
    changed: Option<Instant>,
    /// Another node has been found to have it.
    contested: bool,
}

impl OwnAddress {
    pub fn new(interface: &str, given: Option<Ipv4Net>, joins: bool) -> Self {
        Self {
            interface: interface.to_owned(),
            source: match given {
                Some(network) => Source::Given(network),
                None if joins => Source::Picked(None),
                None => Source::Interface,
            },
            changed: None,
            contested: false,
        }
    }

    pub fn network(&self) -> Option<IpNet> {
        match &self.source {
            Source::Interface => None,
            Source::Given(network) => Some((*network).into()),
            Source::Picked(picked) => Some(picked.as_ref()?.network().into()),
        }
    }

    /// Picks the address once the card is known. Returns whether it did so now.
    pub fn follow_card(&mut self, card: Option<Mac>) -> bool {
        let (Source::Picked(picked @ None), Some(card)) = (&mut self.source, card) else {
            return false;
        };
        *picked = Some(PickedAddress::load(card, &files::state_folder()));
        true
    }

    /// Sees that the interface, if it is there, has the address and no other in its prefix.
    pub fn place(&self, netlink: &mut Netlink) -> Result<(), Error> {
        let Some(wanted) = self.network() else {
            return Ok(());
        };
        let tables = Tables::read(netlink, &[])?;
        match tables.named(&self.interface).map(|it| it.index) {
            Some(device) if !tables.on(device).any(|it| it.network == wanted) => tables
                .set_address(device, wanted, Some(wanted), netlink)
                .trying_to("give the interface its address"),
            _ => Ok(()),
        }
    }

    /// Another node has spoken in the name of `address`.
    pub fn note_duplicate(&mut self, address: IpAddr) {
        self.contested |= self.network().is_some_and(|own| own.addr() == address);
    }

    /// Gives up a picked address that is contested. Returns the new one, to be stored.
    pub fn settle(&mut self, now: Instant) -> Option<PickedAddress> {
        let Source::Picked(Some(picked)) = &mut self.source else {
            return None;
        };
        if !self.contested || within(self.changed, KEPT_AT_LEAST, now) {
            return None;
        }
        let old = picked.network().addr();
        picked.pick_anew();
        let new = picked.network().addr();
        warn!("another node has {old}, so this one takes {new}");
        (self.contested, self.changed) = (false, Some(now));
        Some(picked.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_picked_address_is_given_up_and_not_twice_in_a_row() {
        let contest = |own: &mut OwnAddress, time| {
            own.note_duplicate(own.network().unwrap().addr());
            own.settle(Instant::from_origin(seconds(time))).is_some()
        };
        let mut given = OwnAddress::new("wlan0", "10.77.0.1/16".parse().ok(), true);
        assert!(!given.follow_card(Some(Mac([2; 6]))) && !contest(&mut given, 0));
        let mut picked = OwnAddress::new("wlan0", None, true);
        assert!(picked.follow_card(Some(Mac([2; 6]))));
        assert_eq!(
            [0, 4, 5].map(|time| contest(&mut picked, time)),
            [true, false, true]
        );
    }
}
