//! RFTA's detours by lifetime. When a link is first used, and again when a fifth of its expected
//! life is left, the node before it calls for a detour. Bystanders answer with a hello out of
//! turn, the longest-lived first, and keep quiet once a better one has spoken.

use std::net::IpAddr;
use std::time::Duration;

use super::route::Route;
use super::timers::Timer;
use super::{Engine, Link};
use crate::time::{Instant, millis, seconds, within};
use crate::wire::Advert;

/// The share of a link's life that is left when a new detour is called for.
const REMAINDER: f64 = 0.2;
const CALL_SPACING: Duration = seconds(1);
/// The nodes further down the path speak first, so that bystanders know where they can rejoin it.
const PATH_FIRST: Duration = millis(10);
const EARLIEST_BID: Duration = millis(30);
const BIDDING: Duration = millis(100);
/// A detour that lasts this long bids in the middle of that time.
const FAIR_LIFE: Duration = seconds(20);

#[derive(Debug, Default)]
pub(super) struct Detours {
    /// The link in use, the longest life that it was ever given, and whether the last fifth of
    /// that has had its call.
    watched: Option<(Link, Duration, bool)>,
    called: Option<Instant>,
    /// What this node will say out of turn.
    planned: Option<Plan>,
}

#[derive(Clone, Copy, Debug)]
enum Plan {
    /// Its place on the path.
    Show,
    /// Its detour for the caller on this link; first it waits for the path to show itself.
    Listen(Link),
    Bid(Link),
}

impl Engine {
    /// Calls for a detour if the link that carries this destination's data needs one.
    pub(super) fn watch_lifetime(&mut self, destination: IpAddr) {
        let (now, slow, crowded) = (self.now, self.pace().is_slow(), self.is_crowded());
        let Some(route) = self
            .routes
            .get(&destination)
            .filter(|_| self.settings.foresight && self.settings.local_update)
        else {
            return;
        };
        let carrying = route
            .paths
            .active()
            .filter(|path| within(path.carried, seconds(1), now));
        let lives = carrying.filter_map(|path| {
            Some((
                self.link_outlook(self.neighbors.get(&path.link)?)
                    .lifetime()?,
                path.link,
            ))
        });
        let Some((left, link)) = lives.min() else {
            return;
        };
        let Some(state) = self
            .routes
            .get_mut(&destination)
            .map(|route| &mut route.detours)
        else {
            return;
        };
        let (full, done, new) = match state.watched {
            Some((watched, full, done)) if watched == link && left <= full => (full, done, false),
            other => (
                left,
                false,
                other.is_none_or(|(watched, ..)| watched != link),
            ),
        };
        let ending = !done && left <= full.mul_f64(REMAINDER);
        // A call draws several hellos. On a slow radio the regular ones must do for a new link.
        let needed = (ending && !crowded) || (new && !slow);
        let calls = needed && !within(state.called, CALL_SPACING, now);
        state.watched = Some((link, full, done || (ending && calls)));
        if calls {
            state.called = Some(now);
            self.hello_out_of_turn(destination, true);
        }
    }

    /// A forwarding neighbour has called for a detour to `destination`.
    pub(super) fn on_call(&mut self, caller: Link, destination: IpAddr) {
        if self.is_own(destination) {
            let at = self.now + self.random_up_to(PATH_FIRST);
            return self.timers.arm(Timer::Detour(destination), at);
        }
        let Some(route) = self
            .routes
            .get(&destination)
            .filter(|route| route.detours.planned.is_none())
        else {
            return;
        };
        let (plan, wait) = match route.is_in_use(&self.settings, self.now) {
            true => (Plan::Show, self.random_up_to(PATH_FIRST)),
            false => (Plan::Listen(caller), EARLIEST_BID),
        };
        self.plan(destination, plan, wait);
    }

    fn plan(&mut self, destination: IpAddr, plan: Plan, wait: Duration) {
        self.routes
            .entry(destination)
            .and_modify(|route| route.detours.planned = Some(plan));
        self.timers.arm(Timer::Detour(destination), self.now + wait);
    }

    /// The life of this node's way on, and of the detour: the shorter of that and the caller's link.
    fn detour_lives(&self, route: &Route, caller: Link) -> Option<(Duration, Duration)> {
        let onward = self
            .path_for(route, Some(caller), None)?
            .measures
            .outlook
            .lifetime()
            .unwrap_or(Duration::MAX);
        let back = self
            .link_outlook(self.neighbors.get(&caller)?)
            .lifetime()
            .unwrap_or(Duration::MAX);
        Some((onward, onward.min(back)))
    }

    /// Another bystander has offered itself. One that lasts as long makes this node's bid needless.
    pub(super) fn on_rival(&mut self, rival: Link, advert: &Advert) {
        let Some(route) = self.routes.get(&advert.destination) else {
            return;
        };
        let Some(Plan::Bid(caller)) = route.detours.planned else {
            return;
        };
        let theirs = advert
            .offer
            .measures
            .outlook
            .lifetime()
            .unwrap_or(Duration::MAX);
        let outdone = self
            .detour_lives(route, caller)
            .is_none_or(|(_, ours)| ours <= theirs);
        if outdone && rival != caller {
            self.routes
                .entry(advert.destination)
                .and_modify(|route| route.detours.planned = None);
        }
    }

    pub(super) fn detour_due(&mut self, destination: IpAddr) {
        let planned = self
            .routes
            .get_mut(&destination)
            .and_then(|route| route.detours.planned.take());
        match planned {
            Some(Plan::Listen(caller)) => {
                let Some((_, life)) = self.detour_lives(&self.routes[&destination], caller) else {
                    return;
                };
                let lateness = 1.0 / (1.0 + life.as_secs_f64() / FAIR_LIFE.as_secs_f64());
                let wait = BIDDING.mul_f64(lateness) + self.random_up_to(self.settings.jitter);
                self.plan(destination, Plan::Bid(caller), wait);
            }
            Some(Plan::Show | Plan::Bid(_)) => self.hello_out_of_turn(destination, false),
            None if self.is_own(destination) => self.hello_out_of_turn(destination, false),
            None => {}
        }
    }
}
