//! The requests under way (RFC 3561, 6.5), with the reverse paths by which replies go back.
//!
//! Forwarding a request advertises nothing, so a search leaves every working path alone.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::flood::Flood;
use super::geographic::Visits;
use crate::engine::Link;
use crate::engine::audit::OpenAudit;
use crate::engine::context::{Context, Timer};
use crate::engine::core::Core;
use crate::engine::rib::Route;

use crate::time::{Instant, millis, seconds};
use crate::util::RateLimit;
use crate::wire::{AuditReply, Request, RequestKey, SeqNo, Trail};

const MAX_REQUESTS: usize = 2048;
/// Copies of one request that are kept as reverse paths.
const MAX_COPIES: usize = 16;
/// RFC 3561's PATH_DISCOVERY_TIME.
const LIFETIME: Duration = millis(5600);
const CHECK_LIFETIME: Duration = seconds(2);
/// A relay trusts a path that carries nothing only this long after the destination confirmed it.
const FRESH: Duration = seconds(2);

/// The way that one copy of a request came.
#[derive(Clone, Debug)]
pub(super) struct ReversePath {
    pub link: Link,
    /// Up to this node. Its node list ends with the neighbour, unless that is the origin.
    pub trail: Trail,
    pub score: f64,
    pub ttl: u8,
    pub relayed: bool,
    /// A reply has gone this way.
    pub answered: bool,
}

impl ReversePath {
    /// None if the request has been here before.
    pub fn of(core: &Core, link: Link, ttl: u8, request: &Request) -> Option<Self> {
        let Core { cx, links, .. } = core;
        let mut trail = (request.trail.clone()).unwrap_or_else(|| legacy_trail(core, request));
        if trail.nodes.contains(&cx.address) {
            return None;
        }
        let last_hop = links.measures_in(cx, links.get(link)?);
        trail.measures = trail.measures.then(&last_hop);
        let score = cx.settings.metric.score(&trail.measures);
        Some(Self {
            link,
            trail,
            score,
            ttl,
            relayed: false,
            answered: false,
        })
    }

    pub fn hops(&self) -> u8 {
        self.trail.measures.hops
    }

    /// Whether the node list is whole: a legacy relay drops it.
    pub fn is_listed(&self) -> bool {
        self.trail.nodes.len() + 1 == usize::from(self.hops())
    }
}

fn legacy_trail(Core { cx, rib, .. }: &Core, request: &Request) -> Trail {
    let known = match cx.is_own(request.destination) {
        true => cx.sequence(),
        false => rib.highest_known(request.destination),
    };
    let wanted = request.destination_sequence.map(|short| known.widen(short));
    // A legacy relay drops a reply that is no better than its own route (RFC 3561, 6.7).
    let is_held_by_relay = wanted == Some(known) && request.hops > 0;
    let wanted = wanted.map_or(SeqNo(0), |it| SeqNo(it.0 + u64::from(is_held_by_relay)));
    Trail::of_hops(wanted, request.hops)
}

/// Whether `route` has a path that is known to work, and doesn't lead back the way `request` came.
pub(super) fn has_live_path(
    route: &Route,
    request: &Request,
    trail: &[IpAddr],
    now: Instant,
) -> bool {
    route.paths.active().any(|path| {
        let latest = path.claim.confirmed.max(path.carried.unwrap_or_default());
        let leads_back = |node: &IpAddr| *node == request.origin || trail.contains(node);
        now - latest < FRESH && !path.claim.nodes.iter().any(leads_back)
    })
}

#[derive(Debug)]
pub(super) struct Pending {
    /// As it first came, or as this node made it.
    pub request: Request,
    pub is_check: bool,
    expires: Instant,
    pub copies: Vec<ReversePath>,
    pub flood: Flood,
    pub visits: Visits,
    pub audit: Option<OpenAudit>,
    /// What the reply will say of the audit.
    pub audit_reply: Option<AuditReply>,
    /// At the destination: when to choose among the copies.
    pub choose_at: Option<Instant>,
    /// The replies that have passed, by sender and number.
    pub replies: Vec<(Link, u8)>,
}

impl Pending {
    /// Keeps a copy of a flooded request. False if it adds nothing.
    pub fn add_copy(&mut self, copy: ReversePath, request: &Request) -> bool {
        let copies = &mut self.copies;
        let is_same =
            |old: &ReversePath| old.link == copy.link && old.trail.nodes == copy.trail.nodes;
        // With no node list, a longer copy may well have come through this node.
        let may_have_looped =
            !copy.is_listed() && copies.first().is_some_and(|it| copy.hops() > it.hops());
        let is_other = self.is_check || self.request.destination != request.destination;
        if copies.iter().any(is_same) || may_have_looped || is_other {
            return false;
        }
        if copies.len() == MAX_COPIES {
            let idle = (copies.iter().enumerate()).filter(|(_, old)| !old.relayed && !old.answered);
            match idle.max_by(|(_, one), (_, other)| one.score.total_cmp(&other.score)) {
                Some((worst, old)) if old.score > copy.score => copies.remove(worst),
                _ => return false,
            };
        }
        if copies.is_empty() {
            self.flood.overheard(copy.link, request.hops);
        }
        copies.push(copy);
        true
    }

    /// The index of the best copy among those that qualify.
    pub fn best_copy(&self, qualifies: impl Fn(&ReversePath) -> bool) -> Option<usize> {
        let candidates = (self.copies.iter().enumerate()).filter(|(_, copy)| qualifies(copy));
        let best = candidates.min_by(|(_, one), (_, other)| one.score.total_cmp(&other.score));
        best.map(|(index, _)| index)
    }

    /// Arms [`Timer::Request`] for the next thing that is due.
    pub fn schedule(&self, cx: &mut Context) {
        let audit = self.audit.as_ref().map(|open| open.deadline);
        let times = [self.choose_at, self.flood.next(), audit];
        let next = times.into_iter().flatten().fold(self.expires, Instant::min);
        cx.timers.arm(Timer::Request(self.request.key()), next);
    }
}

#[derive(Debug, Default)]
pub(super) struct Requests {
    pending: BTreeMap<RequestKey, Pending>,
    /// The newest request of an origin for a destination, since a legacy reply names no request.
    latest: BTreeMap<(IpAddr, IpAddr), u32>,
    first_id: u32,
    last_id: u32,
    floods: RateLimit<200, 400>,
    checks: RateLimit<500, 500>,
}

impl Requests {
    pub fn new(cx: &mut Context) -> Self {
        // Neighbours may remember the ids of the previous run.
        let first_id = cx.rng.u32(..);
        Self {
            first_id,
            last_id: first_id,
            ..Self::default()
        }
    }

    pub fn get(&self, key: RequestKey) -> Option<&Pending> {
        self.pending.get(&key)
    }

    pub fn get_mut(&mut self, key: RequestKey) -> Option<&mut Pending> {
        self.pending.get_mut(&key)
    }

    pub fn was_made_here(&self, id: u32) -> bool {
        id.wrapping_sub(self.first_id) <= self.last_id.wrapping_sub(self.first_id)
    }

    pub fn latest(&self, origin: IpAddr, destination: IpAddr) -> Option<RequestKey> {
        let id = *self.latest.get(&(origin, destination))?;
        Some((origin, id))
    }

    /// The searches that no reply has answered and no newer request has replaced.
    pub fn unanswered(&self) -> impl Iterator<Item = &Pending> {
        let is_latest = |it: &Request| self.latest(it.origin, it.destination) == Some(it.key());
        let all = self.pending.values();
        all.filter(move |it| it.replies.is_empty() && is_latest(&it.request))
    }

    /// Makes a request from this node.
    pub fn make(&mut self, cx: &Context, destination: IpAddr, wanted: SeqNo) -> Request {
        self.last_id = self.last_id.wrapping_add(1);
        Request {
            destination_only: !cx.settings.relay_replies,
            destination_sequence: (wanted.0 > 0).then(|| wanted.short()),
            origin_sequence: cx.sequence().short(),
            trail: Some(Trail::of_hops(wanted, 0)),
            ..Request::new(cx.address, self.last_id, destination)
        }
    }

    /// Starts to remember a request. None if the table or the rate limit has no room for it.
    pub fn open(
        &mut self,
        cx: &mut Context,
        request: &Request,
        is_check: bool,
    ) -> Option<&mut Pending> {
        let (limit, lifetime) = match is_check {
            true => (&mut *self.checks, CHECK_LIFETIME),
            false => (&mut *self.floods, LIFETIME),
        };
        if !(request.origin == cx.address || limit.take(cx.now))
            || self.pending.len() >= MAX_REQUESTS
        {
            return None;
        }
        if !is_check {
            (self.latest).insert((request.origin, request.destination), request.id);
        }
        let pending = Pending {
            request: Request {
                reverse: None,
                heading: None,
                ..request.clone()
            },
            is_check,
            expires: cx.now + lifetime,
            copies: Vec::new(),
            flood: Flood::default(),
            visits: Visits::default(),
            audit: None,
            // Until there is a better one: a relay that answers from its table has no complaint.
            audit_reply: request.audit.as_ref().map(|_| AuditReply::CLEAR),
            choose_at: None,
            replies: Vec::new(),
        };
        pending.schedule(cx);
        self.pending.insert(request.key(), pending);
        self.get_mut(request.key())
    }

    /// Forgets a request if its time is up.
    pub fn expire(&mut self, key: RequestKey, now: Instant) {
        if let Some(pending) = self.get(key).filter(|it| it.expires <= now) {
            let (origin, destination) = (pending.request.origin, pending.request.destination);
            if self.latest(origin, destination) == Some(key) {
                self.latest.remove(&(origin, destination));
            }
            self.pending.remove(&key);
        }
    }
}
