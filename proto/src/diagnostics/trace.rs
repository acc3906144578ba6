//! A trace: each node on the way to the target measures the link to its next hop, and reports back.
//!
//! The first ping that arrives sets the next node to work, so all hops are measured at once.

use std::net::IpAddr;
use std::time::Duration;

use super::last_hops::LastHop;
use super::outbox::Outbox;
use super::survey::MOST_HOPS;
use super::upstream::{RETRY, Upstream};
use crate::engine::{Link, Recipient};
use crate::time::{Instant, millis};
use crate::wire::Family;
use crate::wire::diagnostics::{Body, Count, Hop, Inquiry, NodeInfo, Outcome, Ping, Pong};

/// Pings of each kind that measure a link. They are numbered from 0.
const PINGS: u8 = 32;
const PING_EVERY: Duration = millis(15);
/// Before those, a neighbour is called until it answers; and after them, for its final count.
const CALLS: u8 = 48;
const OPENING: u8 = 128;
const CLOSING: u8 = 64;

pub(super) struct Trace {
    pub upstream: Upstream,
    target: IpAddr,
    /// None at the origin.
    previous: Option<Link>,
    hops: u8,
    /// A bit for each broadcast ping from the previous node.
    heard: u32,
    probe: Option<HopProbe>,
}

/// The measuring of the link to the next node.
struct HopProbe {
    last_hop: LastHop,
    /// Of the next ping.
    number: u8,
    due: Instant,
    sent: Vec<Instant>,
    /// Shortest first.
    round_trips: Vec<Duration>,
    answered: u32,
    /// The answer that has counted the most broadcasts, and how many had been sent before it.
    latest: Option<(Pong, u8)>,
}

/// A node with several addresses goes by the one that is being traced.
fn own_record(target: IpAddr, hops: u8, out: &Outbox) -> Option<NodeInfo> {
    let mut record = out.local.record(target, hops)?;
    if out.local.identity(target)?.aliases.contains(&target) {
        record.address = target;
    }
    Some(record)
}

impl Trace {
    /// Unless this node is the target, it measures its next hop, or reports that it has none.
    pub fn new(
        inquiry: Inquiry,
        target: IpAddr,
        previous: Option<Link>,
        hops: u8,
        out: &mut Outbox,
    ) -> Self {
        let mut upstream = Upstream::new(inquiry, previous.is_none());
        previous.inspect(|&link| upstream.set_parent(link));
        let on_the_way = own_record(target, hops + 1, out).filter(|it| it.address != target);
        let last_hop = out.last_hops.to(target);
        let last_hop = last_hop.filter(|_| on_the_way.is_some() && hops < MOST_HOPS);
        if let (Some(mut record), None) = (on_the_way, last_hop) {
            record.hop = Some(Hop {
                outcome: Outcome::NoRoute,
                ..Hop::default()
            });
            upstream.push(vec![record.pack()], out);
        }
        let probe = last_hop.map(|last_hop| HopProbe {
            last_hop,
            number: OPENING,
            due: out.now,
            sent: Vec::new(),
            round_trips: Vec::new(),
            answered: 0,
            latest: None,
        });
        Self {
            upstream,
            target,
            previous,
            hops,
            heard: 0,
            probe,
        }
    }

    pub fn on_ping(&mut self, from: Link, ping: Ping, out: &mut Outbox) {
        let is_loop = (Some(from), ping.hop) != (self.previous, self.hops);
        if ping.is_broadcast {
            let bit = u32::from(!is_loop).checked_shl(ping.number.into());
            self.heard |= bit.unwrap_or(0);
        } else if let Some(record) = own_record(self.target, ping.hop, out) {
            let pong = Pong {
                is_loop,
                number: ping.number,
                heard: self.heard,
                signal: out.last_hops.signal(from, out.now),
                record: record.pack(),
            };
            out.tell(self.upstream.inquiry, from, Body::Pong(pong));
        }
    }

    pub fn on_pong(&mut self, from: Link, pong: Pong, out: &mut Outbox) {
        let Some(probe) = self.probe.as_mut().filter(|it| it.last_hop.link == from) else {
            return;
        };
        let (number, is_loop) = (pong.number, pong.is_loop);
        if let Some(&sent) = probe.sent.get(usize::from(number))
            && probe.answered >> number & 1 == 0
        {
            probe.answered |= 1 << number;
            let time = out.now - sent;
            let at = probe.round_trips.partition_point(|&it| it < time);
            probe.round_trips.insert(at, time);
        }
        let counted = match number {
            OPENING.. => 0,
            _ => (number + 1).min(probe.sent.len() as u8),
        };
        if probe.latest.as_ref().is_none_or(|it| it.1 <= counted) {
            probe.latest = Some((pong, counted));
        }
        if is_loop || (CLOSING..OPENING).contains(&number) {
            self.report(out);
        } else if probe.number >= OPENING {
            (probe.number, probe.due) = (0, out.now);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.probe.as_ref().map(|probe| probe.due)
    }

    pub fn on_timer(&mut self, out: &mut Outbox) {
        let Some(probe) = self.probe.as_mut().filter(|it| it.due <= out.now) else {
            return;
        };
        let (number, link) = (probe.number, probe.last_hop.link);
        if [OPENING + CALLS, CLOSING + CALLS].contains(&number) {
            return self.report(out);
        }
        let ping = |is_broadcast| {
            Body::Ping(Ping {
                is_broadcast,
                target: self.target,
                hop: self.hops + 1,
                number,
            })
        };
        // A radio repeats a unicast until it arrives, so only broadcasts show what a link loses.
        if number < PINGS {
            let everyone = Recipient::Broadcast(link.interface);
            out.send(self.upstream.inquiry, everyone, ping(true));
            probe.sent.push(out.now);
        }
        out.tell(self.upstream.inquiry, link, ping(false));
        (probe.number, probe.due) = match number + 1 {
            next @ ..PINGS => (next, out.after(PING_EVERY)),
            // Time for the stragglers, which would otherwise count as lost.
            PINGS => (CLOSING, out.now + RETRY * 4),
            next => (next, out.after(RETRY)),
        };
    }

    fn report(&mut self, out: &mut Outbox) {
        let Some(probe) = self.probe.take() else {
            return;
        };
        let link = probe.last_hop.link;
        let mut record = NodeInfo::bare(out.last_hops.node_at(link));
        let mut hop = Hop {
            is_routed: probe.last_hop.is_routed,
            ..Hop::default()
        };
        if let Some((pong, sent)) = probe.latest {
            let family = Family::of(self.target);
            record = pong.record.unpack(family).unwrap_or(record);
            out.last_hops.set_node(link, record.address, out.now);
            hop.outcome = match pong.is_loop {
                true => Outcome::Loop,
                false => Outcome::Answered,
            };
            let arrived = pong.heard.count_ones() as u8;
            hop.broadcasts = Count { arrived, sent };
            hop.round_trips = Count {
                arrived: probe.round_trips.len() as u8,
                sent: probe.sent.len() as u8,
            };
            let median = probe.round_trips.get(probe.round_trips.len() / 2);
            hop.round_trip = median.copied().unwrap_or_default();
            hop.signal = pong.signal.or(out.last_hops.signal(link, out.now));
        }
        (record.hops, record.links, record.hop) = (self.hops + 1, None, Some(hop));
        record.hop_kbps = out.local.rates.get(&link).copied();
        let lost = out.local.losses.get(&link);
        record.losing = Vec::from_iter(lost.map(|&it| (record.address, it)));
        self.upstream.push(vec![record.pack()], out);
    }
}
