//! How long a path should last: RE-AODV's link expiration time and reliability pair factor.

use std::time::Duration;

use super::Cost;

/// The part of a path's measures that comes from positions and batteries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outlook {
    /// Tenths of a second until its first link breaks; the most stands for never or unknown.
    pub least_lifetime: u16,
    /// The sum of its links' lifetimes, in tenths of a second, each at most `LONG`.
    pub lifetime_sum: u16,
    /// The sum of its links' reliability pair factors, in 1024ths.
    pub pair_sum: u32,
}

/// Beyond this many seconds no course can be trusted to hold.
const LONG: f64 = 100.0;
/// What a link counts for when either end has no position: seconds, and its share of the range.
const UNKNOWN: (f64, f64) = (30.0, 0.5);
/// A link that will last this many seconds costs one hop more.
const HOP_OF_LIFETIME: f64 = 5.0;
const MAX_PENALTY: f64 = 20.0;

/// The distance between a link's ends as a share of the range, and its lifetime (none for never).
type Geometry = (f64, Option<Duration>);

impl Outlook {
    pub const EMPTY: Self = Self {
        least_lifetime: u16::MAX,
        lifetime_sum: 0,
        pair_sum: 0,
    };

    /// Of a path of which nothing is known but its length.
    pub fn unknown(hops: u8) -> Self {
        Self {
            least_lifetime: u16::MAX,
            lifetime_sum: u16::from(hops).saturating_mul((UNKNOWN.0 * 10.0) as u16),
            pair_sum: u32::from(hops) * (1024.0 / UNKNOWN.1) as u32,
        }
    }

    /// `charge` is the lesser of its ends', 0 to 1, and the signal has lately risen by `rise` dB.
    pub(crate) fn of_link(geometry: Option<Geometry>, charge: f64, rise: f64) -> Self {
        let (nearness, lifetime) = geometry.unwrap_or((UNKNOWN.1, None));
        let unlimited = if geometry.is_some() { LONG } else { UNKNOWN.0 };
        let seconds = lifetime.map_or(unlimited, |time| time.as_secs_f64().min(LONG));
        // The paper adds milliwatts to nanowatts and divides by metres. Here each term is a share.
        let factor = (charge + (rise / 40.0).clamp(-0.25, 0.25)) / nearness.clamp(0.1, 1.0);
        Self {
            least_lifetime: lifetime.map_or(u16::MAX, |time| (time.as_secs_f64() * 10.0) as u16),
            lifetime_sum: (seconds * 10.0) as u16,
            pair_sum: (factor * 1024.0) as u32,
        }
    }

    pub(crate) fn then(&self, next: &Self) -> Self {
        Self {
            least_lifetime: self.least_lifetime.min(next.least_lifetime),
            lifetime_sum: self.lifetime_sum.saturating_add(next.lifetime_sum),
            pair_sum: self.pair_sum.saturating_add(next.pair_sum),
        }
    }

    pub(crate) fn lifetime(&self) -> Option<Duration> {
        (self.least_lifetime < u16::MAX)
            .then(|| Duration::from_millis(u64::from(self.least_lifetime) * 100))
    }

    /// The same, `time` later.
    pub(crate) fn aged(&self, time: Duration) -> Self {
        let left = self.lifetime().map(|left| left.saturating_sub(time));
        Self {
            least_lifetime: left.map_or(u16::MAX, |left| (left.as_millis() / 100) as u16),
            ..*self
        }
    }

    /// What a link with this outlook costs beyond its airtime.
    pub(crate) fn penalty(&self) -> Cost {
        let hops = |left: Duration| (HOP_OF_LIFETIME / left.as_secs_f64()).min(MAX_PENALTY);
        Cost::from_hops(self.lifetime().map_or(0.0, hops))
    }

    /// RE-AODV's path selection factor: the mean pair factor times the mean lifetime in seconds.
    pub(crate) fn selection_factor(&self, hops: u8) -> f64 {
        let hops = f64::from(hops.max(1));
        f64::from(self.pair_sum) / 1024.0 / hops * f64::from(self.lifetime_sum) / 10.0 / hops
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metric::{Measures, Metric};

    /// Table 6 of the RE-AODV paper, with its times read as tenths of a second.
    #[test]
    fn the_products_and_the_winner_of_table_6() {
        let table = [
            ("A-B-C-D", 1.3, 215, 279.5),
            ("A-F-C-D", 1.16, 230, 266.8),
            ("A-F-G-D", 1.475, 253, 373.175),
            ("A-F-E-D", 1.56, 240, 374.4),
            ("A-E-D", 1.1, 190, 209.0),
        ];
        let scores = table.map(|(name, factor, lifetime, product)| {
            let hops = name.matches('-').count() as u8;
            let link = Outlook {
                lifetime_sum: lifetime,
                pair_sum: f64::round(factor * 1024.0) as u32,
                ..Outlook::EMPTY
            };
            let outlook = (0..hops).fold(Outlook::EMPTY, |path, _| path.then(&link));
            assert!(
                (outlook.selection_factor(hops) * 10.0 - product).abs() < 0.12,
                "{name}"
            );
            (
                Metric::Stability.score(&Measures {
                    outlook,
                    ..Measures::of_hops(hops)
                }),
                name,
            )
        });
        assert_eq!(
            scores.iter().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap().1,
            "A-F-E-D"
        );
    }

    #[test]
    fn a_link_with_no_evidence_is_an_unknown_one() {
        assert_eq!(Outlook::of_link(None, 1.0, 0.0), Outlook::unknown(1));
    }
}
