//! The address of a node that was given none.
//!
//! It comes from the card, not from the disk: so it is the same at each boot, and differs between
//! cloned SD cards. Only the number of collisions so far is stored.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use blake2::{Blake2s256, Digest};
use ipnet::Ipv4Net;

use crate::linux::{Mac, files};

const FORMAT: &str = "manetd-address 1";

/// An address in 10.77.0.0/16, and the means to pick another.
#[derive(Clone, Debug)]
pub(crate) struct PickedAddress {
    card: Mac,
    collisions: u32,
    network: Ipv4Net,
    file: PathBuf,
}

impl PickedAddress {
    /// The address of the card whose permanent address is `card`. `folder` holds the state.
    pub fn load(card: Mac, folder: &Path) -> Self {
        // Named after the card, so that a clone's file is not taken for one's own.
        let file = folder.join(format!("address-{card}").replace(':', ""));
        let text = files::read_bounded(&file, 64).unwrap_or_default();
        let text = String::from_utf8_lossy(&text);
        let stored = text
            .strip_prefix(FORMAT)
            .and_then(|n| n.trim().parse().ok());
        let collisions = stored.unwrap_or(0);
        Self {
            card,
            collisions,
            network: pick(card, collisions),
            file,
        }
    }

    pub fn network(&self) -> Ipv4Net {
        self.network
    }

    /// Moves on to another address.
    pub fn pick_anew(&mut self) {
        let old = self.network;
        while self.network == old {
            self.collisions = self.collisions.wrapping_add(1);
            self.network = pick(self.card, self.collisions);
        }
    }

    /// An error means only that the next boot won't know of the address.
    pub fn store(&self) -> std::io::Result<()> {
        let text = format!("{FORMAT} {}\n", self.collisions);
        files::replace(&self.file, text.as_bytes())
    }
}

/// 10.77.0.x is left for addresses given by hand. Hosts ending in 0 or 255 are legal here,
/// but too many people and programs believe otherwise.
fn pick(card: Mac, collisions: u32) -> Ipv4Net {
    let hash = Blake2s256::new_with_prefix("manetd address ")
        .chain_update(card.0)
        .chain_update(collisions.to_be_bytes())
        .finalize();
    let number = u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]);
    let [third, fourth] = [number / 254, number].map(|part| 1 + (part % 254) as u8);
    Ipv4Net::new_assert(Ipv4Addr::new(10, 77, third, fourth), 16)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const CARD: Mac = Mac([0xb8, 0x27, 0xeb, 1, 2, 3]);

    #[test]
    fn a_card_keeps_its_address_until_a_collision_and_then_keeps_the_new_one() {
        let disk = tempfile::tempdir().unwrap();
        let boot = || PickedAddress::load(CARD, disk.path());
        assert_eq!(boot().network().to_string(), "10.77.202.7/16");
        let mut picked = boot();
        picked.pick_anew();
        picked.store().unwrap();
        assert_eq!(boot().network().to_string(), "10.77.177.125/16");
        // The file's name and text are those of version 0.1.0.
        let stored = std::fs::read(disk.path().join("address-b827eb010203"));
        assert_eq!(stored.unwrap(), b"manetd-address 1 1\n");
        std::fs::write(boot().file, b"manetd-addr\xff").unwrap();
        assert_eq!(boot().network().to_string(), "10.77.202.7/16");
    }

    #[test]
    fn clones_of_one_disk_spread_over_the_prefix() {
        let disk = tempfile::tempdir().unwrap();
        let clone =
            |serial| PickedAddress::load(Mac([0xb8, 0x27, 0xeb, 0, 0, serial]), disk.path());
        let all: BTreeSet<_> = (0..100)
            .map(|n| clone(n).network().addr().octets())
            .collect();
        assert_eq!(all.len(), 100);
        let is_plain = |octet: &u8| (1..=254).contains(octet);
        assert!(all.iter().all(|octets| octets.iter().all(is_plain)));
    }
}
