//! When one link is to be timed, and what is made of each finding.

use std::time::Duration;

use super::floor::Floor;
use super::series::{Finding, Series};
use crate::metric::{FAST_KBPS, LinkEstimate};
use crate::time::{Instant, millis, seconds, within};

/// The time until a link is timed again, if it has carried so many packets and if not. It doubles
/// so many times, for as long as no link changes.
const PACKETS: u32 = 25;
const IN_USE: (Duration, u8) = (seconds(1), 2);
const UNUSED: (Duration, u8) = (seconds(3), 5);
/// The same for a link whose rate has never been shown.
const IN_DOUBT: (Duration, u8) = (millis(300), 2);
/// How long a link is left to a neighbour that has just begun to time it.
const POSTPONED: Duration = millis(200);
/// The guess at an open link's slowness starts from the first of these, and is at least the second.
const GUESS: (f64, f64) = (1.7, 1.45);
/// The guess moves this far towards what the tries have shown, and half of that after so many.
const GUESS_WEIGHT: (f64, f64) = (0.7, 4.0);

#[derive(Debug, Default)]
pub struct Schedule {
    pub(super) series: Option<Series>,
    pub(super) floor: Floor,
    /// When the last series ended.
    ended: Option<Instant>,
    /// Series in a row that have changed nothing.
    repeats: u8,
    /// When the neighbour last timed the link from its end.
    pub(super) postponed: Option<Instant>,
    /// Data packets since the last series.
    packets: u32,
}

impl Schedule {
    pub fn count_packet(&mut self) {
        self.packets = self.packets.saturating_add(1);
    }

    pub(super) fn is_new(&self) -> bool {
        self.ended.is_none()
    }

    pub(super) fn tries(&self) -> u8 {
        self.series.map_or(0, |it| it.tries)
    }

    /// Whether a link that seems hopeless is worth a whole series.
    pub(super) fn matters(&self, estimate: &LinkEstimate) -> bool {
        let was_fast = estimate.timed_kbps.map(|kbps| kbps > FAST_KBPS / 2);
        self.packets > 0 || was_fast.unwrap_or(estimate.is_heard_well)
    }

    /// Whether a try is due. Everything takes `slowdown` times longer.
    pub(super) fn is_due(
        &self,
        estimate: &LinkEstimate,
        in_use: bool,
        is_changing: bool,
        slowdown: f64,
        now: Instant,
    ) -> bool {
        let waits = |at, span: Duration| within(at, span.mul_f64(slowdown), now);
        let postponed = self.postponed.filter(|_| !in_use);
        if self.series.is_some() || self.is_new() {
            return !waits(postponed, POSTPONED);
        }
        let doubled = |(first, most): (Duration, u8)| first * (1 << self.repeats.min(most));
        let usual = if in_use && self.packets >= PACKETS {
            IN_USE
        } else {
            UNUSED
        };
        let interval = match estimate.timed_kbps {
            None if self.repeats <= IN_DOUBT.1 => doubled(IN_DOUBT),
            _ if is_changing => usual.0,
            _ => doubled(usual),
        };
        !waits(self.ended.max(postponed), interval)
    }

    /// Takes what a try has shown of a link whose rate is open.
    pub(super) fn guess(&self, estimate: &mut LinkEstimate) {
        let Some(series) = self.series.filter(|_| estimate.timed_kbps.is_none()) else {
            return;
        };
        let most = f64::from(estimate.reference_kbps()) / f64::from(series.least_kbps());
        let tries = f64::from(series.tries);
        let weight = GUESS_WEIGHT.0 * tries / (tries + GUESS_WEIGHT.1);
        let guess = (GUESS.0 * (most / GUESS.0).powf(weight)).min(most);
        if self.is_new() || Some(most) < estimate.guessed_slowness {
            estimate.guessed_slowness = Some(guess.max(GUESS.1));
        }
    }

    /// Ends a series, and updates the link's rate. True if the link seems to have changed, rather
    /// than to have been misjudged.
    pub(super) fn end(
        &mut self,
        finding: Finding,
        estimate: &mut LinkEstimate,
        now: Instant,
    ) -> bool {
        let old = estimate.timed_kbps;
        estimate.timed_kbps = match finding {
            Finding::Rate(kbps) => Some(kbps),
            Finding::Between(least, greatest) => old.map(|old| old.max(least).min(greatest)),
        };
        let rates = old.zip(estimate.timed_kbps);
        let differs = |(old, new): (u32, u32)| {
            old.min(new) < FAST_KBPS && old.max(new) > old.min(new) * 3 / 2
        };
        let is_news = rates.map_or(estimate.timed_kbps.is_some() || self.is_new(), differs);
        // Waits make a first finding too low, never too high.
        let has_changed = is_news
            && rates.is_some_and(|(old, new)| new < old || self.repeats > 0)
            && !within(self.ended, IN_USE.0 / 2, now);
        *self = Self {
            repeats: if is_news {
                0
            } else {
                self.repeats.saturating_add(1)
            },
            ended: Some(now),
            floor: self.floor,
            ..Self::default()
        };
        has_changed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_moves_only_as_far_as_a_finding_demands() {
        let (mut schedule, mut estimate) = (Schedule::default(), LinkEstimate::default());
        let (mut now, mut rates) = (Instant::default(), Vec::new());
        for finding in [
            Finding::Between(2000, 100_000),
            Finding::Rate(12_000),
            Finding::Rate(24_000),
            Finding::Between(2000, 100_000),
            Finding::Between(2000, 6000),
        ] {
            now = now + seconds(3);
            let has_changed = schedule.end(finding, &mut estimate, now);
            rates.push((estimate.timed_kbps.unwrap_or(0) / 1000, has_changed));
        }
        let expected = [(0, false), (12, false), (24, false), (24, false), (6, true)];
        assert_eq!(rates, expected);
    }
}
