//! Destinations whose searches have failed. The longer one is away, the more rarely a request is
//! flooded for it. With `shared_search` all of them are also named in one update on a steady beat,
//! which finds a node soon after its return however many others are away.

use std::net::IpAddr;
use std::time::Duration;

use crate::engine::context::{Context, Timer};
use crate::time::{Instant, millis, seconds};
use crate::util::BoundedMap;

const MAX_ABSENT: usize = 256;
/// An absence is forgotten if no search follows within this time.
const MEMORY: Duration = seconds(5);
/// The time between roll calls, which is so many times longer while the air is short.
const BEAT: (Duration, u32) = (millis(1400), 3);
/// A roll call names a destination for so long after its search, while the next packet may be coming.
const LINGER: Duration = millis(1500);
/// The time between floods for one destination is this share of its absence, times the number of
/// absent ones, and at most the first of these. Where there are no roll calls it is the second.
const SHARE_OF_ABSENCE: f64 = 0.12;
const RAREST: (Duration, Duration) = (seconds(60), millis(1400));

#[derive(Debug)]
struct Absence {
    since: Instant,
    flooded: Instant,
    /// When its last search ended. None while one runs.
    sought: Option<Instant>,
}

impl Absence {
    fn is_sought_within(&self, cx: &Context, span: Duration) -> bool {
        self.sought.is_none_or(|at| cx.now - at < span)
    }
}

#[derive(Debug, Default)]
pub(super) struct Absences {
    known: BoundedMap<IpAddr, Absence, MAX_ABSENT>,
    /// The earliest time for the next roll call.
    next: Instant,
}

impl Absences {
    /// Names a destination in roll calls while its search, which `began` then, goes on.
    pub fn enrol(&mut self, cx: &mut Context, destination: IpAddr, began: Instant) {
        let new = Absence {
            since: began,
            flooded: cx.now,
            sought: None,
        };
        let staleness = |it: &Absence| it.sought.unwrap_or(cx.now);
        self.known.entry(destination, staleness).or_insert(new);
        self.schedule(cx);
    }

    /// A search that `began` then has failed.
    pub fn note_failure(&mut self, cx: &mut Context, destination: IpAddr, began: Instant) {
        self.enrol(cx, destination, began);
        if let Some(absence) = self.known.get_mut(&destination) {
            absence.sought = Some(cx.now);
        }
    }

    /// A search begins. True if the last one for that destination has lately failed.
    pub fn resume(&mut self, cx: &mut Context, destination: IpAddr) -> bool {
        self.known.retain(|it| it.is_sought_within(cx, MEMORY));
        let absence = self.known.get_mut(&destination).map(|it| it.sought = None);
        absence.inspect(|()| self.schedule(cx)).is_some()
    }

    fn schedule(&self, cx: &mut Context) {
        if cx.settings.shared_search {
            cx.timers.arm(Timer::RollCall, self.next.max(cx.now));
        }
    }

    pub fn end(&mut self, destination: IpAddr) {
        self.known.remove(&destination);
    }

    /// Whether it is time for another flood, which is then taken to have been sent.
    pub fn take_flood(&mut self, cx: &Context, destination: IpAddr) -> bool {
        let (count, is_shared) = (self.known.len() as f64, cx.settings.shared_search);
        self.known.get_mut(&destination).is_none_or(|it| {
            let wait = (cx.now - it.since).mul_f64(SHARE_OF_ABSENCE * count);
            let is_due =
                cx.now - it.flooded >= wait.min(if is_shared { RAREST.0 } else { RAREST.1 });
            it.flooded = if is_due { cx.now } else { it.flooded };
            is_due
        })
    }

    /// Handles [`Timer::RollCall`]. Returns the destinations to ask for.
    pub fn roll_call(&mut self, cx: &mut Context) -> Vec<IpAddr> {
        let awaited = (self.known.iter()).filter(|(_, it)| it.is_sought_within(cx, LINGER));
        let awaited: Vec<_> = awaited.map(|(&destination, _)| destination).collect();
        if !awaited.is_empty() {
            let beats = if cx.is_crowded() { BEAT.1 } else { 1 };
            self.next = cx.now + cx.stretch_search(BEAT.0 * beats);
            self.schedule(cx);
        }
        awaited
    }
}
