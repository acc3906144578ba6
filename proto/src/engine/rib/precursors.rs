//! Precursors (RFC 3561, 6.2): the neighbours that may be using this node as their next hop.

use std::net::IpAddr;

use super::{LIFETIME, Rib};
use crate::engine::Link;
use crate::engine::context::Context;
use crate::time::Instant;

const MAX_PRECURSORS: usize = 32;

#[derive(Debug)]
pub(super) struct Precursor {
    pub link: Link,
    touched: Instant,
    /// When it last sent data.
    pub data: Option<Instant>,
    pub last_offer: Option<LastOffer>,
    /// When it was last sent a route error.
    pub warned: Option<Instant>,
}

/// The path that the latest offer to a precursor described.
#[derive(Clone, Copy, Debug)]
pub(super) struct LastOffer {
    pub next_hop: Link,
    pub score: f64,
    pub at: Instant,
}

#[derive(Debug, Default)]
pub struct Precursors(Vec<Precursor>);

impl Precursors {
    pub(super) fn note(&mut self, link: Link, now: Instant) -> &mut Precursor {
        let known = self.0.iter().position(|known| known.link == link);
        let index = known.unwrap_or_else(|| {
            self.0.retain(|known| now - known.touched < LIFETIME);
            if self.0.len() == MAX_PRECURSORS {
                self.0.sort_by_key(|known| std::cmp::Reverse(known.touched));
                self.0.pop();
            }
            self.0.push(Precursor {
                link,
                touched: now,
                data: None,
                last_offer: None,
                warned: None,
            });
            self.0.len() - 1
        });
        self.0[index].touched = now;
        &mut self.0[index]
    }

    pub(super) fn current(&mut self, now: Instant) -> impl Iterator<Item = &mut Precursor> {
        (self.0.iter_mut()).filter(move |known| now - known.touched < LIFETIME)
    }

    /// Those that send data through this node.
    pub(super) fn senders(&self, cx: &Context) -> impl Iterator<Item = &Precursor> {
        self.0.iter().filter(|known| cx.is_active(known.data))
    }

    pub fn any_sends(&self, cx: &Context) -> bool {
        self.senders(cx).next().is_some()
    }

    pub(super) fn last_offer(&self, link: Link) -> Option<LastOffer> {
        self.0.iter().find(|known| known.link == link)?.last_offer
    }
}

impl Rib {
    /// A neighbour has sent data for `destination` through this node.
    pub fn note_sender(&mut self, cx: &Context, destination: IpAddr, from: Link) {
        self.update(destination, |route| {
            route.precursors.note(from, cx.now).data = Some(cx.now);
        });
    }
}
