//! Measures links' rates with no help from the driver, by timing padded probes against small ones.
//! A padded broadcast shows the rate of broadcasts in the same way.

mod schedule;
mod series;
mod survey;

use std::time::Duration;

pub(super) use schedule::Schedule;

use super::{Links, Neighbor};
use crate::engine::context::{Context, Expense, Timer};
use crate::engine::{Link, Recipient};
use crate::metric::FAST_KBPS;
use crate::time::{Instant, millis};
use crate::util::RateLimit;
use crate::wire::{Echo, Message, Probe};
use series::{Series, Timed, WEAK};

/// A broadcast probe's padding, and what else in it takes time at its rate.
const BROADCAST: (u16, u16) = (128, 100);
/// The longest pause between probes, and the wait for an answer. Each is so many of the quickest
/// round trips, within these bounds.
const SPACING: (u32, Duration, Duration) = (100, millis(20), millis(400));
const TIMEOUT: (u32, Duration, Duration) = (100, millis(30), millis(500));
/// Where air is short, the pause before a series is so many times longer.
const UNHURRIED: f64 = 8.0;
const MAX_UNANSWERED: u8 = 2;

/// What is being timed. It is one thing at a time, so that it takes little of the air.
#[derive(Debug)]
struct Job {
    link: Link,
    /// None if it is the rate of broadcasts.
    series: Option<Series>,
    padding: u16,
    /// The probe that awaits its answer, and when it was sent.
    awaited: Option<(u32, Instant)>,
    unanswered: u8,
}

#[derive(Debug, Default)]
pub(super) struct Gauge {
    job: Option<Job>,
    begun: Option<Instant>,
    /// Series that have asked whether the air is free.
    looks: u8,
    /// The least round trip of any probe.
    quickest: Option<Duration>,
    /// When a link was last found to have changed its rate.
    changed: Option<Instant>,
    /// When a search was last heard.
    searched: Option<Instant>,
    /// Anyone can invent a neighbour, so the unverified ones share this rate of probes.
    unverified: RateLimit<10, 100>,
}

impl Gauge {
    fn scaled(&self, (round_trips, least, most): (u32, Duration, Duration)) -> Duration {
        (self.quickest).map_or(least * 2, |it| (it * round_trips).clamp(least, most))
    }

    /// At random, or the probes would fall into step with a call's packets.
    fn pause(&self, cx: &mut Context, stretch: f64) {
        let pause = self.scaled(SPACING).mul_f64(stretch);
        let at = cx.now + pause / 8 + cx.random_up_to(pause);
        cx.timers.cancel(Timer::Gauge);
        cx.timers.arm(Timer::Gauge, at);
    }
}

impl Neighbor {
    fn can_be_timed(&self, now: Instant) -> bool {
        !(self.estimate.cable || self.is_legacy() || self.is_being_probed())
            && self.is_present(self.hello_lifetime, now)
    }
}

impl Links {
    fn begin_job(&mut self, cx: &mut Context, link: Link, series: Option<Series>) {
        if self.gauge.job.is_some() || !cx.settings.times_links() {
            return;
        }
        let is_link = series.is_some();
        self.gauge.begun = Some(cx.now);
        self.gauge.job = Some(Job {
            link,
            series,
            padding: 0,
            awaited: None,
            unanswered: 0,
        });
        // The first link shows what the air costs, and no route is good without that.
        let slowdown = (self.timed(link.interface).next()).map_or(1.0, |_| cx.slowdown());
        let is_hurried =
            (cx.affords(Expense::Survey) || !is_link || !cx.is_dear()) && slowdown < 2.0;
        let stretch = if is_hurried {
            1.0
        } else {
            UNHURRIED * slowdown
        };
        self.gauge.pause(cx, stretch);
    }

    /// Handles [`Timer::Gauge`].
    pub fn gauge_due(&mut self, cx: &mut Context) {
        let Some(mut job) = self.gauge.job.take() else {
            return cx.interfaces().for_each(|it| self.survey(cx, it));
        };
        let link = job.link;
        let may_send = self.is_verified(link) || self.gauge.unverified.take(cx.now);
        let Some(neighbor) = self.get(link) else {
            return;
        };
        let (mut to, mut probe) = (Recipient::Neighbor(link), Probe::small(cx.rng.u32(..)));
        match (&job.series, job.awaited) {
            (None, None) if may_send => {
                to = Recipient::Broadcast(link.interface);
                (job.padding, probe.addressee) = (BROADCAST.0, Some(neighbor.node));
                (cx.radios).with(link.interface, |it| it.speed.count_broadcast(cx.now));
            }
            (None, _) => return,
            (Some(_), None) => {}
            (Some(_), Some(_)) => {
                cx.pay_for_retries(link.interface, job.padding.into(), 3);
                (job.unanswered, job.padding) = (job.unanswered + 1, 0);
            }
        }
        let goes_on = may_send && job.unanswered < MAX_UNANSWERED && neighbor.can_be_timed(cx.now);
        if job.series.is_some() && !goes_on {
            return self.end_series(cx, link, None);
        }
        (job.awaited, probe.padding) = (Some((probe.nonce, cx.now)), job.padding);
        let wait = self.gauge.scaled(TIMEOUT) * (1 + 2 * u32::from(job.unanswered));
        cx.timers.arm(Timer::Gauge, cx.now + wait);
        self.gauge.job = Some(job);
        cx.send(to, 1, Message::Probe(probe));
    }

    /// Takes an echo, if it answers a probe of the job.
    pub(super) fn on_gauge_echo(&mut self, cx: &mut Context, link: Link, echo: Echo) {
        let job = self.gauge.job.as_mut().filter(|it| it.link == link);
        let Some((job, neighbor)) = job.zip(self.neighbors.get(&link)) else {
            return;
        };
        let Some((_, sent)) = job.awaited.take_if(|(nonce, _)| *nonce == echo.nonce) else {
            return;
        };
        let (sample, old, padding) = (cx.now - sent, neighbor.estimate.timed_kbps, job.padding);
        let quickest = self.gauge.quickest.map_or(sample, |it| it.min(sample));
        self.gauge.quickest = Some(quickest);
        (cx.radios).with(link.interface, |it| it.speed.note_round_trip(quickest));
        if sample > quickest * WEAK {
            cx.pay_for_retries(link.interface, padding.into(), 1);
        }
        let Some(series) = &mut job.series else {
            let kbps = series::kbps(BROADCAST.0 + BROADCAST.1, sample - quickest);
            (cx.radios).with(link.interface, |it| it.speed.note_broadcast(kbps));
            return self.end_job(cx, link);
        };
        job.padding = series.add(padding, sample, quickest);
        let busy = cx.radios.with(link.interface, |it| it.budget.busy(cx.now));
        let is_needed = old.is_some() || cx.is_active(neighbor.ledger.last_sent());
        if !is_needed && series.is_hopeless(busy, quickest) {
            return self.end_series(cx, link, None);
        }
        match (padding > 0).then(|| series.outcome(old, busy, quickest)) {
            Some(Some(timed)) => self.end_series(cx, link, Some(timed)),
            _ => self.gauge.pause(cx, 1.0),
        }
    }

    /// `timed` is none if the series showed nothing. The neighbour is told of a new rate.
    fn end_series(&mut self, cx: &mut Context, link: Link, timed: Option<Timed>) {
        if let Some(Neighbor {
            timing, estimate, ..
        }) = self.neighbors.get_mut(&link)
        {
            let (old, was_sure) = (estimate.timed_kbps, timing.was_sure());
            let timed = timed.map(|timed| timing.second_opinion(timed, old));
            timing.end(timed, &mut estimate.timed_kbps, cx.now);
            if let Some(Timed { kbps, .. }) = timed.filter(|it| it.is_sure && Some(it.kbps) != old)
            {
                if was_sure && old.is_some_and(|old| old.min(kbps) < FAST_KBPS) {
                    self.gauge.changed = Some(cx.now);
                }
                let mut probe = Probe::small(0);
                probe.kbps = Some(kbps);
                cx.unicast(link, Message::Probe(probe));
            }
        }
        self.end_job(cx, link);
    }

    fn end_job(&mut self, cx: &mut Context, link: Link) {
        self.gauge.job.take_if(|job| job.link == link);
        self.update_rates(cx, link);
        self.survey(cx, link.interface);
    }

    /// A neighbour is timing the link from its end, and will tell the result.
    pub(super) fn on_padding(&mut self, cx: &mut Context, link: Link) {
        let neighbor = self.neighbors.get_mut(&link);
        let Some(neighbor) = neighbor.filter(|it| !cx.is_active(it.ledger.last_sent())) else {
            return;
        };
        let job = self.gauge.job.as_ref();
        let is_ours = job.is_some_and(|it| it.link == link && it.series.is_some());
        if !is_ours || neighbor.node < cx.address {
            neighbor.timing.postponed = Some(cx.now);
            if is_ours {
                self.end_job(cx, link);
            }
        }
    }

    /// A neighbour has timed the link from its end, which will do until data is sent on it.
    pub(super) fn on_rate(&mut self, cx: &mut Context, link: Link, kbps: u32) {
        if let Some(it) = self.neighbors.get_mut(&link)
            && (it.estimate.timed_kbps.is_none() || !cx.is_active(it.ledger.last_sent()))
        {
            let (kbps, is_sure) = (kbps.clamp(1, series::MAX_KBPS), true);
            let timed = Some(Timed { kbps, is_sure });
            it.timing.end(timed, &mut it.estimate.timed_kbps, cx.now);
            self.end_job(cx, link);
        }
    }
}
