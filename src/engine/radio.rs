//! Evidence from the radio's driver, which is believed until receipts contradict it.

use super::{Engine, Link, Notice, RadioReading};
use crate::time::within;

/// Losses that one side must count, while the other counts none, to contradict it.
const CONTRADICTION: u32 = 10;
/// Fewer will do against a driver that counts none, since a link is left after about five.
const HIDDEN: u32 = 4;
/// A larger step in a counter is a reset.
const MOST_STEP: u32 = 1 << 20;

#[derive(Debug, Default)]
pub(super) struct DriverCounts {
    previous: Option<RadioReading>,
    /// Since the last comparison: frames that the driver gave up on, packets that receipts showed
    /// lost, and packets that they showed delivered.
    failures: u32,
    lost: u32,
    delivered: u32,
    /// Failures from before it that no receipt had shown yet.
    ahead: u32,
}

impl DriverCounts {
    pub fn compare(&mut self, lost: u32, counted: u32) {
        self.lost = self.lost.saturating_add(lost);
        self.delivered = self.delivered.saturating_add(counted.saturating_sub(lost));
    }

    /// In an outage the driver counts failures that no receipt will.
    pub fn forget_comparison(&mut self) {
        *self = Self {
            previous: self.previous,
            ..Self::default()
        };
    }

    fn is_contradicted(&mut self) -> bool {
        let hides_loss = self.lost >= HIDDEN.saturating_add(self.ahead) && self.failures == 0;
        let invents_loss =
            self.failures >= CONTRADICTION && self.lost == 0 && self.delivered >= CONTRADICTION;
        // Rare losses above the radio, over a long time, prove nothing.
        if self.lost.min(self.failures) > 0 || self.delivered > 20 * CONTRADICTION {
            let ahead = self.failures.saturating_sub(self.lost);
            self.forget_comparison();
            self.ahead = ahead;
        }
        hides_loss || invents_loss
    }
}

impl Engine {
    pub(super) fn on_radio(&mut self, link: Link, reading: RadioReading) {
        let now = self.now;
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        if let Some(signal) = reading.signal {
            neighbor.estimate.signal_read(signal, now);
        }
        if let Some(kbps) = reading.bitrate_kbps {
            neighbor.estimate.bitrate_read(kbps);
        }
        let previous = neighbor.driver.previous.replace(reading);
        let Some(previous) = previous.filter(|_| self.driver_trusted && neighbor.is_confirmed())
        else {
            return;
        };
        let step = |count: fn(&RadioReading) -> Option<u32>| {
            Some(count(&reading)?.wrapping_sub(count(&previous)?)).filter(|&step| step < MOST_STEP)
        };
        let failures = step(|reading| reading.failures);
        if let (Some(frames), Some(retries)) = (step(|r| r.frames), step(|r| r.retries))
            && frames + retries > 0
        {
            neighbor
                .estimate
                .tries_counted(retries + failures.unwrap_or(0), frames + retries, now);
        }
        let Some(failures) = failures else { return };
        neighbor.driver.failures = neighbor.driver.failures.saturating_add(failures);
        if neighbor.driver.is_contradicted() {
            self.driver_trusted = false;
            self.neighbors
                .values_mut()
                .for_each(|neighbor| neighbor.estimate.forget_tries());
            self.out.notice(Notice::DriverDistrusted(link));
        } else if failures > 0
            && within(
                neighbor.ledger.last_sent(),
                self.settings.active_timeout,
                now,
            )
        {
            self.suspect(link);
        }
    }
}
