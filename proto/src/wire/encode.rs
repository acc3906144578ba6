//! Messages to bytes.

use super::bytes::Writer;
use super::*;
use crate::metric::{Fix, Measures, Outlook};

fn bit(set: bool, flag: u8) -> u8 {
    if set { flag } else { 0 }
}

impl Frame {
    /// The UDP payload.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer(Vec::with_capacity(128));
        match &self.message {
            Message::Request(request) => out.request(kind::REQUEST, request),
            Message::Check(request) => out.request(kind::CHECK, request),
            Message::Reply(reply) => out.reply(reply),
            Message::Hello(hello) => out.hello(hello),
            Message::Error(error) => out.error(error),
            Message::ReplyAck(id) => out.reply_ack(*id),
            Message::Probe(nonce) => {
                out.u8(kind::PROBE).u8(0).u32(*nonce);
            }
            Message::Receipt(receipt) => out.receipt(receipt),
        }
        if let Some(sender) = &self.sender {
            out.sender(sender);
        }
        out.0
    }
}

impl Writer {
    fn sender(&mut self, sender: &Sender) {
        self.extension(extension::SENDER, |out| {
            out.u32(sender.boot.0)
                .u8(bit(sender.wants_receipts, flag::WANTS_RECEIPTS)
                    | bit(sender.leaving, flag::LEAVING)
                    | bit(sender.broadcast.is_some(), flag::BROADCAST));
            if let Some(count) = sender.broadcast {
                out.u16(count);
            }
        });
        if let Some(node) = sender.node {
            self.extension(extension::NODE, |out| {
                out.address(node);
            });
        }
        if let Some(fix) = sender.position {
            self.extension(extension::POSITION, |out| out.fix(fix));
        }
        if let Some(percent) = sender.charge {
            self.extension(extension::CHARGE, |out| {
                out.u8(percent);
            });
        }
    }

    fn fix(&mut self, fix: Fix) {
        for degrees in [fix.latitude, fix.longitude] {
            self.u32((degrees * DEGREE).round() as i32 as u32);
        }
        for speed in [fix.north, fix.east] {
            self.u16((speed * METRE_A_SECOND).round() as i16 as u16);
        }
    }

    fn located(&mut self, located: Option<Located>) {
        if let Some(located) = located {
            self.extension(extension::LOCATED, |out| {
                out.millis16(located.age).fix(located.fix)
            });
        }
    }

    fn heading(&mut self, heading: &Heading) {
        self.fix(heading.target);
        self.address(heading.next)
            .u8(heading.perimeter.is_some().into());
        if let Some(Perimeter {
            entered_at,
            first_edge,
        }) = heading.perimeter
        {
            self.u32(entered_at)
                .address(first_edge.0)
                .address(first_edge.1);
        }
    }

    fn request(&mut self, kind: u8, request: &Request) {
        let flags = bit(request.gratuitous, flag::GRATUITOUS)
            | bit(request.destination_only, flag::DESTINATION_ONLY)
            | bit(
                request.destination_sequence.is_none(),
                flag::UNKNOWN_SEQUENCE,
            );
        self.bytes(&[kind, flags, 0, request.hops]).u32(request.id);
        self.address(request.destination)
            .u32(request.destination_sequence.unwrap_or(0));
        self.address(request.origin).u32(request.origin_sequence);
        if let Some(trail) = &request.trail {
            self.extension(extension::TRAIL, |out| {
                out.u64(trail.wanted.0)
                    .u8(trail.repeats)
                    .measures(&trail.measures);
                out.nodes(&trail.nodes);
            });
        }
        if !request.avoid.is_empty() {
            self.extension(extension::AVOID, |out| {
                out.nodes(&request.avoid);
                out.u8(request.blamed);
            });
        }
        self.offer_extension(request.reverse.as_ref());
        self.located(request.located);
        if let Some(audit) = &request.audit {
            self.extension(extension::AUDIT, |out| {
                out.u8(bit(audit.aside, flag::ASIDE)).u32(audit.sent_bytes);
                out.list(&audit.marks, u16::BITS as usize, |out, &mark| {
                    out.u16(mark);
                });
            });
        }
        if let Some(heading) = &request.heading {
            self.extension(extension::HEADING, |out| out.heading(heading));
        }
    }

    fn reply(&mut self, reply: &Reply) {
        self.bytes(&[
            kind::REPLY,
            bit(reply.ack_required, flag::ACK_REQUIRED),
            0,
            reply.hops,
        ]);
        self.address(reply.destination)
            .u32(reply.destination_sequence);
        self.address(reply.origin).millis32(reply.lifetime);
        self.offer_extension(reply.offer.as_ref());
        if let Some(answer) = &reply.answer {
            self.extension(extension::ANSWER, |out| {
                out.u32(answer.request)
                    .u8(answer.number)
                    .u8(answer.kind as u8)
                    .u16(answer.step);
                out.nodes(&answer.nodes);
            });
        }
        self.located(reply.located);
        if let Some(verdict) = reply.verdict {
            self.extension(extension::VERDICT, |out| {
                out.u8(bit(verdict.silent, flag::SILENT)
                    | bit(verdict.doubtful, flag::DOUBTFUL)
                    | bit(verdict.blamed.is_some(), flag::BLAMED))
                    .u16(verdict.accounted);
                if let Some(node) = verdict.blamed {
                    out.address(node);
                }
            });
        }
    }

    fn hello(&mut self, hello: &Hello) {
        self.bytes(&[kind::REPLY, 0, 0, 0])
            .address(hello.node)
            .u32(hello.sequence);
        self.address(hello.node).millis32(hello.lifetime);
        self.offer_extension(hello.offer.as_ref());
        if !hello.heard.is_empty() {
            self.extension(extension::HEARD, |out| {
                out.list(
                    &hello.heard,
                    Family::of(hello.node).most_nodes(),
                    |out, &(node, loss)| {
                        out.address(node).u8(loss);
                    },
                );
            });
        }
        for advert in &hello.adverts {
            self.extension(extension::ADVERT, |out| {
                out.address(advert.destination)
                    .u8(bit(advert.forwarding, flag::FORWARDING)
                        | bit(advert.calling, flag::CALLING));
                out.offer(&advert.offer);
            });
        }
    }

    fn error(&mut self, error: &RouteError) {
        self.bytes(&[kind::ERROR, bit(error.no_delete, flag::NO_DELETE), 0]);
        self.list(&error.unreachable, usize::MAX, |out, lost| {
            out.address(lost.destination).u32(lost.sequence);
        });
        for lost in &error.unreachable {
            if let Some(resend) = lost.resend {
                self.extension(extension::RESEND, |out| {
                    out.address(lost.destination)
                        .u32(resend.fingerprint)
                        .millis16(resend.age);
                });
            }
        }
    }

    fn reply_ack(&mut self, id: Option<ReplyId>) {
        self.bytes(&[kind::REPLY_ACK, 0]);
        if let Some(id) = id {
            self.extension(extension::ACKNOWLEDGED, |out| {
                out.address(id.origin).u32(id.request).u8(id.number);
            });
        }
    }

    fn receipt(&mut self, receipt: &Receipt) {
        self.u8(kind::RECEIPT)
            .u8(bit(receipt.inexact, flag::INEXACT));
        self.millis8(receipt.held).millis8(receipt.interval);
        self.u16(receipt.packets)
            .u32(receipt.bytes)
            .u16(receipt.transit)
            .u16(receipt.passed);
        self.list(&receipt.marks, usize::MAX, |out, &mark| {
            out.u16(mark);
        });
        if let Some(echo) = receipt.echo {
            self.extension(extension::ECHO, |out| {
                out.u32(echo.nonce).u8(echo.loss);
            });
        }
    }

    fn offer_extension(&mut self, offer: Option<&Offer>) {
        if let Some(offer) = offer {
            self.extension(extension::OFFER, |out| out.offer(offer));
        }
    }

    fn offer(&mut self, offer: &Offer) {
        self.u64(offer.label.sequence.0).u32(offer.label.rank.0);
        self.millis16(offer.age).millis16(offer.lifetime);
        self.measures(&offer.measures);
        self.nodes(&offer.nodes);
    }

    /// A path of no hops has no measures to write.
    fn measures(&mut self, path: &Measures) {
        self.u8(path.hops);
        if path.hops > 0 {
            let foreseen = path.outlook != Outlook::unknown(path.hops);
            self.u8(bit(path.last_resort, flag::LAST_RESORT)
                | bit(path.congested, flag::CONGESTED)
                | bit(foreseen, flag::OUTLOOK))
                .u16(path.cost.0)
                .u32(path.nano_ber);
            self.u16(path.round_trips)
                .u16(path.occupancy)
                .u8(path.least_rssi)
                .u16(path.rssi_sum);
            if foreseen {
                let Outlook {
                    least_lifetime,
                    lifetime_sum,
                    pair_sum,
                } = path.outlook;
                self.u16(least_lifetime).u16(lifetime_sum).u32(pair_sum);
            }
        }
    }
}
