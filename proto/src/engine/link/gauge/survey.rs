//! Which link is timed next.
//!
//! On busy air nearly every probe waits. So links are timed as soon as they are heard, which is
//! mostly before they are needed.

use std::time::Duration;

use super::schedule::AMPLE_KBPS;
use super::series::{CALM, Series};
use crate::engine::context::{Context, Expense, Timer};
use crate::engine::link::{Links, Neighbor};
use crate::engine::{InterfaceId, Link};
use crate::metric::{FAST_KBPS, RatePrior};
use crate::time::seconds;

/// For how long one link's change of rate shows that the node's links are changing.
const MOTION_MEMORY: Duration = seconds(15);
/// On busy air, links that aren't in use are timed only for this long after a search was heard.
const SEARCH_MEMORY: Duration = seconds(1);
/// After so long with nothing timed, a slow link in use is timed whatever the air seems to be.
const REST: Duration = seconds(8);
/// The rate of a link that isn't in use lasts so many times longer.
const UNUSED: u32 = 4;
/// Where broadcasts are cheap, so many more series look for a rate that no shared channel has.
const LOOKS: u8 = 6;
/// How many of a radio's links are timed before they are needed.
const MAX_SURVEYED: usize = 16;
/// Where many are in range, even a good link loses broadcasts by collision. So links that are heard
/// poorly are tried too, until so many have turned out weak, and so many fast.
const ENOUGH: (usize, usize) = (2, 4);

impl Links {
    /// Whether a radio's links can hardly differ, since none is slower than its broadcasts.
    fn is_uniform(&self, cx: &Context, interface: InterfaceId) -> bool {
        let speed = cx.radios.with(interface, |it| it.speed);
        let (best, broadcast) = (speed.best_kbps(), speed.broadcast_kbps());
        let is_known = self.timed(interface).count() >= 3 || self.bears_out_driver(interface);
        let is_slow = best.is_some_and(|best| best.min(FAST_KBPS) <= broadcast * 4);
        speed.is_free() || broadcast >= FAST_KBPS || (is_known && is_slow)
    }

    /// Whether none of a radio's links need be timed before it is used.
    pub fn is_ample(&self, cx: &Context, interface: InterfaceId) -> bool {
        let mut rates: Vec<_> = self.timed(interface).map(|it| it.estimate.kbps()).collect();
        rates.sort_unstable();
        let is_dear = cx.radios.with(interface, |it| it.speed.is_dear());
        let enough = if is_dear { AMPLE_KBPS } else { FAST_KBPS };
        rates.get(rates.len() / 2) >= Some(&Some(enough)) || self.is_uniform(cx, interface)
    }

    pub(in super::super) fn rate_prior(&self, cx: &Context, interface: InterfaceId) -> RatePrior {
        if self.is_uniform(cx, interface) {
            RatePrior::Uniform
        } else if self.gauge.quickest.is_some() && !self.is_ample(cx, interface) {
            RatePrior::Slow
        } else {
            RatePrior::Fast
        }
    }

    pub(super) fn timed(&self, interface: InterfaceId) -> impl Iterator<Item = &Neighbor> {
        (self.on_radio(interface)).filter(|it| it.estimate.timed_kbps.is_some())
    }

    fn is_due(&self, cx: &Context, neighbor: &Neighbor, stretch: u32) -> bool {
        let is_moving = cx.within(self.gauge.changed, MOTION_MEMORY);
        let due = (neighbor.timing).due(is_moving, stretch, neighbor.air.slowdown);
        due <= Some(cx.now) && neighbor.can_be_timed(cx.now)
    }

    /// Times a link that is in use, unless that was done lately.
    pub fn gauge(&mut self, cx: &mut Context, link: Link) {
        let is_rested = !cx.within(self.gauge.begun, REST.mul_f64(cx.slowdown()));
        let is_wanted = |it: &&Neighbor| {
            let is_unknown = it.estimate.timed_kbps.is_none() || it.timing.is_in_doubt();
            // A link that is wrongly taken for slow makes the air seem busy.
            let may_be_wrong = is_rested && it.estimate.kbps() < Some(FAST_KBPS);
            let is_spare = || may_be_wrong || it.air.busy < CALM && cx.affords(Expense::Timing);
            self.is_due(cx, it, 1) && (is_unknown || !it.estimate.bears_out_bitrate() && is_spare())
        };
        let Some(neighbor) = self.get(link).filter(is_wanted) else {
            return;
        };
        // The first links of a radio may all have been weak ones.
        let is_slow = neighbor.estimate.best_kbps < Some(FAST_KBPS);
        let may_differ = is_rested && is_slow && neighbor.estimate.bitrate_kbps.is_none();
        if may_differ || neighbor.estimate.prior != RatePrior::Uniform {
            self.begin_job(cx, link, Some(Series::NEW));
        }
    }

    pub fn on_search(&mut self, cx: &mut Context, interface: InterfaceId) {
        self.gauge.searched = Some(cx.now);
        self.survey(cx, interface);
    }

    /// The link that is most worth timing, and whether it is new or doubtful rather than stale.
    fn next_to_survey(&self, cx: &mut Context, interface: InterfaceId) -> Option<(Link, bool)> {
        let is_weak = |it: &&Neighbor| it.timing.has_failed() && it.estimate.timed_kbps.is_none();
        let weak = self.on_radio(interface).filter(is_weak).count();
        let fast = self.timed(interface).filter(|it| it.estimate.may_be_fast());
        let least_heard = match (weak >= ENOUGH.0, fast.count() >= ENOUGH.1) {
            (false, _) => 2,
            (true, false) => 3,
            (true, true) => u32::MAX,
        };
        let has_room = self.timed(interface).count() < MAX_SURVEYED;
        let is_spare = cx.affords(Expense::Timing);
        let urgency = |it: &Neighbor| {
            let (is_likely, heard) = (it.estimate.is_heard_well, it.estimate.lately_heard());
            let is_hopeful = is_likely || heard >= least_heard || it.estimate.timed_kbps.is_some();
            if !is_hopeful || !self.is_due(cx, it, 1) {
                None
            } else if it.timing.is_new() {
                has_room.then_some(heard + if is_likely { 10 } else { 0 })
            } else if it.timing.is_in_doubt() {
                Some(1)
            } else {
                let is_stale = is_likely && self.is_due(cx, it, UNUSED);
                (is_stale && is_spare && it.air.busy < CALM).then_some(0)
            }
        };
        let due = (self.on_radio(interface)).filter_map(|it| Some((urgency(it)?, it.link)));
        let mut due: Vec<_> = due.collect();
        // So that the two ends of a link seldom both time it.
        cx.rng.shuffle(&mut due);
        let (urgency, link) = due.into_iter().max_by_key(|&(urgency, _)| urgency)?;
        Some((link, urgency > 0))
    }

    /// Times what is most worth knowing of a radio, if nothing is being timed.
    pub fn survey(&mut self, cx: &mut Context, interface: InterfaceId) {
        if self.gauge.job.is_some() || cx.is_introducing() {
            return;
        }
        let may_spend = cx.within(self.gauge.searched, SEARCH_MEMORY)
            || cx.radios.with(interface, |it| it.budget.busy(cx.now)) < CALM;
        let is_wanted = may_spend && !self.is_ample(cx, interface);
        let next = is_wanted
            .then(|| self.next_to_survey(cx, interface))
            .flatten();
        // Air that is wrongly taken for dear seems busy, so these few probes never wait for calm.
        let speed = cx.radios.with(interface, |it| it.speed);
        let doubts =
            speed.doubts_broadcast(next.is_some_and(|(_, is_pressing)| is_pressing), cx.now);
        let may_be_free = !speed.is_dear() && !speed.is_free() && !speed.is_reported;
        let timed = self.timed(interface).filter(|it| it.can_be_timed(cx.now));
        let best = timed
            .max_by_key(|it| it.estimate.timed_kbps)
            .map(|it| it.link);
        if let Some(listener) = best.filter(|_| doubts) {
            self.begin_job(cx, listener, None);
        } else if let Some(link) = best.filter(|_| may_be_free && self.gauge.looks < LOOKS) {
            self.gauge.looks += 1;
            self.begin_job(cx, link, Some(Series::NEW));
        } else if let Some((link, _)) = next {
            self.begin_job(cx, link, Some(Series::NEW));
        } else if is_wanted {
            let is_open = |it: &&Neighbor| it.timing.is_new() || it.timing.is_in_doubt();
            let open = self.on_radio(interface).filter(is_open);
            let times = open.filter_map(|it| it.timing.due(false, 1, it.air.slowdown));
            if let Some(at) = times.filter(|&at| at > cx.now).min() {
                cx.timers.arm(Timer::Gauge, at);
            }
        }
    }
}
