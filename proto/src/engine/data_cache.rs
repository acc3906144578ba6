//! RFTA's data cache: what was sent into a dead path goes out again on a live one.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::rate::Limit;
use super::route_error::BreakPoint;
use super::timers::Timer;
use super::{Action, Engine, Link, Packet};
use crate::time::{Instant, millis};

/// The most times that one node sends one packet again.
const MOST_RESENDS: u8 = 5;
/// Re-sent packets whose count is remembered until the host reports them.
const MOST_IN_FLIGHT: usize = 4096;
const SWEEP: Duration = millis(250);

/// Numbers the packets that this node has sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Serial(pub u64);

/// From where on packets are in doubt.
#[derive(Clone, Copy, Debug)]
pub(super) enum Since {
    Serial(Serial),
    /// From the packet with this fingerprint or, if it didn't pass here, from that time.
    Packet(BreakPoint),
}

#[derive(Debug)]
struct Entry {
    serial: Serial,
    link: Link,
    at: Instant,
    resends: u8,
    /// It has been sent again, and is now another entry's business.
    taken: bool,
    /// A receipt has shown it to be lost.
    missing: bool,
    packet: Packet,
}

impl Entry {
    fn size(&self) -> usize {
        size_of::<Self>() + self.packet.bytes.capacity()
    }
}

/// What is remembered of a packet that was sent.
pub(super) struct SentPacket {
    pub source: IpAddr,
    pub mark: u16,
    pub ttl: u8,
    pub link: Link,
    pub at: Instant,
    /// It is known or feared not to have got through.
    pub lost: bool,
}

/// With the cache off, entries have no bytes: they still tell an upstream node where to start.
#[derive(Debug, Default)]
pub(super) struct DataCache {
    entries: VecDeque<Entry>,
    bytes: usize,
    next: Serial,
    in_flight: BTreeMap<u32, (u8, Instant)>,
    singles: Limit<200, 100>,
}

impl DataCache {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The number that the next packet to be cached gets.
    pub fn next_serial(&mut self) -> Serial {
        self.next.0 += 1;
        self.next
    }

    /// Oldest first.
    pub fn sent_to(&self, destination: IpAddr) -> impl Iterator<Item = SentPacket> {
        let there = self
            .entries
            .iter()
            .filter(move |entry| entry.packet.destination == destination);
        there.map(|entry| SentPacket {
            source: entry.packet.source,
            mark: entry.packet.fingerprint as u16,
            ttl: entry.packet.ttl,
            link: entry.link,
            at: entry.at,
            lost: entry.taken || entry.missing,
        })
    }

    /// Where the packets that went through `link` were going.
    pub fn destinations_through(&self, link: Link) -> impl Iterator<Item = IpAddr> {
        let through = self.entries.iter().filter(move |entry| entry.link == link);
        through.map(|entry| entry.packet.destination)
    }

    pub fn last_was_first_try(&self) -> bool {
        self.entries.back().is_some_and(|entry| entry.resends == 0)
    }

    fn evict(&mut self, most_bytes: usize, before: Instant) {
        while let Some(old) = self.entries.front() {
            if self.bytes <= most_bytes && old.at >= before {
                break;
            }
            self.bytes -= old.size();
            self.entries.pop_front();
        }
    }

    /// The indices of the packets in doubt that went to `destination` through `link`.
    fn in_doubt(&self, destination: IpAddr, link: Link, since: Since) -> Vec<usize> {
        let sent_there =
            |entry: &Entry| entry.link == link && entry.packet.destination == destination;
        let start = match since {
            Since::Serial(serial) => self.entries.partition_point(|entry| entry.serial < serial),
            Since::Packet(point) => self
                .entries
                .iter()
                .rposition(|entry| {
                    sent_there(entry) && entry.packet.fingerprint == point.fingerprint
                })
                .unwrap_or_else(|| self.entries.partition_point(|entry| entry.at < point.at)),
        };
        let doubtful =
            |&index: &usize| sent_there(&self.entries[index]) && !self.entries[index].taken;
        (start..self.entries.len()).filter(doubtful).collect()
    }

    /// Takes a packet out to be sent again, if it can be.
    fn take(&mut self, index: usize, now: Instant) -> Option<Packet> {
        let entry = self.entries.get_mut(index).filter(|entry| !entry.taken)?;
        entry.taken = true;
        self.bytes -= entry.packet.bytes.capacity();
        let bytes = std::mem::take(&mut entry.packet.bytes);
        if bytes.is_empty()
            || entry.resends >= MOST_RESENDS
            || self.in_flight.len() >= MOST_IN_FLIGHT
        {
            return None;
        }
        self.in_flight
            .insert(entry.packet.fingerprint, (entry.resends + 1, now));
        Some(Packet {
            bytes,
            ..entry.packet
        })
    }
}

impl Engine {
    pub(super) fn cache_packet(&mut self, link: Link, mut packet: Packet) {
        if !self.settings.data_cache {
            packet.bytes = Vec::new();
        }
        let cache = &mut self.cache;
        let resends = cache
            .in_flight
            .remove(&packet.fingerprint)
            .map_or(0, |(count, _)| count);
        let entry = Entry {
            serial: cache.next,
            link,
            at: self.now,
            resends,
            taken: false,
            missing: false,
            packet,
        };
        cache.bytes += entry.size();
        cache.entries.push_back(entry);
        cache.evict(
            self.settings.cache_bytes,
            self.now - self.settings.cache_age,
        );
        self.timers.arm(Timer::Cache, self.now + SWEEP);
    }

    pub(super) fn cache_due(&mut self) {
        let (cache, before) = (&mut self.cache, self.now - self.settings.cache_age);
        cache.evict(self.settings.cache_bytes, before);
        cache.in_flight.retain(|_, &mut (_, at)| at >= before);
        if cache.entries.is_empty() && cache.in_flight.is_empty() {
            cache.entries.shrink_to_fit();
        } else {
            self.timers.arm(Timer::Cache, self.now + SWEEP);
        }
    }

    /// The path to `destination` through `link` can't be used, and the packets `since` may be lost.
    /// Unless it is `withdrawn` it is remembered, so that a false alarm can be undone.
    pub(super) fn path_broke(
        &mut self,
        destination: IpAddr,
        link: Link,
        since: Option<Since>,
        withdrawn: bool,
        why: &'static str,
    ) {
        let now = self.now;
        self.cache
            .evict(self.settings.cache_bytes, now - self.settings.cache_age);
        let lost = since.map_or_else(Vec::new, |since| {
            self.cache.in_doubt(destination, link, since)
        });
        let mut entries = lost.iter().map(|&index| &self.cache.entries[index]);
        let first_transit = entries.find(|entry| self.is_peer(entry.packet.source));
        let point = first_transit.map(|entry| BreakPoint {
            fingerprint: entry.packet.fingerprint,
            at: entry.at,
        });
        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        route.leave(link, now);
        // If no path is left, the route error that follows passes this on.
        route.note_break(point, now);
        let was_kept = route.paths.get(link).is_some_and(|path| path.is_kept());
        if withdrawn {
            route.paths.remove(link);
        }
        let was_routed = route.paths.is_routed();
        self.choose(destination, why);
        // The route went first, and the errors that said so knew nothing of these packets.
        if point.is_some() && !was_routed && !self.has_route(destination) {
            self.withdraw(destination);
        }
        self.resend(destination, &lost);
        if was_kept {
            self.spare_lost(destination);
        }
        self.reconsider(destination, why);
    }

    pub(super) fn resend_spilled(&mut self, destination: IpAddr, link: Link, serial: Serial) {
        self.resend(
            destination,
            &self
                .cache
                .in_doubt(destination, link, Since::Serial(serial)),
        );
    }

    /// Sends single packets again, which a receipt has shown to be lost on a working link.
    pub(super) fn resend_missing(&mut self, missing: &[Serial]) {
        for serial in missing {
            let Ok(index) = self
                .cache
                .entries
                .binary_search_by_key(serial, |entry| entry.serial)
            else {
                continue;
            };
            self.cache.entries[index].missing = true;
            if self.settings.resend_missing && self.cache.singles.allows(self.now) {
                self.resend(self.cache.entries[index].packet.destination, &[index]);
            }
        }
    }

    fn resend(&mut self, destination: IpAddr, indices: &[usize]) {
        let has_route = self.has_route(destination);
        for &index in indices {
            let Some(packet) = self.cache.take(index, self.now) else {
                continue;
            };
            if has_route {
                self.out.push(Action::Release(packet));
            } else if self.is_peer(packet.source) {
                // The route error asks the node upstream to send it.
                continue;
            } else {
                self.wait_for_route(packet);
            }
            self.out.counters.packets_resent += 1;
        }
    }
}
