//! Which hardware address each neighbour has, learnt from its control messages.
//!
//! ARP asks by broadcast, which a poor link loses, and then waits a second to ask again. So the
//! kernel is told each address before it needs it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use super::Mac;
use super::netlink::neighbors::State;
use crate::time::{Instant, seconds, within};
use crate::wire::Family;

/// Neighbours on one interface. The kernel's own table holds 1,024 by default.
const CAPACITY: usize = 512;
/// The kernel trusts an entry for at least 15 s before it starts to ask again.
const FRESH_FOR: Duration = seconds(10);

#[derive(Debug)]
struct Neighbor {
    mac: Mac,
    heard: Instant,
    entered: Option<Instant>,
}

/// The neighbours on one interface.
#[derive(Debug, Default)]
pub(crate) struct Neighbors {
    by_address: BTreeMap<IpAddr, Neighbor>,
    by_mac: BTreeMap<(Mac, Family), IpAddr>,
    /// Entries that an administrator has fixed, and that are never overwritten.
    permanent: BTreeSet<IpAddr>,
}

impl Neighbors {
    /// Returns the hardware address that the neighbour had before, if that was another.
    pub fn learn(&mut self, address: IpAddr, mac: Mac, now: Instant) -> Option<Mac> {
        let before = self.mac(address).filter(|&before| before != mac);
        if before.is_some() {
            self.forget(address);
        }
        if self.by_address.len() >= CAPACITY && !self.by_address.contains_key(&address) {
            let oldest = self
                .by_address
                .iter()
                .min_by_key(|(_, neighbor)| neighbor.heard);
            self.forget(oldest.map_or(address, |(&oldest, _)| oldest));
        }
        let new = Neighbor {
            mac,
            heard: now,
            entered: None,
        };
        self.by_address.entry(address).or_insert(new).heard = now;
        self.by_mac.insert((mac, Family::of(address)), address);
        before
    }

    fn forget(&mut self, address: IpAddr) {
        if let Some(neighbor) = self.by_address.remove(&address)
            && self.address(neighbor.mac, Family::of(address)) == Some(address)
        {
            self.by_mac.remove(&(neighbor.mac, Family::of(address)));
        }
    }

    pub fn mac(&self, address: IpAddr) -> Option<Mac> {
        self.by_address.get(&address).map(|neighbor| neighbor.mac)
    }

    pub fn address(&self, mac: Mac, family: Family) -> Option<IpAddr> {
        self.by_mac.get(&(mac, family)).copied()
    }

    /// The hardware address to enter in the kernel's table now, unless its entry is still good.
    pub fn take_refresh(&mut self, address: IpAddr, now: Instant) -> Option<Mac> {
        let neighbor = self.by_address.get_mut(&address)?;
        if within(neighbor.entered, FRESH_FOR, now) || self.permanent.contains(&address) {
            return None;
        }
        neighbor.entered = Some(now);
        Some(neighbor.mac)
    }

    /// Notes what has become of the kernel's entry.
    pub fn kernel_has(&mut self, address: IpAddr, state: State) {
        if state == State::Permanent && self.permanent.len() < CAPACITY {
            self.permanent.insert(address);
        } else {
            self.permanent.remove(&address);
        }
        if state == State::Unresolved
            && let Some(neighbor) = self.by_address.get_mut(&address)
        {
            neighbor.entered = None;
        }
    }

    /// Drops all that is known of the kernel's table.
    pub fn distrust_kernel(&mut self) {
        self.permanent.clear();
        self.by_address
            .values_mut()
            .for_each(|neighbor| neighbor.entered = None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(number: u16) -> (IpAddr, Mac) {
        let [high, low] = number.to_be_bytes();
        ([10, 77, high, low].into(), Mac([2, 0, 0, 0, high, low]))
    }

    fn at(time: u64) -> Instant {
        Instant::from_origin(seconds(time))
    }

    #[test]
    fn an_entry_is_refreshed_when_old_failed_or_changed_but_never_when_permanent() {
        let (mut table, (address, mac), (_, other)) = (Neighbors::default(), node(1), node(2));
        table.learn(address, mac, at(0));
        assert_eq!(table.take_refresh(address, at(0)), Some(mac));
        assert_eq!(table.take_refresh(address, at(9)), None);
        assert_eq!(table.take_refresh(address, at(10)), Some(mac));
        table.kernel_has(address, State::Unresolved);
        assert_eq!(table.take_refresh(address, at(11)), Some(mac));
        assert_eq!(table.learn(address, other, at(12)), Some(mac));
        assert_eq!(table.take_refresh(address, at(12)), Some(other));
        assert_eq!(table.address(mac, Family::V4), None);
        table.kernel_has(address, State::Permanent);
        assert_eq!(table.take_refresh(address, at(99)), None);
    }

    #[test]
    fn a_full_table_drops_the_neighbor_that_has_been_quiet_longest() {
        let mut table = Neighbors::default();
        for number in 1..2000 {
            for (address, mac) in [node(0), node(number)] {
                table.learn(address, mac, at(number.into()));
            }
        }
        assert_eq!(
            (table.by_address.len(), table.by_mac.len()),
            (CAPACITY, CAPACITY)
        );
        assert!(table.mac(node(0).0).is_some() && table.mac(node(1).0).is_none());
    }
}
