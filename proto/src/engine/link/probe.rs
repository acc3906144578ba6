//! Probes: they confirm a link before it is used, and decide whether a silent one is dead.

use std::time::Duration;

use super::patience::{CONTENDED, SPACING};
use super::{LinkEvent, Links, Neighbor, Outage};
use crate::engine::context::{Context, Expense, Timer};
use crate::engine::{Action, Link, LinkState, Notice, Recipient};
use crate::time::{Instant, millis, seconds};
use crate::wire::{Echo, Message, Probe};

/// Tries to confirm a link, and to recover a lost one. Every second try doubles the spacing.
const CONFIRM_TRIES: u8 = 8;
const RECOVER_TRIES: u8 = 10;
/// Where air is dear, a frame that is given up on takes much of it, so fewer tries are made.
const DEAR_CONFIRM_TRIES: u8 = 3;
const DEAR_RECOVER_TRIES: u8 = 4;
/// A slow radio spends tens of milliseconds on each such frame, and this many decide a round.
const SLOW_RECOVER_TRIES: u8 = 1;
const ENOUGH_FAILURES: u32 = 2;
/// How long a slow radio may take to give up on a frame and report it, beyond the link's timeout.
const GIVING_UP: Duration = millis(120);
/// How long a neighbour's kernel may answer for its stalled daemon, and how often it is asked.
const STALL: Duration = seconds(3);
const STALL_SPACING: Duration = millis(40);
/// The same while no data comes from the neighbour. A card's firmware answers ARP for a host that
/// has hung, so the link is given up while the data cache still holds what was sent into it.
const UNPROVEN_STALL: Duration = millis(500);
/// A link that recovers this soon was a false alarm, which lengthens its timeout for a while.
const HASTY: Duration = millis(300);
const FALSE_ALARM_MEMORY: Duration = seconds(60);
const MAX_FALSE_ALARMS: u8 = 5;
/// The least time before a neighbour that didn't answer is asked again.
const RETRY_AFTER: Duration = millis(500);
/// The least time between probes that ask which run of a neighbour is the real one.
const CHALLENGE_SPACING: Duration = millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Purpose {
    /// `limited` if an unverified neighbour could have prompted it.
    Confirm { limited: bool },
    /// The link is in use and something is overdue.
    Suspect,
    /// The link has been given up; an answer undoes that.
    Recover,
}

/// A series of probes. Their nonces differ only in the low byte, which numbers them.
#[derive(Debug)]
struct Round {
    purpose: Purpose,
    nonce: u32,
    sent: Vec<Instant>,
    unanswered: u8,
    /// Frames that a slow radio has given up on during the round.
    failures: u32,
    /// The neighbour's kernel has answered.
    is_acknowledged: bool,
    next: Instant,
}

impl Round {
    fn age(&self, now: Instant) -> Duration {
        (self.sent.first()).map_or(Duration::ZERO, |&first| now - first)
    }
}

/// The probing of one link.
#[derive(Debug, Default)]
pub(super) struct Prober {
    round: Option<Round>,
    /// When a round last went unanswered.
    failed: Option<Instant>,
    /// The log has reported the link as lost, and must report its return.
    reported_lost: bool,
    pub false_alarms: u8,
    challenged: Option<Instant>,
    /// When a check of some path was last sent on the link.
    checked: Option<Instant>,
}

impl Prober {
    /// When the probe that `echo` answers was sent, if it belongs to the latest round.
    pub fn sent_at(&self, echo: Echo) -> Option<Instant> {
        let round = self.round.as_ref()?;
        round.sent.get((echo.nonce ^ round.nonce) as usize).copied()
    }

    /// For how long the link has been suspect, unless the neighbour's kernel has shown that frames arrive.
    pub fn suspected_for(&self, now: Instant) -> Option<Duration> {
        let round = self.round.as_ref()?;
        (round.purpose == Purpose::Suspect && !round.is_acknowledged).then(|| round.age(now))
    }

    pub fn stop(&mut self) {
        self.round = None;
    }

    /// The overdue receipt has come after all, so there is nothing more to ask.
    pub fn end_suspicion(&mut self) {
        self.round.take_if(|it| it.purpose == Purpose::Suspect);
    }

    fn open(&mut self, cx: &mut Context, purpose: Purpose) {
        if !cx.within(self.failed, FALSE_ALARM_MEMORY) {
            self.false_alarms = 0;
        }
        self.round = Some(Round {
            purpose,
            nonce: cx.rng.u32(..) & !0xff,
            sent: Vec::new(),
            unanswered: 0,
            failures: 0,
            is_acknowledged: false,
            next: cx.now,
        });
    }

    /// The round in progress, unless the link has already been given up.
    fn undecided(&mut self) -> Option<&mut Round> {
        (self.round.as_mut()).filter(|round| round.purpose != Purpose::Recover)
    }
}

impl Neighbor {
    pub fn is_being_probed(&self) -> bool {
        self.prober.round.is_some()
    }

    fn is_exhausted(&self, round: &Round, cx: &Context) -> bool {
        let (age, is_dear) = (round.age(cx.now), self.air.is_dear);
        let tries = match round.purpose {
            Purpose::Confirm { .. } | Purpose::Suspect if age > STALL => return true,
            Purpose::Confirm { .. } if is_dear => Some(DEAR_CONFIRM_TRIES),
            Purpose::Confirm { .. } => Some(CONFIRM_TRIES),
            Purpose::Recover if self.pace().is_slow() => Some(SLOW_RECOVER_TRIES),
            Purpose::Recover if is_dear => Some(DEAR_RECOVER_TRIES),
            Purpose::Recover => Some(RECOVER_TRIES),
            Purpose::Suspect => self.enough_tries(cx, age),
        };
        tries.is_some_and(|tries| round.unanswered >= tries)
    }

    fn send_probe(&mut self, cx: &mut Context) {
        let (link, timeout, pace) = (self.link, self.timeout(), self.pace());
        let (legacy, is_costly) = (self.is_legacy(), self.is_failure_costly());
        let has_stopped = self.has_stopped(cx.now);
        let suspect = (self.prober.round.as_ref()).filter(|it| it.purpose == Purpose::Suspect);
        let least = suspect.map_or(Duration::ZERO, |it| self.take_care(cx, it.sent.len()));
        let Some(round) = &mut self.prober.round else {
            return;
        };
        let mut probe = Probe::small(round.nonce | round.sent.len().min(0xff) as u32);
        if is_costly && round.purpose == Purpose::Recover {
            // A broadcast is tried only once.
            probe.addressee = Some(self.node);
            cx.send(
                Recipient::Broadcast(link.interface),
                1,
                Message::Probe(probe),
            );
        } else if !legacy {
            cx.unicast(link, Message::Probe(probe));
        }
        // A first answer is usually prompt; after that, find out whether only the daemon is slow.
        // A neighbour whose data has stopped too has more wrong with it.
        let is_late = match pace.is_slow() {
            false => !self.air.is_dear || (round.sent.len() % 2 == 1 && !has_stopped),
            true => round.sent.len() >= 2 && round.failures == 0,
        };
        if legacy
            || (round.purpose == Purpose::Suspect && is_late)
            || (round.purpose != Purpose::Recover && round.sent.len() >= 4)
        {
            cx.push(Action::ProbeKernel(link));
        }
        let doublings = match round.purpose {
            // The last probe is still in the queue, or the radio would have reported its failure.
            Purpose::Suspect | Purpose::Confirm { .. } if pace.is_slow() => {
                round.unanswered.min(2) + u8::from(cx.radios.is_polled(link.interface))
            }
            Purpose::Suspect => 0,
            Purpose::Confirm { .. } if self.air.is_dear => round.unanswered.min(2) * 2,
            Purpose::Confirm { .. } => round.unanswered / 2,
            Purpose::Recover if self.air.is_dear => round.unanswered + 2,
            Purpose::Recover => round.unanswered / 2 + 1,
        };
        if round.sent.len() < 0xff {
            round.sent.push(cx.now);
        }
        round.unanswered = round.unanswered.saturating_add(1);
        let backoff = round.unanswered.saturating_sub(4).min(3);
        let doubled = timeout * (1 << (backoff * u8::from(self.air.is_dear)));
        // Counted from now, so that time which this process spent off the CPU doesn't count.
        round.next = cx.now
            + doubled
                .max(least)
                .max(pace.stretch(SPACING) * (1 << doublings));
        cx.timers.arm(Timer::Link(link), round.next);
    }

    /// When a link that carries data will have been silent for too long.
    fn overdue_at(&self, cx: &Context) -> Option<Instant> {
        // RFC 3561, 6.9. Silence after the last data means nothing: hellos may stop on purpose.
        let in_use = cx.is_active(self.ledger.last_sent());
        let silent = in_use.then_some(self.last_heard + self.hello_lifetime);
        let late = |due| due + self.data_timeout();
        if !self.is_confirmed() {
            None
        } else if !cx.settings.receipts || self.is_legacy() {
            silent
        } else if !cx.radios.is_polled(self.link.interface) {
            let receipt = self.ledger.receipt_due().map(late);
            receipt.into_iter().chain(self.heartbeat_missed_at()).min()
        } else {
            // Silence still counts, in case the driver reports retries and hides failures.
            let poll = self.ledger.worth_polling().map(late);
            let first = poll.into_iter().chain(silent).min();
            first.filter(|_| cx.affords(Expense::Upkeep))
        }
    }

    /// Arms the timer that detects silence, after data has been sent or acknowledged.
    pub(super) fn watch(&self, cx: &mut Context) {
        if let Some(at) = self.overdue_at(cx) {
            cx.timers.arm(Timer::Link(self.link), at);
        }
    }

    fn answered(&mut self, cx: &mut Context) -> LinkEvent {
        let prober = &mut self.prober;
        let round = prober.round.take();
        let was_confirming = |it: &&Round| matches!(it.purpose, Purpose::Confirm { .. });
        if let Some(round) = round.as_ref().filter(|it| !was_confirming(it)) {
            let delay = round.age(cx.now);
            (cx.radios).with(self.link.interface, |it| it.note_answer(delay, cx.now));
        }
        let recovered = round.is_some_and(|it| it.purpose == Purpose::Recover);
        if std::mem::replace(&mut self.state, LinkState::Confirmed) == LinkState::Confirmed {
            return LinkEvent::Reconfirmed(self.link);
        }
        if recovered {
            // A link that comes and goes should lose to one that doesn't, unless the load did that.
            if self.air.busy < CONTENDED {
                self.estimate.data_counted(2, 2, cx.now);
            }
            let hasty = u8::from(cx.within(prober.failed, HASTY));
            prober.false_alarms = (prober.false_alarms + hasty).min(MAX_FALSE_ALARMS);
        }
        if std::mem::take(&mut prober.reported_lost) {
            cx.notice(Notice::LinkBack(self.link));
        }
        LinkEvent::Confirmed(self.link)
    }
}

impl Links {
    /// Finds out whether a neighbour hears us, unless that is known or was tried just now. One that
    /// has answered a request isn't `limited` in rate, so that invented neighbours can't starve it.
    pub fn confirm_with(&mut self, cx: &mut Context, link: Link, limited: bool) {
        let Some(neighbor) = self.get(link) else {
            return;
        };
        let Prober { round, failed, .. } = &neighbor.prober;
        let worth_asking = match neighbor.state {
            LinkState::Heard => true,
            LinkState::OneWay => failed.is_none_or(|at| neighbor.last_heard > at + RETRY_AFTER),
            LinkState::Confirmed | LinkState::Lost => false,
        };
        let asking = (round.as_ref()).is_some_and(|it| it.purpose != Purpose::Recover);
        if worth_asking && !asking && !self.has_gone(cx, neighbor) {
            self.start_round(cx, link, Purpose::Confirm { limited });
        }
    }

    pub fn confirm(&mut self, cx: &mut Context, link: Link) {
        self.confirm_with(cx, link, true);
    }

    /// There is reason to doubt that frames reach a neighbour.
    pub fn suspect(&mut self, cx: &mut Context, link: Link) {
        match self.get(link) {
            Some(it) if !it.is_confirmed() => self.confirm(cx, link),
            Some(it) if !it.is_being_probed() => self.start_round(cx, link, Purpose::Suspect),
            _ => {}
        }
    }

    /// Asks a neighbour which of its runs is the real one.
    pub(super) fn challenge(&mut self, cx: &mut Context, link: Link) {
        if let Some(neighbor) = self.neighbors.get_mut(&link)
            && !cx.within(neighbor.prober.challenged, CHALLENGE_SPACING)
        {
            neighbor.prober.challenged = Some(cx.now);
            self.suspect(cx, link);
        }
    }

    /// A check is being sent. If the radio gives up on it, that counts as it does for data.
    pub fn note_check(&mut self, cx: &Context, link: Link) {
        (self.neighbors.entry(link)).and_modify(|it| it.prober.checked = Some(cx.now));
    }

    /// The radio has given up on frames for a neighbour.
    pub(super) fn frames_failed(
        &mut self,
        cx: &mut Context,
        link: Link,
        frames: u32,
        may_have_collided: bool,
    ) -> Option<LinkEvent> {
        let gone = self.has_gone(cx, self.get(link)?);
        let neighbor = self.neighbors.get_mut(&link)?;
        let is_checked = cx.within(neighbor.prober.checked, GIVING_UP + neighbor.timeout());
        let is_needed =
            neighbor.is_confirmed() && (cx.is_active(neighbor.ledger.last_sent()) || is_checked);
        if !neighbor.pace().is_slow() {
            if is_needed && !may_have_collided {
                self.suspect(cx, link);
            }
            return None;
        }
        if is_needed && !neighbor.is_being_probed() {
            neighbor.prober.open(cx, Purpose::Suspect);
        }
        let round = neighbor.prober.undecided()?;
        round.failures += frames;
        if gone || round.failures >= ENOUGH_FAILURES + u32::from(may_have_collided) {
            return self.round_failed(cx, link);
        }
        self.send_probe(cx, link);
        None
    }

    fn start_round(&mut self, cx: &mut Context, link: Link, purpose: Purpose) {
        (self.neighbors.entry(link)).and_modify(|it| it.prober.open(cx, purpose));
        self.send_probe(cx, link);
    }

    fn send_probe(&mut self, cx: &mut Context, link: Link) {
        if let Some(neighbor) = self.neighbors.get_mut(&link) {
            neighbor.prober.round.take_if(|round| {
                round.purpose == Purpose::Confirm { limited: true }
                    && !self.unverified_probes.take(cx.now)
            });
            if neighbor.prober.suspected_for(cx.now) > Some(Duration::ZERO) {
                self.gauge.note_trouble(cx.now);
            }
            neighbor.send_probe(cx);
        }
    }

    /// Handles [`Timer::Link`].
    pub fn link_due(&mut self, cx: &mut Context, link: Link) -> Option<LinkEvent> {
        let neighbor = self.get(link)?;
        match &neighbor.prober.round {
            Some(round) if cx.now < round.next => cx.timers.arm(Timer::Link(link), round.next),
            Some(round) if neighbor.is_exhausted(round, cx) => {
                return self.round_failed(cx, link);
            }
            Some(_) => self.send_probe(cx, link),
            None if neighbor.overdue_at(cx)? <= cx.now => self.suspect(cx, link),
            None => neighbor.watch(cx),
        }
        None
    }

    fn round_failed(&mut self, cx: &mut Context, link: Link) -> Option<LinkEvent> {
        let (now, gone) = (cx.now, self.has_gone(cx, self.get(link)?));
        let neighbor = self.neighbors.get_mut(&link)?;
        let round = (neighbor.prober.round.take()).filter(|it| it.purpose != Purpose::Recover)?;
        neighbor.prober.failed = Some(now);
        if round.purpose != Purpose::Suspect {
            if gone || now - neighbor.last_heard >= seconds(1) {
                return Some(neighbor.take_down(LinkState::Lost, Outage::Unconfirmed));
            }
            if neighbor.state != LinkState::OneWay {
                cx.notice(Notice::OneWay(link));
            }
            return Some(neighbor.take_down(LinkState::OneWay, Outage::Unconfirmed));
        }
        if cx.radios.is_polled(link.interface) && round.failures > 0 {
            // The radio would have reported the loss of anything earlier.
            let doubt = round.age(now) + neighbor.timeout() + GIVING_UP;
            neighbor.ledger.presume_delivered(now - doubt);
        }
        let pace = neighbor.pace();
        let waits_longer = neighbor.air.is_dear && !pace.is_slow();
        let next = now + pace.stretch(SPACING * if waits_longer { 5 } else { 2 });
        // The same nonces, so that a late answer still recovers the link.
        neighbor.prober.round = Some(Round {
            purpose: Purpose::Recover,
            unanswered: if gone { u8::MAX } else { 0 },
            next,
            ..round
        });
        neighbor.prober.reported_lost = true;
        cx.timers.arm(Timer::Link(link), next);
        cx.counters.links_lost += 1;
        neighbor.cut_losses(cx);
        cx.radios.with(link.interface, |it| it.note_break(now));
        cx.notice(Notice::LinkLost(link));
        self.range.link_broke(cx, &neighbor.track);
        Some(neighbor.take_down(LinkState::Lost, Outage::Silent))
    }

    /// Takes the answer to a probe of the latest round, and says when that probe was sent.
    pub fn on_echo(
        &mut self,
        cx: &mut Context,
        link: Link,
        echo: Echo,
    ) -> Option<(Instant, LinkEvent)> {
        self.on_gauge_echo(cx, link, echo);
        let neighbor = self.neighbors.get_mut(&link)?;
        let sent = neighbor.prober.sent_at(echo);
        neighbor.compare_with_queue(echo, sent, cx.now);
        let sent = sent?;
        if !neighbor.overtakes() {
            neighbor.estimate.round_trip_timed(cx.now - sent);
        }
        (neighbor.estimate).loss_reported(f64::from(echo.loss) / 255.0, cx.now);
        Some((sent, neighbor.answered(cx)))
    }

    pub fn on_kernel_answer(&mut self, cx: &mut Context, link: Link) -> Option<LinkEvent> {
        let (now, neighbor) = (cx.now, self.neighbors.get_mut(&link)?);
        let spacing = STALL_SPACING.max(neighbor.pace().stretch(SPACING * 2));
        // Only a live kernel sends or forwards data.
        let is_alive = neighbor.arrivals.has_come_within(spacing * 4, now);
        if neighbor.is_legacy() {
            let silence = neighbor.last_spoke.map(|spoke| now - spoke);
            let has_hung = !is_alive && silence > Some(neighbor.hello_lifetime + STALL);
            return (neighbor.is_being_probed() && !has_hung).then(|| {
                neighbor.last_heard = now;
                neighbor.answered(cx)
            });
        }
        // The link works, and perhaps only the daemon is slow.
        let round = neighbor.prober.undecided()?;
        round.is_acknowledged = true;
        if is_alive || round.purpose != Purpose::Suspect || round.age(now) < UNPROVEN_STALL {
            (round.unanswered, round.next) = (0, now + spacing);
        }
        if is_alive {
            neighbor.ledger.presume_delivered(now - spacing * 4);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::link::Serial;
    use crate::engine::testing::{confirmed, context, link, packet, sent};

    #[test]
    fn a_silent_link_is_given_up_with_its_first_unacknowledged_packet_and_a_late_answer_undoes_that()
     {
        let mut cx = context();
        let (mut links, began) = (confirmed(&mut cx, &[2]), cx.now);
        links.data_sent(&mut cx, link(2), Serial(7), &packet(1, 9, 0));
        let event = std::iter::repeat_with(|| {
            cx.now = cx.timers.next().unwrap();
            assert_eq!(cx.timers.pop_due(cx.now), Some(Timer::Link(link(2))));
            links.link_due(&mut cx, link(2))
        });
        let down = LinkEvent::Down(link(2), Outage::Silent, Some(Serial(7)));
        assert_eq!(event.take(20).flatten().next(), Some(down));
        assert!(cx.now - began < millis(150));

        let Message::Probe(crate::wire::Probe { nonce, .. }) = sent(&mut cx)[0] else {
            panic!("no probe was sent")
        };
        let echo = |nonce| Echo {
            nonce,
            ..Echo::default()
        };
        assert_eq!(links.on_echo(&mut cx, link(2), echo(!nonce)), None);
        let answer = links.on_echo(&mut cx, link(2), echo(nonce));
        assert_eq!(answer.unwrap().1, LinkEvent::Confirmed(link(2)));
    }
}
