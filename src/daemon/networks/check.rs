//! Whether hosts beyond a gateway's uplink answer.

use std::net::IpAddr;
use std::time::Duration;

use crate::linux::ping::Pinger;
use crate::time::{Instant, millis, within};

const PING_EVERY: Duration = millis(300);
/// Five pings go unanswered, and the gateway's users have still moved within two seconds.
const SILENCE: Duration = millis(1400);

/// Pings hosts beyond the uplink. One that answers is enough.
pub struct Check {
    targets: Vec<IpAddr>,
    device: u32,
    /// None where a socket couldn't be connected; it is tried again.
    pingers: Vec<Option<Pinger>>,
    next: Instant,
    started: Instant,
    answered: Option<Instant>,
    /// None until the first answer, or the first silence.
    passes: Option<bool>,
}

impl Check {
    pub fn new(targets: Vec<IpAddr>, device: u32, now: Instant) -> Self {
        Self {
            pingers: targets.iter().map(|_| None).collect(),
            targets,
            device,
            next: now,
            started: now,
            answered: None,
            passes: None,
        }
    }

    pub fn is_of(&self, targets: &[IpAddr], device: u32) -> bool {
        (&self.targets[..], self.device) == (targets, device)
    }

    pub fn passes(&self) -> Option<bool> {
        self.passes
    }

    pub fn deadline(&self) -> Instant {
        self.next
    }

    /// Returns whether the result has changed.
    pub fn run(&mut self, now: Instant) -> bool {
        if now < self.next {
            return false;
        }
        self.next = now + PING_EVERY;
        for (pinger, &target) in self.pingers.iter_mut().zip(&self.targets) {
            if pinger.as_ref().is_some_and(Pinger::take_reply) {
                // It came at some time since the last ping.
                self.answered = Some(now - PING_EVERY);
            }
            let open = || Pinger::open(target, self.device, std::process::id() as u16).ok();
            // A socket keeps its source address, which the uplink may have lost.
            *pinger = (pinger.take().or_else(open)).and_then(|mut it| it.send().ok().map(|()| it));
        }
        let passes = within(self.answered, SILENCE, now);
        let result = (passes || now - self.started >= SILENCE).then_some(passes);
        std::mem::replace(&mut self.passes, result) != result
    }
}
