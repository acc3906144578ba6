//! Enhanced_AOMDV's local update, which also makes one-node detours (RFTA).
//!
//! A node that carries data advertises its routes in its hellos, in turn. A neighbour that hears
//! this is a surrogate: if it also hears a node further down the path, it takes a rank between
//! the two and offers itself. Other nodes ignore adverts, and surrogates ignore surrogates.

use std::net::IpAddr;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use super::advertise::{Place, Terms};
use super::route::Route;
use super::{Engine, Link, PathKind};
use crate::time::{Instant, seconds, within};
use crate::wire::{Advert, Label, Rank};

/// How long a forwarding node's advert makes its neighbours surrogates.
const SURROGATE_FOR: Duration = seconds(4);
/// Nobody depends on a source's rank, so it leaves room below for longer paths.
const SOURCE_STEP: u32 = 4 * Rank::STEP;
/// Adverts taken from one hello.
const MOST_ADVERTS: usize = 4;
/// Above this many entries, the route table grows only for this node's own needs.
const MOST_OVERHEARD: usize = 1024;

impl Route {
    pub fn is_surrogate(&self, now: Instant) -> bool {
        within(self.surrogate, SURROGATE_FOR, now)
    }
}

impl Engine {
    pub(super) fn take_adverts(&mut self, from: Link, adverts: Vec<Advert>) {
        let now = self.now;
        let most = if self.settings.local_update {
            MOST_ADVERTS
        } else {
            0
        };
        for advert in adverts.into_iter().take(most) {
            if !advert.forwarding {
                self.on_rival(from, &advert);
            }
            let Advert {
                destination,
                forwarding,
                calling,
                offer,
            } = advert;
            let known = self.routes.get(&destination);
            let in_use = known.is_some_and(|route| route.is_in_use(&self.settings, now));
            let has_room = known.is_some() || self.routes.len() < MOST_OVERHEARD;
            if !(in_use || forwarding && has_room) {
                continue;
            }
            let kind = if forwarding {
                PathKind::Overheard
            } else {
                PathKind::Detour
            };
            if let Some(path) = self.learn(destination, from, offer, kind) {
                path.forwarding = forwarding.then_some(now);
            }
            // A node that carried the flow until a moment ago keeps its rank, and so its spares.
            let resting = self.settings.active_timeout + SURROGATE_FOR;
            let bystander = |route: &&mut Route| forwarding && !within(route.used, resting, now);
            if let Some(route) = self.routes.get_mut(&destination).filter(bystander) {
                route.surrogate = Some(now);
                // So that the destination's own hello counts as an offer, if it is in range.
                route.want_for(SURROGATE_FOR, now);
            }
            self.reconsider(destination, "a neighbour advertised a path");
            if calling && forwarding {
                self.on_call(from, destination);
            }
            if self
                .routes
                .get(&destination)
                .is_some_and(|route| self.detour_ceiling(route).is_some())
            {
                self.hellos.surrogate = Some(now);
                self.resume_hellos();
            }
        }
    }

    /// The best label among the forwarding neighbours for which this node could be a detour.
    fn detour_ceiling(&self, route: &Route) -> Option<Label> {
        if !route.is_surrogate(self.now) || !self.takes_new_routes() {
            return None;
        }
        let own = self.path_for(route, None, None)?.path;
        let upstream = route.paths.iter().filter(|path| {
            within(path.forwarding, SURROGATE_FOR, self.now)
                && own.label().is_better_than(path.label())
                && path
                    .claim
                    .nodes
                    .first()
                    .is_some_and(|node| !own.claim.nodes.contains(node))
        });
        upstream.map(|path| path.label()).reduce(|one, other| {
            if one.is_better_than(other) {
                one
            } else {
                other
            }
        })
    }

    /// How this node would advertise a route, and whether as a forwarding node.
    fn advert_place(&self, route: &Route) -> Option<(Place, bool)> {
        if !route.paths.is_routed() {
            None
        } else if route.is_in_use(&self.settings, self.now) {
            let relays = route
                .precursors
                .any_sends(self.settings.active_timeout, self.now);
            Some((
                Place::Above(if relays { Rank::STEP } else { SOURCE_STEP }),
                true,
            ))
        } else {
            self.detour_ceiling(route)
                .map(|ceiling| (Place::Below(ceiling), false))
        }
    }

    /// The routes whose turn it is to ride in a hello.
    pub(super) fn next_adverts(&mut self) -> Vec<Advert> {
        if !self.settings.local_update {
            return Vec::new();
        }
        let cursor = self.hellos.cursor.unwrap_or(self.address);
        let in_turn = self
            .routes
            .range((Excluded(cursor), Unbounded))
            .chain(self.routes.range(..=cursor));
        let due = in_turn
            .filter(|(_, route)| self.advert_place(route).is_some())
            .map(|(&destination, _)| destination);
        let due: Vec<_> = due.take(self.settings.routes_per_hello.into()).collect();
        self.hellos.cursor = due.last().copied();
        due.into_iter()
            .filter_map(|destination| self.advert(destination))
            .collect()
    }

    pub(super) fn advert(&mut self, destination: IpAddr) -> Option<Advert> {
        let (place, forwarding) = self.advert_place(self.routes.get(&destination)?)?;
        // A node that takes no new routes must not draw other flows through its own.
        let relays = self.takes_new_routes() || matches!(place, Place::Above(Rank::STEP));
        let offer = relays.then(|| {
            self.offer(
                destination,
                Terms {
                    place,
                    ..Terms::BROADCAST
                },
            )
        })??;
        Some(Advert {
            destination,
            forwarding,
            calling: false,
            offer,
        })
    }
}
