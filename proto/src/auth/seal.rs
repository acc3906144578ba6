//! The bytes of authentication: the seal that ends every message, and the layer's own messages.
//! `docs/reference/wire.md` gives the formats.

use std::net::IpAddr;
use std::time::Duration;

use blake2::digest::Mac;

use super::key::{Key, MOST_KEYS, Tagger};

const EXTENSION: u8 = 96;
const CHALLENGE: u8 = 96;
const ANSWER: u8 = 97;
const REFUSAL: u8 = 98;

const CONTEXT: &[u8] = b"manetd seal v1";
/// Type, length, session and counter.
const HEAD_BYTES: usize = 12;
const TAG_BYTES: usize = 10;
const BROADCAST_BIT: u32 = 1 << 31;
pub(super) const LAST_COUNTER: u32 = BROADCAST_BIT - 1;

pub(super) type SessionId = [u8; 6];
pub(super) type Nonce = [u8; 8];
/// A counter for each [`Cast`].
pub(super) type Counters = [u32; 2];

/// Wi-Fi reorders the one kind against the other, so each is counted by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cast {
    Unicast = 0,
    Broadcast = 1,
}

/// What sets a message apart from every other that its sender has ever sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    pub session: SessionId,
    pub cast: Cast,
    pub counter: u32,
}

/// What a tag covers besides the UDP payload.
#[derive(Clone, Copy)]
pub(super) struct Addressing {
    pub source: IpAddr,
    /// Left out of a broadcast's tag.
    pub recipient: IpAddr,
    pub ttl: u8,
}

fn tagger(key: &Key, addressing: Addressing, cast: Cast, covered: &[u8]) -> Tagger {
    let with_length = |tagger: Tagger, address| match address {
        Some(IpAddr::V4(it)) => tagger.chain_update([4]).chain_update(it.octets()),
        Some(IpAddr::V6(it)) => tagger.chain_update([16]).chain_update(it.octets()),
        None => tagger.chain_update([0]),
    };
    let recipient = (cast == Cast::Unicast).then_some(addressing.recipient);
    let tagger = with_length(key.tagger().chain_update(CONTEXT), Some(addressing.source));
    with_length(tagger, recipient)
        .chain_update([addressing.ttl])
        .chain_update(covered)
}

/// Appends a seal, with one tag for each of `keys`.
pub(super) fn append(bytes: &mut Vec<u8>, stamp: Stamp, addressing: Addressing, keys: &[Key]) {
    let length = HEAD_BYTES - 2 + TAG_BYTES * keys.len();
    let cast = stamp.cast as u32 * BROADCAST_BIT;
    bytes.extend([EXTENSION, length as u8]);
    bytes.extend(stamp.session);
    bytes.extend((cast | stamp.counter).to_be_bytes());
    let covered = bytes.len();
    for key in keys {
        let tag = tagger(key, addressing, stamp.cast, &bytes[..covered]).finalize();
        bytes.extend(tag.into_bytes());
    }
}

/// A payload cut into a message and what may be its seal.
pub(super) struct Sealed<'a> {
    pub message: &'a [u8],
    pub stamp: Stamp,
    covered: &'a [u8],
    tags: &'a [u8],
}

impl<'a> Sealed<'a> {
    /// Each way to read the end of `bytes` as a seal. Looking from the end means that a node with
    /// a key needs no parser to refuse a sender that lacks it.
    pub fn readings(bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        (1..=MOST_KEYS).filter_map(|count| {
            let (covered, tags) = bytes.split_at(bytes.len().checked_sub(TAG_BYTES * count)?);
            let (message, head) = covered.split_last_chunk::<HEAD_BYTES>()?;
            let [kind, length, session @ .., a, b, c, d] = *head;
            let number = u32::from_be_bytes([a, b, c, d]);
            let stamp = Stamp {
                session,
                cast: match number & BROADCAST_BIT {
                    0 => Cast::Unicast,
                    _ => Cast::Broadcast,
                },
                counter: number & LAST_COUNTER,
            };
            let fits = kind == EXTENSION && usize::from(length) == HEAD_BYTES - 2 + tags.len();
            fits.then_some(Self {
                message,
                stamp,
                covered,
                tags,
            })
        })
    }

    /// A bit for each of `keys` that made one of the tags. Tags are compared in constant time.
    pub fn signers(&self, addressing: Addressing, keys: &[Key]) -> u8 {
        let signed = |key| {
            let tagger = tagger(key, addressing, self.stamp.cast, self.covered);
            let mut tags = self.tags.chunks(TAG_BYTES);
            tags.any(|tag| tagger.clone().verify_slice(tag).is_ok())
        };
        let bits = keys.iter().enumerate();
        bits.map(|(bit, key)| u8::from(signed(key)) << bit).sum()
    }
}

/// A message of this layer, which the engine never sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Handshake {
    /// Asks for proof of life, and for what was sent in the last `horizon`.
    Challenge { nonce: Nonce, horizon: Duration },
    /// Messages from the counters `fresh` on were sent within the horizon, or will be sent later.
    Answer { nonce: Nonce, fresh: Counters },
    /// Lets a node without the key see a seal, and so learn why a silent mesh ignores it.
    Refusal,
}

impl Handshake {
    pub fn encode(self) -> Vec<u8> {
        match self {
            Self::Challenge { nonce, horizon } => {
                let millis = u16::try_from(horizon.as_millis()).unwrap_or(u16::MAX);
                [&[CHALLENGE, 0][..], &nonce, &millis.to_be_bytes()].concat()
            }
            Self::Answer { nonce, fresh } => {
                let [unicast, broadcast] = fresh.map(u32::to_be_bytes);
                [&[ANSWER, 0][..], &nonce, &unicast, &broadcast].concat()
            }
            Self::Refusal => vec![REFUSAL, 0],
        }
    }

    /// Bytes after the known fields are left for later versions.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[kind, _], rest) = bytes.split_first_chunk()?;
        if kind == REFUSAL {
            return Some(Self::Refusal);
        }
        let (&nonce, rest) = rest.split_first_chunk()?;
        match kind {
            CHALLENGE => Some(Self::Challenge {
                nonce,
                horizon: Duration::from_millis(u16::from_be_bytes(*rest.first_chunk()?).into()),
            }),
            ANSWER => {
                let (&unicast, rest) = rest.split_first_chunk()?;
                let fresh = [unicast, *rest.first_chunk()?].map(u32::from_be_bytes);
                Some(Self::Answer { nonce, fresh })
            }
            _ => None,
        }
    }
}
