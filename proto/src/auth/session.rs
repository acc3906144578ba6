//! Sessions: the counters that a node sends, and the windows in which its neighbours take them.

use std::collections::VecDeque;
use std::time::Duration;

use super::seal::{Cast, Counters, LAST_COUNTER, SessionId, Stamp};
use crate::time::{Instant, millis, seconds};
use crate::util::ReplayWindow;

/// The oldest that a message can be and still be released by the answer to a challenge.
pub(super) const HORIZON: Duration = seconds(1);
/// A session that is in use is proved again after the first of these times. After the second it counts
/// for nothing until then, so that no message can be withheld for longer.
const PROOF_LASTS: [Duration; 2] = [seconds(45), seconds(60)];
/// How finely a node remembers when it sent what. Rounding only ever refuses.
const GRAIN: Duration = millis(4);

/// This node's own session.
pub(super) struct Sending {
    id: SessionId,
    next: Counters,
    /// What `next` was at some moments of the last [`HORIZON`], oldest first.
    history: VecDeque<(Instant, Counters)>,
}

impl Sending {
    pub fn new(id: SessionId) -> Self {
        Self {
            id,
            next: [0; 2],
            history: VecDeque::new(),
        }
    }

    /// Counters never wrap: a new session takes over.
    pub fn is_spent(&self) -> bool {
        self.next.iter().any(|&next| next >= LAST_COUNTER)
    }

    pub fn stamp(&mut self, cast: Cast, now: Instant) -> Stamp {
        if self.history.back().is_none_or(|it| now - it.0 >= GRAIN) {
            let old = self.history.partition_point(|it| now - it.0 > HORIZON);
            self.history.drain(..old);
            self.history.push_back((now, self.next));
        }
        let counter = self.next[cast as usize];
        self.next[cast as usize] += 1;
        Stamp {
            session: self.id,
            cast,
            counter,
        }
    }

    /// Counters from which on every message was sent after `moment`.
    pub fn sent_after(&self, moment: Instant) -> Counters {
        let first = self.history.iter().find(|it| it.0 > moment);
        first.map_or(self.next, |it| it.1)
    }

    #[cfg(test)]
    pub fn skip_to(&mut self, next: Counters) {
        self.next = next;
    }
}

/// A neighbour's session that has been proved to be live.
pub(super) struct Receiving {
    pub id: SessionId,
    windows: [ReplayWindow<2>; 2],
    proved: Instant,
}

impl Receiving {
    pub fn new(id: SessionId) -> Self {
        let (windows, proved) = Default::default();
        Self {
            id,
            windows,
            proved,
        }
    }

    /// Takes an answer: all messages before the counters `fresh` are old.
    pub fn prove(&mut self, fresh: Counters, now: Instant) {
        (self.windows.iter_mut().zip(fresh)).for_each(|(window, first)| window.skip_to(first));
        self.proved = now;
    }

    pub fn is_ageing(&self, now: Instant) -> bool {
        now - self.proved >= PROOF_LASTS[0]
    }

    pub fn has_expired(&self, now: Instant) -> bool {
        now - self.proved >= PROOF_LASTS[1]
    }

    /// True at most once for any stamp.
    pub fn admits(&mut self, stamp: Stamp) -> bool {
        stamp.session == self.id && self.windows[stamp.cast as usize].insert(stamp.counter)
    }
}
