//! A share of lost frames, from a window of samples that fade.

use crate::time::Instant;

/// Seconds in which samples lose half their weight, so that a link gets another chance.
const HALF_LIFE: f64 = 20.0;

/// Holds the weight of at most `WINDOW` samples.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Loss<const WINDOW: u32> {
    lost: f64,
    total: f64,
    at: Instant,
}

impl<const WINDOW: u32> Loss<WINDOW> {
    pub fn add(&mut self, lost: f64, total: f64, now: Instant) {
        let (old_lost, old_total) = self.samples(now);
        let scale = (f64::from(WINDOW) / (old_total + total).max(1.0)).min(1.0);
        self.lost = (old_lost + lost) * scale;
        self.total = (old_total + total) * scale;
        self.at = now;
    }

    /// The weight of lost samples and of all samples.
    pub fn samples(&self, now: Instant) -> (f64, f64) {
        let fade = (-(now - self.at).as_secs_f64() / HALF_LIFE).exp2();
        (self.lost * fade, self.total * fade)
    }

    /// The estimate, starting from `prior` as if it had been seen in `weight` samples.
    pub fn share(&self, prior: f64, weight: f64, now: Instant) -> f64 {
        let (lost, total) = self.samples(now);
        (lost.max(0.0) + prior * weight) / (total + weight)
    }

    pub fn is_measured(&self, now: Instant) -> bool {
        self.samples(now).1 >= 1.0
    }
}
