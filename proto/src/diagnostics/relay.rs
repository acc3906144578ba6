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
use crate::util::RateLimit;
use crate::wire::Family;
use crate::wire::diagnostics::{Batch, Body, Inquiry, Message};

/// How long a node keeps to an inquiry.
pub(super) const LIFE: Duration = seconds(15);
/// Records that wait, of all inquiries together. Beyond this, reports are not taken.
const MOST_QUEUED_BYTES: usize = 128 << 10;

enum Role {
    Survey(Survey),
    Trace(Trace),
}

impl Role {
    fn upstream(&mut self) -> &mut Upstream {
        match self {
            Self::Survey(Survey { upstream, .. }) | Self::Trace(Trace { upstream, .. }) => upstream,
        }
    }
}

#[derive(Default)]
pub(super) struct Relay {
    /// This node's role in each inquiry, and when that ends.
    roles: BTreeMap<Inquiry, (Role, Instant)>,
    /// The limit on others' new inquiries. With their life, it bounds their number. Each family
    /// has its own, since a dual-stack node asks in both.
    limits: [RateLimit<2, 40>; 2],
}

impl Relay {
    /// `origin` is one of this node's addresses.
    pub fn start_survey(&mut self, origin: IpAddr, wants_links: bool, out: &mut Outbox) -> Inquiry {
        let id = out.rng.u32(..);
        let inquiry = Inquiry { origin, id };
        let role = Role::Survey(Survey::new(inquiry, origin, wants_links, out));
        self.roles.insert(inquiry, (role, out.now + LIFE));
        inquiry
    }

    pub fn start_trace(&mut self, origin: IpAddr, target: IpAddr, out: &mut Outbox) -> Inquiry {
        let id = out.rng.u32(..);
        let inquiry = Inquiry { origin, id };
        let role = Role::Trace(Trace::new(inquiry, target, None, 0, out));
        self.roles.insert(inquiry, (role, out.now + LIFE));
        inquiry
    }

    /// Takes part in an inquiry that is new here, if `message` is of a kind that opens one.
    fn open(&mut self, from: Link, message: &Message, out: &mut Outbox) -> Result<(), Refused> {
        let inquiry = message.inquiry;
        let identity = out.local.identity(inquiry.origin);
        let identity = identity.filter(|_| out.local.is_other_node(inquiry.origin));
        let address = identity.ok_or(Refused::Stray)?.address;
        let limit = &mut self.limits[usize::from(address.is_ipv6())];
        let mut admit = || limit.take(out.now).then_some(()).ok_or(Refused::TooMany);
        let role = match &message.body {
            Body::Query(query) => {
                admit()?;
                Role::Survey(Survey::new(inquiry, address, query.wants_links, out))
            }
            Body::Ping(ping) if !ping.is_broadcast && (1..=MOST_HOPS).contains(&ping.hop) => {
                admit()?;
                Role::Trace(Trace::new(inquiry, ping.target, Some(from), ping.hop, out))
            }
            _ => return Err(Refused::Stray),
        };
        self.roles.insert(inquiry, (role, out.now + LIFE));
        Ok(())
    }

    pub fn receive(
        &mut self,
        from: Link,
        message: Message,
        out: &mut Outbox,
    ) -> Result<(), Refused> {
        if !self.roles.contains_key(&message.inquiry) {
            self.open(from, &message, out)?;
        }
        let roles = self.roles.values_mut();
        let queued = roles.map(|(role, _)| role.upstream().queued_bytes());
        if matches!(message.body, Body::Report(..)) && queued.sum::<usize>() > MOST_QUEUED_BYTES {
            return Err(Refused::TooMany);
        }
        let (role, _) = self.roles.get_mut(&message.inquiry).ok_or(Refused::Stray)?;
        match (role, message.body) {
            (Role::Survey(survey), Body::Query(query)) => survey.on_query(from, query, out),
            (Role::Survey(survey), Body::Taken(Batch::Joining(hops))) => {
                survey.on_joined(from, hops, out);
            }
            (Role::Survey(survey), Body::Report(batch, records)) if survey.has_joined() => {
                let family = Family::of(from.address);
                for record in records.iter().flat_map(|it| it.unpack(family)) {
                    out.last_hops.set_surveyed(record.address, from, out.now);
                }
                survey.upstream.on_report(from, batch, records, out);
            }
            (Role::Trace(trace), Body::Ping(ping)) => trace.on_ping(from, ping, out),
            (Role::Trace(trace), Body::Pong(pong)) => trace.on_pong(from, pong, out),
            (Role::Trace(trace), Body::Report(batch, records)) => {
                trace.upstream.on_report(from, batch, records, out);
            }
            (role, Body::Taken(Batch::Serial(it))) => role.upstream().on_taken(from, it, out),
            _ => return Err(Refused::Stray),
        }
        Ok(())
    }

    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = self.roles.values().flat_map(|(role, ends)| match role {
            Role::Survey(survey) => [survey.deadline(), survey.upstream.deadline(), Some(*ends)],
            Role::Trace(trace) => [trace.deadline(), trace.upstream.deadline(), Some(*ends)],
        });
        deadlines.flatten().min()
    }

    pub fn on_timer(&mut self, out: &mut Outbox) {
        self.roles.retain(|_, (_, ends)| out.now < *ends);
        for (role, _) in self.roles.values_mut() {
            match role {
                Role::Survey(survey) => survey.on_timer(out),
                Role::Trace(trace) => trace.on_timer(out),
            }
            role.upstream().on_timer(out);
        }
    }
}
