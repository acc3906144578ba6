//! The engine's messages as UDP payloads: a type, the fixed fields, and then extensions.

use std::net::IpAddr;
use std::time::Duration;

use super::bytes::{Millis32, Reader, Result, Writer};
use super::extension::*;
use super::*;

const RESERVED: u8 = 0;
/// For a node that takes an update for a hello: that of a usual one.
const UPDATE_LIFETIME: Duration = Duration::from_secs(2);

impl Frame {
    /// The UDP payload.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer(Vec::with_capacity(128));
        match &self.message {
            Message::Request(request) => write_request(&mut out, kind::REQUEST, request),
            Message::Check(check) => write_request(&mut out, kind::CHECK, check),
            Message::Reply(reply) => {
                out.put(&kind::REPLY);
                out.put(reply);
                out.extension(OFFER, &reply.offer);
                out.extension(ANSWER, &reply.answer);
                out.extension(LOCATED, &reply.located);
                out.extension(VERDICT, &reply.verdict);
            }
            Message::Hello(hello) => {
                write_hello(&mut out, hello.node, hello.sequence, hello.lifetime);
                out.extension(OFFER, &hello.offer);
                let heard = hello.heard.chunks(Family::of(hello.node).most_nodes());
                out.extension(HEARD, &heard.map(Vec::from).next());
                out.extension(ADVERT, &hello.adverts);
            }
            Message::Update(update) => {
                write_hello(&mut out, update.node, update.sequence, UPDATE_LIFETIME);
                out.extension(ROUTE, &update.routes);
                out.extension(WANT, &update.wants);
            }
            Message::Error(error) => {
                out.put(&kind::ERROR);
                out.put(error);
                for lost in &error.unreachable {
                    out.extension(RESEND, &lost.resend.map(|it| (lost.destination, it)));
                }
            }
            Message::ReplyAck(id) => {
                out.put(&[kind::REPLY_ACK, RESERVED]);
                out.extension(ACKNOWLEDGED, id);
            }
            Message::Probe(probe) => {
                out.put(&(kind::PROBE, RESERVED, probe.nonce));
                out.extension(ADDRESSEE, &probe.addressee);
                out.extension(LEAD, &probe.lead.map(|it| u8::from(it.is_changing)));
                for zeros in vec![0; probe.padding.into()].chunks(u8::MAX.into()) {
                    out.put(&[PADDING, zeros.len() as u8]);
                    out.0.extend(zeros);
                }
            }
            Message::Receipt(receipt) => {
                out.put(&kind::RECEIPT);
                out.put(receipt);
                out.extension(ECHO, &receipt.echo);
            }
        }
        if let Some(sender) = &self.sender {
            out.extension(SENDER, [sender]);
            out.extension(NODE, &sender.node);
            out.extension(POSITION, &sender.position);
            out.extension(CHARGE, &sender.charge);
        }
        out.0
    }

    /// Reads a UDP payload.
    pub fn decode(bytes: &[u8], family: Family) -> Result<Self> {
        let mut input = Reader::new(bytes, family);
        let mut message = match input.get()? {
            kind::REQUEST => Message::Request(input.get()?),
            kind::CHECK => Message::Check(input.get()?),
            kind::REPLY => reply_or_hello(input.get()?),
            kind::ERROR => Message::Error(input.get()?),
            kind::REPLY_ACK => input.bytes(1).map(|_| Message::ReplyAck(None))?,
            kind::PROBE => Message::Probe(Probe::small(input.bytes(1).and_then(|_| input.get())?)),
            kind::RECEIPT => Message::Receipt(input.get()?),
            other => return Err(Malformed::UnknownType(other)),
        };
        let without_extensions = &bytes[..bytes.len() - input.rest.len()];
        let (mut sender, mut node, mut position, mut charge) = (None::<Sender>, None, None, None);
        while let Some((kind, mut value)) = input.extension()? {
            match kind {
                SENDER => sender = Some(value.get()?),
                NODE => node = Some(value.get()?),
                POSITION => position = Some(value.get()?),
                CHARGE => charge = Some(value.get()?),
                _ => extend(&mut message, kind, value)?,
            }
        }
        if has_copied_extensions(&message) {
            return Self::decode(without_extensions, family);
        }
        if let Some(sender) = &mut sender {
            (sender.node, sender.position, sender.charge) = (node, position, charge);
        }
        Ok(Self { sender, message })
    }
}

fn write_hello(out: &mut Writer, node: IpAddr, sequence: u32, lifetime: Duration) {
    out.put(&([kind::REPLY, 0, RESERVED, 0], node, sequence));
    out.put(&(node, Millis32(lifetime)));
}

fn write_request(out: &mut Writer, kind: u8, request: &Request) {
    out.put(&kind);
    out.put(request);
    out.extension(TRAIL, &request.trail);
    if !request.avoid.is_empty() {
        out.extension(AVOID, [&(request.avoid.clone(), request.blamed)]);
    }
    out.extension(OFFER, &request.reverse);
    out.extension(LOCATED, &request.located);
    out.extension(AUDIT, &request.audit);
    out.extension(HEADING, &request.heading);
    out.extension(SHAREABLE, &request.shareable.then_some(RESERVED));
}

/// RFC 3561 leaves a hello's originator open; implementations repeat the sender or write 0.
fn reply_or_hello(reply: Reply) -> Message {
    if reply.hops > 0 || !(reply.origin == reply.destination || reply.origin.is_unspecified()) {
        return Message::Reply(reply);
    }
    Message::Hello(Hello {
        node: reply.destination,
        sequence: reply.destination_sequence,
        lifetime: reply.lifetime,
        offer: None,
        heard: Vec::new(),
        adverts: Vec::new(),
    })
}

/// Adds an extension to a message, or skips one that means nothing there.
fn extend(message: &mut Message, kind: u8, mut value: Reader) -> Result<()> {
    use Message::*;
    if let (WANT | ROUTE, Hello(hello)) = (kind, &message) {
        *message = Update(super::Update::of(hello.node, SeqNo(hello.sequence.into())));
    }
    match (kind, message) {
        (WANT, Update(update)) => update.wants.push(value.get()?),
        (ROUTE, Update(update)) => update.routes.push(value.get()?),
        (TRAIL, Request(request) | Check(request)) => request.trail = Some(value.get()?),
        (AVOID, Request(it) | Check(it)) => (it.avoid, it.blamed) = value.get()?,
        (OFFER, Request(request)) => request.reverse = Some(value.get()?),
        (LOCATED, Request(request)) => request.located = Some(value.get()?),
        (HEADING, Request(request)) => request.heading = Some(value.get()?),
        (SHAREABLE, Request(request)) => request.shareable = true,
        (AUDIT, Check(check)) => check.audit = Some(value.get()?),
        (OFFER, Reply(reply)) => reply.offer = Some(value.get()?),
        (ANSWER, Reply(reply)) => reply.answer = Some(value.get()?),
        (LOCATED, Reply(reply)) => reply.located = Some(value.get()?),
        (VERDICT, Reply(reply)) => reply.verdict = Some(value.get()?),
        (OFFER, Hello(hello)) => hello.offer = Some(value.get()?),
        (HEARD, Hello(hello)) => {
            hello.heard = value.get()?;
            hello.heard.truncate(value.family.most_nodes());
        }
        (ADVERT, Hello(hello)) => hello.adverts.push(value.get()?),
        (RESEND, Error(error)) => {
            let (destination, resend): (IpAddr, _) = value.get()?;
            let mut listed = error.unreachable.iter_mut();
            if let Some(lost) =
                listed.find(|it| it.destination == destination && it.resend.is_none())
            {
                lost.resend = Some(resend);
            }
        }
        (ACKNOWLEDGED, ReplyAck(id)) => *id = Some(value.get()?),
        (PADDING, Probe(it)) => it.padding = it.padding.saturating_add(value.rest.len() as u16),
        (ADDRESSEE, Probe(probe)) => probe.addressee = Some(value.get()?),
        (LEAD, Probe(probe)) => {
            let is_changing = value.get::<u8>()? & 1 != 0;
            probe.lead = Some(super::Lead { is_changing });
        }
        (ECHO, Receipt(receipt)) => receipt.echo = Some(value.get()?),
        _ => {}
    }
    Ok(())
}

/// AODV-UU passes a request or reply on whole, and raises only RFC 3561's hop count. The extensions
/// then describe an earlier node, and their own hop count, which manetd keeps equal, gives that away.
fn has_copied_extensions(message: &Message) -> bool {
    let (hops, measures) = match message {
        Message::Request(request) => (request.hops, request.trail.as_ref().map(|it| it.measures)),
        Message::Reply(reply) => (reply.hops, reply.offer.as_ref().map(|it| it.measures)),
        _ => return false,
    };
    measures.is_some_and(|measures| hops > measures.hops)
}
