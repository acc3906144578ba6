//! Readings from a radio's driver, which is believed only as far as receipts bear it out.

use std::time::Duration;

use super::{LinkEvent, Links, Neighbor};
use crate::engine::context::Context;
use crate::engine::{InterfaceId, Link, Notice, RadioReading};
use crate::time::{Instant, millis, seconds};

/// A link's counts are compared with its receipts once they cover this long and this many packets.
const WINDOW: (Duration, u32) = (seconds(1), 10);
/// They disagree if one side counts no loss, and the other this many packets and this share.
const DISAGREEMENT: (u32, f64) = (2, 0.1);
/// A queue drops or reorders packets now and then, unseen by the driver. So it takes this many
/// disagreements in a row to discredit a driver.
const DISCREDITING: u8 = 3;
/// A larger step in a counter is a reset.
const MAX_STEP: u32 = 1 << 20;
/// On a crowded channel, frames fail by collision. A failure then casts no doubt on a neighbour
/// that was heard this recently, unless it is beyond this share of the range.
const STILL_THERE: Duration = millis(1200);
const EDGE: f64 = 0.95;
/// For this long after a frame has failed, the radio's retries are not relied on.
const FAILURE_MEMORY: Duration = seconds(15);

/// One link's driver counters, beside what its receipts show.
#[derive(Debug, Default)]
pub(super) struct DriverCounts {
    previous: Option<RadioReading>,
    /// When the radio last gave up on a frame.
    pub failed: Option<Instant>,
    window: Window,
}

#[derive(Debug, Default)]
struct Window {
    began: Option<Instant>,
    /// Frames that the driver gave up on.
    failures: u32,
    /// Packets whose fate receipts showed, and those of them that were lost.
    counted: u32,
    lost: u32,
    /// How many windows in a row before this one showed a disagreement.
    disagreements: u8,
}

impl DriverCounts {
    pub fn compare(&mut self, lost: u32, counted: u32) {
        self.window.lost = self.window.lost.saturating_add(lost);
        self.window.counted = self.window.counted.saturating_add(counted);
    }

    /// In an outage the driver counts failures that no receipt will.
    pub fn forget_comparison(&mut self) {
        self.window = Window::default();
    }

    /// Adds the driver's latest failures, and says whether receipts now discredit it.
    fn is_contradicted(&mut self, failures: u32, now: Instant) -> bool {
        let window = &mut self.window;
        window.failures = window.failures.saturating_add(failures);
        if now - *window.began.get_or_insert(now) < WINDOW.0 || window.counted < WINDOW.1 {
            return false;
        }
        let more = window.lost.max(window.failures);
        let disagree = window.lost.min(window.failures) == 0
            && more >= DISAGREEMENT.0
            && f64::from(more) >= DISAGREEMENT.1 * f64::from(window.counted);
        *window = Window {
            began: Some(now),
            disagreements: (window.disagreements + 1).min(DISCREDITING) * u8::from(disagree),
            ..Window::default()
        };
        window.disagreements == DISCREDITING
    }
}

impl Neighbor {
    fn count_tries(&mut self, cx: &Context, frames: u32, retries: u32, failures: u32) {
        let interface = self.link.interface;
        let counts_retries = cx.radios.with(interface, |it| it.note_retries(retries));
        let (failed, tries) = (retries + failures, frames + retries);
        if self.is_confirmed() && tries > 0 && counts_retries {
            self.estimate.tries_counted(failed, tries, cx.now);
        }
    }
}

impl Links {
    /// Whether a message can be left to the radio's own retries, with no acknowledgement of ours.
    pub fn is_reliable(&self, cx: &Context, link: Link) -> bool {
        let failed = self.get(link).and_then(|it| it.driver.failed);
        cx.radios.is_polled(link.interface)
            && self.is_verified(link)
            && !cx.within(failed, FAILURE_MEMORY)
    }

    pub fn on_reading(
        &mut self,
        cx: &mut Context,
        link: Link,
        reading: RadioReading,
    ) -> Option<LinkEvent> {
        let now = cx.now;
        if let Some(kbps) = reading.bitrate_kbps.filter(|&kbps| kbps > 0) {
            self.neighbors.get_mut(&link)?.estimate.bitrate_kbps = Some(kbps);
            cx.radios
                .with(link.interface, |it| it.speed.is_reported = true);
            self.update_rates(cx, link);
        }
        let neighbor = self.neighbors.get_mut(&link)?;
        if let Some(signal) = reading.signal {
            neighbor.estimate.signal_read(signal, now);
        }
        let previous = neighbor.driver.previous.replace(reading);
        let step = |count: fn(&RadioReading) -> Option<u32>| {
            let step = count(&reading)?.wrapping_sub(count(&previous?)?);
            (step < MAX_STEP).then_some(step)
        };
        let (frames, retries) = (step(|it| it.frames), step(|it| it.retries));
        let failures = step(|it| it.failures);
        let trusted = self.judge_driver(cx, link, failures);
        let neighbor = self.neighbors.get_mut(&link)?;
        if let Some((frames, retries)) = frames.zip(retries).filter(|_| trusted) {
            neighbor.count_tries(cx, frames, retries, failures.unwrap_or(0));
        }
        let missed_ack = failures.is_some_and(|count| count > 0 || retries > Some(0));
        let rate_verified = self.bears_out_driver(link.interface);
        let neighbor = self.neighbors.get_mut(&link)?;
        (cx.radios).with(link.interface, |it| {
            it.update_polling(missed_ack, rate_verified, now)
        });

        let failures = failures.filter(|&count| trusted && count > 0)?;
        neighbor.driver.failed = Some(now);
        let collided = neighbor.is_confirmed()
            && cx.is_crowded()
            && now - neighbor.last_heard < STILL_THERE
            && !self.range.is_beyond(cx, &neighbor.track, EDGE);
        self.frames_failed(cx, link, failures, collided)
    }

    /// Whether probes have borne out a rate that the radio's driver reports.
    pub(super) fn bears_out_driver(&self, interface: InterfaceId) -> bool {
        (self.on_radio(interface)).any(|it| it.estimate.bears_out_bitrate())
    }

    /// There is news of a link's rate.
    pub(super) fn update_rates(&mut self, cx: &Context, link: Link) {
        let kbps = self.get(link).and_then(|it| it.estimate.kbps());
        let highest = || {
            self.on_radio(link.interface)
                .filter_map(|it| it.estimate.kbps())
                .max()
        };
        let best = cx.radios.with(link.interface, |radio| {
            radio.speed.note_rate(kbps, highest, cx.now);
            (radio.speed.best_kbps(), radio.speed.broadcast_kbps())
        });
        let prior = self.rate_prior(cx, link.interface);
        for Neighbor { estimate, .. } in self.on_radio_mut(link.interface) {
            (
                (estimate.best_kbps, estimate.broadcast_kbps),
                estimate.prior,
            ) = (best, prior);
        }
    }

    /// Compares a link's failures with its receipts, and says whether its radio is trusted.
    fn judge_driver(&mut self, cx: &mut Context, link: Link, failures: Option<u32>) -> bool {
        let now = cx.now;
        if cx.radios.with(link.interface, |radio| radio.forgive(now)) {
            cx.notice(Notice::DriverTrusted(link));
        }
        if let Some((neighbor, failures)) = self.neighbors.get_mut(&link).zip(failures) {
            // A full queue loses what the driver never sees, and collisions take control messages.
            if cx.is_crowded() || !neighbor.is_confirmed() {
                neighbor.driver.forget_comparison();
            } else if neighbor.driver.is_contradicted(failures, now)
                && cx.radios.with(link.interface, |radio| radio.discredit(now))
            {
                cx.notice(Notice::DriverDistrusted(link));
            }
        }
        let trusted = cx.radios.with(link.interface, |it| it.is_trusted(now));
        if !trusted {
            (self.on_radio_mut(link.interface)).for_each(|it| it.estimate.forget_tries());
        }
        trusted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a driver that reports no failure is discredited after each second of 50 packets.
    fn discredited<const N: usize>(losses: [u32; N]) -> [bool; N] {
        let (mut counts, mut now) = (DriverCounts::default(), Instant::default());
        counts.is_contradicted(0, now);
        losses.map(|lost| {
            now = now + WINDOW.0;
            counts.compare(lost, 50);
            counts.is_contradicted(0, now)
        })
    }

    #[test]
    fn it_takes_three_disagreements_in_a_row_to_discredit_a_driver() {
        assert_eq!(discredited([9, 9, 9]), [false, false, true]);
        assert_eq!(discredited([9, 9, 4, 9, 9]), [false; 5]);
    }
}
