//! The packets sent on one link that no receipt has covered yet.

use std::collections::VecDeque;
use std::time::Duration;

use crate::engine::Packet;
use crate::time::{Instant, millis, seconds, within};
use crate::util::{DecayingSum, Rate};
use crate::wire::Receipt;

const MAX_ENTRIES: usize = 1024;
const MAX_GIVEN_UP: usize = 128;
/// Packets sent this close together may arrive in either order.
const REORDERING: Duration = millis(10);
/// What a receipt's one-byte `held` field shows for anything longer.
const HELD_LONG: Duration = millis(255);
/// When only bytes can be compared, a smaller shortfall is noise from offload and reordering.
const BYTE_NOISE: f64 = 0.1;
/// Bytes a second below which no queue fills, and how long a surge takes to show in the round trip.
const SURGE_FLOOR: f64 = 100_000.0;
const SURGE_MEMORY: Duration = millis(600);
const MAX_SURPLUS: u64 = 1 << 17;
/// A polled neighbour is asked after this long or this many packets, which one receipt can name.
const POLL_AFTER: (Duration, usize) = (seconds(8), 23);

/// Numbers the packets that this node has sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Serial(pub u64);

#[derive(Debug)]
struct Entry {
    serial: Serial,
    mark: u16,
    payload: u32,
    at: Instant,
    arrived: bool,
    /// It may have overtaken the packets before it.
    is_expedited: bool,
}

#[derive(Debug, Default)]
pub(super) struct Ledger {
    entries: VecDeque<Entry>,
    last_sent: Option<Instant>,
    /// Bytes sent in the last moment and in the last second, and when the first far outran the second.
    lately: DecayingSum<100>,
    usually: Rate,
    surged: Option<Instant>,
    /// The previous receipt's counts, and when it came.
    previous: Receipt,
    previous_at: Option<Instant>,
    /// The mark and the payload of the last packets that were given up. They may only be late.
    given_up: VecDeque<(u16, u32)>,
    /// Bytes that arrived ahead of the entries that they belong to.
    surplus: u64,
}

/// What one receipt showed.
#[derive(Debug, Default)]
pub(super) struct Settled {
    /// Packets whose fate is now known, and those of them that were lost.
    pub counted: u32,
    pub lost: u32,
    /// The lost ones, where it is certain which they are.
    pub missing: Vec<Serial>,
    /// The round-trip time of one packet.
    pub round_trip: Option<Duration>,
    /// The oldest packet that was waiting for this receipt.
    pub oldest: Option<Serial>,
    /// Packets that the neighbour should have passed on, and those that it did.
    pub transit: u16,
    pub passed: u16,
}

impl Ledger {
    pub fn note_sent(&mut self, packet: &Packet, now: Instant) {
        self.last_sent = Some(now);
        self.lately.add(packet.payload.into(), now);
        self.usually.add(packet.payload.into(), now);
        if self.lately.get(now) * 10.0 > SURGE_FLOOR.max(self.usually.get(now) * 2.0) {
            self.surged = Some(now);
        }
    }

    /// Whether so much more has just been sent that the neighbour's queue may be filling, with its
    /// receipts at the back, faster than the round trip can show.
    pub fn is_surging(&self, now: Instant) -> bool {
        within(self.surged, SURGE_MEMORY, now)
    }

    pub fn expect_receipt(
        &mut self,
        serial: Serial,
        packet: &Packet,
        is_expedited: bool,
        now: Instant,
    ) {
        if self.entries.len() == MAX_ENTRIES {
            // The oldest stays, since the alarm counts from it.
            self.entries.remove(1);
        }
        let (mark, payload) = (packet.fingerprint as u16, packet.payload);
        self.entries.push_back(Entry {
            serial,
            mark,
            payload,
            at: now,
            arrived: false,
            is_expedited,
        });
    }

    pub fn last_sent(&self) -> Option<Instant> {
        self.last_sent
    }

    /// When the neighbour should send its next receipt.
    pub fn receipt_due(&self) -> Option<Instant> {
        let oldest = self.entries.front()?.at;
        let allowed = self.previous_at.map(|at| at + self.previous.interval);
        allowed.max(Some(oldest))
    }

    /// When a neighbour that sends no receipts unasked should be polled for one.
    pub fn worth_polling(&self) -> Option<Instant> {
        let oldest = self.entries.front()?.at;
        let is_young = |entry: &Entry| entry.at - oldest < POLL_AFTER.0;
        let young = self.entries.partition_point(is_young);
        Some(self.entries.get(young.min(POLL_AFTER.1))?.at)
    }

    pub fn has_older_than(&self, time: Instant) -> bool {
        self.entries.front().is_some_and(|entry| entry.at < time)
    }

    pub fn presume_delivered(&mut self, before: Instant) {
        self.give_up(|entry| entry.at < before);
    }

    /// Removes the entries that `is_over`.
    fn give_up(&mut self, mut is_over: impl FnMut(&Entry) -> bool) {
        self.entries.retain(|entry| {
            let is_over = is_over(entry);
            if is_over && !entry.arrived {
                self.given_up.truncate(MAX_GIVEN_UP - 1);
                self.given_up.push_front((entry.mark, entry.payload));
            }
            !is_over
        });
    }

    /// Gives up on the link, and returns the first packet that may have been lost.
    pub fn abandon(&mut self) -> Option<Serial> {
        let first = self.entries.front().map(|entry| entry.serial);
        self.give_up(|_| true);
        first
    }

    /// Takes a receipt; none if a later one has overtaken it. If it answers a probe, what was sent
    /// before `overtaken` has arrived or is lost. `exact` says that both ends have seen all traffic.
    pub fn settle(
        &mut self,
        receipt: &Receipt,
        exact: bool,
        overtaken: Option<Instant>,
        (timeout, queueing): (Duration, Duration),
        now: Instant,
    ) -> Option<Settled> {
        let new = receipt.packets.wrapping_sub(self.previous.packets);
        if new > u16::MAX - 64 && overtaken.is_none() {
            return None;
        }
        let bytes = receipt.bytes.wrapping_sub(self.previous.bytes);
        let mut settled = Settled {
            oldest: self.entries.front().map(|entry| entry.serial),
            transit: receipt.transit.wrapping_sub(self.previous.transit),
            passed: receipt.passed.wrapping_sub(self.previous.passed),
            ..Settled::default()
        };
        self.previous = Receipt {
            marks: Vec::new(),
            ..*receipt
        };
        self.previous_at = Some(now);

        let (mut matched, mut matched_bytes, mut newest, mut last_found) = (0, 0u32, None, None);
        // The newest that has overtaken nothing.
        let mut in_order = None;
        for &mark in &receipt.marks[receipt.marks.len().saturating_sub(new.into())..] {
            let mut entries = self.entries.iter();
            last_found = entries.position(|entry| !entry.arrived && entry.mark == mark);
            if let Some(index) = last_found {
                self.entries[index].arrived = true;
                matched += 1;
                matched_bytes = matched_bytes.wrapping_add(self.entries[index].payload);
                newest = newest.max(last_found);
                in_order = in_order.max(last_found.filter(|_| !self.entries[index].is_expedited));
            } else if let Some(late) = self.given_up.iter().position(|it| it.0 == mark) {
                matched += 1;
                let payload = self.given_up.remove(late).map_or(0, |it| it.1);
                matched_bytes = matched_bytes.wrapping_add(payload);
            }
        }
        if let Some(index) = last_found.filter(|_| receipt.held < HELD_LONG) {
            settled.round_trip = Some((now - self.entries[index].at).saturating_sub(receipt.held));
        }
        if exact && matched == new && matched_bytes == bytes {
            let passed_by = |newest: Option<usize>, reordering| {
                (newest.map(|index| self.entries[index].at - reordering)).max(overtaken)
            };
            let usual = passed_by(in_order, REORDERING.max(queueing * 2));
            self.settle_by_marks((usual, passed_by(newest, REORDERING)), &mut settled);
        } else {
            let overdue = || self.entries.partition_point(|it| it.at + timeout <= now);
            let through = newest.map_or_else(overdue, |index| index + 1);
            if let Some(lost) = self.settle_by_bytes(through, bytes)
                && exact
                && last_found.is_some()
            {
                (settled.counted, settled.lost) = (through as u32, lost);
            }
            self.give_up(|entry| Some(entry.at) <= overtaken);
        }
        Some(settled)
    }

    /// Every arrival is accounted for, so the rest is lost of what was sent by the first time, or
    /// was expedited by the second.
    fn settle_by_marks(
        &mut self,
        lost_by: (Option<Instant>, Option<Instant>),
        settled: &mut Settled,
    ) {
        self.give_up(|entry| {
            let by = if entry.is_expedited {
                lost_by.1
            } else {
                lost_by.0
            };
            let lost = !entry.arrived && Some(entry.at) <= by;
            if lost {
                settled.lost += 1;
                settled.missing.push(entry.serial);
            }
            settled.counted += u32::from(lost || entry.arrived);
            lost || entry.arrived
        });
    }

    /// Too many packets to name, or offload has cut or merged them: only bytes can be compared.
    /// Returns how many of the first `through` packets that shows to be lost.
    fn settle_by_bytes(&mut self, through: usize, bytes: u32) -> Option<u32> {
        let settled = self.entries.drain(..through);
        let sent: u64 = settled.map(|entry| u64::from(entry.payload)).sum();
        let arrived = u64::from(bytes) + self.surplus;
        self.surplus = arrived.saturating_sub(sent).min(MAX_SURPLUS);
        let short = sent.saturating_sub(arrived) as f64 / sent as f64;
        let lost = (short * through as f64).round() as u32;
        (sent > 0).then_some(if short < BYTE_NOISE { 0 } else { lost })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ms: u64) -> Instant {
        Instant::from_origin(millis(ms))
    }

    /// Packets 0, 1, 2 and so on, 10 ms apart.
    fn ledger(payloads: &[u32]) -> Ledger {
        let mut ledger = Ledger::default();
        for (number, &payload) in (0..).zip(payloads) {
            let packet = Packet {
                payload,
                ..crate::engine::testing::packet(1, 2, number)
            };
            ledger.expect_receipt(
                Serial(number.into()),
                &packet,
                false,
                at(10 * u64::from(number)),
            );
        }
        ledger
    }

    fn settle(ledger: &mut Ledger, packets: u16, bytes: u32, marks: &[u16]) -> Settled {
        let receipt = Receipt {
            packets,
            bytes,
            marks: marks.to_vec(),
            ..Receipt::default()
        };
        ledger
            .settle(&receipt, true, None, (millis(10), Duration::ZERO), at(50))
            .unwrap()
    }

    #[test]
    fn a_gap_in_the_marks_names_the_lost_packet() {
        let mut ledger = ledger(&[100; 5]);
        let settled = settle(&mut ledger, 3, 300, &[0, 2, 3]);
        assert_eq!(
            (settled.missing, settled.lost, settled.counted),
            (vec![Serial(1)], 1, 4)
        );
        assert_eq!(
            ledger.receipt_due(),
            Some(at(50)),
            "the fifth is still on its way"
        );
    }

    #[test]
    fn an_expedited_packet_says_nothing_of_those_that_it_has_overtaken() {
        let mut ledger = ledger(&[100; 5]);
        (2..5).for_each(|index| ledger.entries[index].is_expedited = true);
        assert_eq!(settle(&mut ledger, 2, 200, &[3, 4]).missing, [Serial(2)]);
    }

    #[test]
    fn a_packet_that_comes_after_it_was_given_up_hides_no_loss() {
        let mut ledger = ledger(&[100; 6]);
        assert_eq!(settle(&mut ledger, 1, 100, &[1]).missing, [Serial(0)]);
        assert_eq!(settle(&mut ledger, 4, 400, &[0, 2, 4]).missing, [Serial(3)]);
    }

    #[test]
    fn packets_that_offload_merged_are_not_lost() {
        let mut ledger = ledger(&[100; 4]);
        let settled = settle(&mut ledger, 2, 400, &[0, 2]);
        assert_eq!((settled.missing, settled.lost), (vec![], 0));
    }

    #[test]
    fn bytes_show_loss_when_there_are_too_many_to_name() {
        let mut ledger = ledger(&[100; 4]);
        let settled = settle(&mut ledger, 2, 200, &[3]);
        assert_eq!(
            (settled.missing, settled.lost, settled.counted),
            (vec![], 2, 4)
        );
    }
}
