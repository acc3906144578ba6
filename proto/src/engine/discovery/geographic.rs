//! RFTA's requests, which go from node to node towards the destination's position by GPSR. They
//! are broadcast, so that bystanders learn where the path's nodes are and can offer detours.

use std::net::IpAddr;
use std::time::Duration;

use super::flood::{self, Sent};
use super::request::Pending;
use crate::engine::Link;
use crate::engine::context::Context;
use crate::engine::core::Core;
use crate::engine::link::Links;
use crate::engine::mobility::gpsr::{self, Point};
use crate::metric::Motion;
use crate::time::seconds;
use crate::wire::{Heading, Perimeter, Request};

/// Where hellos stop, neighbours' positions are old, and a short flood costs little. A
/// destination nearer than this many ranges is then flooded for.
const FAR: f64 = 3.0;
/// The hops of the flood that looks for a destination which isn't where it was.
const NEARBY: u8 = 3;
/// Times that one request may pass one node, as it goes into dead ends and comes back.
const MAX_VISITS: usize = 8;
/// A neighbour whose link would break sooner than this is a last choice.
const TOO_BRIEF: Duration = seconds(2);

/// A request as it came: from whom (none at the origin), and with what heading.
type Visit = (Option<Link>, Heading);
/// A neighbour with whether it will stay in range, and its offset.
type Placed = ((IpAddr, bool), Point);

/// One request's passages through this node.
#[derive(Debug, Default)]
pub(super) struct Visits {
    seen: Vec<Visit>,
    /// Neighbours that were handed the request and didn't forward it.
    failed: Vec<IpAddr>,
}

/// What becomes of a request here.
enum Onward {
    To(Heading),
    /// Geometry can't help: flood it, for at most so many hops.
    Flood(u8),
    /// It has gone all the way round, so there is no path.
    Nowhere,
}

/// The heading for a request from this node, if positions can guide it.
pub(super) fn first_heading(core: &Core, destination: IpAddr) -> Option<Heading> {
    let Core { cx, links, .. } = core;
    let direct = links.iter().filter(|it| it.node == destination);
    let directly = direct.filter_map(|it| it.track.sighting());
    let target = core.locations.predict(cx, destination, directly)?;
    let far = cx.motion()?.distance(&target) >= FAR * links.range().metres(cx);
    let heading = Heading {
        target: target.fix(),
        next: cx.address,
        perimeter: None,
    };
    (cx.settings.geographic && (far || !cx.settings.adaptive_hellos)).then_some(heading)
}

/// The neighbours that should be in range now.
fn neighbors_around(cx: &Context, links: &Links, here: &Motion, without: &[IpAddr]) -> Vec<Placed> {
    let silence = match cx.settings.adaptive_hellos {
        true => Duration::MAX,
        false => cx.settings.hello_interval * 4,
    };
    let present = links.iter().filter(|it| it.is_present(silence, cx.now));
    let candidates = present.filter(|it| !without.contains(&it.node));
    let placed = candidates.filter_map(|neighbor| {
        let there = neighbor.track.sighting()?.reckoned(cx.now)?;
        let lasts = here.time_in_range(&there, links.range().reach(cx, &neighbor.track));
        let lasting = lasts.is_none_or(|time| time >= TOO_BRIEF);
        (lasts != Some(Duration::ZERO)).then(|| ((neighbor.node, lasting), here.offset_of(&there)))
    });
    placed.collect()
}

/// Where the request goes from its latest visit.
fn onward(Core { cx, links, .. }: &Core, destination: IpAddr, visits: &Visits) -> Onward {
    let Some(&(from, heading)) = visits.seen.last() else {
        return Onward::Nowhere;
    };
    let (Some(here), Some(target)) = (cx.motion(), Motion::of(heading.target)) else {
        return Onward::Flood(u8::MAX);
    };
    let all = neighbors_around(cx, links, &here, &visits.failed);
    let to = |next, perimeter| {
        Onward::To(Heading {
            next,
            perimeter,
            ..heading
        })
    };
    let place_of = |node| Some(all.iter().find(|((it, _), _)| *it == node)?.1);
    if place_of(destination).is_some() {
        return to(destination, None);
    }
    if all.is_empty() || !cx.settings.geographic {
        return Onward::Flood(u8::MAX);
    }
    let (left, goal) = (here.distance(&target), here.offset_of(&target));
    let range = links.range().metres(cx);
    if left < range / 2.0 {
        return Onward::Flood(NEARBY);
    }
    if let Some(perimeter) = heading.perimeter.filter(|it| left as u32 >= it.entered_at) {
        let back = from.and_then(|link| place_of(links.get(link)?.node));
        return match gpsr::around_face(&all, back.unwrap_or(goal)) {
            Some((next, _)) if (cx.address, next) != perimeter.first_edge => {
                to(next, Some(perimeter))
            }
            _ => Onward::Nowhere,
        };
    }
    let mut lasting = all.clone();
    lasting.retain(|&((_, lasts), _)| lasts);
    let nearer = gpsr::greedy(&lasting, goal).or_else(|| gpsr::greedy(&all, goal));
    match (nearer, gpsr::around_face(&all, goal)) {
        (Some((next, _)), _) => to(next, None),
        _ if left < range => Onward::Flood(NEARBY),
        (None, Some((next, _))) => {
            let perimeter = Perimeter {
                entered_at: left as u32,
                first_edge: (cx.address, next),
            };
            to(next, Some(perimeter))
        }
        (None, None) => Onward::Flood(u8::MAX),
    }
}

/// Forwards a request that names this node as the next, or that starts here.
pub(super) fn steer(core: &mut Core, pending: &mut Pending, visit: Visit, ttl: u8) {
    let seen = &mut pending.visits.seen;
    if seen.len() < MAX_VISITS && !seen.contains(&visit) && ttl > 0 {
        seen.push(visit);
        send_onward(core, pending, ttl);
    }
}

fn send_onward(core: &mut Core, pending: &mut Pending, ttl: u8) {
    let (heading, ttl) = match onward(core, pending.request.destination, &pending.visits) {
        Onward::To(heading) => (Some(heading), ttl),
        Onward::Flood(limit) => (None, ttl.min(limit)),
        Onward::Nowhere => return,
    };
    // Always as it came first, which cuts the dead ends out of the reverse path.
    let request = match pending.request.origin == core.cx.address {
        true => Some(pending.request.clone()),
        false => flood::extend(core, pending, 0),
    };
    if let Some(request) = request {
        pending.flood.start_over();
        (pending.flood).broadcast(
            &mut core.cx,
            &core.links,
            Request { heading, ..request },
            ttl,
        );
    }
}

/// If `next` hasn't been heard forwarding the request, hands it over by unicast, and if that
/// fails too, chooses another node.
pub(super) fn retry(core: &mut Core, pending: &mut Pending, sent: &Sent, next: IpAddr) {
    let is_first = pending.flood.count_try();
    let neighbor = core.links.iter().find(|it| it.node == next);
    match neighbor.map(|it| it.link) {
        Some(link) if pending.flood.has_heard(link) => {}
        Some(link) if is_first => {
            sent.unicast(&mut core.cx, link);
            pending.flood.look_again(&core.cx);
        }
        _ if pending.visits.failed.len() < MAX_VISITS / 4 => {
            pending.visits.failed.push(next);
            send_onward(core, pending, sent.ttl);
        }
        _ => {}
    }
}
