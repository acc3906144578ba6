//! The formats of the engine's messages, without their extensions, and of the extensions' values.

use std::time::Duration;

use super::bytes::*;
use super::*;
use crate::metric::{Cost, Fix, Measures, Outlook};

/// RFC 3561's flags. Each message has a byte of them, and then a reserved one.
const GRATUITOUS: u8 = 0x20;
const DESTINATION_ONLY: u8 = 0x10;
const UNKNOWN_SEQUENCE: u8 = 0x08;
struct AckRequired(bool);
struct NoDelete(bool);

encoded_as!(AckRequired => [u8; 2], |it| [u8::from(it.0) * 0x40, 0], |it| Self(it[0] & 0x40 != 0));
encoded_as!(NoDelete => [u8; 2], |it| [u8::from(it.0) * 0x80, 0], |it| Self(it[0] & 0x80 != 0));

layout!(Reply: ack_required as AckRequired, hops, destination, destination_sequence, origin,
    lifetime as Millis32; offer, answer, located, verdict);
layout!(RouteError: no_delete as NoDelete, unreachable);
layout!(Unreachable: destination, sequence; resend);
layout!(Receipt: [inexact], held as Millis8, interval as Millis8, packets, bytes, transit, passed,
    marks; echo);

layout!(Offer: label, age, lifetime, measures, nodes);
layout!(Label: sequence, rank);
layout!(Outlook: least_lifetime, lifetime_sum, pair_sum);
layout!(Advert: destination, [forwarding, calling], offer);
layout!(Want: destination, wanted, round, ttl);
layout!(Trail: wanted, repeats, measures, nodes);
layout!(Answer: request, number, kind, step, nodes);
layout!(Resend: fingerprint, age);
layout!(ReplyId: origin, request, number);
layout!(Located: age, fix);
layout!(Fix: latitude as Degrees, longitude as Degrees, north as Speed, east as Speed);
layout!(Heading: target, next, perimeter);
layout!(Perimeter: entered_at, first_edge);
layout!(Audit: [aside], sent_bytes, marks as Marks);

pub(super) struct Degrees(pub f64);
/// In metres a second.
struct Speed(f64);
/// As many as an audit's reply has bits for.
struct Marks(Vec<u16>);

encoded_as!(SeqNo => u64, |it| it.0, Self);
encoded_as!(Rank => u32, |it| it.0, Self);
encoded_as!(Cost => u16, |it| it.0, Self);
encoded_as!(BootId => u32, |it| it.0, Self);
encoded_as!(Degrees => u32,
    |it| (it.0 * 1e7).round() as i32 as u32,
    |units| Self(f64::from(units as i32) / 1e7));
encoded_as!(Speed => u16,
    |it| (it.0 * 50.0).round() as i16 as u16,
    |units| Self(f64::from(units as i16) / 50.0));
encoded_as!(Marks => Vec<u16>,
    |it| it.0.iter().copied().take(u16::BITS as usize).collect(),
    |all| Self(all.into_iter().take(u16::BITS as usize).collect()));
encoded_as!(PathKind => u8, |it| *it as u8, |number| match number {
    0 => Self::Primary,
    2 => Self::NodeDisjoint,
    3 => Self::FailSafe,
    _ => Self::Alternate,
});

impl Field for Request {
    fn write(&self, out: &mut Writer) {
        let flags = (u8::from(self.gratuitous) * GRATUITOUS)
            | (u8::from(self.destination_only) * DESTINATION_ONLY)
            | (u8::from(self.destination_sequence.is_none()) * UNKNOWN_SEQUENCE);
        out.put(&([flags, 0, self.hops], self.id));
        out.put(&(self.destination, self.destination_sequence.unwrap_or(0)));
        out.put(&(self.origin, self.origin_sequence));
    }

    fn read(input: &mut Reader) -> Result<Self> {
        let ([flags, _, hops], id) = input.get::<([u8; 3], _)>()?;
        let (destination, sequence, origin, origin_sequence) = input.get()?;
        // AODV-UU fills in the number that it knows, and leaves the flag set.
        let is_known = flags & UNKNOWN_SEQUENCE == 0 || sequence != 0;
        Ok(Self {
            gratuitous: flags & GRATUITOUS != 0,
            destination_only: flags & DESTINATION_ONLY != 0,
            hops,
            destination_sequence: is_known.then_some(sequence),
            origin_sequence,
            ..Self::new(origin, id, destination)
        })
    }
}

impl Field for Sender {
    fn write(&self, out: &mut Writer) {
        let (is_broadcast, has_share) = (self.broadcast.is_some(), self.share.is_some());
        let flags = [self.wants_receipts, self.leaving, is_broadcast, has_share];
        out.put(&(self.boot, flags));
        out.put_each(&self.broadcast);
        out.put_each(&self.share);
    }

    fn read(input: &mut Reader) -> Result<Self> {
        let (boot, [wants_receipts, leaving, is_broadcast, has_share]) = input.get()?;
        Ok(Self {
            boot,
            wants_receipts,
            leaving,
            broadcast: input.get_if(is_broadcast)?,
            share: input.get_if(has_share)?,
            node: None,
            position: None,
            charge: None,
        })
    }
}

/// The delay is in units of 10 µs, and left out if it is less.
impl Field for Echo {
    fn write(&self, out: &mut Writer) {
        let units = |time: Duration| u16::try_from(time.as_micros() / 10).unwrap_or(u16::MAX);
        let delay = Some(units(self.delay)).filter(|&it| it > 0 || self.gap.is_some());
        out.put(&(self.nonce, self.loss));
        out.put_each(delay.iter().chain(&self.gap.map(units)));
    }

    fn read(input: &mut Reader) -> Result<Self> {
        let (nonce, loss) = input.get()?;
        let mut time = || {
            let units: Option<u16> = input.get_if(input.rest.len() >= 2)?;
            Ok(units.map(|it| Duration::from_micros(10) * it.into()))
        };
        Ok(Self {
            nonce,
            loss,
            delay: time()?.unwrap_or_default(),
            gap: time()?,
        })
    }
}

impl Field for AuditReply {
    fn write(&self, out: &mut Writer) {
        out.put(&[self.silent, self.blamed.is_some(), self.doubtful]);
        out.put(&self.accounted);
        out.put_each(&self.blamed);
    }

    fn read(input: &mut Reader) -> Result<Self> {
        let [silent, blames, doubtful] = input.get()?;
        Ok(Self {
            silent,
            doubtful,
            accounted: input.get()?,
            blamed: input.get_if(blames)?,
        })
    }
}

impl Field for Option<Perimeter> {
    fn write(&self, out: &mut Writer) {
        out.put(&[self.is_some()]);
        out.put_each(self);
    }

    fn read(input: &mut Reader) -> Result<Self> {
        let is_present = input.get::<u8>()? != 0;
        input.get_if(is_present)
    }
}

/// A path of no hops has no further measures, and an unknown outlook is left out.
impl Field for Measures {
    fn write(&self, out: &mut Writer) {
        out.put(&self.hops);
        if self.hops > 0 {
            let outlook = Some(self.outlook).filter(|&it| it != Outlook::unknown(self.hops));
            out.put(&[self.last_resort, self.congested, outlook.is_some()]);
            out.put(&(self.cost, self.nano_ber, self.round_trips, self.occupancy));
            out.put(&(self.least_rssi, self.rssi_sum));
            out.put_each(&outlook);
        }
    }

    fn read(input: &mut Reader) -> Result<Self> {
        let hops = input.get()?;
        if hops == 0 {
            return Ok(Self::EMPTY);
        }
        let [last_resort, congested, has_outlook] = input.get()?;
        Ok(Self {
            hops,
            last_resort,
            congested,
            cost: input.get()?,
            nano_ber: input.get()?,
            round_trips: input.get()?,
            occupancy: input.get()?,
            least_rssi: input.get()?,
            rssi_sum: input.get()?,
            outlook: input.get_if(has_outlook)?.unwrap_or(Outlook::unknown(hops)),
        })
    }
}
