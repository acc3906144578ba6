//! Hellos (RFC 3561, 6.9). They measure loss in both directions, and carry local update's adverts.

use std::time::Duration;

use super::{Links, Neighbor};
use crate::engine::context::Context;
use crate::engine::{Link, Recipient};
use crate::time::{millis, seconds};
use crate::wire::{Advert, Family, Hello, Message, Offer};

/// RFC 3561's ALLOWED_HELLO_LOSS.
const ALLOWED_LOSS: u32 = 2;
/// For how many intervals a neighbour stays in the list of those heard.
const LISTED_FOR: u32 = 3;

impl Links {
    /// The next hello will follow within `gap`.
    pub fn send_hello(&self, cx: &mut Context, own: &Offer, adverts: &[Advert], gap: Duration) {
        let (now, listed_for) = (cx.now, cx.settings.hello_interval * LISTED_FOR);
        for interface in cx.interfaces() {
            let is_listed =
                |it: &&Neighbor| now - it.last_heard < listed_for.max(it.hello_lifetime);
            let entry = |it: &Neighbor| (it.node, (it.estimate.loss_in(now) * 255.0) as u8);
            let hello = Hello {
                node: cx.address,
                sequence: cx.sequence().short(),
                lifetime: gap * ALLOWED_LOSS,
                offer: Some(own.clone()),
                heard: self
                    .on_radio(interface)
                    .filter(is_listed)
                    .map(entry)
                    .collect(),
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
        self.survey(cx);
        true
    }
}
