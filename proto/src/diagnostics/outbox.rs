//! What every part of an inquiry works with, and leaves its results in.

use std::collections::VecDeque;
use std::time::Duration;

use super::Local;
use super::last_hops::LastHops;
use crate::engine::{Link, Recipient};
use crate::time::Instant;
use crate::wire::Family;
use crate::wire::diagnostics::{Body, Inquiry, Message, NodeInfo};

pub(super) struct Outbox {
    pub now: Instant,
    pub local: Local,
    pub last_hops: LastHops,
    pub rng: fastrand::Rng,
    pub sends: VecDeque<(Family, Recipient, Vec<u8>)>,
    /// Records that are for this node.
    pub arrivals: Vec<(Inquiry, NodeInfo)>,
}

impl Outbox {
    pub fn new(seed: u64) -> Self {
        Self {
            now: Instant::default(),
            local: Local::default(),
            last_hops: LastHops::default(),
            rng: fastrand::Rng::with_seed(seed),
            sends: VecDeque::new(),
            arrivals: Vec::new(),
        }
    }

    /// A moment `about` from now, give or take half, so that neighbours don't send in step.
    pub fn after(&mut self, about: Duration) -> Instant {
        self.now + about.mul_f32(0.5 + self.rng.f32())
    }

    pub fn send(&mut self, inquiry: Inquiry, to: Recipient, body: Body) {
        let bytes = Message { inquiry, body }.encode();
        let family = Family::of(inquiry.origin);
        self.sends.push_back((family, to, bytes));
    }

    pub fn tell(&mut self, inquiry: Inquiry, link: Link, body: Body) {
        self.send(inquiry, Recipient::Neighbor(link), body);
    }

    pub fn tell_all(&mut self, inquiry: Inquiry, body: &Body) {
        let identity = self.local.identity(inquiry.origin);
        for interface in identity.map(|it| it.interfaces.clone()).unwrap_or_default() {
            self.send(inquiry, Recipient::Broadcast(interface), body.clone());
        }
    }
}
