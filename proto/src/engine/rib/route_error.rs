//! Broken paths, and route errors (RFC 3561, 6.11), which also say from which packet on the node
//! upstream should send data again.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::{Cause, Path, Rib, Route};
use crate::engine::context::Context;
use crate::engine::link::Links;
use crate::engine::{Link, Packet};
use crate::time::{Instant, millis, seconds};
use crate::util::RateLimit;
use crate::wire::{Message, Resend, RouteError, Unreachable};

/// Destinations in one message, so that it fits a frame with IPv6 addresses too.
const MAX_LISTED: usize = 24;
/// The least time between errors about one destination to one neighbour.
const SPACING: Duration = millis(15);
/// A break further back than this is beyond any neighbour's cache.
const BREAK_MEMORY: Duration = seconds(1);
/// After two breaks within the first time, a path is most likely broken too unless it was confirmed
/// within the second. A slow radio takes longer to find that out than to search.
const CHURN: (Duration, Duration) = (seconds(15), millis(1500));
/// How many neighbours are told by unicast that this node is stopping.
const MAX_FAREWELLS: usize = 32;

/// The first packet that may not have got through, and when it was here.
#[derive(Clone, Copy, Debug)]
pub struct BreakPoint {
    pub fingerprint: u32,
    pub at: Instant,
}

impl BreakPoint {
    pub fn of(packet: &Packet, at: Instant) -> Self {
        let fingerprint = packet.fingerprint;
        Self { fingerprint, at }
    }

    fn as_resend(self, cx: &Context) -> Resend {
        Resend {
            fingerprint: self.fingerprint,
            age: cx.now - self.at,
        }
    }
}

impl Route {
    /// Keeps the earliest point of a break that is still going on.
    pub(super) fn note_break(&mut self, cx: &Context, point: Option<BreakPoint>) {
        let current = (self.break_point).filter(|old| cx.now - old.at < BREAK_MEMORY);
        self.break_point = current.into_iter().chain(point).min_by_key(|it| it.at);
    }
}

/// Gathered while one input is handled, so that a broken link makes one message to each neighbour.
#[derive(Debug, Default)]
pub(super) struct Errors {
    /// None stands for a broadcast.
    queued: BTreeMap<Option<Link>, Vec<Unreachable>>,
    /// Single packets that went no further, though the path stands.
    dropped: BTreeMap<Link, Vec<Unreachable>>,
    drops: RateLimit<100, 256>,
    /// Rates for routes that were in use, and for anything else that a neighbour may provoke.
    withdrawals: RateLimit<100, 200>,
    refusals: RateLimit<10, 20>,
}

impl Rib {
    /// The destinations that have a path through `link`, without the neighbour if `relayed_only`.
    pub fn destinations_through(&self, link: Link, relayed_only: bool) -> Vec<IpAddr> {
        let counts = |route: &Route| {
            (route.paths.get(link)).is_some_and(|path| !relayed_only || path.is_relayed())
        };
        let through = self.iter().filter(|(_, route)| counts(route));
        through.map(|(&destination, _)| destination).collect()
    }

    /// Takes the path through `link` out of the route. The packets from `point` on came from other
    /// nodes and may be lost. True if the path was active or a standby.
    pub fn break_path(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: IpAddr,
        link: Link,
        point: Option<BreakPoint>,
        cause: Cause,
    ) -> bool {
        let Some(route) = self.routes.get_mut(&destination) else {
            return false;
        };
        if route.paths.is_installed(link) {
            if cx.pace().is_slow() && route.broke_within(cx, CHURN.0) {
                let is_fresh = |it: &Path| cx.now - it.claim.confirmed < CHURN.1;
                route.paths.retain(|it| it.link() == link || is_fresh(it));
            }
            (route.left, route.counterflow) = (Some((link, cx.now)), None);
        }
        // If no path is left, the route error that follows passes this on.
        route.note_break(cx, point);
        let was_kept = route.paths.get(link).is_some_and(|path| path.is_kept());
        if cause.withdraws_path() {
            route.paths.remove(link);
        }
        let was_routed = route.paths.is_routed();
        self.choose(cx, links, destination, cause);
        // The route went earlier, and the errors that said so knew nothing of these packets.
        if point.is_some() && !was_routed && !self.has_route(destination) {
            self.withdraw(cx, destination);
        }
        was_kept
    }

    /// Forgets one destination's paths through `links`. [`Self::break_path`] must follow.
    pub fn forget_paths(&mut self, destination: IpAddr, links: &[Link]) {
        self.update(destination, |route| {
            route.paths.retain(|path| !links.contains(&path.link()))
        });
    }

    /// Forgets every path through a link, after they have been broken.
    pub fn forget_link(&mut self, link: Link) {
        (self.routes.values_mut()).for_each(|route| route.paths.remove(link));
    }

    fn unreachable(&self, cx: &Context, destination: IpAddr) -> Unreachable {
        let point = self.get(destination).and_then(|route| route.break_point);
        Unreachable {
            destination,
            // Legacy nodes want the number raised; manetd takes no number from a route error.
            sequence: self.highest_known(destination).next().short(),
            resend: point.map(|point| point.as_resend(cx)),
        }
    }

    fn queue_error(&mut self, cx: &Context, to: Option<Link>, destination: IpAddr) {
        let lost = self.unreachable(cx, destination);
        self.errors.queued.entry(to).or_default().push(lost);
    }

    /// Tells every neighbour that may be sending through this node to stop.
    pub(super) fn withdraw(&mut self, cx: &Context, destination: IpAddr) {
        let lost = self.unreachable(cx, destination);
        let route = self.routes.get_mut(&destination).into_iter();
        for precursor in route.flat_map(|route| route.precursors.current(cx.now)) {
            if self.errors.withdrawals.take(cx.now) {
                precursor.warned = Some(cx.now);
                let queue = self.errors.queued.entry(Some(precursor.link));
                queue.or_default().push(lost.clone());
            }
        }
    }

    /// A packet has come for a destination that this node has no route to.
    pub fn cannot_forward(&mut self, cx: &mut Context, from: Option<Link>, packet: &Packet) {
        let (now, destination) = (cx.now, packet.destination);
        // After a restart there is no entry, and the break point needs one.
        if self.get(destination).is_none() && !self.errors.refusals.take(now) {
            return;
        }
        let Some(route) = self.entry(cx, destination) else {
            return;
        };
        route.note_break(cx, Some(BreakPoint::of(packet, now)));
        let Some(link) = from else {
            return self.refuse(cx, None, destination);
        };
        let precursor = route.precursors.note(link, now);
        if !cx.within(precursor.warned, SPACING) {
            precursor.warned = Some(now);
            if self.errors.withdrawals.take(now) {
                self.queue_error(cx, from, destination);
            }
        }
    }

    /// Says that there is no path to `destination` through this node.
    pub fn refuse(&mut self, cx: &Context, to: Option<Link>, destination: IpAddr) {
        if self.errors.refusals.take(cx.now) {
            self.queue_error(cx, to, destination);
        }
    }

    /// Tells a neighbour that one packet was dropped here or further on.
    pub fn report_drop(&mut self, cx: &Context, to: Link, destination: IpAddr, packet: BreakPoint) {
        if self.errors.drops.take(cx.now) {
            let lost = Unreachable {
                resend: Some(packet.as_resend(cx)),
                ..self.unreachable(cx, destination)
            };
            self.errors.dropped.entry(to).or_default().push(lost);
        }
    }

    /// The same, to each neighbour that the packet may have come from.
    pub fn report_drop_upstream(&mut self, cx: &Context, destination: IpAddr, packet: BreakPoint) {
        let route = self.get(destination).into_iter();
        let senders = route.flat_map(|it| it.precursors.senders(cx));
        for link in senders.map(|it| it.link).collect::<Vec<_>>() {
            self.report_drop(cx, link, destination, packet);
        }
    }

    pub fn flush_errors(&mut self, cx: &mut Context, links: &Links) {
        let broken = std::mem::take(&mut self.errors.queued).into_iter();
        let mut dropped = std::mem::take(&mut self.errors.dropped);
        dropped.retain(|&link, _| links.is_manetd(link));
        let dropped = dropped.into_iter().map(|(to, it)| (Some(to), it, true));
        for (to, lost, no_delete) in broken.map(|(to, it)| (to, it, false)).chain(dropped) {
            let neighbor = to.and_then(|link| links.get(link));
            if neighbor.is_some_and(|neighbor| links.has_gone(cx, neighbor)) {
                continue;
            }
            for some in lost.chunks(MAX_LISTED) {
                let error = Message::Error(RouteError {
                    no_delete,
                    unreachable: some.to_vec(),
                });
                match to {
                    Some(link) => cx.unicast(link, error),
                    None => cx.broadcast(1, &error),
                }
            }
        }
    }

    /// Tells the neighbours that this node is stopping, and removes its routes.
    pub fn shut_down(&mut self, cx: &mut Context, links: &Links) {
        cx.begin_leaving();
        let routed: Vec<_> = self.routed().collect();
        let own = Unreachable {
            destination: cx.address,
            sequence: cx.sequence().short(),
            resend: None,
        };
        let others = routed.iter().map(|&it| self.unreachable(cx, it));
        let all = [own.clone()].into_iter().chain(others).collect();
        self.errors.queued.insert(None, all);
        // A broadcast may be lost, and those who send data here are the ones that must know.
        let present = links.iter().filter(|it| it.is_present(seconds(5), cx.now));
        for neighbor in present.take(MAX_FAREWELLS) {
            (self.errors.queued).insert(Some(neighbor.link), vec![own.clone()]);
        }
        self.flush_errors(cx, links);
        for destination in routed {
            cx.set_route(destination, Vec::new());
        }
    }
}
