//! Slow and crowded air.
//!
//! The protocol's usual times suit a medium on which a frame costs little. At 1 or 2 Mb/s a message
//! takes a millisecond or two from every node in range, and one for a neighbour that has gone
//! blocks the queue for 50 ms. Asking quickly and often then causes the silence that it is meant to
//! find. So on a *slow* radio waits are stretched and less is said, and while it is *crowded* only
//! what a flow can't do without. Each mechanism asks here, and decides what that means for it.

use std::time::Duration;

use super::neighbor::Neighbor;
use super::rate::Fading;
use super::{Engine, Link};
use crate::time::{Instant, millis, seconds};

/// A radio that reaches this rate to any neighbour keeps the usual times.
const FAST_KBPS: u32 = 12_000;
const MOST_STRETCH: u32 = 6;
const SLOW_STRETCH: u32 = 3;
/// The bytes that could be sent in the time of a frame's backoff, preamble and acknowledgement.
const FRAME_OVERHEAD: usize = 200;
/// The share of the time that this node's own frames take on crowded air. It is low, since a node
/// doesn't see what its neighbours send to each other.
const CROWDED: f64 = 0.1;
const BEST_MEMORY: Duration = seconds(60);
const MEMORY_MS: u32 = 3000;
/// A neighbour that was heard this recently is in reach, whatever its position says.
const JUST_HEARD: Duration = millis(200);

/// How many times longer than usual frames take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Pace(u32);

impl Pace {
    fn of(kbps: Option<u32>) -> Self {
        Self(kbps.map_or(1, |kbps| (FAST_KBPS / kbps).clamp(1, MOST_STRETCH)))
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
pub(super) struct Air {
    /// The highest recent bitrate to any neighbour. Rate control starts low on a link that has
    /// carried nothing, and drops on one that is failing, so one slow reading says little.
    pub best_kbps: Option<u32>,
    best_seen: Instant,
    /// Seconds of frames that were sent or taken.
    used: Fading<MEMORY_MS>,
}

impl Air {
    pub fn pace(&self) -> Pace {
        Pace::of(self.best_kbps)
    }
}

impl Neighbor {
    pub fn pace(&self) -> Pace {
        Pace::of(self.estimate.best_kbps.filter(|_| !self.estimate.cable))
    }
}

impl Engine {
    /// For what concerns no one link: the pace of the fastest radio.
    pub(super) fn pace(&self) -> Pace {
        Pace::of(self.radios.iter().filter_map(|it| it.air.best_kbps).max())
    }

    pub(super) fn note_bitrate(&mut self, link: Link, kbps: u32) {
        let Some(neighbor) = self.neighbors.get_mut(&link).filter(|_| kbps > 0) else {
            return;
        };
        neighbor.estimate.bitrate_read(kbps);
        // A rate that packets have outrun says only that the radio isn't known to be slow.
        let believed = |it: &Neighbor| match it.estimate.has_outrun_bitrate() {
            true => it.estimate.bitrate_kbps().max(Some(FAST_KBPS)),
            false => it.estimate.bitrate_kbps(),
        };
        let kbps = believed(neighbor);
        let air = &mut self.radios.of(link.interface).air;
        let beside = |other: &Link| other.interface == link.interface;
        let best = if kbps >= air.best_kbps {
            kbps
        } else if self.now - air.best_seen > BEST_MEMORY {
            let all = self.neighbors.iter().filter(|(other, _)| beside(other));
            all.filter_map(|(_, it)| believed(it)).max()
        } else {
            return;
        };
        air.best_seen = self.now;
        if std::mem::replace(&mut air.best_kbps, best) != best {
            for (_, neighbor) in self.neighbors.iter_mut().filter(|(other, _)| beside(other)) {
                neighbor.estimate.best_kbps = best;
            }
        }
    }

    /// Counts frames of `bytes` each that went to or came from a neighbour.
    pub(super) fn count_airtime(&mut self, link: Link, frames: u32, bytes: usize) {
        let air = &mut self.radios.of(link.interface).air;
        if let Some(kbps) = air.best_kbps.filter(|_| air.pace().is_slow()) {
            let bits = f64::from(frames) * (bytes + FRAME_OVERHEAD) as f64 * 8.0;
            air.used.add(bits / 1e3 / f64::from(kbps), self.now);
        }
    }

    pub(super) fn is_crowded(&self) -> bool {
        let share = |air: &Air| air.used.get(self.now) * 1e3 / f64::from(MEMORY_MS);
        self.pace().is_slow() && self.radios.iter().any(|it| share(&it.air) > CROWDED)
    }

    /// The longest random delay before a broadcast that neighbours may be making too.
    pub(super) fn jitter(&self) -> Duration {
        self.pace().stretch(self.settings.jitter)
    }

    /// Whether positions say that a neighbour has left, where it costs too much to try it anyway.
    pub(super) fn has_gone(&self, neighbor: &Neighbor) -> bool {
        neighbor.pace().is_slow()
            && self.now - neighbor.last_heard > JUST_HEARD
            && self.is_beyond(neighbor, 1.0)
    }
}
