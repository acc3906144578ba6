//! How likely each rate is for one link, given the pairs of probes that have crossed it.
//!
//! A pair's second frame mostly follows the first at once, and their gap is then the time that it
//! takes. Other senders and retries lengthen some gaps, and a busy host shortens a few. Bayes' rule
//! weighs these causes, so a rate shows after two pairs on calm air and after more on full air.

use std::time::Duration;

use crate::time::Instant;

/// Timing can't tell higher rates apart.
const MAX_KBPS: f64 = 200_000.0;
/// The rates that are considered: so many to an octave, down to 50 kbit/s.
const PER_OCTAVE: f64 = 5.0;
const RATES: usize = 61;
/// What a padded probe has besides its padding, down to the 802.11 header.
pub const HEADERS: u16 = 90;
/// The seconds between two frames of a pair at 802.11g's rates: an acknowledgement, a backoff and a
/// preamble.
const PAUSE: f64 = 150e-6;
/// A gap that nothing has disturbed varies by so many seconds, and this share.
const JITTER: (f64, f64) = (60e-6, 0.06);
/// The share of such gaps on idle air, and on air that is so busy or more.
const UNDISTURBED: (f64, f64) = (0.75, 0.5);
const BUSY: f64 = 0.25;
/// One retry and two make a gap so many times as long. Each is this share of the longer gaps.
const RETRIED: ([f64; 2], f64) = ([2.05, 3.45], 0.15);
/// Half of the other delays are shorter than so many seconds and so many gaps.
const DELAY: (f64, f64) = (1e-3, 1.5);
const SHORTENED: f64 = 0.02;
/// In a second, a rate drifts by this variance in octaves, and jumps with this chance: while links
/// hold still, and while they change.
const STILL: (f64, f64) = (0.0005, 0.0005);
const CHANGING: (f64, f64) = (0.12, 0.01);
/// A rate is known once it lies within so many octaves of the median with this chance.
const KNOWN: (f64, f64) = (0.5, 0.85);

/// What one pair has shown.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub padding: u16,
    /// Between the two arrivals.
    pub gap: Duration,
}

/// What is known of the channel.
#[derive(Clone, Copy, Debug)]
pub struct Channel {
    pub busy: f64,
    /// How many times longer than on 802.11g everything takes, and at least 1.
    pub slowdown: f64,
    /// Whether links have lately changed their rates.
    pub is_changing: bool,
}

impl Sample {
    fn expected_gap(self, kbps: f64, channel: Channel) -> f64 {
        let time = (f64::from(self.padding) + f64::from(HEADERS)) * 8e-3 / kbps;
        time + time.min(PAUSE * channel.slowdown)
    }

    /// The density of this gap on a link of `kbps`.
    fn likelihood(self, kbps: f64, channel: Channel) -> f64 {
        let expected = self.expected_gap(kbps, channel);
        let excess = self
            .gap
            .as_secs_f64()
            .max(self.expected_gap(MAX_KBPS, channel))
            - expected;
        let jitter = JITTER.0 * channel.slowdown + JITTER.1 * expected;
        let ((idle, full), (lengths, share)) = (UNDISTURBED, RETRIED);
        let undisturbed = idle + (full - idle) * (channel.busy / BUSY).min(1.0);
        let retried = lengths.map(|times| bell(excess - (times - 1.0) * expected, jitter * times));
        let delay = DELAY.0 * channel.slowdown + DELAY.1 * expected;
        let delayed = (1.0 - 2.0 * share) * delay / (delay + excess).powi(2);
        let disturbed = match excess > 0.0 {
            true => (1.0 - undisturbed) * (share * retried.iter().sum::<f64>() + delayed),
            false => SHORTENED / (expected + jitter),
        };
        undisturbed * bell(excess, jitter) + disturbed
    }
}

/// The normal distribution's density.
fn bell(distance: f64, deviation: f64) -> f64 {
    (-0.5 * (distance / deviation).powi(2)).exp() / (deviation * std::f64::consts::TAU.sqrt())
}

fn kbps_at(index: f64) -> f64 {
    MAX_KBPS / (index / PER_OCTAVE).exp2()
}

/// The chance of each rate, the highest first.
#[derive(Clone, Debug)]
pub struct Chances([f64; RATES]);

/// One link's chances: if links hold still, and if they change.
#[derive(Clone, Debug)]
pub struct Belief {
    still: Chances,
    changing: Chances,
    updated: Option<Instant>,
}

impl Default for Belief {
    fn default() -> Self {
        let even = Chances([1.0 / RATES as f64; RATES]);
        Self {
            still: even.clone(),
            changing: even,
            updated: None,
        }
    }
}

impl Belief {
    /// Returns how many times better it is explained if links change.
    pub fn add(&mut self, sample: Sample, channel: Channel, now: Instant) -> f64 {
        self.update(|kbps| sample.likelihood(kbps, channel), now)
    }

    /// The same for a pair that has had no answer for this long, as the slowest links' often haven't.
    pub fn add_silence(&mut self, sample: Sample, channel: Channel, now: Instant) -> f64 {
        let usual = 0.05 + 0.5 * channel.busy;
        let slow = |kbps| sample.expected_gap(kbps, channel) * 20.0 / sample.gap.as_secs_f64();
        self.update(|kbps| usual + (1.0 - usual) * slow(kbps).min(1.0), now)
    }

    fn update(&mut self, likelihood: impl Fn(f64) -> f64, now: Instant) -> f64 {
        let seconds = (now - self.updated.replace(now).unwrap_or(now)).as_secs_f64();
        let likelihoods = std::array::from_fn(|index| likelihood(kbps_at(index as f64)));
        self.still.age(STILL, seconds);
        self.changing.age(CHANGING, seconds);
        self.changing.weigh(&likelihoods) / self.still.weigh(&likelihoods)
    }

    pub fn chances(&self, is_changing: bool) -> &Chances {
        if is_changing {
            &self.changing
        } else {
            &self.still
        }
    }
}

impl Chances {
    fn age(&mut self, (drift, jumps): (f64, f64), seconds: f64) {
        let deviation = PER_OCTAVE * (drift * seconds).sqrt() + 1e-3;
        let spread: [_; RATES] = std::array::from_fn(|steps| bell(steps as f64, deviation));
        let mut drifted = [0.0; RATES];
        for (from, chance) in self.0.into_iter().enumerate() {
            let share = chance / (0..RATES).map(|to| spread[from.abs_diff(to)]).sum::<f64>();
            (0..RATES).for_each(|to| drifted[to] += share * spread[from.abs_diff(to)]);
        }
        let jumped = (jumps * seconds).clamp(1e-9, 0.5);
        self.0 = drifted.map(|it| it * (1.0 - jumped) + jumped / RATES as f64);
    }

    /// Returns how likely the evidence was.
    fn weigh(&mut self, likelihoods: &[f64; RATES]) -> f64 {
        let joint: [_; RATES] = std::array::from_fn(|index| self.0[index] * likelihoods[index]);
        let total = joint.iter().sum();
        self.0 = joint.map(|it| it / total);
        total
    }

    /// The place among the rates that has `share` of the chances before it.
    fn quantile(&self, mut share: f64) -> f64 {
        for (index, &chance) in self.0.iter().enumerate() {
            if share < chance {
                return (index as f64 + share / chance - 0.5).max(0.0);
            }
            share -= chance;
        }
        (RATES - 1) as f64
    }

    /// The median.
    pub fn kbps(&self) -> u32 {
        kbps_at(self.quantile(0.5)) as u32
    }

    /// Whether more pairs would add little. Above `ample_kbps`, and below `useless_kbps`, it doesn't
    /// matter what the rate is.
    pub fn is_known(&self, useless_kbps: u32, ample_kbps: u32) -> bool {
        let (useless, ample) = (f64::from(useless_kbps), f64::from(ample_kbps));
        let octaves = |index: f64| kbps_at(index).max(useless).min(ample).log2();
        let median = octaves(self.quantile(0.5));
        let near = (self.0.iter().enumerate())
            .filter(|&(index, _)| (octaves(index as f64) - median).abs() <= KNOWN.0);
        near.map(|(_, chance)| chance).sum::<f64>() >= KNOWN.1
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::millis;

    const CALM: Channel = Channel {
        busy: 0.0,
        slowdown: 1.0,
        is_changing: false,
    };

    /// Takes pairs with these gaps in microseconds, 0.4 s apart, and returns the odds of each.
    fn feed(belief: &mut Belief, gaps: &[u64]) -> Vec<f64> {
        let add = |&gap| {
            let (padding, gap) = (1020, Duration::from_micros(gap));
            let now = belief.updated.unwrap_or_default() + millis(400);
            belief.add(Sample { padding, gap }, CALM, now)
        };
        gaps.iter().map(add).collect()
    }

    #[test]
    fn a_rate_shows_through_gaps_that_others_have_lengthened() {
        // 24 Mb/s, and 6.
        for (gaps, rates) in [
            ([2900, 530, 1080, 510], 20_000..28_000),
            ([1650, 5200, 1620, 1600], 5_000..7_000),
        ] {
            let mut belief = Belief::default();
            feed(&mut belief, &gaps[..1]);
            assert!(!belief.still.is_known(1000, 50_000));
            feed(&mut belief, &gaps[1..]);
            assert!(belief.still.is_known(1000, 50_000));
            assert!(rates.contains(&belief.still.kbps()), "{gaps:?}");
        }
    }

    #[test]
    fn a_rate_that_falls_speaks_for_change_and_one_that_holds_against() {
        let odds = |gaps: &[u64]| feed(&mut Belief::default(), gaps).iter().product::<f64>();
        assert!(odds(&[520; 8]) < 0.5);
        assert!(odds(&[520, 520, 650, 650, 890, 890, 1630, 1630]) > 10.0);
    }

    #[test]
    fn absurd_gaps_leave_a_rate_that_can_be_corrected() {
        let mut belief = Belief::default();
        let odds = feed(
            &mut belief,
            &[0, 0, 0, 600_000, 0, 600_000, 600_000, 600_000],
        );
        assert!(odds.iter().all(|it| it.is_normal()), "{odds:?}");
        feed(&mut belief, &[520; 5]);
        assert!((20_000..28_000).contains(&belief.still.kbps()));
    }
}
