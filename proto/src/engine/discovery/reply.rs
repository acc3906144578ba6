//! Sending a route reply (RFC 3561, 6.6 to 6.8): which way it goes, and making sure that it arrives.

use std::collections::BTreeMap;

use super::request::{Pending, ReversePath};
use crate::engine::context::Timer;
use crate::engine::core::Core;
use crate::engine::rib::{Place, Terms};
use crate::engine::{Link, LinkState};
use crate::wire::{Answer, BootId, Message, Reply, ReplyId};

const MAX_UNACKNOWLEDGED: usize = 512;
/// The waits for an acknowledgement, in units of the link's timeout.
const ACK_WAITS: [u32; 5] = [2, 2, 2, 4, 4];

#[derive(Debug)]
pub struct InFlight {
    pub reply: Reply,
    /// The link that it came by; none if it was made here.
    pub through: Option<Link>,
    tries: usize,
    /// Its offer is void under any other boot id.
    boot: BootId,
}

type Key = (Link, ReplyId);

/// The replies that await an acknowledgement.
#[derive(Debug, Default)]
pub struct Replies(BTreeMap<Key, InFlight>);

/// The copy by which a reply goes back. Mends the answer's node list if it leaves that.
pub(super) fn way_back(core: &Core, pending: &Pending, answer: &mut Answer) -> Option<usize> {
    let Core { cx, links, rib, .. } = core;
    let (route, copies) = (rib.get(pending.request.destination), &pending.copies);
    let is_open = |copy: &ReversePath| {
        // A path that lacks the number which its own next hop asks for will soon be unfeasible.
        let path = route.and_then(|route| route.paths.get(copy.link));
        let is_next_hop =
            path.is_some_and(|it| it.is_active() && it.label().sequence >= copy.trail.wanted);
        let state = links.get(copy.link).map(|neighbor| neighbor.state);
        matches!(state, Some(LinkState::Heard | LinkState::Confirmed)) && !is_next_hop
    };
    let (before, after) = match answer.nodes.iter().position(|&node| node == cx.address) {
        Some(here) => (Some(&answer.nodes[..here]), &answer.nodes[here..]),
        None => (None, &[][..]),
    };
    let is_used = |link| copies.iter().any(|copy| copy.answered && copy.link == link);
    let listed = (copies.iter()).position(|it| is_open(it) && Some(&it.trail.nodes[..]) == before);
    let shortest = copies.iter().map(ReversePath::hops).min()?;
    // Each reply takes a neighbour of its own, which keeps the paths link-disjoint (AOMDV).
    // Beside a labelled path, only a way that the destination never saw is worth taking.
    let unused = pending.best_copy(|copy| {
        is_open(copy)
            && !is_used(copy.link)
            && !copy.trail.nodes.iter().any(|node| after.contains(node))
            && (listed.is_none() || !copy.relayed && copy.hops() <= shortest.saturating_add(1))
    });
    let listed_and_unused = listed.filter(|&it| !is_used(copies[it].link));
    let index = listed_and_unused.or(unused).or(listed)?;
    answer.nodes = match before.is_some() && copies[index].is_listed() {
        true => [&copies[index].trail.nodes, after].concat(),
        false => Vec::new(),
    };
    Some(index)
}

impl Replies {
    /// Sends a reply to the neighbour from which a request's copy number `index` came.
    pub(super) fn send(
        &mut self,
        core: &mut Core,
        pending: &mut Pending,
        index: usize,
        answer: Answer,
        through: Option<Link>,
    ) {
        let Core { cx, links, rib, .. } = core;
        let (origin, destination) = (pending.request.origin, pending.request.destination);
        let Some(copy) = pending.copies.get_mut(index) else {
            return;
        };
        copy.answered = true;
        let (link, place) = (copy.link, Place::Above(u32::from(answer.step) + 1));
        let terms = Terms {
            to: Some(link),
            wanted: copy.trail.wanted,
            through,
            place,
        };
        let Some(offer) = rib.offer(cx, links, destination, terms) else {
            return;
        };
        let id = answer.id(origin);
        let reply = Reply {
            ack_required: !pending.is_check
                && !links.is_reliable(cx, link)
                && self.0.len() < MAX_UNACKNOWLEDGED,
            answer: Some(answer),
            located: core.locations.locate(cx, destination),
            verdict: pending.audit_reply,
            ..Reply::of(destination, origin, offer)
        };
        if !reply.ack_required {
            return cx.unicast(link, Message::Reply(reply));
        }
        let flight = InFlight {
            reply,
            through,
            tries: 0,
            boot: cx.boot(),
        };
        self.transmit(core, (link, id), flight);
    }

    /// Makes the next try. Gives the reply back if there is none.
    fn transmit(&mut self, core: &mut Core, key: Key, mut flight: InFlight) -> Option<InFlight> {
        let (Core { cx, links, .. }, (link, id)) = (core, key);
        let Some((neighbor, &wait)) = links.get(link).zip(ACK_WAITS.get(flight.tries)) else {
            return Some(flight);
        };
        let deadline = cx.now + neighbor.timeout() * wait;
        flight.tries += 1;
        cx.timers.arm(Timer::Ack(link, id), deadline);
        cx.unicast(link, Message::Reply(flight.reply.clone()));
        self.0.insert(key, flight);
        None
    }

    /// A legacy node's acknowledgement names no reply, and stands for all.
    pub fn on_ack(&mut self, from: Link, id: Option<ReplyId>) {
        match id {
            Some(id) => drop(self.0.remove(&(from, id))),
            None => self.0.retain(|&(link, _), _| link != from),
        }
    }

    /// Handles [`Timer::Ack`]. Returns the reply if its tries are used up.
    pub fn ack_due(&mut self, core: &mut Core, link: Link, id: ReplyId) -> Option<InFlight> {
        let flight = self.0.remove(&(link, id));
        let flight = flight.filter(|it| it.boot == core.cx.boot())?;
        let lost = self.transmit(core, (link, id), flight)?;
        core.links.suspect(&mut core.cx, link);
        Some(lost)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::PathKind;
    use crate::engine::discovery::request::Requests;
    use crate::engine::testing::{link, node, request, sent};

    #[test]
    fn a_reply_is_repeated_until_its_tries_are_used_up() {
        let (mut core, mut replies, request) = (
            Core::with_neighbors(&[2]),
            Replies::default(),
            request(2, 1),
        );
        let mut requests = Requests::new(&mut core.cx);
        let pending = requests.open(&mut core.cx, &request, false).unwrap();
        assert!(pending.add_copy(
            ReversePath::of(&core, link(2), 5, &request).unwrap(),
            &request
        ));
        let answer = Answer {
            request: 1,
            number: 0,
            kind: PathKind::Primary,
            step: 9,
            nodes: Vec::new(),
        };
        replies.send(&mut core, pending, 0, answer, None);

        let id = ReplyId {
            origin: node(2),
            request: 1,
            number: 0,
        };
        let given_up = (1..9).find(|_| replies.ack_due(&mut core, link(2), id).is_some());
        assert_eq!(given_up, Some(ACK_WAITS.len()));
        let sent = sent(&mut core.cx);
        let (probe, tries) = sent.split_last().unwrap();
        assert!(
            tries.len() == ACK_WAITS.len()
                && tries.iter().all(|it| matches!(it, Message::Reply(_)))
        );
        assert!(matches!(probe, Message::Probe(_)), "the link is suspect");
    }
}
