//! Evidence from the radio's driver, which is believed until receipts contradict it.

use std::time::Duration;

use super::neighbor::Neighbor;
use super::{Engine, Link, Notice, RadioReading};
use crate::time::{millis, within};

/// Losses that one side must count, while the other counts none, to contradict it.
const CONTRADICTION: u32 = 10;
/// Fewer will do against a driver that counts none, since a link is left after about five.
const HIDDEN: u32 = 4;
/// A larger step in a counter is a reset.
const MOST_STEP: u32 = 1 << 20;
/// 802.11's usual limit, and the size that a frame which was tried again is taken to have.
const RETRY_LIMIT: u32 = 6;
const RETRIED_BYTES: usize = 400;
/// On crowded air, frames fail by collision. Nothing is asked of a neighbour that was heard this
/// recently, unless it is beyond this share of the range.
const STILL_THERE: Duration = millis(1200);
const EDGE: f64 = 0.95;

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
        if let Some(kbps) = reading.bitrate_kbps {
            self.note_bitrate(link, kbps);
        }
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        if let Some(signal) = reading.signal {
            neighbor.estimate.signal_read(signal, self.now);
        }
        let previous = neighbor.driver.previous.replace(reading);
        let (mut failures, mut retried) = (None, false);
        if let Some(previous) = previous.filter(|_| self.driver_trusted) {
            let step = |count: fn(&RadioReading) -> Option<u32>| {
                let step = count(&reading)?.wrapping_sub(count(&previous)?);
                (step < MOST_STEP).then_some(step)
            };
            failures = step(|reading| reading.failures);
            if let Some((frames, retries)) = step(|r| r.frames).zip(step(|r| r.retries)) {
                retried = retries > 0;
                self.count_tries(link, frames, retries, failures.unwrap_or(0));
            }
        }
        if let Some(failures) = failures {
            self.count_failures(link, failures);
        }
        // Only a driver that has been seen to miss an acknowledgement may stand in for receipts.
        let missed = failures.is_some_and(|failures| failures > 0 || retried);
        let reports = missed || self.out.is_polled(link.interface);
        let polled = reports && self.driver_trusted && self.pace().is_slow();
        self.out.set_polled(link.interface, polled);
    }

    fn count_tries(&mut self, link: Link, frames: u32, retries: u32, failures: u32) {
        // The tries for a neighbour that has gone say nothing of how busy the air is.
        let collisions = retries.saturating_sub(failures * RETRY_LIMIT);
        self.count_airtime(link, collisions, RETRIED_BYTES);
        if let Some(neighbor) = self.neighbors.get_mut(&link)
            && neighbor.is_confirmed()
            && frames + retries > 0
        {
            let (failed, tries) = (retries + failures, frames + retries);
            neighbor.estimate.tries_counted(failed, tries, self.now);
        }
    }

    fn count_failures(&mut self, link: Link, failures: u32) {
        let (now, crowded) = (self.now, self.is_crowded());
        let is_near = |neighbor: &Neighbor| {
            now - neighbor.last_heard < STILL_THERE && !self.is_beyond(neighbor, EDGE)
        };
        let collided = crowded && self.neighbors.get(&link).is_some_and(is_near);
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        let confirmed = neighbor.is_confirmed();
        if crowded {
            // A full queue loses what the driver never sees, and collisions take control messages.
            neighbor.driver.forget_comparison();
        } else if confirmed {
            neighbor.driver.failures = neighbor.driver.failures.saturating_add(failures);
        }
        let in_use = within(
            neighbor.ledger.last_sent(),
            self.settings.active_timeout,
            now,
        );
        if confirmed && neighbor.driver.is_contradicted() {
            self.driver_trusted = false;
            self.neighbors
                .values_mut()
                .for_each(|neighbor| neighbor.estimate.forget_tries());
            self.out.notice(Notice::DriverDistrusted(link));
        } else if failures > 0 && !(confirmed && collided) {
            self.frames_failed(link, failures, confirmed && in_use);
        }
    }
}
