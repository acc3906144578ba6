//! The messages by which nodes find and measure each other. See `docs/reference/wire.md`.

mod node_info;

use std::net::IpAddr;
use std::ops::RangeInclusive;

pub use self::node_info::{Count, Hearing, Hop, NodeInfo, Outcome, Packed};
use super::Family;
use super::bytes::*;

/// The message types that are set aside for this.
const KINDS: RangeInclusive<u8> = 72..=79;
const QUERY: u8 = 72;
const REPORT: u8 = 73;
const TAKEN: u8 = 74;
const PING: u8 = 75;
const PONG: u8 = 76;

/// The records in one message, so that it fits IPv6's least MTU with its headers and its seal.
pub const RECORDS_BYTES: usize = 1100;

/// Whether a UDP payload is of one of these types, rather than for the engine.
pub fn is_ours(bytes: &[u8]) -> bool {
    bytes.first().is_some_and(|kind| KINDS.contains(kind))
}

/// One survey or one trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Inquiry {
    pub origin: IpAddr,
    pub id: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub inquiry: Inquiry,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Query(Query),
    /// Records on their way to the origin.
    Report(Batch, Vec<Packed>),
    Taken(Batch),
    Ping(Ping),
    Pong(Pong),
}

/// "Who is here?", from a node that has a way to the origin.
#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    pub wants_links: bool,
    pub sender: IpAddr,
    /// From the origin to the sender.
    pub hops: u8,
    /// Counts the sender's broadcasts in this survey.
    pub copy: u8,
    pub origin: Option<Packed>,
}

/// What a report is acknowledged by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Batch {
    /// The sender's own record, with which it asks to be this many hops from the origin.
    Joining(u8),
    Serial(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ping {
    pub is_broadcast: bool,
    pub target: IpAddr,
    /// The hop's place in the path, from 1.
    pub hop: u8,
    pub number: u8,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pong {
    /// The trace has been here before.
    pub is_loop: bool,
    pub number: u8,
    /// A bit for each broadcast ping that has arrived.
    pub heard: u32,
    pub signal: Option<i8>,
    pub record: Packed,
}

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        let is_joining = |batch: &Batch| matches!(batch, Batch::Joining(_));
        let (kind, flag) = match &self.body {
            Body::Query(query) => (QUERY, query.wants_links),
            Body::Report(batch, _) => (REPORT, is_joining(batch)),
            Body::Taken(batch) => (TAKEN, is_joining(batch)),
            Body::Ping(ping) => (PING, ping.is_broadcast),
            Body::Pong(pong) => (PONG, pong.is_loop),
        };
        let mut out = Writer::default();
        out.put(&(kind, [flag], self.inquiry.id, self.inquiry.origin));
        match &self.body {
            Body::Query(query) => {
                out.put(&(query.sender, query.hops, query.copy));
                out.list(query.origin.as_slice(), 1);
            }
            Body::Report(Batch::Joining(number) | Batch::Serial(number), records) => {
                out.put(number);
                out.put(records);
            }
            Body::Taken(Batch::Joining(number) | Batch::Serial(number)) => out.put(number),
            Body::Ping(ping) => out.put(&(ping.target, ping.hop, ping.number)),
            Body::Pong(pong) => {
                out.put(&(pong.number, pong.heard, pong.signal));
                out.list(std::slice::from_ref(&pong.record), 1);
            }
        }
        out.0
    }

    pub fn decode(bytes: &[u8], family: Family) -> Result<Self> {
        let mut input = Reader::new(bytes, family);
        let (kind, [flag], id, origin) = input.get()?;
        let batch = if flag { Batch::Joining } else { Batch::Serial };
        let body = match kind {
            QUERY => Body::Query(Query {
                wants_links: flag,
                sender: input.get()?,
                hops: input.get()?,
                copy: input.get()?,
                origin: records(&mut input)?.next(),
            }),
            REPORT => Body::Report(batch(input.get()?), records(&mut input)?.collect()),
            TAKEN => Body::Taken(batch(input.get()?)),
            PING => Body::Ping(Ping {
                is_broadcast: flag,
                target: input.get()?,
                hop: input.get()?,
                number: input.get()?,
            }),
            PONG => Body::Pong(Pong {
                is_loop: flag,
                number: input.get()?,
                heard: input.get()?,
                signal: input.get()?,
                record: records(&mut input)?.next().ok_or(Malformed::Truncated)?,
            }),
            other => return Err(Malformed::UnknownType(other)),
        };
        while input.extension()?.is_some() {}
        let inquiry = Inquiry { origin, id };
        Ok(Self { inquiry, body })
    }
}

/// A record that could not be sent on in one message is passed over.
fn records(input: &mut Reader) -> Result<impl Iterator<Item = Packed> + use<>> {
    let all = input.get::<Vec<Packed>>()?.into_iter();
    Ok(all.filter(|record| record.size() <= RECORDS_BYTES))
}

#[cfg(test)]
mod tests {
    use super::*;

    pub(super) fn node(number: u8) -> IpAddr {
        [10, 77, 0, number].into()
    }

    pub(super) fn bytes(text: &str) -> Vec<u8> {
        hex::decode(text.replace(' ', "")).unwrap()
    }

    #[test]
    fn each_message_has_these_bytes() {
        let record = || NodeInfo::bare(node(2)).pack();
        let query = Query {
            wants_links: true,
            sender: node(2),
            hops: 1,
            copy: 9,
            origin: None,
        };
        let ping = Ping {
            is_broadcast: false,
            target: node(9),
            hop: 2,
            number: 3,
        };
        let pong = Pong {
            is_loop: false,
            number: 3,
            heard: 5,
            signal: Some(-60),
            record: record(),
        };
        let report = Body::Report(Batch::Serial(4), vec![record()]);
        for (body, head, tail) in [
            (Body::Query(query), "4801", "0a4d0002 01 09 00"),
            (report, "4900", "04 01 0006 0000 0a4d0002"),
            (Body::Taken(Batch::Joining(2)), "4a01", "02"),
            (Body::Ping(ping), "4b00", "0a4d0009 02 03"),
            (
                Body::Pong(pong),
                "4c00",
                "03 00000005 c4 01 0006 0000 0a4d0002",
            ),
        ] {
            let (origin, id) = (node(1), 7);
            let inquiry = Inquiry { origin, id };
            let message = Message { inquiry, body };
            let expected = bytes(&format!("{head} 00000007 0a4d0001 {tail}"));
            assert_eq!(message.encode(), expected);
            let decode = |bytes: &[u8]| Message::decode(bytes, Family::V4);
            assert!((0..expected.len()).all(|length| decode(&expected[..length]).is_err()));
            assert_eq!(decode(&[&expected[..], &[127, 1, 0]].concat()), Ok(message));
            assert!(decode(&[&expected[..], &[128, 1, 0]].concat()).is_err());
        }
    }
}
