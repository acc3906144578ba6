//! When one link is to be timed, and what is made of each pair.

use std::time::Duration;

use super::belief::{Belief, Channel, HEADERS, Sample};
use crate::metric::{FAST_KBPS, LinkEstimate};
use crate::time::{Instant, millis, within};

/// The time until a link is timed again, if it has carried so many packets and if not. It doubles
/// so many times, for as long as no link changes.
const PACKETS: u32 = 10;
const IN_USE: (Duration, u8) = (millis(400), 3);
const UNUSED: (Duration, u8) = (millis(1500), 6);
/// While links change, the time doubles only for those that are far from mattering. In times the
/// reference rate's: under the first, over the second, and for a link in use over the third.
const SLOWNESS: (f64, f64, f64) = (0.5, 2.5, 8.0);
/// How long a link is left to a neighbour that has just timed it.
const POSTPONED: Duration = millis(200);
/// A series has at least so many pairs while the link has no rate, and at most so many.
const PAIRS: (u8, u8) = (2, 12);
/// The most padding still fits the least MTU with a seal and an IPv6 header. Slow links get less,
/// so that it takes about this long.
const PADDING: u16 = 1020;
const PADDING_TIME: Duration = Duration::from_micros(900);
/// Until a link's rate is known, it is taken to be at least so many times slower than a fast one.
const LEAST_GUESS: f64 = 1.3;
/// A rate needn't be known exactly if it is so many times under the reference.
const USELESS: u32 = 3;
/// A rate that has changed by this factor is news.
const NEWS: f64 = 1.6;

#[derive(Debug, Default)]
pub struct Schedule {
    belief: Belief,
    /// Its median.
    kbps: u32,
    /// The pairs of the series that is under way, and the last of them that had no answer.
    pairs: u8,
    silences: u8,
    /// Series in a row that have ended in silence.
    failures: u8,
    /// When the last series ended.
    ended: Option<Instant>,
    /// The rate when it was last news, and the series since then.
    settled_kbps: Option<u32>,
    repeats: u8,
    /// When the neighbour last timed the link from its end.
    postponed: Option<Instant>,
    /// The nonce of its last leading probe, and when that arrived.
    pub(super) lead: Option<(u32, Instant)>,
    /// Data packets since the last series.
    packets: u32,
}

/// What has come of a pair.
#[derive(Clone, Copy, Debug)]
pub(super) enum Outcome {
    Timed(Sample),
    /// The same for a pair that the neighbour has sent. The two directions mostly have one rate.
    Inbound(Sample),
    /// The gap is the time that was waited.
    Silence(Sample),
}

impl Schedule {
    pub fn count_packet(&mut self) {
        self.packets = self.packets.saturating_add(1);
    }

    pub(super) fn is_new(&self) -> bool {
        self.ended.is_none()
    }

    /// Whether it was last timed well before `time`, so that was no answer to a pair.
    pub(super) fn is_older_than(&self, time: Instant) -> bool {
        self.ended.is_none_or(|at| at + millis(100) < time)
    }

    pub(super) fn pairs(&self) -> u8 {
        self.pairs
    }

    pub(super) fn padding(&self, estimate: &LinkEstimate, slowdown: f64) -> u16 {
        let bytes = match self.is_new() && self.pairs == 0 {
            true => PADDING * u16::from(estimate.is_heard_well),
            false => {
                let bits = f64::from(self.kbps) * 1e3 * PADDING_TIME.as_secs_f64() * slowdown;
                ((bits / 8.0) as u16).saturating_sub(HEADERS)
            }
        };
        bytes.clamp(1, PADDING)
    }

    /// Whether a pair is due. Everything takes `slowdown` times longer.
    pub(super) fn is_due(
        &self,
        estimate: &LinkEstimate,
        in_use: bool,
        is_changing: bool,
        slowdown: f64,
        now: Instant,
    ) -> bool {
        if self.pairs > 0 || self.is_new() {
            return in_use || !within(self.postponed, POSTPONED.mul_f64(slowdown), now);
        }
        let in_use = in_use && self.packets >= PACKETS;
        let (first, most) = if in_use { IN_USE } else { UNUSED };
        let slowness = f64::from(estimate.reference_kbps()) / f64::from(self.kbps);
        let (ample, poor, useless) = SLOWNESS;
        let doublings = match is_changing {
            true if in_use && slowness < useless => u8::from(slowness < ample),
            true if slowness > poor => 1 + u8::from(slowness >= poor * 2.0),
            true => u8::from(slowness < ample) + self.failures.min(2),
            false => self.repeats.min(most),
        };
        !within(
            self.ended,
            (first * (1 << doublings)).mul_f64(slowdown),
            now,
        )
    }

    /// Updates the link's rate. Returns how many times likelier the outcome is if links change.
    pub(super) fn add(
        &mut self,
        outcome: Outcome,
        channel: Channel,
        estimate: &mut LinkEstimate,
        now: Instant,
    ) -> f64 {
        let odds = match outcome {
            Outcome::Inbound(sample) => {
                self.postponed = Some(now);
                self.belief.add(sample, channel, now)
            }
            Outcome::Timed(sample) => self.belief.add(sample, channel, now),
            Outcome::Silence(sample) => self.belief.add_silence(sample, channel, now),
        };
        let chances = self.belief.chances(channel.is_changing);
        estimate.is_changing = channel.is_changing;
        self.kbps = chances.kbps();
        let is_silent = matches!(outcome, Outcome::Silence(_));
        self.silences = if is_silent { self.silences + 1 } else { 0 };
        self.pairs += 1;
        let (kbps, fast) = (self.kbps, estimate.reference_kbps());
        let is_known = (self.pairs >= PAIRS.0 || !self.is_new())
            && !is_silent
            && chances.is_known(fast / USELESS, fast + fast / 5);
        if is_known || estimate.timed_kbps.is_some() {
            estimate.timed_kbps = Some(kbps);
        } else {
            estimate.guessed_slowness = Some((f64::from(fast) / f64::from(kbps)).max(LEAST_GUESS));
        }
        // Silence is costly, and only a link that has seemed useful is forgiven it once.
        let is_forgiven = self.silences == 1 && self.pairs > 1 && kbps > fast / USELESS;
        if is_known || self.pairs >= PAIRS.1 || (is_silent && !is_forgiven) {
            self.end_series(is_known, now);
        }
        odds
    }

    fn end_series(&mut self, is_known: bool, now: Instant) {
        let differs = |old: u32| {
            let (low, high) = (old.min(self.kbps), old.max(self.kbps));
            low < FAST_KBPS * 3 / 2 && f64::from(high) > f64::from(low) * NEWS
        };
        self.repeats = self.repeats.saturating_add(1);
        if is_known && self.settled_kbps.is_none_or(differs) {
            (self.settled_kbps, self.repeats) = (Some(self.kbps), 0);
        }
        self.failures = match self.silences {
            0 => 0,
            _ => self.failures.saturating_add(1),
        };
        (self.pairs, self.silences, self.packets, self.ended) = (0, 0, 0, Some(now));
    }
}
