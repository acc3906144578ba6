//! Evidence from a radio's driver, which is believed only as far as receipts bear it out.

use std::collections::BTreeMap;
use std::time::Duration;

use super::neighbor::Neighbor;
use super::pace::Air;
use super::{Engine, InterfaceId, Link, Notice, RadioReading};
use crate::time::{Instant, millis, seconds, within};

/// A link's counts are compared with its receipts once they cover this long and this many packets.
const WINDOW: (Duration, u32) = (seconds(1), 10);
/// They disagree if one side counts no loss, and the other this many packets and this share.
const DISAGREEMENT: (u32, f64) = (2, 0.1);
/// A queue drops or reorders packets now and then, unseen by the driver. So it takes this many
/// disagreements in a row to discredit a driver, and that lasts this long after the latest.
const DISCREDITING: u8 = 3;
const DISTRUST: Duration = seconds(30);
/// A larger step in a counter is a reset.
const MOST_STEP: u32 = 1 << 20;
/// 802.11's usual limit, and the size that a frame which was tried again is taken to have.
const RETRY_LIMIT: u32 = 6;
const RETRIED_BYTES: usize = 400;
/// On crowded air, frames fail by collision. Nothing is asked of a neighbour that was heard this
/// recently, unless it is beyond this share of the range.
const STILL_THERE: Duration = millis(1200);
const EDGE: f64 = 0.95;

/// What is known of one interface's radio.
#[derive(Debug, Default)]
pub(super) struct Radio {
    pub air: Air,
    /// When receipts last contradicted its driver, unless that has been forgiven.
    discredited: Option<Instant>,
    /// Its retry counter has moved. Some drivers have one that never does.
    counts_retries: bool,
    counts_failures: bool,
}

impl Radio {
    fn is_trusted(&self, now: Instant) -> bool {
        !within(self.discredited, DISTRUST, now)
    }
}

#[derive(Debug, Default)]
pub(super) struct Radios(BTreeMap<InterfaceId, Radio>);

impl Radios {
    pub fn of(&mut self, interface: InterfaceId) -> &mut Radio {
        self.0.entry(interface).or_default()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Radio> {
        self.0.values()
    }

    pub fn all_trusted(&self, now: Instant) -> bool {
        self.iter().all(|radio| radio.is_trusted(now))
    }
}

/// One link's driver counters, beside what its receipts show.
#[derive(Debug, Default)]
pub(super) struct DriverCounts {
    previous: Option<RadioReading>,
    /// Since `began`: frames that the driver gave up on, packets whose fate receipts showed, and
    /// those of them that were lost.
    began: Option<Instant>,
    failures: u32,
    counted: u32,
    lost: u32,
    disagreements: u8,
}

impl DriverCounts {
    pub fn compare(&mut self, lost: u32, counted: u32) {
        self.lost = self.lost.saturating_add(lost);
        self.counted = self.counted.saturating_add(counted);
    }

    /// In an outage the driver counts failures that no receipt will.
    pub fn forget_comparison(&mut self) {
        *self = Self {
            previous: self.previous,
            ..Self::default()
        };
    }

    /// Adds the driver's latest failures, and says whether receipts now discredit it.
    fn is_contradicted(&mut self, failures: u32, now: Instant) -> bool {
        self.failures = self.failures.saturating_add(failures);
        if now - *self.began.get_or_insert(now) < WINDOW.0 || self.counted < WINDOW.1 {
            return false;
        }
        let (fewer, more) = (self.lost.min(self.failures), self.lost.max(self.failures));
        let disagree = fewer == 0
            && more >= DISAGREEMENT.0
            && f64::from(more) >= DISAGREEMENT.1 * f64::from(self.counted);
        *self = Self {
            previous: self.previous,
            began: Some(now),
            disagreements: (self.disagreements + 1).min(DISCREDITING) * u8::from(disagree),
            ..Self::default()
        };
        self.disagreements == DISCREDITING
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
        let step = |count: fn(&RadioReading) -> Option<u32>| {
            let step = count(&reading)?.wrapping_sub(count(&previous?)?);
            (step < MOST_STEP).then_some(step)
        };
        let (frames, retries) = (step(|it| it.frames), step(|it| it.retries));
        let failures = step(|it| it.failures);
        let trusted = self.judge_driver(link, failures);
        if let Some((frames, retries)) = frames.zip(retries).filter(|_| trusted) {
            self.count_tries(link, frames, retries, failures.unwrap_or(0));
        }
        if let Some(failures) = failures.filter(|&count| trusted && count > 0) {
            self.count_failures(link, failures);
        }
        // A slow radio's driver stands in for receipts only once it has been seen to miss an
        // acknowledgement, and to be right about its rate: without receipts nothing checks that.
        let radio = self.radios.of(link.interface);
        radio.counts_failures |= failures.is_some_and(|it| it > 0 || retries > Some(0));
        let is_timed = |it: &Neighbor| it.estimate.bears_out_bitrate();
        let is_right =
            self.out.is_polled(link.interface) || self.neighbors.get(&link).is_some_and(is_timed);
        let polled = trusted && radio.counts_failures && is_right && radio.air.pace().is_slow();
        self.out.set_polled(link.interface, polled);
    }

    /// Sets a link's failures against its receipts, and says whether its radio is trusted.
    fn judge_driver(&mut self, link: Link, failures: Option<u32>) -> bool {
        let (now, crowded) = (self.now, self.is_crowded());
        let radio = self.radios.of(link.interface);
        if radio.is_trusted(now) && radio.discredited.take().is_some() {
            self.out.notice(Notice::DriverTrusted(link));
        }
        let mut contradicted = false;
        if let Some((neighbor, failures)) = self.neighbors.get_mut(&link).zip(failures) {
            // A full queue loses what the driver never sees, and collisions take control messages.
            match crowded || !neighbor.is_confirmed() {
                true => neighbor.driver.forget_comparison(),
                false => contradicted = neighbor.driver.is_contradicted(failures, now),
            }
        }
        if contradicted && radio.discredited.replace(now).is_none() {
            let beside = self.neighbors.iter_mut();
            let beside = beside.filter(|(other, _)| other.interface == link.interface);
            beside.for_each(|(_, neighbor)| neighbor.estimate.forget_tries());
            self.out.notice(Notice::DriverDistrusted(link));
        }
        radio.is_trusted(now)
    }

    fn count_tries(&mut self, link: Link, frames: u32, retries: u32, failures: u32) {
        // The tries for a neighbour that has gone say nothing of how busy the air is.
        let collisions = retries.saturating_sub(failures * RETRY_LIMIT);
        self.count_airtime(link, collisions, RETRIED_BYTES);
        let radio = self.radios.of(link.interface);
        radio.counts_retries |= retries > 0;
        if let Some(neighbor) = self.neighbors.get_mut(&link)
            && neighbor.is_confirmed()
            && frames + retries > 0
        {
            let (failed, tries) = (retries + failures, frames + retries);
            neighbor.estimate.frames_counted(tries, self.now);
            if radio.counts_retries {
                neighbor.estimate.tries_counted(failed, tries, self.now);
            }
        }
    }

    fn count_failures(&mut self, link: Link, failures: u32) {
        (self.neighbors.entry(link)).and_modify(|it| it.frame_failed = Some(self.now));
        let Some(neighbor) = self.neighbors.get(&link) else {
            return;
        };
        let is_near = |neighbor: &Neighbor| {
            self.now - neighbor.last_heard < STILL_THERE && !self.is_beyond(neighbor, EDGE)
        };
        let confirmed = neighbor.is_confirmed();
        let last_sent = neighbor.ledger.last_sent();
        let in_use = within(last_sent, self.settings.active_timeout, self.now);
        if !(confirmed && self.is_crowded() && is_near(neighbor)) {
            self.frames_failed(link, failures, confirmed && in_use);
        }
    }
}
