//! One radio's rates, and the time that a frame takes on its air.

use std::ops::Range;
use std::time::Duration;

use crate::time::{Instant, millis, seconds};

/// A radio that reaches this rate to any neighbour keeps the usual timeouts.
const USUAL_PACE_KBPS: u32 = 12_000;
const MAX_STRETCH: u32 = 6;
const SLOW_STRETCH: u32 = 3;
/// What is assumed of a radio until it is measured: 802.11g's lowest rate, a middling one, and the
/// round trip of a small probe.
const BROADCAST_KBPS: u32 = 1000;
const UNICAST_KBPS: u32 = 24_000;
const ROUND_TRIP: Duration = Duration::from_micros(400);
/// The best link of such a radio mostly has one of these rates.
const LIKELY_KBPS: Range<u32> = 5_000..35_000;
/// Broadcasts are taken to be at most so many times slower than that.
const MAX_SLOWDOWN: u32 = 16;
/// Broadcasts are timed so often: the first two at once, and then after waits that double.
/// They are shorter where the links suggest that broadcasts are cheap.
const BROADCAST_SAMPLES: u8 = 7;
const SAMPLE_WAIT: Duration = seconds(1);
/// Such a broadcast's padding, what else in it takes time at its rate, and the least that it takes.
pub const BROADCAST_PADDING: u16 = 128;
const PROBE_BYTES: u16 = 100;
const INSTANT: Duration = Duration::from_micros(10);
/// The UDP, IP and 802.11 headers.
const HEADERS: usize = 66;
/// A frame's backoff, preamble and acknowledgement take as long as so many bytes of a broadcast.
/// Where broadcasts are fast, they take as long as so many bytes of a unicast, up to this time.
const OVERHEAD: (usize, usize, Duration) = (40, 1000, Duration::from_micros(300));
/// The size of a usual broadcast.
const REQUEST_BYTES: usize = 64;
/// Well above 802.11g's highest rate.
const FREE_KBPS: u32 = 80_000;
const BITRATE_MEMORY: Duration = seconds(60);

/// How many times longer than usual unicast frames take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace(u32);

impl Pace {
    pub fn of(kbps: Option<u32>) -> Self {
        Self(kbps.map_or(1, |kbps| (USUAL_PACE_KBPS / kbps).clamp(1, MAX_STRETCH)))
    }

    pub fn stretch(self, time: Duration) -> Duration {
        time * self.0
    }

    pub fn is_slow(self) -> bool {
        self.0 >= SLOW_STRETCH
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Speed {
    /// The highest recent rate to any neighbour. Rate control starts low on a link that has
    /// carried nothing, and drops on one that is failing, so one slow reading says little.
    best_kbps: Option<u32>,
    best_seen: Instant,
    /// Whether the driver reports rates.
    pub is_reported: bool,
    /// The least round trip of a padded broadcast, and how many were sent for that.
    broadcasts: (Option<Duration>, u8),
    next_broadcast: Instant,
    /// The least round trip of a probe, and how many were timed.
    round_trips: (Duration, u8),
}

impl Speed {
    pub fn best_kbps(&self) -> Option<u32> {
        self.best_kbps
    }

    /// Takes one neighbour's rate. `highest` gives the best of all the neighbours' rates.
    pub fn note_rate(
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

    /// Whether every link is too slow to answer for one of 802.11g's higher rates.
    pub fn answers_slowly(&self) -> bool {
        self.round_trips.0 >= ROUND_TRIP * 5 / 2
    }

    /// Whether a link and two broadcasts have been timed.
    pub fn is_known(&self) -> bool {
        self.best_kbps.is_some() && self.broadcasts.0.is_some() && self.broadcasts.1 >= 2
    }

    /// Whether air is taken for dear only because broadcasts are yet to be timed, though links are
    /// faster than any of 802.11g's.
    pub fn may_be_cheap(&self) -> bool {
        let is_open = self.broadcasts.1 < BROADCAST_SAMPLES;
        self.is_dear() && is_open && self.best_kbps >= Some(FREE_KBPS)
    }

    /// Whether the least round trip is unlikely to fall much further.
    pub fn knows_round_trip(&self) -> bool {
        self.round_trips.1 >= 4
    }

    pub fn note_round_trip(&mut self, least: Duration) {
        self.round_trips = (least, self.round_trips.1.saturating_add(1));
    }

    pub fn count_broadcast(&mut self, now: Instant) {
        let wait = SAMPLE_WAIT * ((1 << self.broadcasts.1.min(BROADCAST_SAMPLES)) / 2);
        let is_unusual = self.unicast_kbps() >= LIKELY_KBPS.end || !self.is_dear();
        self.next_broadcast = now + wait / if is_unusual { 16 } else { 1 };
        self.broadcasts.1 = self.broadcasts.1.saturating_add(1);
    }

    pub fn note_broadcast(&mut self, round_trip: Duration) {
        self.broadcasts.0 = Some(
            self.broadcasts
                .0
                .map_or(round_trip, |it| it.min(round_trip)),
        );
    }

    /// Whether a broadcast should be timed now. A radio whose links have 802.11g's rates most likely
    /// broadcasts as that does, so there it can wait while `links_wait`.
    pub fn doubts_broadcast(&self, links_wait: bool, now: Instant) -> bool {
        let is_likely = LIKELY_KBPS.contains(&self.unicast_kbps());
        let samples = if self.is_reported {
            3
        } else {
            BROADCAST_SAMPLES
        };
        let is_due = self.broadcasts.1 < samples && self.next_broadcast <= now;
        is_due && !self.is_free() && !(is_likely && links_wait)
    }

    fn unicast_kbps(&self) -> u32 {
        // Until a link's rate is known, slow answers are put down to slow air.
        let slowness = match self.round_trips {
            (least, 2..) => least.div_duration_f64(ROUND_TRIP).clamp(1.0, 10.0),
            _ => 1.0,
        };
        (self.best_kbps).unwrap_or((f64::from(UNICAST_KBPS) / slowness) as u32)
    }

    /// A broadcast waits behind data, which makes it seem slower than the links' rates allow.
    pub fn broadcast_kbps(&self) -> u32 {
        let span = match self.broadcasts.0 {
            None if self.is_reported => 2,
            _ => UNICAST_KBPS / BROADCAST_KBPS,
        };
        // The only links that are timed yet may be weak ones, but slow air has no quick answers.
        let least = match self.round_trips {
            (_, 1..) if !self.answers_slowly() => BROADCAST_KBPS,
            _ => (self.unicast_kbps() / span).clamp(BROADCAST_KBPS / MAX_SLOWDOWN, BROADCAST_KBPS),
        };
        self.timed_broadcast_kbps().unwrap_or(0).max(least)
    }

    /// A padded broadcast's round trip is the least one, with the broadcast in place of a small probe.
    fn timed_broadcast_kbps(&self) -> Option<u32> {
        let (round_trip, kbps) = (self.broadcasts.0?, self.unicast_kbps());
        let probe = millis(u64::from(PROBE_BYTES) * 8) / kbps;
        // On a shared channel all the small ones may have waited, and the broadcast not.
        let least = match kbps < FREE_KBPS {
            true => self.round_trips.0.min((probe + OVERHEAD.2) * 2),
            false => self.round_trips.0,
        };
        let time = (round_trip + probe).saturating_sub(least).max(INSTANT);
        let bits = f64::from(BROADCAST_PADDING + PROBE_BYTES) * 8.0;
        Some((bits / 1e3 / time.as_secs_f64()) as u32)
    }

    /// How many times longer than at 1 Mb/s a broadcast takes.
    pub fn slowdown(&self) -> f64 {
        f64::from(BROADCAST_KBPS) / f64::from(self.broadcast_kbps())
    }

    /// Whether a broadcast, or a unicast that isn't acknowledged, takes milliseconds of the air.
    pub fn is_dear(&self) -> bool {
        self.broadcast_kbps() < 3 * BROADCAST_KBPS
    }

    /// Whether frames cross so quickly that this is no channel to be shared, such as a virtual link.
    pub fn is_free(&self) -> bool {
        !self.is_dear() && self.best_kbps >= Some(FREE_KBPS)
    }

    /// How long a datagram of `bytes` keeps the channel.
    fn airtime(&self, bytes: usize, kbps: u32) -> Duration {
        let time = |bytes: usize, kbps: u32| Duration::from_millis(bytes as u64 * 8) / kbps;
        let overhead = time(OVERHEAD.1, self.unicast_kbps()).min(OVERHEAD.2);
        time(bytes + HEADERS, kbps) + overhead.max(time(OVERHEAD.0, self.broadcast_kbps()))
    }

    /// `kbps` is the link's rate, if that is known.
    pub fn unicast_time(&self, bytes: usize, kbps: Option<u32>) -> Duration {
        self.airtime(bytes, kbps.unwrap_or(self.unicast_kbps()))
    }

    pub fn broadcast_time(&self, bytes: usize) -> Duration {
        self.airtime(bytes, self.broadcast_kbps())
    }

    pub fn request_time(&self) -> Duration {
        self.broadcast_time(REQUEST_BYTES)
    }

    /// Whether a request is better sent to so many neighbours one by one. Unicasts are retried,
    /// and destroy less of what hidden nodes send, so they may take twice a broadcast's time.
    pub fn prefers_unicasts(&self, count: usize) -> bool {
        let each = self.unicast_time(REQUEST_BYTES, None) * count as u32;
        let is_faster = self.best_kbps > Some(self.broadcast_kbps() * 8);
        self.is_dear() && is_faster && each <= self.broadcast_time(2 * REQUEST_BYTES) * 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_probes_that_have_waited_do_not_make_broadcasts_seem_cheap() {
        let is_dear = |kbps, small, broadcast| {
            let mut speed = Speed::default();
            speed.note_rate(Some(kbps), || None, Instant::default());
            speed.note_round_trip(Duration::from_micros(small));
            speed.note_broadcast(Duration::from_micros(broadcast));
            speed.is_dear()
        };
        assert!(is_dear(24_000, 300, 2300) && is_dear(24_000, 4000, 2300));
        assert!(!is_dear(24_000, 300, 600), "they go at 6 Mb/s");
        assert!(!is_dear(200_000, 4000, 4010), "the link is merely long");
    }
}
