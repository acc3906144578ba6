//! Route discovery. Owns the requests under way, the searches with their waiting packets, and
//! the replies that wait or await an acknowledgement. It holds the audits, which ride on checks.
//!
//! This file and `receive` connect the mechanisms in the others.

mod absence;
mod admission;
mod destination;
mod duplicate_address;
mod flood;
mod geographic;
mod keep_alive;
mod origin;
mod preemptive;
mod receive;
mod reply;
mod reply_queue;
mod request;
mod search;
mod shared;
mod waiting;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::audit::Audits;
use super::context::{Context, DIAMETER, Expense};
use super::core::Core;

use super::rib::{Cause, Route};
use super::{Link, Notice, Packet, Recipient};
use crate::time::Instant;
use crate::wire::{AuditReply, Message, ReplyId, Request, RequestKey, SeqNo, Want};
use search::Try;
use shared::Sharing;

#[derive(Debug)]
pub(super) struct Discovery {
    requests: request::Requests,
    pub admission: admission::Admission,
    repeater: flood::Repeater,
    pub searches: search::Searches,
    improvements: BTreeMap<IpAddr, preemptive::Improvement>,
    renewals: keep_alive::Renewals,
    retracing: keep_alive::Retracing,
    queue: reply_queue::ReplyQueue,
    pub replies: reply::Replies,
    pub duplicate_address: duplicate_address::DuplicateAddress,
    pub audits: Audits,
    shared: shared::SharedSearches,
}

impl Discovery {
    pub fn new(cx: &mut Context) -> Self {
        Self {
            requests: request::Requests::new(cx),
            admission: admission::Admission::default(),
            repeater: flood::Repeater::default(),
            searches: search::Searches::default(),
            improvements: BTreeMap::new(),
            renewals: keep_alive::Renewals::default(),
            retracing: keep_alive::Retracing::default(),
            queue: reply_queue::ReplyQueue::default(),
            replies: reply::Replies::default(),
            duplicate_address: duplicate_address::DuplicateAddress::new(cx.now),
            audits: Audits::new(cx.now),
            shared: shared::SharedSearches::default(),
        }
    }

    pub fn retire(&mut self, core: &Core, destination: IpAddr) {
        self.audits.retire(&core.rib, destination);
        self.improvements.remove(&destination);
        self.renewals.retire(destination);
        self.retracing.retire(destination);
        self.queue.retire(destination);
    }

    /// Chooses among a destination's paths again, and does whatever was waiting for a route.
    pub fn reconsider(&mut self, core: &mut Core, destination: IpAddr, cause: Cause) {
        (core.rib).choose(&mut core.cx, &mut core.links, destination, cause);
        if core.rib.has_route(destination) {
            self.searches.succeed(core, destination);
        }
        self.flush_replies(core, destination);
        core.rib.schedule(&mut core.cx, destination);
    }

    /// Searches on a user's demand. A notice tells the outcome.
    pub fn discover(&mut self, core: &mut Core, destination: IpAddr) {
        if core.rib.has_route(destination) {
            return search::report_found(core, destination, Duration::ZERO);
        }
        if core.cx.is_peer(destination) {
            self.search(core, destination);
        }
        if self.searches.running_since(destination).is_none() {
            core.cx.notice(Notice::NotFound { destination });
        }
    }

    /// Holds one of this host's packets until its destination is found.
    pub fn wait_for_route(&mut self, core: &mut Core, packet: Packet) {
        self.search(core, packet.destination);
        self.searches.hold(&mut core.cx, packet);
    }

    fn search(&mut self, core: &mut Core, destination: IpAddr) {
        if self.searches.begin(core, destination) {
            self.search_due(core, destination);
        }
    }

    pub fn search_due(&mut self, core: &mut Core, destination: IpAddr) {
        let is_repair = (core.rib.get(destination)).is_some_and(|it| it.is_in_use(&core.cx));
        let sharing = self.shared.sharing(core, is_repair);
        match self.searches.step(core, destination, sharing) {
            Some(Try::Request(scope)) => self.request(core, destination, scope),
            Some(Try::Want(round)) => self.shared.want(core, destination, round),
            None => {}
        }
    }

    /// Asks for all the destinations that are away at once.
    pub fn roll_call(&mut self, core: &mut Core) {
        for destination in self.searches.roll_call(&mut core.cx) {
            self.shared.want(core, destination, Want::ROLL_CALL);
        }
    }

    fn request(&mut self, core: &mut Core, destination: IpAddr, scope: origin::Scope) {
        self.shared.note_search(&core.cx);
        origin::send(core, &mut self.requests, destination, scope);
    }

    pub fn flow_began(&mut self, destination: IpAddr, now: Instant) {
        self.improvements.entry(destination).or_default().flow_began = now;
    }

    /// A path that was active or a standby has broken.
    pub fn path_lost(&mut self, core: &Core, destination: IpAddr) {
        if let Some(route) = core.rib.get(destination) {
            let improvement = self.improvements.entry(destination).or_default();
            improvement.spare_lost = route.paths.kept().count() == 1;
        }
    }

    /// At a source that has a path: searches for a better one or a spare, if it is time.
    pub fn improve(&mut self, core: &mut Core, destination: IpAddr) {
        let has_waved = self.shared.has_waved(destination);
        let allows = || self.searches.allows_improvement(core.cx.now);
        let state = (self.improvements.get_mut(&destination)).zip(core.rib.get(destination));
        if let Some(scope) =
            state.and_then(|(state, route)| state.due(core, route, has_waved, allows))
        {
            core.cx.counters.searches += 1;
            let blames = |it: &Route| it.blame_list.blamed(core.cx.now).next().is_some();
            let avoids = !scope.avoid.is_empty() || core.rib.get(destination).is_some_and(blames);
            match !avoids && self.shared.sharing(core, false) != Sharing::No {
                true => self.shared.want(core, destination, 0),
                false => self.request(core, destination, scope),
            }
        }
    }

    /// Checks the paths to a destination that is in use. Returns the next hops of those that have
    /// stopped answering.
    pub fn keep_alive(&mut self, core: &mut Core, destination: IpAddr) -> Vec<Link> {
        self.retracing.seek(core, &mut self.requests, destination);
        if !core.cx.settings.keep_alive || !core.cx.affords(Expense::Upkeep) {
            return Vec::new();
        }
        let dead = self.requests.check_due_paths(core, destination);
        self.renewals.seek(core, &mut self.requests, destination);
        dead
    }

    /// At a source: sends a check that asks about recent packets, if it is time.
    pub fn audit(&mut self, core: &mut Core, destination: IpAddr) {
        let Some((audit, link)) = self.audits.begin(core, destination) else {
            return;
        };
        let Core { cx, rib, .. } = core;
        let wanted = (rib.get(destination)).map_or(SeqNo(0), |it| it.paths.advertised_number());
        let mut check = self.requests.make(cx, destination, wanted);
        check.audit = Some(audit);
        if self.requests.open(cx, &check, true).is_some() {
            self.forward_check(core, link, DIAMETER, check);
        }
    }

    /// Sends a check through `usual`, unless its audit chooses another link.
    fn forward_check(&mut self, core: &mut Core, usual: Link, ttl: u8, mut check: Request) {
        let open = self.audits.pass(core, &mut check, usual);
        let link = open.as_ref().map_or(usual, |open| open.sent_to);
        if let Some(pending) = self.requests.get_mut(check.key()) {
            pending.audit = open;
            pending.schedule(&mut core.cx);
        }
        core.links.note_check(&core.cx, link);
        let (to, check) = (Recipient::Neighbor(link), Message::Check(check));
        core.cx.send(to, ttl.min(DIAMETER), check);
    }

    fn answer_from_table(&mut self, core: &mut Core, key: RequestKey) {
        let Some(pending) = self.requests.get_mut(key) else {
            return;
        };
        self.queue.push(core, pending, None, None);
        let destination = pending.request.destination;
        self.reconsider(core, destination, Cause::Request);
    }

    pub fn request_due(&mut self, core: &mut Core, key: RequestKey) {
        let now = core.cx.now;
        self.requests.expire(key, now);
        let Some(pending) = self.requests.get_mut(key) else {
            return;
        };
        if pending.choose_at.take_if(|at| *at <= now).is_some() {
            self.replies.answer_other_copies(core, pending);
        }
        // Upstream nodes are told of the silence, so that they don't blame this one.
        if let Some(open) = pending.audit.take_if(|open| open.deadline <= now) {
            let (destination, silence) = (pending.request.destination, AuditReply::SILENT);
            let reply = self.audits.weigh(core, destination, open, silence);
            pending.audit_reply = reply.or(pending.audit_reply);
            self.answer_from_table(core, key);
            self.reconsider(core, destination, Cause::PacketsVanished);
        }
        let Some(pending) = self.requests.get_mut(key) else {
            return;
        };
        if let Some(sent) = flood::due(core, pending) {
            match sent.request.heading {
                Some(heading) => geographic::retry(core, pending, &sent, heading.next),
                None => self.repeater.repeat(core, &mut pending.flood, sent),
            }
        }
        pending.schedule(&mut core.cx);
    }

    /// If a reply stays unacknowledged, the request came over a link that may not work the other
    /// way. Tries another.
    pub fn ack_due(&mut self, core: &mut Core, link: Link, id: ReplyId) {
        let Some(lost) = self.replies.ack_due(core, link, id) else {
            return;
        };
        let key = (id.origin, id.request);
        let Some((pending, mut answer)) = self.requests.get_mut(key).zip(lost.reply.answer) else {
            return;
        };
        pending.copies.retain(|copy| copy.link != link);
        if core.cx.is_own(lost.reply.destination) {
            self.replies.answer_other_copies(core, pending);
        } else if let Some(index) = reply::way_back(core, pending, &mut answer) {
            (self.replies).send(core, pending, index, answer, lost.through);
        }
    }

    /// Shows the open searches to a neighbour that is new, has restarted or is back.
    pub fn greet(&mut self, cx: &mut Context, link: Link) {
        self.repeater.share_with(cx, &self.requests, link);
        self.shared.greet(cx, link);
    }

    pub fn replay_held(&mut self, core: &mut Core, link: Link) {
        if let Some((request, ttl)) = self.admission.take_held(link, core.links.boot_of(link)) {
            self.on_request(core, link, ttl, request);
        }
    }
}
