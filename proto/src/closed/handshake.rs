//! Noise's XX handshake, by which two nodes show each other their certificates.
//!
//! Each message ends in a tag made with the mesh's key, so a stranger gets no answer and sees no
//! certificate. The owner decides when to try again.

use std::net::IpAddr;
use std::time::Duration;

use blake2::digest::Mac;
use snow::{Builder, HandshakeState, StatelessTransportState};

use super::membership::Membership;
use crate::auth::{Key, Reason};
use crate::time::{Instant, millis};
use crate::util::{BoundedMap, RateLimit};
use crate::wire::Name;
use crate::wire::closed::{Greeting, HANDSHAKE, Member};

const PATTERN: &str = "Noise_XX_25519_ChaChaPoly_BLAKE2s";
const TAG_BYTES: usize = 10;
const LONGEST_MESSAGE: usize = 512;
const MOST_PEERS: usize = 256;
/// For one peer, so that a recording doesn't push out the true one.
const MOST_RESPONSES: usize = 4;
/// A node that has answered a peer this recently starts no handshake of its own with it.
const ANSWERED_FOR: Duration = millis(50);

/// The addresses of the two sides, which the handshake is bound to.
#[derive(Clone, Copy)]
pub(super) struct Ends {
    pub own: IpAddr,
    pub other: IpAddr,
}

pub(super) struct Met {
    pub member: Member,
    pub detail: Vec<u8>,
    pub transport: StatelessTransportState,
}

/// What follows from a message.
#[derive(Default)]
pub(super) struct Step {
    pub reply: Option<Vec<u8>>,
    /// It lacks the tag of this mesh's key, so anyone may have sent it.
    pub is_foreign: bool,
    pub outcome: Option<Result<Met, (Reason, Option<Name>)>>,
}

struct Half {
    state: HandshakeState,
    /// The message that it answers, if it does, and the one that it has sent.
    answers: Vec<u8>,
    sent: Vec<u8>,
    began: Instant,
}

#[derive(Default)]
struct Pending {
    initiation: Option<Half>,
    responses: Vec<Half>,
    /// The last message of a finished initiation, which may have been lost.
    third: Option<Vec<u8>>,
    limit: RateLimit<5, 8>,
    /// On second and third messages, since a recording has a good tag and costs arithmetic.
    readings: RateLimit<20, 20>,
    used: Instant,
}

pub(super) struct Handshakes<Peer> {
    /// Keeps the handshakes of neighbours apart from those of tunnels.
    purpose: &'static str,
    lifetime: Duration,
    pending: BoundedMap<Peer, Box<Pending>, MOST_PEERS>,
    /// On new handshakes with all peers together, for each [`Cause`], so that none starves another.
    limits: [RateLimit<100, 256>; 3],
    readings: RateLimit<400, 512>,
}

#[derive(Clone, Copy, PartialEq)]
enum Cause {
    Asked,
    Needed,
    /// Something came which anyone may have sent.
    Hinted,
}

fn tagger(membership: &Membership, from: IpAddr, covered: &[u8]) -> impl Mac + use<> {
    let tagger = Key::new(membership.identity().mesh_key.0).tagger();
    tagger
        .chain_update(format!("manetd handshake v1 {from} "))
        .chain_update(covered)
}

fn write(
    state: &mut HandshakeState,
    stage: u8,
    payload: &[u8],
    ends: Ends,
    membership: &Membership,
) -> Option<Vec<u8>> {
    let mut buffer = [0; LONGEST_MESSAGE];
    let length = state.write_message(payload, &mut buffer).ok()?;
    let mut bytes = [&[HANDSHAKE, stage], &buffer[..length]].concat();
    bytes.extend(tagger(membership, ends.own, &bytes).finalize().into_bytes());
    Some(bytes)
}

/// Leaves `state` as it was if the message isn't for it.
fn read(state: &mut HandshakeState, message: &[u8]) -> Option<Vec<u8>> {
    let mut buffer = [0; LONGEST_MESSAGE];
    let length = state.read_message(message, &mut buffer).ok()?;
    Some(buffer[..length].to_vec())
}

/// The other side's greeting, if its certificate is good, and is for the key that it has used.
fn judge(
    state: &HandshakeState,
    payload: &[u8],
    ends: Ends,
    membership: &mut Membership,
    now: Instant,
) -> Result<Greeting, (Reason, Option<Name>)> {
    let greeting = Greeting::decode(payload).ok();
    let is_holder =
        |it: &Greeting| state.get_remote_static() == Some(&it.certificate.statement.key);
    let greeting = greeting
        .filter(is_holder)
        .ok_or((Reason::OtherAuthority, None))?;
    let member = &greeting.certificate.statement;
    let name = Some(member.name.clone());
    // IPv6 neighbours speak from link-local addresses, which no certificate has.
    let is_local = matches!(ends.other, IpAddr::V6(it) if it.is_unicast_link_local());
    match membership.admit(&greeting.certificate, now) {
        Err(Reason::OtherAuthority) => Err((Reason::OtherAuthority, None)),
        Err(reason) => Err((reason, name)),
        Ok(()) if !is_local && !member.has(ends.other) => Err((Reason::WrongAddress, name)),
        Ok(()) if member.key == membership.identity().member().key => {
            Err((Reason::WrongAddress, name))
        }
        Ok(()) => Ok(greeting),
    }
}

impl<Peer: Copy + Ord> Handshakes<Peer> {
    pub fn new(purpose: &'static str, lifetime: Duration) -> Self {
        Self {
            purpose,
            lifetime,
            pending: BoundedMap::default(),
            limits: Default::default(),
            readings: RateLimit::default(),
        }
    }

    fn pending(&mut self, peer: Peer, now: Instant) -> &mut Pending {
        let pending = self.pending.entry(peer, |it| it.used).or_default();
        let is_alive = |it: &Half| now - it.began < self.lifetime;
        pending.initiation.take_if(|it| !is_alive(it));
        pending.responses.retain(is_alive);
        pending
            .third
            .take_if(|_| now - pending.used >= self.lifetime);
        pending.used = now;
        pending
    }

    /// None if the limits allow no new one.
    fn start(
        &mut self,
        peer: Peer,
        ends: Ends,
        cause: Cause,
        membership: &Membership,
        now: Instant,
    ) -> Option<HandshakeState> {
        if !(self.pending(peer, now).limit.take(now) && self.limits[cause as usize].take(now)) {
            return None;
        }
        let initiates = cause != Cause::Asked;
        let (first, second) = if initiates {
            (ends.own, ends.other)
        } else {
            (ends.other, ends.own)
        };
        let prologue = format!("manetd {} v1 {first} {second}", self.purpose);
        let builder = Builder::new(PATTERN.parse().ok()?)
            .prologue(prologue.as_bytes())
            .ok()?;
        let builder = builder
            .local_private_key(&membership.identity().secret.0)
            .ok()?;
        match initiates {
            true => builder.build_initiator().ok(),
            false => builder.build_responder().ok(),
        }
    }

    /// The message that starts a handshake, or that goes on with one which is stuck. Unless it
    /// `is_needed`, a stranger may be the cause.
    pub fn next(
        &mut self,
        peer: Peer,
        ends: Ends,
        is_needed: bool,
        membership: &Membership,
        now: Instant,
    ) -> Option<Vec<u8>> {
        let pending = self.pending(peer, now);
        let again =
            (pending.third.take()).or_else(|| Some(pending.initiation.as_ref()?.sent.clone()));
        if again.is_some()
            || pending
                .responses
                .iter()
                .any(|it| now - it.began < ANSWERED_FOR)
        {
            return again;
        }
        let cause = if is_needed {
            Cause::Needed
        } else {
            Cause::Hinted
        };
        let mut state = self.start(peer, ends, cause, membership, now)?;
        let sent = write(&mut state, 1, &[], ends, membership)?;
        self.pending(peer, now).initiation = Some(Half {
            state,
            answers: Vec::new(),
            sent: sent.clone(),
            began: now,
        });
        Some(sent)
    }

    /// The other side has shown that the last handshake is complete.
    pub fn settle(&mut self, peer: Peer) {
        if let Some(pending) = self.pending.get_mut(&peer) {
            pending.third = None;
        }
    }

    /// `detail` goes into this node's greeting.
    pub fn receive(
        &mut self,
        peer: Peer,
        ends: Ends,
        bytes: &[u8],
        detail: &[u8],
        membership: &mut Membership,
        now: Instant,
    ) -> Step {
        let Some((covered @ [HANDSHAKE, stage, message @ ..], tag)) =
            bytes.split_last_chunk::<TAG_BYTES>()
        else {
            return Step::default();
        };
        if tagger(membership, ends.other, covered)
            .verify_slice(tag)
            .is_err()
        {
            return Step {
                is_foreign: true,
                ..Step::default()
            };
        }
        let own = Greeting {
            certificate: membership.identity().certificate.clone(),
            detail: detail.to_vec(),
        };
        match stage {
            1 => Step {
                reply: self.respond(peer, ends, message, &own, membership, now),
                outcome: None,
                is_foreign: false,
            },
            2 | 3 => self
                .finish(peer, ends, (*stage, message), &own, membership, now)
                .unwrap_or_default(),
            _ => Step::default(),
        }
    }

    fn respond(
        &mut self,
        peer: Peer,
        ends: Ends,
        first: &[u8],
        own: &Greeting,
        membership: &Membership,
        now: Instant,
    ) -> Option<Vec<u8>> {
        let pending = self.pending(peer, now);
        // Of two that begin at once, the lower address goes on.
        let crossing = pending.initiation.iter().filter(|_| ends.own < ends.other);
        let repeated = pending.responses.iter().filter(|it| it.answers == first);
        if let Some(half) = crossing.chain(repeated).next() {
            return pending.limit.take(now).then(|| half.sent.clone());
        }
        let mut state = self.start(peer, ends, Cause::Asked, membership, now)?;
        read(&mut state, first)?;
        let sent = write(&mut state, 2, &own.encode(), ends, membership)?;
        let responses = &mut self.pending(peer, now).responses;
        responses.truncate(MOST_RESPONSES - 1);
        responses.insert(
            0,
            Half {
                state,
                answers: first.to_vec(),
                sent: sent.clone(),
                began: now,
            },
        );
        Some(sent)
    }

    fn finish(
        &mut self,
        peer: Peer,
        ends: Ends,
        (stage, message): (u8, &[u8]),
        own: &Greeting,
        membership: &mut Membership,
        now: Instant,
    ) -> Option<Step> {
        let pending = self.pending(peer, now);
        let is_awaited = pending.initiation.is_some() || !pending.responses.is_empty();
        if !(is_awaited && pending.readings.take(now) && self.readings.take(now)) {
            return None;
        }
        let pending = self.pending(peer, now);
        let (mut state, payload) = if stage == 2 {
            let payload = read(&mut pending.initiation.as_mut()?.state, message)?;
            (pending.initiation.take()?.state, payload)
        } else {
            let mut halves = pending.responses.iter_mut().enumerate();
            let (at, payload) =
                halves.find_map(|(at, it)| Some((at, read(&mut it.state, message)?)))?;
            (pending.responses.remove(at).state, payload)
        };
        let greeting = match judge(&state, &payload, ends, membership, now) {
            Ok(greeting) => greeting,
            Err(why) => {
                return Some(Step {
                    reply: None,
                    outcome: Some(Err(why)),
                    is_foreign: false,
                });
            }
        };
        let reply = match stage {
            2 => Some(write(&mut state, 3, &own.encode(), ends, membership)?),
            _ => None,
        };
        (pending.initiation, pending.responses, pending.third) = (None, Vec::new(), reply.clone());
        let met = Met {
            member: greeting.certificate.statement,
            detail: greeting.detail,
            transport: state.into_stateless_transport_mode().ok()?,
        };
        Some(Step {
            reply,
            outcome: Some(Ok(met)),
            is_foreign: false,
        })
    }
}
