//! The layer between the UDP socket and the protocols, in a closed mesh.
//!
//! Nothing is negotiated until it is needed. A datagram that can't be read is held, while its sender
//! is asked for its key or, failing that, met by a handshake. That one rule serves a first meeting, a
//! restart and a change of keys.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use super::handshake::{Ends, Handshakes, Met};
use super::membership::Membership;
use super::session::{Clock, Ear, Envelope, Fault, Session, Voice};
use crate::auth::{self, HANDSHAKE_TTL, Opened, Output, Reason, RefusedSenders, Totals};
use crate::engine::{Datagram, Link, Recipient};
use crate::time::{Instant, millis, seconds, within};
use crate::util::{Backoff, BoundedMap, RateLimit};
use crate::wire::Name;
use crate::wire::closed::{
    BROADCAST, Digest, HANDSHAKE, Notice, REFUSAL, REVOCATIONS_AT_ONCE, UNICAST,
};

const MOST_PEERS: usize = 512;
const MOST_HELD: usize = 8;
const MOST_HELD_BYTES: usize = 256 << 10;
/// How long datagrams are held, and a handshake may take.
const ROUND: Duration = seconds(2);
/// A round has this many tries. After one that went unanswered, each needs another datagram.
const TRIES: u32 = 6;
const FIRST_RETRY: Duration = millis(25);
/// A neighbour with a session is asked this often before a new handshake is tried as well.
const ASKS_ALONE: u32 = 2;
/// For this long after a true message, bad ones from the same address are put down to a forger.
const VOUCHED_FOR: Duration = seconds(2);
/// After a handshake that is refused, this node starts none with that station for so long.
const SHUNNED_FOR: Duration = seconds(5);
/// The least time between two comparisons of revocations with one neighbour.
const COMPARED_EVERY: Duration = millis(500);

/// The wait for a neighbour's hello.
struct Round<Via> {
    via: Via,
    ends: Instant,
    next: Option<Instant>,
    tries: u32,
    held: VecDeque<Opened<Via>>,
}

struct Peer<Via> {
    /// The latest, and the one before, for the messages that were on their way.
    sessions: [Option<Session>; 2],
    ear: Option<Ear>,
    /// How and when its last true message came.
    proved: Option<(Via, Instant)>,
    /// Of its revocations, as it last said, and when it was last asked or sent some.
    digest: Digest,
    compared: Option<Instant>,
    sent_revocations: Option<Instant>,
    round: Option<Round<Via>>,
    /// The last round went unanswered, as over a one-way link.
    deaf: bool,
    /// Which station a handshake last showed to be no member, and when. It may have used another's address.
    failed: Option<(Via, Instant)>,
    tries: RateLimit<5, 12>,
}

impl<Via> Default for Peer<Via> {
    fn default() -> Self {
        Self {
            sessions: [None, None],
            ear: None,
            proved: None,
            digest: [0; 16],
            compared: None,
            sent_revocations: None,
            round: None,
            deaf: false,
            failed: None,
            tries: RateLimit::default(),
        }
    }
}

impl<Via: Copy + Default + PartialEq> Peer<Via> {
    /// Notes a true message. Returns whether it came from another station than the last.
    fn prove(&mut self, via: Via, now: Instant) -> bool {
        let known = self.proved.map(|it| it.0);
        let via = known.filter(|_| via == Via::default()).unwrap_or(via);
        self.proved = Some((via, now));
        known != Some(via)
    }
}

/// One node's encryption in one address family. `Via` is as for [`auth::Guard`], and its default
/// stands for a station that is unknown.
pub struct Gate<Via> {
    /// This node's source address on each interface.
    addresses: Vec<IpAddr>,
    started: Instant,
    voice: Voice,
    /// That of the voice. An ear from an earlier one isn't used, since a revoked node may have its key.
    era: Digest,
    peers: BoundedMap<Link, Box<Peer<Via>>, MOST_PEERS>,
    handshakes: Handshakes<Link>,
    /// This node is revoked, and says nothing but that.
    is_expelled: bool,
    deadline: Option<Instant>,
    refused: RefusedSenders,
    /// Limits on messages to all neighbours together. Anyone can cause tries for those with no session,
    /// so they have the first limit to themselves.
    tries: [RateLimit<100, 256>; 2],
    refusals: RateLimit<2, 8>,
    lists: RateLimit<100, 200>,
    totals: Totals,
    outputs: VecDeque<Output<Via>>,
}

impl<Via: Copy + Default + PartialEq> Gate<Via> {
    pub fn new(addresses: Vec<IpAddr>, membership: &Membership, now: Instant) -> Self {
        Self {
            addresses,
            started: now,
            voice: Voice::new(now),
            era: membership.era(now),
            peers: BoundedMap::default(),
            handshakes: Handshakes::new("neighbor", ROUND),
            is_expelled: membership.is_expelled(),
            deadline: None,
            refused: RefusedSenders::default(),
            tries: Default::default(),
            refusals: RateLimit::default(),
            lists: RateLimit::default(),
            totals: Totals::default(),
            outputs: VecDeque::new(),
        }
    }

    fn clock(&self, now: Instant) -> Clock {
        ((now - self.started).as_secs() as u32).to_be_bytes()
    }

    fn ends(&self, link: Link) -> Option<Ends> {
        let own = *self.addresses.get(usize::from(link.interface.0))?;
        Some(Ends {
            own,
            other: link.address,
        })
    }

    /// None if the message can't be sent: nothing ever leaves in the clear.
    pub fn seal(
        &mut self,
        now: Instant,
        to: Recipient,
        ttl: u8,
        message: &[u8],
    ) -> Option<Vec<u8>> {
        let (Recipient::Neighbor(Link { interface, .. }) | Recipient::Broadcast(interface)) = to;
        let source = *self.addresses.get(usize::from(interface.0))?;
        let (envelope, clock) = (Envelope { source, ttl }, self.clock(now));
        match to {
            _ if self.is_expelled && !Notice::is_one(message) => None,
            Recipient::Broadcast(_) => self.voice.seal(envelope, clock, message, now),
            Recipient::Neighbor(link) => self.peers.get_mut(&link)?.sessions[0]
                .as_mut()?
                .seal(envelope, clock, message),
        }
    }

    /// Takes a datagram from the socket. What follows from it comes out of [`Self::poll`].
    pub fn open(
        &mut self,
        now: Instant,
        datagram: Datagram<'_>,
        via: Via,
        membership: &mut Membership,
    ) {
        let Datagram { from, ttl, bytes } = datagram;
        let Some(ends) = self.ends(from).filter(|_| !self.is_expelled) else {
            return;
        };
        match *bytes {
            [HANDSHAKE, ..] => {
                let clock = self.clock(now);
                let step = self
                    .handshakes
                    .receive(from, ends, bytes, &clock, membership, now);
                self.outputs.extend(step.reply.map(|bytes| Output::Send {
                    to: from,
                    via,
                    bytes,
                }));
                match step.outcome {
                    Some(Ok(met)) => self.meet(from, via, met, membership, now),
                    Some(Err((reason, name))) => {
                        let peer = self.peer(from);
                        peer.round.take_if(|it| it.via == via);
                        peer.failed = Some((via, now));
                        self.refuse(from, reason, name, Some(via), now);
                    }
                    None if step.is_foreign => {
                        self.refuse(from, Reason::OtherAuthority, None, Some(via), now)
                    }
                    None => {}
                }
            }
            [UNICAST | BROADCAST, ..] => {
                let bytes = bytes.to_vec();
                if let Some(unread) = self.read(
                    Opened {
                        from,
                        via,
                        ttl,
                        bytes,
                    },
                    membership,
                    now,
                ) {
                    self.hold(unread, now);
                }
            }
            [REFUSAL, 1, ..] => self.refuse(from, Reason::Expelled, None, None, now),
            [REFUSAL, ..] => self.refuse(from, Reason::OtherAuthority, None, None, now),
            _ if auth::is_from_a_node(bytes, ends.own) => {
                self.refuse(from, Reason::NoIdentity, None, Some(via), now)
            }
            _ => self.totals.unauthenticated += 1,
        }
        if self.deadline.is_some_and(|due| due <= now) {
            self.on_timer(now, membership);
        }
    }

    /// Returns the datagram if it can't be read.
    fn read(
        &mut self,
        sealed: Opened<Via>,
        membership: &mut Membership,
        now: Instant,
    ) -> Option<Opened<Via>> {
        let Opened { from, via, ttl, .. } = sealed;
        let Some(peer) = self.peers.get_mut(&from) else {
            return Some(sealed);
        };
        let (envelope, is_broadcast) = (
            Envelope {
                source: from.address,
                ttl,
            },
            sealed.bytes[0] == BROADCAST,
        );
        let sessions = peer
            .sessions
            .iter_mut()
            .flatten()
            .take(if is_broadcast { 1 } else { 2 });
        let eras = [self.era, membership.digest()];
        let mut ear = peer.ear.as_mut().filter(|it| eras.contains(&it.era));
        let mut readings =
            sessions.map(|it| it.open(ear.as_deref_mut(), envelope, &sealed.bytes, now));
        let bytes = match readings.find(|it| *it != Err(Fault::Unreadable)) {
            Some(Ok(bytes)) => bytes,
            Some(Err(_)) => {
                self.totals.replays += 1;
                return None;
            }
            None => return Some(sealed),
        };
        if peer.prove(via, now) {
            self.outputs.push_back(Output::NeighborsChanged);
        }
        self.refused.forget(from);
        match Notice::decode(&bytes) {
            Ok(Notice::Hello {
                wants_answer,
                key,
                digest,
                era,
            }) if !is_broadcast => {
                peer.ear.take_if(|it| it.key != key);
                peer.ear.get_or_insert_with(|| Ear::new(key, era));
                peer.digest = digest;
                self.on_hello(from, via, wants_answer, membership, now);
            }
            Ok(Notice::Revocations(all)) => {
                // An honest neighbour sends no bad one, so the rest aren't worth the arithmetic.
                let _ = (all.into_iter().take(REVOCATIONS_AT_ONCE))
                    .try_for_each(|it| membership.learn(it, now));
            }
            _ if Notice::is_one(&bytes) => {}
            _ => self
                .outputs
                .push_back(Output::Deliver(Opened { bytes, ..sealed })),
        }
        let peer = self.peers.get_mut(&from)?;
        let is_worn = peer.sessions[0].as_ref().is_some_and(|it| it.is_worn(now));
        if (is_worn || peer.digest != membership.digest())
            && !within(peer.compared, COMPARED_EVERY, now)
        {
            peer.compared = Some(now);
            self.ask(from, via, now);
        }
        None
    }

    fn on_hello(
        &mut self,
        from: Link,
        via: Via,
        wants_answer: bool,
        membership: &mut Membership,
        now: Instant,
    ) {
        self.handshakes.settle(from);
        if wants_answer {
            self.totals.answers_sent += 1;
            self.hello(from, via, false, membership, now);
        }
        let Some(peer) = self.peers.get_mut(&from) else {
            return;
        };
        (peer.deaf, peer.compared) = (false, Some(now));
        let held = peer.round.take().map(|it| it.held).unwrap_or_default();
        if peer.digest != membership.digest() && !within(peer.sent_revocations, COMPARED_EVERY, now)
        {
            peer.sent_revocations = Some(now);
            let all = Vec::from_iter(membership.revocations().cloned());
            for some in all.chunks(REVOCATIONS_AT_ONCE) {
                if self.lists.take(now) {
                    self.send(from, via, &Notice::Revocations(some.to_vec()), now);
                }
            }
        }
        for datagram in held {
            self.totals.unauthenticated +=
                u64::from(self.read(datagram, membership, now).is_some());
        }
    }

    fn meet(&mut self, link: Link, via: Via, met: Met, membership: &Membership, now: Instant) {
        let Some(session) = Session::new(met, now) else {
            return;
        };
        let peer = self.peer(link);
        let is_same = |it: &Session| it.member.key == session.member.key;
        let before = peer.sessions[0].take().filter(is_same);
        peer.ear.take_if(|_| before.is_none());
        (peer.sessions, peer.failed) = ([Some(session), before], None);
        peer.prove(via, now);
        self.outputs.push_back(Output::NeighborsChanged);
        self.hello(link, via, false, membership, now);
    }

    /// Those that never proved themselves make room first, then the longest silent.
    fn peer(&mut self, link: Link) -> &mut Peer<Via> {
        self.peers
            .entry(link, |it| it.proved.map(|it| it.1))
            .or_default()
    }

    fn hold(&mut self, datagram: Opened<Via>, now: Instant) {
        let failed = self.peers.get(&datagram.from).and_then(|it| it.failed);
        if failed.is_some_and(|(via, at)| via == datagram.via && now - at < SHUNNED_FOR) {
            self.totals.unauthenticated += 1;
            return;
        }
        let held = self
            .rounds()
            .flat_map(|it| &it.held)
            .map(|it| it.bytes.len());
        let has_room = held.sum::<usize>() + datagram.bytes.len() <= MOST_HELD_BYTES;
        let held = &mut self.ask(datagram.from, datagram.via, now).held;
        if has_room {
            held.drain(..held.len().saturating_sub(MOST_HELD - 1));
            held.push_back(datagram);
        }
    }

    /// Has a neighbour asked for its hello, unless that is planned.
    fn ask(&mut self, link: Link, via: Via, now: Instant) -> &mut Round<Via> {
        self.deadline = Some(now);
        let peer = self.peer(link);
        let round = peer.round.get_or_insert_with(|| Round {
            via,
            ends: now + ROUND,
            next: None,
            tries: if peer.deaf { TRIES } else { 0 },
            held: VecDeque::new(),
        });
        round.via = via;
        round.next.get_or_insert(now);
        round
    }

    fn rounds(&self) -> impl Iterator<Item = &Round<Via>> {
        self.peers.values().filter_map(|it| it.round.as_ref())
    }

    fn hello(
        &mut self,
        to: Link,
        via: Via,
        wants_answer: bool,
        membership: &Membership,
        now: Instant,
    ) {
        let (key, digest) = (self.voice.key.clone(), membership.digest());
        self.send(
            to,
            via,
            &Notice::Hello {
                wants_answer,
                key,
                digest,
                era: self.era,
            },
            now,
        );
    }

    fn send(&mut self, to: Link, via: Via, notice: &Notice, now: Instant) {
        let sealed = self.seal(
            now,
            Recipient::Neighbor(to),
            HANDSHAKE_TTL,
            &notice.encode(),
        );
        self.outputs
            .extend(sealed.map(|bytes| Output::Send { to, via, bytes }));
    }

    /// Lists a sender, unless its address is a working neighbour's, and tells it by `via`.
    fn refuse(
        &mut self,
        to: Link,
        reason: Reason,
        name: Option<Name>,
        via: Option<Via>,
        now: Instant,
    ) {
        self.totals.unauthenticated += 1;
        let proved = self.peers.get(&to).and_then(|it| it.proved);
        if within(proved.map(|it| it.1), VOUCHED_FOR, now) {
            return;
        }
        if self.refused.note(to, reason, name, now) {
            self.outputs.push_back(Output::Refused(to, reason));
        }
        if let Some(via) = via.filter(|_| reason != Reason::WrongAddress)
            && self.refused.tell(to, now, || self.refusals.take(now))
        {
            let bytes = vec![REFUSAL, (reason == Reason::Revoked).into()];
            self.outputs.push_back(Output::Send { to, via, bytes });
        }
    }

    /// Parts with the revoked nodes. The others fetch the new key with the next broadcast.
    pub fn part(&mut self, membership: &Membership, now: Instant) {
        let has_parted = |it: &Session| membership.has_parted(&it.member.key, now);
        let mut parted = Vec::new();
        for (&link, peer) in self.peers.iter() {
            parted.extend(
                peer.sessions[0]
                    .iter()
                    .filter(|it| has_parted(it))
                    .map(|it| (link, it.member.name.clone())),
            );
        }
        for (link, name) in parted {
            self.peers.remove(&link);
            self.refuse(link, Reason::Revoked, Some(name), None, now);
        }
        // It may have been a neighbour once, on any link.
        (self.voice, self.era) = (Voice::new(now), membership.era(now));
        self.outputs.push_back(Output::NeighborsChanged);
    }

    /// This node has been revoked. It stops relaying, and only passes the news on.
    pub fn withdraw(&mut self) {
        (self.is_expelled, self.peers, self.deadline) = (true, BoundedMap::default(), None);
        self.outputs.push_back(Output::NeighborsChanged);
    }

    /// How the neighbours' true messages come.
    pub fn neighbors(&self) -> impl Iterator<Item = Via> {
        self.peers.values().filter_map(|it| Some(it.proved?.0))
    }

    /// When [`Self::on_timer`] is due. A node that waits for no answer soon has no deadline.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    pub fn on_timer(&mut self, now: Instant, membership: &Membership) {
        let deadline = |it: &Round<Via>| it.next.map_or(it.ends, |next| next.min(it.ends));
        let all = (self.peers.iter())
            .filter_map(|(&link, it)| Some((deadline(it.round.as_ref()?), link)));
        let mut due = Vec::from_iter(all.filter(|it| it.0 <= now));
        due.sort_unstable();
        for (_, link) in due {
            self.go_on(link, membership, now);
        }
        self.deadline = self.rounds().map(deadline).min();
    }

    fn go_on(&mut self, link: Link, membership: &Membership, now: Instant) -> Option<()> {
        let (ends, peer) = (self.ends(link)?, self.peers.get_mut(&link)?);
        if peer.round.take_if(|it| it.ends <= now).is_some() {
            peer.deaf = true;
            if !self.refused.has(link, now) {
                self.refuse(link, Reason::Unfinished, None, None, now);
            }
            return None;
        }
        let round = peer.round.as_mut()?;
        let is_known = peer.sessions[0].is_some();
        let tries = &mut self.tries[usize::from(is_known)];
        let ready = peer.tries.ready_at().max(tries.ready_at());
        if ready > now {
            round.next = Some(ready);
            return None;
        }
        peer.tries.take(now);
        tries.take(now);
        let is_deaf = peer.deaf;
        let earlier = round.tries;
        // The datagram may have been forged, or the neighbour may have another card.
        let proved = peer.proved.filter(|_| earlier % 2 == 1);
        let via = proved.map_or(round.via, |it| it.0);
        round.tries += 1;
        round.next =
            (round.tries < TRIES).then(|| now + Backoff::up_to(ROUND).wait(FIRST_RETRY, earlier));
        let needs_handshake =
            earlier >= ASKS_ALONE || peer.sessions[0].as_ref().is_none_or(|it| it.is_worn(now));
        self.totals.challenges_sent += 1;
        if needs_handshake
            && let Some(bytes) = self.handshakes.next(link, ends, is_known, membership, now)
        {
            self.outputs.push_back(Output::Send {
                to: link,
                via,
                bytes,
            });
        }
        // Two that can't read each other's hellos would otherwise answer them for ever.
        if !is_deaf {
            self.hello(link, via, true, membership, now);
        }
        Some(())
    }

    /// The next thing that the host must do.
    pub fn poll(&mut self) -> Option<Output<Via>> {
        self.outputs.pop_front()
    }

    pub fn report(&self, now: Instant) -> auth::Report {
        auth::Report {
            refused: self.refused.report(now),
            counters: self.totals.clone(),
            ..auth::Report::default()
        }
    }
}
