//! Spreading announcements.
//!
//! Every node broadcasts each new version of an announcement, a few times if it is news. A node
//! that has just started or has missed a refresh inquires, and so does one that is alone and needs
//! the others. Where nothing is announced, nothing is sent after the start.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::time::{Instant, millis, seconds, within};
use crate::util::RateLimit;
use crate::wire::{Announcement, Bulletin, Guest, Item};

/// Nodes whose announcements are kept, and as many guests.
pub const MOST_ORIGINS: usize = 256;
/// The time between refreshes: of a gateway, of subnets, and of mesh prefixes or guests.
const PERIODS: [Duration; 3] = [seconds(8), seconds(30), seconds(120)];
/// An announcement lives for this many periods.
const LIFE: f64 = 3.5;
/// One that is about to expire isn't worth learning, and may have expired here a moment ago.
const LEAST_LIFE: Duration = seconds(2);

/// When each kind of broadcast goes out, in ms, after a jitter. A lossy link must not hide news.
const NEWS: &[u64] = &[0, 60, 200, 600];
const REFRESH: &[u64] = &[0];
const ANSWER: &[u64] = &[0, 40];
const INQUIRIES: &[u64] = &[0, 100, 250, 450, 700, 1000, 1300, 1600];
const JITTER: Duration = millis(20);
/// The least time between answers about one origin, and between inquiries after a late refresh.
const ANSWER_SPACING: Duration = millis(150);
const OVERDUE_SPACING: Duration = seconds(1);
/// A node that hears nothing for this long after it has spoken is alone.
const ALONE_AFTER: Duration = seconds(1);

/// A new claim to a guest adds at least this to the version, and so outranks refreshes of the old.
const CLAIM_STEP: u32 = 1 << 12;

/// Leaves room for the headers and a seal in IPv6's least MTU.
const DATAGRAM_BYTES: usize = 1100;

struct Entry {
    /// With the hops from its origin to here.
    announcement: Announcement,
    expires: Instant,
    /// When to broadcast it, the next last.
    sends: Vec<Instant>,
    /// They are only an answer, which another neighbour may give as well.
    answering: bool,
    answered: Option<Instant>,
}

impl Entry {
    /// When a refresh should have come. A guest's end with its stay.
    fn overdue(&self) -> Option<Instant> {
        let items = &self.announcement.items;
        (!items.is_empty() && !self.announcement.is_guest())
            .then(|| self.expires - period(items).mul_f64(LIFE - 1.25))
    }
}

fn period(items: &[Item]) -> Duration {
    let networks = items.iter().filter(|item| item.kind == Item::NETWORK);
    match networks.map(|item| item.prefix.prefix_len()).min() {
        Some(0) => PERIODS[0],
        Some(_) => PERIODS[1],
        None => PERIODS[2],
    }
}

fn is_newer(version: u32, than: u32) -> bool {
    version.wrapping_sub(than) as i32 > 0
}

/// One node's share in the announcements of one address family.
pub struct Gossip {
    /// What this node announces, or last did.
    own: Announcement,
    refresh: Option<Instant>,
    entries: BTreeMap<IpAddr, Entry>,
    /// When to inquire, the next last.
    inquiries: Vec<Instant>,
    inquired: Option<Instant>,
    /// Since when it has heard nobody, though it should have.
    unanswered: Option<Instant>,
    /// The host has had a packet for which there was no route.
    needs_route: bool,
    /// The limit on datagrams.
    sending: RateLimit<20, 40>,
    /// The limit on jumps above an announcement that was made in this node's name.
    overtaking: RateLimit<1, 4>,
    rng: fastrand::Rng,
    changed: bool,
}

impl Gossip {
    /// `tunnel` is the identifier that this node's tunnel accepts.
    pub fn new(address: IpAddr, tunnel: u32, seed: u64, now: Instant) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut gossip = Self {
            own: Announcement {
                origin: address,
                // If the mesh holds a newer one from the last run, it says so, and is overtaken.
                version: rng.u32(..),
                lifetime: Duration::ZERO,
                hops: 0,
                tunnel,
                items: Vec::new(),
            },
            refresh: None,
            entries: BTreeMap::new(),
            inquiries: Vec::new(),
            inquired: None,
            unanswered: Some(now),
            needs_route: false,
            sending: RateLimit::default(),
            overtaking: RateLimit::default(),
            rng,
            changed: false,
        };
        gossip.catch_up(now);
        gossip
    }

    /// The node has been away: asks what it has missed, and tells what its neighbours may have.
    pub fn catch_up(&mut self, now: Instant) {
        self.inquiries = self.schedule(INQUIRIES, now);
        self.answer_all(now);
    }

    /// A message of any protocol has come from a neighbour. If it is the first after a time alone,
    /// the two may have much to tell each other.
    pub fn note_company(&mut self, now: Instant) {
        if self
            .unanswered
            .take()
            .is_some_and(|since| now - since >= ALONE_AFTER)
        {
            self.catch_up(now);
        }
        self.needs_route = false;
    }

    /// Whether it may be out of everyone's range.
    pub fn may_be_alone(&self) -> bool {
        self.unanswered.is_some()
    }

    /// The host has had a packet for which there was no route, and a neighbour may know of one.
    pub fn note_need(&mut self) {
        self.needs_route = true;
    }

    fn answer_all(&mut self, now: Instant) {
        for origin in self.entries.keys().copied().collect::<Vec<_>>() {
            self.answer(origin, now);
        }
    }

    /// What the other nodes announce.
    pub fn others(&self) -> impl Iterator<Item = &Announcement> {
        let all = self.entries.values().map(|entry| &entry.announcement);
        all.filter(|it| it.origin != self.own.origin && !it.items.is_empty() && !it.is_guest())
    }

    pub fn address(&self) -> IpAddr {
        self.own.origin
    }

    /// The latest claim to each guest, this node's among them.
    pub fn guests(&self) -> impl Iterator<Item = (IpAddr, Guest)> {
        self.entries
            .keys()
            .filter_map(|&it| Some((it, self.guest(it)?)))
    }

    pub fn guest(&self, address: IpAddr) -> Option<Guest> {
        Guest::of(&self.entries.get(&address)?.announcement)
    }

    /// Makes or renews a claim to a guest. It lasts 7 minutes.
    pub fn claim(&mut self, origin: IpAddr, guest: &Guest, now: Instant) {
        let (known, items) = (self.entries.get(&origin), guest.items());
        let step = CLAIM_STEP + self.rng.u32(..CLAIM_STEP);
        let (version, plan) = match known.map(|it| &it.announcement) {
            Some(it) if it.items == items => (it.version.wrapping_add(1), REFRESH),
            Some(it) if it.is_guest() => (it.version.wrapping_add(step), NEWS),
            None if !self.is_full(true) => (self.rng.u32(..), NEWS),
            _ => return,
        };
        let announcement = Announcement {
            origin,
            version,
            lifetime: period(&items).mul_f64(LIFE),
            hops: 0,
            tunnel: 0,
            items,
        };
        self.keep(announcement, plan, now);
    }

    fn is_full(&self, of_guests: bool) -> bool {
        let all = self.entries.values();
        all.filter(|it| it.announcement.is_guest() == of_guests)
            .count()
            >= MOST_ORIGINS
    }

    /// Whether what others announce has changed since the last call. A mere refresh is no change.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Replaces what this node announces.
    pub fn announce(&mut self, items: Vec<Item>, now: Instant) {
        if items != self.own.items {
            self.own.items = items;
            self.publish(NEWS, now);
        }
    }

    /// The broadcasts that withdraw this node's announcement, for a node that can't wait.
    pub fn withdrawal(&mut self, now: Instant) -> Vec<Bulletin> {
        if self.own.items.is_empty() {
            return Vec::new();
        }
        self.announce(Vec::new(), now);
        vec![Bulletin::Announcements(vec![self.own.clone()]); NEWS.len()]
    }

    fn publish(&mut self, plan: &[u64], now: Instant) {
        let period = period(&self.own.items);
        self.own.version = self.own.version.wrapping_add(1);
        self.own.lifetime = period.mul_f64(LIFE);
        self.refresh = (!self.own.items.is_empty()).then_some(now + period);
        self.unanswered.get_or_insert(now);
        self.keep(self.own.clone(), plan, now);
    }

    fn keep(&mut self, announcement: Announcement, plan: &[u64], now: Instant) {
        let entry = Entry {
            expires: now + announcement.lifetime.min(PERIODS[2].mul_f64(LIFE)),
            sends: self.schedule(plan, now),
            answering: false,
            answered: None,
            announcement,
        };
        self.entries.insert(entry.announcement.origin, entry);
    }

    fn schedule(&mut self, plan: &[u64], now: Instant) -> Vec<Instant> {
        let start = now + JITTER.mul_f64(self.rng.f64());
        plan.iter().rev().map(|&ms| start + millis(ms)).collect()
    }

    /// Takes a neighbour's broadcast. Returns the nodes of which it brings a new version.
    pub fn receive(&mut self, message: Bulletin, now: Instant) -> Vec<IpAddr> {
        let mut renewed = Vec::new();
        match message {
            Bulletin::Announcements(all) => {
                renewed.extend(all.into_iter().filter_map(|it| self.learn(it, now)));
            }
            Bulletin::Inquiry(digest) if digest == self.digest() => {}
            Bulletin::Inquiry(_) => self.answer_all(now),
        }
        renewed
    }

    fn learn(&mut self, mut heard: Announcement, now: Instant) -> Option<IpAddr> {
        heard.hops = heard.hops.saturating_add(1);
        let known = self.entries.get(&heard.origin);
        let is_alike = known.is_some_and(|it| it.announcement.is_guest() == heard.is_guest());
        let is_full = !is_alike && self.is_full(heard.is_guest());
        match self.entries.get_mut(&heard.origin) {
            Some(known) if known.announcement.version == heard.version => {
                self.changed |= heard.hops < known.announcement.hops;
                known.announcement.hops = known.announcement.hops.min(heard.hops);
                known.sends.retain(|_| !known.answering);
            }
            Some(known) if !is_newer(heard.version, known.announcement.version) => {
                self.answer(heard.origin, now);
            }
            _ if heard.lifetime < LEAST_LIFE => {}
            // It is from this node's last run, or forged.
            _ if heard.origin == self.own.origin => {
                let is_harmless = heard.items.is_empty() && self.own.items.is_empty();
                if is_harmless {
                    self.own.version = heard.version;
                    self.keep(Announcement { hops: 0, ..heard }, &[], now);
                } else if self.overtaking.take(now) {
                    self.own.version = heard.version;
                    self.publish(NEWS, now);
                }
            }
            _ if is_full => {}
            known => {
                let (known, origin) = (known.map(|it| &it.announcement), heard.origin);
                let is_news =
                    known.is_none_or(|it| (&it.items, it.tunnel) != (&heard.items, heard.tunnel));
                self.changed |= is_news || known.is_some_and(|it| it.hops != heard.hops);
                self.keep(heard, if is_news { NEWS } else { REFRESH }, now);
                return Some(origin);
            }
        }
        None
    }

    /// A neighbour lacks what this node has of `origin`.
    fn answer(&mut self, origin: IpAddr, now: Instant) {
        let sends = self.schedule(ANSWER, now);
        if let Some(entry) = self.entries.get_mut(&origin)
            && entry.sends.is_empty()
            && !within(entry.answered, ANSWER_SPACING, now)
        {
            (entry.sends, entry.answering, entry.answered) = (sends, true, Some(now));
        }
    }

    fn digest(&self) -> u32 {
        let mut hash = crc32fast::Hasher::new();
        for (origin, entry) in &self.entries {
            match origin {
                IpAddr::V4(origin) => hash.update(&origin.octets()),
                IpAddr::V6(origin) => hash.update(&origin.octets()),
            }
            hash.update(&entry.announcement.version.to_be_bytes());
        }
        hash.finalize()
    }

    fn next_inquiry(&self) -> Option<Instant> {
        let overdue = self.entries.values().filter_map(Entry::overdue).min();
        let has_reason = self.needs_route || !self.own.items.is_empty();
        let alone = self
            .unanswered
            .filter(|_| has_reason)
            .map(|since| since + ALONE_AFTER);
        let overdue = overdue.into_iter().chain(alone).min();
        let allowed = self.inquired.map(|last| last + OVERDUE_SPACING);
        let spaced = overdue.map(|at| at.max(allowed.unwrap_or(at)));
        spaced.iter().chain(self.inquiries.last()).min().copied()
    }

    /// When [`Self::poll`] is due. A node in a mesh with no announcements soon has no deadline.
    pub fn deadline(&self) -> Option<Instant> {
        let sends = self.entries.values().filter_map(|it| it.sends.last());
        let send = sends.copied().chain(self.next_inquiry()).min();
        let send = send.map(|at| at.max(self.sending.ready_at()));
        let expiries = self.entries.values().map(|entry| entry.expires);
        expiries.chain(self.refresh).chain(send).min()
    }

    /// The next message to broadcast on every interface.
    pub fn poll(&mut self, now: Instant) -> Option<Bulletin> {
        if self.refresh.is_some_and(|at| at <= now) {
            self.publish(REFRESH, now);
        }
        let before = self.entries.len();
        let has_lapsed = |it: &Entry| it.expires <= now && !it.announcement.items.is_empty();
        if self.entries.values().any(has_lapsed) {
            self.unanswered.get_or_insert(now);
        }
        self.entries.retain(|_, entry| entry.expires > now);
        self.changed |= self.entries.len() < before;
        if self.sending.ready_at() > now {
            return None;
        }
        let message = match self.take_due(now) {
            due if !due.is_empty() => Bulletin::Announcements(due),
            _ if self.next_inquiry()? > now => return None,
            _ => {
                self.inquiries.retain(|&at| at > now);
                (self.inquired, self.needs_route) = (Some(now), false);
                Bulletin::Inquiry(self.digest())
            }
        };
        self.sending.take(now);
        Some(message)
    }

    /// As many as fit in a datagram. Those that are nearly due ride along.
    fn take_due(&mut self, now: Instant) -> Vec<Announcement> {
        let mut waiting: Vec<_> = (self.entries.values_mut())
            .filter_map(|entry| Some((*entry.sends.last()?, entry)))
            .filter(|(at, _)| *at <= now + JITTER)
            .collect();
        waiting.sort_by_key(|(at, _)| *at);
        if waiting.first().is_none_or(|(at, _)| *at > now) {
            return Vec::new();
        }
        let mut bytes = 0;
        let fitting = waiting.into_iter().take_while(|(_, entry)| {
            bytes += entry.announcement.size();
            bytes <= DATAGRAM_BYTES
        });
        let take = |(_, entry): (_, &mut Entry)| {
            entry.sends.pop();
            Announcement {
                lifetime: entry.expires - now,
                ..entry.announcement.clone()
            }
        };
        fitting.map(take).collect()
    }
}
