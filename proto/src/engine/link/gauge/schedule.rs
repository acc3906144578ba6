//! When one link is to be timed, and what is made of each series.

use std::time::Duration;

use super::series::Timed;
use crate::time::{Instant, millis, seconds};

/// The time until a link is timed again. It doubles for as long as nothing changes: from the first
/// of these after a doubt, and otherwise from the second.
const RETRY: Duration = millis(150);
const STILL: Duration = seconds(8);
const LONGEST: Duration = seconds(32);
/// That time while the node's links are changing.
const MOVING: Duration = seconds(1);
/// After so many series in a row that leave a doubt, a link is timed no sooner than any other.
const MAX_DOUBTS: u8 = 4;
/// A link this fast is far from the edge of its range.
pub const AMPLE_KBPS: u32 = 68_000;

#[derive(Debug, Default)]
pub struct Schedule {
    ended: Option<Instant>,
    interval: Duration,
    /// Series in a row that have left a doubt.
    doubts: u8,
    /// The last series showed this lower rate, which the next must bear out.
    lower: Option<u32>,
    /// When the neighbour last timed the link from its end.
    pub postponed: Option<Instant>,
}

impl Schedule {
    pub fn is_new(&self) -> bool {
        self.ended.is_none()
    }

    pub fn has_failed(&self) -> bool {
        self.doubts > 0
    }

    /// Whether there is a doubt that another series may settle.
    pub fn is_in_doubt(&self) -> bool {
        (1..=MAX_DOUBTS).contains(&self.doubts)
    }

    /// Whether the rate was sure, until a series that waits for a second opinion at most.
    pub fn was_sure(&self) -> bool {
        self.doubts == 0 || self.lower.is_some()
    }

    /// When the link is to be timed, unless it may be at once. A sure rate lasts `stretch` times
    /// longer than usual, and everything takes `slowdown` times longer.
    pub fn due(&self, is_moving: bool, stretch: u32, slowdown: f64) -> Option<Instant> {
        let interval = match self.doubts {
            1..=MAX_DOUBTS => self.interval,
            0 if is_moving => MOVING * stretch,
            _ => self.interval * stretch,
        };
        let after = |at: Option<Instant>, wait: Duration| Some(at? + wait.mul_f64(slowdown));
        after(self.ended, interval).max(after(self.postponed, RETRY * 2))
    }

    /// One series in which every probe has waited must not turn flows away from a good link.
    pub fn second_opinion(&mut self, timed: Timed, old: Option<u32>) -> Timed {
        let earlier = self.lower.take();
        let Some(old) = old.filter(|&old| timed.kbps < old) else {
            return timed;
        };
        self.lower = earlier.is_none().then_some(timed.kbps);
        Timed {
            kbps: earlier.map_or(old, |earlier| earlier.max(timed.kbps)),
            is_sure: timed.is_sure && earlier.is_some(),
        }
    }

    /// Ends a series, and updates the link's rate. `timed` is none if it showed nothing.
    pub fn end(&mut self, timed: Option<Timed>, kbps: &mut Option<u32>, now: Instant) {
        let old = std::mem::replace(kbps, timed.map(|it| it.kbps).or(*kbps));
        let holds = *kbps == old && self.doubts == 0;
        self.doubts = match timed {
            Some(Timed { is_sure: true, .. }) => 0,
            _ => self.doubts.saturating_add(1),
        };
        let interval = match self.doubts {
            0 if *kbps >= Some(AMPLE_KBPS) => LONGEST,
            0 if !holds => STILL,
            1 => RETRY,
            _ => self.interval * 2,
        };
        (self.interval, self.ended) = (interval.min(LONGEST), Some(now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_two_series_to_lower_a_rate_and_one_to_raise_it() {
        let (mut schedule, mut rate) = (Schedule::default(), None);
        let rates = [24_000, 2000, 24_000, 2000, 6000, 24_000].map(|kbps| {
            let is_sure = true;
            let timed = schedule.second_opinion(Timed { kbps, is_sure }, rate);
            schedule.end(Some(timed), &mut rate, Instant::default());
            rate.unwrap() / 1000
        });
        assert_eq!(rates, [24, 24, 24, 24, 6, 24]);
    }
}
