//! One radio's airtime: how busy the channel is, and what this node may spend on it.
//!
//! Everything that the daemon sends is paid from one balance, which refills more slowly the busier
//! the air is. What a flow can't do without is always sent, and may overdraw it. The rest is an
//! [`Expense`], and waits until the balance allows it.

use std::time::Duration;

use crate::time::{Instant, millis, seconds, within};
use crate::util::{DecayingSum, Rate};
use crate::wire::{Family, PerFamily};

/// The share of the time that all nodes in range may spend together: on idle air, and at least.
const MOST: f64 = 0.2;
const LEAST: f64 = 0.015;
/// Retries aren't counted, so a channel with hidden nodes has nothing to spare once it is this busy.
const FULL: f64 = 0.45;
/// A queue that stands on a link shows that the air is at least so busy, for so long.
const QUEUE: (f64, Duration) = (0.7, seconds(1));
/// The neighbours tell of a burst only later, and mostly take part in it. So what this node has
/// sent in the last moment counts so many times.
const BURST: f64 = 2.0;
/// For how long the neighbours' shares count once none of them is heard.
const SHARES_MEMORY: Duration = seconds(5);
/// The balance holds this much, or the time of so many broadcasts if that is more.
const CAPACITY: (Duration, u32) = (millis(20), 16);

/// What a flow can do without for a while.
#[derive(Clone, Copy, Debug)]
pub enum Expense {
    /// Sending a packet again on the link that lost it.
    Resend,
    /// Repeats of a request, further copies of it, and replies beyond the first few.
    Redundancy,
    /// What makes floods surer and paths' measures more exact by sending more frames: further
    /// repeats, relays' own checks, and news of small changes. A slow radio never affords it.
    Refinement,
    /// Audits at their usual rate.
    Audit,
    /// Timing an unused link again: one whose rate is open, one whose rate is known, and any while
    /// links are changing.
    Survey,
    Timing,
    Tracking,
    /// Checks of paths.
    Upkeep,
    /// Routes in hellos, for bystanders to offer detours.
    Adverts,
    /// Searches and calls for a spare path.
    Spares,
    /// Using several paths at once. On busy air they only collide with each other.
    Spreading,
}

impl Expense {
    /// The least balance that allows it, from -1 to 1, and the busiest air.
    fn terms(self) -> (f64, f64) {
        match self {
            Self::Resend => (-1.0, 0.5),
            Self::Redundancy => (0.0, 0.3),
            Self::Refinement => (-1.0, f64::MAX),
            Self::Audit => (0.0, 0.3),
            Self::Survey => (-1.0, 0.3),
            Self::Timing => (0.0, 0.2),
            Self::Tracking => (-1.0, f64::MAX),
            Self::Upkeep => (0.25, 0.3),
            Self::Adverts => (-1.0, 0.25),
            Self::Spares => (0.5, 0.3),
            Self::Spreading => (-1.0, 0.25),
        }
    }
}

/// The neighbours that one engine hears on the radio.
#[derive(Clone, Copy, Debug)]
struct Others {
    count: usize,
    share: f64,
    at: Instant,
}

/// Shares are of the time, from 0 to 1.
#[derive(Debug, Default)]
pub struct Budget {
    /// Seconds of all that this node sends, and of the daemon's part in that.
    sent: Rate,
    control: Rate,
    /// The same over a tenth of a second.
    sent_lately: DecayingSum<100>,
    others: PerFamily<Others>,
    queued: Option<Instant>,
    /// How far the balance was below its capacity, in capacities, and when.
    spent: (f64, Instant),
    capacity: Duration,
}

impl Budget {
    pub fn count_data(&mut self, airtime: Duration, now: Instant) {
        self.sent.add(airtime.as_secs_f64(), now);
        self.sent_lately.add(airtime.as_secs_f64(), now);
    }

    /// `broadcast` is the airtime of a usual broadcast.
    pub fn pay(&mut self, airtime: Duration, broadcast: Duration, now: Instant) {
        self.capacity = CAPACITY.0.max(broadcast * CAPACITY.1);
        let spent = self.spent(now) + airtime.div_duration_f64(self.capacity);
        self.spent = (spent.min(2.0), now);
        self.count_data(airtime, now);
        self.control.add(airtime.as_secs_f64(), now);
        // A burst of the daemon's, such as a flood, is the more likely to be everyone's.
        self.sent_lately.add(airtime.as_secs_f64(), now);
    }

    fn spent(&self, now: Instant) -> f64 {
        let (spent, at) = self.spent;
        let capacity = self.capacity.max(CAPACITY.0);
        (spent - (now - at).div_duration_f64(capacity) * self.allowance(now)).max(0.0)
    }

    pub fn note_others(&mut self, family: Family, count: usize, share: f64, at: Instant) {
        self.others[family] = Some(Others { count, share, at });
    }

    pub fn note_queue(&mut self, now: Instant) {
        self.queued = Some(now);
    }

    fn others(&self, now: Instant) -> impl Iterator<Item = &Others> {
        (self.others.iter()).filter(move |it| now - it.at < SHARES_MEMORY)
    }

    pub fn own_share(&self, now: Instant) -> f64 {
        self.sent.get(now).min(1.0)
    }

    pub fn control_share(&self, now: Instant) -> f64 {
        self.control.get(now).min(1.0)
    }

    /// The share that this node and its neighbours take.
    pub fn busy(&self, now: Instant) -> f64 {
        // Both engines hear the same nodes.
        let others = self.others(now).map(|it| it.share).fold(0.0, f64::max);
        let is_queued = within(self.queued, QUEUE.1, now);
        let burst = self.sent_lately.get(now) * 10.0 * BURST;
        let counted = (self.own_share(now) + others).max(burst);
        counted.clamp(if is_queued { QUEUE.0 } else { 0.0 }, 1.0)
    }

    /// The share that the daemon may spend.
    pub fn allowance(&self, now: Instant) -> f64 {
        let free = (1.0 - self.busy(now) / FULL).max(0.0);
        let others = self.others(now).map(|it| it.count).max().unwrap_or(0);
        (MOST * free * free).max(LEAST) / (others + 1) as f64
    }

    /// Whether packets may be lost to the load alone.
    pub fn is_crowded(&self, now: Instant) -> bool {
        self.busy(now) > Expense::Audit.terms().1
    }

    pub fn affords(&self, expense: Expense, now: Instant) -> bool {
        let (least, busiest) = expense.terms();
        1.0 - self.spent(now) >= least && self.busy(now) < busiest
    }
}
