//! How long a gateway must have been offered before nodes leave a working one for it.

use std::net::IpAddr;
use std::time::Duration;

use super::gossip::MOST_ORIGINS;
use crate::time::{Instant, seconds};
use crate::util::BoundedMap;

/// The wait, and how often it doubles for a gateway that has failed more than once.
const WAIT: (Duration, u8) = (seconds(15), 4);
/// Failures are forgotten after this time without one.
const MEMORY: Duration = seconds(600);

#[derive(Debug, Default)]
struct Record {
    /// None while it isn't offered, or is in doubt.
    steady_at: Option<Instant>,
    failures: u8,
    failed: Instant,
}

impl Record {
    fn recent_failures(&self, now: Instant) -> u8 {
        self.failures * u8::from(now - self.failed < MEMORY)
    }
}

#[derive(Debug, Default)]
pub struct Steadiness(BoundedMap<IpAddr, Record, MOST_ORIGINS>);

impl Steadiness {
    /// Takes the gateways that work now.
    pub fn follow(&mut self, working: &[IpAddr], now: Instant) {
        let others = self.0.keys().filter(|it| !working.contains(it));
        for node in others.copied().collect::<Vec<_>>() {
            if let Some(it) = self.0.get_mut(&node).filter(|it| it.steady_at.is_some()) {
                it.failures = it.recent_failures(now).saturating_add(1);
                (it.steady_at, it.failed) = (None, now);
            }
        }
        for &node in working {
            let worth = |it: &Record| (it.steady_at.is_some(), it.failed);
            let record = self.0.entry(node, worth).or_default();
            let doublings = record.recent_failures(now).saturating_sub(1).min(WAIT.1);
            record
                .steady_at
                .get_or_insert(now + WAIT.0 * (1 << doublings));
        }
    }

    /// When it will have been steady for long enough, if it works.
    pub fn steady_at(&self, node: IpAddr) -> Option<Instant> {
        self.0.get(&node)?.steady_at
    }
}
