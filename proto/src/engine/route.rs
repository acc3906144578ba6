//! The route table: an entry's life from the first offer to expiry.

use std::net::IpAddr;
use std::time::Duration;

use super::advertise::Precursors;
use super::audit::Audits;
use super::blame::Culprits;
use super::choice::History;
use super::detour::Detours;
use super::forwarding::Transit;
use super::paths::{Claim, Path, Paths};
use super::preemptive::Improvement;
use super::rate::Rate;
use super::reply::Owed;
use super::route_error::BreakPoint;
use super::timers::Timer;
use super::{Engine, Link, PathKind, Settings};
use crate::metric::Measures;
use crate::time::{Instant, millis, seconds, within};
use crate::wire::{Label, Offer, Rank, SeqNo};

/// How long a path lives after its destination vouched for it, unless data keeps it.
pub(super) const LIFETIME: Duration = seconds(8);
const MOST_ROUTES: usize = 4096;
/// How often a destination in use is looked at.
const TICK: Duration = millis(100);
/// How long after a path was left the host may still report packets that took it.
const SPILL: Duration = millis(250);

#[derive(Debug, Default)]
pub(super) struct Route {
    pub paths: Paths,
    /// The highest number of any path that was kept.
    pub highest: SeqNo,
    /// The length of the last path.
    pub hops: Option<u8>,
    /// When data last needed the route, and when this host's own data did.
    pub used: Option<Instant>,
    pub originated: Option<Instant>,
    pub rate: Rate,
    /// Until when the kernel should have the route, for data or for a neighbour that was offered it.
    pub wanted_until: Instant,
    /// When a forwarding neighbour last advertised the destination.
    pub surrogate: Option<Instant>,
    /// When a new number was last asked for.
    pub renewed: Option<Instant>,
    /// The path that broke last, and when.
    left: Option<(Link, Instant)>,
    pub break_point: Option<BreakPoint>,
    pub precursors: Precursors,
    pub owed: Vec<Owed>,
    pub history: History,
    pub transit: Transit,
    pub improvement: Improvement,
    pub detours: Detours,
    pub audits: Audits,
    pub culprits: Culprits,
}

impl Route {
    pub fn is_in_use(&self, settings: &Settings, now: Instant) -> bool {
        within(self.used, settings.active_timeout, now)
    }

    pub fn is_source(&self, settings: &Settings, now: Instant) -> bool {
        within(self.originated, settings.active_timeout, now)
    }

    pub fn want_for(&mut self, span: Duration, now: Instant) {
        self.wanted_until = self.wanted_until.max(now + span);
    }

    pub fn leave(&mut self, link: Link, now: Instant) {
        if self.paths.installed().iter().any(|hop| hop.link == link) {
            self.left = Some((link, now));
        }
    }

    pub fn was_just_left(&self, link: Link, now: Instant) -> bool {
        self.left
            .is_some_and(|(left, at)| left == link && now - at < SPILL)
            && !self.paths.installed().iter().any(|hop| hop.link == link)
    }
}

impl Engine {
    /// Whether the host has been given a route to `destination`.
    pub fn has_route(&self, destination: IpAddr) -> bool {
        self.routes
            .get(&destination)
            .is_some_and(|route| route.paths.is_routed())
    }

    pub(super) fn highest_known(&self, destination: IpAddr) -> SeqNo {
        self.routes
            .get(&destination)
            .map_or(SeqNo(0), |route| route.highest)
    }

    /// The entry for `destination`, made if there is room.
    pub(super) fn route_entry(&mut self, destination: IpAddr) -> Option<&mut Route> {
        if !self.routes.contains_key(&destination) {
            if self.routes.len() >= MOST_ROUTES {
                self.evict_routes();
            }
            if self.routes.len() >= MOST_ROUTES || !self.is_peer(destination) {
                return None;
            }
            self.timers
                .arm(Timer::Route(destination), self.now + LIFETIME);
        }
        Some(self.routes.entry(destination).or_default())
    }

    /// Forgets the labels of idle destinations. Neighbours must treat that as a restart, which
    /// disturbs every flow through this node, so it is done only if it frees much.
    fn evict_routes(&mut self) {
        let now = self.now;
        let idle = |route: &Route| !route.paths.is_routed() && route.wanted_until <= now;
        if self.routes.values().filter(|route| idle(route)).count() >= MOST_ROUTES / 2 {
            self.routes.retain(|_, route| !idle(route));
            self.start_afresh();
        }
    }

    /// What a plain AODV node's sequence number and hop count come to.
    pub(super) fn plain_offer(
        &self,
        destination: IpAddr,
        sequence: u32,
        hops: u8,
        lifetime: Duration,
    ) -> Offer {
        let sequence = self.highest_known(destination).widen(sequence);
        Offer {
            label: Label {
                sequence,
                rank: Rank(u32::from(hops) * Rank::STEP),
            },
            age: Duration::ZERO,
            lifetime,
            measures: Measures::of_hops(hops),
            nodes: Vec::new(),
        }
    }

    /// Records a neighbour's offer. The caller has the route reconsidered.
    pub(super) fn learn(
        &mut self,
        destination: IpAddr,
        link: Link,
        offer: Offer,
        kind: PathKind,
    ) -> Option<&mut Path> {
        for parallel in self.parallel_links(link) {
            self.learn_on(destination, parallel, offer.clone(), PathKind::Alternate);
        }
        self.learn_on(destination, link, offer, kind)
    }

    fn learn_on(
        &mut self,
        destination: IpAddr,
        link: Link,
        mut offer: Offer,
        kind: PathKind,
    ) -> Option<&mut Path> {
        let now = self.now;
        let neighbor = self.neighbors.get(&link)?;
        let (node, plain) = (neighbor.node, neighbor.is_plain());
        let leads_back = offer.nodes.contains(&self.address);
        if !self.believes(destination, node, &offer) {
            return None;
        }
        let route = self.route_entry(destination)?;

        let outdone = route
            .paths
            .get(link)
            .is_some_and(|old| old.label().is_better_than(offer.label));
        // A plain node's hop count may grow under one number.
        if (leads_back && !outdone) || (plain && outdone && route.paths.allows(offer.label)) {
            route.paths.remove(link);
        }
        if leads_back {
            return None;
        }
        // A neighbour that isn't the destination is a relay, whatever it says.
        if offer.measures.hops == 0 && ![node, link.address].contains(&destination) {
            offer.measures = Measures::of_hops(1);
        }
        let mut nodes = offer.nodes;
        if offer.measures.hops > 0 {
            nodes.insert(0, node);
        }
        let claim = Claim {
            measures: offer.measures,
            nodes,
            vouched: now - offer.age,
        };
        let path = route.paths.learn(link, offer.label, claim, kind, now)?;
        path.expires = path.expires.max(now + offer.lifetime.min(LIFETIME));
        Some(path)
    }

    /// Data needs the route to `destination`, if there is one.
    pub(super) fn note_use(&mut self, destination: IpAddr, own: bool) {
        let now = self.now;
        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        let woken = !route.is_in_use(&self.settings, now) || route.wanted_until <= now;
        (route.used, route.surrogate) = (Some(now), None);
        route.want_for(self.settings.active_timeout, now);
        if own {
            if !route.is_source(&self.settings, now) {
                route.improvement.flow_began(now);
            }
            route.originated = Some(now);
        }
        if woken {
            self.reconsider(destination, "data needed a route");
        }
    }

    /// Chooses among the paths again, and does whatever was waiting for a route.
    pub(super) fn reconsider(&mut self, destination: IpAddr, why: &'static str) {
        self.choose(destination, why);
        if self.has_route(destination) {
            self.search_succeeded(destination);
        }
        self.settle_owed(destination);
        self.schedule_route(destination);
    }

    fn schedule_route(&mut self, destination: IpAddr) {
        let now = self.now;
        let Some(route) = self.routes.get(&destination) else {
            return;
        };
        let expiries = route
            .paths
            .iter()
            .map(|path| path.expires)
            .chain([route.wanted_until]);
        let tick = route.is_in_use(&self.settings, now).then_some(now + TICK);
        let owed = route
            .owed
            .iter()
            .map(|owed| owed.next_look(self.pace(), now));
        if let Some(at) = expiries
            .chain(tick)
            .chain(owed)
            .filter(|&at| at > now)
            .min()
        {
            self.timers.arm(Timer::Route(destination), at);
        }
    }

    pub(super) fn route_due(&mut self, destination: IpAddr) {
        let now = self.now;
        self.check_own_forwarding(destination);
        self.reconsider(destination, "the paths' measures changed");
        let Some(route) = self.routes.get(&destination) else {
            return;
        };
        if route.is_in_use(&self.settings, now) {
            self.audit(destination);
            self.keep_alive(destination);
            self.report_changes(destination);
            self.watch_lifetime(destination);
            self.consider_searching(destination);
        } else if route.paths.iter().next().is_none() && route.wanted_until <= now {
            self.retire(destination);
        }
    }

    /// Keeps of an idle entry only what the label rule and the next search need.
    fn retire(&mut self, destination: IpAddr) {
        let Some(old) = self.routes.remove(&destination) else {
            return;
        };
        if old.paths.advertised().is_some() || old.culprits.blamed(self.now).next().is_some() {
            let Route {
                paths,
                highest,
                hops,
                transit,
                audits,
                culprits,
                ..
            } = old;
            let transit = transit.retired();
            self.routes.insert(
                destination,
                Route {
                    paths,
                    highest,
                    hops,
                    transit,
                    audits,
                    culprits,
                    ..Route::default()
                },
            );
        }
    }
}
