//! Which of the legal paths carry traffic, and which stand by. Nothing here can make a loop.

use std::net::IpAddr;
use std::time::Duration;

use super::paths::{Path, Role};
use super::rate::Fading;
use super::route::Route;
use super::{Action, Engine, Link, LinkState, Notice, Settings};
use crate::metric::Measures;
use crate::time::{Instant, millis, seconds, within};

/// A path enters the kernel's route when its score is within this factor of the best...
const CLOSE: f64 = 1.2;
/// ...and leaves it beyond this one...
const FAR: f64 = 1.4;
/// ...once that has lasted this long, doubled for each recent change.
const DWELL: Duration = millis(400);
/// Beyond this factor it leaves at once, unless the route has been restless.
const HOPELESS: f64 = 2.0;
/// While the replies to a search come in, there is nothing yet to keep steady.
const SETTLING: Duration = millis(300);
const BEST_WEIGHT: f64 = 4.0;
/// Without local update, a path that isn't kept is forgotten after this long.
const UNUSED_FOR: Duration = seconds(1);

#[derive(Debug, Default)]
pub(super) struct History {
    /// When the route last came from nothing.
    born: Option<Instant>,
    /// Changes made by choice rather than by need.
    restlessness: Fading<30_000>,
    pub last_change: Option<(Instant, &'static str)>,
}

/// Why a path can't be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    Illegal,
    Link(LinkState),
    Drops,
}

/// A path as it looks now.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rated<'a> {
    pub path: &'a Path,
    /// Of the whole path, the link to the next hop included.
    pub measures: Measures,
    pub score: f64,
    pub obstacle: Option<Obstacle>,
}

/// The links of a path beyond its first.
fn links(path: &Path) -> impl Iterator<Item = (IpAddr, Option<IpAddr>)> {
    let nodes = &path.claim.nodes;
    nodes
        .iter()
        .enumerate()
        .map(|(index, &node)| (node, nodes.get(index + 1).copied()))
}

pub(super) fn share_a_link(one: &Path, other: &Path) -> bool {
    links(one).any(|link| links(other).any(|theirs| theirs == link))
}

/// One decision, for one route.
struct Choice<'a> {
    settings: &'a Settings,
    spread: bool,
    /// Best first.
    usable: Vec<Rated<'a>>,
    /// None while changes are free.
    dwell: Option<Duration>,
    restless: bool,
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
                && share_a_link(path, other)
        };
        self.chosen.len() < self.settings.max_paths.into()
            && !self
                .chosen
                .iter()
                .any(|(other, _)| other.path.link == path.link || clashes(other.path))
    }

    fn has_waited(&mut self, path: &Path) -> bool {
        let Some(dwell) = self.dwell else { return true };
        let waited = path
            .misplaced
            .is_some_and(|since| self.now - since >= dwell);
        if waited {
            self.changed_by_choice = true;
        } else {
            self.misplaced.push(path.link);
        }
        waited
    }

    fn pick_active(&mut self) {
        let Some(&best) = self.usable.first() else {
            return;
        };
        let far = if self.dwell.is_some() && self.spread {
            FAR
        } else {
            CLOSE
        };
        for rated in self
            .usable
            .clone()
            .into_iter()
            .filter(|rated| rated.path.is_active())
        {
            let ratio = rated.score / best.score;
            let shunned = rated.measures.last_resort && !best.measures.last_resort;
            if shunned || (ratio > HOPELESS && !self.restless) {
                self.changed_by_choice |= self.dwell.is_some();
            } else if (ratio <= far || !self.has_waited(rated.path))
                && self.has_room_for(rated.path)
            {
                self.chosen.push((rated, rated.path.role()));
            }
        }
        let staying = self.chosen.len();
        for rated in self
            .usable
            .clone()
            .into_iter()
            .filter(|rated| !rated.path.is_active())
        {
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
            self.chosen
                .iter_mut()
                .for_each(|(rated, role)| *role = Role::Active(due(rated)));
        }
    }

    fn pick_standby(&mut self) {
        let next_node = self
            .chosen
            .first()
            .and_then(|(best, _)| best.path.claim.nodes.first().copied());
        // A standby that avoids the next node also survives that node's death.
        let worth = |rated: &Rated| {
            let shares_fate = next_node.is_some_and(|node| rated.path.claim.nodes.contains(&node));
            rated.score
                * if shares_fate { FAR } else { 1.0 }
                * if rated.path.is_kept() { 1.0 } else { CLOSE }
        };
        let mut candidates = self.usable.clone();
        candidates.sort_by(|one, other| worth(one).total_cmp(&worth(other)));
        for rated in candidates {
            if self.has_room_for(rated.path) {
                self.chosen.push((rated, Role::Standby));
            }
        }
    }
}

impl Engine {
    /// Every path of a route, best first.
    pub(super) fn rate_paths<'a>(&self, route: &'a Route) -> Vec<Rated<'a>> {
        let now = self.now;
        let rate = |path: &'a Path| {
            let neighbor = self.neighbors.get(&path.link)?;
            let beyond = Measures {
                outlook: path.claim.measures.outlook.aged(now - path.learnt),
                ..path.claim.measures
            };
            let mut measures = self
                .with_outlook(neighbor.estimate.measures(now), neighbor)
                .then(&beyond);
            // What lies beyond a plain AODV node can't be audited.
            measures.last_resort |= (path.is_relayed() && neighbor.watch.is_shunned(now))
                || (self.settings.audit && neighbor.is_plain())
                || route.culprits.blames_any(&path.claim.nodes, now);
            let obstacle = if !route.paths.allows(path.label()) {
                Some(Obstacle::Illegal)
            } else if self.has_gone(neighbor) {
                Some(Obstacle::Link(LinkState::Lost))
            } else if !neighbor.is_confirmed() {
                Some(Obstacle::Link(neighbor.state))
            } else {
                (path.is_relayed() && neighbor.watch.is_barred(now)).then_some(Obstacle::Drops)
            };
            let doubt = if path.is_in_doubt(now) {
                HOPELESS * FAR
            } else {
                1.0
            };
            Some(Rated {
                path,
                measures,
                score: self.settings.metric.score(&measures) * doubt,
                obstacle,
            })
        };
        let mut rated: Vec<_> = route.paths.iter().filter_map(rate).collect();
        self.prefer_cables(&mut rated);
        rated.sort_by(|one, other| one.score.total_cmp(&other.score));
        rated
    }

    /// Gives every path its role, and brings the kernel's route into line.
    pub(super) fn choose(&mut self, destination: IpAddr, why: &'static str) {
        let now = self.now;
        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        let expired = route.paths.active().any(|path| path.expires <= now);
        let remembers = self.settings.local_update;
        route.paths.retain(|path| {
            path.expires > now && (remembers || path.is_kept() || now - path.learnt < UNUSED_FOR)
        });
        let route = &self.routes[&destination];
        let wanted = route.wanted_until > now;
        let rated = if wanted {
            self.rate_paths(route)
        } else {
            Vec::new()
        };
        let steady =
            route.is_in_use(&self.settings, now) && !within(route.history.born, SETTLING, now);
        let restlessness = route.history.restlessness.get(now);
        let mut choice = Choice {
            settings: &self.settings,
            // Paths that share crowded air only collide with each other.
            spread: self.settings.spread && !self.is_crowded(),
            usable: rated
                .iter()
                .copied()
                .filter(|rated| rated.obstacle.is_none())
                .collect(),
            dwell: steady.then(|| DWELL.mul_f64(restlessness.min(6.0).exp2())),
            restless: restlessness > 2.5,
            now,
            chosen: Vec::new(),
            misplaced: Vec::new(),
            changed_by_choice: false,
        };
        choice.pick_active();
        choice.pick_standby();
        let unconfirmed = self.worth_confirming(route, &rated, &choice);
        let hops = choice.chosen.first().map(|(best, _)| best.measures.hops);
        let roles: Vec<_> = choice
            .chosen
            .iter()
            .map(|(rated, role)| (rated.path.link, *role))
            .collect();
        let Choice {
            misplaced,
            changed_by_choice,
            ..
        } = choice;
        let links: Vec<_> = route.paths.iter().map(|path| path.link).collect();

        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        let role_of = |link| {
            roles
                .iter()
                .find(|(chosen, _)| *chosen == link)
                .map(|&(_, role)| role)
        };
        route
            .paths
            .assign(|path| role_of(path.link).unwrap_or(Role::Unused));
        for link in links {
            if let Some(path) = route.paths.get_mut(link) {
                path.misplaced = misplaced
                    .contains(&link)
                    .then(|| path.misplaced.unwrap_or(now));
            }
        }
        route.hops = hops.or(route.hops);
        route.highest = route
            .paths
            .kept()
            .map(|path| path.label().sequence)
            .fold(route.highest, Ord::max);
        route
            .history
            .restlessness
            .add(f64::from(u8::from(changed_by_choice)), now);
        self.install(destination, if expired || !wanted { EXPIRED } else { why });
        unconfirmed.into_iter().for_each(|link| self.confirm(link));
    }

    /// The links that are only heard, and would make a difference if they worked both ways.
    fn worth_confirming(&self, route: &Route, rated: &[Rated], choice: &Choice) -> Vec<Link> {
        // A surrogate needs one good path; a node that carries data needs spares too.
        let needs_spares = !route.is_surrogate(self.now) || !route.owed.is_empty();
        let room = if needs_spares {
            self.settings.max_paths.into()
        } else {
            1
        };
        let to_beat = choice
            .chosen
            .get(room - 1)
            .map_or(f64::MAX, |(last, _)| last.score / CLOSE);
        let promising = |rated: &&Rated| match rated.obstacle {
            Some(Obstacle::Link(LinkState::Heard)) => rated.score < to_beat,
            Some(Obstacle::Link(LinkState::OneWay)) => rated.score < to_beat && needs_spares,
            _ => false,
        };
        rated
            .iter()
            .filter(promising)
            .take(room)
            .map(|rated| rated.path.link)
            .collect()
    }

    fn install(&mut self, destination: IpAddr, why: &'static str) {
        let now = self.now;
        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        let before = route.paths.installed().to_vec();
        let change = route.paths.take_change();
        if route.paths.is_routed() {
            route.break_point = None;
        }
        let Some(next_hops) = change else { return };
        let in_use = route.is_in_use(&self.settings, now);
        let displaced = before
            .iter()
            .any(|old| !next_hops.iter().any(|new| new.link == old.link));
        if displaced
            && in_use
            && (next_hops.is_empty() || !within(route.history.born, SETTLING, now))
        {
            let via = next_hops.iter().map(|hop| hop.link.address).collect();
            self.out.notice(Notice::Rerouted {
                destination,
                via,
                why,
            });
        }
        if before.is_empty() {
            route.history.born = Some(now);
        }
        route.history.last_change = Some((now, why));
        let lost = next_hops.is_empty();
        self.out.counters.route_changes += 1;
        self.out.push(Action::SetRoute {
            destination,
            next_hops,
        });
        // Offers made from an idle route expire when it does, so that needs no message.
        if lost && (in_use || why != EXPIRED) {
            self.withdraw(destination);
        }
    }
}

const EXPIRED: &str = "the path expired";
