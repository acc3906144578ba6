//! The tries at timing one link, and the rate that they show.
//!
//! A try is a small probe and, if that is answered promptly, a padded one. Each round trip bounds
//! the time that the link takes for the padding. Waits only ever lengthen a round trip, so the
//! least counts: one try can show that a link is fast, but it takes several to show that it is slow.

use std::time::Duration;

use super::floor::{Floor, noise};
use crate::metric::FAST_KBPS;
use crate::time::millis;

/// With a seal and an IPv6 header, it still fits the least MTU.
pub const PADDING: u16 = 1020;
/// The padding is so many times as long as a small probe and its answer, with their headers.
const LONGER: u32 = 5;
/// Timing can't tell higher rates apart.
pub const MAX_KBPS: u32 = 200_000;
/// A small probe is prompt if it is late by at most so many times the noise.
const PROMPT: u32 = 5;
/// The tries and the padded probes that show a rate: a first or higher one, a lower one while links
/// are changing, and a lower one while they aren't. Full air adds so many tries.
const FIRST: (u8, u8) = (3, 2);
const LOWER: (u8, u8) = (4, 2);
const UNEXPECTED: (u8, u8) = (10, 4);
const MORE_IF_BUSY: f64 = 12.0;
/// The bounds give a rate once the lower time is this share of the higher.
const TIGHT: f64 = 0.6;
/// A link is hopeless if the padding may take so many of the quickest round trips.
const HOPELESS: u32 = 25;
/// On busier air, a rate is only checked for having collapsed, unless links are changing.
const CROWDED: f64 = 0.3;

/// The rate at which `bytes` take `time`.
pub fn kbps(bytes: u16, time: Duration) -> u32 {
    ((f64::from(bytes) * 8e-3 / time.as_secs_f64()) as u32).clamp(1, MAX_KBPS)
}

fn time_at(kbps: u32) -> Duration {
    millis(u64::from(PADDING) * 8) / kbps
}

/// What is known of the channel during a try.
#[derive(Clone, Copy, Debug)]
pub struct Channel {
    /// The least round trip to any neighbour.
    pub quickest: Duration,
    pub busy: f64,
    /// Whether links have lately changed their rates.
    pub is_changing: bool,
}

impl Channel {
    /// The wait that every probe of a series may have had. In a still mesh under load, a link that
    /// is wrongly taken for slow does more harm than one that is wrongly taken for fast.
    fn wait(self) -> Duration {
        let most = if self.is_changing { 4.0 } else { 60.0 };
        (self.quickest).mul_f64((self.busy + 200.0 * self.busy.powi(4)).min(most))
    }

    fn is_still_and_crowded(self) -> bool {
        self.busy > CROWDED && !self.is_changing
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Rate(u32),
    /// The probes may all have waited. The rate is at least the first, and at most the second.
    Between(u32, u32),
}

#[derive(Clone, Copy, Debug)]
pub struct Series {
    /// The rate that the link had.
    old: Option<u32>,
    pub tries: u8,
    pub padded: u8,
    /// The padding takes at most this time.
    most: Duration,
    /// It most likely takes at least these, going by the small probes and by the padded ones.
    likely: (Duration, Duration),
}

impl Series {
    pub fn new(old: Option<u32>) -> Self {
        Self {
            old,
            tries: 0,
            padded: 0,
            most: Duration::MAX,
            likely: (Duration::MAX, Duration::MAX),
        }
    }

    /// Begins a try with a small probe's round trip. True if a padded one is worth its air.
    pub fn add_small(&mut self, sample: Duration, floor: &Floor, channel: Channel) -> bool {
        let floor = floor.get(channel.quickest);
        let excess = sample.saturating_sub(floor);
        self.tries = self.tries.saturating_add(1);
        self.most = self.most.min(sample * LONGER);
        let likely = excess.saturating_sub(channel.wait() + noise(floor));
        self.likely.0 = self.likely.0.min(likely * LONGER);
        excess <= noise(floor) * PROMPT && !(self.old.is_some() && channel.is_still_and_crowded())
    }

    pub fn add_padded(&mut self, sample: Duration, floor: &Floor, channel: Channel) {
        // The quickest of all round trips was a lucky one.
        let floor = floor.get(channel.quickest);
        let usual = floor.max(channel.quickest + noise(channel.quickest));
        let time = (sample.saturating_sub(usual)).max(sample.saturating_sub(floor) * 3 / 4);
        self.padded = self.padded.saturating_add(1);
        self.most = self.most.min(time);
        self.likely.1 = self.likely.1.min(time.saturating_sub(channel.wait()));
    }

    /// The rate that the link is known to reach.
    pub fn least_kbps(&self) -> u32 {
        kbps(PADDING, self.most)
    }

    /// The outcome, once there is one. Probes on the weakest links take so much air that one is
    /// given up at once, unless it `matters`.
    pub fn finding(&self, matters: bool, channel: Channel) -> Option<Finding> {
        let least = self.least_kbps();
        let is_hopeless = !matters && self.most > channel.quickest * HOPELESS;
        let holds = |&old: &u32| {
            self.most.abs_diff(time_at(old)) <= time_at(old) / 5 + noise(channel.quickest)
        };
        let is_unremarkable = channel.is_still_and_crowded() && self.likely.0.is_zero();
        if least >= FAST_KBPS {
            return Some(Finding::Rate(least));
        } else if let Some(old) = self.old.filter(holds) {
            return Some(Finding::Rate(old));
        } else if is_hopeless || (self.old.is_some() && is_unremarkable) {
            return Some(Finding::Between(least, MAX_KBPS));
        }
        let (tries, padded) = match self.old.is_some_and(|old| old > least) {
            false => FIRST,
            true if channel.is_changing => LOWER,
            true => UNEXPECTED,
        };
        // Padded probes that are slower than the small ones allow have waited.
        let counts = self.padded >= padded && self.likely.1 <= self.most * 3 / 2;
        let likely = (self.likely.1 * u32::from(counts)).max(self.likely.0);
        (self.tries >= tries + (MORE_IF_BUSY * channel.busy) as u8).then(|| {
            match likely >= self.most.mul_f64(TIGHT) {
                true => Finding::Rate(least),
                false => Finding::Between(least, kbps(PADDING, likely)),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUICKEST: Duration = Duration::from_micros(250);

    /// Times a link of `mbps` whose probes wait so many microseconds in turn.
    fn timed(mbps: u64, waits: &[u64], old: Option<u32>, busy: f64, is_changing: bool) -> Finding {
        let (mut series, mut floor) = (Series::new(old), Floor::default());
        let channel = Channel {
            quickest: QUICKEST,
            busy,
            is_changing,
        };
        let mut waits = waits.iter().cycle();
        let mut trip = |bytes: u64| {
            QUICKEST + Duration::from_micros(waits.next().unwrap() + (bytes + 200) * 8 / mbps - 66)
        };
        loop {
            let small = trip(0);
            floor.add(small, busy);
            if series.add_small(small, &floor, channel) {
                series.add_padded(trip(PADDING.into()), &floor, channel);
            }
            if let Some(finding) = series.finding(true, channel) {
                return finding;
            }
        }
    }

    fn is_about(mbps: u32, finding: Finding) -> bool {
        matches!(finding, Finding::Rate(kbps) if kbps.abs_diff(mbps * 1000) < mbps * 150)
    }

    #[test]
    fn the_rate_shows_through_waits() {
        for waits in [&[0][..], &[900, 0, 0, 0, 2000]] {
            let finding = timed(12, waits, None, 0.03, false);
            assert!(is_about(12, finding), "{finding:?}, {waits:?}");
        }
    }

    #[test]
    fn a_slow_host_is_not_taken_for_a_slow_link() {
        let finding = timed(24, &[2000], Some(24_000), 0.03, false);
        assert!(is_about(24, finding), "{finding:?}");
    }

    #[test]
    fn on_crowded_air_a_link_is_believed_to_have_slowed_only_while_links_change() {
        assert!(is_about(6, timed(6, &[0], Some(24_000), 0.1, false)));
        let greatest = |is_changing| match timed(1, &[0, 4000], Some(24_000), 0.6, is_changing) {
            Finding::Rate(kbps) | Finding::Between(_, kbps) => kbps,
        };
        assert!(greatest(false) > 24_000 && greatest(true) < 6000);
    }
}
