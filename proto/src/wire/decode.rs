//! Bytes to messages. Bytes after the known fields of an extension are left for later versions.

use std::time::Duration;

use super::bytes::Reader;
use super::*;
use crate::metric::{Cost, Fix, Measures, Outlook};

/// Why some bytes are not a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    /// A field runs past the end.
    #[error("it ends in the middle of a field")]
    Truncated,
    /// Perhaps a later version's.
    #[error("its type, {0}, is unknown")]
    UnknownType(u8),
    /// RFC 3561 forbids skipping it.
    #[error("its extension {0} is unknown and may not be skipped")]
    UnknownExtension(u8),
}

type Result<T> = std::result::Result<T, Malformed>;

impl Frame {
    /// Reads a UDP payload.
    pub fn decode(bytes: &[u8], family: Family) -> Result<Self> {
        let mut input = Reader {
            rest: bytes,
            family,
        };
        let mut message = match input.u8()? {
            kind::REQUEST => Message::Request(input.request()?),
            kind::CHECK => Message::Check(input.request()?),
            kind::REPLY => input.reply()?,
            kind::ERROR => Message::Error(input.error()?),
            kind::REPLY_ACK => input.u8().map(|_| Message::ReplyAck(None))?,
            kind::PROBE => Message::Probe(input.u8().and_then(|_| input.u32())?),
            kind::RECEIPT => Message::Receipt(input.receipt()?),
            other => return Err(Malformed::UnknownType(other)),
        };
        let without_extensions = &bytes[..bytes.len() - input.rest.len()];
        let (mut sender, mut node, mut position, mut charge) = (None, None, None, None);
        while !input.rest.is_empty() {
            let (kind, length) = (input.u8()?, input.u8()?);
            let mut value = input.part(length.into())?;
            match kind {
                extension::SENDER => sender = Some(value.sender()?),
                extension::NODE => node = Some(value.address()?),
                extension::POSITION => position = Some(value.fix()?),
                extension::CHARGE => charge = Some(value.u8()?),
                extension::FIRST_MANDATORY.. => return Err(Malformed::UnknownExtension(kind)),
                _ => value.extend(kind, &mut message)?,
            }
        }
        if has_copied_extensions(&message) {
            return Self::decode(without_extensions, family);
        }
        Ok(Self {
            sender: sender.map(|sender| Sender {
                node,
                position,
                charge,
                ..sender
            }),
            message,
        })
    }
}

/// AODV-UU passes a request or reply on whole, and raises only RFC 3561's hop count. The extensions
/// then describe an earlier node, and their own hop count, which manetd keeps equal, gives that away.
fn has_copied_extensions(message: &Message) -> bool {
    match message {
        Message::Request(Request {
            hops,
            trail: Some(Trail { measures, .. }),
            ..
        })
        | Message::Reply(Reply {
            hops,
            offer: Some(Offer { measures, .. }),
            ..
        }) => *hops > measures.hops,
        _ => false,
    }
}

impl Reader<'_> {
    fn sender(&mut self) -> Result<Sender> {
        let (boot, flags) = (BootId(self.u32()?), self.u8()?);
        Ok(Sender {
            boot,
            wants_receipts: flags & flag::WANTS_RECEIPTS != 0,
            leaving: flags & flag::LEAVING != 0,
            broadcast: (flags & flag::BROADCAST != 0)
                .then(|| self.u16())
                .transpose()?,
            node: None,
            position: None,
            charge: None,
        })
    }

    fn fix(&mut self) -> Result<Fix> {
        Ok(Fix {
            latitude: f64::from(self.u32()? as i32) / DEGREE,
            longitude: f64::from(self.u32()? as i32) / DEGREE,
            north: f64::from(self.u16()? as i16) / METRE_A_SECOND,
            east: f64::from(self.u16()? as i16) / METRE_A_SECOND,
        })
    }

    fn heading(&mut self) -> Result<Heading> {
        let (target, next) = (self.fix()?, self.address()?);
        let perimeter = match self.u8()? {
            0 => None,
            _ => Some(Perimeter {
                entered_at: self.u32()?,
                first_edge: (self.address()?, self.address()?),
            }),
        };
        Ok(Heading {
            target,
            next,
            perimeter,
        })
    }

    fn request(&mut self) -> Result<Request> {
        let (flags, _) = (self.u8()?, self.u8()?);
        Ok(Request {
            gratuitous: flags & flag::GRATUITOUS != 0,
            destination_only: flags & flag::DESTINATION_ONLY != 0,
            hops: self.u8()?,
            id: self.u32()?,
            destination: self.address()?,
            // AODV-UU fills in the number that it knows, and leaves the flag set.
            destination_sequence: Some(self.u32()?)
                .filter(|&number| flags & flag::UNKNOWN_SEQUENCE == 0 || number != 0),
            origin: self.address()?,
            origin_sequence: self.u32()?,
            trail: None,
            avoid: Vec::new(),
            blamed: 0,
            reverse: None,
            located: None,
            heading: None,
            audit: None,
        })
    }

    fn reply(&mut self) -> Result<Message> {
        let (flags, _, hops) = (self.u8()?, self.u8()?, self.u8()?);
        let (destination, sequence, origin) = (self.address()?, self.u32()?, self.address()?);
        let lifetime = Duration::from_millis(self.u32()?.into());
        // RFC 3561 leaves a hello's originator open; implementations repeat the sender or write 0.
        Ok(
            if hops == 0 && (origin == destination || origin.is_unspecified()) {
                let (heard, adverts) = Default::default();
                Message::Hello(Hello {
                    node: destination,
                    sequence,
                    lifetime,
                    offer: None,
                    heard,
                    adverts,
                })
            } else {
                Message::Reply(Reply {
                    ack_required: flags & flag::ACK_REQUIRED != 0,
                    hops,
                    destination,
                    destination_sequence: sequence,
                    origin,
                    lifetime,
                    offer: None,
                    answer: None,
                    located: None,
                    verdict: None,
                })
            },
        )
    }

    fn error(&mut self) -> Result<RouteError> {
        let (flags, _) = (self.u8()?, self.u8()?);
        let unreachable = self.list(|input| {
            Ok(Unreachable {
                destination: input.address()?,
                sequence: input.u32()?,
                resend: None,
            })
        })?;
        Ok(RouteError {
            no_delete: flags & flag::NO_DELETE != 0,
            unreachable,
        })
    }

    fn receipt(&mut self) -> Result<Receipt> {
        Ok(Receipt {
            inexact: self.u8()? & flag::INEXACT != 0,
            held: self.millis8()?,
            interval: self.millis8()?,
            packets: self.u16()?,
            bytes: self.u32()?,
            transit: self.u16()?,
            passed: self.u16()?,
            marks: self.list(Self::u16)?,
            echo: None,
        })
    }

    /// Adds an extension to a message, or skips one that means nothing there.
    fn extend(&mut self, kind: u8, message: &mut Message) -> Result<()> {
        use Message::{Check, Error, ReplyAck};
        match (kind, message) {
            (extension::TRAIL, Message::Request(request) | Check(request)) => {
                request.trail = Some(Trail {
                    wanted: SeqNo(self.u64()?),
                    repeats: self.u8()?,
                    measures: self.measures()?,
                    nodes: self.nodes()?,
                });
            }
            (extension::AVOID, Message::Request(request) | Check(request)) => {
                (request.avoid, request.blamed) = (self.nodes()?, self.u8()?);
            }
            (
                extension::OFFER,
                Message::Request(Request { reverse: offer, .. })
                | Message::Reply(Reply { offer, .. })
                | Message::Hello(Hello { offer, .. }),
            ) => *offer = Some(self.offer()?),
            (
                extension::LOCATED,
                Message::Request(Request { located, .. }) | Message::Reply(Reply { located, .. }),
            ) => {
                *located = Some(Located {
                    age: self.millis16()?,
                    fix: self.fix()?,
                });
            }
            (extension::HEADING, Message::Request(request)) => {
                request.heading = Some(self.heading()?)
            }
            (extension::AUDIT, Check(check)) => {
                let (aside, sent_bytes) = (self.u8()? & flag::ASIDE != 0, self.u32()?);
                let mut marks = self.list(Self::u16)?;
                marks.truncate(u16::BITS as usize);
                check.audit = Some(Audit {
                    aside,
                    sent_bytes,
                    marks,
                });
            }
            (extension::VERDICT, Message::Reply(reply)) => {
                let (flags, accounted) = (self.u8()?, self.u16()?);
                let blamed = (flags & flag::BLAMED != 0)
                    .then(|| self.address())
                    .transpose()?;
                reply.verdict = Some(AuditReply {
                    accounted,
                    silent: flags & flag::SILENT != 0,
                    doubtful: flags & flag::DOUBTFUL != 0,
                    blamed,
                });
            }
            (extension::ANSWER, Message::Reply(reply)) => {
                reply.answer = Some(Answer {
                    request: self.u32()?,
                    number: self.u8()?,
                    kind: self.path_kind()?,
                    step: self.u16()?,
                    nodes: self.nodes()?,
                });
            }
            (extension::HEARD, Message::Hello(hello)) => {
                hello.heard = self.list(|input| Ok((input.address()?, input.u8()?)))?;
                hello.heard.truncate(self.family.most_nodes());
            }
            (extension::ADVERT, Message::Hello(hello)) => {
                let (destination, flags) = (self.address()?, self.u8()?);
                hello.adverts.push(Advert {
                    destination,
                    forwarding: flags & flag::FORWARDING != 0,
                    calling: flags & flag::CALLING != 0,
                    offer: self.offer()?,
                });
            }
            (extension::RESEND, Error(error)) => {
                let destination = self.address()?;
                let resend = Resend {
                    fingerprint: self.u32()?,
                    age: self.millis16()?,
                };
                let named = error
                    .unreachable
                    .iter_mut()
                    .find(|lost| lost.destination == destination);
                named
                    .into_iter()
                    .for_each(|lost| lost.resend = Some(resend));
            }
            (extension::ACKNOWLEDGED, ReplyAck(id)) => {
                *id = Some(ReplyId {
                    origin: self.address()?,
                    request: self.u32()?,
                    number: self.u8()?,
                });
            }
            (extension::ECHO, Message::Receipt(receipt)) => {
                receipt.echo = Some(Echo {
                    nonce: self.u32()?,
                    loss: self.u8()?,
                });
            }
            _ => {}
        }
        Ok(())
    }

    fn path_kind(&mut self) -> Result<PathKind> {
        Ok(match self.u8()? {
            0 => PathKind::Primary,
            2 => PathKind::NodeDisjoint,
            3 => PathKind::FailSafe,
            _ => PathKind::Alternate,
        })
    }

    fn offer(&mut self) -> Result<Offer> {
        Ok(Offer {
            label: Label {
                sequence: SeqNo(self.u64()?),
                rank: Rank(self.u32()?),
            },
            age: self.millis16()?,
            lifetime: self.millis16()?,
            measures: self.measures()?,
            nodes: self.nodes()?,
        })
    }

    fn measures(&mut self) -> Result<Measures> {
        let hops = self.u8()?;
        if hops == 0 {
            return Ok(Measures::EMPTY);
        }
        let flags = self.u8()?;
        Ok(Measures {
            hops,
            last_resort: flags & flag::LAST_RESORT != 0,
            congested: flags & flag::CONGESTED != 0,
            cost: Cost(self.u16()?),
            nano_ber: self.u32()?,
            round_trips: self.u16()?,
            occupancy: self.u16()?,
            least_rssi: self.u8()?,
            rssi_sum: self.u16()?,
            outlook: match flags & flag::OUTLOOK {
                0 => Outlook::unknown(hops),
                _ => Outlook {
                    least_lifetime: self.u16()?,
                    lifetime_sum: self.u16()?,
                    pair_sum: self.u32()?,
                },
            },
        })
    }
}
