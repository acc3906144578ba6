//! The requests that this node floods.

use std::net::IpAddr;

use super::flood::{Flood, sets_reverse_routes};
use super::geographic;
use super::request::Requests;

use crate::engine::core::Core;
use crate::engine::rib::own_offer;
use crate::wire::{Heading, SeqNo};

/// How far, and how, a request goes.
#[derive(Clone, Debug, Default)]
pub(super) struct Scope {
    pub ttl: u8,
    /// Times that each relay repeats it.
    pub repeats: u8,
    /// Sends it by GPSR instead of flooding it.
    pub heading: Option<Heading>,
    /// Nodes that must not forward it.
    pub avoid: Vec<IpAddr>,
    /// Relays may merge it into a want.
    pub shareable: bool,
}

impl Scope {
    pub fn flood(ttl: u8, repeats: u8) -> Self {
        Self {
            ttl,
            repeats,
            ..Self::default()
        }
    }
}

/// Whatever is known hasn't served, so only a newer number will do.
pub(super) fn wanted(core: &Core, destination: IpAddr) -> SeqNo {
    let known = (core.rib.get(destination)).filter(|route| route.hops.is_some());
    known.map_or(SeqNo(0), |route| route.highest.next())
}

pub(super) fn send(core: &mut Core, requests: &mut Requests, destination: IpAddr, scope: Scope) {
    let wanted = wanted(core, destination);
    let Core { cx, links, rib, .. } = core;
    cx.advance_sequence();
    let mut request = requests.make(cx, destination, wanted);
    // Only a search made by choice avoids the blamed: they may be the only way there.
    if let Some(route) = rib.get(destination).filter(|route| route.paths.is_routed()) {
        request.avoid.extend(route.blame_list.blamed(cx.now));
    }
    request.blamed = request.avoid.len() as u8;
    request.avoid.extend(scope.avoid);
    request.destination_only |= !request.avoid.is_empty();
    request.shareable = scope.shareable && request.avoid.is_empty() && scope.heading.is_none();
    request.reverse = sets_reverse_routes(cx, links).then(|| own_offer(cx));
    request.located = core.locations.locate(cx, cx.address);
    if let Some(trail) = &mut request.trail {
        trail.repeats = scope.repeats;
    }
    cx.note_activity();
    match (requests.open(cx, &request, false), scope.heading) {
        (Some(pending), Some(heading)) => {
            geographic::steer(core, pending, (None, heading), scope.ttl)
        }
        (Some(pending), None) => pending.flood.broadcast(cx, links, request, scope.ttl),
        // A full table costs this node's own search only its repeats.
        (None, None) => Flood::default().broadcast(cx, links, request, scope.ttl),
        (None, Some(_)) => {}
    }
}
