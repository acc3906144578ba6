//! The messages by which nodes find and measure each other. `docs/nodes.md` gives the formats.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::bytes::{Reader, Writer};
use super::extension::{CHARGE, FIRST_MANDATORY, POSITION};
use super::{DEGREE, Family, Malformed, Name};

/// The message types that are set aside for this.
const KINDS: RangeInclusive<u8> = 72..=79;
const QUERY: u8 = 72;
const REPORT: u8 = 73;
const TAKEN: u8 = 74;
const PING: u8 = 75;
const PONG: u8 = 76;

const NAME: u8 = 85;
const OTHER_ADDRESS: u8 = 86;
const LINKS: u8 = 87;
const HOP: u8 = 88;

/// The one flag of each message.
const FLAG: u8 = 0x01;
const MEASURED: u8 = 0x01;
const DROPS: u8 = 0x02;
const ROUTED: u8 = 0x01;
const NO_SIGNAL: i8 = i8::MIN;

/// The cards in one message, so that it fits IPv6's least MTU with its headers and its seal.
pub const CARDS_BYTES: usize = 1100;
/// The links on one card, which leaves room for its other fields.
const LINKS_BYTES: usize = 900;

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
    /// Cards on their way to the origin.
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
    /// The sender's own card, with which it asks to be this many hops from the origin.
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
    pub card: Packed,
}

/// What a node says of itself.
#[derive(Clone, Debug, PartialEq)]
pub struct Card {
    pub address: IpAddr,
    pub hops: u8,
    pub name: Option<Name>,
    /// Its address in the other family.
    pub other_address: Option<IpAddr>,
    /// In percent.
    pub charge: Option<u8>,
    pub position: Option<(f64, f64)>,
    /// Its host drops what it should forward.
    pub drops: bool,
    /// Whom it hears, once it has measured that.
    pub links: Option<Vec<Hearing>>,
    /// In a trace, how the node before it found the link between them.
    pub hop: Option<Hop>,
}

/// One direction of a link, as its receiver knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hearing {
    pub sender: IpAddr,
    /// Its broadcasts that arrived, and those that it sent.
    pub delivery: Count,
    pub signal: Option<i8>,
}

/// So many of so many.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    pub arrived: u8,
    pub sent: u8,
}

impl Count {
    /// The share that arrived, if any were sent.
    pub fn share(self) -> Option<f32> {
        (self.sent > 0).then(|| f32::from(self.arrived.min(self.sent)) / f32::from(self.sent))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hop {
    pub outcome: Outcome,
    /// A route takes this hop now, rather than took it last.
    pub is_routed: bool,
    pub broadcasts: Count,
    pub round_trips: Count,
    pub round_trip: Duration,
    pub signal: Option<i8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Outcome {
    Answered = 0,
    #[default]
    Silent = 1,
    /// There is no such hop, and the card is that of the node which knows no way on.
    NoRoute = 2,
    Loop = 3,
}

/// A card as bytes. Relays pass it on as it is, with whatever later versions have added.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packed(Vec<u8>);

impl Packed {
    /// The bytes that it takes in a message.
    pub fn size(&self) -> usize {
        2 + self.0.len()
    }

    pub fn unpack(&self, family: Family) -> Result<Card> {
        let rest = &self.0[..];
        Reader { rest, family }.card()
    }
}

impl Card {
    pub fn bare(address: IpAddr) -> Self {
        Self {
            address,
            hops: 0,
            name: None,
            other_address: None,
            charge: None,
            position: None,
            drops: false,
            links: None,
            hop: None,
        }
    }

    fn link_bytes(&self) -> usize {
        3 + if self.address.is_ipv4() { 4 } else { 16 }
    }

    pub fn most_links(&self) -> usize {
        LINKS_BYTES / self.link_bytes()
    }

    /// Links beyond the room for them are left out, so the best should come first.
    pub fn pack(&self) -> Packed {
        let mut out = Writer::default();
        let flags = u8::from(self.links.is_some()) * MEASURED + u8::from(self.drops) * DROPS;
        out.u8(flags).u8(self.hops).address(self.address);
        if let Some(name) = &self.name {
            out.extension(NAME, |out| _ = out.bytes(name.as_str().as_bytes()));
        }
        if let Some(address) = self.other_address {
            out.extension(OTHER_ADDRESS, |out| _ = out.address(address));
        }
        if let Some(percent) = self.charge {
            out.extension(CHARGE, |out| _ = out.u8(percent));
        }
        if let Some((latitude, longitude)) = self.position {
            let [north, east] = [latitude, longitude].map(|it| (it * DEGREE).round() as i32 as u32);
            out.extension(POSITION, |out| _ = out.u32(north).u32(east).u32(0));
        }
        let (each, most) = (self.link_bytes(), self.most_links());
        let links = self.links.as_deref().unwrap_or_default();
        for links in links[..links.len().min(most)].chunks(254 / each) {
            out.extension(LINKS, |out| {
                out.list(links, links.len(), |out, it| {
                    out.address(it.sender).count(it.delivery).signal(it.signal);
                });
            });
        }
        if let Some(hop) = self.hop {
            let micros = hop.round_trip.as_micros().try_into().unwrap_or(u32::MAX);
            out.extension(HOP, |out| {
                out.u8(u8::from(hop.is_routed) * ROUTED)
                    .u8(hop.outcome as u8);
                out.count(hop.broadcasts).count(hop.round_trips);
                out.u32(micros).signal(hop.signal);
            });
        }
        Packed(out.0)
    }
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
                out.cards(query.origin.as_slice());
            }
            Body::Report(Batch::Joining(number) | Batch::Serial(number), cards) => {
                out.u8(*number).cards(cards);
            }
            Body::Taken(Batch::Joining(number) | Batch::Serial(number)) => _ = out.u8(*number),
            Body::Ping(ping) => _ = out.address(ping.target).u8(ping.hop).u8(ping.number),
            Body::Pong(pong) => {
                out.u8(pong.number).u32(pong.heard).signal(pong.signal);
                out.cards(std::slice::from_ref(&pong.card));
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
                origin: input.cards()?.into_iter().next(),
            }),
            REPORT => Body::Report(batch(input.u8()?), input.cards()?),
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
                card: (input.cards()?.into_iter().next()).ok_or(Malformed::Truncated)?,
            }),
            other => return Err(Malformed::UnknownType(other)),
        };
        while input.next_extension()?.is_some() {}
        let inquiry = Inquiry { origin, id };
        Ok(Self { inquiry, body })
    }
}

impl Writer {
    fn cards(&mut self, cards: &[Packed]) {
        self.list(cards, cards.len(), |out, Packed(bytes)| {
            out.u16(bytes.len() as u16).bytes(bytes);
        });
    }

    fn count(&mut self, count: Count) -> &mut Self {
        self.u8(count.arrived).u8(count.sent)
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

    /// A card that could not be sent on in one message is passed over.
    fn cards(&mut self) -> Result<Vec<Packed>> {
        let mut cards = self.list(|input| {
            let length = input.u16()?.into();
            Ok(Packed(input.part(length)?.rest.to_vec()))
        })?;
        cards.retain(|card| card.size() <= CARDS_BYTES);
        Ok(cards)
    }

    fn count(&mut self) -> Result<Count> {
        Ok(Count {
            arrived: self.u8()?,
            sent: self.u8()?,
        })
    }

    fn signal(&mut self) -> Result<Option<i8>> {
        Ok(Some(self.u8()? as i8).filter(|&it| it != NO_SIGNAL))
    }

    /// A value that makes no sense counts as missing.
    fn card(&mut self) -> Result<Card> {
        let (flags, hops) = (self.u8()?, self.u8()?);
        let mut card = Card {
            hops,
            drops: flags & DROPS != 0,
            links: (flags & MEASURED != 0).then(Vec::new),
            ..Card::bare(self.address()?)
        };
        while let Some((kind, mut value)) = self.next_extension()? {
            match kind {
                NAME => card.name = Name::from_label(value.rest).ok(),
                OTHER_ADDRESS => {
                    value.family = match self.family {
                        Family::V4 => Family::V6,
                        Family::V6 => Family::V4,
                    };
                    card.other_address = Some(value.address()?);
                }
                CHARGE => card.charge = Some(value.u8()?).filter(|&it| it <= 100),
                POSITION => {
                    let place = [value.u32()?, value.u32()?];
                    let [north, east] = place.map(|it| f64::from(it as i32) / DEGREE);
                    let is_on_earth = north.abs() <= 90.0 && east.abs() <= 180.0;
                    card.position = is_on_earth.then_some((north, east));
                }
                LINKS => {
                    let more = value.list(Reader::hearing)?;
                    card.links.get_or_insert_default().extend(more);
                }
                HOP => card.hop = Some(value.hop()?),
                _ => {}
            }
        }
        Ok(card)
    }

    fn hearing(&mut self) -> Result<Hearing> {
        Ok(Hearing {
            sender: self.address()?,
            delivery: self.count()?,
            signal: self.signal()?,
        })
    }

    fn hop(&mut self) -> Result<Hop> {
        Ok(Hop {
            is_routed: self.u8()? & ROUTED != 0,
            outcome: match self.u8()? {
                0 => Outcome::Answered,
                2 => Outcome::NoRoute,
                3 => Outcome::Loop,
                _ => Outcome::Silent,
            },
            broadcasts: self.count()?,
            round_trips: self.count()?,
            round_trip: Duration::from_micros(self.u32()?.into()),
            signal: self.signal()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(number: u8) -> IpAddr {
        [10, 77, 0, number].into()
    }

    fn bytes(text: &str) -> Vec<u8> {
        hex::decode(text.replace(' ', "")).unwrap()
    }

    #[test]
    fn each_message_has_these_bytes() {
        let card = || Card::bare(node(2)).pack();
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
            card: card(),
        };
        let report = Body::Report(Batch::Serial(4), vec![card()]);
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

    fn full_card(address: IpAddr, other: IpAddr, links: usize) -> Card {
        let count = |arrived, sent| Count { arrived, sent };
        let hearing = Hearing {
            sender: address,
            delivery: count(16, 32),
            signal: None,
        };
        Card {
            address,
            hops: 2,
            name: Some("pi3".parse().unwrap()),
            other_address: Some(other),
            charge: Some(50),
            position: Some((-0.000_000_1, 0.000_025_6)),
            drops: true,
            links: Some(vec![hearing; links]),
            hop: Some(Hop {
                outcome: Outcome::Loop,
                is_routed: true,
                broadcasts: count(1, 2),
                round_trips: count(3, 4),
                round_trip: Duration::from_micros(5),
                signal: Some(-1),
            }),
        }
    }

    #[test]
    fn a_card_has_these_bytes() {
        let card = full_card(node(3), "fd77::3".parse().unwrap(), 1);
        let expected = bytes(
            "03 02 0a4d0003  5503 706933  5610 fd770000000000000000000000000003  4c01 32 \
             4b0c ffffffff 00000100 00000000  5708 01 0a4d0003 10 20 80 \
             580b 01 03 0102 0304 00000005 ff",
        );
        assert_eq!(card.pack().0, expected);
        assert_eq!(Packed(expected).unpack(Family::V4), Ok(card));
    }

    #[test]
    fn the_fullest_card_fits_a_message() {
        let (four, six) = (node(3), "fd77::3".parse().unwrap());
        for (address, other, kept) in [(four, six, 128), (six, four, 47)] {
            let mut card = full_card(address, other, 500);
            card.name = "n".repeat(63).parse().ok();
            assert!(card.pack().size() <= CARDS_BYTES);
            let back = card.pack().unpack(Family::of(address)).unwrap();
            assert_eq!(back.links.unwrap().len(), kept);
        }
    }

    #[test]
    fn a_name_that_could_stand_for_another_is_dropped() {
        for name in ["a.org", "a b", "a\n1.2.3.4 b", "\x1b[2J", ""] {
            let head = [0, 0, 10, 77, 0, 3, NAME, name.len() as u8];
            let card = Packed([&head, name.as_bytes()].concat()).unpack(Family::V4);
            assert_eq!(card, Ok(Card::bare(node(3))));
        }
    }
}
