//! A node's record: what it tells a survey or a trace.

use std::net::IpAddr;
use std::time::Duration;

use crate::wire::bytes::*;
use crate::wire::closed::Certificate;
use crate::wire::extension::{CHARGE, POSITION, RATE};
use crate::wire::fields::Degrees;
use crate::wire::{Family, Name};

const NAME: u8 = 85;
const OTHER_ADDRESS: u8 = 86;
const LINKS: u8 = 87;
const HOP: u8 = 88;
const LOSING: u8 = 91;
const CERTIFICATE: u8 = 94;

const NO_SIGNAL: i8 = i8::MIN;

/// The links on one record, which leaves room for its other fields.
const LINKS_BYTES: usize = 900;
const CERTIFICATE_BYTES: usize = 200;
const MOST_LOSING: usize = 3;

/// What a node says of itself.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeInfo {
    pub address: IpAddr,
    pub hops: u8,
    pub name: Option<Name>,
    /// In a closed mesh, the proof of its name and addresses.
    pub certificate: Option<Certificate>,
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
    /// That link's rate in kbit/s, if that node knows it.
    pub hop_kbps: Option<u32>,
    /// The neighbours to which it loses most data, each with the 255ths lost. In a trace, what the
    /// node before it loses to this one.
    pub losing: Vec<(IpAddr, u8)>,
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

    /// A value that makes no sense counts as missing.
    pub fn unpack(&self, family: Family) -> Result<NodeInfo> {
        let mut input = Reader::new(&self.0, family);
        let ([is_measured, drops], hops, address) = input.get()?;
        let mut record = NodeInfo {
            hops,
            drops,
            links: bool::then(is_measured, Vec::new),
            ..NodeInfo::bare(address)
        };
        while let Some((kind, mut value)) = input.extension()? {
            match kind {
                NAME => record.name = Name::from_label(value.rest).ok(),
                OTHER_ADDRESS => {
                    value.family = match family {
                        Family::V4 => Family::V6,
                        Family::V6 => Family::V4,
                    };
                    record.other_address = Some(value.get()?);
                }
                CHARGE => record.charge = Some(value.get()?).filter(|&it| it <= 100),
                POSITION => {
                    let (Degrees(north), Degrees(east)) = value.get()?;
                    let is_on_earth = north.abs() <= 90.0 && east.abs() <= 180.0;
                    record.position = is_on_earth.then_some((north, east));
                }
                LINKS => (record.links.get_or_insert_default()).append(&mut value.get()?),
                CERTIFICATE => record.certificate = Some(value.get()?),
                HOP => record.hop = Some(value.get()?),
                RATE => record.hop_kbps = Some(value.get()?),
                LOSING if record.losing.len() < MOST_LOSING => record.losing.push(value.get()?),
                _ => {}
            }
        }
        Ok(record)
    }
}

impl NodeInfo {
    pub fn bare(address: IpAddr) -> Self {
        Self {
            address,
            hops: 0,
            name: None,
            certificate: None,
            other_address: None,
            charge: None,
            position: None,
            drops: false,
            links: None,
            hop: None,
            hop_kbps: None,
            losing: Vec::new(),
        }
    }

    /// The share of data that is known to be lost on the link to `receiver`.
    pub fn data_loss_to(&self, receiver: IpAddr) -> f32 {
        let listed = self.losing.iter().find(|it| it.0 == receiver);
        listed.map_or(0.0, |it| f32::from(it.1) / 255.0)
    }

    fn link_bytes(&self) -> usize {
        3 + if self.address.is_ipv4() { 4 } else { 16 }
    }

    pub fn most_links(&self) -> usize {
        (LINKS_BYTES - self.certificate.as_ref().map_or(0, |_| CERTIFICATE_BYTES))
            / self.link_bytes()
    }

    /// Links beyond the room for them are left out, so the best should come first.
    pub fn pack(&self) -> Packed {
        let mut out = Writer::default();
        out.put(&([self.links.is_some(), self.drops], self.hops, self.address));
        if let Some(name) = self.name.as_ref().map(Name::as_str) {
            out.put(&[NAME, name.len() as u8]);
            out.0.extend(name.bytes());
        }
        out.extension(OTHER_ADDRESS, &self.other_address);
        out.extension(CHARGE, &self.charge);
        let at_rest = |(north, east)| (Degrees(north), Degrees(east), [0_u8; 4]);
        out.extension(POSITION, &self.position.map(at_rest));
        let links = self.links.as_deref().unwrap_or_default();
        for links in links[..links.len().min(self.most_links())].chunks(254 / self.link_bytes()) {
            out.extension(LINKS, [&links.to_vec()]);
        }
        out.extension(HOP, &self.hop);
        out.extension(RATE, &self.hop_kbps);
        out.extension(LOSING, self.losing.iter().take(MOST_LOSING));
        out.extension(CERTIFICATE, &self.certificate);
        Packed(out.0)
    }
}

struct Micros(Duration);

layout!(Count: arrived, sent);
layout!(Hearing: sender, delivery, signal);
layout!(Hop: [is_routed], outcome, broadcasts, round_trips, round_trip as Micros, signal);
encoded_as!(Packed => Blob, |it| Blob(it.0.clone()), |blob| Self(blob.0));
encoded_as!(Micros => u32,
    |it| it.0.as_micros().try_into().unwrap_or(u32::MAX),
    |count| Self(Duration::from_micros(count.into())));
encoded_as!(Option<i8> => u8,
    |signal| signal.unwrap_or(NO_SIGNAL) as u8,
    |byte| Some(byte as i8).filter(|&it| it != NO_SIGNAL));
encoded_as!(Outcome => u8, |it| *it as u8, |number| match number {
    0 => Self::Answered,
    2 => Self::NoRoute,
    3 => Self::Loop,
    _ => Self::Silent,
});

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
            certificate: None,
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
            hop_kbps: Some(24_000),
            losing: vec![(address, 102); MOST_LOSING],
        }
    }

    #[test]
    fn a_record_has_these_bytes() {
        let record = full_record(node(3), "fd77::3".parse().unwrap(), 1);
        let expected = bytes(
            "03 02 0a4d0003  5503 706933  5610 fd770000000000000000000000000003  4c01 32 \
             4b0c ffffffff 00000100 00000000  5708 01 0a4d0003 10 20 80 \
             580b 01 03 0102 0304 00000005 ff  5304 00005dc0 \
             5b05 0a4d0003 66  5b05 0a4d0003 66  5b05 0a4d0003 66",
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
            let (name, addresses) = (record.name.clone().unwrap(), vec![six.into(); 2]);
            record.certificate = Some(
                crate::closed::Authority::generate()
                    .invite(name, addresses)
                    .certificate,
            );
            assert!(record.pack().size() <= RECORDS_BYTES);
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
