//! Authentication: a layer between the UDP socket and the engine, with no I/O and no clock.
//!
//! [`Guard::seal`] stamps each outgoing message with a random session id and a counter, and tags it
//! with every key. [`Guard::open`] lets a message through at most once, and only from a session that
//! has answered this run's own challenge. So nothing is stored, and no clocks are compared.
//! `docs/reference/services.md` is the specification.

mod key;
mod peer;
mod report;
mod seal;
mod session;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

pub use key::{Key, KeyFault, MOST_KEYS};
pub use report::{KeyReport, Reason, RefusedSender, Report, Totals};

use self::key::SecretRng;
use self::peer::{Peer, Round};
use self::report::REMEMBERED_FOR;
pub(crate) use self::report::RefusedSenders;
use self::seal::{Addressing, Cast, Handshake, Sealed, Stamp};
use self::session::{HORIZON, Sending};
use crate::engine::{Datagram, Link, Recipient};
use crate::time::{Instant, seconds, within};
use crate::util::{BoundedMap, RateLimit};
use crate::wire::{self, Family, closed};

const MOST_PEERS: usize = 512;
const MOST_HELD_BYTES: usize = 256 << 10;
/// For this long after a true message, bad ones from the same address are put down to a forger.
const VOUCHED_FOR: Duration = seconds(2);
/// The time to live of this layer's own messages.
pub const HANDSHAKE_TTL: u8 = 1;

/// A message for the engine, without its seal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Opened<Via> {
    pub from: Link,
    pub via: Via,
    pub ttl: u8,
    pub bytes: Vec<u8>,
}

/// Something that the host must do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output<Via> {
    Deliver(Opened<Via>),
    /// Send a sealed message with [`HANDSHAKE_TTL`], back the way that another came.
    Send {
        to: Link,
        via: Via,
        bytes: Vec<u8>,
    },
    /// An address is newly refused.
    Refused(Link, Reason),
    /// In a closed mesh, a neighbour has come, gone, or changed its way.
    NeighborsChanged,
}

fn is_message(bytes: &[u8], own: IpAddr) -> bool {
    Handshake::decode(bytes).is_some() || wire::is_message(bytes, Family::of(own))
}

/// Whether a datagram that has come to `own` is a message of an open mesh, or of one with a key.
pub(crate) fn is_from_a_node(bytes: &[u8], own: IpAddr) -> bool {
    is_message(bytes, own) || Sealed::readings(bytes).any(|it| is_message(it.message, own))
}

/// One node's authentication. With no keys the mesh is open, and only sealed messages are refused.
///
/// `Via` is the host's note of how a message came, such as a hardware address. Replies go back by
/// it, so that the host need believe nothing of a sender that may turn out to be a replay.
pub struct Guard<Via> {
    keys: Vec<Key>,
    /// This node's source address on each interface.
    addresses: Vec<IpAddr>,
    rng: SecretRng,
    sending: Sending,
    peers: BoundedMap<Link, Peer<Via>, MOST_PEERS>,
    /// The start, or when a live session was last evicted.
    remembered_since: Instant,
    /// No round needs attention before this.
    deadline: Option<Instant>,
    refused: RefusedSenders,
    /// Limits on messages to all neighbours together.
    challenges: RateLimit<200, 256>,
    answers: RateLimit<200, 256>,
    refusals: RateLimit<2, 8>,
    totals: Totals,
    outputs: VecDeque<Output<Via>>,
}

impl<Via: Copy> Guard<Via> {
    /// `seed` must be secret, and new at each start. Keys beyond [`MOST_KEYS`] are left out.
    pub fn new(keys: &[Key], addresses: Vec<IpAddr>, seed: [u8; 32], now: Instant) -> Self {
        let mut rng = SecretRng::new(seed);
        Self {
            keys: keys.iter().take(MOST_KEYS).cloned().collect(),
            addresses,
            sending: Sending::new(rng.draw()),
            rng,
            peers: BoundedMap::default(),
            remembered_since: now,
            deadline: None,
            refused: RefusedSenders::default(),
            challenges: RateLimit::default(),
            answers: RateLimit::default(),
            refusals: RateLimit::default(),
            totals: Totals::default(),
            outputs: VecDeque::new(),
        }
    }

    /// Changes the keys. Sessions go on.
    pub fn set_keys(&mut self, keys: &[Key]) {
        let keys = &keys[..keys.len().min(MOST_KEYS)];
        if self.keys == keys {
            return;
        }
        let revoked = self.keys.iter().any(|key| !keys.contains(key));
        for peer in self.peers.values_mut() {
            peer.signers = None;
            peer.round.take_if(|_| revoked);
        }
        self.keys = keys.to_vec();
        self.refused = RefusedSenders::default();
    }

    /// Makes a message of the engine's ready to be sent with the time to live `ttl`.
    pub fn seal(&mut self, now: Instant, to: Recipient, ttl: u8, mut bytes: Vec<u8>) -> Vec<u8> {
        let (interface, recipient, cast) = match to {
            Recipient::Neighbor(link) => (link.interface, Some(link.address), Cast::Unicast),
            Recipient::Broadcast(interface) => (interface, None, Cast::Broadcast),
        };
        let source = self.addresses.get(usize::from(interface.0));
        if let Some(&source) = source.filter(|_| !self.keys.is_empty()) {
            if self.sending.is_spent() {
                self.sending = Sending::new(self.rng.draw());
            }
            let addressing = Addressing {
                source,
                recipient: recipient.unwrap_or(source),
                ttl,
            };
            let stamp = self.sending.stamp(cast, now);
            seal::append(&mut bytes, stamp, addressing, &self.keys);
        }
        bytes
    }

    /// Takes a datagram from the socket. What follows from it comes out of [`Self::poll`].
    pub fn open(&mut self, now: Instant, datagram: Datagram<'_>, via: Via) {
        let Datagram { from, ttl, bytes } = datagram;
        let Some(&recipient) = self.addresses.get(usize::from(from.interface.0)) else {
            return;
        };
        let opened = |message: &[u8]| Opened {
            from,
            via,
            ttl,
            bytes: message.to_vec(),
        };
        let addressing = Addressing {
            source: from.address,
            recipient,
            ttl,
        };
        let genuine = Sealed::readings(bytes).find_map(|sealed| {
            let signers = sealed.signers(addressing, &self.keys);
            (signers != 0).then_some((sealed, signers))
        });
        if let Some((sealed, signers)) = genuine {
            return self.on_genuine(now, sealed.stamp, signers, opened(sealed.message));
        }

        if let [closed::HANDSHAKE..=closed::REFUSAL, ..] = bytes {
            self.totals.unauthenticated += 1;
            self.refuse(now, from, Reason::IdentityRequired);
            return;
        }
        // The end of a message can look like a seal by chance; only a true one follows a message.
        let is_message = |it| is_message(it, recipient);
        let sealed = Sealed::readings(bytes).find(|sealed| is_message(sealed.message));
        let reason = match (self.keys.is_empty(), sealed) {
            (true, None) => {
                self.refused.forget(from);
                return self.outputs.push_back(Output::Deliver(opened(bytes)));
            }
            (true, Some(_)) => Some(Reason::KeyRequired),
            (false, Some(_)) => Some(Reason::WrongKey),
            (false, None) => is_message(bytes).then_some(Reason::NoKey),
        };
        self.totals.unauthenticated += 1;
        if let Some(reason) = reason
            && self.refuse(now, from, reason)
            && !self.keys.is_empty()
            && Handshake::decode(bytes) != Some(Handshake::Refusal)
            && self.refused.tell(from, now, || self.refusals.take(now))
        {
            self.send(now, from, via, Handshake::Refusal);
        }
    }

    /// Takes a message that a holder of the key made, now or at any time in the past.
    fn on_genuine(&mut self, now: Instant, stamp: Stamp, signers: u8, message: Opened<Via>) {
        let (from, via) = (message.from, message.via);
        // Those that never proved themselves make room first, then the longest silent.
        let evicted = self.peers.make_room(from, |peer| peer.proved);
        if evicted.is_some_and(|peer| peer.live.is_some()) {
            self.remembered_since = now;
        }
        let peer = self.peers.entry(from, |peer| peer.proved);
        let peer = peer.or_insert_with(|| Peer::new(self.remembered_since));
        let fresh = match Handshake::decode(&message.bytes) {
            Some(Handshake::Refusal) => return,
            // An answer gives nothing away, so the challenger need not be proved first.
            Some(Handshake::Challenge { nonce, horizon }) => {
                if peer.admit_challenge(stamp, &mut self.answers, now) {
                    self.totals.answers_sent += 1;
                    if self.sending.is_spent() {
                        self.sending = Sending::new(self.rng.draw());
                    }
                    let fresh = self.sending.sent_after(now - horizon);
                    self.send(now, from, via, Handshake::Answer { nonce, fresh });
                }
                return;
            }
            Some(Handshake::Answer { nonce, fresh }) => peer.answered(stamp, nonce, fresh, now),
            None => match peer
                .live
                .as_mut()
                .filter(|it| it.id == stamp.session && !it.has_expired(now))
            {
                Some(live) => {
                    let is_new = live.admits(stamp);
                    self.totals.replays += u64::from(!is_new);
                    // Messages go on passing while the session is proved again.
                    if is_new && live.is_ageing(now) && peer.round.is_none() {
                        peer.ask(via, || self.rng.draw(), now);
                        self.deadline = Some(now);
                    }
                    is_new.then(|| vec![message])
                }
                None => return self.hold(now, stamp, message),
            },
        };
        let Some(fresh) = fresh else { return };
        (peer.proved, peer.signers) = (Some(now), Some(signers));
        self.refused.forget(from);
        self.outputs.extend(fresh.into_iter().map(Output::Deliver));
    }

    /// Keeps a message of a session that may or may not be live, and asks.
    fn hold(&mut self, now: Instant, stamp: Stamp, message: Opened<Via>) {
        let has_room = self.held_bytes() + message.bytes.len() <= MOST_HELD_BYTES;
        if let Some(peer) = self.peers.get_mut(&message.from) {
            let round = peer.ask(message.via, || self.rng.draw(), now);
            if has_room {
                round.hold(stamp, message);
            }
        }
        self.on_timer(now);
    }

    fn rounds(&self) -> impl Iterator<Item = &Round<Via>> {
        self.peers.values().filter_map(|peer| peer.round.as_ref())
    }

    fn held_bytes(&self) -> usize {
        self.rounds().map(Round::held_bytes).sum()
    }

    /// Lists a refused sender, unless the address is that of a working neighbour. Returns whether it did.
    fn refuse(&mut self, now: Instant, link: Link, reason: Reason) -> bool {
        let proved = self.peers.get(&link).and_then(|peer| peer.proved);
        let is_unproved = !within(proved, VOUCHED_FOR, now);
        if is_unproved && self.refused.note(link, reason, None, now) {
            self.outputs.push_back(Output::Refused(link, reason));
        }
        is_unproved
    }

    fn send(&mut self, now: Instant, to: Link, via: Via, message: Handshake) {
        let recipient = Recipient::Neighbor(to);
        let bytes = self.seal(now, recipient, HANDSHAKE_TTL, message.encode());
        self.outputs.push_back(Output::Send { to, via, bytes });
    }

    /// When [`Self::on_timer`] is due. A node that waits for no answer soon has no deadline.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Sends the challenges that are due, the longest overdue first, and ends old rounds.
    pub fn on_timer(&mut self, now: Instant) {
        let deadlines = self.peers.iter();
        let deadlines =
            deadlines.filter_map(|(&link, it)| Some((it.round.as_ref()?.deadline(), link)));
        let mut due: Vec<_> = deadlines.filter(|&(at, _)| at <= now).collect();
        due.sort_unstable();
        for (_, link) in due {
            let Some(peer) = self.peers.get_mut(&link) else {
                continue;
            };
            if peer.give_up(now) {
                self.refuse(now, link, Reason::Unanswered);
            } else if let Some((nonce, via)) = peer.challenge(&mut self.challenges, now) {
                // What was sent before the horizon may have been taken once already. The
                // neighbour counts back from a later moment than this, which errs on the safe side.
                let horizon = (now - peer.remembered_since).min(HORIZON);
                self.totals.challenges_sent += 1;
                self.send(now, link, via, Handshake::Challenge { nonce, horizon });
            }
        }
        self.deadline = self.rounds().map(Round::deadline).min();
    }

    /// The next thing that the host must do.
    pub fn poll(&mut self) -> Option<Output<Via>> {
        self.outputs.pop_front()
    }

    pub fn report(&self, now: Instant) -> Report {
        let key = |(bit, key): (usize, &Key)| {
            let lacking = self.peers.iter().filter(|(_, peer)| {
                peer.signers.is_some_and(|signers| signers >> bit & 1 == 0)
                    && within(peer.proved, REMEMBERED_FOR, now)
            });
            KeyReport {
                id: key.id(),
                lacked_by: lacking.map(|(link, _)| link.address).collect(),
            }
        };
        Report {
            keys: self.keys.iter().enumerate().map(key).collect(),
            refused: self.refused.report(now),
            counters: self.totals.clone(),
            identity: None,
        }
    }
}
