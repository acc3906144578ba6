//! Replies that a relay holds until its own route allows it to forward them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::keep_alive::{self, Renewals};
use super::reply::{Replies, way_back};
use super::request::{Pending, Requests};
use crate::engine::context::{Context, Timer};
use crate::engine::core::Core;
use crate::engine::{Link, LinkState, PathKind};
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

fn confirmation_wait(cx: &Context) -> Duration {
    cx.pace().pick(CONFIRMATION, CONFIRMATION * 2)
}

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
        let (Core { cx, rib, .. }, key, destination) =
            (core, pending.request.key(), pending.request.destination);
        let answer = answer.unwrap_or_else(|| Answer {
            request: pending.request.id,
            // Above the destination's numbers, and most likely unlike another relay's.
            number: cx.rng.u8(128..),
            kind: PathKind::Alternate,
            step: u16::MAX,
            nodes: Vec::new(),
        });
        if let Some(link) = through {
            if pending.replies.contains(&(link, answer.number))
                || pending.replies.len() == MAX_REPLIES
            {
                return;
            }
            pending.replies.push((link, answer.number));
        }
        let has_room = self.0.get(&destination).map_or(0, Vec::len) < MAX_REPLIES;
        if has_room && rib.get(destination).is_some() && pending.request.origin != cx.address {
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

    /// Forwards the replies that can go, drops those that never will, and sets a timer for the rest.
    pub fn flush(
        &mut self,
        core: &mut Core,
        requests: &mut Requests,
        renewals: &mut Renewals,
        replies: &mut Replies,
        destination: IpAddr,
    ) {
        let Some(mut queue) = self.0.remove(&destination) else {
            return;
        };
        core.rib.set_awaited(destination, false);
        queue.retain(|queued| {
            let (waited, through) = (core.cx.now - queued.since, queued.through);
            let has_route = core.rib.has_route(destination);
            let next = through.and_then(|link| core.links.get(link));
            let confirming = next.is_some_and(|next| next.state == LinkState::Heard);
            let may_wait = waited < confirmation_wait(&core.cx);
            if !has_route || (confirming && may_wait) {
                return may_wait;
            }
            let may_renew = waited < RENEWAL && !core.cx.is_crowded();
            if may_renew
                && through
                    .is_some_and(|it| keep_alive::is_unfeasible_yet_better(core, destination, it))
            {
                renewals.seek(core, requests, destination);
                return true;
            }
            let mut answer = queued.answer.clone();
            let Some(pending) = requests.get(queued.key) else {
                return false;
            };
            let Some(index) = way_back(core, pending, &mut answer) else {
                return false;
            };
            let wanted = pending.copies[index].trail.wanted;
            let renewing =
                may_renew && keep_alive::renew_paths_in_use(core, requests, destination, wanted);
            if let Some(pending) = requests.get_mut(queued.key).filter(|_| !renewing) {
                replies.send(core, pending, index, answer, through);
            }
            renewing
        });
        let cx = &mut core.cx;
        for queued in &queue {
            let wait = if cx.now < queued.since + RENEWAL {
                RENEWAL
            } else {
                confirmation_wait(cx)
            };
            (cx.timers).arm(Timer::Route(destination), queued.since + wait);
        }
        if !queue.is_empty() {
            core.rib.set_awaited(destination, true);
            self.0.insert(destination, queue);
        }
    }
}
