//! Deadlines, at most one for each purpose.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::Link;
use super::request::RequestKey;
use crate::time::Instant;
use crate::wire::ReplyId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    Receipt(Link),
    Link(Link),
    Route(IpAddr),
    Search(IpAddr),
    Request(RequestKey),
    Ack(Link, ReplyId),
    Detour(IpAddr),
    Hello,
    Cache,
}

/// A timer may fire early or for nothing: each handler looks at its state and arms itself again.
#[derive(Debug, Default)]
pub(super) struct Timers {
    by_time: BTreeSet<(Instant, Timer)>,
    by_purpose: BTreeMap<Timer, Instant>,
}

impl Timers {
    /// Makes `timer` fire no later than `at`.
    pub fn arm(&mut self, timer: Timer, at: Instant) {
        if self
            .by_purpose
            .get(&timer)
            .is_some_and(|&armed| armed <= at)
        {
            return;
        }
        self.cancel(timer);
        self.by_purpose.insert(timer, at);
        self.by_time.insert((at, timer));
    }

    pub fn cancel(&mut self, timer: Timer) {
        if let Some(at) = self.by_purpose.remove(&timer) {
            self.by_time.remove(&(at, timer));
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.by_time.first().map(|&(at, _)| at)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Timer> {
        let &(_, timer) = self.by_time.first().filter(|&&(at, _)| at <= now)?;
        self.cancel(timer);
        Some(timer)
    }
}
