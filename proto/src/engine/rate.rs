//! Limiting rates, and measuring them.

use crate::time::Instant;

/// A token bucket that starts full.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Limit<const PER_SECOND: u32, const BURST: u32> {
    full_at: Instant,
}

impl<const PER_SECOND: u32, const BURST: u32> Limit<PER_SECOND, BURST> {
    pub fn allows(&mut self, now: Instant) -> bool {
        let interval = crate::time::seconds(1) / PER_SECOND;
        let full_at = self.full_at.max(now) + interval;
        let allowed = full_at - now <= interval * BURST;
        if allowed {
            self.full_at = full_at;
        }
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
