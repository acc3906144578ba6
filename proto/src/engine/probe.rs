//! Probes: they confirm a link before it is used, and decide whether a silent one is dead.

use std::time::Duration;

use super::neighbor::Neighbor;
use super::timers::Timer;
use super::{Action, Engine, Link, LinkState, Notice};
use crate::time::{Instant, millis, seconds, within};
use crate::wire::{Echo, Message};

/// The least time between probes.
const SPACING: Duration = millis(10);
/// The accepted chance that a working link fails a whole round.
const FALSE_ALARM: f64 = 1e-4;
const FEWEST_TRIES: f64 = 3.0;
const MOST_TRIES: f64 = 12.0;
/// Tries to confirm a link, or to win back a lost one. Each second one doubles the spacing.
const CONFIRM_TRIES: u8 = 8;
const RECOVER_TRIES: u8 = 10;
/// The same on a slow radio, which spends tens of milliseconds on each frame that it gives up on.
/// So few of those decide a round.
const SLOW_CONFIRM_TRIES: u8 = 3;
const SLOW_RECOVER_TRIES: u8 = 1;
const ENOUGH_FAILURES: u32 = 2;
/// How long it may take a slow radio to give up on a frame and to say so, beyond the link's patience.
const GIVING_UP: Duration = millis(120);
/// How long a neighbour's kernel may answer for its daemon, and how often it is asked.
const STALL: Duration = seconds(3);
const STALL_SPACING: Duration = millis(40);
/// The same while no data comes from it. A card's firmware answers ARP for a host that has hung, so
/// the link is given up while the data cache still holds what went into it.
const UNPROVEN_STALL: Duration = millis(500);
/// How long a flood of data from the neighbour may excuse its missing answers.
const CROWDED_OUT: Duration = seconds(1);
/// How long a surge of data to the neighbour may.
const SURGE: Duration = millis(300);
/// A link that is back this soon was given up too soon, which is remembered this long.
const HASTY: Duration = millis(300);
const FALSE_ALARM_MEMORY: Duration = seconds(60);
const MOST_FALSE_ALARMS: u8 = 5;
/// The least time before a neighbour that didn't answer is asked again.
const RETRY_AFTER: Duration = millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Purpose {
    /// `rationed` if a stranger could have prompted it.
    Confirm { rationed: bool },
    /// The link is in use and something is overdue.
    Suspect,
    /// The link has been given up; an answer undoes that.
    Recover,
}

/// A series of probes. Their nonces differ only in the low byte, which numbers them.
#[derive(Debug)]
pub(super) struct Round {
    purpose: Purpose,
    nonce: u32,
    sent: Vec<Instant>,
    unanswered: u8,
    /// Frames that a slow radio has given up on meanwhile.
    failures: u32,
    next: Instant,
}

impl Round {
    pub fn sent_at(&self, nonce: u32) -> Option<Instant> {
        self.sent.get((nonce ^ self.nonce) as usize).copied()
    }

    fn age(&self, now: Instant) -> Duration {
        self.sent
            .first()
            .map_or(Duration::ZERO, |&first| now - first)
    }
}

impl Neighbor {
    /// How long to wait for the answer to one message. A link that has been given up too soon
    /// before gets longer.
    pub fn patience(&self) -> Duration {
        let least = self.pace().stretch(SPACING);
        let usual = (self.estimate.round_trip().unwrap_or_default() * 2).max(least);
        (usual * (1 + u32::from(self.false_alarms))).min(millis(500))
    }

    fn is_exhausted(&self, round: &Round, now: Instant) -> bool {
        let tries = match round.purpose {
            Purpose::Confirm { .. } | Purpose::Suspect if round.age(now) > STALL => return true,
            Purpose::Confirm { .. } => self.pace().pick(CONFIRM_TRIES, SLOW_CONFIRM_TRIES),
            Purpose::Recover => self.pace().pick(RECOVER_TRIES, SLOW_RECOVER_TRIES),
            Purpose::Suspect if self.arrivals.is_flood(now) && round.age(now) < CROWDED_OUT => {
                return false;
            }
            Purpose::Suspect if self.ledger.is_surging(now) && round.age(now) < SURGE => {
                return false;
            }
            // Probes may be stuck in a queue that has only just formed, while data still gets through.
            Purpose::Suspect
                if self
                    .ledger
                    .receipt_due()
                    .is_some_and(|due| now < due + self.patience()) =>
            {
                return false;
            }
            Purpose::Suspect => {
                let needed =
                    FALSE_ALARM.ln() / self.estimate.exchange_loss(now).clamp(1e-9, 0.99).ln();
                needed.ceil().clamp(FEWEST_TRIES, MOST_TRIES) as u8
            }
        };
        round.unanswered >= tries
    }
}

impl Engine {
    /// Finds out whether a neighbour hears us, unless that is known or was tried just now.
    pub(super) fn confirm(&mut self, link: Link) {
        if self.needs_confirming(link) {
            self.start_round(link, Purpose::Confirm { rationed: true });
        }
    }

    /// The same for a neighbour that has answered a request, which strangers can't crowd out.
    pub(super) fn confirm_answerer(&mut self, link: Link) {
        if self.needs_confirming(link) {
            self.start_round(link, Purpose::Confirm { rationed: false });
        }
    }

    fn needs_confirming(&self, link: Link) -> bool {
        let Some(neighbor) = self.neighbors.get(&link) else {
            return false;
        };
        let worth_asking = match neighbor.state {
            LinkState::Heard => true,
            LinkState::OneWay => neighbor
                .failed
                .is_none_or(|failed| neighbor.last_heard > failed + RETRY_AFTER),
            LinkState::Confirmed | LinkState::Lost => false,
        };
        let asking = neighbor
            .round
            .as_ref()
            .is_some_and(|round| round.purpose != Purpose::Recover);
        worth_asking && !asking && !self.has_gone(neighbor)
    }

    /// There is reason to doubt that frames reach a neighbour.
    pub(super) fn suspect(&mut self, link: Link) {
        match self.neighbors.get(&link) {
            Some(neighbor) if !neighbor.is_confirmed() => self.confirm(link),
            Some(neighbor) if neighbor.round.is_none() => self.start_round(link, Purpose::Suspect),
            _ => {}
        }
    }

    /// The radio has given up on frames for a neighbour.
    pub(super) fn frames_failed(&mut self, link: Link, frames: u32, carries_data: bool) {
        let Some(neighbor) = self.neighbors.get(&link) else {
            return;
        };
        if !neighbor.pace().is_slow() {
            if carries_data {
                self.suspect(link);
            }
            return;
        }
        let gone = self.has_gone(neighbor);
        if carries_data && neighbor.round.is_none() {
            self.open_round(link, Purpose::Suspect);
        }
        let round = self
            .neighbors
            .get_mut(&link)
            .and_then(|it| it.round.as_mut());
        let Some(round) = round.filter(|round| round.purpose != Purpose::Recover) else {
            return;
        };
        round.failures += frames;
        if gone || round.failures >= ENOUGH_FAILURES {
            self.round_failed(link);
        } else {
            self.send_probe(link);
        }
    }

    fn start_round(&mut self, link: Link, purpose: Purpose) {
        self.open_round(link, purpose);
        self.send_probe(link);
    }

    fn open_round(&mut self, link: Link, purpose: Purpose) {
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        if !within(neighbor.failed, FALSE_ALARM_MEMORY, self.now) {
            neighbor.false_alarms = 0;
        }
        let nonce = self.rng.u32(..) & !0xff;
        neighbor.round = Some(Round {
            purpose,
            nonce,
            sent: Vec::new(),
            unanswered: 0,
            failures: 0,
            next: self.now,
        });
    }

    fn send_probe(&mut self, link: Link) {
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        let rationed = |round: &mut Round| round.purpose == Purpose::Confirm { rationed: true };
        neighbor
            .round
            .take_if(|round| rationed(round) && !self.strangers.probes.allows(self.now));
        let (patience, plain) = (neighbor.patience(), neighbor.is_plain());
        let pace = neighbor.pace();
        let Some(round) = &mut neighbor.round else {
            return;
        };
        if !plain {
            let number = round.sent.len().min(0xff) as u32;
            self.out.unicast(link, Message::Probe(round.nonce | number));
        }
        // A first answer is usually prompt; after that, find out whether only the daemon is slow.
        let is_late = pace.pick(true, round.sent.len() >= 2 && round.failures == 0);
        if plain
            || (round.purpose == Purpose::Suspect && is_late)
            || (round.purpose != Purpose::Recover && round.sent.len() >= 4)
        {
            self.out.push(Action::ProbeKernel(link));
        }
        let doublings = match round.purpose {
            // The last one is still in the queue, or the radio would have reported its failure.
            Purpose::Suspect | Purpose::Confirm { .. } if pace.is_slow() => {
                round.unanswered.min(2) + u8::from(self.out.is_polled(link.interface))
            }
            Purpose::Suspect => 0,
            Purpose::Confirm { .. } => round.unanswered / 2,
            Purpose::Recover => round.unanswered / 2 + 1,
        };
        if round.sent.len() < 0xff {
            round.sent.push(self.now);
        }
        round.unanswered = round.unanswered.saturating_add(1);
        // Counted from now, so that time which this process spent off the CPU doesn't count.
        round.next = self.now + patience.max(pace.stretch(SPACING) * (1 << doublings));
        self.timers.arm(Timer::Link(link), round.next);
    }

    pub(super) fn link_due(&mut self, link: Link) {
        let Some(neighbor) = self.neighbors.get(&link) else {
            return;
        };
        match &neighbor.round {
            Some(round) if self.now < round.next => self.timers.arm(Timer::Link(link), round.next),
            Some(round) if neighbor.is_exhausted(round, self.now) => self.round_failed(link),
            Some(_) => self.send_probe(link),
            None => match self.overdue_at(link, neighbor) {
                Some(at) if at <= self.now => self.suspect(link),
                Some(at) => self.timers.arm(Timer::Link(link), at),
                None => {}
            },
        }
    }

    /// When a link that carries data will have been silent for too long.
    fn overdue_at(&self, link: Link, neighbor: &Neighbor) -> Option<Instant> {
        if !neighbor.is_confirmed() {
            return None;
        }
        // RFC 3561, 6.9. Silence after the last data means nothing: hellos may stop on purpose.
        let in_use = within(
            neighbor.ledger.last_sent(),
            self.settings.active_timeout,
            self.now,
        );
        let silent = in_use.then_some(neighbor.last_heard + neighbor.hello_lifetime);
        let late = |due| due + neighbor.patience();
        if !self.settings.receipts || neighbor.is_plain() {
            silent
        } else if !self.out.is_polled(link.interface) {
            neighbor.ledger.receipt_due().map(late)
        } else {
            // Silence still counts, in case the driver reports retries and hides failures.
            let poll = neighbor.ledger.worth_polling().map(late);
            poll.into_iter()
                .chain(silent)
                .min()
                .filter(|_| !self.is_crowded())
        }
    }

    /// Sets the alarm for a link on which data has just been sent or confirmed.
    pub(super) fn watch_link(&mut self, link: Link) {
        if let Some(at) = self
            .neighbors
            .get(&link)
            .and_then(|neighbor| self.overdue_at(link, neighbor))
        {
            self.timers.arm(Timer::Link(link), at);
        }
    }

    fn round_failed(&mut self, link: Link) {
        let gone = self
            .neighbors
            .get(&link)
            .is_some_and(|it| self.has_gone(it));
        let now = self.now;
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        let Some(round) = neighbor.round.take() else {
            return;
        };
        match round.purpose {
            Purpose::Suspect => {
                (neighbor.failed, neighbor.reported_lost) = (Some(now), true);
                if self.out.is_polled(link.interface) && round.failures > 0 {
                    // The radio would have reported the loss of anything earlier.
                    let doubt = round.age(now) + neighbor.patience() + GIVING_UP;
                    neighbor.ledger.presume_delivered(now - doubt);
                }
                // The same nonces, so that a late answer still wins the link back.
                let next = now + neighbor.pace().stretch(SPACING * 2);
                neighbor.round = Some(Round {
                    purpose: Purpose::Recover,
                    unanswered: if gone { u8::MAX } else { 0 },
                    next,
                    ..round
                });
                self.timers.arm(Timer::Link(link), next);
                self.out.counters.links_lost += 1;
                self.out.notice(Notice::LinkLost(link));
                self.learn_range_from_break(link);
                self.abandon_link(
                    link,
                    LinkState::Lost,
                    "the link to the next hop went silent",
                );
            }
            Purpose::Confirm { .. } => {
                let still_heard = !gone && now - neighbor.last_heard < seconds(1);
                if still_heard && neighbor.state != LinkState::OneWay {
                    self.out.notice(Notice::OneWay(link));
                }
                neighbor.failed = Some(now);
                let state = if still_heard {
                    LinkState::OneWay
                } else {
                    LinkState::Lost
                };
                self.abandon_link(link, state, "the next hop doesn't answer");
            }
            Purpose::Recover => {}
        }
    }

    pub(super) fn on_probe(&mut self, link: Link, nonce: u32) {
        let sends_data = self
            .neighbors
            .get(&link)
            .is_some_and(|neighbor| neighbor.arrivals.has_begun());
        if sends_data || self.is_proven(link) || self.strangers.answers.allows(self.now) {
            self.send_receipt(link, Some(nonce));
        }
    }

    /// When the probe that `echo` answers was sent, if it belongs to the latest round.
    pub(super) fn probe_answered(&mut self, link: Link, echo: Echo) -> Option<Instant> {
        let neighbor = self.neighbors.get_mut(&link)?;
        let sent = neighbor.round.as_ref()?.sent_at(echo.nonce)?;
        neighbor.estimate.round_trip_timed(self.now - sent, 0);
        neighbor
            .estimate
            .loss_reported(f64::from(echo.loss) / 255.0, self.now);
        self.link_proved(link);
        Some(sent)
    }

    /// A receipt has come after all, so there is nothing more to ask.
    pub(super) fn end_suspicion(&mut self, link: Link) {
        if let Some(neighbor) = self.neighbors.get_mut(&link) {
            neighbor
                .round
                .take_if(|round| round.purpose == Purpose::Suspect);
        }
    }

    pub(super) fn on_kernel_answer(&mut self, link: Link) {
        let now = self.now;
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        let plain = neighbor.is_plain();
        let spacing = STALL_SPACING.max(neighbor.pace().stretch(SPACING * 2));
        // Only a live kernel sends or forwards data.
        let is_alive = neighbor.arrivals.has_come_within(spacing * 4, now);
        let silence = neighbor.last_spoke.map(|spoke| now - spoke);
        let has_hung = !is_alive && silence > Some(neighbor.hello_lifetime + STALL);
        match &mut neighbor.round {
            Some(_) if plain && has_hung => {}
            Some(_) if plain => {
                neighbor.last_heard = now;
                self.link_proved(link);
            }
            Some(round) if round.purpose == Purpose::Recover => {}
            // The link works, and perhaps only the daemon is slow.
            Some(round) => {
                let holds_data = round.purpose == Purpose::Suspect;
                if is_alive || !holds_data || round.age(now) < UNPROVEN_STALL {
                    round.unanswered = 0;
                    round.next = now + spacing;
                }
                if is_alive {
                    neighbor.ledger.presume_delivered(now - spacing * 4);
                }
            }
            None => {}
        }
    }

    fn link_proved(&mut self, link: Link) {
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        let recovered = neighbor
            .round
            .take()
            .is_some_and(|round| round.purpose == Purpose::Recover);
        if neighbor.is_confirmed() {
            neighbor.held_request = None;
            return;
        }
        neighbor.state = LinkState::Confirmed;
        if recovered {
            // A link that comes and goes should lose to one that doesn't.
            neighbor.estimate.data_counted(2, 2, self.now);
            let hasty = within(neighbor.failed, HASTY, self.now);
            neighbor.false_alarms =
                (neighbor.false_alarms + u8::from(hasty)).min(MOST_FALSE_ALARMS);
        }
        if std::mem::take(&mut neighbor.reported_lost) {
            self.out.notice(Notice::LinkBack(link));
        }
        self.replay_held_request(link);
        for destination in self.destinations_through(link) {
            self.reconsider(destination, "a link was confirmed");
        }
    }
}
