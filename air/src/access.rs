//! When a station may send: EDCA's access classes and its backoff.

use std::time::Duration;

pub(crate) const SIFS: Duration = Duration::from_micros(10);
/// The long slot, which an IBSS always uses.
pub(crate) const SLOT: Duration = Duration::from_micros(20);

/// An access class, least urgent first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// Priorities 1 and 2.
    Background,
    /// Priorities 0 and 3, and every broadcast.
    #[default]
    BestEffort,
    /// Priorities 4 and 5.
    Video,
    /// Priorities 6 and 7.
    Voice,
}

impl Class {
    /// The class that mac80211 gives a unicast with this IP traffic class.
    pub fn of(traffic_class: u8) -> Self {
        match traffic_class >> 5 {
            1 | 2 => Self::Background,
            4 | 5 => Self::Video,
            6 | 7 => Self::Voice,
            _ => Self::BestEffort,
        }
    }

    /// How long the channel must be idle before slots count.
    pub(crate) fn aifs(self) -> Duration {
        let slots = match self {
            Self::Background => 7,
            Self::BestEffort => 3,
            Self::Video | Self::Voice => 2,
        };
        SIFS + SLOT * slots
    }

    /// The contention window, in slots.
    pub(crate) fn window(self, failures: u8) -> u32 {
        let (first, widest) = match self {
            Self::Background | Self::BestEffort => (16, 1024),
            Self::Video => (8, 16),
            Self::Voice => (4, 8),
        };
        widest.min(first << failures)
    }
}

/// The idle slots that a station must still see before it sends.
#[derive(Debug, Default)]
pub(crate) struct Backoff {
    slots: u32,
    /// When the channel became idle, or will.
    idle_since: Duration,
}

impl Backoff {
    pub fn draw(&mut self, class: Class, failures: u8, random: &mut fastrand::Rng) {
        self.slots = random.u32(..class.window(failures));
    }

    pub fn is_spent(&self) -> bool {
        self.slots == 0
    }

    pub fn is_deferring(&self, now: Duration) -> bool {
        self.idle_since > now
    }

    /// No slot counts before `time`.
    pub fn defer_until(&mut self, time: Duration) {
        self.idle_since = self.idle_since.max(time);
    }

    /// When the count runs out, if the channel stays idle.
    pub fn ends(&self, class: Class) -> Duration {
        self.idle_since + class.aifs() + SLOT * self.slots
    }

    /// The channel has become busy. The slots that have passed stay counted.
    pub fn pause(&mut self, now: Duration, class: Class) {
        let counting = now.saturating_sub(self.idle_since + class.aifs());
        let passed = u32::try_from(counting.as_micros() / SLOT.as_micros());
        self.slots = self.slots.saturating_sub(passed.unwrap_or(u32::MAX));
        self.defer_until(now);
    }
}
