//! Receipts: a node that gets data from a neighbour tells it what arrived.

use std::collections::VecDeque;
use std::time::Duration;

use super::{LinkEvent, Links, Serial};
use crate::engine::context::{Context, Timer};
use crate::engine::{Link, Packet};
use crate::time::{Instant, millis, within};
use crate::util::{DecayingSum, RateLimit};
use crate::wire::{Echo, Message, Probe, Receipt};

/// A radio takes at least this long to give up on a frame and report it.
const GIVEN_UP: Duration = millis(15);
/// The most packets that one receipt names.
const MAX_MARKS: usize = 32;
/// Receipts come as often as the settings ask until the air is so busy, and then more rarely, down
/// to one in this time or for so many packets.
const FREE: f64 = 0.15;
const BUSY: f64 = 0.45;
/// They are as rare on a link that costs so many hops.
const COSTLY: f64 = 7.7;
const LONGEST: Duration = millis(250);
const BATCH: usize = 24;
/// On busier air, lost data says more of the load than of the link.
const COLLIDING: f64 = 0.25;
/// A link that loses fewer receipts than this isn't worth naming packets twice for.
const RARE: f64 = 0.001;
/// A pause is remembered for about so many packets.
const PAUSE_MEMORY: u32 = 48;
/// An answer to a probe names this many packets again, since the receipt for them may be lost.
const REPEATED_MARKS: usize = 8;
/// Traffic is heavy above this many packets or bytes in 100 ms: more than a call needs, and enough
/// to fill a slow link's queue. A pause this long ends it.
const HEAVY: (f64, f64) = (15.0, 10_000.0);
const HEAVY_PAUSE: Duration = millis(30);

/// The data that has come from one neighbour.
#[derive(Debug, Default)]
pub(super) struct Arrivals {
    /// The counters of the next receipt.
    counts: Receipt,
    marks: VecDeque<u16>,
    unreported: usize,
    /// How many the last receipt named for the first time.
    reported: usize,
    latest: Option<Instant>,
    /// The longest pause that the packets have lately made.
    pause: Duration,
    last_receipt: Option<Instant>,
    recent_packets: DecayingSum<100>,
    recent_bytes: DecayingSum<100>,
    answers: RateLimit<200, 50>,
}

impl Arrivals {
    pub fn has_come_within(&self, span: Duration, now: Instant) -> bool {
        within(self.latest, span, now)
    }

    /// Steady traffic from a neighbour is its heartbeat. This is when that will have stopped.
    pub fn missed_at(&self) -> Option<Instant> {
        let at = self.latest? + (self.pause * 5 / 4).max(millis(20));
        Some(at).filter(|_| self.pause < LONGEST / 3)
    }

    /// Packets a second, and their mean size.
    pub fn rate(&self, now: Instant) -> (f64, usize) {
        let packets = self.recent_packets.get(now);
        (
            packets * 10.0,
            (self.recent_bytes.get(now) / packets) as usize,
        )
    }

    /// Whether so much is arriving that the neighbour's answers may be queued behind it.
    pub fn is_heavy(&self, now: Instant) -> bool {
        within(self.latest, HEAVY_PAUSE, now)
            && (self.recent_packets.get(now) > HEAVY.0 || self.recent_bytes.get(now) > HEAVY.1)
    }
}

impl Links {
    /// Notes a data packet that has left. True if its link is confirmed.
    pub fn data_sent(
        &mut self,
        cx: &mut Context,
        to: Link,
        serial: Serial,
        packet: &Packet,
    ) -> bool {
        let Some(neighbor) = self.neighbors.get_mut(&to) else {
            return false;
        };
        neighbor.ledger.note_sent(packet, cx.now);
        neighbor.timing.count_packet();
        let (bytes, kbps) = (packet.payload as usize, neighbor.estimate.known_kbps());
        cx.count_data(to.interface, bytes, kbps);
        if neighbor.is_confirmed() && cx.settings.receipts && !neighbor.is_legacy() {
            let is_expedited = cx.is_expedited(to.interface, packet);
            (neighbor.ledger).expect_receipt(serial, packet, is_expedited, cx.now);
        }
        neighbor.watch(cx);
        neighbor.is_confirmed()
    }

    pub fn data_received(&mut self, cx: &mut Context, from: Link, packet: &Packet) {
        let Some(neighbor) = self.neighbors.get_mut(&from) else {
            return;
        };
        let (now, arrivals) = (cx.now, &mut neighbor.arrivals);
        arrivals.counts.packets = arrivals.counts.packets.wrapping_add(1);
        arrivals.counts.bytes = arrivals.counts.bytes.wrapping_add(packet.payload);
        if arrivals.marks.len() == MAX_MARKS {
            arrivals.marks.pop_front();
        }
        arrivals.marks.push_back(packet.fingerprint as u16);
        arrivals.unreported = (arrivals.unreported + 1).min(MAX_MARKS);
        let pause = (arrivals.latest.replace(now)).map_or(LONGEST, |last| LONGEST.min(now - last));
        arrivals.pause = pause.max(arrivals.pause - arrivals.pause / PAUSE_MEMORY);
        arrivals.recent_packets.add(1.0, now);
        arrivals.recent_bytes.add(packet.payload.into(), now);
        if neighbor.wants_receipts {
            let interval = match arrivals.unreported < BATCH {
                true => arrivals.counts.interval,
                false => cx.settings.receipt_interval,
            };
            let due = (arrivals.last_receipt).map_or(now, |last| last + interval);
            cx.timers.arm(Timer::Receipt(from), due.max(now));
        }
    }

    /// Counts, for a neighbour's receipts, its packets that this node should forward and has.
    pub fn count_transit(&mut self, from: Link, arrived: u16, forwarded: u16) {
        if let Some(neighbor) = self.neighbors.get_mut(&from) {
            let counts = &mut neighbor.arrivals.counts;
            counts.transit = counts.transit.wrapping_add(arrived);
            counts.passed = counts.passed.wrapping_add(forwarded);
        }
    }

    pub fn on_probe(&mut self, cx: &mut Context, link: Link, probe: Probe) {
        if probe.addressee.is_some_and(|node| node != cx.address) {
            return;
        }
        let gap = self.on_pair_probe(cx, link, probe);
        if probe.lead.is_some() {
            return;
        }
        let sends_data = self.get(link).and_then(|it| it.arrivals.latest).is_some();
        if sends_data || self.is_verified(link) || self.unverified_answers.take(cx.now) {
            self.send_receipt(cx, link, Some((probe.nonce, gap)));
        }
    }

    /// Sends a receipt that is due, or one that answers a probe, with its nonce and its gap.
    pub fn send_receipt(
        &mut self,
        cx: &mut Context,
        link: Link,
        probe: Option<(u32, Option<Duration>)>,
    ) {
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        let (now, arrivals) = (cx.now, &mut neighbor.arrivals);
        if probe.is_some() && !arrivals.answers.take(now) {
            return;
        }
        let busy = cx.radios.with(link.interface, |it| it.budget.busy(now));
        let slowness = (neighbor.estimate.one_try() - 1.0) / (COSTLY - 1.0);
        let slowing = slowness.max((busy - FREE) / (BUSY - FREE)).clamp(0.0, 1.0);
        let least = cx.settings.receipt_interval;
        arrivals.counts.interval = least + LONGEST.saturating_sub(least).mul_f64(slowing);
        // Where the last receipt may well have been lost, its packets are named again.
        let has_paused = !within(arrivals.last_receipt, arrivals.counts.interval * 9 / 8, now);
        let may_be_lost =
            has_paused || neighbor.air.is_dear || neighbor.estimate.exchange_loss(now) > RARE;
        let again = if may_be_lost { arrivals.reported } else { 0 };
        let repeated = match probe {
            // On dear air a link in doubt has mostly lost more than one receipt.
            Some((_, None)) if neighbor.air.is_dear => MAX_MARKS,
            Some(_) => REPEATED_MARKS,
            // A pause may be a fade, which can take several receipts.
            None if has_paused => REPEATED_MARKS,
            None => 0,
        };
        let named = arrivals.unreported + again.max(repeated);
        arrivals.reported = arrivals.unreported;
        let unnamed = arrivals.marks.len().saturating_sub(named);
        let loss = (neighbor.estimate.loss_in(now) * 255.0) as u8;
        let receipt = Receipt {
            inexact: cx.is_inexact(),
            held: arrivals.latest.map_or(Duration::MAX, |latest| now - latest),
            marks: arrivals.marks.iter().skip(unnamed).copied().collect(),
            echo: probe.map(|(nonce, gap)| Echo {
                nonce,
                loss,
                gap,
                delay: now - cx.arrived,
            }),
            ..arrivals.counts
        };
        (arrivals.unreported, arrivals.last_receipt) = (0, Some(now));
        cx.timers.cancel(Timer::Receipt(link));
        cx.unicast(link, Message::Receipt(receipt));
    }

    /// `probed` is when the probe that the receipt answers was sent, from [`Self::on_echo`].
    pub fn on_receipt(
        &mut self,
        cx: &mut Context,
        link: Link,
        receipt: &Receipt,
        probed: Option<Instant>,
    ) -> Vec<LinkEvent> {
        let (now, exact) = (cx.now, !receipt.inexact && !cx.is_inexact());
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return Vec::new();
        };
        let timeout = neighbor.data_timeout();
        // What was sent before the radio gave up on a frame is no longer waiting behind that.
        let failed = neighbor.driver.failed.filter(|&at| Some(at) <= probed);
        let overtaken = probed
            .map(|sent| sent - timeout)
            .max(failed.map(|at| at - GIVEN_UP));
        let Some(settled) = neighbor.ledger.settle(
            receipt,
            exact,
            overtaken,
            (timeout, neighbor.estimate.longest_round_trip()),
            now,
        ) else {
            return Vec::new();
        };
        if let Some(sample) = settled.round_trip {
            neighbor.estimate.round_trip_timed(sample);
        }
        let congested = neighbor.estimate.is_congested();
        neighbor.test_queue(cx);
        if congested {
            cx.note_queue(link.interface);
        }
        let is_full = cx.radios.with(link.interface, |it| it.budget.busy(now)) > COLLIDING;
        // Under load only good news counts, or an old loss would never be outweighed.
        if settled.counted > 0
            && (!congested && !is_full || settled.lost == 0 && settled.counted > 4)
        {
            (neighbor.estimate).data_counted(settled.lost, settled.counted, now);
            neighbor.driver.compare(settled.lost, settled.counted);
        }
        let drops = neighbor.relaying.judge(link, &settled, exact, now);
        // A receipt can also show that the link has failed in our direction: nothing has arrived
        // for a while, though something was sent.
        let deaf = receipt.held > timeout && neighbor.ledger.has_older_than(now - timeout);
        match (receipt.echo, deaf) {
            (None, true) => self.suspect(cx, link),
            (None, false) => neighbor.prober.end_suspicion(),
            (Some(_), _) => {}
        }
        self.neighbors[&link].watch(cx);
        let serials = Some(settled.missing).filter(|it| !it.is_empty());
        let missing = serials.map(|serials| LinkEvent::Missing { serials, congested });
        missing.into_iter().chain(drops).collect()
    }
}
