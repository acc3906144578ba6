//! Measures links' rates with no help from the driver, by packet pairs: a small probe leads, a padded
//! one follows at once, and the neighbour says how far apart they arrived. The first takes all the
//! waiting for the channel, so this works on busy air too.
//!
//! The round trip of a padded broadcast shows the rate of broadcasts.

mod belief;
mod change;
mod schedule;
mod survey;

use std::time::Duration;

pub(super) use schedule::Schedule;

use super::{Links, Neighbor};
use crate::engine::context::{BROADCAST_PADDING, Context, Timer};
use crate::engine::{Link, Recipient};
use crate::time::{Instant, millis, seconds};
use crate::util::RateLimit;
use crate::wire::{Echo, Lead, Message, Probe};
use belief::{Channel, Sample};
use change::Change;
use schedule::Outcome;

/// A try is followed by a pause of so many times its length, so that weak links and busy air get
/// fewer probes.
const PAUSE_PER_TRY: u32 = 20;
/// The longest such pause, and the wait for an answer. Each is so many of the quickest round trips,
/// within these bounds.
const PAUSE: (u32, Duration, Duration) = (900, millis(150), millis(2000));
const TIMEOUT: (u32, Duration, Duration) = (200, millis(50), millis(500));
/// On crowded air, a rate is checked at most once in so many times the longest pause: while links
/// are changing, and while they aren't.
const CROWDED_PAUSE: (f64, f64) = (0.3, 8.0);
/// For how long nothing is timed after a link in use has been late to answer, likewise. The air is
/// then full of retries.
const TROUBLED: (Duration, Duration) = (millis(300), seconds(1));
/// A neighbour that has been silent for this long is asked first. If it has gone, a padded probe
/// takes eight times the air of a small one. While links change, the delay would cost more.
const SILENT: Duration = millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Pair,
    /// A small probe, and a pair if that is answered.
    Knock,
    Broadcast,
}

/// It is one at a time, so that timing takes little of the air.
#[derive(Clone, Copy, Debug)]
struct Try {
    link: Link,
    kind: Kind,
    sent: Instant,
    /// Of the padded probe.
    nonce: u32,
    padding: u16,
    /// The neighbour has answered the leading probe, as those do that know nothing of pairs.
    is_lead_answered: bool,
}

/// The nonce of the other probe of a pair.
fn partner(nonce: u32) -> u32 {
    nonce ^ 1
}

#[derive(Debug, Default)]
pub(super) struct Gauge {
    current: Option<Try>,
    /// When the last try began, and the earliest time for the next.
    tried: Option<Instant>,
    next: Instant,
    /// When a suspect link last left a probe unanswered.
    troubled: Option<Instant>,
    /// Tries that have asked whether the air is free.
    looks: u8,
    /// The air is slow, and its rates are too little known to say how busy it is.
    is_uncalibrated: bool,
    /// The least round trip of a small probe, on any link.
    quickest: Option<Duration>,
    change: Change,
    /// Anyone can invent a neighbour, so the unverified ones share this rate of tries.
    unverified: RateLimit<10, 100>,
}

impl Gauge {
    pub fn note_trouble(&mut self, now: Instant) {
        self.troubled = Some(now);
    }

    fn is_changing(&self) -> bool {
        self.change.is_likely()
    }

    fn is_troubled(&self, cx: &Context) -> bool {
        let (changing, still) = TROUBLED;
        let span = if self.is_changing() { changing } else { still };
        cx.within(self.troubled, span) && cx.is_dear() || !cx.paused_links().is_empty()
    }

    fn scaled(&self, (round_trips, least, most): (u32, Duration, Duration)) -> Duration {
        (self.quickest).map_or(least * 2, |it| (it * round_trips).clamp(least, most))
    }

    fn wake_at(cx: &mut Context, at: Instant) {
        cx.timers.cancel(Timer::Gauge);
        cx.timers.arm(Timer::Gauge, at);
    }

    /// Whether the air is too crowded for a rate to be checked so soon.
    fn must_yield(&self, cx: &Context) -> bool {
        let (changing, still) = CROWDED_PAUSE;
        let times = if self.is_changing() { changing } else { still };
        let is_soon = cx.within(self.tried, self.scaled(PAUSE).mul_f64(times));
        is_soon && cx.is_crowded() && !self.is_uncalibrated
    }

    /// The pause is random, or the probes would fall into step with a call's packets.
    fn pause_after(&mut self, cx: &mut Context, taken: Duration) {
        let pause = (taken * PAUSE_PER_TRY).min(self.scaled(PAUSE));
        self.next = cx.now + pause / 2 + cx.random_up_to(pause);
        Self::wake_at(cx, self.next);
    }

    fn send(&mut self, cx: &mut Context, neighbor: &Neighbor, kind: Kind) {
        let (link, mut probe) = (neighbor.link, Probe::small(cx.rng.u32(..)));
        let is_silent = cx.now - neighbor.last_heard > SILENT.mul_f64(neighbor.air.slowdown);
        let is_risky = is_silent && neighbor.air.is_dear && !neighbor.timing.is_new();
        let kind = match kind {
            Kind::Pair if is_risky && !self.is_changing() => Kind::Knock,
            kind => kind,
        };
        let to = match kind {
            Kind::Knock => Recipient::Neighbor(link),
            Kind::Pair => {
                let mut lead = Probe::small(partner(probe.nonce));
                lead.lead = Some(Lead {
                    is_changing: self.change.is_certain(),
                });
                cx.unicast(link, Message::Probe(lead));
                probe.padding =
                    (neighbor.timing).padding(&neighbor.estimate, neighbor.air.slowdown);
                Recipient::Neighbor(link)
            }
            Kind::Broadcast => {
                (probe.padding, probe.addressee) = (BROADCAST_PADDING, Some(neighbor.node));
                (cx.radios).with(link.interface, |it| it.speed.count_broadcast(cx.now));
                Recipient::Broadcast(link.interface)
            }
        };
        cx.send(to, 1, Message::Probe(probe));
        self.tried = Some(cx.now);
        self.current = Some(Try {
            link,
            kind,
            sent: cx.now,
            nonce: probe.nonce,
            padding: probe.padding,
            is_lead_answered: false,
        });
        Self::wake_at(cx, cx.now + self.scaled(TIMEOUT));
    }

    fn note_round_trip(&mut self, cx: &Context, link: Link, small: Duration) {
        let quickest = *self
            .quickest
            .insert(self.quickest.map_or(small, |it| it.min(small)));
        (cx.radios).with(link.interface, |it| it.speed.note_round_trip(quickest));
    }

    /// What the answer to a pair shows.
    fn gap(&mut self, cx: &Context, this: Try, echo: Echo) -> Option<Duration> {
        let round_trip = round_trip(cx, this.sent, echo);
        let Some(gap) = echo.gap else {
            let quickest = self.quickest.filter(|_| this.is_lead_answered)?;
            return Some(round_trip.saturating_sub(quickest));
        };
        // Nobody can see a longer gap, and a longer part of the round trip is no small probe's.
        let gap = gap.min(round_trip);
        self.note_round_trip(cx, this.link, (round_trip - gap).max(round_trip / 16));
        Some(gap)
    }
}

/// The time that a probe and its answer spent between the hosts, as QUIC reckons it (RFC 9002, 5.3).
fn round_trip(cx: &Context, sent: Instant, echo: Echo) -> Duration {
    let between_hosts = (cx.arrived - sent).checked_sub(echo.delay);
    (between_hosts.filter(|it| !it.is_zero())).unwrap_or(cx.now - sent)
}

impl Links {
    /// Whether links have lately changed their rates, as they do when nodes move.
    pub fn are_changing(&self) -> bool {
        self.gauge.is_changing()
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
        if let Some(Try {
            link,
            kind,
            sent,
            padding,
            ..
        }) = self.gauge.current.take()
        {
            let gap = cx.now - sent;
            if kind != Kind::Broadcast {
                self.note_pair(cx, link, Outcome::Silence(Sample { padding, gap }));
            }
            return self.gauge.pause_after(cx, gap);
        }
        let next = self.next_to_time(cx);
        let next = next.and_then(|(link, kind)| Some((self.neighbors.get(&link)?, kind)));
        let Some((neighbor, kind)) = next else {
            return;
        };
        // Air that is wrongly taken for dear seems crowded and troubled, so that is settled first.
        let may_be_cheap = (cx.radios).with(neighbor.link.interface, |it| it.speed.may_be_cheap());
        let is_open = neighbor.timing.is_new() || neighbor.timing.pairs() > 0;
        let is_urgent =
            kind == Kind::Pair && (is_open || cx.is_active(neighbor.ledger.last_sent()));
        if !may_be_cheap && self.gauge.is_troubled(cx) {
            self.gauge.pause_after(cx, millis(10));
        } else if !may_be_cheap && !is_urgent && self.gauge.must_yield(cx) {
            self.gauge.pause_after(cx, self.gauge.scaled(PAUSE));
        } else if self.is_verified(neighbor.link) || self.gauge.unverified.take(cx.now) {
            self.gauge.send(cx, neighbor, kind);
        }
    }

    /// Takes an echo, if it answers a probe that is awaited.
    pub(super) fn on_gauge_echo(&mut self, cx: &mut Context, link: Link, echo: Echo) {
        let gauge = &mut self.gauge;
        let Some(this) = gauge.current.as_mut().filter(|it| it.link == link) else {
            return;
        };
        if echo.nonce == partner(this.nonce) {
            this.is_lead_answered = true;
            let small = round_trip(cx, this.sent, echo);
            return gauge.note_round_trip(cx, link, small);
        }
        let Some(this) = gauge.current.take_if(|it| it.nonce == echo.nonce) else {
            return;
        };
        let (padding, taken) = (this.padding, round_trip(cx, this.sent, echo));
        match this.kind {
            Kind::Knock => return gauge.send(cx, &self.neighbors[&link], Kind::Pair),
            Kind::Pair => {
                if let Some(gap) = gauge.gap(cx, this, echo) {
                    self.note_pair(cx, link, Outcome::Timed(Sample { padding, gap }));
                }
            }
            Kind::Broadcast => {
                (cx.radios).with(link.interface, |it| it.speed.note_broadcast(taken));
                self.after_timing(cx, link);
            }
        }
        self.gauge.pause_after(cx, taken);
    }

    /// Takes a probe that may be part of a neighbour's pair. Returns the gap, if it ends one.
    pub(super) fn on_pair_probe(
        &mut self,
        cx: &mut Context,
        link: Link,
        probe: Probe,
    ) -> Option<Duration> {
        let lead = &mut self.neighbors.get_mut(&link)?.timing.lead;
        if let Some(Lead { is_changing }) = probe.lead {
            *lead = Some((probe.nonce, cx.arrived));
            if is_changing {
                self.gauge.change.take_word();
            }
        }
        let (_, first) = lead.take_if(|(nonce, _)| *nonce == partner(probe.nonce))?;
        let (padding, gap) = (probe.padding, cx.arrived - first);
        if cx.settings.times_links() {
            self.note_pair(cx, link, Outcome::Inbound(Sample { padding, gap }));
        }
        Some(gap)
    }

    fn note_pair(&mut self, cx: &mut Context, link: Link, outcome: Outcome) {
        let (gauge, Some(neighbor)) = (&mut self.gauge, self.neighbors.get_mut(&link)) else {
            return;
        };
        let (speed, air) = (cx.radios).with(link.interface, |it| (it.speed, it.air(cx.now)));
        gauge.is_uncalibrated = speed.answers_slowly() && !speed.is_known();
        let channel = Channel {
            busy: if gauge.is_uncalibrated { 0.0 } else { air.busy },
            slowdown: air.slowdown,
            is_changing: gauge.is_changing(),
        };
        let odds = (neighbor.timing).add(outcome, channel, &mut neighbor.estimate, cx.now);
        if gauge.change.weigh(odds) {
            cx.note_change();
        }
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
}
