//! Route replies (RFC 3561, 6.6 to 6.8): passing them back, and making sure that they arrive.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::advertise::{Place, Terms};
use super::pace::Pace;
use super::request::{Copy, Pending, RequestKey};
use super::route::LIFETIME;
use super::timers::Timer;
use super::{Engine, Link, LinkState, PathKind};
use crate::time::{Instant, millis};
use crate::wire::{Answer, Message, Offer, Reply, ReplyId};

/// Replies that one relay passes on for one request, and that wait at one route.
const MOST_REPLIES: usize = 16;
const FAVOURED: usize = 4;
const MOST_UNACKNOWLEDGED: usize = 512;
const MOST_BRANCHES: usize = 8;
/// How long a reply waits for the link that it came by to be confirmed.
const CONFIRMATION: Duration = millis(400);
/// How long it waits for the paths in use to get the number that it needs.
const RENEWAL: Duration = millis(50);
/// The waits for an acknowledgement, in units of the link's patience.
const ACK_WAITS: [u32; 5] = [2, 2, 2, 4, 4];

/// A reply that this node will pass on as soon as its own route allows.
#[derive(Debug)]
pub(super) struct Owed {
    key: RequestKey,
    /// The link that it came by; none if it is made from this node's table.
    through: Option<Link>,
    answer: Answer,
    since: Instant,
}

fn confirmation_wait(pace: Pace) -> Duration {
    pace.pick(CONFIRMATION, CONFIRMATION * 2)
}

impl Owed {
    pub fn next_look(&self, pace: Pace, now: Instant) -> Instant {
        self.since
            + if now < self.since + RENEWAL {
                RENEWAL
            } else {
                confirmation_wait(pace)
            }
    }
}

#[derive(Debug)]
pub(super) struct InFlight {
    reply: Reply,
    through: Option<Link>,
    tries: usize,
}

pub(super) type Unacknowledged = BTreeMap<(Link, ReplyId), InFlight>;

impl Engine {
    pub(super) fn on_reply(&mut self, from: Link, reply: Reply) {
        let (now, destination, origin) = (self.now, reply.destination, reply.origin);
        self.key_packet();
        let key = match &reply.answer {
            Some(answer) => Some(RequestKey {
                origin,
                id: answer.request,
            }),
            None if reply.offer.is_none() => self.requests.latest(origin, destination),
            None => None,
        };
        let asked = |key: &RequestKey| {
            self.requests
                .pending
                .get(key)
                .is_some_and(|p| p.request.destination == destination)
        };
        let key = key.filter(asked);
        if reply.ack_required && (key.is_some() || self.is_proven(from)) {
            let id = |answer: &Answer| ReplyId {
                origin,
                request: answer.request,
                number: answer.number,
            };
            self.out
                .unicast(from, Message::ReplyAck(reply.answer.as_ref().map(id)));
        }
        // News of a route is welcome. A new route that nobody asked for is so only from a plain
        // node, whose gratuitous replies are such.
        let unasked = key.is_none() && !self.routes.contains_key(&destination);
        if unasked && (reply.offer.is_some() || !self.strangers.work.allows(now)) {
            return;
        }
        let pending = key.and_then(|key| self.requests.pending.get(&key));
        let sender = self.neighbors.get(&from).map(|neighbor| neighbor.node);
        let shut_out = pending
            .zip(sender)
            .is_some_and(|(pending, node)| pending.request.avoid.contains(&node));
        // An audit's reply without a verdict is no answer.
        if shut_out
            || (pending.is_some_and(|pending| pending.verdict.is_some()) && reply.verdict.is_none())
        {
            return;
        }
        if let Some(offer) = reply
            .offer
            .as_ref()
            .filter(|_| key.is_some() && self.is_proven(from))
        {
            self.disown_forged_number(destination, offer.label.sequence);
        }
        let offer = reply
            .offer
            .clone()
            .unwrap_or_else(|| self.offer_in_plain_reply(&reply));
        self.remember_position(destination, reply.located);
        let found_by = reply
            .answer
            .as_ref()
            .map_or(PathKind::Primary, |answer| answer.kind);
        let own_address = self.address;
        // Before the offer replaces the path that the verdict is about.
        if let (Some(key), Some(verdict)) = (key, reply.verdict) {
            if let Some(path) = self
                .routes
                .get_mut(&destination)
                .and_then(|route| route.paths.get_mut(from))
            {
                path.claim.measures.congested = offer.measures.congested;
            }
            self.weigh_verdict(key, from, verdict);
        }
        let Some(path) = self.learn(destination, from, offer, found_by) else {
            return self.reconsider(destination, "a reply came");
        };
        path.checks.answered(now - path.claim.vouched);
        if let Some(answer) = reply
            .answer
            .as_ref()
            .filter(|answer| !answer.nodes.is_empty())
        {
            let onward = answer
                .nodes
                .rsplit(|&node| node == own_address)
                .next()
                .unwrap_or_default();
            path.branches.retain(|(_, nodes)| nodes != onward);
            if onward == path.claim.nodes {
                path.kind = answer.kind;
            } else if path.branches.len() < MOST_BRANCHES {
                path.branches.push((answer.kind, onward.to_vec()));
            }
        }
        if let Some(route) = self.routes.get_mut(&destination) {
            route.want_for(LIFETIME, now);
            // A node that a search has chosen is more than a bystander.
            route.surrogate.take_if(|_| key.is_some());
        }
        if let Some(key) = key {
            // Anyone can copy a reply, so only the first few to a search are favoured.
            let early = |pending: &Pending| !pending.is_check && pending.replies.len() < FAVOURED;
            if self.requests.pending.get(&key).is_some_and(early) {
                self.confirm_answerer(from);
            }
            self.share_blame(key);
            self.owe_reply(key, Some(from), reply.answer);
        }
        self.reconsider(destination, "a reply came");
    }

    /// A plain node knows nothing of labels and may have lost its number. Where its reply is all
    /// that there is, it is made legal: such nodes are outside the guarantee in any case.
    fn offer_in_plain_reply(&self, reply: &Reply) -> Offer {
        let Reply {
            destination,
            destination_sequence,
            hops,
            lifetime,
            ..
        } = *reply;
        let mut offer = self.plain_offer(destination, destination_sequence, hops, lifetime);
        let stuck = |route: &&super::route::Route| {
            !route.paths.is_routed() && !route.paths.allows(offer.label)
        };
        if let Some(route) = self.routes.get(&destination).filter(stuck) {
            offer.label.sequence = route.highest.next();
        }
        offer
    }

    pub(super) fn answer_from_table(&mut self, key: RequestKey) {
        self.owe_reply(key, None, None);
        if let Some(pending) = self.requests.pending.get(&key) {
            self.reconsider(pending.request.destination, "a request came");
        }
    }

    fn owe_reply(&mut self, key: RequestKey, through: Option<Link>, answer: Option<Answer>) {
        let Some(pending) = self.requests.pending.get_mut(&key) else {
            return;
        };
        let answer = answer.unwrap_or_else(|| Answer {
            request: key.id,
            // Above the destination's numbers, and most likely unlike another relay's.
            number: self.rng.u8(128..),
            kind: PathKind::Alternate,
            step: u16::MAX,
            nodes: Vec::new(),
        });
        if let Some(link) = through {
            if pending.replies.contains(&(link, answer.number))
                || pending.replies.len() == MOST_REPLIES
            {
                return;
            }
            pending.replies.push((link, answer.number));
        }
        let route = self.routes.get_mut(&pending.request.destination);
        if let Some(route) =
            route.filter(|route| route.owed.len() < MOST_REPLIES && key.origin != self.address)
        {
            route.owed.push(Owed {
                key,
                through,
                answer,
                since: self.now,
            });
        }
    }

    pub(super) fn settle_owed(&mut self, destination: IpAddr) {
        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        let mut owed = std::mem::take(&mut route.owed);
        owed.retain(|owed| self.must_wait(destination, owed));
        if let Some(route) = self.routes.get_mut(&destination) {
            route.owed.append(&mut owed);
        }
    }

    /// Passes a reply on or gives it up, unless it is better kept for a moment.
    fn must_wait(&mut self, destination: IpAddr, owed: &Owed) -> bool {
        let waited = self.now - owed.since;
        let confirming = owed.through.and_then(|link| self.neighbors.get(&link));
        if confirming.is_some_and(|next| next.state == LinkState::Heard)
            || !self.has_route(destination)
        {
            if waited < confirmation_wait(self.pace()) {
                return true;
            }
            if !self.has_route(destination) {
                return false;
            }
        }
        let may_renew = waited < RENEWAL && !self.is_crowded();
        if may_renew && self.is_outlawed_yet_better(destination, owed.through) {
            self.legalise_better_path(destination);
            return true;
        }
        let Some(pending) = self.requests.pending.get(&owed.key) else {
            return false;
        };
        let mut answer = owed.answer.clone();
        let Some(index) = self.way_back(pending, &mut answer) else {
            return false;
        };
        let wanted = pending.copies[index].trail.wanted;
        if may_renew && self.renew_paths_in_use(destination, wanted) {
            return true;
        }
        self.send_reply(owed.key, index, answer, owed.through);
        false
    }

    /// The copy by which a reply goes back. Mends the answer's node list if it leaves that.
    fn way_back(&self, pending: &Pending, answer: &mut Answer) -> Option<usize> {
        let route = self.routes.get(&pending.request.destination);
        // A path that lacks the number which its own next hop asks for is about to be outlawed.
        let is_next_hop = |copy: &Copy| {
            let path = route.and_then(|route| route.paths.get(copy.link));
            path.is_some_and(|path| path.is_active() && path.label().sequence >= copy.trail.wanted)
        };
        let open = || {
            pending.copies.iter().enumerate().filter(|(_, copy)| {
                self.neighbors.get(&copy.link).is_some_and(|back| {
                    matches!(back.state, LinkState::Heard | LinkState::Confirmed)
                }) && !is_next_hop(copy)
            })
        };
        let (before, after) = match answer.nodes.iter().position(|&node| node == self.address) {
            Some(here) => (Some(&answer.nodes[..here]), &answer.nodes[here..]),
            None => (None, &[][..]),
        };
        let is_used = |link| {
            pending
                .copies
                .iter()
                .any(|copy| copy.answered && copy.link == link)
        };
        let listed = open().find(|(_, copy)| Some(&copy.trail.nodes[..]) == before);
        let shortest = pending
            .copies
            .iter()
            .map(|copy| copy.trail.measures.hops)
            .min()?;
        // Each reply takes a neighbour of its own, which keeps the paths link-disjoint (AOMDV).
        // Beside a labelled path, only a way that the destination never saw is worth taking.
        let fresh = |copy: &Copy| {
            !is_used(copy.link)
                && !copy.trail.nodes.iter().any(|node| after.contains(node))
                && (listed.is_none()
                    || !copy.relayed && copy.trail.measures.hops <= shortest.saturating_add(1))
        };
        let unused = open().filter(|(_, copy)| fresh(copy));
        let unused = unused.min_by(|(_, one), (_, other)| one.score.total_cmp(&other.score));
        let (index, copy) = match listed {
            Some((_, copy)) if !is_used(copy.link) => listed,
            _ => unused.or(listed),
        }?;
        answer.nodes = match before.is_some() && copy.is_listed() {
            true => [&copy.trail.nodes, after].concat(),
            false => Vec::new(),
        };
        Some(index)
    }

    /// Sends a reply to the neighbour from which a request's copy number `index` came.
    pub(super) fn send_reply(
        &mut self,
        key: RequestKey,
        index: usize,
        answer: Answer,
        through: Option<Link>,
    ) {
        let Some(pending) = self.requests.pending.get_mut(&key) else {
            return;
        };
        let (destination, is_check, verdict) = (
            pending.request.destination,
            pending.is_check,
            pending.verdict,
        );
        let Some(copy) = pending.copies.get_mut(index) else {
            return;
        };
        copy.answered = true;
        let link = copy.link;
        let place = Place::Above(u32::from(answer.step) + 1);
        let terms = Terms {
            to: Some(link),
            wanted: copy.trail.wanted,
            through,
            place,
        };
        let Some(offer) = self.offer(destination, terms) else {
            return;
        };
        let id = ReplyId {
            origin: key.origin,
            request: key.id,
            number: answer.number,
        };
        // A link that is known to work both ways is left to a slow radio's own retries.
        let failed = self.neighbors.get(&link).and_then(|it| it.frame_failed);
        let trusted = self.out.is_polled(link.interface)
            && self.is_proven(link)
            && !crate::time::within(failed, crate::time::seconds(15), self.now);
        let reply = Reply {
            ack_required: !is_check && !trusted && self.unacknowledged.len() < MOST_UNACKNOWLEDGED,
            answer: Some(answer),
            located: self.locate(destination),
            verdict,
            ..Reply::of(destination, key.origin, offer)
        };
        if reply.ack_required {
            self.unacknowledged.insert(
                (link, id),
                InFlight {
                    reply,
                    through,
                    tries: 0,
                },
            );
            self.ack_due(link, id);
        } else {
            self.out.unicast(link, Message::Reply(reply));
        }
    }

    pub(super) fn on_reply_ack(&mut self, from: Link, id: Option<ReplyId>) {
        match id {
            Some(id) => drop(self.unacknowledged.remove(&(from, id))),
            None => self.unacknowledged.retain(|&(link, _), _| link != from),
        }
    }

    pub(super) fn ack_due(&mut self, link: Link, id: ReplyId) {
        let Some(flight) = self.unacknowledged.get_mut(&(link, id)) else {
            return;
        };
        if let (Some(&wait), Some(back)) = (ACK_WAITS.get(flight.tries), self.neighbors.get(&link))
        {
            flight.tries += 1;
            self.timers
                .arm(Timer::Ack(link, id), self.now + back.patience() * wait);
            return self.out.unicast(link, Message::Reply(flight.reply.clone()));
        }
        // The request came over a link that may not work the other way. Try another.
        let Some(InFlight { reply, through, .. }) = self.unacknowledged.remove(&(link, id)) else {
            return;
        };
        self.suspect(link);
        let key = RequestKey {
            origin: id.origin,
            id: id.request,
        };
        let (Some(pending), Some(mut answer)) = (self.requests.pending.get_mut(&key), reply.answer)
        else {
            return;
        };
        pending.copies.retain(|copy| copy.link != link);
        if self.is_own(reply.destination) {
            self.answer_other_copies(key);
        } else if let Some(index) = self.way_back(&self.requests.pending[&key], &mut answer) {
            self.send_reply(key, index, answer, through);
        }
    }
}
