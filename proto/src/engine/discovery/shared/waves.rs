//! The waves that begin at this node or pass it, and when each is passed on.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use super::MAX_DESTINATIONS;
use crate::engine::context::Context;
use crate::engine::core::Core;
use crate::engine::discovery::request::Requests;
use crate::engine::rib::{LIFETIME, Place, Rated, Terms, own_offer};
use crate::time::{Instant, millis, seconds};
use crate::util::{BoundedMap, RateLimit};
use crate::wire::{Offer, SeqNo, Want};

/// For how long a wave is passed on, and answers wants.
const OPEN: Duration = seconds(1);
/// The least time between a destination's waves.
const SPACING: Duration = millis(200);
/// How long a wave waits for a copy along a better path, and how often it looks.
const PATIENCE: Duration = millis(100);
pub const POLL: Duration = millis(5);
/// A path in use gives way to one that a wave has come by only if that scores under this share.
const BETTER: f64 = 0.8;
/// A link that costs more hops than this is seldom on the best path.
const POOR: f64 = 2.0;
/// A wave is passed on again, up to so many times in all, if its score falls below this share.
const RETELLING: (u8, f64) = (3, 0.85);

#[derive(Debug)]
struct Wave {
    sequence: SeqNo,
    came: Instant,
    /// The score with which it was last passed on, and how often it has been.
    score: f64,
    tellings: u8,
}

/// What becomes of a wave for now.
enum Step {
    Tell(Offer),
    Wait,
    Drop,
}

impl Wave {
    fn is_within(&self, cx: &Context, span: Duration) -> bool {
        cx.now - self.came < cx.stretch_search(span)
    }

    fn step(&mut self, core: &mut Core, requests: &mut Requests, destination: IpAddr) -> Step {
        let Core { cx, links, rib, .. } = &mut *core;
        if cx.is_own(destination) {
            return Step::Tell(own_offer(cx));
        }
        let is_open = self.is_within(cx, OPEN) && cx.takes_new_routes();
        let Some(route) = rib.get(destination).filter(|_| is_open) else {
            return Step::Drop;
        };
        let rated = route.rate(cx, links);
        let usable = || rated.iter().filter(|it| it.obstacle.is_none());
        let Some(new) = usable().find(|it| it.path.label().sequence == self.sequence) else {
            return Step::Wait;
        };
        if new.score > self.score * RETELLING.1 || self.tellings == RETELLING.0 {
            return Step::Drop;
        }
        // The new number would end the paths that lack it.
        let (in_use, is_early) = (route.is_in_use(cx), self.is_within(cx, PATIENCE));
        let lags = |it: &Rated| {
            let bar = it.score * if in_use { BETTER } else { 1.0 };
            it.path.is_active() && it.path.label().sequence < self.sequence && new.score > bar
        };
        let is_lagging = usable().any(lags);
        if is_early && (is_lagging || new.first_link_cost() > POOR) {
            return Step::Wait;
        } else if is_lagging && in_use {
            requests.renew_paths(core, destination, self.sequence);
            return Step::Wait;
        }
        (self.score, self.tellings) = (new.score, self.tellings + 1);
        let terms = Terms {
            wanted: self.sequence,
            ..Terms::new(None, Place::Wave)
        };
        let offer = rib.offer(cx, links, destination, terms);
        offer.map_or(Step::Drop, Step::Tell)
    }
}

#[derive(Debug, Default)]
pub struct Waves {
    known: BoundedMap<IpAddr, Wave, MAX_DESTINATIONS>,
    /// Those that are yet to be passed on, all of which are known.
    due: BTreeSet<IpAddr>,
    rate: RateLimit<200, 400>,
}

impl Waves {
    fn open(&mut self, cx: &Context, destination: IpAddr, sequence: SeqNo) {
        let wave = Wave {
            sequence,
            came: cx.now,
            score: f64::MAX,
            tellings: 0,
        };
        self.known.insert(destination, wave, |it| it.came);
        self.due.insert(destination);
    }

    /// Begins a wave for an address of this node, unless one has begun `within` a time.
    pub fn begin(&mut self, cx: &mut Context, own: IpAddr, within: Duration) -> bool {
        let is_due = !(self.known.get(&own)).is_some_and(|it| it.is_within(cx, within));
        if is_due {
            cx.advance_sequence();
            self.open(cx, own, cx.sequence());
        }
        is_due
    }

    /// Answers a want for this node. False if it must be asked again, because it is too soon.
    pub fn answer(&mut self, cx: &mut Context, want: Want) -> bool {
        let last = self.known.get(&want.destination);
        let is_served = want.round == 0 && last.is_some_and(|it| it.sequence >= want.wanted);
        if want.wanted > cx.sequence().next() {
            cx.reach_sequence(want.wanted);
        }
        let spacing = if is_served { OPEN / 2 } else { SPACING };
        self.begin(cx, want.destination, spacing) || is_served
    }

    /// Has a wave passed on again, if one that has just come answers `want`.
    pub fn repeat_for(&mut self, cx: &Context, want: Want) -> bool {
        let wave = self.known.get_mut(&want.destination).filter(|it| {
            it.sequence >= want.wanted && it.is_within(cx, OPEN) && it.tellings < RETELLING.0
        });
        let Some(wave) = wave else { return false };
        wave.score = f64::MAX;
        self.due.insert(want.destination);
        true
    }

    /// A neighbour has passed a wave on.
    pub fn take(&mut self, cx: &Context, destination: IpAddr, sequence: SeqNo) {
        // A destination that has lost its number begins again from a lower one.
        let is_current = |it: &&Wave| {
            it.sequence == sequence || it.sequence > sequence && it.is_within(cx, LIFETIME)
        };
        if self.known.get(&destination).filter(is_current).is_some() {
            self.due.insert(destination);
        } else if self.rate.take(cx.now) {
            self.open(cx, destination, sequence);
        }
    }

    pub fn is_known(&self, destination: IpAddr) -> bool {
        self.known.contains_key(&destination)
    }

    pub fn is_waiting(&self) -> bool {
        !self.due.is_empty()
    }

    /// The offers to pass on now.
    pub fn take_due(&mut self, core: &mut Core, requests: &mut Requests) -> Vec<(IpAddr, Offer)> {
        let mut offers = Vec::new();
        self.due.retain(|&destination| {
            let wave = self.known.get_mut(&destination);
            match wave.map_or(Step::Drop, |it| it.step(core, requests, destination)) {
                Step::Tell(offer) => offers.push((destination, offer)),
                Step::Wait => return true,
                Step::Drop => {}
            }
            false
        });
        offers
    }
}
