//! Route discovery at the source (RFC 3561, 6.3 and 6.4), and the packets that wait for it.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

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
/// The same while the destination stays out of reach, and once it has been for long.
const FLOODS_AGAIN: [(u64, u8); 5] = [(700, 0), (700, 0), (700, 2), (700, 0), (700, 0)];
const FLOODS_RARE: [(u64, u8); 1] = [(3500, 1)];
const FAILURES_UNTIL_RARE: u8 = 16;
/// The wait after a request that goes by position, before the floods begin.
const GEOGRAPHIC_WAIT: Duration = millis(200);
/// The longest wait after a want, and the wait for each hop to a destination that was known.
const WANT_WAIT: Duration = millis(600);
const WANT_PER_HOP: Duration = millis(50);
/// A failure is forgotten if no search follows within this time.
const FAILURE_MEMORY: Duration = seconds(5);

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

fn floods(failures: u8) -> Plan {
    let plan: &[_] = match failures {
        0 => &FLOODS,
        1..FAILURES_UNTIL_RARE => &FLOODS_AGAIN,
        _ => &FLOODS_RARE,
    };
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
    failures: u8,
    wants: u8,
    has_tried: bool,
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
    /// How many searches in a row have failed, and when the last one did.
    failed: BTreeMap<IpAddr, (u8, Instant)>,
    /// RFC 3561's RREQ_RATELIMIT, twice: a scan of unknown addresses mustn't starve repairs.
    blind: RateLimit<10, 40>,
    repairs: RateLimit<10, 40>,
}

impl Searches {
    pub fn running_since(&self, destination: IpAddr) -> Option<Instant> {
        self.running.get(&destination).map(|search| search.began)
    }

    pub fn waiting_packets(&self) -> usize {
        self.waiting.packets()
    }

    pub(super) fn allows_repair(&mut self, now: Instant) -> bool {
        self.repairs.take(now)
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
        let (cx, last_hops) = (&core.cx, core.rib.last_hops(destination));
        let room = last_hops.map_or(MAX_BLIND_SEARCHES, |_| MAX_SEARCHES);
        if self.running.contains_key(&destination) || self.running.len() >= room {
            return false;
        }
        let failed =
            (self.failed.remove(&destination)).filter(|&(_, at)| cx.now - at < FAILURE_MEMORY);
        let failures = failed.map_or(0, |(count, _)| count);
        let mut plan = match cx.settings.expanding_ring {
            true => ring(last_hops),
            false => floods(failures),
        };
        // On a crowded channel, a lost destination is first sought about where it was.
        if let Some(((first, _), hops)) = plan.front_mut().zip(last_hops)
            && failures == 0
            && !cx.affords(Expense::Redundancy)
        {
            first.ttl = first.ttl.min(hops.saturating_add(2));
        }
        if let Some(heading) = first_heading(core, destination).filter(|_| failures == 0) {
            let mut scope = Scope::flood(DIAMETER, 0);
            scope.heading = Some(heading);
            plan.push_front((scope, GEOGRAPHIC_WAIT));
        }
        let search = Search {
            began: cx.now,
            plan,
            delayed: Duration::ZERO,
            failures,
            wants: 0,
            has_tried: false,
        };
        self.running.insert(destination, search);
        core.cx.counters.searches += 1;
        true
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
        let limit = match rib.last_hops(destination) {
            Some(_) => &mut self.repairs,
            None => &mut self.blind,
        };
        let timer = Timer::Search(destination);
        if !limit.take(cx.now) {
            search.delayed += LIMIT_POLL;
            cx.timers.arm(timer, cx.now + LIMIT_POLL);
            return None;
        }
        let (mut scope, mut wait) = search.plan.pop_front()?;
        // Not every node passes wants on, so requests follow them.
        let hops = rib.last_hops(destination).map(u32::from);
        let (wants, want_wait) = match (sharing, hops) {
            _ if search.failures > 0 => (0, WANT_WAIT),
            (Sharing::No, _) => (0, WANT_WAIT),
            (Sharing::ForSpeed, Some(hops)) => (1, WANT_WAIT.min(WANT_PER_HOP * (hops + 3))),
            (Sharing::ForSpeed, None) => (1, WANT_WAIT),
            (Sharing::ForDemand, _) => (2, WANT_WAIT),
        };
        let is_first = !std::mem::replace(&mut search.has_tried, true);
        if search.wants < wants {
            search.wants += 1;
            cx.timers.arm(timer, cx.now + cx.stretch_search(want_wait));
            return Some(Try::Want(search.wants - 1));
        }
        scope.shareable = cx.settings.shared_search && is_first;
        // A flood takes longer on a slow radio, and one repeated too soon only crowds it more.
        if scope.heading.is_none() {
            wait = wait.max(cx.request_time() * 100).max(cx.jitter() * 10);
            wait *= 2 - u32::from(cx.affords(Expense::Redundancy));
        }
        cx.timers.arm(timer, cx.now + wait);
        Some(Try::Request(scope))
    }

    pub(super) fn succeed(&mut self, core: &mut Core, destination: IpAddr) {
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
        self.failed
            .retain(|_, &mut (_, at)| cx.now - at < FAILURE_MEMORY);
        if self.failed.len() < MAX_SEARCHES {
            (self.failed).insert(destination, (search.failures.saturating_add(1), cx.now));
        }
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
        for floods in [FLOODS.len(), FLOODS_AGAIN.len()] {
            assert!(searches.begin(&mut core, node(9)));
            searches.hold(&mut core.cx, packet(1, 9, 7));
            let steps =
                std::iter::from_fn(|| match searches.step(&mut core, node(9), Sharing::No)? {
                    Try::Request(scope) => Some(scope),
                    Try::Want(_) => None,
                });
            assert_eq!(steps.count(), floods);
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
