//! Route discovery at the source (RFC 3561, 6.3 and 6.4), and the packets that wait for it.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::flood::Reach;
use super::outbox::DIAMETER;
use super::rate::Limit;
use super::timers::Timer;
use super::{Action, Engine, Notice, Packet};
use crate::time::{Instant, millis, seconds};

const MOST_SEARCHES: usize = 256;
/// Searches for unknown addresses may take this many of them, so that a scan leaves room.
const MOST_BLIND_SEARCHES: usize = 192;
/// How long a search may wait for the rate limit, in all.
const MOST_DELAY: Duration = seconds(10);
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
/// On a slow radio, waits are doubled up to this.
const SLOW_WAIT: Duration = millis(800);
/// A failure is forgotten if no search follows within this time.
const FAILURE_MEMORY: Duration = seconds(5);

/// One request of a search.
#[derive(Clone, Copy, Debug)]
struct Attempt {
    reach: Reach,
    wait: Duration,
}

fn ring(last_hops: Option<u8>) -> VecDeque<Attempt> {
    let first = last_hops.map_or(1, |hops| hops.saturating_add(2));
    let rings = (first..=TTL_THRESHOLD).step_by(2);
    let rings = rings.map(|ttl| (ttl, NODE_TRAVERSAL * 2 * u32::from(ttl + 2)));
    let floods = (0..=RREQ_RETRIES).map(|retry| (DIAMETER, NET_TRAVERSAL * (1 << retry)));
    rings
        .chain(floods)
        .map(|(ttl, wait)| Attempt {
            reach: Reach {
                ttl,
                ..Reach::everywhere(0)
            },
            wait,
        })
        .collect()
}

fn floods(failures: u8) -> VecDeque<Attempt> {
    let plan: &[_] = match failures {
        0 => &FLOODS,
        1..FAILURES_UNTIL_RARE => &FLOODS_AGAIN,
        _ => &FLOODS_RARE,
    };
    plan.iter()
        .map(|&(ms, repeats)| Attempt {
            reach: Reach::everywhere(repeats),
            wait: millis(ms),
        })
        .collect()
}

#[derive(Debug)]
struct Search {
    began: Instant,
    attempts: VecDeque<Attempt>,
    delayed: Duration,
    failures: u8,
    waiting: Vec<Packet>,
}

#[derive(Debug, Default)]
pub(super) struct Searches {
    running: BTreeMap<IpAddr, Search>,
    waiting_bytes: usize,
    /// How many searches in a row have failed, and when the last one did.
    failed: BTreeMap<IpAddr, (u8, Instant)>,
    /// RFC 3561's RREQ_RATELIMIT, twice: a scan of unknown addresses mustn't starve repairs.
    blind: Limit<10, 40>,
    repairs: Limit<10, 40>,
}

impl Searches {
    pub fn is_running(&self, destination: IpAddr) -> bool {
        self.running.contains_key(&destination)
    }

    pub fn waiting_packets(&self) -> usize {
        self.running
            .values()
            .map(|search| search.waiting.len())
            .sum()
    }

    pub fn allows_repair(&mut self, now: Instant) -> bool {
        self.repairs.allows(now)
    }

    fn end(&mut self, destination: IpAddr) -> Option<Search> {
        let search = self.running.remove(&destination)?;
        self.waiting_bytes -= search.waiting.iter().map(footprint).sum::<usize>();
        Some(search)
    }
}

fn footprint(packet: &Packet) -> usize {
    size_of::<Packet>() + packet.bytes.capacity()
}

impl Engine {
    /// Since when this node has been searching for `destination`, if it is.
    pub fn searching_since(&self, destination: IpAddr) -> Option<Instant> {
        let search = self.searches.running.get(&destination);
        search.map(|search| search.began)
    }

    pub(super) fn discover(&mut self, destination: IpAddr) {
        if self.has_route(destination) {
            let hops = self.was_reachable(destination).unwrap_or_default();
            self.out.notice(Notice::Found {
                destination,
                hops,
                after: Duration::ZERO,
            });
        } else if !(self.is_peer(destination) && self.search(destination)) {
            self.out.notice(Notice::NotFound { destination });
        }
    }

    /// Holds one of this host's packets until its destination is found. When the queue is full
    /// the newest is dropped, since the first packets of a flow matter most.
    pub(super) fn wait_for_route(&mut self, packet: Packet) {
        let size = footprint(&packet);
        let searching = self.search(packet.destination);
        let fits = self.searches.waiting_bytes + size <= self.settings.queue_bytes;
        match self.searches.running.get_mut(&packet.destination) {
            Some(search) if fits && search.waiting.len() < self.settings.queue_packets => {
                self.searches.waiting_bytes += size;
                search.waiting.push(packet);
            }
            _ => {
                self.out.counters.packets_dropped += 1;
                if !searching {
                    self.out.push(Action::Refuse(packet));
                }
            }
        }
    }

    fn was_reachable(&self, destination: IpAddr) -> Option<u8> {
        self.routes.get(&destination).and_then(|route| route.hops)
    }

    /// Starts a search unless one is running. False if there is no room for it.
    pub(super) fn search(&mut self, destination: IpAddr) -> bool {
        let now = self.now;
        if self.searches.is_running(destination) {
            return true;
        }
        let last_hops = self.was_reachable(destination);
        let room = if last_hops.is_some() {
            MOST_SEARCHES
        } else {
            MOST_BLIND_SEARCHES
        };
        if self.searches.running.len() >= room {
            return false;
        }
        let failed = self.searches.failed.remove(&destination);
        let failures = failed
            .filter(|&(_, at)| now - at < FAILURE_MEMORY)
            .map_or(0, |(count, _)| count);
        let mut attempts = if self.settings.expanding_ring {
            ring(last_hops)
        } else {
            floods(failures)
        };
        // On crowded air, a lost destination is first sought about where it was.
        if let Some((first, hops)) = attempts.front_mut().zip(last_hops)
            && failures == 0
            && self.is_crowded()
        {
            first.reach.ttl = first.reach.ttl.min(hops.saturating_add(2));
        }
        if let Some(heading) = self.first_heading(destination).filter(|_| failures == 0) {
            attempts.push_front(Attempt {
                reach: Reach {
                    heading: Some(heading),
                    ..Reach::everywhere(0)
                },
                wait: GEOGRAPHIC_WAIT,
            });
        }
        let search = Search {
            began: now,
            attempts,
            delayed: Duration::ZERO,
            failures,
            waiting: Vec::new(),
        };
        self.searches.running.insert(destination, search);
        self.out.counters.searches += 1;
        self.search_due(destination);
        true
    }

    pub(super) fn search_due(&mut self, destination: IpAddr) {
        let now = self.now;
        let known = self.was_reachable(destination).is_some();
        let searches = &mut self.searches;
        let Some(search) = searches.running.get_mut(&destination) else {
            return;
        };
        let Some(&attempt) = search
            .attempts
            .front()
            .filter(|_| search.delayed < MOST_DELAY)
        else {
            return self.search_failed(destination);
        };
        if !(if known {
            searches.repairs.allows(now)
        } else {
            searches.blind.allows(now)
        }) {
            search.delayed += LIMIT_POLL;
            return self
                .timers
                .arm(Timer::Search(destination), now + LIMIT_POLL);
        }
        search.attempts.pop_front();
        let wait = self.wait_after(attempt);
        self.timers.arm(Timer::Search(destination), now + wait);
        self.originate_request(destination, attempt.reach, Vec::new());
    }

    /// A flood takes longer on slow air, and one that is repeated too soon only crowds it more.
    fn wait_after(&self, Attempt { reach, wait }: Attempt) -> Duration {
        if !self.pace().is_slow() || reach.heading.is_some() {
            return wait;
        }
        let slow = (wait * 2).min(SLOW_WAIT);
        wait.max(if self.is_crowded() { slow * 2 } else { slow })
    }

    pub(super) fn search_succeeded(&mut self, destination: IpAddr) {
        let Some(search) = self.searches.end(destination) else {
            return;
        };
        self.timers.cancel(Timer::Search(destination));
        let hops = self.was_reachable(destination).unwrap_or_default();
        search
            .waiting
            .into_iter()
            .for_each(|packet| self.out.push(Action::Release(packet)));
        self.out.notice(Notice::Found {
            destination,
            hops,
            after: self.now - search.began,
        });
    }

    fn search_failed(&mut self, destination: IpAddr) {
        let now = self.now;
        let Some(search) = self.searches.end(destination) else {
            return;
        };
        self.searches
            .failed
            .retain(|_, &mut (_, at)| now - at < FAILURE_MEMORY);
        if self.searches.failed.len() < MOST_SEARCHES {
            self.searches
                .failed
                .insert(destination, (search.failures.saturating_add(1), now));
        }
        self.out.counters.searches_failed += 1;
        self.out.counters.packets_dropped += search.waiting.len() as u64;
        search
            .waiting
            .into_iter()
            .for_each(|packet| self.out.push(Action::Refuse(packet)));
        self.out.notice(Notice::NotFound { destination });
    }
}
