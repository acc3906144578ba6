//! Summaries: what a node holds, and whom it follows. They end with the last piece's lifetime.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::{MulticastForwarder, Peer, Recipient};
use crate::time::{Instant, millis, seconds};
use crate::util::Backoff;
use crate::wire::multicast::{Body, Entry, MAX_ENTRIES};

/// The wait before a summary that news calls for, in milliseconds.
const JITTER: RangeInclusive<u64> = 5..=20;
/// After news the waits start at this, and treble up to the steady one.
const FIRST_REPEAT: Duration = millis(80);
const BACKOFF: Backoff = Backoff::up_to(seconds(1)).by(3);
/// Each neighbour adds this to the least time between two summaries, so that a crowd of any size
/// sends about 25 a second. A node that others depend on waits no longer than `FOLLOWED_GAP`.
const GAP_PER_NEIGHBOR: Duration = millis(40);
const LONGEST_GAP: Duration = seconds(2);
const FOLLOWED_GAP: Duration = millis(100);
/// A neighbour that lacks a piece this old is not just about to get it.
const OVERDUE: Duration = millis(40);

#[derive(Default)]
pub(super) struct Schedule {
    pub due: Option<Instant>,
    last: Option<Instant>,
    /// Summaries since the last news.
    repeats: u32,
}

impl MulticastForwarder {
    /// Has one summary sent soon.
    pub(super) fn hurry(&mut self, now: Instant) {
        let soon = now + millis(self.random.u64(JITTER));
        self.schedule.due = Some(self.schedule.due.map_or(soon, |due| due.min(soon)));
    }

    /// Has a summary sent soon, and repeated, since it may be the only sign of a packet.
    pub(super) fn announce(&mut self, now: Instant) {
        self.hurry(now);
        self.schedule.repeats = 0;
    }

    /// The least time between two summaries.
    fn gap(&self, now: Instant) -> Duration {
        let crowds = self.ports.iter().map(|&it| self.neighbors.crowd(it, now));
        let gap = GAP_PER_NEIGHBOR * crowds.max().unwrap_or(0).max(1) as u32;
        gap.min(LONGEST_GAP)
    }

    pub(super) fn summarise(&mut self, now: Instant) {
        self.store.expire(now);
        let claims = self.streams.iter().filter_map(|(&origin, stream)| {
            let held = self.claim(origin, None, now).filter(|_| !stream.is_pruned);
            held.or_else(|| self.rumour(origin, now))
        });
        let claims: Vec<_> = claims.collect();
        if claims.is_empty() {
            self.schedule.due = None;
            return;
        }
        let gap = self.gap(now);
        // Where many are followed, as when all in a room send, they are the crowd.
        let is_followed = claims.iter().any(|it| it.followers > 0);
        let least = match is_followed {
            true => gap.min(FOLLOWED_GAP * claims.len() as u32),
            false => gap,
        };
        if let Some(allowed) = self.schedule.last.map(|last| last + least)
            && now < allowed
        {
            self.schedule.due = Some(allowed + least.mul_f32(self.random.f32() / 4.0));
            return;
        }
        for port in self.ports.clone() {
            for claims in claims.chunks(MAX_ENTRIES) {
                let entries = claims.iter().map(|&claim| Entry {
                    claim,
                    follows: (self.streams.get(&claim.origin))
                        .filter(|stream| !stream.is_pruned)
                        .and_then(|stream| stream.relays.followed_on(port)),
                });
                self.totals.summaries_sent += 1;
                self.send(Recipient::Broadcast(port), Body::Summary(entries.collect()));
            }
        }
        let wait = BACKOFF.wait(FIRST_REPEAT, self.schedule.repeats);
        self.schedule = Schedule {
            due: Some(now + wait.mul_f32(1.0 - self.random.f32() / 4.0)),
            last: Some(now),
            repeats: self.schedule.repeats.saturating_add(1),
        };
    }

    pub(super) fn on_summary(&mut self, from: Peer, entry: Entry, now: Instant) {
        let Entry { claim, follows } = entry;
        let Some(stream) = self.streams.get_mut(&claim.origin) else {
            return;
        };
        let follows_us = follows == Some(self.id);
        stream.relays.set_follower(from, follows_us, now);
        // A neighbour that follows nobody may be passing on a rumour, and want nothing.
        let may_want = follows.is_some() || stream.topic.is_none();
        if stream.window.newest().is_some() || stream.is_pruned {
            self.choose_relay(claim.origin, now);
        }
        self.review_interest(claim.origin, now);
        self.look_for_gaps(claim.origin, from, now);

        let later = claim.newest.saturating_add(1)..=u32::MAX;
        let next = self.store.held(claim.origin, later, now).next();
        if may_want && next.is_some_and(|(_, piece)| now - piece.born >= OVERDUE) {
            self.hurry(now);
        }
    }
}
