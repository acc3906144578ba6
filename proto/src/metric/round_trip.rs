//! A link's round trip, as the median of the last few.
//!
//! A daemon that is late to wake makes a few samples very long. A mean and a variance would turn
//! those into slow failover; a standing queue moves the median as well.

use std::time::Duration;

use crate::time::millis;

const SAMPLES: usize = 7;
/// A link that stays slower for about this many samples has become so, and holds no queue.
const SAMPLES_TO_ADAPT: u32 = 4096;
/// Delay beyond the link's least that shows a standing queue.
const QUEUEING: Duration = millis(20);

#[derive(Clone, Copy, Debug)]
pub(super) struct RoundTrip {
    /// Newest first.
    latest: [Duration; SAMPLES],
    count: usize,
    pub median: Duration,
    least: Duration,
}

impl RoundTrip {
    pub fn update(known: Option<Self>, sample: Duration) -> Self {
        let mut trip = known.unwrap_or(Self {
            latest: [sample; SAMPLES],
            count: 0,
            median: sample,
            least: sample,
        });
        trip.latest.rotate_right(1);
        trip.latest[0] = sample;
        trip.count = (trip.count + 1).min(SAMPLES);
        let mut sorted = trip.latest;
        sorted[..trip.count].sort_unstable();
        let median = sorted[(trip.count - 1) / 2];
        let least = median.min(trip.least + median.saturating_sub(trip.least) / SAMPLES_TO_ADAPT);
        Self {
            median,
            least,
            ..trip
        }
    }

    pub fn is_queueing(&self) -> bool {
        self.median > self.least + QUEUEING
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_late_answers_change_nothing_and_a_queue_does() {
        let after = |samples: &[u64]| {
            samples
                .iter()
                .fold(None, |trip, &ms| Some(RoundTrip::update(trip, millis(ms))))
                .unwrap()
        };
        let (spiky, queued) = (
            after(&[1, 1, 1, 200, 1, 150, 90]),
            after(&[1, 1, 1, 40, 60, 80, 100]),
        );
        assert_eq!((spiky.median, spiky.is_queueing()), (millis(1), false));
        assert_eq!((queued.median, queued.is_queueing()), (millis(40), true));
    }
}
