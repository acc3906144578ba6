//! What a request, a check and a reply cause when they arrive (RFC 3561, 6.5 to 6.7).

use std::time::Duration;

use super::flood::{self, sets_reverse_routes};
use super::request::{ReversePath, has_live_path};
use super::shared::Sharing;
use super::{Discovery, geographic};
use crate::engine::core::Core;

use crate::engine::rib::{Cause, LIFETIME, MAX_BLAMED, Rib, Source};
use crate::engine::{Link, LinkState};
use crate::metric::Measures;
use crate::time::{Instant, millis, seconds};
use crate::wire::{Answer, Message, Offer, Reply, Request, SeqNo};

/// RFC 3561's ACTIVE_ROUTE_TIMEOUT, for a route back to a request's origin.
const REVERSE_LIFETIME: Duration = seconds(3);
/// A relay answers a check itself if its own path is younger than this.
const RECENT: Duration = millis(1200);
/// Anyone can copy a reply, so only so many to one search have their links probed at once.
const MAX_UNLIMITED_PROBES: usize = 4;

/// RFC 3561, 6.6. A request that asks for a gratuitous reply is left to its destination.
fn can_answer(Core { cx, rib, .. }: &Core, request: &Request, wanted: SeqNo) -> bool {
    let trail = request.trail.as_ref().map_or(&[][..], |trail| &trail.nodes);
    let is_allowed = !request.destination_only && !request.gratuitous;
    rib.get(request.destination).is_some_and(|route| {
        let is_new_enough = route.paths.active().any(|it| it.label().sequence >= wanted);
        is_allowed && is_new_enough && has_live_path(route, request, trail, cx.now)
    })
}

/// A legacy node knows nothing of labels and may have lost its number. Where its reply is all that
/// there is, it is made feasible: such nodes are outside the guarantee in any case.
fn legacy_offer(rib: &Rib, reply: &Reply) -> Offer {
    let (destination, number) = (reply.destination, reply.destination_sequence);
    let mut offer = rib.legacy_offer(destination, number, reply.hops, reply.lifetime);
    if let Some(route) = rib.get(reply.destination)
        && !route.paths.is_routed()
        && !route.paths.is_feasible(offer.label)
    {
        offer.label.sequence = route.highest.next();
    }
    offer
}

impl Discovery {
    pub fn on_request(&mut self, core: &mut Core, from: Link, ttl: u8, request: Request) {
        let Core { cx, links, .. } = core;
        let (key, mine) = (request.key(), cx.is_own(request.destination));
        cx.note_activity();
        if request.origin == cx.address && !self.requests.was_made_here(request.id) {
            self.duplicate_address.on_foreign_request(cx);
        } else if mine {
            self.duplicate_address.on_request_for_us(cx, &request);
        }
        let mut known = self.requests.get_mut(key);
        let first = known.is_none();
        if let Some(pending) = &mut known {
            pending.flood.overheard(from, request.hops);
        }
        let (heading, ttl_left) = (request.heading.filter(|_| !mine), ttl.saturating_sub(1));
        match (heading, known) {
            (Some(heading), _) if heading.next != cx.address => {
                return core.locations.remember(cx, request.origin, request.located);
            }
            // Going round a void, a request may come by again.
            (Some(heading), Some(pending)) => {
                return geographic::steer(core, pending, (Some(from), heading), ttl_left);
            }
            _ if !cx.is_peer(request.origin) || !(mine || cx.is_peer(request.destination)) => {
                return;
            }
            _ => {}
        }
        // RFC 3561, 6.8: the reply couldn't get back. Ask whether that is still so.
        if links.get(from).map(|it| it.state) == Some(LinkState::OneWay) {
            self.admission.hold(from, links.boot_of(from), ttl, request);
            return links.confirm(cx, from);
        }
        if request.shareable && first && self.shared.sharing(core, false) != Sharing::No {
            if self.admission.admits(core, from, None) {
                self.shared.merge(&mut core.cx, from, ttl, &request);
            }
            return;
        }
        let cx = &core.cx;
        let welcome = mine || (cx.takes_new_routes() && !request.avoid.contains(&cx.address));
        let Some(copy) = ReversePath::of(core, from, ttl, &request).filter(|_| welcome) else {
            return;
        };
        if first && self.admission.admits(core, from, Some((&request, ttl))) {
            self.requests.open(&mut core.cx, &request, false);
            self.shared.note_search(&core.cx);
            if mine {
                self.shared.on_sought(core, &request);
            }
        }
        let (wanted, is_listed) = (copy.trail.wanted, copy.is_listed());
        if !(self.requests.get_mut(key)).is_some_and(|pending| pending.add_copy(copy, &request)) {
            return;
        }
        (core.locations).remember(&core.cx, request.origin, request.located);
        self.learn_reverse_route(core, from, &request);
        let Some(pending) = self.requests.get_mut(key) else {
            return;
        };
        if mine {
            core.cx.reach_sequence(wanted);
            // A legacy relay has learnt the current number from this node's own search for the
            // origin, and would drop a reply that has nothing newer.
            if first && !is_listed && self.searches.running_since(request.origin).is_some() {
                core.cx.advance_sequence();
            }
            self.replies.on_copy(core, pending, first);
        } else if first && can_answer(core, &request, wanted) {
            self.answer_from_table(core, key);
        } else if let Some(heading) = heading {
            geographic::steer(core, pending, (Some(from), heading), ttl_left);
        } else {
            flood::schedule_relay(core, pending, from, first);
        }
    }

    fn learn_reverse_route(&mut self, core: &mut Core, from: Link, request: &Request) {
        let (Core { cx, links, rib, .. }, origin) = (&mut *core, request.origin);
        let offer = match (&request.reverse, &request.trail) {
            (Some(offer), _) if sets_reverse_routes(cx, links) => offer.clone(),
            (None, None) => {
                rib.legacy_offer(origin, request.origin_sequence, request.hops, LIFETIME)
            }
            _ => return,
        };
        if rib.learn(cx, links, origin, from, offer, Source::Destination) {
            rib.want(cx, origin, REVERSE_LIFETIME);
            self.reconsider(core, origin, Cause::ReverseRoute);
        }
    }

    pub fn on_check(&mut self, core: &mut Core, from: Link, ttl: u8, mut check: Request) {
        let (key, destination) = (check.key(), check.destination);
        core.cx.note_activity();
        let is_new = !core.cx.is_own(check.origin) && self.requests.get(key).is_none();
        if !(is_new && self.admission.admits(core, from, None)) {
            return;
        }
        let Some(copy) = ReversePath::of(core, from, ttl, &check) else {
            return;
        };
        let Core { cx, links, rib, .. } = &mut *core;
        let route = rib.get(destination);
        let onward = route.and_then(|route| route.path_for(cx, links, Some(from), None));
        let onward = onward.map(|it| {
            (
                it.path.link(),
                it.path.label().sequence,
                it.path.claim.confirmed,
            )
        });
        let is_in_use = route.is_some_and(|it| it.is_in_use(cx));
        // With no path in use, a relay passes it back along the destination's packets.
        let way = (rib.way_of(cx, destination))
            .filter(|&it| it != from && links.is_manetd(it) && check.audit.is_none());
        let way = way.map(|link| (link, SeqNo(0), Instant::default()));
        let onward = if is_in_use {
            onward.or(way)
        } else {
            way.or(onward)
        };
        if !cx.is_own(destination) && onward.is_none() {
            return rib.refuse(cx, Some(from), destination);
        }
        let Some(pending) = self.requests.open(cx, &check, true) else {
            return;
        };
        let mut trail = copy.trail.clone();
        pending.copies.push(copy);
        let Some((link, sequence, confirmed)) = onward else {
            self.duplicate_address.on_request_for_us(cx, &check);
            cx.reach_sequence(trail.wanted);
            let arrivals = &mut self.audits.arrivals;
            pending.audit_reply = check.audit.map(|it| arrivals.answer(cx, check.origin, &it));
            let answer = Answer::unlabelled(check.id, 0);
            return self.replies.send(core, pending, 0, answer, None);
        };
        let is_settled = match check.audit {
            Some(_) => is_in_use && !self.audits.relays(cx, destination),
            None => cx.now - confirmed < RECENT,
        };
        if let Some(legacy) = links.get(link).filter(|next| next.is_legacy()) {
            // Nothing beyond a legacy node can be checked, so its hellos must stand for the path.
            rib.amend(destination, link, |claim| {
                claim.confirmed = legacy.last_heard
            });
            self.answer_from_table(core, key);
        } else if is_settled && sequence >= trail.wanted {
            self.answer_from_table(core, key);
        } else if ttl > 1 {
            // The reply retraces the table of requests, so the trail need not grow.
            (trail.wanted, trail.measures) = (trail.wanted.max(sequence), Measures::EMPTY);
            (check.hops, check.trail) = (check.hops.saturating_add(1), Some(trail));
            self.forward_check(core, link, ttl - 1, check);
        }
    }

    pub fn on_reply(&mut self, core: &mut Core, from: Link, reply: Reply) {
        let Core { cx, links, rib, .. } = core;
        let (destination, origin) = (reply.destination, reply.origin);
        cx.note_activity();
        let key = match &reply.answer {
            Some(answer) => Some((origin, answer.request)),
            None => (self.requests.latest(origin, destination)).filter(|_| reply.offer.is_none()),
        };
        let pending = key.and_then(|key| self.requests.get_mut(key));
        let mut pending = pending.filter(|it| it.request.destination == destination);
        if reply.ack_required && (pending.is_some() || links.is_verified(from)) {
            let id = reply.answer.as_ref().map(|answer| answer.id(origin));
            cx.unicast(from, Message::ReplyAck(id));
        }
        let welcome = match &pending {
            Some(pending) => {
                let sender = links.get(from).map(|it| it.node);
                let is_avoided = sender.is_some_and(|node| pending.request.avoid.contains(&node));
                // An audit's reply that says nothing of the audit is no answer.
                !is_avoided && (pending.audit_reply.is_none() || reply.verdict.is_some())
            }
            // News of a route is welcome. A new route that nobody asked for is so only from a
            // legacy node, whose gratuitous replies are such.
            None => {
                rib.get(destination).is_some()
                    || (reply.offer.is_none() && self.admission.unverified.take(cx.now))
            }
        };
        if !welcome {
            return;
        }
        if let Some(offer) = &reply.offer
            && pending.is_some()
            && links.is_verified(from)
        {
            rib.disown_forgeries(cx, destination, offer.label.sequence);
        }
        let offer = (reply.offer.clone()).unwrap_or_else(|| legacy_offer(rib, &reply));
        core.locations.remember(cx, destination, reply.located);
        // Before the offer replaces the path that the audit is about.
        if let Some((pending, said)) = pending.as_mut().zip(reply.verdict) {
            rib.amend(destination, from, |it| {
                it.measures.congested = offer.measures.congested
            });
            if let Some(open) = pending.audit.take_if(|open| open.sent_to == from) {
                let weighed = self.audits.weigh(core, destination, open, said);
                pending.audit_reply = weighed.or(pending.audit_reply);
            }
        }
        let Core { cx, links, rib, .. } = core;
        let source = Source::Reply(reply.answer.as_ref());
        let is_learnt = rib.learn(cx, links, destination, from, offer, source);
        if is_learnt {
            rib.want(cx, destination, LIFETIME);
        }
        if let Some(pending) = pending.filter(|_| is_learnt) {
            // A node that a search has chosen is more than a bystander.
            rib.end_surrogacy(destination);
            if !pending.is_check && pending.replies.len() < MAX_UNLIMITED_PROBES {
                links.confirm_with(cx, from, false);
            }
            // A path found around blamed relays must not lead straight back to them.
            let blamed = MAX_BLAMED.min(pending.request.blamed.into());
            for &node in (pending.request.avoid.iter().take(blamed)).filter(|_| cx.settings.audit) {
                rib.blame(cx, destination, node);
            }
            self.queue.push(core, pending, Some(from), reply.answer);
        }
        self.reconsider(core, destination, Cause::Reply);
    }
}
