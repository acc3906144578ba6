//! Getting a request across the mesh: when to forward it, when to repeat it, when to hold back.

use std::time::Duration;

use super::request::{Pending, Requests, ReversePath, has_live_path};
use crate::engine::context::{Context, Expense, Timer};
use crate::engine::core::Core;
use crate::engine::link::{Links, Neighbor};
use crate::engine::rib::Terms;
use crate::engine::{Link, Recipient};
use crate::time::{Instant, millis, seconds};
use crate::util::RateLimit;
use crate::wire::{BootId, Message, Request, SeqNo};

/// A node that has heard this many neighbours send a request adds little by sending it too.
const COVERED: usize = 4;
/// With fewer than this, nobody else may make up for a lost broadcast.
const SPARSE: usize = 3;
/// Repeats that a node makes unasked, and at the origin's demand.
const OWN_REPEATS: u8 = 2;
const MAX_REPEATS: u8 = 3;
const REPEAT_AFTER: Duration = millis(15);
/// A copy waits this long for each hop's worth of extra cost, so that better ones overtake it.
const DELAY_PER_COST: Duration = millis(4);
const MAX_DELAY: Duration = millis(30);
/// A relay of last resort waits this long, so that any other path is found first.
const LAST_RESORT_DELAY: Duration = millis(120);
/// A later copy is forwarded too if its score is below this share of the best so far.
const MUCH_BETTER: f64 = 0.7;
/// The same where copies go by unicast, and cost little.
const BETTER: f64 = 0.85;
/// A neighbour that loses this share of broadcasts gets a request by unicast if it seems to have
/// missed it.
const LOSSY: f64 = 0.15;
const MAX_UNICASTS: usize = 4;
const MAX_HEARD: usize = 32;
/// How long after it was sent a request is shown to a neighbour that has just appeared.
const STILL_OPEN: Duration = millis(3500);

/// A request as this node last broadcast it.
#[derive(Clone, Debug)]
pub(super) struct Sent {
    pub request: Request,
    pub ttl: u8,
    at: Instant,
    /// An offer in it is void under any other boot id.
    boot: BootId,
}

impl Sent {
    pub fn unicast(&self, cx: &mut Context, to: Link) {
        let request = Message::Request(self.request.clone());
        cx.send(Recipient::Neighbor(to), self.ttl, request);
    }
}

/// This node's part in one request's flood.
#[derive(Debug, Default)]
pub(super) struct Flood {
    /// The neighbours that were heard sending the request, with the hops that it had come.
    heard: Vec<(Link, u8)>,
    relay_at: Option<Instant>,
    repeat_at: Option<Instant>,
    repeats: u8,
    sent: Option<Sent>,
    /// This node forwards the request, rather than having answered it.
    relaying: bool,
    /// It was last sent by unicast.
    is_sure: bool,
}

impl Flood {
    pub fn overheard(&mut self, from: Link, hops: u8) {
        if let Some((_, least)) = self.heard.iter_mut().find(|(link, _)| *link == from) {
            *least = hops.min(*least);
        } else if self.heard.len() < MAX_HEARD {
            self.heard.push((from, hops));
        }
    }

    pub fn has_heard(&self, link: Link) -> bool {
        self.heard.iter().any(|&(heard, _)| heard == link)
    }

    /// Whether a neighbour has a copy that one from here, with `hops` behind it, wouldn't beat.
    fn has_as_good(&self, link: Link, hops: u8) -> bool {
        (self.heard.iter())
            .any(|&(heard, theirs)| heard == link && theirs <= hops.saturating_add(1))
    }

    pub fn next(&self) -> Option<Instant> {
        self.relay_at.into_iter().chain(self.repeat_at).min()
    }

    fn sent(&self, cx: &Context) -> Option<&Sent> {
        self.sent.as_ref().filter(|sent| sent.boot == cx.boot())
    }

    /// The request goes out again with a new heading, and its repeats with it.
    pub fn start_over(&mut self) {
        self.repeats = 0;
    }

    /// Counts a try. True if it was the first.
    pub fn count_try(&mut self) -> bool {
        self.repeats += 1;
        self.repeats == 1
    }

    pub fn look_again(&mut self, cx: &Context) {
        self.repeat_at = Some(cx.now + cx.pace().stretch(REPEAT_AFTER));
    }

    /// Sends a request to every neighbour or, where that takes less air, to those on fast links.
    pub fn broadcast(&mut self, cx: &mut Context, links: &Links, request: Request, ttl: u8) {
        let is_first_try = demanded_repeats(&request) == 0 && self.repeats == 0;
        let may_unicast = cx.settings.adaptive_flood && is_first_try && request.heading.is_none();
        let message = Message::Request(request.clone());
        self.is_sure = true;
        for interface in cx.interfaces() {
            let each = may_unicast.then(|| links.instead_of_broadcast(cx, interface));
            let Some(mut each) = each.flatten() else {
                cx.send(Recipient::Broadcast(interface), ttl, message.clone());
                self.is_sure = false;
                continue;
            };
            each.retain(|&it| !self.has_as_good(it, request.hops));
            for link in each {
                cx.send(Recipient::Neighbor(link), ttl, message.clone());
            }
        }
        let (wait, jitter) = (cx.pace().stretch(REPEAT_AFTER), cx.jitter());
        let repeat_at = cx.now + wait + jitter + cx.random_up_to(jitter);
        if !self.is_sure && (cx.settings.adaptive_flood || request.heading.is_some()) {
            self.repeat_at = Some(repeat_at);
            cx.timers.arm(Timer::Request(request.key()), repeat_at);
        }
        self.sent = Some(Sent {
            request,
            ttl,
            at: cx.now,
            boot: cx.boot(),
        });
    }
}

/// Legacy nodes count on the routes that a request leaves behind.
pub(super) fn sets_reverse_routes(cx: &Context, links: &Links) -> bool {
    let mut legacy = links.iter().filter(|it| it.is_legacy());
    cx.settings.reverse_routes || legacy.any(|it| it.is_present(seconds(30), cx.now))
}

/// A copy has come from `from`: sets the time at which the best one is forwarded.
pub(super) fn schedule_relay(core: &mut Core, pending: &mut Pending, from: Link, first: bool) {
    let Core { cx, links, rib, .. } = core;
    let jitter = cx.jitter();
    let mut at = cx.now + cx.random_up_to(jitter);
    if (rib.relay_measures(cx, pending.request.destination)).last_resort {
        at = at + LAST_RESORT_DELAY;
    } else if let Some(neighbor) = links.get(from).filter(|_| cx.settings.adaptive_flood) {
        let extra = links.measures_in(cx, neighbor).cost.hops() - 1.0;
        at = at + DELAY_PER_COST.mul_f64(extra.max(0.0)).min(MAX_DELAY);
    }
    let flood = &mut pending.flood;
    flood.relaying |= first;
    // Only a delay that a poor link caused is cut short: the jitter must stay random.
    if flood.relaying && flood.relay_at.is_none_or(|set| set > at + jitter) {
        flood.relay_at = Some(at);
        cx.timers.arm(Timer::Request(pending.request.key()), at);
    }
}

/// Forwards a copy if it is time. Otherwise returns what was sent, if it is time to repeat that.
pub(super) fn due(core: &mut Core, pending: &mut Pending) -> Option<Sent> {
    let (flood, now) = (&mut pending.flood, core.cx.now);
    let repeat = flood.repeat_at.take_if(|at| *at <= now).is_some();
    if flood.relay_at.take_if(|at| *at <= now).is_none() {
        let is_needed = repeat && pending.replies.is_empty();
        return flood.sent(&core.cx).filter(|_| is_needed).cloned();
    }
    let index = copy_to_relay(&core.cx, pending).filter(|_| !is_covered(core, pending))?;
    let ReversePath { link, ttl, .. } = pending.copies[index];
    let request = extend(core, pending, index)?;
    if let Some(next) = known_way(core, pending, &request) {
        (core.cx).send(
            Recipient::Neighbor(next),
            ttl - 1,
            Message::Request(request),
        );
        return None;
    }
    pending
        .flood
        .broadcast(&mut core.cx, &core.links, request, ttl - 1);
    if copy_to_relay(&core.cx, pending).is_some() {
        schedule_relay(core, pending, link, false);
    }
    None
}

/// On slow air, a first search follows a working path from the first relay that has one.
fn known_way(
    Core { cx, links, rib, .. }: &Core,
    pending: &Pending,
    request: &Request,
) -> Option<Link> {
    let is_first = pending.request.destination_sequence.is_none() && demanded_repeats(request) == 0;
    let is_short = cx.settings.adaptive_flood && cx.slowdown() > 2.0;
    let route = rib
        .get(request.destination)
        .filter(|_| is_first && is_short)?;
    let is_live = has_live_path(route, request, &request.trail.as_ref()?.nodes, cx.now);
    Some(route.best(cx, links).filter(|_| is_live)?.path.link())
}

fn copy_to_relay(cx: &Context, pending: &Pending) -> Option<usize> {
    let relayed: Vec<_> = pending.copies.iter().filter(|copy| copy.relayed).collect();
    // Further copies are for further replies, which a crowded channel doesn't get. By unicast, each
    // would cost as much as the first.
    let allowance = if cx.affords(Expense::Redundancy) && !pending.flood.is_sure {
        cx.settings.request_copies.into()
    } else {
        1
    };
    let passes_better = (cx.settings.adaptive_flood
        && (pending.flood.is_sure
            || cx.affords(Expense::Refinement) && cx.affords(Expense::Redundancy)))
        || cx.settings.destination_waits;
    let bar = if pending.flood.is_sure {
        BETTER
    } else {
        MUCH_BETTER
    };
    pending.best_copy(|copy| {
        let another_list = relayed.len() < allowance
            && (relayed.iter()).all(|old| copy.hops() <= old.hops().saturating_add(1));
        let much_better = passes_better
            && relayed.len() <= allowance + usize::from(pending.flood.is_sure)
            && (relayed.iter()).all(|old| copy.score < old.score * bar);
        !copy.relayed && copy.ttl > 1 && (another_list || much_better)
    })
}

fn demanded_repeats(request: &Request) -> u8 {
    request.trail.as_ref().map_or(0, |trail| trail.repeats)
}

fn is_covered(Core { cx, links, .. }: &Core, Pending { request, flood, .. }: &Pending) -> bool {
    let heard = flood.heard.len();
    let enough = match cx.affords(Expense::Redundancy) {
        true => heard >= COVERED && demanded_repeats(request) == 0,
        false => heard >= COVERED / 2,
    };
    // A few others can't be trusted to reach a destination that is this node's neighbour.
    let is_needed = || heard < 2 * COVERED && links.iter().any(|it| it.node == request.destination);
    let is_cheap = || {
        cx.interfaces()
            .all(|it| links.instead_of_broadcast(cx, it).is_some())
    };
    cx.settings.adaptive_flood && enough && !is_needed() && !is_cheap()
}

/// The request as this node forwards its copy number `index`.
pub(super) fn extend(core: &mut Core, pending: &mut Pending, index: usize) -> Option<Request> {
    let Core { cx, links, rib, .. } = core;
    let copy = pending.copies.get_mut(index)?;
    copy.relayed = true;
    let (mut request, mut trail) = (pending.request.clone(), copy.trail.clone());
    // The reply must be of use here, and it may go back by any copy.
    let needed_here = rib.get(request.destination).and_then(|route| {
        let own = route.paths.advertised()?.sequence;
        let is_live = has_live_path(route, &request, &trail.nodes, cx.now);
        Some(if is_live { own } else { own.next() })
    });
    let needs = pending.copies.iter().map(|copy| copy.trail.wanted);
    trail.wanted = needs.fold(needed_here.unwrap_or_default(), SeqNo::max);
    trail.measures = (trail.measures).then(&rib.relay_measures(cx, request.destination));
    trail.nodes.push(cx.address);
    request.hops = trail.measures.hops;
    request.destination_sequence = (trail.wanted.0 > 0).then(|| trail.wanted.short());
    request.trail = Some(trail);
    if sets_reverse_routes(cx, links) {
        request.reverse = rib.offer(cx, links, request.origin, Terms::BROADCAST);
    }
    Some(request)
}

/// Broadcasts get no retries from the radio, so they get them here.
#[derive(Debug, Default)]
pub(super) struct Repeater {
    broadcasts: RateLimit<20, 100>,
    unconfirmed_unicasts: RateLimit<10, 100>,
}

impl Repeater {
    pub fn repeat(&mut self, Core { cx, links, .. }: &mut Core, flood: &mut Flood, sent: Sent) {
        let (now, refines, hops) = (cx.now, cx.affords(Expense::Refinement), sent.request.hops);
        let is_crowded = !cx.affords(Expense::Redundancy);
        let is_unheard =
            |it: &Neighbor, span| it.is_present(span, now) && !flood.has_heard(it.link);
        if flood.repeats == 0 && flood.heard.len() < 2 * COVERED && refines && !is_crowded {
            let missed = links.iter().filter(|it| {
                is_unheard(it, seconds(10)) && !it.is_legacy() && it.estimate.loss_out(now) > LOSSY
            });
            for neighbor in missed.take(MAX_UNICASTS) {
                if neighbor.is_confirmed() || self.unconfirmed_unicasts.take(now) {
                    sent.unicast(cx, neighbor.link);
                }
            }
        }
        let went_on = flood.heard.iter().any(|&(_, theirs)| theirs > hops);
        let is_alone = !went_on && flood.heard.len() < SPARSE;
        let own = if is_alone { OWN_REPEATS } else { 0 };
        let limit = match refines {
            _ if is_crowded => 0,
            false => 1,
            true => MAX_REPEATS,
        };
        if flood.repeats < own.max(demanded_repeats(&sent.request)).min(limit)
            && self.broadcasts.take(now)
        {
            flood.repeats += 1;
            flood.broadcast(cx, links, sent.request, sent.ttl);
        }
    }

    /// A neighbour has just started or come into range, and may be what a search is missing.
    pub fn share_with(&mut self, cx: &mut Context, requests: &Requests, link: Link) {
        if !cx.settings.adaptive_flood || !cx.affords(Expense::Refinement) {
            return;
        }
        let open = requests.unanswered().filter(|it| !it.flood.has_heard(link));
        let recent = (open.filter_map(|it| it.flood.sent(cx)))
            .filter(|sent| sent.request.heading.is_none() && cx.now - sent.at < STILL_OPEN);
        for sent in recent.take(MAX_UNICASTS).collect::<Vec<_>>() {
            if self.unconfirmed_unicasts.take(cx.now) {
                sent.unicast(cx, link);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{link, node, request, sent};

    /// What this node forwards of a request that it has heard from `senders`.
    fn forwarded(senders: &[u8]) -> Vec<Message> {
        let (mut core, request) = (Core::with_neighbors(senders), request(senders[0], 9));
        let (mut requests, from) = (Requests::new(&mut core.cx), link(senders[0]));
        let pending = requests.open(&mut core.cx, &request, false).unwrap();
        pending.add_copy(ReversePath::of(&core, from, 5, &request).unwrap(), &request);
        schedule_relay(&mut core, pending, from, true);
        (senders.iter()).for_each(|&it| pending.flood.overheard(link(it), 1));
        core.cx.now = pending.flood.next().unwrap();
        due(&mut core, pending);
        sent(&mut core.cx)
    }

    #[test]
    fn a_request_is_forwarded_unless_enough_neighbours_have_done_so() {
        let [Message::Request(request)] = &forwarded(&[2, 3, 4])[..] else {
            panic!("it wasn't forwarded once")
        };
        assert_eq!(request.trail.as_ref().unwrap().nodes, [node(1)]);
        assert_eq!(forwarded(&[2, 3, 4, 5]), []);
    }
}
