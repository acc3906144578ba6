//! Receipts: a node that gets data from a neighbour tells it what arrived.

use std::collections::VecDeque;
use std::time::Duration;

use super::rate::{Fading, Limit};
use super::timers::Timer;
use super::{Engine, Link, Packet};
use crate::time::{Instant, millis, within};
use crate::wire::{Echo, Message, Receipt};

/// The most packets that one receipt names.
const MOST_MARKS: usize = 32;
/// An answer to a probe names this many packets again, since the receipt for them may be lost.
const REPEATED_MARKS: usize = 8;
/// More than a call needs, in packets and in bytes each 100 ms: enough to fill a slow link's queue.
const FLOOD: (f64, f64) = (15.0, 10_000.0);
const FLOOD_PAUSE: Duration = millis(30);

/// What has come from one neighbour.
#[derive(Debug, Default)]
pub(super) struct Arrivals {
    packets: u16,
    bytes: u32,
    pub transit: u16,
    pub passed: u16,
    marks: VecDeque<u16>,
    unreported: usize,
    latest: Option<Instant>,
    last_receipt: Option<Instant>,
    /// In the last tenth of a second.
    recent_packets: Fading<100>,
    recent_bytes: Fading<100>,
    answers: Limit<200, 50>,
}

impl Arrivals {
    pub fn has_begun(&self) -> bool {
        self.latest.is_some()
    }

    pub fn has_come_within(&self, span: Duration, now: Instant) -> bool {
        within(self.latest, span, now)
    }

    /// Whether so much is arriving that the neighbour's answers may be stuck behind it.
    pub fn is_flood(&self, now: Instant) -> bool {
        within(self.latest, FLOOD_PAUSE, now)
            && (self.recent_packets.get(now) > FLOOD.0 || self.recent_bytes.get(now) > FLOOD.1)
    }
}

impl Engine {
    pub(super) fn count_arrival(&mut self, link: Link, packet: &Packet) {
        let now = self.now;
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        let arrivals = &mut neighbor.arrivals;
        arrivals.packets = arrivals.packets.wrapping_add(1);
        arrivals.bytes = arrivals.bytes.wrapping_add(packet.payload);
        if arrivals.marks.len() == MOST_MARKS {
            arrivals.marks.pop_front();
        }
        arrivals.marks.push_back(packet.fingerprint as u16);
        arrivals.unreported = (arrivals.unreported + 1).min(MOST_MARKS);
        arrivals.latest = Some(now);
        arrivals.recent_packets.add(1.0, now);
        arrivals.recent_bytes.add(packet.payload.into(), now);
        if neighbor.wants_receipts {
            let due = arrivals
                .last_receipt
                .map_or(now, |last| last + self.settings.receipt_interval);
            self.timers.arm(Timer::Receipt(link), due.max(now));
        }
    }

    /// Sends a receipt that is due, or one that answers the probe with `nonce`.
    pub(super) fn send_receipt(&mut self, link: Link, nonce: Option<u32>) {
        let now = self.now;
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        let arrivals = &mut neighbor.arrivals;
        if nonce.is_some() && !arrivals.answers.allows(now) {
            return;
        }
        let named = arrivals.unreported + if nonce.is_some() { REPEATED_MARKS } else { 0 };
        let unnamed = arrivals.marks.len().saturating_sub(named);
        let loss = (neighbor.estimate.loss_in(now) * 255.0) as u8;
        let receipt = Receipt {
            inexact: self.traffic.is_inexact(now),
            held: arrivals.latest.map_or(Duration::MAX, |latest| now - latest),
            interval: self.settings.receipt_interval,
            packets: arrivals.packets,
            bytes: arrivals.bytes,
            transit: arrivals.transit,
            passed: arrivals.passed,
            marks: arrivals.marks.iter().skip(unnamed).copied().collect(),
            echo: nonce.map(|nonce| Echo { nonce, loss }),
        };
        arrivals.unreported = 0;
        arrivals.last_receipt = Some(now);
        self.timers.cancel(Timer::Receipt(link));
        self.out.unicast(link, Message::Receipt(receipt));
    }

    pub(super) fn on_receipt(&mut self, link: Link, receipt: &Receipt) {
        let now = self.now;
        let probed = receipt
            .echo
            .and_then(|echo| self.probe_answered(link, echo));
        let exact = !receipt.inexact && !self.traffic.is_inexact(now);
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        let patience = neighbor.patience();
        let Some(settled) = neighbor
            .ledger
            .settle(receipt, exact, probed, patience, now)
        else {
            return;
        };
        if let Some((sample, payload)) = settled.round_trip {
            neighbor.estimate.round_trip_timed(sample, payload);
        }
        // Loss in a full queue is how senders learn to slow down; it must be left alone.
        let congested = neighbor.estimate.is_congested();
        if settled.counted > 0 && !congested {
            neighbor
                .estimate
                .data_counted(settled.lost, settled.counted, now);
            neighbor.driver.compare(settled.lost, settled.counted);
        }
        // A receipt can also show that the link has gone deaf: nothing has arrived for a while,
        // though something was sent.
        let deaf = receipt.held > patience && neighbor.ledger.has_older_than(now - patience);
        match (receipt.echo, deaf) {
            (None, true) => self.suspect(link),
            (None, false) => self.end_suspicion(link),
            (Some(_), _) => {}
        }
        if !congested {
            self.resend_missing(&settled.missing);
        }
        self.judge_relay(link, &settled, exact);
        self.watch_link(link);
    }
}
