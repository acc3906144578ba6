//! A link's round trip, smoothed as in RFC 6298.

use std::time::Duration;

use crate::time::millis;

#[derive(Clone, Copy, Debug)]
pub(super) struct RoundTrip {
    pub smoothed: Duration,
    variation: Duration,
    least: Duration,
}

/// Delay beyond the link's least that shows a standing queue.
const QUEUEING: Duration = millis(20);

impl RoundTrip {
    pub fn update(known: Option<Self>, sample: Duration) -> Self {
        let Some(old) = known else {
            return Self {
                smoothed: sample,
                variation: sample / 2,
                least: sample,
            };
        };
        // One late wake-up of either daemon must not slow the next failover.
        let sample = sample.min(old.smoothed * 3 + QUEUEING / 2);
        Self {
            smoothed: (old.smoothed * 7 + sample) / 8,
            variation: (old.variation * 3 + old.smoothed.abs_diff(sample)) / 4,
            least: old.least.min(sample),
        }
    }

    /// The time within which nearly every answer comes.
    pub fn bound(&self) -> Duration {
        self.smoothed + self.variation * 4
    }

    pub fn is_queueing(&self) -> bool {
        self.smoothed > self.least + QUEUEING
    }
}
