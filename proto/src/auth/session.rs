//! Sessions: the counters that a node sends, and the windows in which its neighbours take them.

use std::collections::VecDeque;
use std::time::Duration;

use super::seal::{Cast, Counters, LAST_COUNTER, SessionId, Stamp};
use crate::time::{Instant, millis, seconds};

/// The oldest that a message can be and still be released by the answer to a challenge.
pub(super) const HORIZON: Duration = seconds(1);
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
    windows: [Window; 2],
}

impl Receiving {
    pub fn new(id: SessionId, fresh: Counters) -> Self {
        let window = |next| Window {
            next,
            taken: u128::MAX,
        };
        Self {
            id,
            windows: fresh.map(window),
        }
    }

    /// True at most once for any stamp.
    pub fn admits(&mut self, stamp: Stamp) -> bool {
        stamp.session == self.id && self.windows[stamp.cast as usize].admits(stamp.counter)
    }
}

struct Window {
    /// One more than the highest counter taken.
    next: u32,
    /// Bit `n` is set if the counter `next - 1 - n` may not be taken.
    taken: u128,
}

impl Window {
    fn admits(&mut self, counter: u32) -> bool {
        if counter >= self.next {
            self.taken = self.taken.unbounded_shl(counter + 1 - self.next) | 1;
            self.next = counter + 1;
            return true;
        }
        let bit = 1u128.unbounded_shl(self.next - 1 - counter);
        let is_new = bit & !self.taken != 0;
        self.taken |= bit;
        is_new
    }
}
