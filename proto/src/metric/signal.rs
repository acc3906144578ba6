//! Signal strength: Enhanced_AOMDV's RSSI index, and what a weak or falling signal costs.

use std::time::Duration;

use crate::time::{Instant, seconds};

/// A received signal strength.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Dbm(pub i8);

/// The index rises by one at each of these. They crowd near the noise floor, where a decibel
/// decides whether frames arrive.
const STEPS: [i8; 20] = [
    -90, -89, -88, -87, -86, -85, -83, -81, -79, -77, -75, -72, -69, -66, -63, -59, -55, -50, -45,
    -40,
];
pub(super) const BEST: u8 = STEPS.len() as u8;
/// The index of a link that loses nothing and has no reading: neither good nor bad.
const UNKNOWN: f64 = 14.0;

pub(super) fn index(signal: Dbm) -> u8 {
    STEPS.partition_point(|&step| step <= signal.0) as u8
}

/// The index of a link with no reading, from the share of tries that it loses.
pub(super) fn index_from_loss(loss: f64) -> u8 {
    (UNKNOWN * (1.0 - loss)).ceil() as u8
}

/// A signal, smoothed, and where it is heading.
#[derive(Clone, Copy, Debug)]
pub(super) struct Trend {
    level: f64,
    /// Follows `level` with a lag of `SLOW`, so that their distance is the slope times `SLOW`.
    trailing: f64,
    at: Instant,
}

const FAST: f64 = 0.2;
const SLOW: f64 = 1.5;
const STALE: Duration = seconds(10);
/// Below this a link has little margin left.
const COMFORTABLE: f64 = -72.0;

impl Trend {
    pub fn update(known: Option<Self>, signal: Dbm, now: Instant) -> Self {
        let reading = f64::from(signal.0);
        let Some(old) = known.filter(|old| old.is_current(now)) else {
            return Self {
                level: reading,
                trailing: reading,
                at: now,
            };
        };
        let elapsed = (now - old.at).as_secs_f64();
        let follow = |from: f64, to: f64, lag: f64| to + (from - to) * (-elapsed / lag).exp();
        let level = follow(old.level, reading, FAST);
        Self {
            level,
            trailing: follow(old.trailing, level, SLOW),
            at: now,
        }
    }

    pub fn is_current(&self, now: Instant) -> bool {
        now - self.at < STALE
    }

    pub fn level(&self) -> Dbm {
        Dbm(self.level.round() as i8)
    }

    pub fn change(&self) -> f64 {
        self.level - self.trailing
    }

    /// In clean hops, for the signal as it will be in `SLOW` seconds if it is falling.
    pub fn penalty(&self) -> f64 {
        let ahead = self.level + self.change().min(0.0);
        ((COMFORTABLE - ahead).max(0.0) / 5.0).powi(2).min(25.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::millis;

    #[test]
    fn the_scale_is_finer_near_the_floor() {
        assert_eq!(index(Dbm(-85)) - index(Dbm(-90)), 5);
        assert_eq!(index(Dbm(-50)) - index(Dbm(-55)), 1);
        assert_eq!((index(Dbm(-100)), index(Dbm(-20))), (0, BEST));
    }

    #[test]
    fn a_falling_signal_costs_more_than_a_steady_one() {
        let run = |slope: i8| {
            let mut trend = None;
            for step in 0..=5 {
                let now = Instant::default() + millis(1000) * step;
                trend = Some(Trend::update(
                    trend,
                    Dbm(-75 + slope * (5 - step as i8)),
                    now,
                ));
            }
            trend.unwrap().penalty()
        };
        assert!(run(0) < 0.5 && run(4) > 1.5, "{} {}", run(0), run(4));
    }
}
