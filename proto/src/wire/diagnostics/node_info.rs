//! A node's record: what it tells a survey or a trace.

use std::net::IpAddr;
use std::time::Duration;

use super::Result;
use crate::wire::bytes::{Reader, Writer};
use crate::wire::extension::{CHARGE, POSITION};
use crate::wire::{DEGREE, Family, Name};

const NAME: u8 = 85;
const OTHER_ADDRESS: u8 = 86;
const LINKS: u8 = 87;
const HOP: u8 = 88;

const MEASURED: u8 = 0x01;
const DROPS: u8 = 0x02;
const ROUTED: u8 = 0x01;

/// The links on one record, which leaves room for its other fields.
const LINKS_BYTES: usize = 900;

/// What a node says of itself.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeInfo {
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
    /// There is no such hop, and the record is that of the node which knows no way on.
    NoRoute = 2,
    Loop = 3,
}

/// A record as bytes. Relays pass it on as it is, with whatever later versions have added.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packed(pub(super) Vec<u8>);

impl Packed {
    /// The bytes that it takes in a message.
    pub fn size(&self) -> usize {
        2 + self.0.len()
    }

    pub fn unpack(&self, family: Family) -> Result<NodeInfo> {
        let rest = &self.0[..];
        Reader { rest, family }.record()
    }
}

impl NodeInfo {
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

impl Writer {
    fn count(&mut self, count: Count) -> &mut Self {
        self.u8(count.arrived).u8(count.sent)
    }
}

impl Reader<'_> {
    fn count(&mut self) -> Result<Count> {
        Ok(Count {
            arrived: self.u8()?,
            sent: self.u8()?,
        })
    }

    /// A value that makes no sense counts as missing.
    fn record(&mut self) -> Result<NodeInfo> {
        let (flags, hops) = (self.u8()?, self.u8()?);
        let mut record = NodeInfo {
            hops,
            drops: flags & DROPS != 0,
            links: (flags & MEASURED != 0).then(Vec::new),
            ..NodeInfo::bare(self.address()?)
        };
        while let Some((kind, mut value)) = self.next_extension()? {
            match kind {
                NAME => record.name = Name::from_label(value.rest).ok(),
                OTHER_ADDRESS => {
                    value.family = match self.family {
                        Family::V4 => Family::V6,
                        Family::V6 => Family::V4,
                    };
                    record.other_address = Some(value.address()?);
                }
                CHARGE => record.charge = Some(value.u8()?).filter(|&it| it <= 100),
                POSITION => {
                    let place = [value.u32()?, value.u32()?];
                    let [north, east] = place.map(|it| f64::from(it as i32) / DEGREE);
                    let is_on_earth = north.abs() <= 90.0 && east.abs() <= 180.0;
                    record.position = is_on_earth.then_some((north, east));
                }
                LINKS => {
                    let more = value.list(Reader::hearing)?;
                    record.links.get_or_insert_default().extend(more);
                }
                HOP => record.hop = Some(value.hop()?),
                _ => {}
            }
        }
        Ok(record)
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
    use super::super::RECORDS_BYTES;
    use super::super::tests::{bytes, node};
    use super::*;

    fn full_record(address: IpAddr, other: IpAddr, links: usize) -> NodeInfo {
        let count = |arrived, sent| Count { arrived, sent };
        let hearing = Hearing {
            sender: address,
            delivery: count(16, 32),
            signal: None,
        };
        NodeInfo {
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
    fn a_record_has_these_bytes() {
        let record = full_record(node(3), "fd77::3".parse().unwrap(), 1);
        let expected = bytes(
            "03 02 0a4d0003  5503 706933  5610 fd770000000000000000000000000003  4c01 32 \
             4b0c ffffffff 00000100 00000000  5708 01 0a4d0003 10 20 80 \
             580b 01 03 0102 0304 00000005 ff",
        );
        assert_eq!(record.pack().0, expected);
        assert_eq!(Packed(expected).unpack(Family::V4), Ok(record));
    }

    #[test]
    fn the_fullest_record_fits_a_message() {
        let (four, six) = (node(3), "fd77::3".parse().unwrap());
        for (address, other, kept) in [(four, six, 128), (six, four, 47)] {
            let mut record = full_record(address, other, 500);
            record.name = "n".repeat(63).parse().ok();
            assert!(record.pack().size() <= RECORDS_BYTES);
            let back = record.pack().unpack(Family::of(address)).unwrap();
            assert_eq!(back.links.unwrap().len(), kept);
        }
    }

    #[test]
    fn a_name_that_could_stand_for_another_is_dropped() {
        for name in ["a.org", "a b", "a\n1.2.3.4 b", "\x1b[2J", ""] {
            let head = [0, 0, 10, 77, 0, 3, NAME, name.len() as u8];
            let record = Packed([&head, name.as_bytes()].concat()).unpack(Family::V4);
            assert_eq!(record, Ok(NodeInfo::bare(node(3))));
        }
    }
}
