//! Measures links' rates with no help from the driver, by timing padded probes against small ones.
//! A padded broadcast shows the rate of broadcasts in the same way.

mod floor;
mod schedule;
mod series;
mod survey;

use std::time::Duration;

pub(super) use schedule::Schedule;

use super::{Links, Neighbor};
use crate::engine::context::{Context, Timer};
use crate::engine::{Link, Recipient};
use crate::time::{Instant, millis};
use crate::util::{DecayingSum, RateLimit};
use crate::wire::{Echo, Message, Probe};
use floor::Floor;
use series::{Channel, Finding, PADDING, Series};

/// A broadcast probe's padding, and what else in it takes time at its rate.
const BROADCAST: (u16, u16) = (128, 100);
/// A try is followed by a pause of so many times its length, so that weak links and busy air get
/// fewer probes.
const PAUSE_PER_TRY: u32 = 20;
/// The longest such pause, and the wait for an answer. Each is so many of the quickest round trips,
/// within these bounds.
const PAUSE: (u32, Duration, Duration) = (900, millis(150), millis(2000));
const TIMEOUT: (u32, Duration, Duration) = (200, millis(50), millis(500));
/// On crowded air, the pause is at least so many times the longest: while links are changing, and
/// while they aren't.
const CROWDED_PAUSE: (f64, f64) = (0.3, 13.0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Small,
    Padded,
    Broadcast,
}

/// It is one at a time, so that timing takes little of the air.
#[derive(Clone, Copy, Debug)]
struct Try {
    link: Link,
    began: Instant,
    /// How full the air was before the try. Slow air is filled by the try's own probes.
    busy: f64,
    kind: Kind,
    /// The probe's nonce and time, once it has been sent.
    sent: Option<(u32, Instant)>,
}

#[derive(Debug, Default)]
pub(super) struct Gauge {
    current: Option<Try>,
    /// When the last try began, and the earliest time for the next.
    tried: Option<Instant>,
    next: Instant,
    /// Tries that have asked whether the air is free.
    looks: u8,
    /// The air is slow, and its rates are too little known to say how busy it is.
    is_uncalibrated: bool,
    /// Of all links.
    floor: Floor,
    /// Links that were found to have changed their rates.
    changes: DecayingSum<60_000>,
    /// Anyone can invent a neighbour, so the unverified ones share this rate of tries.
    unverified: RateLimit<10, 100>,
}

impl Gauge {
    /// Whether links change their rates, as they do when nodes move. One change may be a mistake.
    fn is_changing(&self, cx: &Context) -> bool {
        self.changes.get(cx.now) > 1.1
    }

    fn scaled(&self, (round_trips, least, most): (u32, Duration, Duration)) -> Duration {
        (self.floor.least()).map_or(least * 2, |it| (it * round_trips).clamp(least, most))
    }

    fn wake_at(cx: &mut Context, at: Instant) {
        cx.timers.cancel(Timer::Gauge);
        cx.timers.arm(Timer::Gauge, at);
    }

    /// Whether the air is too crowded for another try so soon.
    fn must_yield(&self, cx: &Context) -> bool {
        let (changing, still) = CROWDED_PAUSE;
        let times = if self.is_changing(cx) {
            changing
        } else {
            still
        };
        let is_soon = cx.within(self.tried, self.scaled(PAUSE).mul_f64(times));
        is_soon && cx.is_crowded() && !self.is_uncalibrated
    }

    /// The pause is random, or the probes would fall into step with a call's packets.
    fn pause_after(&mut self, cx: &mut Context, taken: Duration) {
        let pause = (taken * PAUSE_PER_TRY).min(self.scaled(PAUSE));
        self.next = cx.now + pause / 2 + cx.random_up_to(pause);
        Self::wake_at(cx, self.next);
    }

    fn send(&mut self, cx: &mut Context, neighbor: &Neighbor, this: Try) {
        let link = neighbor.link;
        let (mut to, mut probe) = (Recipient::Neighbor(link), Probe::small(cx.rng.u32(..)));
        match this.kind {
            Kind::Small => {}
            Kind::Padded => probe.padding = PADDING,
            Kind::Broadcast => {
                to = Recipient::Broadcast(link.interface);
                (probe.padding, probe.addressee) = (BROADCAST.0, Some(neighbor.node));
                (cx.radios).with(link.interface, |it| it.speed.count_broadcast(cx.now));
            }
        }
        let sent = Some((probe.nonce, cx.now));
        self.current = Some(Try { sent, ..this });
        Self::wake_at(cx, cx.now + self.scaled(TIMEOUT));
        cx.send(to, 1, Message::Probe(probe));
    }

    fn note_finding(&mut self, cx: &mut Context, neighbor: &mut Neighbor, finding: Finding) {
        let has_changed = neighbor.timing.end(finding, &mut neighbor.estimate, cx.now);
        // What is found on crowded air may be the load's doing.
        if has_changed && (self.is_changing(cx) || !cx.is_crowded()) {
            self.changes.add(1.0, cx.now);
            cx.note_change();
        }
    }
}

/// The time that a probe and its answer spent between the hosts, as QUIC reckons it (RFC 9002, 5.3).
fn round_trip(cx: &Context, sent: Instant, echo: Option<Echo>) -> Duration {
    let between_hosts = echo.and_then(|echo| (cx.arrived - sent).checked_sub(echo.delay));
    (between_hosts.filter(|it| !it.is_zero())).unwrap_or(cx.now - sent)
}

impl Links {
    /// Whether links have lately changed their rates, as they do when nodes move.
    pub fn are_changing(&self, cx: &Context) -> bool {
        self.gauge.is_changing(cx)
    }

    /// Has the links looked over soon, for one that should be timed.
    pub fn survey(&mut self, cx: &mut Context) {
        if self.gauge.current.is_none() && cx.settings.times_links() && !cx.is_introducing() {
            if self.gauge.next < cx.now {
                self.gauge.next = cx.now + millis(2) + cx.random_up_to(millis(20));
            }
            cx.timers.arm(Timer::Gauge, self.gauge.next);
        }
    }

    /// Handles [`Timer::Gauge`].
    pub fn gauge_due(&mut self, cx: &mut Context) {
        let this = match self.gauge.current.take() {
            Some(this @ Try { sent: Some(_), .. }) => return self.on_outcome(cx, this, None),
            Some(this) => Some(this),
            None => self.begin_try(cx),
        };
        if let Some((this, neighbor)) =
            this.and_then(|it| Some((it, self.neighbors.get(&it.link)?)))
        {
            self.gauge.send(cx, neighbor, this);
        }
    }

    fn begin_try(&mut self, cx: &mut Context) -> Option<Try> {
        let (link, kind) = self.next_to_time(cx)?;
        if self.gauge.must_yield(cx) {
            self.gauge.pause_after(cx, self.gauge.scaled(PAUSE));
            return None;
        }
        self.gauge.tried = Some(cx.now);
        (self.is_verified(link) || self.gauge.unverified.take(cx.now)).then_some(Try {
            link,
            began: cx.now,
            busy: cx.radios.with(link.interface, |it| it.budget.busy(cx.now)),
            kind,
            sent: None,
        })
    }

    /// Takes an echo, if it answers the probe that is awaited.
    pub(super) fn on_gauge_echo(&mut self, cx: &mut Context, link: Link, echo: Echo) {
        let is_answered =
            |it: &mut Try| it.link == link && it.sent.is_some_and(|(nonce, _)| nonce == echo.nonce);
        if let Some(this) = self.gauge.current.take_if(is_answered) {
            self.on_outcome(cx, this, Some(echo));
        }
    }

    /// A probe has been answered, or has been waited for long enough.
    fn on_outcome(&mut self, cx: &mut Context, this: Try, echo: Option<Echo>) {
        let (Try { link, kind, .. }, gauge) = (this, &mut self.gauge);
        let Some(((_, sent), neighbor)) = this.sent.zip(self.neighbors.get_mut(&link)) else {
            return;
        };
        let (sample, is_answered) = (round_trip(cx, sent, echo), echo.is_some());
        let (timing, estimate) = (&mut neighbor.timing, &mut neighbor.estimate);
        let speed = cx.radios.with(link.interface, |it| it.speed);
        gauge.is_uncalibrated = speed.answers_slowly() && !speed.is_known();
        let busy = if gauge.is_uncalibrated {
            0.0
        } else if cx.pace().is_slow() {
            this.busy
        } else {
            (cx.radios).with(link.interface, |it| it.budget.busy(cx.now))
        };
        if is_answered {
            gauge.floor.add(sample, busy);
            timing
                .floor
                .add(sample, if kind == Kind::Small { busy } else { 1.0 });
        }
        let Some(quickest) = gauge.floor.least() else {
            return gauge.pause_after(cx, sample);
        };
        (cx.radios).with(link.interface, |it| it.speed.note_round_trip(quickest));
        if is_answered && !gauge.floor.is_known() {
            // Not in haste, or the probes would drown the hellos of nodes that have started too.
            return gauge.pause_after(cx, sample.min(quickest * 4) * 3);
        }
        let (old, is_changing) = (estimate.timed_kbps, gauge.is_changing(cx));
        let channel = Channel {
            quickest,
            busy,
            is_changing,
        };
        match (kind, &mut timing.series) {
            (Kind::Small, series) => {
                let series = series.get_or_insert(Series::new(old));
                if series.add_small(sample, &timing.floor, channel) {
                    // Not at once, or it would wait for the backoff that follows the small one.
                    let (kind, sent) = (Kind::Padded, None);
                    gauge.current = Some(Try { kind, sent, ..this });
                    return Gauge::wake_at(cx, cx.now + quickest * 2);
                }
            }
            (Kind::Padded, Some(series)) => series.add_padded(sample, &timing.floor, channel),
            (Kind::Broadcast, _) if is_answered => {
                let kbps = series::kbps(BROADCAST.0 + BROADCAST.1, sample - quickest);
                (cx.radios).with(link.interface, |it| it.speed.note_broadcast(kbps));
            }
            _ => {}
        }
        timing.guess(estimate);
        let matters = timing.matters(estimate);
        if let Some(finding) = timing.series.and_then(|it| it.finding(matters, channel)) {
            gauge.note_finding(cx, neighbor, finding);
        }
        let is_news = |&new: &u32| old.is_none_or(|old| old.abs_diff(new) > old.min(new) / 2);
        if let Some(kbps) = neighbor.estimate.timed_kbps.filter(is_news) {
            let mut probe = Probe::small(0);
            probe.kbps = Some(kbps);
            cx.unicast(link, Message::Probe(probe));
        }
        gauge.pause_after(cx, cx.now - this.began);
        self.after_timing(cx, link);
    }

    /// The links that searches will take are confirmed now. In a burst of searches, all would be
    /// probed at once, and the answers would be late.
    fn after_timing(&mut self, cx: &mut Context, link: Link) {
        self.update_rates(cx, link);
        let is_fast = |it: &Neighbor| it.estimate.timed_kbps.is_some() && it.estimate.may_be_fast();
        let is_known = cx.radios.with(link.interface, |it| it.speed.is_known());
        if is_known && self.differ(cx) && self.get(link).is_some_and(is_fast) {
            self.confirm(cx, link);
        }
    }

    /// A neighbour is timing the link from its end, and will tell if the rate has changed.
    pub(super) fn on_padding(&mut self, cx: &Context, link: Link) {
        if let Some(neighbor) = self.neighbors.get_mut(&link) {
            neighbor.timing.postponed = Some(cx.now);
        }
    }

    /// A neighbour has timed the link from its end, which will do until it is timed from here.
    pub(super) fn on_rate(&mut self, cx: &mut Context, link: Link, kbps: u32) {
        if let Some(neighbor) = self.neighbors.get_mut(&link) {
            let finding = Finding::Rate(kbps.clamp(1, series::MAX_KBPS));
            self.gauge.note_finding(cx, neighbor, finding);
            self.after_timing(cx, link);
        }
    }
}
