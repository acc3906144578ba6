//! Route errors (RFC 3561, 6.11), which also say how far back to send data again.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::data_cache::Since;
use super::rate::Limit;
use super::route::Route;
use super::{Action, Engine, Link, Packet};
use crate::time::{Instant, millis, seconds, within};
use crate::wire::{Message, Resend, RouteError, Unreachable};

/// Destinations in one message, so that it fits a frame with IPv6 addresses too.
const MOST_LISTED: usize = 24;
/// The least time between errors about one destination to one neighbour.
const SPACING: Duration = millis(15);
/// A break further back than this is beyond any neighbour's cache.
const BREAK_MEMORY: Duration = seconds(1);
/// Allowed for a route error's own journey, when the packet that it names isn't found.
const JOURNEY: Duration = millis(10);
/// Neighbours that are told by unicast that this node is stopping.
const MOST_FAREWELLS: usize = 32;

/// The first packet that may not have got through, and when it was here.
#[derive(Clone, Copy, Debug)]
pub(super) struct BreakPoint {
    pub fingerprint: u32,
    pub at: Instant,
}

impl Route {
    /// Keeps the earliest point of a break that is still going on.
    pub fn note_break(&mut self, point: Option<BreakPoint>, now: Instant) {
        let current = self.break_point.filter(|old| now - old.at < BREAK_MEMORY);
        self.break_point = current
            .into_iter()
            .chain(point)
            .min_by_key(|point| point.at);
    }
}

/// Gathered while one input is handled, so that a broken link makes one message to each neighbour.
#[derive(Debug, Default)]
pub(super) struct Errors {
    /// None stands for a broadcast.
    queued: BTreeMap<Option<Link>, Vec<Unreachable>>,
    /// For routes that were in use, and for anything else that a neighbour may provoke.
    withdrawals: Limit<100, 200>,
    refusals: Limit<10, 20>,
}

impl Engine {
    fn unreachable(&self, destination: IpAddr) -> Unreachable {
        let point = self
            .routes
            .get(&destination)
            .and_then(|route| route.break_point);
        Unreachable {
            destination,
            // Plain nodes want the number raised; manetd takes no number from a route error.
            sequence: self.highest_known(destination).next().short(),
            resend: point.map(|point| Resend {
                fingerprint: point.fingerprint,
                age: self.now - point.at,
            }),
        }
    }

    /// Tells every neighbour that may be sending through this node to stop.
    pub(super) fn withdraw(&mut self, destination: IpAddr) {
        let (now, lost) = (self.now, self.unreachable(destination));
        let slow = self.pace().is_slow();
        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        for precursor in route.precursors.current(now) {
            // On a slow radio, those that only keep the path in reserve find out when they try it.
            let sends = within(precursor.data, self.settings.active_timeout, now);
            if (sends || !slow) && self.errors.withdrawals.allows(now) {
                precursor.warned = Some(now);
                self.errors
                    .queued
                    .entry(Some(precursor.link))
                    .or_default()
                    .push(lost.clone());
            }
        }
    }

    /// A packet has come for a destination that this node can't or won't forward to.
    pub(super) fn cannot_forward(&mut self, from: Option<Link>, packet: &Packet) {
        let (now, destination) = (self.now, packet.destination);
        // After a restart there is no entry, and the break point needs one.
        if self.routes.contains_key(&destination) || self.errors.refusals.allows(now) {
            let Some(route) = self.route_entry(destination) else {
                return;
            };
            route.note_break(
                Some(BreakPoint {
                    fingerprint: packet.fingerprint,
                    at: now,
                }),
                now,
            );
            if let Some(link) = from {
                let precursor = route.precursors.note(link, now);
                if within(precursor.warned, SPACING, now) {
                    return;
                }
                precursor.warned = Some(now);
                if self.errors.withdrawals.allows(now) {
                    let lost = self.unreachable(destination);
                    self.errors.queued.entry(from).or_default().push(lost);
                }
            } else {
                self.refuse(None, destination);
            }
        }
    }

    /// Says that there is no way to `destination` through this node.
    pub(super) fn refuse(&mut self, to: Option<Link>, destination: IpAddr) {
        if self.errors.refusals.allows(self.now) {
            let lost = self.unreachable(destination);
            self.errors.queued.entry(to).or_default().push(lost);
        }
    }

    pub(super) fn flush_errors(&mut self) {
        for (to, lost) in std::mem::take(&mut self.errors.queued) {
            let neighbor = to.and_then(|link| self.neighbors.get(&link));
            if neighbor.is_some_and(|neighbor| self.has_gone(neighbor)) {
                continue;
            }
            for some in lost.chunks(MOST_LISTED) {
                let error = Message::Error(RouteError {
                    no_delete: false,
                    unreachable: some.to_vec(),
                });
                match to {
                    Some(link) => self.out.unicast(link, error),
                    None => self.out.broadcast(1, &error),
                }
            }
        }
    }

    /// A route error removes the paths through its sender, and nothing else.
    pub(super) fn on_route_error(&mut self, from: Link, error: RouteError) {
        self.key_packet();
        let journey = JOURNEY
            + self
                .neighbors
                .get(&from)
                .map_or(Duration::ZERO, |next| next.patience());
        let links = [self.parallel_links(from), vec![from]].concat();
        for lost in error.unreachable.iter().filter(|_| !error.no_delete) {
            let since = lost.resend.map(|Resend { fingerprint, age }| {
                Since::Packet(BreakPoint {
                    fingerprint,
                    at: self.now - age - journey,
                })
            });
            // All at once, so that traffic doesn't move from one of its links to the next.
            if let Some(route) = self.routes.get_mut(&lost.destination) {
                (route.paths).retain(|path| path.link == from || !links.contains(&path.link));
            }
            for &link in links.iter().rev() {
                let why = "the path broke further on";
                self.path_broke(lost.destination, link, since, true, why);
            }
        }
    }

    /// Tells the neighbours that this node is stopping, and removes its routes.
    pub(super) fn say_goodbye(&mut self) {
        let now = self.now;
        self.out.leaving = true;
        let routed = self
            .routes
            .iter()
            .filter(|(_, route)| route.paths.is_routed());
        let routed: Vec<_> = routed.map(|(&destination, _)| destination).collect();
        let own = Unreachable {
            destination: self.address,
            sequence: self.sequence.current().short(),
            resend: None,
        };
        let others = routed
            .iter()
            .map(|&destination| self.unreachable(destination));
        self.errors
            .queued
            .insert(None, [own.clone()].into_iter().chain(others).collect());
        // A broadcast may be lost, and those who send data here are the ones that must know.
        let present = self
            .neighbors
            .iter()
            .filter(|(_, neighbor)| neighbor.is_present(seconds(5), now));
        for (&link, _) in present.take(MOST_FAREWELLS) {
            self.errors.queued.insert(Some(link), vec![own.clone()]);
        }
        self.flush_errors();
        for destination in routed {
            self.out.push(Action::SetRoute {
                destination,
                next_hops: Vec::new(),
            });
        }
    }
}
