//! Deadlines, at most one for each purpose.

use std::collections::{BTreeMap, BTreeSet};

use crate::time::Instant;

/// A timer may fire early or needlessly, so its handler must look at the state and arm it again.
/// Timers that are due at the same moment fire in the order of `T`.
#[derive(Debug)]
pub struct Timers<T> {
    by_time: BTreeSet<(Instant, T)>,
    by_purpose: BTreeMap<T, Instant>,
}

impl<T> Default for Timers<T> {
    fn default() -> Self {
        Self {
            by_time: BTreeSet::new(),
            by_purpose: BTreeMap::new(),
        }
    }
}

impl<T: Copy + Ord> Timers<T> {
    /// Makes `timer` fire no later than `at`.
    pub fn arm(&mut self, timer: T, at: Instant) {
        if self.by_purpose.get(&timer).is_none_or(|&armed| armed > at) {
            self.cancel(timer);
            self.by_purpose.insert(timer, at);
            self.by_time.insert((at, timer));
        }
    }

    pub fn cancel(&mut self, timer: T) {
        if let Some(at) = self.by_purpose.remove(&timer) {
            self.by_time.remove(&(at, timer));
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.by_time.first().map(|&(at, _)| at)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<T> {
        let &(_, timer) = self.by_time.first().filter(|&&(at, _)| at <= now)?;
        self.cancel(timer);
        Some(timer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::seconds;

    #[test]
    fn a_timer_keeps_its_earliest_deadline_and_fires_once() {
        let at = |time| Instant::from_origin(seconds(time));
        let mut timers = Timers::default();
        [5, 2, 9]
            .into_iter()
            .for_each(|time| timers.arm('a', at(time)));
        assert_eq!((timers.next(), timers.pop_due(at(1))), (Some(at(2)), None));
        assert_eq!((timers.pop_due(at(9)), timers.next()), (Some('a'), None));
    }
}
