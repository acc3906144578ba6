//! RFTA's requests, which go from node to node towards the destination's position by GPSR. They
//! are broadcast, so that bystanders learn where the path's nodes are and can offer detours.

use std::net::IpAddr;
use std::time::Duration;

use super::flood::{self, Sent};
use super::request::Pending;
use crate::engine::Link;
use crate::engine::core::Core;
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

/// One request's passages through this node.
#[derive(Debug, Default)]
pub(super) struct Visits {
    /// Each as it came: from whom (none at the origin), and with what heading.
    seen: Vec<(Option<Link>, Heading)>,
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
    let Core {
        cx,
        links,
        locations,
        ..
    } = core;
    let directly = links
        .iter()
        .filter(|it| it.node == destination)
        .filter_map(|it| it.track.sighting());
    let (here, target) = (cx.motion()?, locations.predict(cx, destination, directly)?);
    let far = here.distance(&target) >= FAR * links.range().metres(cx);
    let heading = Heading {
        target: target.fix(),
        next: cx.address,
        perimeter: None,
    };
    (cx.settings.geographic && (far || !cx.settings.adaptive_hellos)).then_some(heading)
}

/// The neighbours that should be in range now: each with whether it will stay so, and its offset.
fn neighbors_around(
    core: &Core,
    here: &Motion,
    without: &[IpAddr],
) -> Vec<((IpAddr, bool), Point)> {
    let Core { cx, links, .. } = core;
    let silence = match cx.settings.adaptive_hellos {
        true => Duration::MAX,
        false => cx.settings.hello_interval * 4,
    };
    let present = links
        .iter()
        .filter(|it| it.is_present(silence, cx.now) && !without.contains(&it.node));
    let placed = present.filter_map(|neighbor| {
        let there = neighbor.track.sighting()?.reckoned(cx.now)?;
        let lasts = here.time_in_range(&there, links.range().reach(cx, &neighbor.track));
        let lasting = lasts.is_none_or(|time| time >= TOO_BRIEF);
        (lasts != Some(Duration::ZERO)).then(|| ((neighbor.node, lasting), here.offset_of(&there)))
    });
    placed.collect()
}

/// Where the request goes from its latest visit.
fn onward(
    core: &Core,
    Pending {
        request, visits, ..
    }: &Pending,
) -> Onward {
    let Core { cx, links, .. } = core;
    let Some(&(from, heading)) = visits.seen.last() else {
        return Onward::Nowhere;
    };
    let (Some(here), Some(target)) = (cx.motion(), Motion::of(heading.target)) else {
        return Onward::Flood(u8::MAX);
    };
    let all = neighbors_around(core, &here, &visits.failed);
    let to = |next, perimeter| {
        Onward::To(Heading {
            next,
            perimeter,
            ..heading
        })
    };
    let place_of = |wanted| {
        all.iter()
            .find(|&&((node, _), _)| node == wanted)
            .map(|it| it.1)
    };
    if place_of(request.destination).is_some() {
        return to(request.destination, None);
    }
    if all.is_empty() || !cx.settings.geographic {
        return Onward::Flood(u8::MAX);
    }
    let (left, goal, range) = (
        here.distance(&target),
        here.offset_of(&target),
        links.range().metres(cx),
    );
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
    let lasting: Vec<_> = all
        .iter()
        .copied()
        .filter(|&((_, lasts), _)| lasts)
        .collect();
    let nearer = gpsr::greedy(&lasting, goal).or_else(|| gpsr::greedy(&all, goal));
    match (nearer, gpsr::around_face(&all, goal)) {
        (Some((next, _)), _) => to(next, None),
        _ if left < range => Onward::Flood(NEARBY),
        (None, Some((next, _))) => {
            let (entered_at, first_edge) = (left as u32, (cx.address, next));
            to(
                next,
                Some(Perimeter {
                    entered_at,
                    first_edge,
                }),
            )
        }
        (None, None) => Onward::Flood(u8::MAX),
    }
}

/// Forwards a request that names this node as the next, or that starts here.
pub(super) fn steer(
    core: &mut Core,
    pending: &mut Pending,
    from: Option<Link>,
    heading: Heading,
    ttl: u8,
) {
    let seen = &mut pending.visits.seen;
    if seen.len() < MAX_VISITS && !seen.contains(&(from, heading)) && ttl > 0 {
        seen.push((from, heading));
        send_onward(core, pending, ttl);
    }
}

fn send_onward(core: &mut Core, pending: &mut Pending, ttl: u8) {
    let (heading, ttl) = match onward(core, pending) {
        Onward::To(heading) => (Some(heading), ttl),
        Onward::Flood(most) => (None, ttl.min(most)),
        Onward::Nowhere => return,
    };
    // Always as it came first, which cuts the dead ends out of the reverse path.
    let request = match pending.request.origin == core.cx.address {
        true => Some(pending.request.clone()),
        false => flood::extend(core, pending, 0),
    };
    if let Some(request) = request {
        pending.flood.start_over();
        (pending.flood).broadcast(&mut core.cx, Request { heading, ..request }, ttl);
    }
}

/// If `next` hasn't been heard forwarding the request, hands it over by unicast, and if that
/// fails too, chooses another node.
pub(super) fn retry(core: &mut Core, pending: &mut Pending, sent: &Sent, next: IpAddr) {
    let is_first = pending.flood.count_try();
    let link = core
        .links
        .iter()
        .find(|it| it.node == next)
        .map(|it| it.link);
    match link {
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
