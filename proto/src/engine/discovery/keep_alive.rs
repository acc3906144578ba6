//! Checks: requests that follow a known path by unicast. Their replies keep standby paths alive
//! and measures current, and fetch a new sequence number without a flood.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::request::Requests;
use crate::engine::context::{DIAMETER, Expense};
use crate::engine::core::Core;
use crate::engine::rib::{Obstacle, Path, Rated};
use crate::engine::{Link, LinkState, Recipient};
use crate::time::{Instant, millis, seconds};
use crate::util::Backoff;
use crate::wire::{Label, Message, SeqNo};

/// The age at which a path is checked, for a destination with a busy flow and with a slow one.
const BUSY_INTERVAL: Duration = seconds(2);
const SLOW_INTERVAL: Duration = seconds(4);
/// Packets a second from which a flow is busy.
const BUSY: f64 = 8.0;
/// Relays wait longer than the source, whose check refreshes their main path on its way.
const RELAY_DELAY: Duration = millis(500);
const RETRY: Duration = millis(400);
/// An unfeasible path is worth a new number if its score is below this share of the best.
const WORTH_RENEWING: f64 = 0.75;
const RENEWAL_SPACING: Duration = seconds(1);

impl Requests {
    /// Checks the paths that are due. Returns the next hops of those that have failed too many.
    pub fn check_due_paths(&mut self, core: &mut Core, destination: IpAddr) -> Vec<Link> {
        let (cx, Some(route)) = (&core.cx, core.rib.get(destination)) else {
            return Vec::new();
        };
        let busy = route.rate.get(cx.now) >= BUSY;
        let usual = if busy { BUSY_INTERVAL } else { SLOW_INTERVAL };
        let interval = match route.is_source(cx) {
            true => usual,
            false if cx.affords(Expense::Refinement) => usual + RELAY_DELAY,
            false => Duration::MAX,
        };
        // Paths that were found together tend to break together. With no cache to make up for it,
        // each stale one would cost a packet in turn.
        let broke = route.broke_at().filter(|_| !cx.settings.data_cache);
        let due = route.paths.kept().filter(|path| {
            let is_retry = path.is_being_rechecked();
            let spacing = if is_retry { RETRY } else { interval / 2 };
            let checked = path.last_check.map(|(at, _)| at);
            broke > checked.max(Some(path.claim.confirmed))
                || cx.now - path.claim.confirmed >= interval && !cx.within(checked, spacing)
        });
        let (dead, alive): (Vec<_>, Vec<_>) = due.partition(|path| path.is_dead(cx.now));
        let links = |paths: Vec<&Path>| paths.into_iter().map(Path::link).collect::<Vec<_>>();
        let (dead, wanted) = (links(dead), route.paths.advertised_number());
        for link in links(alive) {
            self.check(core, destination, link, wanted);
        }
        dead
    }

    /// Before this node takes the number `wanted`, has it sent along the paths that carry traffic,
    /// which would be unfeasible without it. True while some still lack it.
    pub fn renew_paths(&mut self, core: &mut Core, destination: IpAddr, wanted: SeqNo) -> bool {
        let Core { cx, links, rib, .. } = &*core;
        let route = rib.get(destination).filter(|it| it.is_in_use(cx));
        let route = route.filter(|_| cx.settings.keep_alive);
        let active = route.into_iter().flat_map(|route| route.paths.active());
        let lagging =
            active.filter(|it| links.is_manetd(it.link()) && it.label().sequence < wanted);
        let lagging: Vec<_> = lagging.map(|path| (path.link(), path.last_check)).collect();
        for &(link, last) in &lagging {
            if last.is_none_or(|(at, asked)| asked < wanted || core.cx.now - at >= RETRY) {
                self.check(core, destination, link, wanted);
            }
        }
        !lagging.is_empty()
    }

    fn check(&mut self, core: &mut Core, destination: IpAddr, link: Link, wanted: SeqNo) {
        let Core { cx, links, rib, .. } = core;
        // A legacy node would flood it.
        if links
            .get(link)
            .is_some_and(|it| !it.is_legacy() && it.state != LinkState::Lost)
        {
            rib.note_check(cx, destination, link, wanted);
            links.note_check(cx, link);
            let check = Message::Check(self.make(cx, destination, wanted));
            cx.send(Recipient::Neighbor(link), DIAMETER, check);
        }
    }
}

/// The paths that the label rule bars, each with whether it is much better than those in use.
fn unfeasible(Core { cx, links, rib, .. }: &Core, destination: IpAddr) -> Vec<(&Path, bool)> {
    let rated = (rib.get(destination)).map_or_else(Vec::new, |route| route.rate(cx, links));
    let Some(best) = rated.iter().find(|it| it.path.is_active()) else {
        return Vec::new();
    };
    let is_barred = |it: &&Rated| it.obstacle == Some(Obstacle::Unfeasible);
    let (barred, bar) = (rated.iter().filter(is_barred), best.score * WORTH_RENEWING);
    barred.map(|it| (it.path, it.score < bar)).collect()
}

pub(super) fn is_unfeasible_yet_better(core: &Core, destination: IpAddr, link: Link) -> bool {
    (unfeasible(core, destination).iter()).any(|&(path, better)| better && path.link() == link)
}

/// By destination: the link by which its packets come, when that was last asked for a path, and how
/// often it has been.
#[derive(Debug, Default)]
pub(super) struct Retracing(BTreeMap<IpAddr, (Link, Instant, u32)>);

impl Retracing {
    pub fn retire(&mut self, destination: IpAddr) {
        self.0.remove(&destination);
    }

    /// Sends a check back along the destination's packets, unless the route leads that way already.
    pub fn seek(&mut self, core: &mut Core, requests: &mut Requests, destination: IpAddr) {
        let (cx, route) = (&core.cx, core.rib.get(destination));
        let Some((route, link)) = route.and_then(|it| Some((it, it.counterflow(cx)?))) else {
            return;
        };
        if route.paths.get(link).is_some_and(Path::is_active) {
            return self.retire(destination);
        }
        let last = self.0.get(&destination).filter(|it| it.0 == link);
        let (at, tries) = last.map_or((None, 0), |&(_, at, tries)| (Some(at), tries));
        if !cx.within(at, Backoff::up_to(seconds(60)).by(4).wait(RETRY, tries)) {
            self.0.insert(destination, (link, cx.now, tries + 1));
            // A new number, since the nodes on that way may rank above this one.
            requests.check(core, destination, link, route.highest.next());
        }
    }
}

/// When a new number was last asked for to make a better path feasible, by destination.
#[derive(Debug, Default)]
pub(super) struct Renewals(BTreeMap<IpAddr, Instant>);

impl Renewals {
    pub fn retire(&mut self, destination: IpAddr) {
        self.0.remove(&destination);
    }

    /// Asks for a number under which a better path, or a missing spare, would be feasible.
    pub fn seek(&mut self, core: &mut Core, requests: &mut Requests, destination: IpAddr) {
        let cx = &core.cx;
        let Some(paths) = core.rib.get(destination).map(|route| &route.paths) else {
            return;
        };
        let too_soon = cx.within(self.0.get(&destination).copied(), RENEWAL_SPACING);
        let Some(Label { sequence: own, .. }) = paths.advertised().filter(|_| !too_soon) else {
            return;
        };
        let has_room =
            paths.kept().count() < cx.settings.max_paths.into() && cx.affords(Expense::Refinement);
        for (path, better) in unfeasible(core, destination) {
            // One that merely lags behind this node's number needs no new one.
            let behind = path.label().sequence < own;
            let wanted = if behind { own } else { own.next() };
            let untried = path.last_check.is_none_or(|(_, asked)| asked < wanted);
            if better {
                self.0.insert(destination, cx.now);
            }
            if better || (behind && has_room && untried) {
                return requests.check(core, destination, path.link(), wanted);
            }
        }
    }
}
