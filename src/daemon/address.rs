//! The address that the daemon itself puts on the first interface: the one from `--address`, or
//! one that it picks, and picks anew if another node turns out to have it.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use tracing::warn;

use super::error::Error;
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
        let unnamed = if joins {
            Source::Picked(None)
        } else {
            Source::Interface
        };
        Self {
            interface: interface.to_owned(),
            source: given.map_or(unnamed, Source::Given),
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
        let failed = Error::trying_to("give the interface its address");
        let mut devices = netlink.devices().map_err(&failed)?.into_iter();
        let Some(device) = devices.find(|it| it.name == self.interface) else {
            return Ok(());
        };
        let mut present = netlink.addresses().map_err(&failed)?;
        present.retain(|it| it.device == device.index && wanted.contains(&it.network.addr()));
        if present.iter().any(|it| it.network == wanted) {
            return Ok(());
        }
        // Secondary addresses first, since they may go with their primary.
        for stale in present.iter().rev() {
            netlink
                .remove_address(device.index, stale.network)
                .map_err(&failed)?;
        }
        netlink.add_address(device.index, wanted).map_err(&failed)
    }

    /// Another node has spoken in the name of `address`.
    pub fn note_twin(&mut self, address: IpAddr) {
        self.contested |= self.network().is_some_and(|own| own.addr() == address);
    }

    /// Gives up a picked address that is contested. Returns whether it did.
    pub fn settle(&mut self, now: Instant) -> bool {
        let Source::Picked(Some(picked)) = &mut self.source else {
            return false;
        };
        if !self.contested || within(self.changed, KEPT_AT_LEAST, now) {
            return false;
        }
        let old = picked.network().addr();
        if let Err(error) = picked.pick_anew() {
            warn!("can't store the new address, so the next start will have the old: {error}");
        }
        warn!(
            "another node has {old}, so this one takes {}",
            picked.network().addr()
        );
        (self.contested, self.changed) = (false, Some(now));
        true
    }
}
