//! The messages by which nodes find and measure each other. See `docs/reference/wire.md`.

mod node_info;

use std::net::IpAddr;
use std::ops::RangeInclusive;

pub use self::node_info::{Count, Hearing, Hop, NodeInfo, Outcome, Packed};
use super::bytes::{Reader, Writer};
use super::extension::FIRST_MANDATORY;
use super::{Family, Malformed};

/// The message types that are set aside for this.
const KINDS: RangeInclusive<u8> = 72..=79;
const QUERY: u8 = 72;
const REPORT: u8 = 73;
const TAKEN: u8 = 74;
const PING: u8 = 75;
const PONG: u8 = 76;

/// The one flag of each message.
const FLAG: u8 = 0x01;
const NO_SIGNAL: i8 = i8::MIN;

/// The records in one message, so that it fits IPv6's least MTU with its headers and its seal.
pub const RECORDS_BYTES: usize = 1100;

type Result<T> = std::result::Result<T, Malformed>;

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
        out.u8(kind).u8(u8::from(flag) * FLAG);
        out.u32(self.inquiry.id).address(self.inquiry.origin);
        match &self.body {
            Body::Query(query) => {
                out.address(query.sender).u8(query.hops).u8(query.copy);
                out.records(query.origin.as_slice());
            }
            Body::Report(Batch::Joining(number) | Batch::Serial(number), records) => {
                out.u8(*number).records(records);
            }
            Body::Taken(Batch::Joining(number) | Batch::Serial(number)) => _ = out.u8(*number),
            Body::Ping(ping) => _ = out.address(ping.target).u8(ping.hop).u8(ping.number),
            Body::Pong(pong) => {
                out.u8(pong.number).u32(pong.heard).signal(pong.signal);
                out.records(std::slice::from_ref(&pong.record));
            }
        }
        out.0
    }

    pub fn decode(bytes: &[u8], family: Family) -> Result<Self> {
        let mut input = Reader {
            rest: bytes,
            family,
        };
        let (kind, flag) = (input.u8()?, input.u8()? & FLAG != 0);
        let (id, origin) = (input.u32()?, input.address()?);
        let batch = if flag { Batch::Joining } else { Batch::Serial };
        let body = match kind {
            QUERY => Body::Query(Query {
                wants_links: flag,
                sender: input.address()?,
                hops: input.u8()?,
                copy: input.u8()?,
                origin: input.records()?.into_iter().next(),
            }),
            REPORT => Body::Report(batch(input.u8()?), input.records()?),
            TAKEN => Body::Taken(batch(input.u8()?)),
            PING => Body::Ping(Ping {
                is_broadcast: flag,
                target: input.address()?,
                hop: input.u8()?,
                number: input.u8()?,
            }),
            PONG => Body::Pong(Pong {
                is_loop: flag,
                number: input.u8()?,
                heard: input.u32()?,
                signal: input.signal()?,
                record: (input.records()?.into_iter().next()).ok_or(Malformed::Truncated)?,
            }),
            other => return Err(Malformed::UnknownType(other)),
        };
        while input.next_extension()?.is_some() {}
        let inquiry = Inquiry { origin, id };
        Ok(Self { inquiry, body })
    }
}

impl Writer {
    fn records(&mut self, records: &[Packed]) {
        self.list(records, records.len(), |out, Packed(bytes)| {
            out.u16(bytes.len() as u16).bytes(bytes);
        });
    }

    fn signal(&mut self, signal: Option<i8>) -> &mut Self {
        self.u8(signal.unwrap_or(NO_SIGNAL) as u8)
    }
}

impl Reader<'_> {
    fn next_extension(&mut self) -> Result<Option<(u8, Self)>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        match (self.u8()?, self.u8()?) {
            (kind @ FIRST_MANDATORY.., _) => Err(Malformed::UnknownExtension(kind)),
            (kind, length) => Ok(Some((kind, self.part(length.into())?))),
        }
    }

    /// A record that could not be sent on in one message is passed over.
    fn records(&mut self) -> Result<Vec<Packed>> {
        let mut records = self.list(|input| {
            let length = input.u16()?.into();
            Ok(Packed(input.part(length)?.rest.to_vec()))
        })?;
        records.retain(|record| record.size() <= RECORDS_BYTES);
        Ok(records)
    }

    fn signal(&mut self) -> Result<Option<i8>> {
        Ok(Some(self.u8()? as i8).filter(|&it| it != NO_SIGNAL))
    }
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
