//! Route requests (RFC 3561, 6.5), and the table by which replies find their way back.
//!
//! Passing a request on advertises nothing, so a search leaves every working path alone.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::audit::OpenAudit;
use super::flood::Flood;
use super::geographic::Visits;
use super::rate::Limit;
use super::route::LIFETIME;
use super::timers::Timer;
use super::{Engine, Link, LinkState, PathKind};
use crate::metric::Measures;
use crate::time::{Instant, millis, seconds};
use crate::wire::{Request, SeqNo, Trail, Verdict};

const MOST_REQUESTS: usize = 2048;
/// Copies of one request that are remembered as ways back.
const MOST_COPIES: usize = 16;
/// RFC 3561's PATH_DISCOVERY_TIME.
const MEMORY: Duration = millis(5600);
const CHECK_MEMORY: Duration = seconds(2);
/// A relay trusts a path that carries nothing only this long after the destination vouched for it.
const FRESH: Duration = seconds(2);
/// RFC 3561's ACTIVE_ROUTE_TIMEOUT, for a route back to a request's origin.
const REVERSE_LIFETIME: Duration = seconds(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RequestKey {
    pub origin: IpAddr,
    pub id: u32,
}

/// One copy of a request: a way back to its origin.
#[derive(Clone, Debug)]
pub(super) struct Copy {
    pub link: Link,
    /// Up to this node. Its node list ends with the neighbour, unless that is the origin.
    pub trail: Trail,
    pub score: f64,
    pub ttl: u8,
    pub relayed: bool,
    /// A reply has gone this way.
    pub answered: bool,
}

impl Copy {
    /// Whether the node list is whole: a plain AODV relay drops it.
    pub fn is_listed(&self) -> bool {
        self.trail.nodes.len() + 1 == usize::from(self.trail.measures.hops)
    }
}

#[derive(Debug)]
pub(super) struct Pending {
    /// As it first came, or as this node made it.
    pub request: Request,
    pub is_check: bool,
    pub expires: Instant,
    pub copies: Vec<Copy>,
    pub flood: Flood,
    pub visits: Visits,
    pub audit: Option<OpenAudit>,
    /// What the reply will say of the audit.
    pub verdict: Option<Verdict>,
    /// At the destination: when to choose among the copies.
    pub choose_at: Option<Instant>,
    /// The replies that have passed, by sender and number.
    pub replies: Vec<(Link, u8)>,
}

#[derive(Debug)]
pub(super) struct Requests {
    pub pending: BTreeMap<RequestKey, Pending>,
    /// The newest request of an origin for a destination, since a plain reply names no request.
    latest: BTreeMap<(IpAddr, IpAddr), u32>,
    first_id: u32,
    next_id: u32,
    floods: Limit<200, 400>,
    pub repeats: Limit<20, 100>,
    checks: Limit<500, 500>,
}

impl Requests {
    pub fn new(rng: &mut fastrand::Rng) -> Self {
        // Neighbours may remember the ids of the previous run.
        let first_id = rng.u32(..);
        Self {
            pending: BTreeMap::new(),
            latest: BTreeMap::new(),
            first_id,
            next_id: first_id,
            floods: Limit::default(),
            repeats: Limit::default(),
            checks: Limit::default(),
        }
    }

    pub fn was_made_here(&self, id: u32) -> bool {
        id.wrapping_sub(self.first_id) <= self.next_id.wrapping_sub(self.first_id)
    }

    pub fn latest(&self, origin: IpAddr, destination: IpAddr) -> Option<RequestKey> {
        self.latest
            .get(&(origin, destination))
            .map(|&id| RequestKey { origin, id })
    }
}

impl Engine {
    /// A request from this node.
    pub(super) fn new_request(&mut self, destination: IpAddr, wanted: SeqNo) -> Request {
        self.requests.next_id = self.requests.next_id.wrapping_add(1);
        Request {
            gratuitous: false,
            destination_only: !self.settings.relay_replies,
            hops: 0,
            id: self.requests.next_id,
            destination,
            destination_sequence: (wanted.0 > 0).then(|| wanted.short()),
            origin: self.address,
            origin_sequence: self.sequence.current().short(),
            trail: Some(Trail {
                wanted,
                repeats: 0,
                measures: Measures::EMPTY,
                nodes: Vec::new(),
            }),
            avoid: Vec::new(),
            blamed: 0,
            reverse: None,
            located: None,
            heading: None,
            audit: None,
        }
    }

    /// Starts to remember a request. False if the table or the rate limit has no room for it.
    pub(super) fn open_request(&mut self, request: &Request, is_check: bool) -> bool {
        let (now, requests) = (self.now, &mut self.requests);
        let allowed = request.origin == self.address
            || if is_check {
                requests.checks.allows(now)
            } else {
                requests.floods.allows(now)
            };
        if !allowed || requests.pending.len() >= MOST_REQUESTS {
            return false;
        }
        let key = RequestKey {
            origin: request.origin,
            id: request.id,
        };
        let expires = now + if is_check { CHECK_MEMORY } else { MEMORY };
        if !is_check {
            requests
                .latest
                .insert((request.origin, request.destination), request.id);
        }
        let pending = Pending {
            request: Request {
                reverse: None,
                heading: None,
                ..request.clone()
            },
            is_check,
            expires,
            copies: Vec::new(),
            flood: Flood::default(),
            visits: Visits::default(),
            audit: None,
            // Until there is a better one: a relay that can only answer from its table has no complaint.
            verdict: request.audit.as_ref().map(|_| Verdict::CLEAR),
            choose_at: None,
            replies: Vec::new(),
        };
        requests.pending.insert(key, pending);
        self.timers.arm(Timer::Request(key), expires);
        true
    }

    /// The way back that `request` opens, if it hasn't been here before.
    pub(super) fn copy_of(&self, from: Link, ttl: u8, request: &Request) -> Option<Copy> {
        let neighbor = self.neighbors.get(&from)?;
        let mut trail = request.trail.clone().unwrap_or_else(|| {
            let known = match self.is_own(request.destination) {
                true => self.sequence.current(),
                false => self.highest_known(request.destination),
            };
            let wanted = request.destination_sequence.map(|short| known.widen(short));
            // A legacy relay drops a reply that is no better than its own route (RFC 3561, 6.7).
            let is_held_by_relay = wanted == Some(known) && request.hops > 0;
            let wanted = wanted.map(|number| SeqNo(number.0 + u64::from(is_held_by_relay)));
            let measures = Measures::of_hops(request.hops);
            Trail {
                wanted: wanted.unwrap_or_default(),
                repeats: 0,
                measures,
                nodes: Vec::new(),
            }
        });
        if trail.nodes.contains(&self.address) {
            return None;
        }
        trail.measures = trail
            .measures
            .then(&self.with_outlook(neighbor.estimate.measures_in(self.now), neighbor));
        let score = self.settings.metric.score(&trail.measures);
        Some(Copy {
            link: from,
            trail,
            score,
            ttl,
            relayed: false,
            answered: false,
        })
    }

    pub(super) fn on_request(&mut self, from: Link, ttl: u8, request: Request) {
        let key = RequestKey {
            origin: request.origin,
            id: request.id,
        };
        let (destination, mine) = (request.destination, self.is_own(request.destination));
        self.key_packet();
        self.look_for_twin(&request);
        if let Some(pending) = self.requests.pending.get_mut(&key) {
            pending.flood.overheard(from, request.hops);
        }
        let heading = request.heading.filter(|_| !mine);
        match heading {
            // Going round a void, a request may come by again.
            Some(heading)
                if heading.next == self.address && self.requests.pending.contains_key(&key) =>
            {
                return self.steer(key, Some(from), heading, ttl.saturating_sub(1));
            }
            Some(heading) if heading.next != self.address => {
                return self.remember_position(request.origin, request.located);
            }
            _ if !self.is_peer(request.origin) || !(mine || self.is_peer(destination)) => return,
            _ => {}
        }
        // RFC 3561, 6.8: the reply couldn't get back. Ask whether that is still so.
        let deaf = |neighbor: &&mut super::neighbor::Neighbor| neighbor.state == LinkState::OneWay;
        if let Some(neighbor) = self.neighbors.get_mut(&from).filter(deaf) {
            neighbor.held_request = Some(Box::new((request, ttl)));
            return self.confirm(from);
        }
        let Some(copy) = self.copy_of(from, ttl, &request) else {
            return;
        };
        let welcome = mine
            || (self.relays_to(destination)
                && self.takes_new_routes()
                && !request.avoid.contains(&self.address));
        let first = !self.requests.pending.contains_key(&key);
        if !welcome
            || (first
                && !(self.admits(from, ttl, &request, false) && self.open_request(&request, false)))
        {
            return;
        }
        let wanted = copy.trail.wanted;
        if !self.add_copy(key, copy, &request) {
            return;
        }
        self.remember_position(request.origin, request.located);
        self.learn_reverse_route(from, &request);
        if mine {
            self.sequence.reach(wanted, &mut self.out);
            self.answer_request(key, first);
        } else if first && self.can_answer(&request, wanted) {
            self.answer_from_table(key);
        } else if let Some(heading) = heading {
            self.steer(key, Some(from), heading, ttl.saturating_sub(1));
        } else {
            self.schedule_relay(key, from, first);
        }
    }

    /// Each confirmed neighbour has an allowance of its own, and all others share one. When that is
    /// spent, a real neighbour gets its own by answering a probe.
    pub(super) fn admits(
        &mut self,
        from: Link,
        ttl: u8,
        request: &Request,
        is_check: bool,
    ) -> bool {
        let (proven, crowded) = (self.is_proven(from), self.is_crowded());
        let Some(neighbor) = self.neighbors.get_mut(&from) else {
            return false;
        };
        if proven {
            return if is_check {
                neighbor.checks.allows(self.now)
            } else {
                neighbor.floods.allows(self.now)
            };
        }
        let allowed = self.strangers.work.allows(self.now);
        if !allowed && !neighbor.is_plain() && !crowded {
            if !is_check {
                neighbor.held_request = Some(Box::new((request.clone(), ttl)));
            }
            self.confirm(from);
        }
        allowed
    }

    fn add_copy(&mut self, key: RequestKey, copy: Copy, request: &Request) -> bool {
        let Some(pending) = self.requests.pending.get_mut(&key) else {
            return false;
        };
        let copies = &mut pending.copies;
        let repeated = copies
            .iter()
            .any(|old| old.link == copy.link && old.trail.nodes == copy.trail.nodes);
        // With no node list, a longer copy may well have come through this node.
        let may_have_looped = !copy.is_listed()
            && copies
                .first()
                .is_some_and(|first| copy.trail.measures.hops > first.trail.measures.hops);
        if repeated
            || may_have_looped
            || pending.is_check
            || pending.request.destination != request.destination
        {
            return false;
        }
        if copies.len() == MOST_COPIES {
            let idle = copies
                .iter()
                .enumerate()
                .filter(|(_, old)| !old.relayed && !old.answered);
            match idle.max_by(|(_, one), (_, other)| one.score.total_cmp(&other.score)) {
                Some((worst, old)) if old.score > copy.score => copies.remove(worst),
                _ => return false,
            };
        }
        if copies.is_empty() {
            pending.flood.overheard(copy.link, request.hops);
        }
        copies.push(copy);
        true
    }

    /// Plain AODV nodes count on the routes that a request leaves behind.
    pub(super) fn sets_reverse_routes(&self) -> bool {
        self.settings.reverse_routes
            || self
                .neighbors
                .values()
                .any(|near| near.is_plain() && near.is_present(seconds(30), self.now))
    }

    fn learn_reverse_route(&mut self, from: Link, request: &Request) {
        let origin = request.origin;
        let offer = match (&request.reverse, &request.trail) {
            (Some(offer), _) if self.sets_reverse_routes() => offer.clone(),
            (None, None) => {
                self.plain_offer(origin, request.origin_sequence, request.hops, LIFETIME)
            }
            _ => return,
        };
        if self
            .learn(origin, from, offer, PathKind::Overheard)
            .is_some()
        {
            self.routes
                .entry(origin)
                .and_modify(|route| route.want_for(REVERSE_LIFETIME, self.now));
            self.reconsider(origin, "a request came from there");
        }
    }

    /// Whether this node has a path that is known to work, and doesn't lead back along `trail`.
    fn has_live_path(&self, destination: IpAddr, trail: &[IpAddr], origin: IpAddr) -> bool {
        let Some(route) = self.routes.get(&destination) else {
            return false;
        };
        route.paths.active().any(|path| {
            let latest = path
                .carried
                .map_or(path.claim.vouched, |at| at.max(path.claim.vouched));
            self.now - latest < FRESH
                && !path
                    .claim
                    .nodes
                    .iter()
                    .any(|node| *node == origin || trail.contains(node))
        })
    }

    /// RFC 3561, 6.6. A request that asks for a gratuitous reply is left to its destination.
    fn can_answer(&self, request: &Request, wanted: SeqNo) -> bool {
        let trail = request.trail.as_ref().map_or(&[][..], |trail| &trail.nodes);
        let new_enough = |route: &super::route::Route| {
            route
                .paths
                .active()
                .any(|path| path.label().sequence >= wanted)
        };
        !request.destination_only
            && !request.gratuitous
            && self.has_live_path(request.destination, trail, request.origin)
            && self
                .routes
                .get(&request.destination)
                .is_some_and(new_enough)
    }

    /// The least number with which a reply to a request that came by `trail` is of use here.
    pub(super) fn number_needed(&self, request: &Request, trail: &Trail) -> SeqNo {
        let label = self
            .routes
            .get(&request.destination)
            .and_then(|route| route.paths.advertised());
        label.map_or(SeqNo(0), |label| {
            match self.has_live_path(request.destination, &trail.nodes, request.origin) {
                true => label.sequence,
                false => label.sequence.next(),
            }
        })
    }

    pub(super) fn request_due(&mut self, key: RequestKey) {
        let now = self.now;
        let Some(pending) = self.requests.pending.get_mut(&key) else {
            return;
        };
        if pending.expires <= now {
            let asked = (key.origin, pending.request.destination);
            self.requests.pending.remove(&key);
            if self.requests.latest.get(&asked) == Some(&key.id) {
                self.requests.latest.remove(&asked);
            }
            return;
        }
        if pending.choose_at.take_if(|at| *at <= now).is_some() {
            self.answer_other_copies(key);
        }
        if self.requests.pending[&key]
            .audit
            .as_ref()
            .is_some_and(|open| open.deadline <= now)
        {
            self.audit_unanswered(key);
        }
        self.flood_due(key);
        if let Some(pending) = self.requests.pending.get(&key) {
            let next = [
                Some(pending.expires),
                pending.choose_at,
                pending.flood.next(),
                pending.audit.as_ref().map(|open| open.deadline),
            ];
            next.into_iter()
                .flatten()
                .for_each(|at| self.timers.arm(Timer::Request(key), at));
        }
    }
}
