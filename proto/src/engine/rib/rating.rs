//! How good each path is now, and whether it can be used.

use super::{Path, Route};
use crate::engine::context::Context;
use crate::engine::link::Links;
use crate::engine::{Link, LinkState};
use crate::metric::Measures;

/// Multiplies the score of a path whose checks go unanswered: enough to lose its traffic at once.
const DOUBT: f64 = 2.8;
/// The same for a radio link beside a cable to the same neighbour, however long the rest of the path.
const BESIDE_A_CABLE: f64 = 2.1;
/// A path other than the best may be the one that is offered, if it is within this factor of it.
const REPRESENTATIVE: f64 = 1.5;

/// Why a path can't be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Unfeasible,
    Link(LinkState),
}

/// A path as it looks now.
#[derive(Clone, Copy, Debug)]
pub struct Rated<'a> {
    pub path: &'a Path,
    /// Of the whole path, the link to the next hop included.
    pub measures: Measures,
    /// Lower is better.
    pub score: f64,
    pub obstacle: Option<Obstacle>,
}

impl Rated<'_> {
    /// In hops.
    pub fn first_link_cost(&self) -> f64 {
        self.measures.cost.hops() - self.path.claim.measures.cost.hops()
    }
}

impl Route {
    /// Every path, best first.
    pub fn rate(&self, cx: &Context, links: &Links) -> Vec<Rated<'_>> {
        let all = self.paths.iter();
        let mut rated: Vec<_> = all.filter_map(|it| self.rate_one(cx, links, it)).collect();
        prefer_cables(cx, links, &mut rated);
        rated.sort_by(|one, other| one.score.total_cmp(&other.score));
        rated
    }

    fn rate_one<'a>(&self, cx: &Context, links: &Links, path: &'a Path) -> Option<Rated<'a>> {
        let (now, next) = (cx.now, links.get(path.link())?);
        let beyond = Measures {
            outlook: path.claim.measures.outlook.aged(now - path.learnt),
            ..path.claim.measures
        };
        let mut measures = links.measures_out(cx, next).then(&beyond);
        // What lies beyond a legacy AODV node can't be audited.
        measures.last_resort |= (path.is_relayed() && next.relaying.caught.is_avoided(now))
            || (cx.settings.audit && next.is_legacy())
            || self.blame_list.blames_any(&path.claim.nodes, now);
        let obstacle = if !self.paths.is_feasible(path.label()) {
            Some(Obstacle::Unfeasible)
        } else if links.has_gone(cx, next) {
            Some(Obstacle::Link(LinkState::Lost))
        } else {
            (!next.is_confirmed()).then_some(Obstacle::Link(next.state))
        };
        let doubt = if path.is_in_doubt(now) { DOUBT } else { 1.0 };
        let score = cx.settings.metric.score(&measures) * doubt;
        Some(Rated {
            path,
            measures,
            score,
            obstacle,
        })
    }

    /// The best path that carries traffic.
    pub fn best(&self, cx: &Context, links: &Links) -> Option<Rated<'_>> {
        self.path_for(cx, links, None, None)
    }

    /// The path that stands for the route in dealings with the neighbour `to`: the one `through`
    /// a given link if that is good enough. None if it leads back to that neighbour.
    pub fn path_for(
        &self,
        cx: &Context,
        links: &Links,
        to: Option<Link>,
        through: Option<Link>,
    ) -> Option<Rated<'_>> {
        let rated = self.rate(cx, links);
        let best = *rated.iter().find(|rated| rated.path.is_active())?;
        // Link-disjoint paths may cross at this node; each neighbour then hears of its own.
        let own = through.or_else(|| Some(self.precursors.last_offer(to?)?.next_hop));
        let own = rated.into_iter().find(|rated| {
            cx.settings.link_disjoint
                && Some(rated.path.link()) == own
                && rated.path.is_kept()
                && rated.score <= best.score * REPRESENTATIVE
        });
        let chosen = own.unwrap_or(best);
        let asker = to.and_then(|link| links.get(link));
        let leads_back = asker.is_some_and(|asker| chosen.path.claim.nodes.contains(&asker.node));
        (!leads_back).then_some(chosen)
    }
}

/// Makes a radio link a mere standby for a cable to the same neighbour, while that is no worse.
fn prefer_cables(cx: &Context, links: &Links, rated: &mut [Rated]) {
    let is_cable = |link: Link| cx.addresses.is_cable(link.interface);
    for at in 0..rated.len() {
        let (link, score) = (rated[at].path.link(), rated[at].score);
        if !is_cable(link) || rated[at].obstacle.is_some() {
            continue;
        }
        let parallel = links.parallel_to(cx, link);
        let is_beside = |other| parallel.contains(&other) && !is_cable(other);
        for radio in rated.iter_mut().filter(|it| is_beside(it.path.link())) {
            // The margin is needed because the rest of the path was reported at different times.
            if score <= radio.score * 1.1 {
                radio.score = radio.score.max(score * BESIDE_A_CABLE);
            }
        }
    }
}
