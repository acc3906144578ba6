//! Bulk transfers that fill a path as TCP does: a window that grows until packets are lost.
//!
//! A lost segment is not sent again, as any other would load the path just the same.

use std::time::Duration;

use super::{Happening, Net};

const SEGMENT: usize = 1500;
const SEGMENT_PAYLOAD: usize = 1448;
const ACK: usize = 52;
/// Linux's least.
const TIMEOUT: Duration = Duration::from_millis(200);
/// As in CUBIC.
const DECREASE: f64 = 0.7;
const LEAST_WINDOW: f64 = 2.0;

#[derive(Clone, Copy, Default)]
struct Ack {
    /// One more than the highest segment that has come.
    next: usize,
    received: usize,
}

pub(super) struct Transfer {
    /// The flow of its segments. The next flow is that of its acknowledgements.
    flow: usize,
    at_sink: Ack,
    acks: Vec<Ack>,
    at_source: Ack,
    window: f64,
    threshold: f64,
    /// Losses before this segment have been answered.
    recovery: usize,
    has_advanced: bool,
}

impl Net {
    /// Starts a transfer that has no end, and returns the flow of its segments.
    pub fn transfer(&mut self, source: usize, sink: usize) -> usize {
        let [flow, back] = [(source, sink), (sink, source)].map(|(a, b)| self.flow(a, b, 1, 0));
        self.resize(flow, SEGMENT);
        self.resize(back, ACK);
        self.flows[back].payload = 0;
        self.transfers.push(Transfer {
            flow,
            at_sink: Ack::default(),
            acks: Vec::new(),
            at_source: Ack::default(),
            window: 10.0,
            threshold: f64::INFINITY,
            recovery: 0,
            has_advanced: true,
        });
        self.transfer_timer(self.transfers.len() - 1);
        flow
    }

    /// What the transfers have delivered, in millions of bits.
    pub fn megabits_transferred(&self) -> f64 {
        let segments: usize = self.transfers.iter().map(|it| it.at_sink.received).sum();
        (8 * SEGMENT_PAYLOAD * segments) as f64 / 1e6
    }

    pub(super) fn transfer_timer(&mut self, index: usize) {
        let transfer = &mut self.transfers[index];
        let flow = transfer.flow;
        if !std::mem::take(&mut transfer.has_advanced) {
            transfer.threshold = (transfer.window * DECREASE).max(LEAST_WINDOW);
            transfer.window = LEAST_WINDOW;
            self.send_packet(flow);
        }
        self.fill_window(index);
        let timer = Happening::TransferTimer { transfer: index };
        self.schedule(self.now + TIMEOUT, self.flows[flow].source, timer);
    }

    pub(super) fn transfer_arrival(&mut self, flow: usize, number: usize) {
        let is_its = |it: &Transfer| flow == it.flow || flow == it.flow + 1;
        let Some(index) = self.transfers.iter().position(is_its) else {
            return;
        };
        let transfer = &mut self.transfers[index];
        if flow != transfer.flow {
            let sent = self.flows[transfer.flow].sent.len();
            transfer.take(transfer.acks[number], sent);
            return self.fill_window(index);
        }
        let is_in_order = number == transfer.at_sink.next;
        transfer.at_sink.next = transfer.at_sink.next.max(number + 1);
        transfer.at_sink.received += 1;
        if !is_in_order || transfer.at_sink.received.is_multiple_of(2) {
            transfer.acks.push(transfer.at_sink);
            self.send_packet(flow + 1);
        }
    }

    fn fill_window(&mut self, index: usize) {
        let transfer = &self.transfers[index];
        let (flow, limit) = (
            transfer.flow,
            transfer.at_source.next + transfer.window as usize,
        );
        while self.flows[flow].sent.len() < limit {
            self.send_packet(flow);
        }
    }
}

impl Transfer {
    fn take(&mut self, ack: Ack, sent: usize) {
        let old = self.at_source;
        if ack.received <= old.received {
            return;
        }
        (self.at_source, self.has_advanced) = (ack, true);
        let newly = (ack.received - old.received) as f64;
        if ack.next - ack.received > old.next - old.received && ack.next > self.recovery {
            self.window = (self.window * DECREASE).max(LEAST_WINDOW);
            (self.threshold, self.recovery) = (self.window, sent);
        } else if self.window < self.threshold {
            self.window += newly;
        } else {
            self.window += newly / self.window;
        }
    }
}
