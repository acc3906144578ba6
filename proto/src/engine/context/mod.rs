//! What every part is given: the time, randomness, timers, the output, and what the host has said
//! about this node.

mod addresses;
mod budget;
mod energy;
mod hello_timer;
mod outbox;
mod radio;
mod sequence;
mod speed;
mod valve;

use std::net::IpAddr;
use std::time::Duration;

pub(super) use budget::Expense;
pub(super) use outbox::DIAMETER;
pub(super) use radio::Air;
pub(super) use sequence::PLAUSIBLE_JUMP;
pub(super) use speed::{BROADCAST_PADDING, Pace, Speed};

use super::{Counters, Link, Settings, Setup};
use crate::metric::{Motion, Sighting};
use crate::time::{Instant, millis, within};
use crate::util::Timers;
use crate::wire::{ReplyId, RequestKey};

/// After the host has missed some traffic, packet counts are not compared for this long.
const INEXACT: Duration = millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    Receipt(Link),
    Link(Link),
    Gauge,
    Route(IpAddr),
    Search(IpAddr),
    RollCall,
    Request(RequestKey),
    Ack(Link, ReplyId),
    Detour(IpAddr),
    Update,
    Hello,
    Cache,
}

#[derive(Debug)]
pub(super) struct Context {
    /// The time of the input that is being handled.
    pub now: Instant,
    /// When that input reached the host, which may have been slow to pass it on.
    pub arrived: Instant,
    pub settings: Settings,
    pub rng: fastrand::Rng,
    pub timers: Timers<Timer>,
    pub counters: Counters,
    /// The node's identity.
    pub address: IpAddr,
    pub addresses: addresses::Addresses,
    pub radios: radio::Radios,
    pub position: Option<Sighting>,
    /// When the host last failed to report some traffic.
    pub overrun: Option<Instant>,
    /// The battery's charge, from 0 to 1.
    charge: f64,
    sequence: sequence::OwnSequence,
    outbox: outbox::Outbox,
    valve: valve::Valve,
    hellos: hello_timer::HelloTimer,
}

impl Context {
    pub fn new(setup: Setup, now: Instant) -> Self {
        let mut rng = fastrand::Rng::with_seed(setup.seed);
        let mut cx = Self {
            outbox: outbox::Outbox::new(&setup, &mut rng),
            sequence: sequence::OwnSequence::resume(setup.sequence),
            valve: valve::Valve::default(),
            now,
            arrived: now,
            settings: setup.settings,
            rng,
            timers: Timers::default(),
            counters: Counters::default(),
            address: setup.address,
            addresses: addresses::Addresses::default(),
            hellos: hello_timer::HelloTimer::default(),
            radios: radio::Radios::default(),
            position: None,
            overrun: None,
            charge: 1.0,
        };
        cx.addresses.interfaces = setup.interfaces;
        cx.advance_sequence();
        cx
    }

    /// Whether `moment` has happened, and less than `span` ago.
    pub fn within(&self, moment: Option<Instant>, span: Duration) -> bool {
        within(moment, span, self.now)
    }

    /// Whether the data packet seen at `moment` is recent enough for its flow to count as active.
    pub fn is_active(&self, moment: Option<Instant>) -> bool {
        self.within(moment, self.settings.active_timeout)
    }

    /// Whether this node's packet counts may be too low, because the host missed some traffic.
    pub fn is_inexact(&self) -> bool {
        self.within(self.overrun, INEXACT)
    }

    pub fn random_up_to(&mut self, limit: Duration) -> Duration {
        limit.mul_f64(self.rng.f64())
    }

    /// Where this node should be now, by its last fix.
    pub fn motion(&self) -> Option<Motion> {
        self.position?.reckoned(self.now)
    }
}
