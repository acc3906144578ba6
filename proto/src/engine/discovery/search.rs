//! Route discovery at the source (RFC 3561, 6.3 and 6.4), and the packets that wait for it.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::absence::Absences;
use super::geographic::first_heading;
use super::origin::Scope;
use super::shared::Sharing;
use super::waiting::Waiting;
use crate::engine::context::{Context, DIAMETER, Expense, Timer};
use crate::engine::core::Core;
use crate::engine::{Action, Notice, Packet};
use crate::time::{Instant, millis, seconds};
use crate::util::RateLimit;

const MAX_SEARCHES: usize = 256;
/// Searches for unknown addresses may take this many of them, so that a scan leaves room.
const MAX_BLIND_SEARCHES: usize = 192;
/// How long a search may wait for the rate limit, in all.
const MAX_DELAY: Duration = seconds(10);
const LIMIT_POLL: Duration = millis(50);

// RFC 3561, 10.
const NODE_TRAVERSAL: Duration = millis(40);
const NET_TRAVERSAL: Duration = millis(2800);
const TTL_THRESHOLD: u8 = 7;
const RREQ_RETRIES: u8 = 2;

/// Without the ring: the wait after each flood, in ms, and how often relays repeat it.
const FLOODS: [(u64, u8); 7] = [
    (150, 0),
    (250, 1),
    (400, 2),
    (600, 3),
    (700, 0),
    (700, 3),
    (700, 0),
];
/// The same while the destination stays out of reach. [`Absences`] leaves more and more of them out.
const FLOODS_AGAIN: [(u64, u8); 5] = [(700, 0), (700, 0), (700, 2), (700, 0), (700, 0)];
/// The wait after a request that goes by position, before the floods begin.
const GEOGRAPHIC_WAIT: Duration = millis(200);
/// The longest wait after a want, and the wait for each hop to a destination that was known.
const WANT_WAIT: Duration = millis(600);
const WANT_PER_HOP: Duration = millis(50);
/// A search is a repair if it begins within this time of a break.
const JUST_BROKEN: Duration = millis(500);

/// A request's claim on the rate limit, as the tokens that it must leave to more urgent ones.
#[derive(Clone, Copy)]
enum Urgency {
    Repair = 0,
    First = 10,
    Retry = 30,
}

/// The requests of a search, each with the wait after it.
type Plan = VecDeque<(Scope, Duration)>;

fn ring(last_hops: Option<u8>) -> Plan {
    let first = last_hops.map_or(1, |hops| hops.saturating_add(2));
    let rings = (first..=TTL_THRESHOLD).step_by(2);
    let rings = rings.map(|ttl| (ttl, NODE_TRAVERSAL * 2 * u32::from(ttl + 2)));
    let floods = (0..=RREQ_RETRIES).map(|retry| (DIAMETER, NET_TRAVERSAL * (1 << retry)));
    let step = |(ttl, wait)| (Scope::flood(ttl, 0), wait);
    rings.chain(floods).map(step).collect()
}

fn floods(is_absent: bool) -> Plan {
    let plan: &[_] = if is_absent { &FLOODS_AGAIN } else { &FLOODS };
    let step = |&(ms, repeats)| (Scope::flood(DIAMETER, repeats), millis(ms));
    plan.iter().map(step).collect()
}

pub(super) fn report_found(Core { cx, rib, .. }: &mut Core, destination: IpAddr, after: Duration) {
    let hops = rib.last_hops(destination).unwrap_or_default();
    cx.notice(Notice::Found {
        destination,
        hops,
        after,
    });
}

#[derive(Debug)]
struct Search {
    began: Instant,
    plan: Plan,
    delayed: Duration,
    is_repair: bool,
    /// The last search for its destination failed.
    is_absent: bool,
    wants: u8,
    requests: u8,
}

impl Search {
    fn urgency(&self) -> Urgency {
        match (self.is_absent, self.is_repair, self.requests) {
            (false, true, 0) => Urgency::Repair,
            (false, true, 1) | (false, false, 0) => Urgency::First,
            _ => Urgency::Retry,
        }
    }

    /// The wait after a want, if one is to be sent. Not every node passes wants on, so requests
    /// follow them.
    fn want_wait(&self, sharing: Sharing, hops: Option<u8>) -> Option<Duration> {
        let (wants, wait) = match (sharing, hops.map(u32::from)) {
            (Sharing::No, _) => return None,
            (Sharing::ForSpeed, Some(hops)) => (1, WANT_WAIT.min(WANT_PER_HOP * (hops + 3))),
            (Sharing::ForSpeed, None) => (1, WANT_WAIT),
            (Sharing::ForDemand, _) => (2, WANT_WAIT),
        };
        (self.wants < wants && !self.is_absent).then_some(wait)
    }
}

pub(super) enum Try {
    Request(Scope),
    /// With the number of earlier ones.
    Want(u8),
}

#[derive(Debug, Default)]
pub struct Searches {
    running: BTreeMap<IpAddr, Search>,
    waiting: Waiting,
    absences: Absences,
    /// RFC 3561's RREQ_RATELIMIT, twice: a scan of unknown addresses mustn't starve the known.
    blind: RateLimit<10, 50>,
    known: RateLimit<10, 50>,
}

impl Searches {
    pub fn running_since(&self, destination: IpAddr) -> Option<Instant> {
        self.running.get(&destination).map(|search| search.began)
    }

    pub fn waiting_packets(&self) -> usize {
        self.waiting.packets()
    }

    pub(super) fn allows_improvement(&mut self, now: Instant) -> bool {
        self.known.take_leaving(Urgency::First as u32, now)
    }

    pub(super) fn roll_call(&mut self, cx: &mut Context) -> Vec<IpAddr> {
        self.absences.roll_call(cx)
    }

    /// Holds a packet until its destination's search ends, or refuses it if there is none.
    pub(super) fn hold(&mut self, cx: &mut Context, packet: Packet) {
        if self.running.contains_key(&packet.destination) {
            return self.waiting.hold(cx, packet);
        }
        cx.counters.packets_dropped += 1;
        cx.push(Action::Refuse(packet));
    }

    /// Plans a search. False if one is running, or there is no room for it.
    pub(super) fn begin(&mut self, core: &mut Core, destination: IpAddr) -> bool {
        let last_hops = core.rib.last_hops(destination);
        let room = last_hops.map_or(MAX_BLIND_SEARCHES, |_| MAX_SEARCHES);
        if self.running.contains_key(&destination) || !self.make_room(&mut core.cx, room) {
            return false;
        }
        let is_absent = self.absences.resume(&mut core.cx, destination);
        let cx = &core.cx;
        let mut plan = match cx.settings.expanding_ring {
            true => ring(last_hops),
            false => floods(is_absent),
        };
        // On a crowded channel, a lost destination is first sought about where it was.
        if let Some(((first, _), hops)) = plan.front_mut().zip(last_hops)
            && !is_absent
            && !cx.affords(Expense::Redundancy)
        {
            first.ttl = first.ttl.min(hops.saturating_add(2));
        }
        if let Some(heading) = first_heading(core, destination).filter(|_| !is_absent) {
            let mut scope = Scope::flood(DIAMETER, 0);
            scope.heading = Some(heading);
            plan.push_front((scope, GEOGRAPHIC_WAIT));
        }
        let search = Search {
            began: cx.now,
            plan,
            delayed: Duration::ZERO,
            is_repair: (core.rib.get(destination))
                .is_some_and(|it| it.broke_within(cx, JUST_BROKEN)),
            is_absent,
            wants: 0,
            requests: 0,
        };
        self.running.insert(destination, search);
        core.cx.counters.searches += 1;
        true
    }

    /// Gives up the oldest search for an absent node, if there are `room` searches already.
    fn make_room(&mut self, cx: &mut Context, room: usize) -> bool {
        if self.running.len() >= room {
            let absent = self.running.iter().filter(|(_, it)| it.is_absent);
            if let Some((&destination, _)) = absent.min_by_key(|(_, it)| it.began) {
                self.fail(cx, destination);
            }
        }
        self.running.len() < room
    }

    /// The request to send now, unless the search must wait for the rate limit or has failed.
    pub(super) fn step(
        &mut self,
        Core { cx, rib, .. }: &mut Core,
        destination: IpAddr,
        sharing: Sharing,
    ) -> Option<Try> {
        let search = self.running.get_mut(&destination)?;
        if search.plan.is_empty() || search.delayed >= MAX_DELAY {
            self.fail(cx, destination);
            return None;
        }
        let (timer, hops) = (Timer::Search(destination), rib.last_hops(destination));
        if let Some(wait) = search.want_wait(sharing, hops) {
            search.plan.pop_front();
            search.wants += 1;
            cx.timers.arm(timer, cx.now + cx.stretch_search(wait));
            return Some(Try::Want(search.wants - 1));
        }
        let limit = match hops {
            Some(_) => &mut *self.known,
            None => &mut *self.blind,
        };
        let urgency = search.urgency();
        let is_due = !search.is_absent
            || cx.settings.expanding_ring
            || self.absences.take_flood(cx, destination);
        let is_allowed = is_due && limit.take_leaving(urgency as u32, cx.now);
        // A roll call makes up for the retries that are late or left out.
        if !is_allowed && search.wants + search.requests > 0 {
            self.absences.enrol(cx, destination, search.began);
        }
        let can_skip = !is_due || matches!(urgency, Urgency::Retry) && cx.settings.shared_search;
        if !is_allowed && !can_skip {
            search.delayed += LIMIT_POLL;
            cx.timers.arm(timer, cx.now + LIMIT_POLL);
            return None;
        }
        let (mut scope, mut wait) = search.plan.pop_front()?;
        scope.shareable =
            cx.settings.shared_search && !search.is_absent && search.wants + search.requests == 0;
        search.requests += u8::from(is_allowed);
        // A flood takes longer on a slow radio, and one repeated too soon only crowds it more.
        if scope.heading.is_none() {
            wait = wait.max(cx.request_time() * 100).max(cx.jitter() * 10);
            wait *= 2 - u32::from(cx.affords(Expense::Redundancy));
        }
        cx.timers.arm(timer, cx.now + wait);
        is_allowed.then_some(Try::Request(scope))
    }

    pub(super) fn succeed(&mut self, core: &mut Core, destination: IpAddr) {
        self.absences.end(destination);
        if let Some(search) = self.running.remove(&destination) {
            core.cx.timers.cancel(Timer::Search(destination));
            self.waiting.release(&mut core.cx, destination, true);
            report_found(core, destination, core.cx.now - search.began);
        }
    }

    fn fail(&mut self, cx: &mut Context, destination: IpAddr) {
        let Some(search) = self.running.remove(&destination) else {
            return;
        };
        cx.timers.cancel(Timer::Search(destination));
        self.absences.note_failure(cx, destination, search.began);
        cx.counters.searches_failed += 1;
        self.waiting.release(cx, destination, false);
        cx.notice(Notice::NotFound { destination });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{actions, node, packet};

    #[test]
    fn a_ring_begins_beyond_the_last_known_distance() {
        let ttls = |plan: Plan| plan.iter().map(|(scope, _)| scope.ttl).collect::<Vec<_>>();
        assert_eq!(ttls(ring(None))[..5], [1, 3, 5, 7, DIAMETER]);
        assert_eq!(ttls(ring(Some(4)))[..2], [6, DIAMETER]);
    }

    #[test]
    fn a_failed_search_refuses_its_packets_and_the_next_tries_less() {
        let (mut core, mut searches) = (Core::with_neighbors(&[]), Searches::default());
        for floods in [FLOODS.len(), 3, 2] {
            assert!(searches.begin(&mut core, node(9)));
            searches.hold(&mut core.cx, packet(1, 9, 7));
            let mut sent = 0;
            while searches.running_since(node(9)).is_some() {
                sent += usize::from(searches.step(&mut core, node(9), Sharing::No).is_some());
                core.cx.now = core.cx.now + millis(700);
            }
            assert_eq!(sent, floods);
            let not_found = Notice::NotFound {
                destination: node(9),
            };
            assert_eq!(
                actions(&mut core.cx),
                [Action::Refuse(packet(1, 9, 7)), Action::Notice(not_found)]
            );
        }
    }
}
