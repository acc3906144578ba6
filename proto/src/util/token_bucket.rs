//! Rate limits.

use std::time::Duration;

use crate::time::Instant;

/// A token bucket, kept as the moment at which it will be full again.
#[derive(Clone, Copy, Debug)]
pub struct TokenBucket {
    interval: Duration,
    burst: u32,
    full_at: Instant,
}

impl TokenBucket {
    /// Allows `burst` at once, and `rate` a second in the long run.
    pub fn new(rate: u32, burst: u32) -> Self {
        Self {
            interval: Duration::from_secs(1) / rate,
            burst,
            full_at: Instant::default(),
        }
    }

    /// Takes one token, if there is one.
    pub fn take(&mut self, now: Instant) -> bool {
        self.take_many(1, now)
    }

    /// Takes `count` tokens, if there are that many.
    pub fn take_many(&mut self, count: u32, now: Instant) -> bool {
        let full_at = self.full_at.max(now) + self.interval * count;
        let allowed = full_at - now <= self.interval * self.burst;
        if allowed {
            self.full_at = full_at;
        }
        allowed
    }

    /// Takes one token, if that leaves `reserve` of them for what is more urgent.
    pub fn take_leaving(&mut self, reserve: u32, now: Instant) -> bool {
        let mut trial = *self;
        trial.take_many(1 + reserve, now) && self.take(now)
    }

    /// The earliest moment at which there is a token.
    pub fn ready_at(&self) -> Instant {
        self.full_at + self.interval - self.interval * self.burst
    }
}

/// A [`TokenBucket`] whose rate and burst are constants.
#[derive(Debug, derive_more::Deref, derive_more::DerefMut)]
pub struct RateLimit<const RATE: u32, const BURST: u32>(TokenBucket);

impl<const RATE: u32, const BURST: u32> Default for RateLimit<RATE, BURST> {
    fn default() -> Self {
        Self(TokenBucket::new(RATE, BURST))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::{millis, seconds};

    #[test]
    fn a_burst_is_followed_by_the_steady_rate() {
        let start = Instant::from_origin(seconds(100));
        let mut bucket = TokenBucket::new(10, 3);
        assert_eq!((0..9).filter(|_| bucket.take(start)).count(), 3);
        assert_eq!(bucket.ready_at(), start + millis(100));
        assert_eq!(
            (1..=1000)
                .filter(|&ms| bucket.take(start + millis(ms)))
                .count(),
            10
        );
        assert_eq!(
            (0..9).filter(|_| bucket.take(start + seconds(60))).count(),
            3
        );
    }
}
