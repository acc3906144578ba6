//! The nodes that have been seen since the daemon started, and who has which name.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Local;
use crate::time::{Instant, millis, seconds};
use crate::util::BoundedMap;
use crate::wire::Name;
use crate::wire::diagnostics::NodeInfo;

pub(super) const MOST_NODES: usize = 1024;
/// For this long a name is believed without asking again.
const FRESH_FOR: Duration = seconds(30);
/// Hop counts that arrive within this time are of one survey, and the least is the true one.
const ONE_SURVEY: Duration = millis(1900);

/// One line of `manetctl nodes`. Field names are the JSON keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeReport {
    pub name: Option<Name>,
    /// The first of `addresses`.
    pub address: IpAddr,
    /// One for each family that it shares with this node, IPv4 first.
    pub addresses: Vec<IpAddr>,
    /// It answered the last survey. If not, the rest is as it was last seen.
    pub reachable: bool,
    pub hops: u8,
    pub charge: Option<f32>,
    pub position: Option<(f64, f64)>,
    pub last_seen_ms: u64,
    /// Another reachable node has its name.
    pub duplicate_name: bool,
}

struct Entry {
    record: NodeInfo,
    seen: Instant,
    /// When its hop count was last taken afresh.
    counted: Instant,
    /// Since when it has had its name.
    named: Instant,
}

/// A node that has some name.
pub(super) struct Holder {
    pub addresses: Vec<IpAddr>,
    pub is_reachable: bool,
    /// It is reachable, and was seen lately.
    pub is_fresh: bool,
    pub seen: Instant,
}

#[derive(Default)]
pub(super) struct Roster {
    entries: BoundedMap<IpAddr, Entry, MOST_NODES>,
    /// When the last finished survey began. Whoever hasn't been seen since is missing.
    surveyed: Instant,
    /// The names that are known to be used twice.
    shared: BTreeSet<Name>,
}

/// IPv4 first.
pub(super) fn addresses(record: &NodeInfo) -> Vec<IpAddr> {
    match record.other_address {
        Some(other) => vec![record.address.min(other), record.address.max(other)],
        None => vec![record.address],
    }
}

/// What a node is filed under, in whichever family its record came.
pub(super) fn key(record: &NodeInfo) -> IpAddr {
    let other = record.other_address.unwrap_or(record.address);
    record.address.min(other)
}

fn own_record(local: &Local) -> Option<NodeInfo> {
    Some(local.record(local.identities.first()?, 0))
}

impl Roster {
    /// Returns whether the node is new, back, or has another name or address.
    pub fn learn(&mut self, record: &NodeInfo, now: Instant) -> bool {
        let mut entry = Entry {
            record: NodeInfo {
                links: None,
                ..record.clone()
            },
            seen: now,
            counted: now,
            named: now,
        };
        let mut is_news = true;
        for old in addresses(record)
            .iter()
            .filter_map(|it| self.entries.remove(it))
        {
            if now - old.counted < ONE_SURVEY {
                (entry.record.hops, entry.counted) =
                    (record.hops.min(old.record.hops), old.counted);
            }
            if old.record.name == record.name && old.seen >= self.surveyed {
                entry.named = old.named;
                is_news = addresses(&old.record) != addresses(record);
            }
        }
        self.entries.insert(key(record), entry, |it| it.seen);
        is_news
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn close_survey(&mut self, began: Instant) {
        self.surveyed = began;
    }

    /// All that have `name`. The first has the best claim: this node, or else the one that has been
    /// known by it longest, so that a newcomer can't take a name over.
    pub fn holders(&self, name: &Name, local: &Local, now: Instant) -> Vec<Holder> {
        let mut others = BTreeMap::new();
        for (&key, entry) in self.entries.iter() {
            if entry.record.name.as_ref() == Some(name) {
                let is_reachable = entry.seen >= self.surveyed;
                let holder = Holder {
                    addresses: addresses(&entry.record),
                    is_reachable,
                    is_fresh: self.is_fresh(entry, now),
                    seen: entry.seen,
                };
                others.insert((!is_reachable, entry.named, key), holder);
            }
        }
        let own = own_record(local).filter(|record| record.name.as_ref() == Some(name));
        let own = own.map(|record| Holder {
            addresses: addresses(&record),
            is_reachable: true,
            is_fresh: true,
            seen: now,
        });
        own.into_iter().chain(others.into_values()).collect()
    }

    /// The names that two nodes have lately had and didn't at the last call, with those two.
    pub fn new_duplicate_names(&mut self, local: &Local, now: Instant) -> Vec<(Name, [IpAddr; 2])> {
        let (mut firsts, mut shared, mut news) = (BTreeMap::new(), BTreeSet::new(), Vec::new());
        let own = own_record(local);
        let fresh = self.entries.values().filter(|it| self.is_fresh(it, now));
        for record in own.iter().chain(fresh.map(|entry| &entry.record)) {
            if let Some(name) = &record.name
                && let Some(first) = firsts.insert(name, key(record))
                && shared.insert(name.clone())
                && !self.shared.contains(name)
            {
                news.push((name.clone(), [first, key(record)]));
            }
        }
        self.shared = shared;
        news
    }

    fn is_fresh(&self, entry: &Entry, now: Instant) -> bool {
        entry.seen >= self.surveyed && now - entry.seen < FRESH_FOR
    }

    fn resolve(&self, name: &Name, local: &Local) -> Vec<IpAddr> {
        let first = self.holders(name, local, self.surveyed).into_iter().next();
        let first = first.filter(|holder| holder.is_reachable);
        first.map(|holder| holder.addresses).unwrap_or_default()
    }

    pub fn entries(&self, local: &Local) -> Vec<(Name, IpAddr)> {
        let names = self.entries.values().map(|entry| &entry.record.name);
        let mut known = BTreeMap::new();
        for name in names.chain([&local.name]).flatten() {
            known
                .entry(name)
                .or_insert_with(|| self.resolve(name, local));
        }
        let pairs = known.into_iter();
        pairs
            .flat_map(|(name, all)| all.into_iter().map(|address| (name.clone(), address)))
            .collect()
    }

    pub fn name_of(&self, address: IpAddr, local: &Local) -> Option<Name> {
        let name = self.last_name(address, local)?;
        self.resolve(&name, local)
            .contains(&address)
            .then_some(name)
    }

    /// What the node at `address` last called itself.
    pub fn last_name(&self, address: IpAddr, local: &Local) -> Option<Name> {
        let own = own_record(local);
        let mut records = own.iter().chain(self.entries.values().map(|it| &it.record));
        let record = records.find(|it| it.address == address || it.other_address == Some(address));
        record?.name.clone()
    }

    /// This node, then the reachable ones, nearest first, then the missing ones.
    pub fn report(&self, local: &Local, now: Instant) -> Vec<NodeReport> {
        let own = own_record(local);
        let others = self.entries.values().map(|it| (&it.record, it.seen));
        let all = own.iter().map(|record| (record, now)).chain(others);
        let mut uses = BTreeMap::<_, usize>::new();
        for (record, _) in all.clone().filter(|&(_, seen)| seen >= self.surveyed) {
            *uses.entry(&record.name).or_default() += 1;
        }
        let mut ordered = BTreeMap::new();
        for (record, seen) in all {
            let reachable = seen >= self.surveyed;
            let report = NodeReport {
                name: record.name.clone(),
                address: key(record),
                addresses: addresses(record),
                reachable,
                hops: record.hops,
                charge: record.charge.map(|percent| f32::from(percent) / 100.0),
                position: record.position,
                last_seen_ms: (now - seen).as_millis() as u64,
                duplicate_name: reachable && record.name.is_some() && uses[&record.name] > 1,
            };
            ordered.insert((!reachable, record.hops, report.address), report);
        }
        ordered.into_values().collect()
    }
}
