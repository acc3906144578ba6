//! Which of the feasible paths carry traffic, and which stand by. Nothing here can make a loop.

use std::net::IpAddr;
use std::time::Duration;

use super::{Cause, Obstacle, Path, Rated, Rib, Role, Route};
use crate::engine::context::{Context, Expense};
use crate::engine::link::Links;
use crate::engine::{Link, LinkState, Notice, Settings};
use crate::time::{Instant, millis, seconds};
use crate::util::DecayingSum;

/// A path enters the kernel's route when its score is within this factor of the best...
const CLOSE: f64 = 1.2;
/// ...and leaves it beyond this one...
const FAR: f64 = 1.4;
/// ...once that has lasted this long, doubled for each recent change.
const DWELL: Duration = millis(400);
/// Beyond this factor it leaves at once, unless the route has been flapping.
const VERY_FAR: f64 = 2.0;
/// While the replies to a search come in, there is nothing yet to keep steady.
const SETTLING: Duration = millis(300);
/// Nor is there after a break where air is dear, since the spare that took over may be a poor one.
const RESETTLING: Duration = millis(600);
/// Where air is dear, a path that is so much worse than the best is not worth a probe.
const WORTHLESS: f64 = 4.0;
const BEST_WEIGHT: f64 = 4.0;
/// Without local update, a path that isn't kept is forgotten after this long.
const UNUSED_FOR: Duration = seconds(1);

#[derive(Debug, Default)]
pub struct History {
    /// When the route was last installed after there had been none.
    born: Option<Instant>,
    /// Changes made by choice rather than by need.
    flaps: DecayingSum<30_000>,
    pub last_change: Option<(Instant, Cause)>,
}

/// One decision, for one route.
struct Choice<'a> {
    settings: &'a Settings,
    spread: bool,
    is_dear: bool,
    /// The link by which the destination's own packets come.
    counterflow: Option<Link>,
    /// Best first.
    usable: &'a [Rated<'a>],
    /// How long a path must deserve a change of role; none while changes are free.
    dwell: Option<Duration>,
    flapping: bool,
    now: Instant,
    chosen: Vec<(Rated<'a>, Role)>,
    /// Paths that deserve to enter or leave, and are waiting out the dwell.
    misplaced: Vec<Link>,
    changed_by_choice: bool,
}

impl<'a> Choice<'a> {
    fn has_room_for(&self, path: &Path) -> bool {
        // Paths that were admitted together stay: what a relay reports may change with each check.
        let clashes = |other: &Path| {
            self.settings.link_disjoint
                && !(path.is_kept() && other.is_kept())
                && path.shares_a_link(other)
        };
        let mut chosen = self.chosen.iter().map(|(rated, _)| rated.path);
        self.chosen.len() < self.settings.max_paths.into()
            && !chosen.any(|other| other.link() == path.link() || clashes(other))
    }

    fn has_waited(&mut self, path: &Path) -> bool {
        let Some(dwell) = self.dwell else { return true };
        let waited = path.misplaced.is_some_and(|at| self.now - at >= dwell);
        if waited {
            self.changed_by_choice = true;
        } else {
            self.misplaced.push(path.link());
        }
        waited
    }

    fn pick_active(&mut self) {
        let Some(&best) = self.usable.first() else {
            return;
        };
        let is_sticky = self.dwell.is_some() && self.spread;
        let far = if is_sticky { FAR } else { CLOSE };
        for &rated in self.usable.iter().filter(|it| it.path.is_active()) {
            let ratio = rated.score / best.score;
            let limit = if self.is_followed(&rated) { FAR } else { far };
            let avoided = rated.measures.last_resort && !best.measures.last_resort;
            if avoided || (ratio > VERY_FAR && !self.flapping) {
                self.changed_by_choice |= self.dwell.is_some();
            } else if (ratio <= limit || !self.has_waited(rated.path))
                && self.has_room_for(rated.path)
            {
                self.chosen.push((rated, rated.path.role()));
            }
        }
        let staying = self.chosen.len();
        for &rated in self.usable.iter().filter(|it| !it.path.is_active()) {
            let welcome =
                self.chosen.is_empty() || (self.spread && rated.score <= best.score * CLOSE);
            if welcome
                && self.has_room_for(rated.path)
                && (staying == 0 || self.has_waited(rated.path))
            {
                self.chosen.push((rated, Role::Active(0)));
            }
        }
        if self.chosen.is_empty() {
            self.chosen.push((best, Role::Active(0)));
        }
        self.weigh(best.score);
        self.follow(best.score);
    }

    fn is_followed(&self, rated: &Rated) -> bool {
        Some(rated.path.link()) == self.counterflow
    }

    /// Sends nearly all flows back the way that the destination's come, if that is good enough.
    /// The other next hops stay in the kernel's route, for when there are many flows.
    fn follow(&mut self, best: f64) {
        let is_good =
            |it: &&Rated| it.score <= best * if it.path.is_active() { FAR } else { CLOSE };
        let Some(&rated) = self
            .usable
            .iter()
            .filter(is_good)
            .find(|it| self.is_followed(it))
        else {
            return;
        };
        self.chosen
            .retain(|(it, _)| self.spread && it.path.link() != rated.path.link());
        self.chosen
            .truncate(usize::from(self.settings.max_paths) - 1);
        self.chosen
            .iter_mut()
            .for_each(|(_, role)| *role = Role::Active(1));
        let weight = if self.chosen.is_empty() { 1 } else { u8::MAX };
        self.chosen.insert(0, (rated, Role::Active(weight)));
        self.misplaced.clear();
    }

    /// Any change of weights moves some flows, so small ones aren't made.
    fn weigh(&mut self, best: f64) {
        let alone = self.chosen.len() == 1;
        let due = |rated: &Rated| match alone {
            true => 1,
            false => (BEST_WEIGHT * best / rated.score).round().max(1.0) as u8,
        };
        let is_off = |(rated, role): &(Rated, Role)| match *role {
            Role::Active(weight) => weight == 0 || weight.abs_diff(due(rated)) > 2,
            _ => false,
        };
        if alone || self.chosen.iter().any(is_off) {
            for (rated, role) in &mut self.chosen {
                *role = Role::Active(due(rated));
            }
        }
    }

    fn pick_standby(&mut self) {
        let best = self.chosen.first().map(|(best, _)| best.path);
        let next_node = best.and_then(|path| path.claim.nodes.first().copied());
        // A standby that avoids the next node also survives that node's death.
        let worth = |rated: &Rated| {
            let shares_fate = next_node.is_some_and(|node| rated.path.claim.nodes.contains(&node));
            rated.score
                * if shares_fate { FAR } else { 1.0 }
                * if rated.path.is_kept() { 1.0 } else { CLOSE }
        };
        let mut candidates = self.usable.to_vec();
        candidates.sort_by(|one, other| worth(one).total_cmp(&worth(other)));
        for rated in candidates {
            if self.has_room_for(rated.path) {
                self.chosen.push((rated, Role::Standby));
            }
        }
    }

    /// The links that are only heard, and would make a difference if they worked both ways.
    fn worth_confirming(&self, rated: &[Rated], needs_standbys: bool) -> Vec<Link> {
        let max_paths = self.settings.max_paths.into();
        let room = if needs_standbys { max_paths } else { 1 };
        let to_beat = (self.chosen.get(room - 1)).map_or(f64::MAX, |(last, _)| last.score / CLOSE);
        let best = self.chosen.first().filter(|_| self.is_dear);
        let to_beat = best.map_or(to_beat, |(best, _)| to_beat.min(best.score + WORTHLESS));
        let promising = rated.iter().filter(|rated| match rated.obstacle {
            Some(Obstacle::Link(LinkState::Heard)) => rated.score < to_beat,
            Some(Obstacle::Link(LinkState::OneWay)) => rated.score < to_beat && needs_standbys,
            _ => false,
        });
        promising.take(room).map(|it| it.path.link()).collect()
    }
}

impl Route {
    /// Gives every path its role, and returns the links that are worth confirming.
    fn assign_roles(&mut self, cx: &Context, links: &Links) -> Vec<Link> {
        let now = cx.now;
        let rated = match self.is_wanted(cx) {
            true => self.rate(cx, links),
            false => Vec::new(),
        };
        let mut usable = rated.clone();
        usable.retain(|it| it.obstacle.is_none());
        let has_offered = self.is_surrogate(cx) && self.paths.advertised().is_some();
        let steady = (self.is_in_use(cx) || has_offered)
            && !cx.within(self.history.born, SETTLING)
            && !(cx.is_dear() && cx.within(self.left.map(|(_, at)| at), RESETTLING));
        let flaps = self.history.flaps.get(now);
        let mut choice = Choice {
            settings: &cx.settings,
            // Paths that share a crowded channel only collide with each other.
            spread: cx.settings.spread && cx.affords(Expense::Spreading),
            is_dear: cx.is_dear(),
            counterflow: self.counterflow(cx),
            usable: &usable,
            dwell: steady.then(|| DWELL.mul_f64(flaps.min(6.0).exp2())),
            flapping: flaps > 2.5,
            now,
            chosen: Vec::new(),
            misplaced: Vec::new(),
            changed_by_choice: false,
        };
        choice.pick_active();
        choice.pick_standby();
        // A surrogate needs one good path; a node that carries data needs standbys too.
        let unconfirmed = choice.worth_confirming(&rated, !self.is_surrogate(cx) || self.awaited);
        let chosen = choice.chosen.iter();
        let roles: Vec<_> = chosen.map(|(it, role)| (it.path.link(), *role)).collect();
        let hops = choice.chosen.first().map(|(best, _)| best.measures.hops);
        let (misplaced, changed) = (choice.misplaced, choice.changed_by_choice);

        self.paths.assign(|path| {
            let chosen = roles.iter().find(|(link, _)| *link == path.link());
            chosen.map_or(Role::Unused, |&(_, role)| role)
        });
        for path in self.paths.iter_mut() {
            let since = path.misplaced.unwrap_or(now);
            path.misplaced = misplaced.contains(&path.link()).then_some(since);
        }
        self.hops = hops.or(self.hops);
        let numbers = self.paths.kept().map(|path| path.label().sequence);
        self.highest = numbers.fold(self.highest, Ord::max);
        self.history.flaps.add(changed.into(), now);
        unconfirmed
    }

    /// Brings the kernel's route into line with the roles. True if that removes it.
    fn install(&mut self, cx: &mut Context, destination: IpAddr, cause: Cause) -> bool {
        let before = self.paths.installed().to_vec();
        let change = self.paths.take_change();
        if self.paths.is_routed() {
            self.break_point = None;
        }
        let Some(next_hops) = change else {
            return false;
        };
        let removed = next_hops.is_empty();
        let displaced = before.iter().any(|old| !self.paths.is_installed(old.link));
        if displaced && self.is_in_use(cx) && (removed || !cx.within(self.history.born, SETTLING)) {
            let via = next_hops.iter().map(|hop| hop.link.address).collect();
            cx.notice(Notice::Rerouted {
                destination,
                via,
                why: cause.text(),
            });
        }
        if before.is_empty() {
            self.history.born = Some(cx.now);
        }
        self.history.last_change = Some((cx.now, cause));
        cx.counters.route_changes += 1;
        cx.set_route(destination, next_hops);
        removed
    }
}

impl Rib {
    /// Chooses among a destination's paths, and changes the kernel's route to match.
    pub fn choose(&mut self, cx: &mut Context, links: &mut Links, destination: IpAddr, why: Cause) {
        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        let expired =
            route.paths.active().any(|path| path.expires <= cx.now) || !route.is_wanted(cx);
        let cause = if expired { Cause::Expired } else { why };
        route.paths.retain(|path| {
            let is_useful = cx.settings.local_update || path.is_kept();
            path.expires > cx.now && (is_useful || cx.now - path.learnt < UNUSED_FOR)
        });
        let unconfirmed = route.assign_roles(cx, links);
        if route.is_in_use(cx) {
            links.survey(cx);
        }
        // Offers made from an idle route expire when it does, so that needs no route error.
        if route.install(cx, destination, cause) && (route.is_in_use(cx) || !expired) {
            self.withdraw(cx, destination);
        }
        for link in unconfirmed {
            links.confirm(cx, link);
        }
    }
}
