//! Records on their way to an inquiry's origin: one report at a time, sent until it is taken.
//! Whatever arrives meanwhile shares the next report.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::outbox::Outbox;
use crate::engine::Link;
use crate::time::{Instant, millis};
use crate::wire::Family;
use crate::wire::diagnostics::{Batch, Body, Inquiry, Packed, RECORDS_BYTES};

pub(super) const MOST_NEIGHBORS: usize = 256;
pub(super) const RETRY: Duration = millis(25);
/// Tries before the next parent has its turn, before the pace slows, and in all.
const TRIES_EACH: u8 = 4;
const QUICK_TRIES: u8 = 12;
pub(super) const MOST_TRIES: u8 = 48;
/// A poor link may carry small frames only.
const SMALL_BYTES: usize = 300;

/// The report that waits to be taken.
struct Flight {
    records: usize,
    tries: u8,
    again: Instant,
}

pub(super) struct Upstream {
    pub inquiry: Inquiry,
    is_origin: bool,
    /// The neighbours that are nearer the origin. The first is in use.
    parents: VecDeque<Link>,
    queue: VecDeque<Packed>,
    serial: u8,
    flight: Option<Flight>,
    report_bytes: usize,
    /// The last report of each kind from each child, which may come again.
    taken: BTreeMap<(Link, bool), Batch>,
}

impl Upstream {
    pub fn new(inquiry: Inquiry, is_origin: bool) -> Self {
        Self {
            inquiry,
            is_origin,
            parents: VecDeque::new(),
            queue: VecDeque::new(),
            serial: 0,
            flight: None,
            report_bytes: RECORDS_BYTES,
            taken: BTreeMap::new(),
        }
    }

    /// Has reports go to `parent` alone.
    pub fn set_parent(&mut self, parent: Link) {
        self.parents = [parent].into();
    }

    /// Adds one to fall back on.
    pub fn add_parent(&mut self, parent: Link) {
        if !self.parents.contains(&parent) {
            self.parents.push_back(parent);
        }
    }

    pub fn queued_bytes(&self) -> usize {
        self.queue.iter().map(Packed::size).sum()
    }

    pub fn push(&mut self, records: Vec<Packed>, out: &mut Outbox) {
        if self.is_origin {
            let family = Family::of(self.inquiry.origin);
            for record in records.iter().flat_map(|it| it.unpack(family)) {
                out.arrivals.push((self.inquiry, record));
            }
        } else {
            self.queue.extend(records);
            self.launch(out);
        }
    }

    pub fn on_report(&mut self, from: Link, batch: Batch, records: Vec<Packed>, out: &mut Outbox) {
        let key = (from, matches!(batch, Batch::Joining(_)));
        if self.taken.len() < 2 * MOST_NEIGHBORS || self.taken.contains_key(&key) {
            out.tell(self.inquiry, from, Body::Taken(batch));
            if self.taken.insert(key, batch) != Some(batch) {
                self.push(records, out);
            }
        }
    }

    pub fn on_taken(&mut self, from: Link, serial: u8, out: &mut Outbox) {
        if serial == self.serial
            && let Some(flight) = self.flight.take()
        {
            let at = self.parents.iter().position(|&parent| parent == from);
            self.parents.rotate_left(at.unwrap_or(0));
            self.queue.drain(..flight.records);
            self.launch(out);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.flight.as_ref().map(|flight| flight.again)
    }

    pub fn on_timer(&mut self, out: &mut Outbox) {
        let Some(flight) = self.flight.take_if(|flight| flight.again <= out.now) else {
            return;
        };
        if flight.tries % TRIES_EACH == 0 {
            self.parents.rotate_left(1);
        }
        if flight.tries == QUICK_TRIES {
            self.report_bytes = SMALL_BYTES;
        }
        if flight.tries == MOST_TRIES {
            self.queue.clear();
        } else if self.fitting() < flight.records {
            self.serial = self.serial.wrapping_add(1);
            self.send(self.fitting(), flight.tries, out);
        } else {
            self.send(flight.records, flight.tries, out);
        }
    }

    fn launch(&mut self, out: &mut Outbox) {
        if self.flight.is_none() && !self.queue.is_empty() {
            self.serial = self.serial.wrapping_add(1);
            self.send(self.fitting(), 0, out);
        }
    }

    /// How many of the waiting records one report takes.
    fn fitting(&self) -> usize {
        let mut bytes = 0;
        let fitting = self.queue.iter().take(u8::MAX.into()).take_while(|record| {
            bytes += record.size();
            bytes <= self.report_bytes
        });
        fitting.count().max(1)
    }

    fn send(&mut self, records: usize, tries: u8, out: &mut Outbox) {
        let Some(&parent) = self.parents.front() else {
            return;
        };
        let report = self.queue.iter().take(records).cloned().collect();
        let report = Body::Report(Batch::Serial(self.serial), report);
        out.tell(self.inquiry, parent, report);
        self.flight = Some(Flight {
            records,
            tries: tries + 1,
            again: out.after(pause(tries)),
        });
    }
}

/// The wait after a try that follows so many `tries`.
pub(super) fn pause(tries: u8) -> Duration {
    RETRY * (1 + u32::from(tries / QUICK_TRIES))
}
