//! Getting a request across the mesh: when to pass it on, when to repeat it, when to hold back.

use std::net::IpAddr;
use std::time::Duration;

use super::advertise::Terms;
use super::neighbor::Neighbor;
use super::outbox::DIAMETER;
use super::request::{Copy, Pending, RequestKey};
use super::timers::Timer;
use super::{Engine, Link, Recipient};
use crate::time::{Instant, millis, seconds};
use crate::wire::{Heading, Message, Request, SeqNo};

/// A node that has heard this many neighbours send a request adds little by sending it too.
const COVERED: usize = 4;
const COVERED_IF_CROWDED: usize = 2;
/// With fewer than this, nobody else may make up for a lost broadcast.
const SPARSE: usize = 3;
/// Repeats that a node makes unasked, and at the origin's demand.
const OWN_REPEATS: u8 = 2;
const MOST_REPEATS: u8 = 3;
const REPEAT_AFTER: Duration = millis(15);
const SLOW_REPEAT_AFTER: Duration = millis(45);
/// A copy waits this long for each hop's worth of extra cost, so that better ones overtake it.
const DELAY_PER_COST: Duration = millis(4);
const MOST_DELAY: Duration = millis(30);
/// A relay of last resort waits this long, so that any other path is found first.
const RELUCTANCE: Duration = millis(120);
/// A later copy is passed on too if its score is below this share of the best so far.
const MUCH_BETTER: f64 = 0.7;
/// A neighbour that loses this share of broadcasts gets a request by unicast if it seems to have
/// missed it.
const LOSSY: f64 = 0.15;
const MOST_UNICASTS: usize = 4;
const MOST_HEARD: usize = 32;
/// How long after it was sent a request is shown to a neighbour that has just appeared.
const STILL_OPEN: Duration = millis(3500);

/// How far, and how, a request from this node goes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reach {
    pub ttl: u8,
    /// Times that each relay repeats it.
    pub repeats: u8,
    /// Sends it by GPSR instead of flooding it.
    pub heading: Option<Heading>,
}

impl Reach {
    pub fn everywhere(repeats: u8) -> Self {
        Self {
            ttl: DIAMETER,
            repeats,
            heading: None,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Flood {
    /// The neighbours that were heard sending the request, with the hops that it had come.
    heard: Vec<(Link, u8)>,
    relay_at: Option<Instant>,
    repeat_at: Option<Instant>,
    repeats: u8,
    /// What this node sent last, with its time to live, and when.
    sent: Option<(Request, u8, Instant)>,
    /// This node takes part in the flood, rather than having answered it.
    relaying: bool,
}

impl Flood {
    pub fn overheard(&mut self, from: Link, hops: u8) {
        if self.heard.len() < MOST_HEARD && !self.has_heard(from) {
            self.heard.push((from, hops));
        }
    }

    /// The request goes out again with a new heading, and its repeats with it.
    pub fn start_over(&mut self) {
        self.repeats = 0;
    }

    pub fn forget_sent(&mut self) {
        self.sent = None;
    }

    pub fn has_heard(&self, link: Link) -> bool {
        self.heard.iter().any(|&(heard, _)| heard == link)
    }

    pub fn next(&self) -> Option<Instant> {
        self.relay_at.into_iter().chain(self.repeat_at).min()
    }
}

impl Engine {
    /// Sends a request from this node, around the nodes in `avoid`.
    pub(super) fn originate_request(
        &mut self,
        destination: IpAddr,
        reach: Reach,
        avoid: Vec<IpAddr>,
    ) {
        let Reach {
            ttl,
            repeats,
            heading,
        } = reach;
        // Whatever is known hasn't served, so only a newer number will do.
        let known = self
            .routes
            .get(&destination)
            .filter(|route| route.hops.is_some());
        let wanted = known.map_or(SeqNo(0), |route| route.highest.next());
        self.sequence.advance(&mut self.out);
        let mut request = self.new_request(destination, wanted);
        // Only a search made by choice shuns the blamed: they may be the only way there.
        let route = self
            .routes
            .get(&destination)
            .filter(|route| route.paths.is_routed());
        request.avoid = route
            .into_iter()
            .flat_map(|route| route.culprits.blamed(self.now))
            .collect();
        request.blamed = request.avoid.len() as u8;
        request.avoid.extend(avoid);
        request.destination_only |= !request.avoid.is_empty();
        request.reverse = self.sets_reverse_routes().then(|| self.own_offer());
        request
            .trail
            .iter_mut()
            .for_each(|trail| trail.repeats = repeats);
        self.key_packet();
        request.located = self.locate(self.address);
        self.open_request(&request, false);
        match heading {
            Some(heading) => self.steer(
                RequestKey {
                    origin: request.origin,
                    id: request.id,
                },
                None,
                heading,
                ttl,
            ),
            None => self.broadcast_request(request, ttl),
        }
    }

    pub(super) fn broadcast_request(&mut self, request: Request, ttl: u8) {
        let key = RequestKey {
            origin: request.origin,
            id: request.id,
        };
        self.out.broadcast(ttl, &Message::Request(request.clone()));
        let repeat_at = self.now
            + self.pace().pick(REPEAT_AFTER, SLOW_REPEAT_AFTER)
            + self.jitter()
            + self.random_up_to(self.jitter());
        let Some(pending) = self.requests.pending.get_mut(&key) else {
            return;
        };
        let watched = self.settings.adaptive_flood || request.heading.is_some();
        pending.flood.sent = Some((request, ttl, self.now));
        if watched {
            pending.flood.repeat_at = Some(repeat_at);
            self.timers.arm(Timer::Request(key), repeat_at);
        }
    }

    /// A copy has come from `from`; sets the time at which the best one is passed on.
    pub(super) fn schedule_relay(&mut self, key: RequestKey, from: Link, first: bool) {
        let jitter = self.jitter();
        let mut delay = self.random_up_to(jitter);
        let Some(pending) = self.requests.pending.get(&key) else {
            return;
        };
        if self.relay_measures(pending.request.destination).last_resort {
            delay += RELUCTANCE;
        } else if let Some(neighbor) = self
            .neighbors
            .get(&from)
            .filter(|_| self.settings.adaptive_flood)
        {
            let extra = self
                .with_outlook(neighbor.estimate.measures_in(self.now), neighbor)
                .cost
                .hops()
                - 1.0;
            delay += DELAY_PER_COST.mul_f64(extra.max(0.0)).min(MOST_DELAY);
        }
        let Some(flood) = self
            .requests
            .pending
            .get_mut(&key)
            .map(|pending| &mut pending.flood)
        else {
            return;
        };
        flood.relaying |= first;
        // Only a delay that a poor link caused is cut short: the jitter must stay random.
        let at = self.now + delay;
        let sooner = flood.relay_at.is_none_or(|set| set > at + jitter);
        if flood.relaying && sooner {
            flood.relay_at = Some(at);
            self.timers.arm(Timer::Request(key), at);
        }
    }

    /// The copy that should be passed on next, if any.
    fn copy_to_relay(&self, pending: &Pending) -> Option<usize> {
        let relayed: Vec<_> = pending.copies.iter().filter(|copy| copy.relayed).collect();
        // Further copies are for further replies, which crowded air doesn't get.
        let allowance = match self.is_crowded() {
            true => 1,
            false => usize::from(self.settings.request_copies),
        };
        let passes_better = self.settings.adaptive_flood && !self.pace().is_slow();
        let qualifies = |copy: &Copy| {
            let hops = copy.trail.measures.hops;
            let another_list = relayed.len() < allowance
                && relayed
                    .iter()
                    .all(|old| hops <= old.trail.measures.hops.saturating_add(1));
            let much_better = (passes_better || self.settings.destination_waits)
                && relayed.len() <= allowance
                && relayed
                    .iter()
                    .all(|old| copy.score < old.score * MUCH_BETTER);
            !copy.relayed && copy.ttl > 1 && (another_list || much_better)
        };
        let candidates = pending
            .copies
            .iter()
            .enumerate()
            .filter(|(_, copy)| qualifies(copy));
        candidates
            .min_by(|(_, one), (_, other)| one.score.total_cmp(&other.score))
            .map(|(index, _)| index)
    }

    fn is_covered(&self, pending: &Pending) -> bool {
        let destination = pending.request.destination;
        let is_retry = pending
            .request
            .trail
            .as_ref()
            .is_some_and(|trail| trail.repeats > 0);
        let heard = pending.flood.heard.len();
        let enough = match self.is_crowded() {
            true => heard >= COVERED_IF_CROWDED,
            false => heard >= COVERED && !is_retry,
        };
        self.settings.adaptive_flood
            && enough
            // Unless the destination is a neighbour, and none of the others can be trusted to reach it.
            && (heard >= 2 * COVERED
                || !self.neighbors.values().any(|neighbor| neighbor.node == destination))
    }

    pub(super) fn flood_due(&mut self, key: RequestKey) {
        let now = self.now;
        let Some(flood) = self
            .requests
            .pending
            .get_mut(&key)
            .map(|pending| &mut pending.flood)
        else {
            return;
        };
        let repeat = flood.repeat_at.take_if(|at| *at <= now).is_some();
        if flood.relay_at.take_if(|at| *at <= now).is_some() {
            self.relay(key);
        } else if repeat {
            self.repeat(key);
        }
    }

    fn relay(&mut self, key: RequestKey) {
        let Some(pending) = self.requests.pending.get(&key) else {
            return;
        };
        let Some(index) = self
            .copy_to_relay(pending)
            .filter(|_| !self.is_covered(pending))
        else {
            return;
        };
        let (link, ttl) = (pending.copies[index].link, pending.copies[index].ttl);
        if let Some(request) = self.extend_request(key, index) {
            self.broadcast_request(request, ttl - 1);
        }
        if self
            .requests
            .pending
            .get(&key)
            .is_some_and(|pending| self.copy_to_relay(pending).is_some())
        {
            self.schedule_relay(key, link, false);
        }
    }

    /// A request as this node passes on its copy number `index`.
    pub(super) fn extend_request(&mut self, key: RequestKey, index: usize) -> Option<Request> {
        let pending = self.requests.pending.get_mut(&key)?;
        pending.copies.get_mut(index)?.relayed = true;
        let pending = &self.requests.pending[&key];
        let (mut request, mut trail) =
            (pending.request.clone(), pending.copies[index].trail.clone());
        // A reply may go back by any copy, so it must meet the needs of all.
        let needs = pending.copies.iter().map(|copy| copy.trail.wanted);
        trail.wanted = needs.fold(self.number_needed(&request, &trail), SeqNo::max);
        trail.measures = trail
            .measures
            .then(&self.relay_measures(request.destination));
        trail.nodes.push(self.address);
        request.hops = trail.measures.hops;
        request.destination_sequence = (trail.wanted.0 > 0).then(|| trail.wanted.short());
        request.trail = Some(trail);
        if self.sets_reverse_routes() {
            request.reverse = self.offer(request.origin, Terms::BROADCAST);
        }
        Some(request)
    }

    /// Broadcasts get no retries from the radio, so they get them here while no reply has passed.
    fn repeat(&mut self, key: RequestKey) {
        let (now, pace, crowded) = (self.now, self.pace(), self.is_crowded());
        let Some(pending) = self.requests.pending.get_mut(&key) else {
            return;
        };
        let flood = &mut pending.flood;
        let Some((request, ttl, _)) = flood.sent.clone().filter(|_| pending.replies.is_empty())
        else {
            return;
        };
        if request.heading.is_some() {
            let tries = flood.repeats;
            flood.repeats += 1;
            if self.insist(key, request, ttl, tries) {
                self.requests.pending.entry(key).and_modify(|pending| {
                    pending.flood.repeat_at = Some(now + pace.stretch(REPEAT_AFTER))
                });
            }
            return;
        }
        if flood.repeats == 0 && flood.heard.len() < 2 * COVERED && !pace.is_slow() {
            let missed = self.neighbors.iter().filter(|&(&link, neighbor)| {
                neighbor.is_present(seconds(10), now)
                    && !neighbor.is_plain()
                    && !flood.has_heard(link)
                    && neighbor.estimate.loss_out(now) > LOSSY
            });
            let allowed = |(_, neighbor): &(_, &Neighbor)| {
                neighbor.is_confirmed() || self.strangers.unicasts.allows(now)
            };
            for (&link, _) in missed.take(MOST_UNICASTS).filter(allowed) {
                self.out.send(
                    Recipient::Neighbor(link),
                    ttl,
                    Message::Request(request.clone()),
                );
            }
        }
        let went_on = flood.heard.iter().any(|&(_, hops)| hops > request.hops);
        let own = if !went_on && flood.heard.len() < SPARSE {
            OWN_REPEATS
        } else {
            0
        };
        let demanded = request
            .trail
            .as_ref()
            .map_or(0, |trail| trail.repeats.min(MOST_REPEATS));
        let may_have_missed = |(&link, neighbor): (_, &Neighbor)| {
            neighbor.is_present(seconds(2), now) && !flood.has_heard(link)
        };
        let most = match pace.is_slow() {
            true if crowded => 0,
            true => u8::from(request.hops == 0 || self.neighbors.iter().any(may_have_missed)),
            false => MOST_REPEATS,
        };
        if flood.repeats < own.max(demanded).min(most) && self.requests.repeats.allows(now) {
            flood.repeats += 1;
            self.broadcast_request(request, ttl);
        }
    }

    /// A neighbour has just started or come into range, and may be what a search is missing.
    pub(super) fn share_open_requests(&mut self, link: Link) {
        if !self.settings.adaptive_flood || self.pace().is_slow() {
            return;
        }
        let open = self
            .requests
            .pending
            .values()
            .filter(|pending| pending.replies.is_empty() && !pending.flood.has_heard(link));
        let recent = open.filter_map(|pending| pending.flood.sent.as_ref());
        let is_newest = |request: &Request| {
            self.requests
                .latest(request.origin, request.destination)
                .is_some_and(|key| key.id == request.id)
        };
        let recent = recent.filter(|(request, _, at)| {
            request.heading.is_none() && self.now - *at < STILL_OPEN && is_newest(request)
        });
        for (request, ttl, _) in recent
            .take(MOST_UNICASTS)
            .filter(|_| self.strangers.unicasts.allows(self.now))
        {
            self.out.send(
                Recipient::Neighbor(link),
                *ttl,
                Message::Request(request.clone()),
            );
        }
    }
}
