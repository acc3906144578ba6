//! A link's round trip, as the median of the last few.
//!
//! A daemon that is late to wake makes a few samples very long. A mean and a variance would turn
//! those into slow failover; a standing queue moves the median as well.

use std::time::Duration;

use crate::time::millis;

const SAMPLES: usize = 7;
/// A link that stays slower for about this many samples has become so, and holds no queue.
const SAMPLES_TO_ADAPT: u32 = 4096;
/// A queue that has drained is remembered for about this many samples.
const SAMPLES_TO_FORGET: u32 = 64;
/// Delay beyond the link's least that shows a standing queue.
const QUEUEING: Duration = millis(20);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RoundTrip {
    /// Newest first.
    latest: [Duration; SAMPLES],
    count: usize,
    pub median: Option<Duration>,
    least: Duration,
    /// The highest that the median has lately been.
    pub peak: Duration,
}

impl RoundTrip {
    pub fn add(&mut self, sample: Duration) {
        self.latest.rotate_right(1);
        self.latest[0] = sample;
        self.count = (self.count + 1).min(SAMPLES);
        let mut sorted = self.latest;
        sorted[..self.count].sort_unstable();
        let median = sorted[(self.count - 1) / 2];
        let least = if self.count == 1 { sample } else { self.least };
        self.least = median.min(least + median.saturating_sub(least) / SAMPLES_TO_ADAPT);
        self.peak = median.max(self.peak - self.peak / SAMPLES_TO_FORGET);
        self.median = Some(median);
    }

    pub fn longest(&self) -> Duration {
        self.latest.into_iter().max().unwrap_or_default()
    }

    pub fn is_queueing(&self) -> bool {
        self.median > Some(self.least + QUEUEING)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_late_answers_change_nothing_and_a_queue_does() {
        let after = |samples: &[u64]| {
            let mut trip = RoundTrip::default();
            samples.iter().for_each(|&ms| trip.add(millis(ms)));
            (trip.median.unwrap(), trip.is_queueing())
        };
        assert_eq!(after(&[1, 1, 1, 200, 1, 150, 90]), (millis(1), false));
        assert_eq!(after(&[1, 1, 1, 40, 60, 80, 100]), (millis(40), true));
    }
}
