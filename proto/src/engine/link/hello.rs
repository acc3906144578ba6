//! Hellos (RFC 3561, 6.9), which slow down and stop when the node has nothing to do
//! (Enhanced_AOMDV). They measure loss in both directions, and carry local update's adverts.

use std::time::Duration;

use super::{Links, Neighbor};
use crate::engine::context::{Context, Timer};
use crate::engine::{Link, Recipient};
use crate::time::{Instant, millis, seconds, within};
use crate::wire::{Advert, Family, Hello, Message, Offer};

/// The rate halves after this many idle intervals, and hellos stop after that many.
const SLOW_AFTER: u32 = 2;
const STOP_AFTER: u32 = 8;
/// RFC 3561's ALLOWED_HELLO_LOSS.
const ALLOWED_LOSS: u32 = 2;
/// For how many intervals a neighbour stays in the list of those heard.
const LISTED_FOR: u32 = 3;

/// Decides when the regular hellos are sent.
#[derive(Debug, Default)]
pub(in crate::engine) struct HelloTimer {
    /// When a request, reply, error or data packet (the paper's "key packets") last came by.
    active: Option<Instant>,
    /// When this node last had a detour to offer, which it needs hellos for.
    surrogate: Option<Instant>,
    next: Option<Instant>,
    slowed: bool,
}

impl HelloTimer {
    /// The time between hellos; none while they have stopped.
    pub fn interval(&self, cx: &Context, now: Instant) -> Option<Duration> {
        let interval = cx.settings.hello_interval;
        let is_busy = within(self.active.max(self.surrogate), interval * SLOW_AFTER, now);
        match is_busy || !cx.settings.adaptive_hellos {
            true => Some(interval),
            false => within(self.active, interval * STOP_AFTER, now).then_some(interval * 2),
        }
    }

    /// The caller is about to send a hello ahead of its time, which starts the regular ones.
    pub fn restart(&mut self, cx: &Context) {
        self.active = Some(cx.now);
    }

    /// Has a hello sent as soon as the current input has been handled.
    pub fn hasten(&mut self, cx: &mut Context) {
        (self.active, self.next) = (Some(cx.now), Some(cx.now));
        cx.timers.arm(Timer::Hello, cx.now);
    }

    pub fn note_activity(&mut self, cx: &mut Context) {
        self.active = Some(cx.now);
        self.resume(cx);
    }

    pub fn note_surrogate(&mut self, cx: &mut Context) {
        self.surrogate = Some(cx.now);
        self.resume(cx);
    }

    fn resume(&mut self, cx: &mut Context) {
        if self.next.is_none() || self.slowed {
            // Soon, since the links are about to matter, but after the flood that woke everyone.
            let interval = cx.settings.hello_interval;
            let at = cx.now + interval / 5 + cx.random_up_to(interval / 2);
            self.slowed = false;
            self.next = Some(self.next.map_or(at, |next| next.min(at)));
            cx.timers.arm(Timer::Hello, at);
        }
    }

    /// Handles [`Timer::Hello`]. True if a hello must be sent now.
    pub fn is_due(&mut self, cx: &mut Context) -> bool {
        match self.next {
            Some(next) if next > cx.now => cx.timers.arm(Timer::Hello, next),
            _ if self.interval(cx, cx.now).is_some() => return true,
            _ => self.next = None,
        }
        false
    }
}

impl Links {
    /// Sends a regular hello, and sets the time of the next.
    pub fn send_hello(&mut self, cx: &mut Context, own: &Offer, adverts: &[Advert]) {
        let usual = cx.settings.hello_interval;
        let interval = self.hellos.interval(cx, cx.now).unwrap_or(usual);
        self.broadcast_hello(cx, own, adverts, interval);
        let next = cx.now + interval - cx.random_up_to(interval / 10);
        (self.hellos.next, self.hellos.slowed) = (Some(next), interval > usual);
        cx.timers.arm(Timer::Hello, next);
    }

    pub fn broadcast_hello(
        &self,
        cx: &mut Context,
        own: &Offer,
        adverts: &[Advert],
        interval: Duration,
    ) {
        let (now, listed_for) = (cx.now, cx.settings.hello_interval * LISTED_FOR);
        for interface in cx.interfaces() {
            let is_listed =
                |it: &&Neighbor| it.link.interface == interface && now - it.last_heard < listed_for;
            let entry = |it: &Neighbor| (it.node, (it.estimate.loss_in(now) * 255.0) as u8);
            let hello = Hello {
                node: cx.address,
                sequence: cx.sequence().short(),
                lifetime: interval * ALLOWED_LOSS,
                offer: Some(own.clone()),
                heard: self.iter().filter(is_listed).map(entry).collect(),
                adverts: adverts.to_vec(),
            };
            cx.send(Recipient::Broadcast(interface), 1, Message::Hello(hello));
        }
    }

    /// Takes what a hello says about its link. False if the hello isn't the neighbour's own.
    pub fn on_hello(&mut self, cx: &mut Context, from: Link, hello: &Hello) -> bool {
        let neighbor = self.neighbors.get_mut(&from);
        let Some(neighbor) = neighbor.filter(|it| it.node == hello.node) else {
            return false;
        };
        neighbor.last_spoke = Some(cx.now);
        neighbor.hello_lifetime = hello.lifetime.clamp(millis(200), seconds(40));
        let listed = hello.heard.iter().find(|&&(node, _)| node == cx.address);
        if let Some(&(_, loss)) = listed {
            (neighbor.estimate).loss_reported(f64::from(loss) / 255.0, cx.now);
        }
        // Without receipts, this is the only sign that a link in use has failed in one direction.
        let unheard = listed.is_none()
            && !neighbor.is_legacy()
            && hello.heard.len() < Family::of(cx.address).most_nodes()
            && cx.within(neighbor.ledger.last_sent(), cx.settings.hello_interval);
        if unheard && !cx.settings.receipts {
            self.suspect(cx, from);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::context;

    #[test]
    fn hellos_slow_down_after_two_idle_intervals_and_stop_after_eight() {
        let (mut cx, mut timer) = (context(), HelloTimer::default());
        timer.note_activity(&mut cx);
        let intervals = [1, 2, 7, 8].map(|idle| timer.interval(&cx, cx.now + seconds(idle)));
        let expected = [Some(1), Some(2), Some(2), None];
        assert_eq!(intervals, expected.map(|it| it.map(seconds)));
    }
}
