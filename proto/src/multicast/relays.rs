//! The reduced set of relays (RFC 6621, 7), for one stream.
//!
//! The RFC's algorithms need hellos that never stop, and an idle mesh has none. So here the
//! receivers choose. Each follows the neighbour by which the stream comes cheapest, and favours one
//! that others follow already. A node relays only where somebody follows it: in one room, nobody.

use std::time::Duration;

use super::neighbors::HOP;
use super::{Peer, Port};
use crate::time::{Instant, seconds, within};
use crate::wire::multicast::{Claim, NodeId};

const MOST_OFFERS: usize = 8;
const MOST_FOLLOWERS: usize = 16;
/// An offer that is older than this draws no new follower, and no asks.
const OFFER_LIFETIME: Duration = seconds(3);
/// A follower that has said nothing for this long, and this many pieces, has gone.
const LEASE: (Duration, u8) = (seconds(6), 4);
/// Asks in a row after which a neighbour that has sent nothing is no longer followed.
pub(super) const MOST_UNANSWERED: u8 = 3;
/// How long that is held against it, unless data comes.
const SHUNNED_FOR: Duration = seconds(5);
/// How much better an offer must be than the present one.
const HYSTERESIS: i32 = 4;

/// A neighbour that has the stream.
pub(super) struct Offer {
    pub peer: Peer,
    node: NodeId,
    /// All that it has lately claimed.
    pub claim: Claim,
    /// The cost of the link from it.
    link: u16,
    heard: Instant,
    follows_us: bool,
    /// Asks since it last supplied a missing piece.
    pub unanswered: u8,
    /// Asks since it last sent any data.
    unheard: u8,
    shunned: Option<Instant>,
}

impl Offer {
    pub fn is_fresh(&self, now: Instant) -> bool {
        now - self.heard < OFFER_LIFETIME
    }

    pub fn oldest(&self) -> u32 {
        self.claim.newest.saturating_sub(self.claim.behind.into())
    }

    fn cost(&self) -> u16 {
        self.claim.cost.saturating_add(self.link)
    }

    /// Lower is better. One that relays anyway costs the air nothing more, which is worth up to
    /// three quarters of a hop.
    pub fn rank(&self, followed: Option<Peer>) -> (i32, NodeId, Peer) {
        let is_followed = followed == Some(self.peer);
        let others = self.claim.followers.saturating_sub(is_followed.into());
        let bonus = match others {
            // It is the origin.
            _ if self.claim.cost == 0 => 12,
            0 => 0,
            1 => 6,
            2..=4 => 9,
            5.. => 12,
        };
        let rank = i32::from(self.cost()) - bonus - i32::from(is_followed) * HYSTERESIS;
        (rank, self.node, self.peer)
    }

    pub fn note_ask(&mut self, now: Instant) {
        if self.unheard >= MOST_UNANSWERED {
            (self.shunned, self.unheard) = (Some(now), 0);
        }
        self.unanswered = self.unanswered.saturating_add(1);
        self.unheard += 1;
    }

    pub fn note_data(&mut self, was_missing: bool) {
        (self.unheard, self.shunned) = (0, None);
        if was_missing {
            self.unanswered = 0;
        }
    }

    fn is_shunned(&self, now: Instant) -> bool {
        self.unheard >= MOST_UNANSWERED || within(self.shunned, SHUNNED_FOR, now)
    }
}

struct Follower {
    peer: Peer,
    renewed: Instant,
    pieces_since: u8,
}

#[derive(Default)]
pub(super) struct Relays {
    pub offers: Vec<Offer>,
    pub followed: Option<Peer>,
    followers: Vec<Follower>,
}

impl Relays {
    /// Takes a neighbour's claim. With too many on offer, the stalest or else the worst is dropped.
    pub fn hear(&mut self, peer: Peer, node: NodeId, claim: Claim, link: u16, now: Instant) {
        if let Some(offer) = self.offer_mut(peer).filter(|it| it.node == node) {
            // A repair names an old piece, and takes back nothing that came after it.
            let newest = claim.newest.max(offer.claim.newest);
            let behind = u32::from(claim.behind).saturating_add(newest - claim.newest);
            offer.claim = Claim {
                newest,
                behind: behind.try_into().unwrap_or(u16::MAX),
                ..claim
            };
            (offer.link, offer.heard) = (link, now);
            return;
        }
        self.offers.retain(|it| it.peer != peer);
        self.offers.push(Offer {
            peer,
            node,
            claim,
            link,
            heard: now,
            follows_us: false,
            unanswered: 0,
            unheard: 0,
            shunned: None,
        });
        if self.offers.len() > MOST_OFFERS {
            // Those that are stalled like this node must not crowd out one that has more.
            let furthest = self.offers.iter().max_by_key(|it| it.claim.newest);
            let kept = [self.followed, furthest.map(|it| it.peer)];
            let others = (self.offers.iter()).filter(|it| !kept.contains(&Some(it.peer)));
            let worst = others.max_by_key(|it| (!it.is_fresh(now), it.rank(None)));
            let worst = worst.map(|it| it.peer);
            self.offers.retain(|it| Some(it.peer) != worst);
        }
    }

    pub fn offer_mut(&mut self, peer: Peer) -> Option<&mut Offer> {
        self.offers.iter_mut().find(|it| it.peer == peer)
    }

    fn present(&self) -> Option<&Offer> {
        self.offers.iter().find(|it| Some(it.peer) == self.followed)
    }

    /// The node that is followed, if that is on `port`.
    pub fn followed_on(&self, port: Port) -> Option<NodeId> {
        let present = self.present().filter(|it| it.peer.port == port);
        present.map(|it| it.node)
    }

    /// The first piece that the neighbour which is followed can supply.
    pub fn oldest_on_offer(&self) -> Option<u32> {
        self.present().map(Offer::oldest)
    }

    /// For a node that asks for nothing, and so can't find out in that way who has gone.
    pub fn forget_stale_choice(&mut self, now: Instant) {
        if self.present().is_some_and(|it| !it.is_fresh(now)) {
            self.followed = None;
        }
    }

    /// What the stream costs at this node, which is not its origin.
    pub fn cost(&self) -> u16 {
        self.present().map_or(64 * HOP, Offer::cost)
    }

    /// Chooses whom to follow, of those that have piece `needed`. Returns whether that has changed.
    pub fn choose(&mut self, needed: u32, now: Instant) -> bool {
        let is_sound = |it: &&Offer| !it.is_shunned(now) && !it.follows_us;
        let sound = self.present().filter(is_sound);
        // Only a neighbour that is nearer the origin can't be getting the stream from here.
        let limit = sound.map(Offer::cost);
        let rivals = self.offers.iter().filter(|it| {
            let can_supply = limit.map_or(it.claim.newest >= needed, |cost| it.claim.cost < cost);
            can_supply && it.is_fresh(now) && is_sound(it)
        });
        let best = rivals.chain(sound).min_by_key(|it| it.rank(self.followed));
        let chosen = best.map(|it| it.peer).or(self.followed);
        std::mem::replace(&mut self.followed, chosen) != chosen
    }

    /// Takes a neighbour's word on whether it follows this node.
    pub fn set_follower(&mut self, peer: Peer, follows: bool, now: Instant) {
        if let Some(offer) = self.offer_mut(peer) {
            offer.follows_us = follows;
        }
        self.followers.retain(|it| it.peer != peer);
        if follows {
            // The last follower on a link is what keeps the stream going there.
            let is_on_link = |it: &Follower| it.peer.port == peer.port;
            if self.followers.len() >= MOST_FOLLOWERS
                && let Some(oldest) = self.followers.iter().position(is_on_link)
            {
                self.followers.remove(oldest);
            }
            self.followers.push(Follower {
                peer,
                renewed: now,
                pieces_since: 0,
            });
        }
    }

    pub fn followers(&self) -> u8 {
        self.followers.len() as u8
    }

    /// The links on which to send a new piece.
    pub fn ports_for_piece(&mut self, now: Instant) -> Vec<Port> {
        self.followers.retain_mut(|it| {
            it.pieces_since = it.pieces_since.saturating_add(1);
            now - it.renewed < LEASE.0 || it.pieces_since <= LEASE.1
        });
        let mut ports: Vec<_> = self.followers.iter().map(|it| it.peer.port).collect();
        ports.sort_unstable();
        ports.dedup();
        ports
    }
}
