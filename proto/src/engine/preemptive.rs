//! Searches that a source makes while it still has a path: Enhanced_AOMDV's pre-emptive one, and
//! those that improve on what an idle mesh found first.

use std::net::IpAddr;
use std::time::Duration;

use super::Engine;
use super::choice::Rated;
use super::flood::Reach;
use super::rate::Fading;
use crate::time::{Instant, millis, seconds, within};

/// The least time between any two such searches for one destination; it doubles with each
/// recent one.
const SPACING: Duration = seconds(1);
/// A flow shorter than this isn't worth improving, and its links aren't measured yet.
const ESTABLISHED: Duration = millis(1500);
/// A path is poor if its cost exceeds its length by this many hops.
const POOR: f64 = 4.5;
const SLOW_POOR: f64 = 12.0;
/// A path that is expected to break within this time is replaced now.
const ENDING: Duration = seconds(3);
/// The waits after fruitless searches for a better path, or for a spare.
const POOR_WAITS: [Duration; 4] = [seconds(6), seconds(24), seconds(60), seconds(120)];
const BLAME_WAITS: [Duration; 5] = [
    millis(400),
    seconds(1),
    seconds(6),
    seconds(24),
    seconds(60),
];
const LONELY_WAITS: [Duration; 3] = [seconds(60), seconds(120), seconds(300)];

#[derive(Debug, Default)]
pub(super) struct Improvement {
    flow_began: Instant,
    /// A break has left one path.
    spare_lost: bool,
    last: Option<Instant>,
    recent: Fading<20_000>,
    /// Searches in this flow for a better path, and the cost that prompted the last.
    for_poor: (usize, f64),
    for_lonely: usize,
    /// Searches since a relay was last blamed.
    for_blame: usize,
}

impl Improvement {
    pub fn flow_began(&mut self, now: Instant) {
        self.flow_began = now;
    }

    fn has_waited(&self, searches: usize, waits: &[Duration], now: Instant) -> bool {
        let wait = searches
            .checked_sub(1)
            .and_then(|index| waits.get(index).or(waits.last()));
        wait.is_none_or(|&wait| !within(self.last, wait, now))
    }
}

impl Engine {
    pub(super) fn spare_lost(&mut self, destination: IpAddr) {
        if let Some(route) = self.routes.get_mut(&destination) {
            route.improvement.spare_lost = route.paths.kept().count() == 1;
        }
    }

    pub(super) fn consider_searching(&mut self, destination: IpAddr) {
        let now = self.now;
        let Some(route) = self.routes.get(&destination) else {
            return;
        };
        let state = &route.improvement;
        let spacing = SPACING.mul_f64(state.recent.get(now).min(5.0).exp2());
        // Only for a flow that is running now, not one that may have ended.
        if !within(route.originated, seconds(1), now) || within(state.last, BLAME_WAITS[0], now) {
            return;
        }
        let Some(best) = self.path_for(route, None, None) else {
            return;
        };
        let alone = route.paths.kept().count() == 1 && self.settings.max_paths > 1;
        let established = self.settings.improve && now - state.flow_began >= ESTABLISHED;
        let cost = best.measures.cost.hops();
        let is_poor = cost > f64::from(best.measures.hops) + self.pace().pick(POOR, SLOW_POOR)
            || (best.measures.last_resort && best.path.is_relayed());
        let (searches, cost_then) = state.for_poor;
        let for_blame = if route.culprits.latest_blame > state.last {
            0
        } else {
            state.for_blame
        };
        let betrayed = route.culprits.blames_any(&best.path.claim.nodes, now)
            && state.has_waited(for_blame, &BLAME_WAITS, now);
        let poor = betrayed
            || established
                && is_poor
                && (cost > 2.0 * cost_then || state.has_waited(searches, &POOR_WAITS, now));
        let has_choice = || {
            self.neighbors
                .values()
                .filter(|next| next.is_present(seconds(10), now))
                .count()
                > 1
        };
        let lonely = established
            && alone
            && state.has_waited(state.for_lonely, &LONELY_WAITS, now)
            && has_choice();
        let preempt = self.settings.preemptive && alone && state.spare_lost;
        // A break can be seen coming, and no path that is kept will outlast it.
        let ends = |rated: &Rated| {
            rated
                .measures
                .outlook
                .lifetime()
                .is_some_and(|left| left < ENDING)
        };
        let doomed = self.settings.foresight
            && !self.pace().is_slow()
            && self
                .rate_paths(route)
                .iter()
                .filter(|rated| rated.path.is_kept())
                .all(ends);
        // A spare that shares a node with the remaining path would fail with it (route coupling).
        let avoid = if poor || doomed {
            Vec::new()
        } else {
            best.path.claim.nodes.clone()
        };
        let spacing = if doomed { spacing.min(ENDING) } else { spacing };
        let wished = (poor || lonely || preempt || doomed) && !self.is_crowded();
        let due = betrayed || (wished && !within(state.last, spacing, now));
        if !due || !self.searches.allows_repair(now) {
            return;
        }
        let Some(state) = self
            .routes
            .get_mut(&destination)
            .map(|route| &mut route.improvement)
        else {
            return;
        };
        (state.last, state.spare_lost) = (Some(now), false);
        state.recent.add(1.0, now);
        state.for_blame = for_blame + 1;
        if poor {
            state.for_poor = (searches + 1, cost);
        }
        state.for_lonely += usize::from(alone && (lonely || state.for_lonely == 0));
        self.out.counters.searches += 1;
        self.originate_request(destination, Reach::everywhere(poor.into()), avoid);
    }
}
