//! The encryption of single messages: unicasts with the keys of a handshake, and broadcasts with a
//! key of their sender's, which it tells its neighbours.
//!
//! Each message holds its sender's uptime, which the receiver knows from the handshake. So one that
//! was withheld is refused, and a session needs no traffic to stay alive.

use std::net::IpAddr;
use std::time::Duration;

use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{ChaCha20Poly1305, KeyInit, Nonce};
use snow::StatelessTransportState;

use super::credentials::new_secret;
use super::handshake::Met;
use crate::time::{Instant, seconds};
use crate::util::ReplayWindow;
use crate::wire::closed::{BROADCAST, Digest, Member, Secret, UNICAST};

/// The type and the counter.
const HEAD_BYTES: usize = 5;
const TAG_BYTES: usize = 16;
/// A message may be this late, and later by so much of the session's age as two clocks can drift.
const LATEST: [Duration; 2] = [seconds(3), seconds(20)];
const DRIFT: u32 = 5000;
/// Keys are replaced when they are used at this age, or have served half their counter.
const RENEWED_AFTER: Duration = seconds(24 * 3600);

/// What the tag covers besides the message.
#[derive(Clone, Copy)]
pub(super) struct Envelope {
    pub source: IpAddr,
    pub ttl: u8,
}

impl Envelope {
    fn with(self, head: &[u8]) -> Vec<u8> {
        let source = match self.source {
            IpAddr::V4(it) => it.to_ipv6_mapped(),
            IpAddr::V6(it) => it,
        };
        [head, &source.octets(), &[self.ttl]].concat()
    }
}

/// A node's uptime in seconds.
pub(super) type Clock = [u8; 4];

/// Why a datagram gives no message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    /// A new key or a new handshake may cure this.
    Unreadable,
    Replayed,
}

/// Counters never wrap.
fn next_head(kind: u8, counter: &mut u32) -> Option<(u32, Vec<u8>)> {
    let next = counter.checked_add(1)?;
    let number = std::mem::replace(counter, next);
    Some((number, [&[kind][..], &number.to_be_bytes()].concat()))
}

fn nonce(counter: u32) -> Nonce {
    let mut nonce = [0; 12];
    nonce[8..].copy_from_slice(&counter.to_be_bytes());
    nonce.into()
}

fn is_worn(counter: u32, made: Instant, now: Instant) -> bool {
    counter > u32::MAX / 2 || now - made >= RENEWED_AFTER
}

/// The key of this node's own broadcasts.
pub(super) struct Voice {
    pub key: Secret,
    counter: u32,
    made: Instant,
}

impl Voice {
    pub fn new(now: Instant) -> Self {
        Self {
            key: new_secret(),
            counter: 0,
            made: now,
        }
    }

    pub fn seal(
        &mut self,
        envelope: Envelope,
        clock: Clock,
        message: &[u8],
        now: Instant,
    ) -> Option<Vec<u8>> {
        if is_worn(self.counter, self.made, now) {
            *self = Self::new(now);
        }
        let (counter, head) = next_head(BROADCAST, &mut self.counter)?;
        let (msg, aad) = (&[&clock, message].concat(), &envelope.with(&head));
        let sealed = ChaCha20Poly1305::new(&self.key.0.into())
            .encrypt(&nonce(counter), Payload { msg, aad });
        Some([head, sealed.ok()?].concat())
    }
}

/// The key of a neighbour's broadcasts.
pub(super) struct Ear {
    pub key: Secret,
    /// The revoked nodes that can't have been told it.
    pub era: Digest,
    window: ReplayWindow<2>,
}

impl Ear {
    pub fn new(key: Secret, era: Digest) -> Self {
        Self {
            key,
            era,
            window: ReplayWindow::default(),
        }
    }
}

pub(super) struct Session {
    pub member: Member,
    transport: StatelessTransportState,
    counter: u32,
    window: ReplayWindow<2>,
    made: Instant,
    /// What the neighbour's clock showed then, or a little before.
    its_clock: Duration,
}

fn reading(clock: Clock) -> Duration {
    seconds(u32::from_be_bytes(clock).into())
}

impl Session {
    pub fn new(met: Met, now: Instant) -> Option<Self> {
        Some(Self {
            its_clock: reading(*met.detail.first_chunk()?),
            member: met.member,
            transport: met.transport,
            counter: 0,
            window: ReplayWindow::default(),
            made: now,
        })
    }

    pub fn is_worn(&self, now: Instant) -> bool {
        is_worn(self.counter, self.made, now)
    }

    pub fn seal(&mut self, envelope: Envelope, clock: Clock, message: &[u8]) -> Option<Vec<u8>> {
        let (counter, head) = next_head(UNICAST, &mut self.counter)?;
        let (plain, covered) = ([&clock, message].concat(), envelope.with(&head));
        let mut sealed = vec![0; plain.len() + TAG_BYTES];
        let written = (self.transport).write_message_with_additional_data(
            counter.into(),
            &covered,
            &plain,
            &mut sealed,
        );
        written.ok().map(|_| [head, sealed].concat())
    }

    /// Gives each message at most once. `ear` is for a broadcast.
    pub fn open(
        &mut self,
        ear: Option<&mut Ear>,
        envelope: Envelope,
        bytes: &[u8],
        now: Instant,
    ) -> Result<Vec<u8>, Fault> {
        let (head @ &[kind, counter @ ..], msg) = bytes
            .split_first_chunk::<HEAD_BYTES>()
            .ok_or(Fault::Unreadable)?;
        let (counter, aad) = (u32::from_be_bytes(counter), &envelope.with(head));
        let (plain, window) = match (kind, ear) {
            (BROADCAST, Some(ear)) => {
                let cipher = ChaCha20Poly1305::new(&ear.key.0.into());
                (
                    cipher.decrypt(&nonce(counter), Payload { msg, aad }).ok(),
                    &mut ear.window,
                )
            }
            (UNICAST, _) => {
                let mut plain = vec![0; msg.len().saturating_sub(TAG_BYTES)];
                let read = (self.transport).read_message_with_additional_data(
                    counter.into(),
                    aad,
                    msg,
                    &mut plain,
                );
                (read.ok().map(|_| plain), &mut self.window)
            }
            _ => return Err(Fault::Unreadable),
        };
        let (&clock, message) = plain
            .as_deref()
            .and_then(<[u8]>::split_first_chunk)
            .ok_or(Fault::Unreadable)?;
        let age = now - self.made;
        let allowed = (LATEST[0] + age / DRIFT).min(LATEST[1]);
        if window.has(counter) {
            Err(Fault::Replayed)
        } else if reading(clock) + allowed < self.its_clock + age {
            // If a clock is at fault, a handshake sets it right.
            Err(Fault::Unreadable)
        } else {
            window.insert(counter);
            Ok(message.to_vec())
        }
    }
}
