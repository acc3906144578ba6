//! Each radio's state: its speed, its load, and how far its driver is trusted. The engines of both
//! address families share it.
//!
//! The protocol's usual timeouts suit a medium on which a frame costs little. At 1 or 2 Mb/s a
//! message takes a millisecond or two from every node in range, and one for a neighbour that has
//! gone blocks the queue for 50 ms. Frequent probes would then cause the silence that they are meant
//! to detect. So on a *slow* radio the mechanisms wait longer and send less, and while it is
//! *crowded* they send only what a flow can't do without.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::Context;
use crate::engine::InterfaceId;
use crate::time::{Instant, seconds, within};
use crate::util::DecayingSum;

/// A radio that reaches this rate to any neighbour keeps the usual timeouts.
pub const FAST_KBPS: u32 = 12_000;
const MAX_STRETCH: u32 = 6;
const SLOW_STRETCH: u32 = 3;
/// The bytes that could be sent in the time of a frame's backoff, preamble and acknowledgement.
const FRAME_OVERHEAD: usize = 200;
/// The size that a retried frame is assumed to have.
const RETRIED_BYTES: usize = 400;
/// A channel is crowded when this node's own frames take this share of the time. The share is low
/// because a node doesn't see what its neighbours send to each other.
const CROWDED: f64 = 0.1;
const LOAD_MEMORY_MS: u32 = 3000;
const BITRATE_MEMORY: Duration = seconds(60);
/// How long a driver is ignored after receipts have contradicted it.
const DISTRUST: Duration = seconds(30);

/// How many times longer than usual frames take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace(u32);

impl Pace {
    pub fn of(kbps: Option<u32>) -> Self {
        Self(kbps.map_or(1, |kbps| (FAST_KBPS / kbps).clamp(1, MAX_STRETCH)))
    }

    pub fn stretch(self, time: Duration) -> Duration {
        time * self.0
    }

    pub fn is_slow(self) -> bool {
        self.0 >= SLOW_STRETCH
    }

    pub fn pick<T>(self, usual: T, slow: T) -> T {
        if self.is_slow() { slow } else { usual }
    }
}

#[derive(Debug, Default)]
pub struct Radio {
    /// The highest recent bitrate to any neighbour. Rate control starts low on a link that has
    /// carried nothing, and drops on one that is failing, so one slow reading says little.
    best_kbps: Option<u32>,
    best_seen: Instant,
    /// Seconds of frames that were sent or received.
    load: DecayingSum<LOAD_MEMORY_MS>,
    discredited: Option<Instant>,
    /// Whether the driver's counters have been seen to move. Some drivers' never do.
    counts_retries: bool,
    counts_failures: bool,
    /// The driver reports failed frames in place of receipts, which are only polled for, and seldom.
    polled: bool,
}

impl Radio {
    pub fn best_kbps(&self) -> Option<u32> {
        self.best_kbps
    }

    /// Takes one neighbour's bitrate. `highest` gives the best of all the neighbours' rates.
    pub fn note_bitrate(
        &mut self,
        kbps: Option<u32>,
        highest: impl Fn() -> Option<u32>,
        now: Instant,
    ) {
        if kbps >= self.best_kbps {
            (self.best_kbps, self.best_seen) = (kbps, now);
        } else if now - self.best_seen > BITRATE_MEMORY {
            (self.best_kbps, self.best_seen) = (highest(), now);
        }
    }

    /// Counts frames of `bytes` each that were sent or received.
    pub fn count_airtime(&mut self, frames: u32, bytes: usize, now: Instant) {
        if let Some(kbps) = self.best_kbps.filter(|_| self.is_slow()) {
            let bits = f64::from(frames) * (bytes + FRAME_OVERHEAD) as f64 * 8.0;
            self.load.add(bits / 1e3 / f64::from(kbps), now);
        }
    }

    fn is_slow(&self) -> bool {
        Pace::of(self.best_kbps).is_slow()
    }

    pub fn is_trusted(&self, now: Instant) -> bool {
        !within(self.discredited, DISTRUST, now)
    }

    /// True if the driver was trusted until now.
    pub fn discredit(&mut self, now: Instant) -> bool {
        self.discredited.replace(now).is_none()
    }

    /// True if the driver's time of distrust has just run out.
    pub fn forgive(&mut self, now: Instant) -> bool {
        self.is_trusted(now) && self.discredited.take().is_some()
    }

    /// Takes a step of the retry counter, and says whether that counter has ever moved.
    pub fn note_retries(&mut self, retries: u32) -> bool {
        self.counts_retries |= retries > 0;
        self.counts_retries
    }

    /// A slow radio's driver stands in for receipts only once it has been seen to miss an
    /// acknowledgement and to be right about its rate, since without receipts nothing checks that.
    pub fn update_polling(&mut self, missed_ack: bool, rate_verified: bool, now: Instant) {
        self.counts_failures |= missed_ack;
        let is_right = self.polled || rate_verified;
        self.polled = self.is_trusted(now) && self.counts_failures && is_right && self.is_slow();
    }
}

#[derive(Debug, Default)]
pub struct Radios {
    shared: Arc<Mutex<BTreeMap<InterfaceId, Radio>>>,
    /// Both engines get the driver's readings, but only the first adds the retries to the load.
    is_second: bool,
}

impl Radios {
    /// A handle to the same radios, for the other address family.
    pub fn share(&self) -> Self {
        Self {
            shared: Arc::clone(&self.shared),
            is_second: true,
        }
    }

    fn all(&self) -> MutexGuard<'_, BTreeMap<InterfaceId, Radio>> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn with<T>(&self, interface: InterfaceId, task: impl FnOnce(&mut Radio) -> T) -> T {
        task(self.all().entry(interface).or_default())
    }

    pub fn is_polled(&self, interface: InterfaceId) -> bool {
        self.with(interface, |radio| radio.polled)
    }

    pub fn all_trusted(&self, now: Instant) -> bool {
        self.all().values().all(|radio| radio.is_trusted(now))
    }
}

impl Context {
    /// The pace of the fastest radio, for what concerns no single link.
    pub fn pace(&self) -> Pace {
        let radios = self.radios.all();
        Pace::of(radios.values().filter_map(Radio::best_kbps).max())
    }

    pub fn is_crowded(&self) -> bool {
        let share = |radio: &Radio| radio.load.get(self.now) * 1e3 / f64::from(LOAD_MEMORY_MS);
        self.pace().is_slow() && self.radios.all().values().any(|it| share(it) > CROWDED)
    }

    /// How many of something to send, where a crowded channel gets only one.
    pub fn unless_crowded(&self, count: u8) -> usize {
        if self.is_crowded() { 1 } else { count.into() }
    }

    pub fn count_frame(&self, interface: InterfaceId, bytes: usize) {
        (self.radios).with(interface, |radio| radio.count_airtime(1, bytes, self.now));
    }

    pub fn count_retries(&self, interface: InterfaceId, retries: u32) {
        let count = |radio: &mut Radio| radio.count_airtime(retries, RETRIED_BYTES, self.now);
        if !self.radios.is_second {
            self.radios.with(interface, count);
        }
    }

    /// The longest random delay before a broadcast that neighbours may be making too.
    pub fn jitter(&self) -> Duration {
        self.pace().stretch(self.settings.jitter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::context;

    #[test]
    fn both_families_load_one_radio_and_its_retries_count_once() {
        let (v4, mut v6, radio) = (context(), context(), InterfaceId(0));
        v6.radios = v4.radios.share();
        (v4.radios).with(radio, |it| it.note_bitrate(Some(1000), || None, v4.now));
        assert!(v6.pace().is_slow());
        // At 1 Mb/s, each of these takes 0.2 s of the 0.3 s that make the channel crowded.
        v4.count_retries(radio, 42);
        v6.count_retries(radio, 42);
        assert!(!v4.is_crowded());
        (0..25).for_each(|_| v6.count_frame(radio, 800));
        assert!(v4.is_crowded());
    }
}
