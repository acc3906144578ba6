//! The nodes that have been seen since the daemon started, and who has which name.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::contacts::{Contact, Contacts};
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
    /// It answered the last survey, or has been heard since that began. If not, the rest is as it
    /// was last seen.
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

#[derive(Default)]
pub(super) struct Roster {
    /// This node, if it has an address.
    own: Option<Entry>,
    entries: BoundedMap<IpAddr, Entry, MOST_NODES>,
    pub contacts: Contacts,
    pub guests: Vec<(Name, IpAddr)>,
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

impl Roster {
    /// This node is in sight at every moment, and has had its name longer than any other.
    pub fn set_own(&mut self, record: Option<NodeInfo>) {
        self.own = record.map(|record| Entry {
            record,
            seen: Instant::from_origin(Duration::MAX),
            counted: Instant::default(),
            named: Instant::default(),
        });
    }

    pub fn own_key(&self) -> Option<IpAddr> {
        self.own.as_ref().map(|own| key(&own.record))
    }

    /// This node comes first.
    fn all(&self) -> impl Iterator<Item = &Entry> {
        self.own.iter().chain(self.entries.values())
    }

    /// Returns whether the node is new, back, or has another name or address.
    pub fn learn(&mut self, record: &NodeInfo, now: Instant) -> bool {
        let mut entry = Entry {
            record: record.clone(),
            seen: now,
            counted: now,
            named: now,
        };
        (entry.record.links, entry.record.certificate) = (None, None);
        let mut is_news = true;
        let current = addresses(record);
        for old in current.iter().filter_map(|it| self.entries.remove(it)) {
            if now - old.counted < ONE_SURVEY {
                entry.record.hops = record.hops.min(old.record.hops);
                entry.counted = old.counted;
            }
            if old.record.name == record.name && old.seen >= self.surveyed {
                entry.named = old.named;
                is_news = addresses(&old.record) != current;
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

    fn is_reachable(&self, entry: &Entry) -> bool {
        entry.seen >= self.surveyed
    }

    fn is_fresh(&self, entry: &Entry, now: Instant) -> bool {
        self.is_reachable(entry) && now - entry.seen < FRESH_FOR
    }

    /// All that have `name`, the reachable ones first. The first has the best claim: this node, or
    /// else the one that has been known by it longest, so that a newcomer can't take a name over.
    fn claimants(&self, name: &Name) -> Vec<&Entry> {
        let has_name = |it: &&Entry| it.record.name.as_ref() == Some(name);
        let mut claimants: Vec<_> = self.all().filter(has_name).collect();
        claimants.sort_by_key(|it| (!self.is_reachable(it), it.named));
        claimants
    }

    /// Whether `name` can be resolved without asking again.
    pub fn knows(&self, name: &Name, now: Instant) -> bool {
        (self.claimants(name).first()).is_some_and(|it| self.is_fresh(it, now))
    }

    /// Whether a guest has `name`, and a survey has shown that no node has.
    pub fn knows_guest(&self, name: &Name) -> bool {
        let has_surveyed = self.surveyed != Instant::default();
        has_surveyed && self.claimants(name).is_empty() && self.resolve(name).is_some()
    }

    pub fn resolve(&self, name: &Name) -> Option<Vec<IpAddr>> {
        let Some(&first) = self.claimants(name).first() else {
            return Some(vec![self.guests.iter().find(|it| it.0 == *name)?.1]);
        };
        self.is_reachable(first).then(|| addresses(&first.record))
    }

    /// The addresses of each reachable node that has `name`, or else of the one that had it last.
    pub fn holders(&self, name: &Name) -> Vec<Vec<IpAddr>> {
        let mut holders = self.claimants(name);
        let latest = holders.iter().copied().max_by_key(|it| it.seen);
        holders.retain(|it| self.is_reachable(it));
        holders.extend(latest.filter(|_| holders.is_empty()));
        holders.iter().map(|it| addresses(&it.record)).collect()
    }

    /// The names that two nodes have lately had and didn't at the last call, with those two.
    pub fn new_duplicate_names(&mut self, now: Instant) -> Vec<(Name, [IpAddr; 2])> {
        let (mut firsts, mut shared, mut news) = (BTreeMap::new(), BTreeSet::new(), Vec::new());
        for Entry { record, .. } in self.all().filter(|it| self.is_fresh(it, now)) {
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

    pub fn entries(&self) -> Vec<(Name, IpAddr)> {
        let names: BTreeSet<_> = self
            .all()
            .flat_map(|it| &it.record.name)
            .chain(self.guests.iter().map(|it| &it.0))
            .collect();
        let pairs = names.into_iter().flat_map(|name| {
            let addresses = self.resolve(name).into_iter().flatten();
            addresses.map(|address| (name.clone(), address))
        });
        pairs.collect()
    }

    pub fn name_of(&self, address: IpAddr) -> Option<Name> {
        let guest = || Some(self.guests.iter().find(|it| it.1 == address)?.0.clone());
        let name = self.last_name(address).or_else(guest)?;
        self.resolve(&name)?.contains(&address).then_some(name)
    }

    /// What the node at `address` last called itself.
    pub fn last_name(&self, address: IpAddr) -> Option<Name> {
        let mut records = self.all().map(|it| &it.record);
        let record = records.find(|it| it.address == address || it.other_address == Some(address));
        record?.name.clone()
    }

    /// Whether `address` is that of a node which has answered a survey, or has had traffic.
    pub fn lists(&self, address: IpAddr) -> bool {
        self.entries.contains_key(&address) || self.contacts.contains_key(&address)
    }

    /// This node, then the reachable ones, nearest first, then the missing ones.
    pub fn report(&self, now: Instant) -> Vec<NodeReport> {
        let line = |record: &NodeInfo, seen: Instant| NodeReport {
            name: record.name.clone(),
            address: key(record),
            addresses: addresses(record),
            reachable: seen >= self.surveyed,
            hops: record.hops,
            charge: record.charge.map(|percent| f32::from(percent) / 100.0),
            position: record.position,
            last_seen_ms: (now - seen).as_millis() as u64,
            duplicate_name: false,
        };
        let mut nameless: BTreeMap<IpAddr, Contact> = (*self.contacts).clone();
        let mut nodes = Vec::new();
        for Entry { record, seen, .. } in self.all() {
            let contacts = addresses(record)
                .into_iter()
                .filter_map(|it| nameless.remove(&it));
            nodes.push(line(
                record,
                contacts.map(|it| it.heard).fold(*seen, Instant::max),
            ));
        }
        nodes.extend(
            nameless
                .into_iter()
                .map(|(address, Contact { heard, hops })| {
                    line(
                        &NodeInfo {
                            hops,
                            ..NodeInfo::bare(address)
                        },
                        heard,
                    )
                }),
        );
        let mut uses = BTreeMap::<_, usize>::new();
        for name in nodes
            .iter()
            .filter(|it| it.reachable)
            .flat_map(|it| &it.name)
        {
            *uses.entry(name.clone()).or_default() += 1;
        }
        for node in nodes.iter_mut().filter(|it| it.reachable) {
            node.duplicate_name = node.name.as_ref().is_some_and(|it| uses[it] > 1);
        }
        nodes.sort_by_key(|it| (!it.reachable, it.hops, it.address));
        nodes
    }
}
