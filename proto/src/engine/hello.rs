//! Hellos (RFC 3561, 6.9), which slow down and stop when the node has nothing to do
//! (Enhanced_AOMDV). They measure loss in both directions and carry local update's routes.

use std::net::IpAddr;
use std::time::Duration;

use super::rate::Limit;
use super::timers::Timer;
use super::{Engine, Link, PathKind, Recipient};
use crate::time::{Instant, millis, seconds, within};
use crate::wire::{Advert, Family, Hello, Message};

/// Intervals with no key packet after which the rate halves, and after which hellos stop.
const SLOW_AFTER: u32 = 2;
const STOP_AFTER: u32 = 8;
/// RFC 3561's ALLOWED_HELLO_LOSS.
const ALLOWED_LOSS: u32 = 2;
/// Intervals for which a neighbour stays in the list of those heard.
const LISTED_FOR: u32 = 3;

#[derive(Debug, Default)]
pub(super) struct Hellos {
    /// When a request, reply, error or data packet last concerned this node.
    last_key_packet: Option<Instant>,
    next: Option<Instant>,
    slowed: bool,
    out_of_turn: Limit<5, 10>,
    /// The destination that was advertised last.
    pub cursor: Option<IpAddr>,
    /// When a forwarding neighbour last made this node a useful surrogate.
    pub surrogate: Option<Instant>,
}

impl Engine {
    /// The time between hellos; none while they have stopped.
    pub(super) fn hello_interval(&self, now: Instant) -> Option<Duration> {
        let interval = self.settings.hello_interval;
        let busy_within =
            |intervals| within(self.hellos.last_key_packet, interval * intervals, now);
        let surrogate = within(self.hellos.surrogate, interval * SLOW_AFTER, now);
        if !self.settings.adaptive_hellos || busy_within(SLOW_AFTER) || surrogate {
            Some(interval)
        } else {
            busy_within(STOP_AFTER).then_some(interval * 2)
        }
    }

    /// Says hello at once, so that neighbours learn of a start and drop paths through the last run.
    pub(super) fn announce(&mut self) {
        self.hellos.last_key_packet = Some(self.now);
        self.send_hello();
    }

    /// The same, as soon as the input that is being handled is done with.
    pub(super) fn announce_next(&mut self) {
        (self.hellos.last_key_packet, self.hellos.next) = (Some(self.now), Some(self.now));
        self.timers.arm(Timer::Hello, self.now);
    }

    pub(super) fn key_packet(&mut self) {
        self.hellos.last_key_packet = Some(self.now);
        self.resume_hellos();
    }

    pub(super) fn resume_hellos(&mut self) {
        if self.hellos.next.is_none() || self.hellos.slowed {
            // Soon, since the links are about to matter, but after the flood that woke everyone.
            let interval = self.settings.hello_interval;
            let at = self.now + interval / 5 + self.random_up_to(interval / 2);
            self.hellos.slowed = false;
            self.hellos.next = Some(self.hellos.next.map_or(at, |next| next.min(at)));
            self.timers.arm(Timer::Hello, at);
        }
    }

    pub(super) fn hello_due(&mut self) {
        match self.hellos.next {
            Some(next) if next > self.now => self.timers.arm(Timer::Hello, next),
            _ if self.hello_interval(self.now).is_some() => self.send_hello(),
            _ => self.hellos.next = None,
        }
    }

    fn send_hello(&mut self) {
        let now = self.now;
        let interval = self
            .hello_interval(now)
            .unwrap_or(self.settings.hello_interval);
        let adverts = self.next_adverts();
        self.broadcast_hello(&adverts, interval);
        let next = now + interval - self.random_up_to(interval / 10);
        self.hellos.slowed = interval > self.settings.hello_interval;
        self.hellos.next = Some(next);
        self.timers.arm(Timer::Hello, next);
    }

    /// A hello between the regular ones, about one destination.
    pub(super) fn hello_out_of_turn(&mut self, destination: IpAddr, calling: bool) {
        let advert = self
            .advert(destination)
            .map(|advert| Advert { calling, ..advert });
        if (advert.is_some() || self.is_own(destination))
            && self.hellos.out_of_turn.allows(self.now)
        {
            self.broadcast_hello(advert.as_slice(), self.settings.hello_interval);
        }
    }

    fn broadcast_hello(&mut self, adverts: &[Advert], interval: Duration) {
        let now = self.now;
        for interface in self.out.interfaces() {
            let heard = self.neighbors.iter().filter(|(link, neighbor)| {
                link.interface == interface
                    && now - neighbor.last_heard < self.settings.hello_interval * LISTED_FOR
            });
            let heard = heard.map(|(_, neighbor)| {
                (
                    neighbor.node,
                    (neighbor.estimate.loss_in(now) * 255.0) as u8,
                )
            });
            let hello = Hello {
                node: self.address,
                sequence: self.sequence.current().short(),
                lifetime: interval * ALLOWED_LOSS,
                offer: Some(self.own_offer()),
                heard: heard.collect(),
                adverts: adverts.to_vec(),
            };
            self.out
                .send(Recipient::Broadcast(interface), 1, Message::Hello(hello));
        }
    }

    pub(super) fn on_hello(&mut self, from: Link, hello: Hello) {
        let now = self.now;
        let Some(neighbor) = self
            .neighbors
            .get_mut(&from)
            .filter(|known| known.node == hello.node)
        else {
            return;
        };
        neighbor.last_spoke = Some(now);
        neighbor.hello_lifetime = hello.lifetime.clamp(millis(200), seconds(40));
        let listed = hello.heard.iter().find(|&&(node, _)| node == self.address);
        if let Some(&(_, loss)) = listed {
            neighbor
                .estimate
                .loss_reported(f64::from(loss) / 255.0, now);
        }
        // Without receipts, this is the only sign that a link in use has gone deaf one way.
        let unheard = listed.is_none()
            && !neighbor.is_plain()
            && hello.heard.len() < Family::of(self.address).most_nodes()
            && within(
                neighbor.ledger.last_sent(),
                self.settings.hello_interval,
                now,
            );
        if unheard && !self.settings.receipts {
            self.suspect(from);
        }
        self.take_adverts(from, hello.adverts);
        // A neighbour gets a route only once somebody has a use for it.
        if self
            .routes
            .get(&hello.node)
            .is_some_and(|route| route.wanted_until > now)
        {
            let plain = || self.plain_offer(hello.node, hello.sequence, 0, hello.lifetime);
            let offer = hello.offer.unwrap_or_else(plain);
            self.learn(hello.node, from, offer, PathKind::Overheard);
            self.reconsider(hello.node, "the destination came into range");
        }
    }
}
