//! Each radio's state: its rates, its budget, and how far its driver is trusted. The engines of both
//! address families share it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::Context;
use super::budget::{Budget, Expense};
use super::speed::{Pace, Speed};
use crate::engine::{Action, InterfaceId, Link, Packet, Recipient};
use crate::time::{Instant, millis, seconds, within};
use crate::util::DecayingSum;

/// On full air, so many frames of hidden nodes begin during one broadcast at 1 Mb/s.
const HIDDEN: f64 = 8.0;
/// How long a radio may keep an answer waiting, while it tries frames for a neighbour that has gone.
const BLOCKED: Duration = millis(70);
/// How long a driver is ignored after receipts have contradicted it.
const DISTRUST: Duration = seconds(30);

/// What the links of one radio have in common.
#[derive(Clone, Copy, Debug)]
pub struct Air {
    /// How full it is.
    pub busy: f64,
    /// See [`Speed::is_dear`].
    pub is_dear: bool,
    /// See [`Context::slowdown`].
    pub slowdown: f64,
    /// See [`Radio::lateness`].
    pub lateness: Duration,
}

#[derive(Debug, Default)]
pub struct Radio {
    pub speed: Speed,
    pub budget: Budget,
    /// In seconds.
    lateness: DecayingSum<8000>,
    expedited_until: Instant,
    discredited: Option<Instant>,
    /// Whether the driver's counters have been seen to move. Some drivers' never do.
    counts_retries: bool,
    counts_failures: bool,
    /// The driver reports failed frames in place of receipts, which are only polled for, and seldom.
    polled: bool,
}

impl Radio {
    pub fn air(&self, now: Instant) -> Air {
        Air {
            busy: self.budget.busy(now),
            is_dear: self.speed.is_dear(),
            lateness: self.lateness(now),
            slowdown: self.speed.slowdown().max(1.0),
        }
    }

    /// A link that was in doubt has answered after `delay`.
    pub fn note_answer(&mut self, delay: Duration, now: Instant) {
        let more = delay.min(seconds(1)).saturating_sub(self.lateness(now));
        self.lateness.add(more.as_secs_f64(), now);
    }

    /// A link has failed here or nearby. The frames that were queued for it hold up all others.
    pub fn note_break(&mut self, now: Instant) {
        self.note_answer(BLOCKED, now);
    }

    /// The longest that a working link has lately taken to answer, where air is dear.
    fn lateness(&self, now: Instant) -> Duration {
        Duration::from_secs_f64(self.lateness.get(now) * f64::from(self.speed.is_dear()))
    }

    /// The share of broadcasts that may be lost to nodes which can't hear each other.
    pub fn colliding(&self, now: Instant) -> f64 {
        1.0 - (-self.budget.busy(now) * HIDDEN * self.speed.slowdown().min(1.0)).exp()
    }

    pub fn is_trusted(&self, now: Instant) -> bool {
        !within(self.discredited, DISTRUST, now)
    }

    /// True if the driver was trusted until now.
    pub fn discredit(&mut self, now: Instant) -> bool {
        self.discredited.replace(now).is_none()
    }

    /// True if the driver's time of distrust has just run out.
    pub fn forgive(&mut self, now: Instant) -> bool {
        self.is_trusted(now) && self.discredited.take().is_some()
    }

    /// Takes a step of the retry counter, and says whether that counter has ever moved.
    pub fn note_retries(&mut self, retries: u32) -> bool {
        self.counts_retries |= retries > 0;
        self.counts_retries
    }

    /// A slow radio's driver stands in for receipts only once it has been seen to miss an
    /// acknowledgement and to be right about its rate, since without receipts nothing checks that.
    pub fn update_polling(&mut self, missed_ack: bool, rate_verified: bool, now: Instant) {
        self.counts_failures |= missed_ack;
        let is_slow = Pace::of(self.speed.best_kbps()).is_slow();
        let is_right = self.polled || rate_verified;
        self.polled = self.is_trusted(now) && self.counts_failures && is_right && is_slow;
    }
}

#[derive(Debug, Default)]
pub struct Radios {
    shared: Arc<Mutex<BTreeMap<InterfaceId, Radio>>>,
}

impl Radios {
    /// A handle to the same radios, for the other address family.
    pub fn share(&self) -> Self {
        Self {
            shared: Arc::clone(&self.shared),
        }
    }

    fn all(&self) -> MutexGuard<'_, BTreeMap<InterfaceId, Radio>> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn with<T>(&self, interface: InterfaceId, task: impl FnOnce(&mut Radio) -> T) -> T {
        task(self.all().entry(interface).or_default())
    }

    pub fn is_polled(&self, interface: InterfaceId) -> bool {
        self.with(interface, |radio| radio.polled)
    }

    pub fn all_trusted(&self, now: Instant) -> bool {
        self.all().values().all(|radio| radio.is_trusted(now))
    }
}

impl Context {
    /// The pace of the fastest radio, for what concerns no single link.
    pub fn pace(&self) -> Pace {
        let radios = self.radios.all();
        Pace::of(radios.values().filter_map(|it| it.speed.best_kbps()).max())
    }

    /// The greatest value that any radio has. A cable is none.
    fn worst<T: PartialOrd>(&self, least: T, value: impl Fn(&Radio) -> T) -> T {
        let all = self.radios.all();
        let radios = all.iter().filter(|&(&id, _)| !self.addresses.is_cable(id));
        let greater = |most, next| if next > most { next } else { most };
        radios.map(|(_, radio)| value(radio)).fold(least, greater)
    }

    /// Whether every radio's budget allows an expense now.
    pub fn affords(&self, expense: Expense) -> bool {
        let is_too_slow = matches!(expense, Expense::Refinement) && self.pace().is_slow();
        !is_too_slow && !self.worst(false, |it| !it.budget.affords(expense, self.now))
    }

    /// Whether some radio may lose packets to the load alone.
    pub fn is_crowded(&self) -> bool {
        self.worst(false, |it| {
            it.speed.is_dear() && it.budget.is_crowded(self.now)
        })
    }

    pub fn is_dear(&self) -> bool {
        self.worst(false, |it| it.speed.is_dear())
    }

    /// How many times longer than at 1 Mb/s a broadcast takes, and at least 1.
    pub fn slowdown(&self) -> f64 {
        self.worst(1.0, |it| it.speed.slowdown())
    }

    /// One of a shared search's times, on air that may be slow. It grows less than the frames do,
    /// since most of it is spent waiting for more to gather.
    pub fn stretch_search(&self, span: Duration) -> Duration {
        span.mul_f64(self.slowdown().sqrt())
    }

    /// The airtime of a request that is broadcast.
    pub fn request_time(&self) -> Duration {
        self.worst(Duration::ZERO, |it| it.speed.request_time())
    }

    /// The longest random delay before a broadcast that neighbours may be making too.
    pub fn jitter(&self) -> Duration {
        let usual = self.settings.jitter;
        (self.pace().stretch(usual)).max(usual.mul_f64(self.slowdown()))
    }

    /// Has `task` work on a radio whose air is shared.
    fn if_shared(&self, interface: InterfaceId, task: impl FnOnce(&mut Radio)) {
        self.radios.with(interface, |radio| {
            if !radio.speed.is_free() && !self.addresses.is_cable(interface) {
                task(radio);
            }
        });
    }

    /// Counts a data packet that has left at `kbps`, if that is known.
    pub fn count_data(&self, interface: InterfaceId, bytes: usize, kbps: Option<u32>) {
        self.if_shared(interface, |Radio { speed, budget, .. }| {
            budget.count_data(speed.unicast_time(bytes, kbps), self.now);
        });
    }

    /// Data waits in a queue for one of the radio's links.
    pub fn note_queue(&self, interface: InterfaceId) {
        self.if_shared(interface, |radio| {
            if radio.speed.is_dear() {
                radio.budget.note_queue(self.now);
            }
        });
    }

    /// Has small packets overtake the radio's queue for at least `span`. The host is asked for half
    /// as much again, so that it isn't asked too often.
    pub fn expedite(&mut self, interface: InterfaceId, span: Duration) {
        let is_longer = |radio: &mut Radio| radio.expedited_until < self.now + span;
        if self.settings.expedite && self.radios.with(interface, is_longer) {
            let span = span * 3 / 2;
            (self.radios).with(interface, |it| it.expedited_until = self.now + span);
            self.push(Action::Expedite(interface, span));
        }
    }

    /// Whether a packet that is sent now will overtake the radio's queue.
    pub fn is_expedited(&self, interface: InterfaceId, packet: &Packet) -> bool {
        packet.is_small() && (self.radios).with(interface, |it| self.now < it.expedited_until)
    }

    /// Pays for a datagram that the daemon sends, and returns its airtime.
    pub fn pay(&self, to: Recipient, bytes: usize) -> Duration {
        let (Recipient::Neighbor(Link { interface, .. }) | Recipient::Broadcast(interface)) = to;
        if self.addresses.is_cable(interface) {
            return Duration::ZERO;
        }
        self.radios.with(interface, |Radio { speed, budget, .. }| {
            let airtime = match to {
                Recipient::Neighbor(_) => speed.unicast_time(bytes, None),
                Recipient::Broadcast(_) => speed.broadcast_time(bytes),
            };
            budget.pay(airtime, speed.request_time(), self.now);
            airtime
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::context;

    #[test]
    fn both_families_spend_from_one_budget_which_refills() {
        let (mut v4, mut v6) = (context(), context());
        v6.radios = v4.radios.share();
        // At 1 Mb/s, these take 0.6 of the balance.
        (0..10).for_each(|_| _ = v6.pay(Recipient::Broadcast(InterfaceId(0)), 64));
        assert!(!v4.affords(Expense::Spares) && v4.affords(Expense::Tracking));
        v4.now = v4.now + seconds(1);
        assert!(v4.affords(Expense::Spares));
    }
}
