//! What a link and a path are worth.

mod link;
mod loss;
mod motion;
mod outlook;
mod path;
mod round_trip;
mod signal;

use serde::{Deserialize, Serialize};

pub(crate) use link::{FAST_KBPS, LinkEstimate, RatePrior};
pub use motion::Fix;
pub(crate) use motion::{Motion, Sighting};
#[doc(hidden)]
pub use outlook::Outlook;

#[doc(hidden)]
pub use path::{Cost, Measures};
pub use signal::Dbm;

/// What paths are compared by. Messages carry every measure, so nodes may differ in this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Metric {
    /// The expected airtime of a data frame, with penalties for loss, weak signal and load.
    Airtime,
    /// The number of links.
    Hops,
    /// The sum of the links' bit error rates.
    Ber,
    /// The signal of the weakest link.
    LeastRssi,
    /// The mean signal of the links.
    MeanRssi,
    /// The sum of the links' round trips.
    Latency,
    /// The packets a second that the relays handle for other destinations.
    Occupancy,
    /// The mean reliability pair factor of the links, times their mean expiration time.
    Stability,
}

/// A path that its relays offer only as a last resort loses to any that they don't.
const LAST_RESORT: f64 = 1e4;

impl Metric {
    /// Lower is better. Scores are positive and compared by ratio, so each has a floor for every
    /// hop: without it, noise on two perfect paths would look like a large difference.
    pub(crate) fn score(self, path: &Measures) -> f64 {
        let hops = f64::from(path.hops.max(1));
        // One step of the RSSI index outweighs a third hop added to two.
        let weakness = |index: f64| 1.3_f64.powf(f64::from(signal::BEST) - index) * hops.sqrt();
        let score = match self {
            Self::Airtime => path.cost.hops().max(0.1),
            Self::Hops => hops,
            Self::Ber => path.ber() * link::FRAME_BITS + 0.05 * hops,
            Self::LeastRssi => weakness(f64::from(path.least_rssi)),
            Self::MeanRssi => weakness(path.mean_rssi()),
            Self::Latency => path.latency().as_secs_f64() * 1e3 + hops,
            Self::Occupancy => f64::from(path.occupancy) + 10.0 * hops,
            Self::Stability => 100.0 / path.outlook.selection_factor(path.hops).max(1.0),
        };
        score * if path.last_resort { LAST_RESORT } else { 1.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::Instant;

    fn path(signals: &[i8]) -> Measures {
        signals.iter().fold(Measures::EMPTY, |path, &dbm| {
            let mut link = LinkEstimate::default();
            link.signal_read(Dbm(dbm), Instant::default());
            path.then(&link.measures(Instant::default()))
        })
    }

    #[test]
    fn least_and_mean_rssi_disagree_about_one_weak_link() {
        let (even, uneven) = (path(&[-72, -72, -72]), path(&[-45, -80, -45]));
        assert!(Metric::LeastRssi.score(&even) < Metric::LeastRssi.score(&uneven));
        assert!(Metric::MeanRssi.score(&uneven) < Metric::MeanRssi.score(&even));
    }

    #[test]
    fn a_last_resort_loses_to_a_long_weak_path() {
        let shunned = Measures {
            last_resort: true,
            ..path(&[-40, -40])
        };
        for metric in [
            Metric::Airtime,
            Metric::Hops,
            Metric::LeastRssi,
            Metric::Ber,
        ] {
            assert!(
                metric.score(&path(&[-88; 12])) < metric.score(&shunned),
                "{metric:?}"
            );
        }
    }
}
