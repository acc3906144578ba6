//! Where air is dear, both directions of a conversation take the same links. Each then shows for
//! nothing that the other's links are alive.
//!
//! The traffic of the node with the lower address leads, and the traffic to that node follows.

use std::net::IpAddr;
use std::time::Duration;

use super::{Rib, Route};
use crate::engine::context::Context;
use crate::engine::{Link, Packet};
use crate::time::{Instant, millis};
use crate::util::Rate;

/// Traffic is followed once it has kept to one link for the first of these times, until it pauses
/// for the second.
const STEADY: Duration = millis(400);
const PAUSE: Duration = millis(1500);
/// Traffic that is so many times that of the other direction isn't part of one conversation.
const LOPSIDED: f64 = 4.0;

/// The data that comes from a route's destination.
#[derive(Debug)]
pub struct Counterflow {
    link: Link,
    since: Instant,
    latest: Instant,
    rate: Rate,
}

impl Route {
    /// The link by which the destination's own packets steadily come.
    pub fn counterflow(&self, cx: &Context) -> Option<Link> {
        let flow = self.counterflow.as_ref()?;
        let is_steady = flow.latest - flow.since >= STEADY && cx.now - flow.latest < PAUSE;
        let is_matched = flow.rate.get(cx.now) * LOPSIDED > self.rate.get(cx.now);
        (is_steady && is_matched).then_some(flow.link)
    }
}

impl Rib {
    /// A data packet has arrived.
    pub fn note_counterflow(&mut self, cx: &Context, link: Link, packet: &Packet) {
        if packet.source >= packet.destination {
            return;
        }
        if !self.routes.contains_key(&packet.source) {
            // So that a check can retrace the packet's way.
            return self
                .arrivals
                .insert(packet.source, (link, cx.now), |&(_, at)| at);
        }
        self.update(packet.source, |route| {
            let flow = route.counterflow.get_or_insert_with(|| Counterflow {
                link,
                since: cx.now,
                latest: cx.now,
                rate: Rate::default(),
            });
            if std::mem::replace(&mut flow.link, link) != link || cx.now - flow.latest >= PAUSE {
                flow.since = cx.now;
            }
            flow.latest = cx.now;
            flow.rate.add(1.0, cx.now);
        });
    }

    /// The link by which packets from `source` are coming.
    pub fn way_of(&self, cx: &Context, source: IpAddr) -> Option<Link> {
        let flow = self
            .get(source)
            .and_then(|route| route.counterflow.as_ref());
        let last = flow.map(|it| (it.link, it.latest));
        let (link, at) = last.or_else(|| self.arrivals.get(&source).copied())?;
        (cx.now - at < PAUSE).then_some(link)
    }
}
