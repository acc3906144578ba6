//! How much traffic the data capture may read, and which flows to sample when there is more.

use std::time::Duration;

use super::filter::{BUCKETS, Class, Sampling};
use crate::time::{Instant, millis};
use crate::util::TokenBucket;

/// A frame costs one unit, and one more for each of these many bytes.
const BYTES_PER_UNIT: usize = 4096;
/// Units a second. A relay sees each packet twice, so this is 12,000 packets a second.
const LIMIT: Rates = Rates {
    all: 24_000,
    one: 24_000,
};
/// TCP mends its own losses, and a download takes all the processor that it is left. So one is
/// sampled well before the data capture is full.
const TCP_LIMIT: Rates = Rates {
    all: 8_000,
    one: 3_000,
};

/// The time over which rates are measured.
const WINDOW: Duration = millis(50);
/// A bucket that costs this much within a window has the window ended early.
const SURGE: u32 = 256;
/// Less than this in a window is too little to call a bucket heavy.
const TRICKLE: u32 = 16;
/// While others are sampled, a bucket stays whole up to this many units a second...
const LIGHT_RATE: f32 = 1_500.0;
/// ...as long as all the whole ones together stay under this share of the limit.
const WHOLE_SHARE: f32 = 1.0 / 3.0;
/// The least samples a second of a bucket, when up to `FULL_SHARES` are sampled. More share.
const SAMPLE_RATE: f32 = 100.0;
const FULL_SHARES: f32 = 4.0;
/// With fewer, a window could hold no sample, and the bucket would seem idle.
const LEAST_SHARE: f32 = 50.0;
const DEEPEST_LEVEL: f32 = 14.0;

/// The units a second that are read whole: of all buckets together, and of any one.
struct Rates {
    all: u32,
    one: u32,
}

#[derive(Clone, Copy, Debug, Default)]
struct Usage {
    frames: u32,
    units: u32,
}

pub(super) struct Budget {
    limit: Rates,
    tokens: TokenBucket,
    shares: [TokenBucket; BUCKETS],
    window_start: Instant,
    usages: [Usage; BUCKETS],
    sampling: Sampling,
}

impl Budget {
    pub fn new(class: Class) -> Self {
        let limit = match class {
            Class::Tcp => TCP_LIMIT,
            Class::Other => LIMIT,
        };
        // The burst covers the backlog after a quarter of a second off the processor.
        let tokens = |rate| TokenBucket::new(rate, rate / 4);
        Self {
            tokens: tokens(limit.all),
            shares: std::array::from_fn(|_| tokens(limit.one)),
            limit,
            window_start: Instant::default(),
            usages: [Usage::default(); BUCKETS],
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
        let usage = &mut self.usages[bucket];
        usage.frames += 1;
        usage.units += units;
        let (spent, tallied) = match self.sampling[bucket] {
            Some(_) => (1, usage.frames),
            None => (units, usage.units),
        };
        let affordable =
            self.tokens.take_many(spent, now) & self.shares[bucket].take_many(spent, now);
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
        let usages = std::mem::take(&mut self.usages);
        self.window_start = now;
        let before = self.sampling;
        let per_second = |bucket: usize, count: u32| {
            count as f32 * (1u32 << before[bucket].unwrap_or(0)) as f32 / elapsed
        };
        let cost = |bucket: usize| per_second(bucket, usages[bucket].units);

        let (all, one) = (self.limit.all as f32, self.limit.one as f32);
        let costs = || (0..BUCKETS).map(cost);
        let has_eased = costs().sum::<f32>() < all / 2.0 && costs().all(|it| it < one * 0.75);
        let calm = !self.is_shedding() || has_eased;
        self.sampling = [None; BUCKETS];
        if calm && !overspent {
            return self.sampling != before;
        }

        let mut heavy: Vec<usize> = (0..BUCKETS).collect();
        heavy.sort_by_key(|&bucket| cost(bucket) as u64);
        let mut whole = 0.0;
        heavy.retain(|&bucket| {
            let trickles = before[bucket].is_none() && usages[bucket].units < TRICKLE;
            let light = cost(bucket) <= LIGHT_RATE && whole + cost(bucket) <= all * WHOLE_SHARE;
            whole += if light { cost(bucket) } else { 0.0 };
            !(trickles || light)
        });
        let share =
            (SAMPLE_RATE * FULL_SHARES / heavy.len() as f32).clamp(LEAST_SHARE, SAMPLE_RATE);
        for bucket in heavy {
            let ideal = (per_second(bucket, usages[bucket].frames) / share).log2();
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

    /// A capture socket that is drained each millisecond.
    struct Run {
        budget: Budget,
        now: Instant,
        offered: [u64; BUCKETS],
    }

    impl Run {
        fn new(class: Class) -> Self {
            let now = Instant::from_origin(millis(9000));
            Self {
                budget: Budget::new(class),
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
        let mut run = Run::new(Class::Other);
        for _ in 0..5 {
            assert_eq!(run.second(&[(5000, 1500); 4]), [5000; 4]);
        }
    }

    #[test]
    fn a_download_is_sampled_both_ways_and_the_flow_beside_it_is_not() {
        let mut run = Run::new(Class::Other);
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
    fn tcp_flows_of_five_hundred_packets_a_second_stay_whole_and_a_slow_download_does_not() {
        let mut run = Run::new(Class::Tcp);
        let shell = [(500, 1500), (500, 1500), (500, 52), (500, 52)];
        assert_eq!(run.second(&shell.repeat(3)), [500; 12]);
        // It is within the limit of all flows together.
        let both = [&shell[..], &[(5000, 1500)]].concat();
        run.second(&both);
        let seen = run.second(&both);
        assert_eq!(seen[..4], [500; 4]);
        assert!(seen[4] < 300, "{seen:?}");
        run.second(&shell);
        assert!(!run.budget.is_shedding());
    }

    #[test]
    fn many_flows_share_the_samples() {
        let mut run = Run::new(Class::Other);
        run.second(&[(4000, 1500); BUCKETS]);
        let seen = run.second(&[(4000, 1500); BUCKETS]);
        assert!(
            seen.iter().sum::<u64>() < 5000 && seen.iter().all(|&seen| seen > 0),
            "{seen:?}"
        );
    }
}
