//! Streams that go only where someone listens.
//!
//! Listeners say nothing, so an idle mesh stays silent. While such a stream flows, word of it
//! reaches every node in the summaries. A node fetches it only if it listens, or if a neighbour
//! follows it, so the asks of a listener build a branch back to the origin.

use std::net::IpAddr;

use super::MulticastForwarder;
use super::store::LIFETIME;
use crate::time::{Instant, within};
use crate::wire::multicast::{Claim, NodeId, Topic};

impl MulticastForwarder {
    /// Sets the groups to which this host or its subnets listen.
    pub fn listen(&mut self, groups: impl IntoIterator<Item = IpAddr>, now: Instant) {
        self.listening = groups.into_iter().map(Topic::of).collect();
        for origin in Vec::from_iter(self.streams.keys().copied()) {
            self.review_interest(origin, now);
        }
    }

    /// Joins or leaves a stream, if its topic, its listeners or its followers call for that.
    pub(super) fn review_interest(&mut self, origin: NodeId, now: Instant) {
        let is_own = self.origins.has(origin);
        let Some(stream) = self.streams.get_mut(&origin) else {
            return;
        };
        let is_pruned = (stream.topic).is_some_and(|it| !self.listening.contains(&it))
            && stream.relays.followers() == 0
            && !is_own;
        if std::mem::replace(&mut stream.is_pruned, is_pruned) == is_pruned {
            return;
        }
        stream.asking.due = (!is_pruned).then_some(now);
        self.hurry(now);
    }

    /// A neighbour has claimed the pieces up to `newest`.
    pub(super) fn hear_of(&mut self, origin: NodeId, newest: u32, now: Instant) {
        let Some(stream) = self.streams.get_mut(&origin) else {
            return;
        };
        let before = stream.rumour.map(|(newest, _)| newest);
        if stream.topic.is_none() || Some(newest) <= before {
            return;
        }
        let woke = stream.hear_of(newest, now);
        if stream.is_pruned {
            // A program may have joined a moment ago, and so the latest pieces stay on offer.
            stream.asking.floor = before.map_or(0, |it| it + 1);
            stream.relays.forget_stale_choice(now);
        }
        if woke || self.schedule.due.is_none() {
            self.announce(now);
        }
    }

    /// What this node could fetch of a stream. Only a higher number renews a rumour, so it ends.
    pub(super) fn rumour(&self, origin: NodeId, now: Instant) -> Option<Claim> {
        let stream = self.streams.get(&origin)?;
        let (newest, _) = (stream.rumour).filter(|it| within(Some(it.1), LIFETIME, now))?;
        let oldest = stream.relays.oldest_on_offer().unwrap_or(newest);
        Some(Claim {
            origin,
            newest,
            behind: (newest.saturating_sub(oldest).try_into()).unwrap_or(u16::MAX),
            cost: stream.relays.cost(),
            followers: stream.relays.followers(),
        })
    }
}
