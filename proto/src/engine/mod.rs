//! The protocol, with no I/O and no clock.
//!
//! The host passes in what it sees, with the time, then takes out [`Action`]s until there are
//! none, and comes back with [`Event::Timer`] at [`Engine::deadline`].
//!
//! Each mechanism has a file of its own, which holds its state and adds its methods to
//! [`Engine`].

mod advertise;
mod audit;
mod blame;
mod choice;
mod data_cache;
mod detour;
mod energy;
mod fail_safe;
mod flood;
mod forwarding;
mod geographic;
mod gpsr;
mod hello;
mod inspect;
mod interfaces;
mod io;
mod keep_alive;
mod ledger;
mod local_update;
mod neighbor;
mod notice;
mod outbox;
mod pace;
mod paths;
mod position;
mod preemptive;
mod probe;
mod radio;
mod rate;
mod receipt;
mod reply;
mod report;
mod request;
mod route;
mod route_error;
mod search;
mod sequence;
mod settings;
mod testimony;
mod timers;
mod traffic;
mod twin;
mod verdict;

use std::collections::BTreeMap;
use std::net::IpAddr;

pub use io::*;
pub use notice::{Notice, Severity};
pub use report::*;
pub use settings::{OutOfRange, Profile, Settings, UnknownProfile};

pub use crate::metric::Fix;
use crate::time::Instant;
use crate::wire::{Family, Frame, Message};
pub use crate::wire::{Malformed, PathKind};
use timers::{Timer, Timers};

/// One node's protocol state.
#[derive(Debug)]
pub struct Engine {
    address: IpAddr,
    interfaces: interfaces::Interfaces,
    settings: Settings,
    /// The time of the input being handled.
    now: Instant,
    rng: fastrand::Rng,
    timers: Timers,
    out: outbox::Outbox,
    sequence: sequence::OwnSequence,
    neighbors: BTreeMap<Link, neighbor::Neighbor>,
    routes: BTreeMap<IpAddr, route::Route>,
    searches: search::Searches,
    requests: request::Requests,
    unacknowledged: reply::Unacknowledged,
    errors: route_error::Errors,
    hellos: hello::Hellos,
    cache: data_cache::DataCache,
    traffic: traffic::Traffic,
    forwarding: forwarding::SelfCheck,
    strangers: neighbor::Strangers,
    testimony: testimony::Testimony,
    positions: position::Positions,
    twin: twin::Twin,
    radios: radio::Radios,
    stopped: bool,
}

/// Why a control message had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Rejected {
    /// It can't be read.
    #[error(transparent)]
    Malformed(#[from] Malformed),
    /// Its sender has no place in this mesh.
    #[error("its sender, {0}, is not another node of this mesh's prefix")]
    Foreign(IpAddr),
    /// There is no room for its sender.
    #[error("there are too many new neighbours")]
    TooManyNeighbors,
    /// It doesn't come from the run of the neighbour that last answered a probe.
    #[error("its boot id is not that of the neighbour at its address")]
    Disputed,
    /// It came in on an interface that is down, or after [`Event::Shutdown`].
    #[error("the interface is not in service")]
    OutOfService,
}

impl Engine {
    /// Starts a node. Its first actions announce it.
    pub fn new(setup: Setup, now: Instant) -> Self {
        let mut rng = fastrand::Rng::with_seed(setup.seed);
        let mut out = outbox::Outbox::new(&setup, &mut rng, now);
        let mut engine = Self {
            sequence: sequence::OwnSequence::resume(setup.sequence, &mut out),
            requests: request::Requests::new(&mut rng),
            address: setup.address,
            interfaces: interfaces::Interfaces::new(setup.interfaces),
            settings: setup.settings,
            now,
            rng,
            out,
            timers: Timers::default(),
            neighbors: BTreeMap::new(),
            routes: BTreeMap::new(),
            searches: search::Searches::default(),
            unacknowledged: reply::Unacknowledged::default(),
            errors: route_error::Errors::default(),
            hellos: hello::Hellos::default(),
            cache: data_cache::DataCache::default(),
            traffic: traffic::Traffic::default(),
            forwarding: forwarding::SelfCheck::default(),
            strangers: neighbor::Strangers::default(),
            testimony: testimony::Testimony::new(now),
            positions: position::Positions::default(),
            twin: twin::Twin::new(now),
            radios: radio::Radios::default(),
            stopped: false,
        };
        engine.announce();
        engine
    }

    /// Takes a control message.
    pub fn receive(&mut self, now: Instant, datagram: Datagram<'_>) -> Result<(), Rejected> {
        self.advance_to(now);
        self.count_airtime(datagram.from, 1, datagram.bytes.len());
        let outcome = self.dispatch(datagram);
        match outcome {
            Ok(()) => self.out.counters.messages_received += 1,
            Err(_) => self.out.counters.messages_rejected += 1,
        }
        self.flush_errors();
        outcome
    }

    fn dispatch(&mut self, Datagram { from, ttl, bytes }: Datagram<'_>) -> Result<(), Rejected> {
        if self.stopped || !self.out.is_up(from.interface) {
            return Err(Rejected::OutOfService);
        }
        let Frame { sender, message } = Frame::decode(bytes, Family::of(self.address))?;
        if self.is_disputed(from, sender, &message, ttl) {
            return Err(Rejected::Disputed);
        }
        let newcomer = self.heard(from, sender)? && !matches!(message, Message::Request(_));
        if sender.is_some_and(|sender| sender.leaving) {
            self.neighbor_left(from);
            return Ok(());
        }
        if let Some(sender) = sender.filter(|_| message.describes_sender()) {
            self.neighbor_described(from, sender);
        }
        match message {
            Message::Request(request) => self.on_request(from, ttl, request),
            Message::Check(request) => self.on_check(from, ttl, request),
            Message::Reply(reply) => self.on_reply(from, reply),
            Message::ReplyAck(id) => self.on_reply_ack(from, id),
            Message::Error(error) => self.on_route_error(from, error),
            Message::Probe(nonce) => self.on_probe(from, nonce),
            Message::Receipt(receipt) => self.on_receipt(from, &receipt),
            Message::Hello(hello) => self.on_hello(from, hello),
        }
        if newcomer {
            self.share_open_requests(from);
        }
        Ok(())
    }

    /// Takes anything else that the host saw.
    pub fn handle(&mut self, now: Instant, event: Event) {
        self.advance_to(now);
        if self.stopped {
            return;
        }
        match event {
            Event::Timer => self.run_timers(),
            Event::Unrouted { packet, transit } => self.on_unrouted(packet, transit),
            Event::Sent { to, packet } => self.on_sent(to, packet),
            Event::Received { from, packet, fate } => self.on_received(from, &packet, fate),
            Event::Overrun => self.on_overrun(),
            Event::KernelAnswered(link) => self.on_kernel_answer(link),
            Event::Radio(link, reading) => self.on_radio(link, reading),
            Event::Position(fix) => self.on_position(fix),
            Event::Charge(charge) => self.on_charge(charge),
            Event::Discover(destination) => self.discover(destination),
            Event::InterfaceDown(interface) => self.interface_down(interface),
            Event::InterfaceUp(interface) => {
                self.out.set_up(interface, true);
                self.announce();
            }
            Event::Cables(cables) => self.set_cables(cables),
            Event::Addresses { own, prefixes } => self.interfaces.extend(own, prefixes),
            Event::Shutdown => {
                self.say_goodbye();
                self.stopped = true;
            }
        }
        self.flush_errors();
    }

    fn run_timers(&mut self) {
        while let Some(timer) = self.timers.pop_due(self.now) {
            match timer {
                Timer::Receipt(link) => self.send_receipt(link, None),
                Timer::Link(link) => self.link_due(link),
                Timer::Route(destination) => self.route_due(destination),
                Timer::Search(destination) => self.search_due(destination),
                Timer::Request(key) => self.request_due(key),
                Timer::Ack(link, id) => self.ack_due(link, id),
                Timer::Detour(destination) => self.detour_due(destination),
                Timer::Hello => self.hello_due(),
                Timer::Cache => self.cache_due(),
            }
        }
    }

    /// Changes the settings. Routes and neighbours stay.
    pub fn reconfigure(&mut self, now: Instant, settings: Settings) {
        self.advance_to(now);
        self.out.wants_receipts = settings.receipts;
        self.settings = settings;
        if !self.stopped {
            self.announce();
        }
    }

    /// The next thing that the host must do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.out.next_action()
    }

    /// When [`Event::Timer`] is due. An idle node has no deadline.
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next().filter(|_| !self.stopped)
    }

    fn advance_to(&mut self, now: Instant) {
        self.now = self.now.max(now);
        self.out.now = self.now;
    }

    fn random_up_to(&mut self, most: std::time::Duration) -> std::time::Duration {
        most.mul_f64(self.rng.f64())
    }
}
