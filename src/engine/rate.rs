//! Limiting rates, and measuring them.

use crate::time::Instant;

/// A token bucket that starts full.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Limit<const PER_SECOND: u32, const BURST: u32> {
    spent: f64,
    at: Instant,
}

impl<const PER_SECOND: u32, const BURST: u32> Limit<PER_SECOND, BURST> {
    pub fn allows(&mut self, now: Instant) -> bool {
        let refill = (now - self.at).as_secs_f64() * f64::from(PER_SECOND);
        *self = Self {
            spent: (self.spent - refill).max(0.0),
            at: now,
        };
        let allowed = self.spent + 1.0 <= f64::from(BURST);
        self.spent += f64::from(u8::from(allowed));
        allowed
    }
}

/// A sum that fades by a factor of e every `MILLIS`. With 1000, it is a rate per second.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Fading<const MILLIS: u32> {
    sum: f64,
    at: Instant,
}

impl<const MILLIS: u32> Fading<MILLIS> {
    pub fn add(&mut self, amount: f64, now: Instant) {
        *self = Self {
            sum: self.get(now) + amount,
            at: now,
        };
    }

    pub fn get(&self, now: Instant) -> f64 {
        self.sum * (-(now - self.at).as_secs_f64() * 1e3 / f64::from(MILLIS)).exp()
    }
}

pub(super) type Rate = Fading<1000>;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::millis;

    #[test]
    fn a_limit_allows_its_burst_and_then_its_rate() {
        let mut limit = Limit::<10, 5>::default();
        let allowed = (0..=1050).filter(|&ms| limit.allows(Instant::from_origin(millis(ms))));
        assert_eq!(allowed.count(), 15);
    }
}
