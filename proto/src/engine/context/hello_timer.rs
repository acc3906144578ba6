//! When hellos are sent (RFC 3561, 6.9). They slow down and stop when the node has nothing to do
//! (Enhanced_AOMDV).

use std::time::Duration;

use super::{Context, Timer};
use crate::engine::InterfaceId;
use crate::time::{Instant, seconds, within};

/// The rate halves after this many idle intervals, and hellos stop after that many.
const SLOW_AFTER: u32 = 2;
const STOP_AFTER: u32 = 8;
/// How many hellos follow the first quickly.
const QUICK: u8 = 3;
/// Hellos take at most this much of a radio's budget, as long as that makes them at most so many
/// times rarer.
const SHARE_OF_BUDGET: f64 = 0.12;
const MAX_STRETCH: f64 = 10.0;
/// That share halves after this time in which no link has changed, and falls to so many times less.
const STILL: (Duration, f64) = (seconds(2), 8.0);

#[derive(Debug, Default)]
pub(super) struct HelloTimer {
    /// When a request, reply, error or data packet (the paper's "key packets") last came by.
    active: Option<Instant>,
    /// When this node last had a detour to offer, which it needs hellos for.
    surrogate: Option<Instant>,
    /// When a link last came, went or changed, here or further along a route.
    changed: Instant,
    next: Option<Instant>,
    slowed: bool,
    /// Quick ones that are still to follow.
    quick: u8,
    /// The interval at which the budget could pay for the last hello.
    affordable: Duration,
}

impl Context {
    /// The time between hellos; none while they have stopped.
    pub fn hello_interval(&self, now: Instant) -> Option<Duration> {
        let (hellos, interval) = (&self.hellos, self.settings.hello_interval);
        let needed = hellos.active.max(hellos.surrogate);
        match within(needed, interval * SLOW_AFTER, now) || !self.settings.adaptive_hellos {
            true => Some(interval),
            false => within(hellos.active, interval * STOP_AFTER, now).then_some(interval * 2),
        }
    }

    pub fn note_change(&mut self) {
        self.hellos.changed = self.now;
    }

    /// From 1 up: how many times less there is to learn about links, since they have held still.
    pub fn stillness(&self) -> f64 {
        let still = (self.now - self.hellos.changed).div_duration_f64(STILL.0);
        (1.0 + still).min(if self.settings.adaptive_hellos {
            STILL.1
        } else {
            1.0
        })
    }

    pub(super) fn note_hello_cost(&mut self, interface: InterfaceId, airtime: Duration) {
        let allowance = (self.radios).with(interface, |it| it.budget.allowance(self.now));
        let affordable = airtime.div_f64(allowance * SHARE_OF_BUDGET / self.stillness());
        self.hellos.affordable = self.hellos.affordable.max(affordable);
    }

    /// The caller is about to send a hello ahead of its time, which starts the regular ones.
    pub fn restart_hellos(&mut self) {
        self.hellos.active = Some(self.now);
    }

    /// Has a hello sent as soon as the current input has been handled.
    pub(super) fn hasten_hello(&mut self) {
        self.restart_hellos();
        self.set_next_hello(self.now);
    }

    /// The next few hellos follow quickly, so that neighbours soon know how well they hear this
    /// node. Those that are switched on together also drown each other's first.
    pub fn repeat_hellos(&mut self) {
        self.hellos.quick = QUICK * u8::from(self.settings.times_links());
    }

    /// Whether they are still coming. Probes would drown the neighbours'.
    pub fn is_introducing(&self) -> bool {
        self.hellos.quick > 0
    }

    pub fn note_activity(&mut self) {
        self.restart_hellos();
        self.resume_hellos();
    }

    pub fn note_surrogate(&mut self) {
        self.hellos.surrogate = Some(self.now);
        self.resume_hellos();
    }

    fn resume_hellos(&mut self) {
        if self.hellos.next.is_none() || self.hellos.slowed {
            // Soon, since the links are about to matter, but after the flood that woke everyone.
            let interval = self.settings.hello_interval;
            let at = self.now + interval / 5 + self.random_up_to(interval / 2);
            self.hellos.slowed = false;
            self.hellos.next = Some(self.hellos.next.map_or(at, |next| next.min(at)));
            self.timers.arm(Timer::Hello, at);
        }
    }

    fn set_next_hello(&mut self, at: Instant) {
        self.hellos.next = Some(at);
        self.timers.arm(Timer::Hello, at);
    }

    /// A regular hello is being sent. Sets the time of the next, and returns their interval.
    pub fn schedule_hello(&mut self) -> Duration {
        let usual = self.settings.hello_interval;
        let interval = self.hello_interval(self.now).unwrap_or(usual);
        self.hellos.slowed = interval > usual;
        let affordable = std::mem::take(&mut self.hellos.affordable);
        let interval = interval.max(affordable.min(usual.mul_f64(MAX_STRETCH)));
        let next = match self.hellos.quick {
            0 => self.now + interval - self.random_up_to(interval / 10),
            _ => self.now + usual / 100 + self.random_up_to(usual / 10),
        };
        self.hellos.quick = self.hellos.quick.saturating_sub(1);
        self.set_next_hello(next);
        interval
    }

    /// Handles [`Timer::Hello`]. True if a hello must be sent now.
    pub fn is_hello_due(&mut self) -> bool {
        match self.hellos.next {
            Some(next) if next > self.now => self.set_next_hello(next),
            _ if self.hello_interval(self.now).is_some() => return true,
            _ => self.hellos.next = None,
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::context;
    use crate::time::seconds;

    #[test]
    fn hellos_slow_down_after_two_idle_intervals_and_stop_after_eight() {
        let mut cx = context();
        cx.note_activity();
        let intervals = [1, 2, 7, 8].map(|idle| cx.hello_interval(cx.now + seconds(idle)));
        let expected = [Some(1), Some(2), Some(2), None];
        assert_eq!(intervals, expected.map(|it| it.map(seconds)));
    }
}
