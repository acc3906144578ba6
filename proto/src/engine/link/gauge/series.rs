//! The round trips of one series of probes, and the rate that they show.
//!
//! A padded probe's round trip exceeds a small one's by the time that the padding takes on the air.
//! Waits only ever lengthen a round trip, so the least of each size counts.

use std::time::Duration;

use crate::metric::FAST_KBPS;
use crate::time::millis;

/// The padding begins short, and is long where that takes too little time to tell. With a seal and
/// an IPv6 header, it still fits the least MTU.
const LONG: u16 = 1020;
const SHORT: u16 = 255;
/// A small probe and its answer, with their headers.
const SMALL_BYTES: u16 = 160;
/// A small probe's round trip on the slowest links is longer than this.
const SLOW: Duration = Duration::from_micros(1200);
/// A small probe takes so many times longer on the slowest links than on a fast one.
pub const WEAK: u32 = 5;
/// A small probe that is answered within this time has hardly waited.
const PROMPT: Duration = Duration::from_micros(450);
/// Differences below this are the hosts' noise.
const NOISE: Duration = Duration::from_micros(80);
/// The most padded probes on idle air, and as many more on full air.
const MOST: (f64, f64) = (6.0, 8.0);
/// On air that is less busy than this, probes seldom wait.
const IDLE: f64 = 0.04;
/// The busiest air on which a link is believed to have become slower.
pub const CALM: f64 = 0.35;

/// Timing can't tell higher rates apart.
pub const MAX_KBPS: u32 = 200_000;

/// The rate at which `bytes` take `time`.
pub fn kbps(bytes: u16, time: Duration) -> u32 {
    ((f64::from(bytes) * 8e-3 / time.as_secs_f64()) as u32).clamp(1, MAX_KBPS)
}

/// Backoffs take longer where everything does.
fn noise(quickest: Duration) -> Duration {
    NOISE.max(quickest / 4)
}

fn time_at(kbps: u32) -> Duration {
    millis(u64::from(LONG) * 8) / kbps
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timed {
    pub kbps: u32,
    /// Otherwise the probes may all have waited, and the link may be faster.
    pub is_sure: bool,
}

/// The two least round trips of one size.
#[derive(Clone, Copy, Debug)]
struct Least(Duration, Duration);

impl Least {
    const NONE: Self = Self(Duration::MAX, Duration::MAX);

    fn add(&mut self, sample: Duration) {
        *self = Self(self.0.min(sample), self.1.min(self.0.max(sample)));
    }

    /// Waits differ from one probe to the next, so two that agree have probably had none.
    fn is_firm(self, quickest: Duration) -> bool {
        self.1 < Duration::MAX && self.1 - self.0 <= noise(quickest) + self.0 / 16
    }
}

#[derive(Debug)]
pub struct Series {
    small: Least,
    /// With the longest padding that was tried.
    padded: (u16, Least),
    smalls: u8,
    /// Of padded probes.
    count: u8,
}

impl Series {
    pub const NEW: Self = Self {
        small: Least::NONE,
        padded: (0, Least::NONE),
        smalls: 0,
        count: 0,
    };

    /// Takes the round trip of a probe with `padding`, and returns the padding of the next.
    pub fn add(&mut self, padding: u16, sample: Duration, quickest: Duration) -> u16 {
        if padding == 0 {
            self.small.add(sample);
            self.smalls += 1;
        } else {
            if padding > self.padded.0 {
                self.padded = (padding, Least::NONE);
            }
            self.padded.1.add(sample);
            self.count += 1;
        }
        let is_quick = self.padded.1.0 < self.small.0.saturating_add(quickest.max(PROMPT / 2));
        match padding {
            1.. if !self.is_prompt(quickest) && !self.small.is_firm(quickest) => 0,
            0 if self.is_weak(quickest) && self.smalls < 3 => 0,
            _ if is_quick || self.padded.0 == LONG => LONG,
            _ => SHORT,
        }
    }

    fn is_weak(&self, quickest: Duration) -> bool {
        self.small.0 > SLOW.max(quickest * WEAK)
    }

    fn is_prompt(&self, quickest: Duration) -> bool {
        quickest < PROMPT && self.small.0 < quickest + NOISE * 3
    }

    /// Whether small probes alone show the link to be one of the slowest.
    pub fn is_hopeless(&self, busy: f64, quickest: Duration) -> bool {
        self.is_weak(quickest) && self.smalls >= if busy > CALM { 4 } else { 2 }
    }

    /// The link's rate, once enough is known. `busy` is how full the air is, and `quickest` the
    /// least round trip to any neighbour.
    pub fn outcome(&self, old: Option<u32>, busy: f64, quickest: Duration) -> Option<Timed> {
        let ((padding, padded), count) = (self.padded, f64::from(self.count));
        // A neighbour may be slow to answer, but its probes may as well have waited.
        let is_own = self.small.is_firm(quickest) && (busy < IDLE || quickest >= PROMPT);
        let small = if is_own { self.small.0 } else { quickest };
        let knows_small = is_own || quickest < PROMPT;
        let new = kbps(padding, padded.0.saturating_sub(small));
        // A small probe and its answer have bytes too, which bound the rate from below.
        let bound = kbps(
            SMALL_BYTES,
            self.small.0.saturating_sub(quickest) + NOISE * 3 / 2,
        );
        let new = if quickest < PROMPT {
            new.max(bound)
        } else {
            new
        };
        let time = time_at(new);
        let is_telling = padding == LONG || time > quickest.max(PROMPT / 2) * 4;
        let holds = old.filter(|&old| {
            is_telling && time.abs_diff(time_at(old)) <= time_at(old) / 5 + noise(quickest)
        });
        let is_fast = new >= FAST_KBPS
            && padding == LONG
            && knows_small
            && (small < padded.0 || busy < IDLE || quickest < PROMPT);
        let is_firm = padded.is_firm(quickest) && is_telling && knows_small && small < padded.0;
        let is_sure = holds.is_some() || is_fast || (is_firm && busy < CALM / 2.0);
        // Probes on a very slow link take so much air that a doubt is left for later.
        let is_dear = count > 1.0 && time > quickest * 12 && busy < CALM;
        let kbps = match old {
            Some(old) if is_fast => old.max(new),
            Some(old) if holds.is_some() || new < old && busy > CALM => old,
            _ if !is_sure && quickest < PROMPT => new.max(FAST_KBPS / 6),
            _ => new,
        };
        (is_sure || is_dear || is_firm && count > 3.0 || count >= MOST.0 + MOST.1 * busy)
            .then_some(Timed { kbps, is_sure })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Times a link of `mbps` whose probes wait so many microseconds in turn.
    fn timed(mbps: u64, waits: &[u64], old: Option<u32>, busy: f64) -> Timed {
        let (mut series, mut padding) = (Series::NEW, 0);
        let quickest = Duration::from_micros(250);
        let mut outcomes = waits.iter().cycle().filter_map(|wait| {
            let sample = quickest
                + Duration::from_micros(wait + u64::from(padding + SMALL_BYTES) * 8 / mbps - 53);
            let sent = padding;
            padding = series.add(sent, sample, quickest);
            (sent > 0).then(|| series.outcome(old, busy, quickest))?
        });
        outcomes.next().unwrap()
    }

    #[test]
    fn the_rate_shows_through_waits_and_a_slow_host() {
        for waits in [&[0][..], &[900, 0, 0, 2000, 300], &[700]] {
            let Timed { kbps, is_sure } = timed(12, waits, None, 0.03);
            assert!(
                is_sure && (11_000..13_000).contains(&kbps),
                "{kbps}, {waits:?}"
            );
        }
    }

    #[test]
    fn a_link_is_believed_to_have_slowed_only_on_calm_air() {
        assert!(timed(6, &[0], Some(24_000), 0.1).kbps < 6500);
        assert_eq!(timed(6, &[0], Some(24_000), 0.6).kbps, 24_000);
        assert_eq!(timed(24, &[0], Some(6000), 0.6).kbps, 24_000);
    }
}
