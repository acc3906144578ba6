//! Measuring rates.

use crate::time::Instant;

/// A sum that decays by a factor of e every `MILLIS` milliseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct DecayingSum<const MILLIS: u32> {
    sum: f64,
    at: Instant,
}

/// With a time constant of one second, the sum is a rate per second.
pub type Rate = DecayingSum<1000>;

impl<const MILLIS: u32> DecayingSum<MILLIS> {
    pub fn add(&mut self, amount: f64, now: Instant) {
        (self.sum, self.at) = (self.get(now) + amount, now);
    }

    pub fn get(&self, now: Instant) -> f64 {
        self.sum * (-(now - self.at).as_secs_f64() * 1e3 / f64::from(MILLIS)).exp()
    }
}
