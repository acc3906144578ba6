//! RFTA's data cache: what was sent into a dead path goes out again on a live one.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use crate::engine::context::{Context, Expense, Timer};
use crate::engine::link::Serial;
use crate::engine::rib::BreakPoint;
use crate::engine::{Link, Packet};
use crate::time::{Instant, millis};
use crate::util::RateLimit;

/// The most times that one node sends one packet again.
const MAX_RESENDS: u8 = 5;
/// How many re-sent packets may be waiting for the host to report them.
const MAX_IN_FLIGHT: usize = 4096;
/// On full air, so many bytes of payload pay for one packet to be sent again.
const BYTES_PER_RESEND: u32 = 35_000;
const SWEEP: Duration = millis(250);

/// The first packet that may have been lost.
#[derive(Clone, Copy, Debug)]
pub enum Since {
    Serial(Serial),
    /// The packet with this fingerprint or, if it didn't pass here, the first after that time.
    Packet(BreakPoint),
}

/// A packet that was sent.
#[derive(Debug)]
pub struct Entry {
    pub packet: Packet,
    pub link: Link,
    pub at: Instant,
    pub serial: Serial,
    resends: u8,
    is_expedited: bool,
    /// It has been taken to be sent again, which makes another entry.
    taken: bool,
    /// A receipt has shown it to be lost.
    missing: bool,
}

impl Entry {
    /// Whether it is known or feared not to have got through.
    pub fn is_lost(&self) -> bool {
        self.taken || self.missing
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.packet.bytes.capacity()
    }
}

/// With the cache off, entries have no bytes: they still tell an upstream node where to start.
#[derive(Debug, Default)]
pub struct DataCache {
    entries: VecDeque<Entry>,
    bytes: usize,
    latest: Serial,
    /// By fingerprint: how often a packet has been sent again, and when last.
    in_flight: BTreeMap<u32, (u8, Instant)>,
    /// The rate at which single packets are sent again on a working link.
    singles: RateLimit<200, 100>,
    /// The rate of a relay's drops that are made up for. Beyond it they count in audits.
    drops: RateLimit<20, 256>,
    /// Bytes sent, less those that have paid for one to be sent again on full air.
    earned: u32,
}

impl DataCache {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries.iter()
    }

    /// Numbers the packet that is about to be inserted.
    pub fn next_serial(&mut self) -> Serial {
        self.latest.0 += 1;
        self.latest
    }

    pub fn insert(&mut self, cx: &mut Context, link: Link, mut packet: Packet) {
        if !cx.settings.keeps_packets() {
            packet.bytes = Vec::new();
        }
        let resends = self.in_flight.remove(&packet.fingerprint);
        let entry = Entry {
            is_expedited: cx.is_expedited(link.interface, &packet),
            packet,
            link,
            at: cx.now,
            serial: self.latest,
            resends: resends.map_or(0, |(count, _)| count),
            taken: false,
            missing: false,
        };
        self.earned = (self.earned.saturating_add(entry.packet.payload)).min(BYTES_PER_RESEND * 12);
        self.bytes += entry.size();
        self.entries.push_back(entry);
        self.evict(cx);
        cx.timers.arm(Timer::Cache, cx.now + SWEEP);
    }

    pub fn last_was_first_try(&self) -> bool {
        self.entries.back().is_some_and(|entry| entry.resends == 0)
    }

    pub fn evict(&mut self, cx: &Context) {
        while let Some(old) = self.entries.front()
            && (self.bytes > cx.settings.cache_bytes || old.at < cx.now - cx.settings.cache_age)
        {
            self.bytes -= old.size();
            self.entries.pop_front();
        }
    }

    /// Handles [`Timer::Cache`].
    pub fn sweep(&mut self, cx: &mut Context) {
        self.evict(cx);
        let before = cx.now - cx.settings.cache_age;
        self.in_flight.retain(|_, &mut (_, at)| at >= before);
        if self.entries.is_empty() && self.in_flight.is_empty() {
            self.entries.shrink_to_fit();
        } else {
            cx.timers.arm(Timer::Cache, cx.now + SWEEP);
        }
    }

    /// Takes out the packets that went to `destination` through `link` and may have been lost.
    /// Returns the first of them that came from another node, and those that can be sent again.
    pub fn take_since(
        &mut self,
        cx: &Context,
        destination: IpAddr,
        link: Link,
        since: Since,
    ) -> (Option<BreakPoint>, Vec<Packet>) {
        let went_there = |it: &Entry| it.link == link && it.packet.destination == destination;
        let start = match since {
            Since::Serial(serial) => self.entries.partition_point(|it| it.serial < serial),
            Since::Packet(point) => (self.entries.iter())
                .rposition(|it| went_there(it) && it.packet.fingerprint == point.fingerprint)
                .unwrap_or_else(|| self.entries.partition_point(|it| it.at < point.at)),
        };
        let (mut point, mut packets) = (None, Vec::new());
        for index in start..self.entries.len() {
            let entry = &self.entries[index];
            if went_there(entry) && !entry.taken {
                if cx.is_peer(entry.packet.source) {
                    point.get_or_insert(BreakPoint::of(&entry.packet, entry.at));
                }
                packets.extend(self.take(index, cx.now));
            }
        }
        (point, packets)
    }

    /// Notes that a working link has lost a packet, and takes it out if it is to be sent again.
    /// Loss in a full queue is how senders learn to slow down, so there, and on full air, only a few
    /// small packets are.
    pub fn take_missing(
        &mut self,
        cx: &Context,
        serial: Serial,
        congested: bool,
    ) -> Option<Packet> {
        let found = self.entries.binary_search_by_key(&serial, |it| it.serial);
        let index = found.ok()?;
        let entry = &mut self.entries[index];
        entry.missing |= !congested;
        // An expedited packet passes the queue, and so doesn't feed it.
        if (congested || !cx.affords(Expense::Resend)) && !entry.is_expedited {
            let left = self.earned.checked_sub(BYTES_PER_RESEND);
            self.earned = left.filter(|_| entry.packet.is_small())?;
        }
        (cx.settings.resend_missing && self.singles.take(cx.now))
            .then(|| self.take(index, cx.now))?
    }

    /// Notes that a relay has dropped a packet, and takes it out if it can be sent again.
    /// None if it is unknown, was known to be lost, or is one too many.
    pub fn take_dropped(&mut self, cx: &Context, serial: Serial) -> Option<Option<Packet>> {
        let found = self.entries.binary_search_by_key(&serial, |it| it.serial);
        let index = found.ok().filter(|&at| !self.entries[at].is_lost())?;
        self.drops.take(cx.now).then(|| self.take(index, cx.now))
    }

    fn take(&mut self, index: usize, now: Instant) -> Option<Packet> {
        let entry = self.entries.get_mut(index).filter(|entry| !entry.taken)?;
        entry.taken = true;
        self.bytes -= entry.packet.bytes.capacity();
        let bytes = std::mem::take(&mut entry.packet.bytes);
        if bytes.is_empty() || entry.resends >= MAX_RESENDS || self.in_flight.len() >= MAX_IN_FLIGHT
        {
            return None;
        }
        (self.in_flight).insert(entry.packet.fingerprint, (entry.resends + 1, now));
        Some(Packet {
            bytes,
            ..entry.packet
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{context, link, node, packet};

    #[test]
    fn a_break_returns_each_later_packet_of_that_path_once() {
        let (mut cx, mut cache) = (context(), DataCache::default());
        // The source, the next hop and the destination of packets 1 to 5.
        let sent = [(1, 2, 9), (1, 2, 9), (1, 3, 9), (1, 2, 8), (5, 2, 9)];
        for (number, (source, next, destination)) in (1..).zip(sent) {
            cache.next_serial();
            cache.insert(&mut cx, link(next), packet(source, destination, number));
        }
        let mut take = || cache.take_since(&cx, node(9), link(2), Since::Serial(Serial(2)));
        let (point, packets) = take();
        assert_eq!(packets, [packet(1, 9, 2), packet(5, 9, 5)]);
        assert_eq!(point.unwrap().fingerprint, 5, "the first from another node");
        assert_eq!(take().1, []);
    }
}
