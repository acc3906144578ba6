//! How long a neighbour may take to answer. Late is not lost: on busy air, and behind a queue, a
//! link gets more time and more tries.

use std::time::Duration;

use super::Neighbor;
use crate::engine::context::Context;
use crate::time::{Instant, millis, seconds};
use crate::wire::{Echo, Message, Probe};

/// The least time between probes.
pub(super) const SPACING: Duration = millis(10);
/// On air that is busier than this, answers wait for the channel: up to three times as long.
pub(super) const CONTENDED: f64 = 0.2;
/// The accepted chance that a working link fails a whole round.
const FALSE_ALARM: f64 = 1e-4;
/// One fewer is enough where they are far apart.
const TRIES: (f64, f64) = (3.0, 12.0);
/// Where contended air is dear, other nodes' failures may hold an answer up for so long.
const HELD_UP: Duration = millis(50);
/// Where answers have lately been later than this, a heartbeat may be late by the difference.
const BRIEF: Duration = millis(35);
/// While a neighbour sends us heavy traffic, its answers may be queued behind it for this long.
const HEAVY_TRAFFIC: Duration = seconds(1);
/// The most that a queue which has drained is waited for. One that our own traffic has just surged
/// into may overflow and drop answers too, and gets twice as long.
const SURGE: Duration = millis(300);
/// On full air, a neighbour that is still heard may fail to answer for this long.
const DROWNED: Duration = seconds(3);
/// A longer round trip of data shows a queue, and a probe this often finds out if it waits there too.
const QUEUED: Duration = millis(5);
const TEST_SPACING: Duration = seconds(2);

/// Whether probes pass the queue that a link's data waits in, as a radio's access classes let them.
#[derive(Debug, Default)]
pub(super) struct QueueTest {
    overtakes: bool,
    /// The last probe that was sent to find out.
    sent: Option<(u32, Instant)>,
}

impl Neighbor {
    /// How long to wait for the answer to one message.
    pub fn timeout(&self) -> Duration {
        let round_trip = self.estimate.round_trip();
        self.timeout_for(round_trip.filter(|_| !self.overtakes()))
    }

    /// The same for the receipt of a data packet.
    pub(super) fn data_timeout(&self) -> Duration {
        self.timeout_for(self.estimate.round_trip())
    }

    pub(super) fn overtakes(&self) -> bool {
        self.queue_test.overtakes && self.air.is_dear
    }

    fn timeout_for(&self, round_trip: Option<Duration>) -> Duration {
        let contention = 1.0 + (10.0 * (self.air.busy - CONTENDED)).clamp(0.0, 2.0);
        let contended = SPACING.mul_f64(contention * self.air.slowdown);
        let least = self
            .pace()
            .stretch(SPACING)
            .max(contended)
            .max(self.air.lateness / 2);
        let usual = (round_trip.unwrap_or_default() * 2).max(least);
        (usual * (1 + u32::from(self.prober.false_alarms))).min(millis(500))
    }

    fn queueing(&self) -> Option<Duration> {
        let round_trip = self.estimate.round_trip();
        round_trip.filter(|&it| it > QUEUED && self.air.is_dear)
    }

    pub(super) fn test_queue(&mut self, cx: &mut Context) {
        let is_due = !cx.within(self.queue_test.sent.map(|(_, at)| at), TEST_SPACING);
        if is_due && !self.queue_test.overtakes && self.queueing().is_some() {
            let nonce = cx.rng.u32(..);
            self.queue_test.sent = Some((nonce, cx.now));
            cx.unicast(self.link, Message::Probe(Probe::small(nonce)));
        }
    }

    /// Takes an echo. `sent` is when its probe left, if that belongs to a round.
    pub(super) fn compare_with_queue(&mut self, echo: Echo, sent: Option<Instant>, now: Instant) {
        let tested = (self.queue_test.sent).filter(|&(nonce, _)| nonce == echo.nonce);
        if let Some((sent, data)) = sent.or(tested.map(|(_, at)| at)).zip(self.queueing()) {
            let (overtakes, sample) = (&mut self.queue_test.overtakes, now - sent);
            *overtakes = sample * 3 < data || (*overtakes && sample < SURGE / 3);
        }
    }

    /// When its steady traffic will have stopped, if nothing else has come and data awaits a receipt.
    /// Where air is cheap, receipts come often enough.
    pub(super) fn heartbeat_missed_at(&self) -> Option<Instant> {
        let usual = self.arrivals.missed_at().filter(|_| self.air.is_dear)?;
        let at = usual + self.air.lateness.saturating_sub(BRIEF);
        (self.last_heard < at && self.ledger.receipt_due().is_some()).then_some(at)
    }

    pub(super) fn has_stopped(&self, now: Instant) -> bool {
        self.heartbeat_missed_at().is_some_and(|at| at <= now)
    }

    /// Whether anything has come from the neighbour in the last `span`.
    pub(super) fn is_there(&self, span: Duration, now: Instant) -> bool {
        self.arrivals.has_come_within(span, now) || now - self.last_heard < span
    }

    /// How many unanswered probes show that a link in use is dead, once they have gone on for `age`.
    /// None while there is another reason for the silence.
    pub(super) fn enough_tries(&self, cx: &Context, age: Duration) -> Option<u8> {
        let now = cx.now;
        let has_stopped = self.has_stopped(now);
        // A neighbour that is heard may still be deaf, but on busy air it is more likely drowned.
        let is_drowned =
            self.is_there(age, now) && age < DROWNED.mul_f64((self.air.busy - 0.15).max(0.0));
        // Probes may be stuck in a queue that has only just formed, while data still gets through.
        let is_stuck = (self.arrivals.is_heavy(now) && age < HEAVY_TRAFFIC)
            || (self.ledger.is_surging(now) && age < SURGE * 2)
            // A queue that drains while TCP backs off is full again at its next burst.
            || age < (self.estimate.peak_round_trip() * 2).min(SURGE);
        let is_early = (self.ledger.receipt_due()).is_some_and(|at| now < at + self.data_timeout());
        let is_shared = self.air.is_dear && self.air.busy > CONTENDED;
        let is_usual = age < self.air.lateness * 2 || (is_shared && age < HELD_UP);
        if is_usual || is_drowned || (is_early && !has_stopped) || (is_stuck && !self.overtakes()) {
            return None;
        }
        let loss = self.estimate.exchange_loss(now);
        let needed = FALSE_ALARM.ln() / loss.clamp(1e-9, 0.99).ln();
        let least = TRIES.0 - f64::from(self.is_failure_costly());
        // The packets that failed to come count as one try.
        Some(needed.ceil().clamp(least, TRIES.1) as u8 - u8::from(has_stopped))
    }
}
