//! The route table. Owns labels, paths, precursors, penalties and the choice among paths, and is the
//! only part that can change a next hop: other parts get a [`Route`] by shared reference only.

mod blame;
mod cause;
mod choice;
mod counterflow;
mod forgery;
mod learn;
mod offer;
mod paths;
mod precursors;
mod rating;
mod relay;
mod route;
mod route_error;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

pub(super) use blame::MAX_BLAMED;
pub(super) use cause::Cause;
pub(super) use learn::Source;
pub(super) use offer::{Place, Terms, own_offer};
pub(super) use paths::{Path, PathId, Role};
pub(super) use rating::{Obstacle, Rated};
pub(super) use route::{Route, SURROGATE_FOR};
pub(super) use route_error::BreakPoint;

use super::context::{Context, Timer};

use super::Link;
use crate::time::{Instant, millis, seconds};
use crate::util::{BoundedMap, RateLimit};
use crate::wire::SeqNo;

/// How long a path lives after its destination confirmed it, unless data keeps it alive.
pub(super) const LIFETIME: Duration = seconds(8);
const MAX_ROUTES: usize = 4096;
/// Above this many entries, the table grows only for this node's own needs.
const MAX_OVERHEARD: usize = 1024;
/// How often a route that is in use is looked at.
const TICK: Duration = millis(100);

#[derive(Debug, Default)]
pub(super) struct Rib {
    routes: BTreeMap<IpAddr, Route>,
    relay: relay::Relay,
    errors: route_error::Errors,
    /// Limits how often a forgery can make this node forget its labels.
    fresh_starts: RateLimit<1, 2>,
    retired: Vec<IpAddr>,
    /// How packets last came from sources that have no entry.
    arrivals: BoundedMap<IpAddr, (Link, Instant), 64>,
}

impl Rib {
    pub fn get(&self, destination: IpAddr) -> Option<&Route> {
        self.routes.get(&destination)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&IpAddr, &Route)> {
        self.routes.iter()
    }

    /// Every route, beginning after `cursor` and wrapping round.
    pub fn iter_after(&self, cursor: IpAddr) -> impl Iterator<Item = (&IpAddr, &Route)> {
        let later = self.routes.range((Excluded(cursor), Unbounded));
        later.chain(self.routes.range(..=cursor))
    }

    /// The destinations for which the kernel has been given a route.
    pub fn routed(&self) -> impl Iterator<Item = IpAddr> {
        self.routes.keys().copied().filter(|&it| self.has_route(it))
    }

    /// Whether there is room for a route that nobody here has asked for.
    pub fn may_overhear(&self, destination: IpAddr) -> bool {
        self.routes.len() < MAX_OVERHEARD || self.routes.contains_key(&destination)
    }

    pub fn has_route(&self, destination: IpAddr) -> bool {
        (self.get(destination)).is_some_and(|route| route.paths.is_routed())
    }

    /// The length of the latest path, if there ever was one.
    pub fn last_hops(&self, destination: IpAddr) -> Option<u8> {
        self.get(destination)?.hops
    }

    pub fn highest_known(&self, destination: IpAddr) -> SeqNo {
        self.get(destination).map_or(SeqNo(0), |it| it.highest)
    }

    fn update(&mut self, destination: IpAddr, change: impl FnOnce(&mut Route)) {
        self.routes.entry(destination).and_modify(change);
    }

    /// The entry for `destination`, which is made if there is room.
    fn entry(&mut self, cx: &mut Context, destination: IpAddr) -> Option<&mut Route> {
        if !self.routes.contains_key(&destination) {
            if self.routes.len() >= MAX_ROUTES {
                self.evict(cx);
            }
            if self.routes.len() >= MAX_ROUTES || !cx.is_peer(destination) {
                return None;
            }
            cx.timers.arm(Timer::Route(destination), cx.now + LIFETIME);
        }
        Some(self.routes.entry(destination).or_default())
    }

    /// Forgets the labels of idle destinations. Neighbours must treat that as a restart, which
    /// disturbs every flow through this node, so it is done only if it frees half the table.
    fn evict(&mut self, cx: &mut Context) {
        let is_idle = |route: &Route| !route.paths.is_routed() && !route.is_wanted(cx);
        let idle = self.iter().filter(|(_, route)| is_idle(route));
        let idle: Vec<_> = idle.map(|(&destination, _)| destination).collect();
        if idle.len() >= MAX_ROUTES / 2 {
            self.routes.retain(|_, route| !is_idle(route));
            self.retired.extend(idle);
            cx.change_boot();
        }
    }

    /// Arms [`Timer::Route`] for the route's next expiry or tick.
    pub fn schedule(&self, cx: &mut Context, destination: IpAddr) {
        let Some(route) = self.get(destination) else {
            return;
        };
        let tick = route.is_in_use(cx).then_some(cx.now + TICK);
        let expiries = route.paths.iter().map(|path| path.expires);
        let times = expiries.chain([route.wanted_until]).chain(tick);
        if let Some(at) = times.filter(|&at| at > cx.now).min() {
            cx.timers.arm(Timer::Route(destination), at);
        }
    }

    /// Of an entry that nothing needs, keeps only what the label rule and the next search do.
    pub fn retire_if_idle(&mut self, cx: &Context, destination: IpAddr) {
        let is_idle = |route: &Route| route.paths.iter().next().is_none() && !route.is_wanted(cx);
        if self.get(destination).is_some_and(is_idle) {
            let remains = self.routes.remove(&destination);
            let remains = remains.and_then(|old| old.remains(cx));
            self.routes.extend(remains.map(|it| (destination, it)));
            self.retired.push(destination);
        }
    }

    /// The destinations whose entries have been retired or evicted since the last call. Other parts
    /// drop what they hold for these, so the limit on routes bounds their tables too.
    pub fn take_retired(&mut self) -> Vec<IpAddr> {
        std::mem::take(&mut self.retired)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::core::Core;
    use crate::engine::testing::{installed, link, node};
    use crate::wire::Rank;

    #[test]
    fn traffic_moves_to_the_standby_when_its_path_is_withdrawn_and_the_cause_is_kept() {
        let mut table = Core::with_paths(9, &[(2, 1), (3, 4)]);
        let Core { cx, links, rib, .. } = &mut table;
        assert_eq!(installed(cx), [vec![link(2)]]);
        assert!(rib.break_path(cx, links, node(9), link(2), None, Cause::RouteError));
        assert_eq!(installed(cx), [vec![link(3)]]);
        let history = &rib.get(node(9)).unwrap().history;
        assert_eq!(history.last_change, Some((cx.now, Cause::RouteError)));
    }

    #[test]
    fn a_spare_through_the_asker_does_not_raise_the_label_that_it_is_offered() {
        let rank_for = |asker| {
            let mut table = Core::with_paths(9, &[(2, 1), (3, 2)]);
            let Core { cx, links, rib, .. } = &mut table;
            let terms = Terms::new(asker, Place::Above(Rank::STEP));
            rib.offer(cx, links, node(9), terms).unwrap().label.rank.0 / Rank::STEP
        };
        assert_eq!((rank_for(None), rank_for(Some(link(3)))), (3, 2));
    }

    #[test]
    fn an_idle_entry_keeps_the_label_that_it_advertised() {
        let mut table = Core::with_paths(9, &[(2, 1)]);
        let Core { cx, links, rib, .. } = &mut table;
        let offer = rib.offer(cx, links, node(9), Terms::BROADCAST).unwrap();
        cx.now = cx.now + LIFETIME;
        rib.choose(cx, links, node(9), Cause::Measures);
        rib.retire_if_idle(cx, node(9));
        assert_eq!(rib.take_retired(), [node(9)]);
        assert_eq!(
            rib.get(node(9)).unwrap().paths.advertised(),
            Some(offer.label)
        );
    }
}
