//! Replies that a relay holds until its own route allows it to forward them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::reply::way_back;
use super::request::Pending;
use super::{Discovery, keep_alive};
use crate::engine::context::Timer;
use crate::engine::core::Core;
use crate::engine::{Link, LinkState};
use crate::time::{Instant, millis};
use crate::wire::{Answer, RequestKey};

/// Replies that one relay forwards for one request, and that wait for one route.
const MAX_REPLIES: usize = 16;
/// How long a reply waits for the link that it came by to be confirmed.
const CONFIRMATION: Duration = millis(400);
/// How long it waits for the paths in use to get the number that it needs.
const RENEWAL: Duration = millis(50);

#[derive(Debug)]
struct Queued {
    key: RequestKey,
    /// The link that it came by; none if it is made from this node's table.
    through: Option<Link>,
    answer: Answer,
    since: Instant,
}

/// By destination.
#[derive(Debug, Default)]
pub(super) struct ReplyQueue(BTreeMap<IpAddr, Vec<Queued>>);

impl ReplyQueue {
    pub fn retire(&mut self, destination: IpAddr) {
        self.0.remove(&destination);
    }

    /// Notes a reply to `pending`, and queues it unless it is a duplicate or ends here.
    pub fn push(
        &mut self,
        core: &mut Core,
        pending: &mut Pending,
        through: Option<Link>,
        answer: Option<Answer>,
    ) {
        let (Core { cx, rib, .. }, key) = (core, pending.request.key());
        let ((origin, id), destination) = (key, pending.request.destination);
        // Above the destination's numbers, and most likely unlike another relay's.
        let answer = answer.unwrap_or_else(|| Answer::unlabelled(id, cx.rng.u8(128..)));
        if let Some(link) = through {
            let (passed, reply) = (&mut pending.replies, (link, answer.number));
            if passed.contains(&reply) || passed.len() == MAX_REPLIES {
                return;
            }
            passed.push(reply);
        }
        let has_room = self.0.get(&destination).map_or(0, Vec::len) < MAX_REPLIES;
        if has_room && rib.get(destination).is_some() && origin != cx.address {
            let queued = Queued {
                key,
                through,
                answer,
                since: cx.now,
            };
            self.0.entry(destination).or_default().push(queued);
            rib.set_awaited(destination, true);
        }
    }
}

impl Discovery {
    /// True if the reply must go on waiting.
    fn forward_or_hold(&mut self, core: &mut Core, destination: IpAddr, queued: &Queued) -> bool {
        let (waited, through) = (core.cx.now - queued.since, queued.through);
        let next = through.and_then(|link| core.links.get(link));
        let confirming = next.is_some_and(|next| next.state == LinkState::Heard);
        let may_wait = waited < CONFIRMATION;
        if !core.rib.has_route(destination) || (confirming && may_wait) {
            return may_wait;
        }
        let may_renew = waited < RENEWAL;
        let is_barred = |link| keep_alive::is_unfeasible_yet_better(core, destination, link);
        if may_renew && through.is_some_and(is_barred) {
            self.renewals.seek(core, &mut self.requests, destination);
            return true;
        }
        let (pending, mut answer) = (self.requests.get(queued.key), queued.answer.clone());
        let index = pending.and_then(|pending| way_back(core, pending, &mut answer));
        let Some((pending, index)) = pending.zip(index) else {
            return false;
        };
        let wanted = pending.copies[index].trail.wanted;
        let renewing = may_renew && self.requests.renew_paths(core, destination, wanted);
        if let Some(pending) = self.requests.get_mut(queued.key).filter(|_| !renewing) {
            self.replies.send(core, pending, index, answer, through);
        }
        renewing
    }

    /// Forwards the replies that can go, drops those that never will, and sets a timer for the rest.
    pub(super) fn flush_replies(&mut self, core: &mut Core, destination: IpAddr) {
        let Some(mut queue) = self.queue.0.remove(&destination) else {
            return;
        };
        core.rib.set_awaited(destination, false);
        queue.retain(|queued| self.forward_or_hold(core, destination, queued));
        let cx = &mut core.cx;
        for queued in &queue {
            let wait = match cx.now < queued.since + RENEWAL {
                true => RENEWAL,
                false => CONFIRMATION,
            };
            (cx.timers).arm(Timer::Route(destination), queued.since + wait);
        }
        if !queue.is_empty() {
            core.rib.set_awaited(destination, true);
            self.queue.0.insert(destination, queue);
        }
    }
}
