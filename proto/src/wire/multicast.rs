//! The three messages of multicast. `docs/reference/wire.md` gives the formats.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::bytes::{Reader, Writer};
use super::{Family, Malformed, extension};

const DATA: u8 = 80;
const SUMMARY: u8 = 81;
const ASK: u8 = 82;

const BROADCAST: u8 = 0x01;
const FOLLOW: u8 = 0x02;
const DIRECT: u8 = 0x04;

/// What a data message adds to its piece.
pub const DATA_HEADER: usize = 27;
/// So many fit in IPv6's least MTU, with the longest seal.
pub(crate) const MOST_ENTRIES: usize = 64;
pub(crate) const MOST_RANGES: usize = 32;

/// Names one run of one node, and the stream of what it puts into the mesh. Never zero.
pub type NodeId = u32;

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
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        let (kind, flags) = match &self.body {
            Body::Data(_) => (DATA, 0),
            Body::Summary(_) => (SUMMARY, 0),
            Body::Ask(ask) => (ASK, flag(ask.follow, FOLLOW) | flag(ask.direct, DIRECT)),
        };
        let mut out = Writer::default();
        out.u8(kind)
            .u8(flags | flag(self.broadcast.is_some(), BROADCAST))
            .u16(self.broadcast.unwrap_or(0))
            .u32(self.sender);
        match &self.body {
            Body::Data(data) => {
                write_claim(&mut out, data.claim);
                out.millis16(data.age).u8(data.part).u8(data.parts);
                out.u16(data.bytes.len() as u16).bytes(&data.bytes);
            }
            Body::Summary(entries) => out.list(entries, MOST_ENTRIES, |out, entry| {
                write_claim(out, entry.claim);
                out.u32(entry.follows.unwrap_or(0));
            }),
            Body::Ask(ask) => out
                .u32(ask.origin)
                .list(&ask.ranges, MOST_RANGES, |out, it| {
                    out.u32(*it.start()).u8((it.end() - it.start()) as u8);
                }),
        }
        out.0
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        // No field is an address, so the family has no effect.
        let mut input = Reader {
            rest: bytes,
            family: Family::V4,
        };
        let (kind, flags) = (input.u8()?, input.u8()?);
        let (number, sender) = (input.u16()?, input.u32()?);
        let body = match kind {
            DATA => Body::Data(read_data(&mut input)?),
            SUMMARY => Body::Summary(input.list(|input| {
                Ok(Entry {
                    claim: read_claim(input)?,
                    follows: Some(input.u32()?).filter(|&node| node != 0),
                })
            })?),
            ASK => Body::Ask(Ask {
                origin: input.u32()?,
                follow: flags & FOLLOW != 0,
                direct: flags & DIRECT != 0,
                ranges: input.list(|input| {
                    let first = input.u32()?;
                    Ok(first..=first.saturating_add(input.u8()?.into()))
                })?,
            }),
            other => return Err(Malformed::UnknownType(other)),
        };
        while !input.rest.is_empty() {
            let (kind, length) = (input.u8()?, input.u8()?);
            input.part(length.into())?;
            if kind >= extension::FIRST_MANDATORY {
                return Err(Malformed::UnknownExtension(kind));
            }
        }
        Ok(Self {
            sender,
            broadcast: (flags & BROADCAST != 0).then_some(number),
            body,
        })
    }
}

fn write_claim(out: &mut Writer, claim: Claim) {
    out.u32(claim.origin).u32(claim.newest).u16(claim.behind);
    out.u16(claim.cost).u8(claim.followers);
}

fn read_claim(input: &mut Reader<'_>) -> Result<Claim, Malformed> {
    Ok(Claim {
        origin: input.u32()?,
        newest: input.u32()?,
        behind: input.u16()?,
        cost: input.u16()?,
        followers: input.u8()?,
    })
}

fn read_data(input: &mut Reader<'_>) -> Result<Data, Malformed> {
    let (claim, age) = (read_claim(input)?, input.millis16()?);
    let (part, parts, length) = (input.u8()?, input.u8()?, input.u16()?);
    Ok(Data {
        claim,
        age,
        part,
        parts,
        bytes: input.part(length.into())?.rest.to_vec(),
    })
}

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
        };
        assert_eq!(message.encode(), bytes);
        for length in 0..bytes.len() {
            assert_eq!(Message::decode(&bytes[..length]), Err(Malformed::Truncated));
        }
        let extended = |kind| Message::decode(&[&bytes[..], &[kind, 1, 0]].concat());
        assert_eq!(extended(200), Err(Malformed::UnknownExtension(200)));
        assert_eq!(extended(89), Ok(message));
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
