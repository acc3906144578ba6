//! Searches that a source makes while it still has a path: Enhanced_AOMDV's pre-emptive one, and
//! those that improve on what an idle mesh found first.

use std::time::Duration;

use super::origin::Scope;
use crate::engine::context::{DIAMETER, Expense};
use crate::engine::core::Core;
use crate::engine::rib::{Rated, Route};
use crate::time::{Instant, millis, seconds, within};
use crate::util::DecayingSum;

/// The least time between any two such searches for one destination; it doubles with each
/// recent one.
const SPACING: Duration = seconds(1);
/// A flow shorter than this isn't worth improving, and its links aren't measured yet.
const ESTABLISHED: Duration = millis(1500);
/// A path is poor if its cost exceeds its length by this many hops.
const POOR: f64 = 4.5;
/// Where searches are cheap and air is not, one slow link is enough: it costs every flow in range.
const POOR_IF_CHEAP: f64 = 2.0;
/// A flow of fewer packets a second gains less air by a better path than the search would take.
const TRICKLE: f64 = 5.0;
/// On crowded air a search loses many copies, and may find a long way over good links. No measure
/// shows that, so such a flow searches so many times more.
const CROWD_SEARCHES: usize = 2;
/// A path that is expected to break within this time is replaced now.
const ENDING: Duration = seconds(3);
/// The waits after fruitless searches for a better path, or for a spare.
const POOR_WAITS: [Duration; 4] = [seconds(6), seconds(24), seconds(60), seconds(120)];
const CHEAP_WAITS: [Duration; 7] = [
    seconds(1),
    seconds(2),
    seconds(4),
    seconds(8),
    seconds(16),
    seconds(60),
    seconds(120),
];
const BLAME_WAITS: [Duration; 5] = [
    millis(400),
    seconds(1),
    seconds(6),
    seconds(24),
    seconds(60),
];
const SPARE_WAITS: [Duration; 3] = [seconds(60), seconds(120), seconds(300)];

/// The searches of this kind for one destination.
#[derive(Debug, Default)]
pub(super) struct Improvement {
    pub flow_began: Instant,
    /// A break has left one path.
    pub spare_lost: bool,
    last: Option<Instant>,
    recent: DecayingSum<20_000>,
    /// Searches in this flow for a better path, and the cost that prompted the last.
    for_poor: (usize, f64),
    for_spare: usize,
    for_crowd: usize,
    /// Searches since a relay was last blamed.
    for_blame: usize,
}

impl Improvement {
    fn has_waited(&self, searches: usize, waits: &[Duration], now: Instant) -> bool {
        let index = searches.min(waits.len()).checked_sub(1);
        index.is_none_or(|index| !within(self.last, waits[index], now))
    }

    /// The search to make now, if one is due and the rate limit `allows` it. A destination
    /// that `has_waved` may have any number of sources, so a trickle's can't each flood for a spare.
    pub fn due(
        &mut self,
        core: &Core,
        route: &Route,
        has_waved: bool,
        allows: impl FnOnce() -> bool,
    ) -> Option<Scope> {
        let (Core { cx, links, .. }, now) = (core, core.cx.now);
        // Only for a flow that is running now, not one that may have ended.
        if !cx.within(route.originated, seconds(1)) || cx.within(self.last, BLAME_WAITS[0]) {
            return None;
        }
        let best = route.best(cx, links)?;
        let alone = route.paths.kept().count() == 1 && cx.settings.max_paths > 1;
        let established =
            cx.settings.improve && now - self.flow_began >= ESTABLISHED.mul_f64(cx.slowdown());

        let is_new_blame = route.blame_list.latest > self.last;
        let for_blame = if is_new_blame { 0 } else { self.for_blame };
        let blamed = route.blame_list.blames_any(&best.path.claim.nodes, now)
            && self.has_waited(for_blame, &BLAME_WAITS, now);

        // Where links differ in rate, a search goes by unicast over the fast ones, and costs little.
        let is_cheap = links.differ(cx);
        let (poor_by, waits) = match is_cheap {
            true => (POOR_IF_CHEAP, &CHEAP_WAITS[..]),
            false => (POOR, &POOR_WAITS[..]),
        };
        let (cost, (searches, cost_then)) = (best.measures.cost.hops(), self.for_poor);
        // While nodes move, a search that has just failed may well succeed.
        let is_changing = is_cheap && links.are_changing();
        let searches = if is_changing {
            searches.min(2)
        } else {
            searches
        };
        let is_poor = cost > f64::from(best.measures.hops) + poor_by
            || (best.measures.last_resort && best.path.is_relayed());
        if !is_poor && is_cheap {
            self.for_poor = (0, 0.0);
        }
        let is_poor =
            is_poor && (is_cheap && route.rate.get(now) > TRICKLE || cx.affords(Expense::Spares));
        let may_be_roundabout = is_cheap
            && established
            && cx.is_crowded()
            && best.measures.hops > 2
            && route.rate.get(now) > TRICKLE
            && self.for_crowd < CROWD_SEARCHES
            && self.has_waited(self.for_crowd + 1, &CHEAP_WAITS, now);
        let poor = blamed
            || may_be_roundabout
            || established
                && is_poor
                && (cost > 2.0 * cost_then || self.has_waited(searches, waits, now));

        let present = links.iter().filter(|it| it.is_present(seconds(10), now));
        let needs_spare = established
            && alone
            && self.has_waited(self.for_spare, &SPARE_WAITS, now)
            && present.count() > 1;
        let preempt = cx.settings.preemptive && alone && self.spare_lost;

        // A break can be seen coming, and no path that is kept will outlast it.
        let ends = |it: &Rated| it.measures.outlook.lifetime().is_some_and(|it| it < ENDING);
        let outlasts = |it: &Rated| it.path.is_kept() && !ends(it);
        let expiring = cx.settings.foresight && !route.rate(cx, links).iter().any(outlasts);

        let spacing = SPACING.mul_f64(self.recent.get(now).min(5.0).exp2() * cx.slowdown());
        let spacing = if is_changing && poor {
            SPACING
        } else if expiring {
            spacing.min(ENDING)
        } else {
            spacing
        };
        let wants_spare = (needs_spare || preempt) && !(has_waved && route.rate.get(now) < TRICKLE);
        let wished = poor || ((wants_spare || expiring) && cx.affords(Expense::Spares));
        if !(blamed || (wished && !cx.within(self.last, spacing))) || !allows() {
            return None;
        }
        (self.last, self.spare_lost, self.for_blame) = (Some(now), false, for_blame + 1);
        self.recent.add(1.0, now);
        self.for_crowd += usize::from(may_be_roundabout);
        if poor {
            self.for_poor = (searches + 1, cost);
        }
        self.for_spare += usize::from(alone && (needs_spare || self.for_spare == 0));
        let mut scope = Scope::flood(DIAMETER, (poor && !is_cheap).into());
        // A spare that shares a node with the remaining path would fail with it (route coupling).
        if !poor && !expiring {
            scope.avoid.clone_from(&best.path.claim.nodes);
        }
        Some(scope)
    }
}
