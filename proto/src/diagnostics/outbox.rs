//! What every part of an inquiry works with, and leaves its results in.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use super::Local;
use super::ways::Ways;
use crate::engine::{Link, Recipient};
use crate::time::Instant;
use crate::wire::Family;
use crate::wire::diagnostics::{Body, Card, Inquiry, Message};

pub(super) struct Outbox {
    pub now: Instant,
    pub local: Local,
    pub ways: Ways,
    pub dice: fastrand::Rng,
    pub sends: VecDeque<(Family, Recipient, Vec<u8>)>,
    /// Cards that are for this node.
    pub arrivals: Vec<(Inquiry, Card)>,
}

impl Outbox {
    pub fn new(seed: u64) -> Self {
        Self {
            now: Instant::default(),
            local: Local::default(),
            ways: Ways::default(),
            dice: fastrand::Rng::with_seed(seed),
            sends: VecDeque::new(),
            arrivals: Vec::new(),
        }
    }

    /// A moment `about` from now, give or take half, so that neighbours don't send in step.
    pub fn after(&mut self, about: Duration) -> Instant {
        self.now + about.mul_f32(0.5 + self.dice.f32())
    }

    /// This node's card in the family of `like`.
    pub fn card(&self, like: IpAddr, hops: u8) -> Option<Card> {
        Some(self.local.card(self.local.side(like)?, hops))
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
        let side = self.local.side(inquiry.origin);
        for interface in side.map(|it| it.interfaces.clone()).unwrap_or_default() {
            self.send(inquiry, Recipient::Broadcast(interface), body.clone());
        }
    }
}
