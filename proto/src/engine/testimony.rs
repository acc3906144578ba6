//! The destination's side of an audit: which packets have arrived here lately.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::{Engine, Packet};
use crate::time::{Instant, millis};
use crate::wire::{Audit, Verdict};

const MOST_MARKS: usize = 2048;
const MOST_SOURCES: usize = 256;
/// No audit asks about a packet older than this, its own journey included.
const MEMORY: Duration = millis(2000);

#[derive(Debug, Default)]
struct Source {
    arrived: u32,
    /// The bytes sent and arrived as of its last audit.
    audited: (u32, u32),
    heard: Instant,
}

#[derive(Debug)]
pub(super) struct Testimony {
    marks: VecDeque<(u16, Instant)>,
    sources: BTreeMap<IpAddr, Source>,
    /// Arrivals before this were missed or have been forgotten.
    complete_since: Instant,
}

impl Testimony {
    pub fn new(now: Instant) -> Self {
        Self {
            marks: VecDeque::new(),
            sources: BTreeMap::new(),
            complete_since: now,
        }
    }

    pub fn missed_some(&mut self, now: Instant) {
        self.complete_since = now;
    }

    pub fn note_arrival(&mut self, packet: &Packet, now: Instant) {
        while let Some(&(_, at)) = self
            .marks
            .front()
            .filter(|&&(_, at)| now - at > MEMORY || self.marks.len() == MOST_MARKS)
        {
            self.complete_since = self.complete_since.max(at);
            self.marks.pop_front();
        }
        self.marks.push_back((packet.fingerprint as u16, now));
        if self.sources.len() == MOST_SOURCES && !self.sources.contains_key(&packet.source) {
            self.sources
                .retain(|_, source| now - source.heard <= MEMORY);
            if self.sources.len() == MOST_SOURCES {
                return;
            }
        }
        let source = self.sources.entry(packet.source).or_default();
        (source.arrived, source.heard) = (source.arrived.wrapping_add(packet.payload.max(1)), now);
    }
}

impl Engine {
    pub(super) fn testify(&mut self, source: IpAddr, audit: &Audit) -> Verdict {
        let testimony = &mut self.testimony;
        // Offload merges packets, which loses their marks but not their bytes.
        let bytes_missing = testimony.sources.get_mut(&source).is_none_or(|source| {
            let (sent, arrived) =
                std::mem::replace(&mut source.audited, (audit.sent_bytes, source.arrived));
            let (sent, arrived) = (
                audit.sent_bytes.wrapping_sub(sent),
                source.arrived.wrapping_sub(arrived),
            );
            arrived < sent - sent / 10
        });
        if !bytes_missing || self.now - testimony.complete_since < MEMORY / 2 {
            return Verdict::CLEAR;
        }
        let arrived = |mark| testimony.marks.iter().any(|&(seen, _)| seen == mark);
        let missing = (0..u16::BITS)
            .zip(&audit.marks)
            .filter(|&(_, &mark)| !arrived(mark));
        Verdict {
            accounted: missing.fold(u16::MAX, |bits, (index, _)| bits & !(1 << index)),
            ..Verdict::CLEAR
        }
    }
}
