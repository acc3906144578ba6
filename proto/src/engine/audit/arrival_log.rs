//! The destination's side of an audit: which packets have arrived here lately.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use crate::engine::Packet;
use crate::engine::context::Context;
use crate::time::{Instant, millis};
use crate::wire::{Audit, AuditReply};

const MAX_MARKS: usize = 2048;
const MAX_SOURCES: usize = 256;
/// No audit asks about a packet older than this, its own journey included.
const MEMORY: Duration = millis(2000);

#[derive(Debug, Default)]
struct Source {
    arrived: u32,
    /// The bytes sent and arrived as of its last audit.
    audited: (u32, u32),
    heard: Instant,
}

#[derive(Debug, Default)]
pub struct ArrivalLog {
    marks: VecDeque<(u16, Instant)>,
    sources: BTreeMap<IpAddr, Source>,
    /// Arrivals before this were never seen, or have been forgotten.
    complete_since: Instant,
}

impl ArrivalLog {
    pub fn new(now: Instant) -> Self {
        Self {
            complete_since: now,
            ..Self::default()
        }
    }

    pub fn note(&mut self, packet: &Packet, now: Instant) {
        while let Some(&(_, at)) = self.marks.front()
            && (now - at > MEMORY || self.marks.len() == MAX_MARKS)
        {
            self.complete_since = self.complete_since.max(at);
            self.marks.pop_front();
        }
        self.marks.push_back((packet.fingerprint as u16, now));
        if self.sources.len() == MAX_SOURCES && !self.sources.contains_key(&packet.source) {
            self.sources.retain(|_, it| now - it.heard <= MEMORY);
            if self.sources.len() == MAX_SOURCES {
                return;
            }
        }
        let source = self.sources.entry(packet.source).or_default();
        (source.arrived, source.heard) = (source.arrived.wrapping_add(packet.payload.max(1)), now);
    }

    pub fn answer(&mut self, cx: &Context, source: IpAddr, audit: &Audit) -> AuditReply {
        // Offload merges packets, which loses their marks but not their bytes.
        let bytes_missing = self.sources.get_mut(&source).is_none_or(|source| {
            let sent = audit.sent_bytes.wrapping_sub(source.audited.0);
            let arrived = source.arrived.wrapping_sub(source.audited.1);
            source.audited = (audit.sent_bytes, source.arrived);
            arrived < sent - sent / 10
        });
        let mut reply = AuditReply::CLEAR;
        if bytes_missing && !cx.within(cx.overrun.max(Some(self.complete_since)), MEMORY / 2) {
            for (index, mark) in (0..u16::BITS).zip(&audit.marks) {
                if !self.marks.iter().any(|(seen, _)| seen == mark) {
                    reply.accounted &= !(1 << index);
                }
            }
        }
        reply
    }
}
