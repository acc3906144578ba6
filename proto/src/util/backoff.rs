//! Exponential backoff.

use std::time::Duration;

/// How the wait between tries grows. Its user counts the tries, and adds any jitter.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    factor: u32,
    tries_per_step: u32,
    longest: Duration,
}

impl Backoff {
    /// The wait doubles at each try, up to `longest`.
    pub const fn up_to(longest: Duration) -> Self {
        Self {
            factor: 2,
            tries_per_step: 1,
            longest,
        }
    }

    /// It grows by `factor` instead.
    pub const fn by(self, factor: u32) -> Self {
        Self { factor, ..self }
    }

    /// It grows only after each so many tries.
    pub const fn every(self, tries_per_step: u32) -> Self {
        Self {
            tries_per_step,
            ..self
        }
    }

    /// The wait after a try that had `earlier_tries` before it. After the first try it is `first`.
    pub fn wait(&self, first: Duration, earlier_tries: u32) -> Duration {
        let growth = (self.factor).saturating_pow(earlier_tries / self.tries_per_step);
        first.saturating_mul(growth).min(self.longest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::millis;

    #[test]
    fn the_wait_grows_in_steps_up_to_the_longest() {
        let waits =
            |it: Backoff| [0, 1, 2, 4, u32::MAX].map(|n| it.wait(millis(10), n).as_millis());
        let doubling = Backoff::up_to(millis(100));
        assert_eq!(waits(doubling), [10, 20, 40, 100, 100]);
        assert_eq!(waits(doubling.by(3).every(2)), [10, 10, 30, 90, 100]);
    }
}
