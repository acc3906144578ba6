//! What a node knows of one origin's packets.

use std::collections::BTreeMap;
use std::time::Duration;

use super::relays::Relays;
use super::repair::Asking;
use super::store::LIFETIME;
use crate::time::{Instant, millis, seconds};
use crate::util::ReplayWindow;
use crate::wire::multicast::{NodeId, Topic};

const MOST_STREAMS: usize = 512;
/// A stream may make room for another once no copy of its pieces can be left anywhere.
pub(super) const EVICTABLE_AFTER: Duration = seconds(3 * LIFETIME.as_secs());
/// Bounds on the silence that means that a stream has ended, or that its way here has broken.
const SHORTEST_STALL: Duration = millis(60);
const LONGEST_STALL: Duration = seconds(1);

/// Duplicate detection by the origin's sequence number (RFC 6621, 6: I-DPD). The number is the
/// mesh's own, so packets with the same bytes are not taken for duplicates.
pub(super) type Window = ReplayWindow<16>;

#[derive(Default)]
pub(super) struct Stream {
    pub window: Window,
    pub relays: Relays,
    pub asking: Asking,
    /// When it last had a new piece, or was first heard of.
    active: Instant,
    /// The usual time between its pieces.
    pace: Duration,
    /// When its silence will call for a summary.
    pub stalls: Option<Instant>,
    /// Set if it goes only where someone listens.
    pub topic: Option<Topic>,
    /// Nobody here or beyond wants it.
    pub is_pruned: bool,
    /// With a topic: the highest number that a neighbour has claimed, and when that was news.
    pub rumour: Option<(u32, Instant)>,
}

impl Stream {
    /// Notes a higher number in a neighbour's claim. Returns whether it ends a long silence.
    pub fn hear_of(&mut self, newest: u32, now: Instant) -> bool {
        let before = self.rumour.replace((newest, now));
        before.is_none_or(|(_, at)| now - at >= 2 * LONGEST_STALL)
    }

    fn last_news(&self) -> Instant {
        (self.rumour).map_or(self.active, |(_, at)| at.max(self.active))
    }

    /// Notes a new piece. Returns whether it ends a long silence.
    pub fn advance(&mut self, number: u32, now: Instant) -> bool {
        let silence = now - std::mem::replace(&mut self.active, now);
        let woke = self.window.newest().is_none() || silence >= 2 * LONGEST_STALL;
        self.window.insert(number);
        self.pace = match woke {
            true => Duration::ZERO,
            false => (self.pace * 3 + silence) / 4,
        };
        let timeout = (self.pace * 5 / 2).max(SHORTEST_STALL);
        self.stalls = (!woke && timeout < LONGEST_STALL).then_some(now + timeout);
        woke
    }
}

#[derive(Default, derive_more::Deref, derive_more::DerefMut)]
pub(super) struct Streams(BTreeMap<NodeId, Box<Stream>>);

impl Streams {
    /// None if the stream is new, and there is no room. There always is for the node's `own`.
    pub fn admit(&mut self, origin: NodeId, own: bool, now: Instant) -> Option<&mut Stream> {
        if self.0.len() >= MOST_STREAMS && !self.0.contains_key(&origin) {
            let (&oldest, stream) = self.0.iter().min_by_key(|(_, it)| it.last_news())?;
            if now - stream.last_news() >= EVICTABLE_AFTER {
                self.0.remove(&oldest);
            } else if !own {
                return None;
            }
        }
        let new = || Stream {
            active: now,
            ..Stream::default()
        };
        Some(self.0.entry(origin).or_insert_with(|| Box::new(new())))
    }
}
