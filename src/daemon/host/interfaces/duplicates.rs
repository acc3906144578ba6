//! Noticing that two nodes have one address, as cloned SD cards do.
//!
//! A node sees it when another station speaks in its name. A node between the two sees it when an
//! address goes back and forth between two stations; one change alone is just a new radio.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::control::DuplicateAddress;
use crate::linux::Mac;
use crate::time::{Instant, seconds};

const CAPACITY: usize = 32;
/// An idle mesh is silent, so a duplicate can go unheard for long and still be there.
const REMEMBERED_FOR: Duration = seconds(600);

struct Case {
    macs: [Mac; 2],
    seen: Instant,
    proven: bool,
}

/// The duplicates on one interface.
#[derive(Default)]
pub struct Duplicates(BTreeMap<IpAddr, Case>);

impl Duplicates {
    /// Two stations have `address` at once. Returns whether that is news.
    pub fn shared(&mut self, address: IpAddr, macs: [Mac; 2], now: Instant) -> bool {
        self.note(address, macs, now, |_| true)
    }

    /// `address` has passed from one station to another. Returns whether that newly proves a
    /// duplicate.
    pub fn moved(&mut self, address: IpAddr, from: Mac, to: Mac, now: Instant) -> bool {
        self.note(address, [from, to], now, |last| {
            last.is_some_and(|last| last.macs[0] == to)
        })
    }

    /// The station to which `address` has last passed, if it ever has.
    pub fn last_station(&self, address: IpAddr) -> Option<Mac> {
        self.0.get(&address).map(|it| it.macs[1])
    }

    fn note(
        &mut self,
        address: IpAddr,
        macs: [Mac; 2],
        now: Instant,
        proves: impl Fn(Option<&Case>) -> bool,
    ) -> bool {
        self.0.retain(|_, case| now - case.seen < REMEMBERED_FOR);
        let last = self.0.get(&address);
        let known = last.is_some_and(|case| case.proven);
        let proven = known || proves(last);
        if last.is_none() && self.0.len() >= CAPACITY {
            return false;
        }
        let seen = now;
        self.0.insert(address, Case { macs, seen, proven });
        proven && !known
    }

    pub fn report(&self, interface: &str, now: Instant) -> Vec<DuplicateAddress> {
        let is_current = |it: &Case| it.proven && now - it.seen < REMEMBERED_FOR;
        let cases = self.0.iter().filter(|(_, case)| is_current(case));
        let report = |(&address, case): (&IpAddr, &Case)| DuplicateAddress {
            address,
            interface: interface.to_owned(),
            macs: case.macs.iter().map(Mac::to_string).collect(),
            last_seen_ms: (now - case.seen).as_millis() as u64,
        };
        cases.map(report).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_radio_is_no_duplicate_but_going_back_and_forth_is() {
        let (address, now) = (IpAddr::from([10, 77, 0, 2]), Instant::default());
        let [a, b, c] = [2, 4, 6].map(|byte| Mac([byte; 6]));
        let mut duplicates = Duplicates::default();
        assert!(!duplicates.moved(address, a, b, now));
        assert!(!duplicates.moved(address, b, c, now));
        assert!(duplicates.report("wlan0", now).is_empty());
        assert!(duplicates.moved(address, c, b, now));
        assert!(
            !duplicates.moved(address, b, c, now),
            "it is news only once"
        );
        assert_eq!(duplicates.report("wlan0", now).len(), 1);
        assert!(duplicates.report("wlan0", now + REMEMBERED_FOR).is_empty());
    }
}
