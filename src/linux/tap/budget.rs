//! How much traffic the tap may read, and which flows to sample when there is more.

use std::time::Duration;

use super::filter::{BUCKETS, Class, Sampling};
use crate::linux::allowance::Allowance;
use crate::time::{Instant, millis};

/// A frame costs one unit, and one more for each of these many bytes.
const BYTES_PER_UNIT: usize = 4096;
/// Units a second. A relay sees each packet twice, so this is 12,000 packets a second.
const RATE: u32 = 24_000;
/// The same for TCP, which mends its own losses and takes all the processor that it is left.
const TCP_RATE: u32 = 8_000;

/// The time over which rates are measured.
const WINDOW: Duration = millis(50);
/// A bucket that costs this much within a window has the window ended early.
const SURGE: u32 = 256;
/// Less than this in a window is too little to call a bucket heavy.
const TRICKLE: u32 = 16;
/// While others are sampled, a bucket stays whole up to this many units a second...
const LIGHT_RATE: f32 = 1_500.0;
/// ...as long as all the whole ones together stay under this share of the rate.
const WHOLE_SHARE: f32 = 0.25;
/// The least samples a second of a bucket, when up to `FULL_SHARES` are sampled. More share.
const SAMPLE_RATE: f32 = 100.0;
const FULL_SHARES: f32 = 4.0;
/// With fewer, a window could hold no sample, and the bucket would seem idle.
const LEAST_SHARE: f32 = 50.0;
const DEEPEST_LEVEL: f32 = 14.0;

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    frames: u32,
    units: u32,
}

pub(super) struct Budget {
    rate: f32,
    allowance: Allowance,
    window_start: Instant,
    tallies: [Tally; BUCKETS],
    sampling: Sampling,
}

impl Budget {
    pub fn new(class: Class) -> Self {
        let rate = match class {
            Class::Tcp => TCP_RATE,
            Class::Other => RATE,
        };
        Self {
            rate: rate as f32,
            // The burst covers the backlog after a quarter of a second off the processor.
            allowance: Allowance::new(rate, rate / 4),
            window_start: Instant::default(),
            tallies: [Tally::default(); BUCKETS],
            sampling: [None; BUCKETS],
        }
    }

    pub fn sampling(&self) -> &Sampling {
        &self.sampling
    }

    pub fn is_shedding(&self) -> bool {
        self.sampling.iter().any(Option::is_some)
    }

    /// Counts a frame that passed the filter. Returns whether the sampling has changed.
    pub fn count(&mut self, bucket: usize, length: usize, now: Instant) -> bool {
        let units = 1 + (length / BYTES_PER_UNIT) as u32;
        let tally = &mut self.tallies[bucket];
        tally.frames += 1;
        tally.units += units;
        let (spent, tallied) = match self.sampling[bucket] {
            Some(_) => (1, tally.frames),
            None => (units, tally.units),
        };
        let affordable = self.allowance.take_many(spent, now);
        // What is read within one drain is a backlog, and tells nothing of the present rate.
        let measurable = now > self.window_start;
        let urgent = if self.is_shedding() {
            tallied >= SURGE
        } else {
            !affordable
        };
        urgent && measurable && self.plan(now, !affordable)
    }

    /// Ends the window if it is over. Returns whether the sampling has changed.
    pub fn review(&mut self, now: Instant) -> bool {
        if now - self.window_start < WINDOW {
            return false;
        }
        self.plan(now, false)
    }

    fn plan(&mut self, now: Instant, overspent: bool) -> bool {
        let elapsed = (now - self.window_start)
            .clamp(millis(1), 2 * WINDOW)
            .as_secs_f32();
        let tallies = std::mem::take(&mut self.tallies);
        self.window_start = now;
        let before = self.sampling;
        let per_second = |bucket: usize, count: u32| {
            count as f32 * (1u32 << before[bucket].unwrap_or(0)) as f32 / elapsed
        };
        let cost = |bucket: usize| per_second(bucket, tallies[bucket].units);

        let calm = !self.is_shedding() || (0..BUCKETS).map(cost).sum::<f32>() < self.rate / 2.0;
        self.sampling = [None; BUCKETS];
        if calm && !overspent {
            return self.sampling != before;
        }

        let mut heavy: Vec<usize> = (0..BUCKETS).collect();
        heavy.sort_by_key(|&bucket| cost(bucket) as u64);
        let mut whole = 0.0;
        heavy.retain(|&bucket| {
            let trickles = before[bucket].is_none() && tallies[bucket].units < TRICKLE;
            let light =
                cost(bucket) <= LIGHT_RATE && whole + cost(bucket) <= self.rate * WHOLE_SHARE;
            whole += if light { cost(bucket) } else { 0.0 };
            !(trickles || light)
        });
        let share =
            (SAMPLE_RATE * FULL_SHARES / heavy.len() as f32).clamp(LEAST_SHARE, SAMPLE_RATE);
        for bucket in heavy {
            let ideal = (per_second(bucket, tallies[bucket].frames) / share).log2();
            // Each change costs a new filter, so a level stays until it is clearly wrong.
            let kept = before[bucket].filter(|&it| (0.0..1.5).contains(&(ideal - f32::from(it))));
            self.sampling[bucket] = kept.or(Some(ideal.clamp(0.0, DEEPEST_LEVEL) as u8));
        }
        self.sampling != before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A tap that is drained each millisecond.
    struct Run {
        budget: Budget,
        now: Instant,
        offered: [u64; BUCKETS],
    }

    impl Run {
        fn new() -> Self {
            let now = Instant::from_origin(millis(9000));
            Self {
                budget: Budget::new(Class::Other),
                now,
                offered: [0; BUCKETS],
            }
        }

        /// Offers flows of (frames a second, length) for a second. Returns how many got through.
        fn second(&mut self, flows: &[(u64, usize)]) -> Vec<u64> {
            let mut seen = vec![0; flows.len()];
            for tick in 0..1000 {
                self.now = self.now + millis(1);
                for (bucket, &(rate, length)) in flows.iter().enumerate() {
                    let level = self.budget.sampling[bucket].unwrap_or(0);
                    for _ in rate * tick / 1000..rate * (tick + 1) / 1000 {
                        self.offered[bucket] += 1;
                        if self.offered[bucket].is_multiple_of(1 << level) {
                            seen[bucket] += 1;
                            self.budget.count(bucket, length, self.now);
                        }
                    }
                }
                self.budget.review(self.now);
            }
            seen
        }
    }

    #[test]
    fn a_relay_misses_nothing_of_five_thousand_packets_a_second_each_way() {
        let mut run = Run::new();
        for _ in 0..5 {
            assert_eq!(run.second(&[(5000, 1500); 4]), [5000; 4]);
        }
    }

    #[test]
    fn a_download_is_sampled_both_ways_and_the_flow_beside_it_is_not() {
        let mut run = Run::new();
        let flows = [(30_000, 65_000), (15_000, 52), (500, 1500)];
        assert_eq!(run.second(&flows)[2], 500);
        let seen = run.second(&flows);
        assert!(
            seen[..2].iter().all(|seen| (100..300).contains(seen)),
            "{seen:?}"
        );
        assert_eq!(seen[2], 500);
        run.second(&[]);
        assert!(!run.budget.is_shedding());
    }

    #[test]
    fn many_flows_share_the_samples() {
        let mut run = Run::new();
        run.second(&[(4000, 1500); BUCKETS]);
        let seen = run.second(&[(4000, 1500); BUCKETS]);
        assert!(
            seen.iter().sum::<u64>() < 5000 && seen.iter().all(|&seen| seen > 0),
            "{seen:?}"
        );
    }
}
