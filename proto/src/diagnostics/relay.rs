//! The inquiries that this node takes part in, its own among them, and the limits on them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::Refused;
use super::outbox::Outbox;
use super::survey::{MOST_HOPS, Survey};
use super::trace::Trace;
use super::upstream::Upstream;
use crate::engine::Link;
use crate::time::{Instant, seconds};
use crate::util::TokenBucket;
use crate::wire::Family;
use crate::wire::diagnostics::{Batch, Body, Inquiry, Message};

/// How long a node keeps to an inquiry.
pub(super) const LIFE: Duration = seconds(15);
/// Others' inquiries: a second, and at once. With their life, this bounds their number.
const INQUIRY_LIMIT: (u32, u32) = (2, 40);
/// Records that wait, of all inquiries together. Beyond this, reports are not taken.
const MOST_QUEUED_BYTES: usize = 128 << 10;

enum Role {
    Survey(Survey),
    Trace(Trace),
}

struct Part {
    role: Role,
    upstream: Upstream,
    ends: Instant,
}

pub(super) struct Relay {
    parts: BTreeMap<Inquiry, Part>,
    /// For each family, since a dual-stack node asks in both.
    buckets: [TokenBucket; 2],
}

impl Relay {
    pub fn new() -> Self {
        Self {
            parts: BTreeMap::new(),
            buckets: [TokenBucket::new(INQUIRY_LIMIT.0, INQUIRY_LIMIT.1); 2],
        }
    }

    /// `origin` is one of this node's addresses.
    pub fn start_survey(&mut self, origin: IpAddr, wants_links: bool, out: &mut Outbox) -> Inquiry {
        let id = out.rng.u32(..);
        let inquiry = Inquiry { origin, id };
        let role = Role::Survey(Survey::new(inquiry, origin, wants_links, out));
        self.insert(inquiry, role, Upstream::new(inquiry, true), out.now);
        inquiry
    }

    pub fn start_trace(&mut self, origin: IpAddr, target: IpAddr, out: &mut Outbox) -> Inquiry {
        let id = out.rng.u32(..);
        let inquiry = Inquiry { origin, id };
        let mut upstream = Upstream::new(inquiry, true);
        let role = Role::Trace(Trace::new(inquiry, target, (None, 0), &mut upstream, out));
        self.insert(inquiry, role, upstream, out.now);
        inquiry
    }

    fn insert(&mut self, inquiry: Inquiry, role: Role, upstream: Upstream, now: Instant) {
        let ends = now + LIFE;
        self.parts.insert(
            inquiry,
            Part {
                role,
                upstream,
                ends,
            },
        );
    }

    /// Takes part in an inquiry that is new here, if `message` is of a kind that opens one.
    fn open(&mut self, from: Link, message: &Message, out: &mut Outbox) -> Result<(), Refused> {
        let inquiry = message.inquiry;
        let identity = out.local.identity(inquiry.origin);
        let identity = identity.filter(|_| out.local.is_other_node(inquiry.origin));
        let address = identity.ok_or(Refused::Stray)?.address;
        let bucket = &mut self.buckets[usize::from(address.is_ipv6())];
        let mut admit = || bucket.take(out.now).then_some(()).ok_or(Refused::TooMany);
        let mut upstream = Upstream::new(inquiry, false);
        let role = match &message.body {
            Body::Query(query) => {
                admit()?;
                Role::Survey(Survey::new(inquiry, address, query.wants_links, out))
            }
            Body::Ping(ping) if !ping.is_broadcast && (1..=MOST_HOPS).contains(&ping.hop) => {
                admit()?;
                let place = (Some(from), ping.hop);
                Role::Trace(Trace::new(inquiry, ping.target, place, &mut upstream, out))
            }
            _ => return Err(Refused::Stray),
        };
        self.insert(inquiry, role, upstream, out.now);
        Ok(())
    }

    pub fn receive(
        &mut self,
        from: Link,
        message: Message,
        out: &mut Outbox,
    ) -> Result<(), Refused> {
        if !self.parts.contains_key(&message.inquiry) {
            self.open(from, &message, out)?;
        }
        let queued = self.parts.values().map(|part| part.upstream.queued_bytes());
        if matches!(message.body, Body::Report(..)) && queued.sum::<usize>() > MOST_QUEUED_BYTES {
            return Err(Refused::TooMany);
        }
        let Part { role, upstream, .. } =
            self.parts.get_mut(&message.inquiry).ok_or(Refused::Stray)?;
        match (role, message.body) {
            (Role::Survey(survey), Body::Query(query)) => {
                survey.on_query(from, query, upstream, out)
            }
            (Role::Survey(survey), Body::Taken(Batch::Joining(hops))) => {
                survey.on_joined(from, hops, upstream, out);
            }
            (Role::Survey(survey), Body::Report(batch, records)) if survey.has_joined() => {
                let family = Family::of(from.address);
                for record in records
                    .iter()
                    .filter_map(|record| record.unpack(family).ok())
                {
                    out.last_hops.set_surveyed(record.address, from, out.now);
                }
                upstream.on_report(from, batch, records, out);
            }
            (Role::Trace(trace), Body::Ping(ping)) => trace.on_ping(from, ping, out),
            (Role::Trace(trace), Body::Pong(pong)) => trace.on_pong(from, pong, upstream, out),
            (Role::Trace(_), Body::Report(batch, records)) => {
                upstream.on_report(from, batch, records, out)
            }
            (_, Body::Taken(Batch::Serial(serial))) => upstream.on_taken(from, serial, out),
            _ => return Err(Refused::Stray),
        }
        Ok(())
    }

    pub fn deadline(&self) -> Option<Instant> {
        let of_part = |part: &Part| {
            let role = match &part.role {
                Role::Survey(survey) => survey.deadline(),
                Role::Trace(trace) => trace.deadline(),
            };
            let deadlines = role.into_iter().chain(part.upstream.deadline());
            deadlines.fold(part.ends, Instant::min)
        };
        self.parts.values().map(of_part).min()
    }

    pub fn on_timer(&mut self, out: &mut Outbox) {
        self.parts.retain(|_, part| out.now < part.ends);
        for Part { role, upstream, .. } in self.parts.values_mut() {
            match role {
                Role::Survey(survey) => survey.on_timer(upstream, out),
                Role::Trace(trace) => trace.on_timer(upstream, out),
            }
            upstream.on_timer(out);
        }
    }
}
