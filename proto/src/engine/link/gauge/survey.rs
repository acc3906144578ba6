//! Which link is timed next.
//!
//! On busy air nearly every probe waits. So links are timed as soon as they are heard, which is
//! mostly before they are needed. They take turns, since one try is often enough for a fast one.

use std::time::Duration;

use super::Kind;
use crate::engine::context::{Context, Expense};
use crate::engine::link::{Links, Neighbor};
use crate::engine::{InterfaceId, Link};
use crate::metric::{FAST_KBPS, RatePrior};
use crate::time::seconds;

/// After so long with nothing timed, a slow link in use is timed though its radio's all seem alike.
const REST: Duration = seconds(8);
/// Where broadcasts are cheap, so many more tries look for a rate that no shared channel has.
const LOOKS: u8 = 12;
/// How many of a radio's links are timed before they are needed.
const MAX_SURVEYED: usize = 16;
/// Such a link must have brought so many of its last eight broadcasts: at first, and later.
const HEARD: (u32, u32) = (2, 5);
/// While links change, a slow one must have been heard since it was last timed. It must also have
/// brought so many broadcasts in a row, or cost under so many hops.
const NEAR: (u32, f64) = (2, 8.0);
/// Where air is dear, links this fast are far from the edge of their range.
const AMPLE_KBPS: u32 = 100_000;

impl Links {
    /// Whether a radio's links can hardly differ, since none is slower than its broadcasts.
    fn is_uniform(&self, cx: &Context, interface: InterfaceId) -> bool {
        let speed = cx.radios.with(interface, |it| it.speed);
        let (best, broadcast) = (speed.best_kbps(), speed.broadcast_kbps());
        let enough = if speed.answers_slowly() { 1 } else { 3 };
        let is_known = self.timed(interface).count() >= enough || self.bears_out_driver(interface);
        let is_slow = best.is_some_and(|best| best.min(FAST_KBPS) <= broadcast * 4);
        // Broadcasts that have waited seem slower than they are, and the driver isn't misled by that.
        let is_slow = is_slow || cx.radios.is_polled(interface);
        speed.is_free() || broadcast >= FAST_KBPS || (is_known && is_slow)
    }

    /// Whether none of a radio's links need be timed before it is used.
    fn is_ample(&self, cx: &Context, interface: InterfaceId) -> bool {
        let mut rates: Vec<_> = self.timed(interface).map(|it| it.estimate.kbps()).collect();
        rates.sort_unstable();
        let is_dear = cx.radios.with(interface, |it| it.speed.is_dear());
        let enough = if is_dear { AMPLE_KBPS } else { FAST_KBPS };
        rates.get(rates.len() / 2) >= Some(&Some(enough)) || self.is_uniform(cx, interface)
    }

    /// Whether air is dear, and some links are much better to use than others.
    pub fn differ(&self, cx: &Context) -> bool {
        cx.is_dear() && !cx.interfaces().all(|it| self.is_ample(cx, it))
    }

    pub(in super::super) fn rate_prior(&self, cx: &Context, interface: InterfaceId) -> RatePrior {
        let has_begun = self.gauge.quickest.is_some() || self.timed(interface).count() > 0;
        if self.is_uniform(cx, interface) {
            RatePrior::Uniform
        } else if has_begun && !self.is_ample(cx, interface) {
            RatePrior::Slow
        } else {
            RatePrior::Fast
        }
    }

    fn timed(&self, interface: InterfaceId) -> impl Iterator<Item = &Neighbor> {
        (self.on_radio(interface)).filter(|it| it.estimate.timed_kbps.is_some())
    }

    /// When a link in use should have its next try, if at all: the lower, the sooner.
    fn turn_in_use(&self, cx: &Context, neighbor: &Neighbor) -> Option<u32> {
        let (estimate, tries) = (&neighbor.estimate, u32::from(neighbor.timing.pairs()));
        // The first links of a radio may all have been weak ones.
        let may_differ = !cx.within(self.gauge.tried, REST.mul_f64(neighbor.air.slowdown))
            && estimate.best_kbps < Some(FAST_KBPS)
            && estimate.bitrate_kbps.is_none();
        let is_wanted = may_differ || tries > 0 || estimate.prior != RatePrior::Uniform;
        (is_wanted && !estimate.bears_out_bitrate()).then_some(tries / 2)
    }

    /// The same for an unused link. Those come first that are heard well.
    fn turn_unused(&self, cx: &Context, neighbor: &Neighbor, has_room: bool) -> Option<u32> {
        let Neighbor {
            timing, estimate, ..
        } = neighbor;
        let (heard, tries) = (estimate.lately_heard(), u32::from(timing.pairs()));
        let is_changing = self.gauge.is_changing();
        let is_promising = match is_changing {
            true => {
                let is_near = estimate.heard_in_a_row() >= NEAR.0 || estimate.one_try() < NEAR.1;
                tries > 0 || (is_near && timing.is_older_than(neighbor.last_heard))
            }
            false => heard >= HEARD.1 || estimate.is_heard_well,
        };
        let expense = match estimate.timed_kbps {
            _ if is_changing || self.gauge.is_uncalibrated => Expense::Tracking,
            Some(_) => Expense::Timing,
            None => Expense::Survey,
        };
        let is_wanted = match timing.is_new() {
            true => heard >= HEARD.0 && (has_room || tries > 0),
            false => (is_promising || estimate.may_be_fast()) && cx.affords(expense),
        };
        let rank = 2 * (4 - heard.min(4));
        // The first rate shows what the air costs, so one link is finished before they take turns.
        let is_first = estimate.best_kbps.is_none() && tries > 0;
        let turn = if timing.is_new() { 1 } else { 5 } + tries + rank;
        is_wanted.then_some(if is_first { 0 } else { turn })
    }

    /// The links of a radio that are due for a try, each with its turn.
    fn due_on(&self, cx: &Context, interface: InterfaceId) -> Vec<(u32, &Neighbor)> {
        let (is_ample, is_changing) = (self.is_ample(cx, interface), self.gauge.is_changing());
        let is_calm = cx.affords(Expense::Timing);
        let is_surveyed = |it: &&Neighbor| !it.timing.is_new() || it.timing.pairs() > 0;
        let has_room = self.on_radio(interface).filter(is_surveyed).count() < MAX_SURVEYED;
        let due = self.on_radio(interface).filter_map(|it| {
            let in_use = cx.is_active(it.ledger.last_sent());
            // A link in use is the first to show that nodes have begun to move.
            let can_wait =
                !(it.timing.is_new() || in_use && is_calm || is_changing) && it.air.is_dear;
            let rarer = it.air.slowdown * if can_wait { cx.stillness().sqrt() } else { 1.0 };
            let is_due = !(it.estimate.cable || it.is_legacy())
                && it.is_present(it.hello_lifetime, cx.now)
                && (it.timing).is_due(&it.estimate, in_use, is_changing, rarer, cx.now);
            // A busy host can make one link seem slow, and then no traffic would correct that.
            let is_odd = !it.air.is_dear && it.estimate.one_try() > 1.1;
            let turn = match in_use {
                true if is_due => self.turn_in_use(cx, it),
                false if is_due && (is_odd || !is_ample) => self.turn_unused(cx, it, has_room),
                _ => None,
            };
            Some((turn?, it))
        });
        due.collect()
    }

    /// What is most worth knowing, if anything.
    pub(super) fn next_to_time(&mut self, cx: &mut Context) -> Option<(Link, Kind)> {
        let mut due = Vec::new();
        for interface in cx.interfaces() {
            let links = self.due_on(cx, interface);
            let links_wait = links.iter().any(|(_, it)| it.timing.is_new());
            due.extend(links.into_iter().map(|(turn, it)| (turn, it.link)));
            let present =
                (self.timed(interface)).filter(|it| it.is_present(it.hello_lifetime, cx.now));
            let Some(best) = present
                .max_by_key(|it| it.estimate.timed_kbps)
                .map(|it| it.link)
            else {
                continue;
            };
            // Air that is wrongly taken for dear seems busy, so these few probes never wait for calm.
            let speed = cx.radios.with(interface, |it| it.speed);
            let may_be_free = !speed.is_dear() && !speed.is_free() && !speed.is_reported;
            if !speed.knows_round_trip() {
                return Some((best, Kind::Pair));
            } else if speed.doubts_broadcast(links_wait, cx.now) {
                return Some((best, Kind::Broadcast));
            } else if may_be_free && self.gauge.looks < LOOKS {
                self.gauge.looks += 1;
                return Some((best, Kind::Pair));
            }
        }
        // So that the two ends of a link seldom both time it.
        cx.rng.shuffle(&mut due);
        let (_, link) = due.into_iter().min_by_key(|&(turn, _)| turn)?;
        Some((link, Kind::Pair))
    }
}
