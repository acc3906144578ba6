//! Enhanced_AOMDV's local update, which also makes one-node detours (RFTA). Owns the adverts that
//! hellos carry.
//!
//! A node that carries data advertises its routes in its hellos, in turn. A neighbour that hears
//! this is a *surrogate*: if it also hears a node further down the path, it takes a rank between
//! the two and offers itself. Other nodes ignore adverts, and surrogates ignore surrogates.

mod detour;

use std::net::IpAddr;

pub(super) use detour::Detours;

use super::Link;
use super::context::{Context, Expense};
use super::core::Core;
use super::link::Links;
use super::rib::{Place, Route, SURROGATE_FOR, Source, Terms};
use crate::wire::{Advert, Label, Rank};

/// Nobody depends on a source's rank, so it leaves room below for longer paths.
const SOURCE_STEP: u32 = 4 * Rank::STEP;
/// How many adverts are taken from one hello.
pub(super) const MAX_ADVERTS: usize = 4;

/// Whose turn it is to ride in a hello.
#[derive(Debug, Default)]
pub(super) struct Adverts {
    latest: Option<IpAddr>,
}

impl Adverts {
    pub fn next(&mut self, core: &mut Core) -> Vec<Advert> {
        let Core { cx, links, rib, .. } = &*core;
        if !cx.settings.local_update || !cx.affords(Expense::Adverts) {
            return Vec::new();
        }
        let due: Vec<_> = (rib.iter_after(self.latest.unwrap_or(cx.address)))
            .filter(|(_, route)| place(cx, links, route).is_some())
            .map(|(&destination, _)| destination)
            .take(cx.settings.routes_per_hello.into())
            .collect();
        self.latest = due.last().copied();
        due.into_iter().filter_map(|it| advert(core, it)).collect()
    }
}

/// Takes a neighbour's advert into the route table. False if it is of no interest here.
pub(super) fn take_advert(core: &mut Core, from: Link, advert: Advert) -> bool {
    let Core { cx, links, rib, .. } = core;
    let (destination, forwarding) = (advert.destination, advert.forwarding);
    let known = rib.get(destination);
    let has_room = rib.may_overhear(destination);
    let welcome = known.is_some_and(|route| route.is_in_use(cx)) || (forwarding && has_room);
    if welcome {
        let source = Source::Advert { forwarding };
        rib.learn(cx, links, destination, from, advert.offer, source);
        if forwarding {
            rib.become_surrogate(cx, destination);
        }
    }
    welcome
}

/// The best label among the forwarding neighbours for which this node could be a detour.
pub(super) fn detour_ceiling(cx: &Context, links: &Links, route: &Route) -> Option<Label> {
    if !route.is_surrogate(cx) || !cx.takes_new_routes() {
        return None;
    }
    let own = route.best(cx, links)?.path;
    let upstream = route.paths.iter().filter(|path| {
        cx.within(path.forwarding, SURROGATE_FOR)
            && own.label().is_better_than(path.label())
            && (path.claim.nodes.first()).is_some_and(|node| !own.claim.nodes.contains(node))
    });
    let labels = upstream.map(|path| path.label());
    labels.max_by_key(|label| label.merit())
}

/// Where this node's advert would go: above its paths if it forwards, or else below a ceiling.
fn place(cx: &Context, links: &Links, route: &Route) -> Option<Place> {
    if !route.paths.is_routed() {
        None
    } else if !route.is_in_use(cx) {
        detour_ceiling(cx, links, route).map(Place::Below)
    } else if route.precursors.any_sends(cx) {
        Some(Place::Above(Rank::STEP))
    } else {
        Some(Place::Above(SOURCE_STEP))
    }
}

fn advert(Core { cx, links, rib, .. }: &mut Core, destination: IpAddr) -> Option<Advert> {
    let place = place(cx, links, rib.get(destination)?)?;
    // A node that takes no new routes must not draw other flows through its own.
    if !cx.takes_new_routes() && !matches!(place, Place::Above(Rank::STEP)) {
        return None;
    }

    Some(Advert {
        destination,
        forwarding: matches!(place, Place::Above(_)),
        calling: false,
        offer: rib.offer(cx, links, destination, Terms::new(None, place))?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::engine::rib::Cause;
    use crate::engine::testing::{link, node, offer};

    #[test]
    fn a_bystander_that_hears_two_nodes_of_a_path_offers_a_rank_between_theirs() {
        let core = &mut Core::with_neighbors(&[2, 3]);
        let mut hear = |from, hops| {
            let advert = Advert {
                destination: node(9),
                forwarding: true,
                calling: false,
                offer: offer(hops),
            };
            assert!(take_advert(core, link(from), advert));
            let Core { cx, links, rib, .. } = core;
            rib.choose(cx, links, node(9), Cause::Advert);
            Adverts::default().next(core)
        };
        assert_eq!(hear(2, 1), [], "it is a detour for nobody yet");
        let [own] = &hear(3, 2)[..] else {
            panic!("it offered no detour")
        };
        assert!(!own.forwarding && offer(1).label.is_better_than(own.offer.label));
        assert!(own.offer.label.is_better_than(offer(2).label));
    }
}
