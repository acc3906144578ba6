//! WireGuard's peers. There is one for each node that this one has traffic with.
//!
//! A packet for another node waits while the two are *introduced*: a handshake from end to end, in
//! which each shows its certificate and its key for WireGuard. That key is new at each start, and an
//! introduction makes the peer anew, so WireGuard's time stamps are never compared for long.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::handshake::{Ends, Handshakes, Met};
use super::membership::Membership;
use crate::auth::{Reason, RefusedSender, RefusedSenders};
use crate::engine::{InterfaceId, Link};
use crate::time::{Instant, millis, seconds, within};
use crate::util::{Backoff, BoundedMap};
use crate::wire::Family;
use crate::wire::closed::{Member, PublicKey};

const MOST_PEERS: usize = 256;
const MOST_ATTEMPTS: usize = 256;
const MOST_WAITING: usize = 256;
const MOST_WAITING_BYTES: usize = 1 << 20;
/// An introduction is given up after this long. A failed search ends it sooner.
const ATTEMPT: Duration = seconds(10);
/// The first wait for an answer, and for WireGuard's own handshake, which it would repeat after 5 s.
const FIRST_RETRY: Duration = millis(250);
const BACKOFF: Backoff = Backoff::up_to(seconds(2));
/// WireGuard answers any data within 15 s, and makes new keys every 2 minutes. A peer that has failed
/// to do either is introduced again before it gets another packet.
const HEARD_WITHIN: Duration = seconds(25);
const KEYED_WITHIN: Duration = seconds(150);
/// The other side stops sending well before this, so it never sends to a peer that has gone.
const REMOVED_AFTER: Duration = seconds(60);
/// WireGuard would answer the last data after 10 s, when the routes are gone, and so wake the mesh.
/// A keepalive this long after it takes that one's place.
const ANSWERED_AFTER: Duration = seconds(3);
const KEEPALIVE_BYTES: u64 = 32;
/// The kernel sends no event, so it is asked: this often about a new peer, and otherwise.
const LOOKS: [Duration; 2] = [millis(1), seconds(1)];

/// Something that the host must do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// Send a datagram to a node's port for introductions.
    Send(IpAddr, Vec<u8>),
    /// Make a peer anew. If it `initiates`, start WireGuard's handshake.
    AddPeer {
        key: PublicKey,
        endpoint: IpAddr,
        initiates: bool,
    },
    RemovePeer(PublicKey),
    Keepalive(PublicKey),
    /// [`Tunnels::peers`] has changed.
    PeersChanged,
    /// Hand a packet to WireGuard.
    Release(Vec<u8>),
    /// Tell its sender that it can't be delivered.
    Refuse(Vec<u8>),
    Refused(IpAddr, Reason),
}

/// What the kernel says of a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// It changes with each handshake, and is zero before the first.
    pub handshake: (i64, i64),
    pub received: u64,
    pub sent: u64,
}

struct Peer {
    member: Member,
    endpoint: IpAddr,
    made: Instant,
    /// For the side that starts WireGuard's handshake: its tries, and when the next is due.
    initiating: Option<(u32, Instant)>,
    counters: Counters,
    /// When each of the counters last changed.
    keyed: Option<Instant>,
    heard: Option<Instant>,
    /// When data last came, if no keepalive has followed.
    unanswered: Option<Instant>,
    is_ready: bool,
}

struct Attempt {
    began: Instant,
    due: Instant,
    tries: u32,
    waiting: Vec<Vec<u8>>,
}

pub struct Tunnels {
    own_key: PublicKey,
    handshakes: Handshakes<IpAddr>,
    peers: BTreeMap<PublicKey, Peer>,
    attempts: BoundedMap<IpAddr, Attempt, MOST_ATTEMPTS>,
    looked: Instant,
    refused: RefusedSenders,
    outputs: VecDeque<Output>,
}

fn ends(other: IpAddr, membership: &Membership) -> Option<Ends> {
    let mut own = membership
        .identity()
        .member()
        .addresses
        .iter()
        .map(|it| it.addr());
    let own = own.find(|&it| Family::of(it).has(other))?;
    (!membership.is_expelled()).then_some(Ends { own, other })
}

impl Tunnels {
    /// `own_key` is the public key of this run's WireGuard device.
    pub fn new(own_key: PublicKey) -> Self {
        Self {
            own_key,
            handshakes: Handshakes::new("tunnel", ATTEMPT),
            peers: BTreeMap::new(),
            attempts: BoundedMap::default(),
            looked: Instant::default(),
            refused: RefusedSenders::default(),
            outputs: VecDeque::new(),
        }
    }

    /// Each with its key for WireGuard, and whether packets may go straight to it.
    pub fn peers(&self) -> impl Iterator<Item = (PublicKey, &Member, bool)> {
        self.peers
            .iter()
            .map(|(&key, it)| (key, &it.member, it.is_ready))
    }

    fn peer_at(&self, node: IpAddr) -> Option<&Peer> {
        self.peers.values().find(|it| it.member.has(node))
    }

    /// Takes a packet that must go through the tunnel to `node`.
    pub fn hold(&mut self, node: IpAddr, packet: Vec<u8>, now: Instant) {
        if self.peer_at(node).is_some_and(|it| it.is_ready) {
            return self.outputs.push_back(Output::Release(packet));
        }
        let waiting = self.attempts.values().flat_map(|it| &it.waiting);
        let has_room = waiting.map(Vec::len).sum::<usize>() + packet.len() <= MOST_WAITING_BYTES;
        let waiting = &mut self.attempt(node, now).waiting;
        if has_room && waiting.len() < MOST_WAITING {
            waiting.push(packet);
        }
    }

    /// One of WireGuard's packets has come from `node`. If that is no peer, this node has restarted.
    pub fn note_packet(&mut self, node: IpAddr, now: Instant) {
        if self.peer_at(node).is_none() {
            self.attempt(node, now);
        }
    }

    fn attempt(&mut self, node: IpAddr, now: Instant) -> &mut Attempt {
        let is_new = |it: &&Peer| it.keyed.is_none();
        let under_way = self
            .peer_at(node)
            .filter(is_new)
            .map(|it| it.made + 3 * FIRST_RETRY);
        let ousted = self
            .attempts
            .make_room(node, |it| (!it.waiting.is_empty(), it.began));
        self.outputs.extend(
            ousted
                .into_iter()
                .flat_map(|it| it.waiting)
                .map(Output::Refuse),
        );
        self.attempts.entry(node, |it| it.began).or_insert(Attempt {
            began: now,
            due: under_way.unwrap_or(now),
            tries: 0,
            waiting: Vec::new(),
        })
    }

    /// A search for `node` has failed.
    pub fn note_unreachable(&mut self, node: IpAddr) {
        self.give_up(node);
        for peer in self
            .peers
            .values_mut()
            .filter(|it| it.member.has(node) && it.is_ready)
        {
            (peer.is_ready, peer.heard) = (false, peer.heard.map(|it| it - HEARD_WITHIN));
            self.outputs.push_back(Output::PeersChanged);
        }
    }

    fn give_up(&mut self, node: IpAddr) {
        let waiting = self
            .attempts
            .remove(&node)
            .into_iter()
            .flat_map(|it| it.waiting);
        self.outputs.extend(waiting.map(Output::Refuse));
    }

    /// Takes a datagram from the port for introductions.
    pub fn receive(
        &mut self,
        from: IpAddr,
        bytes: &[u8],
        membership: &mut Membership,
        now: Instant,
    ) {
        let Some(ends) = ends(from, membership) else {
            return;
        };
        let step = self
            .handshakes
            .receive(from, ends, bytes, &self.own_key, membership, now);
        let link = Link {
            address: from,
            interface: InterfaceId(0),
        };
        match step.outcome {
            // The peer comes first, since the other side starts WireGuard's handshake at once.
            Some(Ok(met)) => {
                self.refused.forget(link);
                self.meet(from, met, step.reply.is_none(), now);
            }
            // It ends no introduction, since a revoked node may have forged the address.
            Some(Err((reason, name @ Some(_)))) => {
                let is_news = self.refused.note(link, reason, name, now);
                self.outputs
                    .extend(is_news.then_some(Output::Refused(from, reason)));
            }
            _ => {}
        }
        self.outputs
            .extend(step.reply.map(|it| Output::Send(from, it)));
    }

    fn meet(&mut self, endpoint: IpAddr, met: Met, initiates: bool, now: Instant) {
        let member = met.member;
        // One member mustn't displace another by showing that one's key.
        let is_free = |key: &&PublicKey| {
            self.peers
                .get(*key)
                .is_none_or(|it| it.member.key == member.key)
        };
        let Some(&key) = met
            .detail
            .first_chunk()
            .filter(is_free)
            .filter(|&&it| it != self.own_key && it != [0; 32])
        else {
            return;
        };
        self.remove(|it| it.member.addresses.iter().any(|it| member.has(it.addr())));
        let oldest = self.peers.values().map(|it| (it.heard, it.made)).min();
        if self.peers.len() >= MOST_PEERS {
            self.remove(|it| Some((it.heard, it.made)) == oldest);
        }
        for address in &member.addresses {
            if let Some(attempt) = self.attempts.get_mut(&address.addr()) {
                attempt.due = now + BACKOFF.wait(FIRST_RETRY, attempt.tries.saturating_sub(1));
            }
        }
        let peer = Peer {
            member,
            endpoint,
            made: now,
            initiating: initiates.then_some((1, now + FIRST_RETRY)),
            counters: Counters::default(),
            keyed: None,
            heard: None,
            unanswered: None,
            is_ready: false,
        };
        self.peers.insert(key, peer);
        self.outputs.push_back(Output::AddPeer {
            key,
            endpoint,
            initiates,
        });
    }

    fn remove(&mut self, goes: impl Fn(&Peer) -> bool) {
        let gone = Vec::from_iter(self.peers.iter().filter(|it| goes(it.1)).map(|it| *it.0));
        self.peers.retain(|key, _| !gone.contains(key));
        // Packets are diverted first, so that none is dropped for want of a peer.
        self.outputs
            .extend(gone.first().map(|_| Output::PeersChanged));
        self.outputs
            .extend(gone.into_iter().map(Output::RemovePeer));
    }

    /// Removes the revoked nodes, or all if this one is revoked.
    pub fn enforce(&mut self, membership: &Membership) {
        self.remove(|it| membership.is_expelled() || membership.is_revoked(&it.member.key));
    }

    /// When [`Self::on_timer`] is due. With no peers, never.
    pub fn deadline(&self) -> Option<Instant> {
        let gap = |it: &Peer| match it.keyed {
            None => ((self.looked - it.made) / 8).clamp(LOOKS[0], LOOKS[1]),
            Some(_) => LOOKS[1],
        };
        let looks = self.peers.values().map(|it| self.looked + gap(it));
        looks.chain(self.attempts.values().map(|it| it.due)).min()
    }

    /// Takes what the kernel says of its peers now, and does what is due. All earlier outputs must
    /// have been carried out before the kernel was asked.
    pub fn on_timer(
        &mut self,
        kernel: &BTreeMap<PublicKey, Counters>,
        membership: &mut Membership,
        now: Instant,
    ) {
        self.looked = now;
        self.follow(kernel, membership, now);
        self.remove(|it| {
            now - it.heard.unwrap_or(it.made) >= it.keyed.map_or(ATTEMPT, |_| REMOVED_AFTER)
        });
        for node in Vec::from_iter(self.attempts.keys().copied()) {
            if self.peer_at(node).is_some_and(|it| it.is_ready) {
                self.handshakes.settle(node);
                let waiting = self
                    .attempts
                    .remove(&node)
                    .into_iter()
                    .flat_map(|it| it.waiting);
                self.outputs.extend(waiting.map(Output::Release));
            } else if let Some(attempt) = self.attempts.get_mut(&node).filter(|it| it.due <= now) {
                attempt.due = now + BACKOFF.wait(FIRST_RETRY, attempt.tries);
                attempt.tries += 1;
                match ends(node, membership).filter(|_| now - attempt.began < ATTEMPT) {
                    Some(ends) => {
                        let is_needed = !attempt.waiting.is_empty();
                        let message = self.handshakes.next(node, ends, is_needed, membership, now);
                        self.outputs
                            .extend(message.map(|it| Output::Send(node, it)));
                    }
                    None => self.give_up(node),
                }
            }
        }
    }

    fn follow(
        &mut self,
        kernel: &BTreeMap<PublicKey, Counters>,
        membership: &mut Membership,
        now: Instant,
    ) {
        let mut has_changed = false;
        for (&key, peer) in &mut self.peers {
            // One that somebody has removed is as good as silent.
            let counters = kernel.get(&key).copied();
            let before = std::mem::replace(&mut peer.counters, counters.unwrap_or_default());
            if counters.is_some_and(|it| it.handshake != before.handshake) {
                (peer.keyed, peer.initiating) = (Some(now), None);
            }
            let received = peer.counters.received.saturating_sub(before.received);
            if received > 0 {
                peer.heard = Some(now);
            }
            if received > KEEPALIVE_BYTES {
                peer.unanswered = Some(now);
            } else if (peer.unanswered.take_if(|it| now - *it >= ANSWERED_AFTER)).is_some() {
                self.outputs
                    .extend(counters.map(|_| Output::Keepalive(key)));
            }
            if received.max(peer.counters.sent.saturating_sub(before.sent)) > KEEPALIVE_BYTES {
                membership.remind(now);
            }
            if let Some((tries, due)) = peer.initiating.as_mut().filter(|it| it.1 <= now) {
                (*tries, *due) = (*tries + 1, now + BACKOFF.wait(FIRST_RETRY, *tries));
                let (endpoint, initiates) = (peer.endpoint, true);
                self.outputs.push_back(Output::AddPeer {
                    key,
                    endpoint,
                    initiates,
                });
            }
            let is_ready = counters.is_some()
                && within(peer.keyed, KEYED_WITHIN, now)
                && within(peer.heard, HEARD_WITHIN, now);
            has_changed |= std::mem::replace(&mut peer.is_ready, is_ready) != is_ready;
        }
        self.outputs
            .extend(has_changed.then_some(Output::PeersChanged));
    }

    /// The next thing that the host must do.
    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn refused(&self, now: Instant) -> Vec<RefusedSender> {
        self.refused.report(now)
    }
}
