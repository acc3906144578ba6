//! The three messages of multicast. `docs/reference/wire.md` gives the formats.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::Family;
use super::bytes::*;

const DATA: u8 = 80;
const SUMMARY: u8 = 81;
const ASK: u8 = 82;
/// An extension.
const TOPIC: u8 = 93;

/// What a data message adds to its piece.
pub const DATA_HEADER: usize = 27;
/// What a topic adds to it.
pub(crate) const TOPIC_BYTES: usize = 10;
/// So many fit in IPv6's least MTU, with their topics and the longest seal.
pub(crate) const MAX_ENTRIES: usize = 42;
pub(crate) const MAX_RANGES: usize = 32;

/// Names one run of one node, or a stream that it puts into the mesh. Never zero.
pub type NodeId = u32;

/// The group of a stream that goes only where someone listens. If two groups have one topic, each
/// goes where either is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Topic(pub u32);

impl Topic {
    pub fn of(group: IpAddr) -> Self {
        Self(match group {
            IpAddr::V4(it) => it.to_bits(),
            IpAddr::V6(it) => crc32fast::hash(&it.octets()),
        })
    }
}

/// What a node holds of a stream, and what it costs to get it from there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub origin: NodeId,
    pub newest: u32,
    /// How many numbers before the newest are worth asking for.
    pub behind: u16,
    /// From the origin to the sender, in 16ths of a clean hop.
    pub cost: u16,
    /// How many neighbours the sender relays the stream for.
    pub followers: u8,
}

/// A packet, or a part of one that is too long for a frame. Parts have consecutive numbers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Data {
    /// Its `newest` is this piece's number.
    pub claim: Claim,
    /// The time since the origin took the packet.
    pub age: Duration,
    pub part: u8,
    pub parts: u8,
    pub bytes: Vec<u8>,
}

/// One stream in a summary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub claim: Claim,
    /// The neighbour on this link that the sender wants to relay the stream.
    pub follows: Option<NodeId>,
}

/// A request for pieces that are missing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ask {
    pub origin: NodeId,
    /// Relay the stream from now on.
    pub follow: bool,
    /// Answer by unicast: too many broadcasts are lost.
    pub direct: bool,
    /// Each is at most 256 long.
    pub ranges: Vec<RangeInclusive<u32>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Data(Data),
    Summary(Vec<Entry>),
    Ask(Ask),
}

/// A UDP payload, without its seal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub sender: NodeId,
    /// A broadcast's number on its link, from which neighbours measure their loss.
    pub broadcast: Option<u16>,
    pub body: Body,
    /// Of those streams in the body that have one.
    pub topics: Vec<(NodeId, Topic)>,
}

impl Message {
    /// Whether a payload's type is one of these.
    pub fn has_type(bytes: &[u8]) -> bool {
        matches!(bytes.first(), Some(&(DATA | SUMMARY | ASK)))
    }

    /// Whether a payload carries a piece.
    pub fn is_data(bytes: &[u8]) -> bool {
        bytes.first() == Some(&DATA)
    }

    pub fn encode(&self) -> Vec<u8> {
        let (kind, follow, direct) = match &self.body {
            Body::Data(_) => (DATA, false, false),
            Body::Summary(_) => (SUMMARY, false, false),
            Body::Ask(ask) => (ASK, ask.follow, ask.direct),
        };
        let (mut out, flags) = (
            Writer::default(),
            [self.broadcast.is_some(), follow, direct],
        );
        out.put(&(kind, flags, self.broadcast.unwrap_or(0), self.sender));
        match &self.body {
            Body::Data(data) => out.put(data),
            Body::Summary(entries) => out.list(entries, MAX_ENTRIES),
            Body::Ask(ask) => {
                out.put(&ask.origin);
                out.list(&ask.ranges, MAX_RANGES);
            }
        }
        out.extension(TOPIC, &self.topics);
        out.0
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        // No field is an address, so the family has no effect.
        let mut input = Reader::new(bytes, Family::V4);
        let (kind, [is_broadcast, follow, direct], number, sender) = input.get()?;
        let body = match kind {
            DATA => Body::Data(input.get()?),
            SUMMARY => Body::Summary(input.get()?),
            ASK => Body::Ask(Ask {
                origin: input.get()?,
                follow,
                direct,
                ranges: input.get()?,
            }),
            other => return Err(Malformed::UnknownType(other)),
        };
        let mut topics = Vec::new();
        while let Some((kind, mut value)) = input.extension()? {
            topics.extend(value.get_if::<(NodeId, Topic)>(kind == TOPIC)?);
        }
        Ok(Self {
            sender,
            broadcast: bool::then_some(is_broadcast, number),
            body,
            topics,
        })
    }
}

layout!(Claim: origin, newest, behind, cost, followers);
layout!(Data: claim, age, part, parts, bytes as Blob);
layout!(Entry: claim, follows);
encoded_as!(Topic => u32, |it| it.0, Self);
encoded_as!(Option<NodeId> => u32, |it| it.unwrap_or(0), |node| (node != 0).then_some(node));
encoded_as!(RangeInclusive<u32> => (u32, u8),
    |it| (*it.start(), (it.end() - it.start()) as u8),
    |(first, more)| first..=first.saturating_add(more.into()));

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::millis;

    const CLAIM: Claim = Claim {
        origin: 0xa1a2_a3a4,
        newest: 0x0102,
        behind: 5,
        cost: 32,
        followers: 1,
    };

    fn check(broadcast: Option<u16>, body: Body, text: &str) {
        let bytes = hex::decode(text.replace(' ', "")).unwrap();
        let message = Message {
            sender: 0xb1b2_b3b4,
            broadcast,
            body,
            topics: Vec::new(),
        };
        assert_eq!(message.encode(), bytes);
        for length in 0..bytes.len() {
            assert_eq!(Message::decode(&bytes[..length]), Err(Malformed::Truncated));
        }
        let extended = |kind| Message::decode(&[&bytes[..], &[kind, 1, 0]].concat());
        assert_eq!(extended(200), Err(Malformed::UnknownExtension(200)));
        assert_eq!(extended(89).as_ref(), Ok(&message));
        let topics = vec![(7, Topic::of([239, 2, 3, 1].into()))];
        let (message, bytes) = (
            Message { topics, ..message },
            [bytes, vec![93, 8, 0, 0, 0, 7, 239, 2, 3, 1]].concat(),
        );
        assert_eq!(message.encode(), bytes);
        assert_eq!(Message::decode(&bytes), Ok(message));
    }

    #[test]
    fn data_has_these_bytes() {
        let data = Data {
            claim: CLAIM,
            age: millis(3),
            part: 1,
            parts: 2,
            bytes: vec![0xee, 0xff],
        };
        let text = "50 01 0007 b1b2b3b4 a1a2a3a4 00000102 0005 0020 01 0003 01 02 0002 eeff";
        assert_eq!(text.replace(' ', "").len() / 2, DATA_HEADER + 2);
        check(Some(7), Body::Data(data), text);
    }

    #[test]
    fn a_summary_has_these_bytes() {
        let entry = Entry {
            claim: CLAIM,
            follows: Some(9),
        };
        let text = "51 01 0008 b1b2b3b4 01 a1a2a3a4 00000102 0005 0020 01 00000009";
        check(Some(8), Body::Summary(vec![entry]), text);
    }

    #[test]
    fn an_ask_has_these_bytes() {
        let ask = Ask {
            origin: 0xa1a2_a3a4,
            follow: true,
            direct: true,
            ranges: vec![4..=4, 256..=511],
        };
        let text = "52 06 0000 b1b2b3b4 a1a2a3a4 02 00000004 00 00000100 ff";
        check(None, Body::Ask(ask), text);
    }
}
