//! The part of a round trip that padding doesn't cause.

use std::time::Duration;

/// Differences below this are the hosts' noise.
const NOISE: Duration = Duration::from_micros(80);
/// On air that is less busy than this, probes seldom wait.
const CALM: f64 = 0.15;
/// So many round trips on calm air show the least, if two of them agree. Twice as many always do.
const ENOUGH: u8 = 5;

/// Backoffs take longer where everything does.
pub fn noise(round_trip: Duration) -> Duration {
    NOISE.max(round_trip / 4)
}

/// The round trips of small probes, to one neighbour or to all.
#[derive(Clone, Copy, Debug, Default)]
pub struct Floor {
    /// The two least.
    least: [Option<Duration>; 2],
    count: u8,
    calm: u8,
}

impl Floor {
    pub fn add(&mut self, sample: Duration, busy: f64) {
        let [first, second] = self.least.map(|it| it.unwrap_or(Duration::MAX));
        let second = self.least[0].map(|_| second.min(first.max(sample)));
        self.least = [Some(first.min(sample)), second];
        self.count = self.count.saturating_add(1);
        self.calm = self.calm.saturating_add((busy < CALM).into());
    }

    pub fn least(&self) -> Option<Duration> {
        self.least[0]
    }

    /// Waits differ from one probe to the next, so two that agree have probably had none.
    fn is_firm(&self) -> bool {
        matches!(self.least, [Some(first), Some(second)] if second - first <= NOISE + first / 8)
    }

    /// Whether the least is unlikely to fall much further.
    pub fn is_known(&self) -> bool {
        self.count >= if self.is_firm() { ENOUGH } else { 2 * ENOUGH }
    }

    /// One link's. Its neighbour's host may be slow to answer, but that is told from waits only on
    /// calm air. Until then it is taken to be as quick as the `quickest`.
    pub fn get(&self, quickest: Duration) -> Duration {
        let own = self
            .least()
            .filter(|_| self.calm > ENOUGH && self.is_firm());
        own.unwrap_or(quickest)
    }
}
