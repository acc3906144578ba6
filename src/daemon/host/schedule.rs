//! When the kernel's tables are next compared with what is wanted.

use std::io;
use std::time::Duration;

use tracing::debug;

use crate::daemon::log::warn_throttled;
use crate::linux::clock;
use crate::time::{Instant, millis, seconds};
use crate::util::RateLimit;

/// Catches what the kernel sends no event for, such as most sysctls.
const ROUTINE: Duration = seconds(30);
const RETRY: Duration = millis(500);
/// Runs a second, and at once, so that a fight with another program stays cheap.
const RATE: u32 = 20;
const BURST: u32 = 10;

#[derive(Default)]
pub struct Schedule {
    wanted_at: Instant,
    bucket: RateLimit<RATE, BURST>,
}

impl Schedule {
    pub fn due_at(&self) -> Instant {
        self.wanted_at.max(self.bucket.ready_at())
    }

    pub fn begin(&mut self, now: Instant) {
        self.bucket.take(now);
        self.wanted_at = now + ROUTINE;
    }

    pub fn soon(&mut self) {
        self.wanted_at = Instant::default();
    }

    pub fn retry(&mut self, now: Instant) {
        self.wanted_at = self.wanted_at.min(now + RETRY);
    }

    /// Logs a failure to do `what`, and has it tried again.
    pub fn failed(&mut self, what: &str, error: &io::Error) {
        match error.raw_os_error() {
            // The netlink event that explains it is on its way.
            Some(libc::ENETDOWN | libc::ENODEV) => debug!("can't {what}: {error}"),
            _ => warn_throttled(format_args!("can't {what}: {error}")),
        }
        self.retry(clock::now());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retry_comes_before_the_routine_and_a_fight_is_held_to_the_rate() {
        let (mut schedule, now) = (Schedule::default(), Instant::from_origin(seconds(100)));
        schedule.begin(now);
        assert_eq!(schedule.due_at(), now + ROUTINE);
        schedule.retry(now);
        assert_eq!(schedule.due_at(), now + RETRY);
        (0..BURST).for_each(|_| schedule.begin(now));
        schedule.soon();
        assert_eq!(schedule.due_at(), now + seconds(1) / RATE);
    }
}
