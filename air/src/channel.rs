//! The stations, and the exchange of frames between them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::access::{Backoff, Class, SIFS};
use crate::phy::{ACK, FRAMING, Rate, milliwatts};
use crate::queue::{Discipline, Queue};
use crate::receiver::Receiver;

const TRIES: u8 = 7;
/// A station whose turn is nearer than this doesn't notice another's frame in time.
const CARRIER_SENSE: Duration = Duration::from_micros(15);
/// How long those who overhear a unicast leave the channel to its acknowledgement.
const NAV: Duration = Duration::from_micros(60);

/// What all the stations of a channel have in common.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    /// Everything takes this many times as long, at least 1. 802.11ah on 2 MHz is about 10.
    pub slowdown: u32,
    /// The standard deviation of each frame's signal at each receiver.
    pub fading_db: f64,
    /// How frames wait.
    pub discipline: Discipline,
}

impl Settings {
    /// 802.11g with steady signals.
    pub const PLAIN: Self = Self {
        slowdown: 1,
        fading_db: 0.0,
        discipline: Discipline::Fifo,
    };
    /// With signals that vary as they do outdoors.
    pub const FADING: Self = Self {
        fading_db: 4.0,
        ..Self::PLAIN
    };
    /// With mac80211's queues.
    pub const FAIR: Self = Self {
        discipline: Discipline::Fair,
        ..Self::PLAIN
    };
    /// Like 802.11ah.
    pub const SLOW: Self = Self {
        slowdown: 10,
        ..Self::PLAIN
    };
}

/// How one station hears another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reception {
    /// The mean signal. Under -90 dBm, a frame only interferes.
    pub dbm: f64,
    /// The chance that a try is lost, whatever its signal.
    pub loss: f64,
}

/// A packet to be carried.
#[derive(Clone, Debug)]
pub struct Frame<T> {
    /// `None` in a broadcast.
    pub to: Option<usize>,
    /// Counted from the IP header on.
    pub bytes: usize,
    /// Ignored in a broadcast.
    pub class: Class,
    /// The same for packets with the same addresses and ports.
    pub flow: u64,
    /// The name under which its airtime is counted.
    pub account: &'static str,
    /// What the receivers are handed.
    pub payload: T,
}

/// Time spent transmitting, summed over all stations. Retries and acknowledgements count.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Airtime(pub BTreeMap<&'static str, Duration>);

impl Airtime {
    /// Of all accounts.
    pub fn total(&self) -> Duration {
        self.0.values().sum()
    }

    /// What was spent after the reading `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        let before = |account| earlier.0.get(account).copied().unwrap_or_default();
        let accounts = self.0.iter();
        let spent = accounts.map(|(account, &time)| (*account, time - before(account)));
        Self(spent.filter(|(_, time)| !time.is_zero()).collect())
    }
}

struct Station<T> {
    is_on: bool,
    hearers: BTreeMap<usize, Reception>,
    queues: BTreeMap<Class, Queue<T>>,
    backoff: Backoff,
    receiver: Receiver,
    /// The frame that has left its queue.
    head: Option<Head<T>>,
    /// From the start of a try until its outcome is known.
    is_trying: bool,
    on_air: Option<Transmission>,
    /// Its next try in the agenda.
    turn: Option<Slot>,
}

struct Head<T> {
    frame: Frame<T>,
    failures: u8,
    /// If only the acknowledgement was lost, the addressee knows the next try for a repeat.
    is_delivered: bool,
}

struct Transmission {
    to: Option<usize>,
    is_ack: bool,
    rate: Rate,
    bytes: usize,
    account: &'static str,
    /// Each station that it reaches, with the milliwatts and the link's loss.
    reach: Vec<(usize, f64, f64)>,
}

impl<T> Station<T> {
    /// That of the next frame to send.
    fn class(&self) -> Option<Class> {
        let waiting = || self.queues.iter().rfind(|(_, queue)| !queue.is_empty());
        let head = self.head.as_ref().map(|head| head.frame.class);
        head.or_else(|| waiting().map(|(&class, _)| class))
    }

    fn senses_carrier(&self) -> bool {
        self.on_air.is_some() || self.receiver.is_locked()
    }
}

/// A place in the agenda: a time, and a number that keeps equal times in order.
type Slot = (Duration, u64);

enum Step {
    Try,
    Acknowledge(Transmission),
    EndTransmission,
    MissAck,
}

/// Stations, numbered from 0, and the air between them. Times count from any origin.
pub struct Channel<T> {
    settings: Settings,
    stations: Vec<Station<T>>,
    /// The radios' own time, which is the caller's divided by the slowdown.
    now: Duration,
    agenda: BTreeMap<Slot, (usize, Step)>,
    steps: u64,
    /// Sender, receiver and payload.
    arrivals: VecDeque<(usize, usize, T)>,
    airtime: Airtime,
    random: fastrand::Rng,
}

impl<T: Clone> Channel<T> {
    /// Stations that are on, and hear nobody yet.
    pub fn new(stations: usize, settings: Settings, seed: u64) -> Self {
        let station = |_| Station {
            is_on: true,
            hearers: BTreeMap::new(),
            queues: BTreeMap::new(),
            backoff: Backoff::default(),
            receiver: Receiver::default(),
            head: None,
            is_trying: false,
            on_air: None,
            turn: None,
        };
        Self {
            settings,
            stations: (0..stations).map(station).collect(),
            now: Duration::ZERO,
            agenda: BTreeMap::new(),
            steps: 0,
            arrivals: VecDeque::new(),
            airtime: Airtime::default(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Sets how `to` hears `from`, if at all.
    pub fn set_link(&mut self, from: usize, to: usize, reception: Option<Reception>) {
        let hearers = &mut self.stations[from].hearers;
        match reception {
            Some(reception) => hearers.insert(to, reception),
            None => hearers.remove(&to),
        };
    }

    /// A station that is off hears nothing, acknowledges nothing, and loses its frames.
    pub fn set_power(&mut self, station: usize, is_on: bool) {
        self.stations[station].is_on = is_on;
    }

    /// Hands a frame to a station's radio.
    pub fn send(&mut self, now: Duration, from: usize, mut frame: Frame<T>) {
        self.advance(now);
        if frame.to.is_none() {
            frame.class = Class::BestEffort;
        }
        let (station, class) = (&mut self.stations[from], frame.class);
        let was_empty = station.class().is_none();
        let queue = station.queues.entry(class);
        let queue = queue.or_insert_with(|| Queue::new(self.settings.discipline));
        queue.push(self.now, frame);
        if was_empty {
            // Only a frame that finds the channel idle may go without a backoff.
            let is_busy = station.senses_carrier() || station.backoff.is_deferring(self.now);
            if is_busy && station.backoff.is_spent() {
                station.backoff.draw(class, 0, &mut self.random);
            }
            self.contend(from);
        }
    }

    /// When something next happens.
    pub fn deadline(&self) -> Option<Duration> {
        let next = self.agenda.keys().next().map(|&(time, _)| time);
        let waiting = (!self.arrivals.is_empty()).then_some(self.now);
        Some(waiting.or(next)? * self.settings.slowdown)
    }

    /// The next frame that has arrived by `now`: its sender, its receiver and its payload.
    pub fn poll(&mut self, now: Duration) -> Option<(usize, usize, T)> {
        self.advance(now);
        self.arrivals.pop_front()
    }

    /// All that has been spent so far.
    pub fn airtime(&self) -> &Airtime {
        &self.airtime
    }

    fn advance(&mut self, now: Duration) {
        let until = self.now.max(now / self.settings.slowdown);
        while let Some(next) = self.agenda.first_entry().filter(|it| it.key().0 <= until) {
            let ((time, _), (station, step)) = next.remove_entry();
            self.now = time;
            match step {
                Step::Try => self.try_frame(station),
                Step::Acknowledge(ack) => self.begin(station, ack),
                Step::EndTransmission => self.end(station),
                Step::MissAck => self.settle(station, false),
            }
        }
        self.now = until;
    }

    fn plan(&mut self, time: Duration, station: usize, step: Step) -> Slot {
        self.steps += 1;
        self.agenda.insert((time, self.steps), (station, step));
        (time, self.steps)
    }

    /// Lets a station count down to its next try, if it has a frame and nothing holds it back.
    fn contend(&mut self, id: usize) {
        let station = &self.stations[id];
        let is_free = !station.is_trying && !station.senses_carrier() && station.turn.is_none();
        if let Some(class) = station.class().filter(|_| is_free) {
            let time = station.backoff.ends(class).max(self.now);
            self.stations[id].turn = Some(self.plan(time, id, Step::Try));
        }
    }

    fn pause(&mut self, id: usize) {
        let station = &mut self.stations[id];
        let class = station.class().unwrap_or_default();
        station.backoff.pause(self.now, class);
        if let Some(turn) = station.turn.take() {
            self.agenda.remove(&turn);
        }
    }

    fn try_frame(&mut self, id: usize) {
        let (now, station) = (self.now, &mut self.stations[id]);
        station.turn = None;
        if !station.is_on {
            station.queues.clear();
            station.head = None;
        }
        if station.head.is_none() {
            let frame = station.queues.values_mut().rev().find_map(|it| it.pop(now));
            station.head = frame.map(|frame| Head {
                frame,
                failures: 0,
                is_delivered: false,
            });
        }
        let Some(head) = &station.head else { return };
        let link = head.frame.to.and_then(|to| station.hearers.get(&to));
        let fading_db = self.settings.fading_db;
        let rate = link.map_or(Rate::LOWEST, |link| Rate::for_signal(link.dbm, fading_db));
        let transmission = Transmission {
            to: head.frame.to,
            is_ack: false,
            rate: rate.after(head.failures),
            bytes: head.frame.bytes + FRAMING,
            account: head.frame.account,
            reach: Vec::new(),
        };
        station.is_trying = true;
        self.begin(id, transmission);
    }

    fn begin(&mut self, sender: usize, mut transmission: Transmission) {
        if !self.stations[sender].receiver.is_locked() {
            self.pause(sender);
        }
        self.stations[sender].receiver.unlock();
        for (&id, link) in &self.stations[sender].hearers {
            let dbm = link.dbm + self.settings.fading_db * normal(&mut self.random);
            transmission.reach.push((id, milliwatts(dbm), link.loss));
        }
        for &(id, signal, _) in &transmission.reach {
            let station = &mut self.stations[id];
            let is_committed = (station.turn).is_some_and(|at| at.0 < self.now + CARRIER_SENSE);
            let is_listening = station.is_on && station.on_air.is_none() && !is_committed;
            if station.receiver.rise(sender, signal, is_listening) {
                self.pause(id);
            }
        }
        let time = transmission.rate.airtime(transmission.bytes);
        *self.airtime.0.entry(transmission.account).or_default() += time * self.settings.slowdown;
        self.stations[sender].on_air = Some(transmission);
        self.plan(self.now + time, sender, Step::EndTransmission);
    }

    fn end(&mut self, sender: usize) {
        let Some(sent) = self.stations[sender].on_air.take() else {
            return;
        };
        self.stations[sender].backoff.defer_until(self.now);
        let addressees = self.decode(sender, &sent);
        let has_arrived = !addressees.is_empty();
        if let Some(head) = self.stations[sender].head.as_mut()
            && has_arrived
            && !sent.is_ack
            && !std::mem::replace(&mut head.is_delivered, true)
        {
            let arrival = |to| (sender, to, head.frame.payload.clone());
            self.arrivals.extend(addressees.into_iter().map(arrival));
        }
        let rate = sent.rate.of_ack();
        match sent.to {
            None => self.settle(sender, true),
            Some(to) if sent.is_ack => {
                self.settle(to, has_arrived);
                self.contend(sender);
            }
            Some(to) if has_arrived => {
                let ack = Transmission {
                    to: Some(sender),
                    is_ack: true,
                    rate,
                    bytes: ACK,
                    account: sent.account,
                    reach: Vec::new(),
                };
                self.plan(self.now + SIFS, to, Step::Acknowledge(ack));
            }
            Some(_) => _ = self.plan(self.now + SIFS + rate.airtime(ACK), sender, Step::MissAck),
        }
    }

    /// Ends a transmission at every receiver, and returns the addressees that have decoded it.
    fn decode(&mut self, sender: usize, sent: &Transmission) -> Vec<usize> {
        let mut addressees = Vec::new();
        for &(id, signal, loss) in &sent.reach {
            let station = &mut self.stations[id];
            let Some(sinr_db) = station.receiver.fall(sender, signal) else {
                continue;
            };
            let chance = sent.rate.success(sinr_db, sent.bytes) * (1.0 - loss);
            let is_decoded = self.random.f64() < chance;
            let quiet = match sent.to {
                // EIFS: the frame may be answered at the lowest rate.
                _ if !is_decoded => SIFS + Rate::LOWEST.airtime(ACK),
                Some(_) if !sent.is_ack => NAV,
                _ => Duration::ZERO,
            };
            station.backoff.defer_until(self.now + quiet);
            if is_decoded && sent.to.is_none_or(|to| to == id) {
                addressees.push(id);
            }
            self.contend(id);
        }
        addressees
    }

    /// The outcome of a try is known.
    fn settle(&mut self, id: usize, has_succeeded: bool) {
        let station = &mut self.stations[id];
        station.is_trying = false;
        station.head.take_if(|head| {
            head.failures += 1;
            has_succeeded || head.failures == TRIES
        });
        let class = station.class().unwrap_or_default();
        let failures = station.head.as_ref().map_or(0, |head| head.failures);
        station.backoff.defer_until(self.now);
        station.backoff.draw(class, failures, &mut self.random);
        self.contend(id);
    }
}

/// A standard normal deviate, by the Box-Muller transform.
fn normal(random: &mut fastrand::Rng) -> f64 {
    let radius = (-2.0 * (1.0 - random.f64()).ln()).sqrt();
    radius * (std::f64::consts::TAU * random.f64()).cos()
}
