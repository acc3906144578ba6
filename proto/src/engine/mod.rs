//! The protocol, with no I/O and no clock.
//!
//! The host passes in what it sees, with the time, then takes out [`Action`]s until there are
//! none, and comes back with [`Event::Timer`] at [`Engine::deadline`].
//!
//! Each part owns its state and calls only parts that are listed before it: `context`, `mobility`,
//! `link`, `rib`, `data_cache`, `audit`, `local_update`, `discovery`. [`Engine`] has no rules of
//! its own; here and in `failover`, `hello` and `traffic` it tells one part what another found.

mod audit;
mod context;
mod core;
mod data_cache;
mod discovery;
mod failover;
mod hello;
mod inspect;
mod io;
mod link;
mod local_update;
mod mobility;
mod notice;
mod report;
mod rib;
mod settings;
#[cfg(test)]
mod testing;
mod traffic;

use std::net::IpAddr;

pub use io::*;
pub use notice::{Notice, Severity};
pub use report::*;
pub use settings::{OutOfRange, Profile, Settings, UnknownProfile};

pub use crate::metric::Fix;
use crate::metric::Sighting;
use crate::time::Instant;
use crate::wire::{Family, Frame, Message, Sender};
pub use crate::wire::{Malformed, PathKind};

use self::core::Core;
use context::Timer;
use rib::Cause;

/// One node's protocol state.
#[derive(Debug)]
pub struct Engine {
    core: Core,

    own_forwarding: audit::OwnForwarding,
    adverts: local_update::Adverts,
    detours: local_update::Detours,
    discovery: discovery::Discovery,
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
        let mut core = Core::new(context::Context::new(setup, now));
        let mut engine = Self {
            discovery: discovery::Discovery::new(&mut core.cx),
            core,

            own_forwarding: audit::OwnForwarding::default(),
            adverts: local_update::Adverts::default(),
            detours: local_update::Detours::default(),
            stopped: false,
        };
        engine.announce();
        engine
    }

    /// Uses `other`'s state of the radios from now on. The engines of a node's two address
    /// families share its radios, and must number its interfaces alike.
    pub fn share_radios(&mut self, other: &Self) {
        self.core.cx.radios = other.core.cx.radios.share();
    }

    /// Pays for another protocol's datagram from its radio's budget.
    pub(crate) fn pay(&mut self, now: Instant, to: Recipient, bytes: usize) {
        self.advance_to(now);
        self.core.cx.pay(to, bytes);
    }

    /// The links' rates in kbit/s, where they are known.
    pub(crate) fn rates(&self) -> impl Iterator<Item = (Link, u32)> {
        (self.core.links.iter()).filter_map(|it| Some((it.link, it.estimate.kbps()?)))
    }

    /// The links that lose over a twentieth of their data, each with the 255ths lost.
    pub(crate) fn data_losses(&self, now: Instant) -> impl Iterator<Item = (Link, u8)> {
        let all = self.core.links.iter();
        let losses = all.map(move |it| (it.link, it.estimate.data_loss(now)));
        losses.filter_map(|(link, loss)| (loss > 0.05).then_some((link, (loss * 255.0) as u8)))
    }

    /// When `destination` last confirmed some path to it, and that path's length.
    pub(crate) fn last_word_of(&self, destination: IpAddr) -> Option<(Instant, u8)> {
        let claims = self
            .core
            .rib
            .get(destination)?
            .paths
            .kept()
            .map(|it| &it.claim);
        claims
            .map(|it| (it.confirmed, it.measures.hops.saturating_add(1)))
            .max()
    }

    /// Takes a control message.
    pub fn receive(&mut self, now: Instant, datagram: Datagram<'_>) -> Result<(), Rejected> {
        self.receive_late(now, now, datagram)
    }

    /// Takes a control message that `arrived` before `now`. With the kernel's time for that, a host
    /// that is short of processor time isn't taken for a slow link.
    pub fn receive_late(
        &mut self,
        now: Instant,
        arrived: Instant,
        datagram: Datagram<'_>,
    ) -> Result<(), Rejected> {
        self.advance_to(now);
        self.core.cx.arrived = arrived;
        let outcome = self.dispatch(datagram);
        match outcome {
            Ok(()) => self.core.cx.counters.messages_received += 1,
            Err(_) => self.core.cx.counters.messages_rejected += 1,
        }
        self.finish();
        outcome
    }

    fn dispatch(&mut self, Datagram { from, ttl, bytes }: Datagram<'_>) -> Result<(), Rejected> {
        let Core { cx, links, .. } = &mut self.core;
        if self.stopped || !cx.is_up(from.interface) {
            return Err(Rejected::OutOfService);
        }
        let Frame { sender, message } = Frame::decode(bytes, Family::of(cx.address))?;
        let echo = match &message {
            Message::Receipt(receipt) => receipt.echo,
            _ => None,
        };
        if links.disputes(cx, from, sender, echo) {
            if let Message::Request(request) = message {
                self.discovery
                    .admission
                    .hold(from, sender.map(|it| it.boot), ttl, request);
            }
            return Err(Rejected::Disputed);
        }
        let is_newcomer = self.heard(from, sender)? && !matches!(message, Message::Request(_));
        let Core { cx, links, .. } = &mut self.core;
        match sender {
            Some(sender) if sender.leaving => {
                let event = links.left(cx, from);
                self.react(event);
                return Ok(());
            }
            Some(sender) if message.describes_sender() => links.described(cx, from, sender),
            _ => {}
        }
        let (core, discovery) = (&mut self.core, &mut self.discovery);
        match message {
            Message::Request(request) => discovery.on_request(core, from, ttl, request),
            Message::Check(check) => discovery.on_check(core, from, ttl, check),
            Message::Reply(reply) => discovery.on_reply(core, from, reply),
            Message::ReplyAck(id) => discovery.replies.on_ack(from, id),
            Message::Probe(probe) => core.links.on_probe(&mut core.cx, from, probe),
            Message::Error(error) => self.on_route_error(from, error),
            Message::Receipt(receipt) => self.on_receipt(from, &receipt),
            Message::Update(update) => discovery.on_update(core, from, update),
            Message::Hello(hello) => self.on_hello(from, hello),
        }
        if is_newcomer {
            self.core.cx.note_change();
            self.discovery.greet(&mut self.core.cx, from);
        }
        Ok(())
    }

    /// Notes a message's sender. True if it is new here, has restarted or is back.
    fn heard(&mut self, link: Link, sender: Option<Sender>) -> Result<bool, Rejected> {
        let ended = self.core.links.admit(&self.core.cx, link, sender)?;
        let is_new = ended.is_some();
        if let Some(ended) = ended {
            self.react(ended);
            if self.core.links.begin_run(&mut self.core.cx, link, sender) {
                self.discovery.admission.reset_allowance(link);
                self.discovery.replay_held(&mut self.core, link);
            }
        }
        Ok(self.core.links.heard(&self.core.cx, link, sender) || is_new)
    }

    /// Takes anything else that the host saw.
    pub fn handle(&mut self, now: Instant, event: Event) {
        self.advance_to(now);
        if self.stopped {
            return;
        }
        let Core { cx, links, rib, .. } = &mut self.core;
        match event {
            Event::Timer => {
                while let Some(timer) = self.core.cx.timers.pop_due(self.core.cx.now) {
                    self.on_timer(timer);
                    self.resume_data();
                    self.drop_retired();
                }
            }
            Event::Unrouted { packet, transit } => self.on_unrouted(packet, transit),
            Event::Sent { to, packet } => self.on_sent(to, packet),
            Event::Received { from, packet, fate } => self.on_received(from, &packet, fate),
            Event::Overrun => cx.overrun = Some(cx.now),
            Event::KernelAnswered(link) => {
                let event = links.on_kernel_answer(cx, link);
                self.react(event);
            }
            Event::Radio(link, reading) => {
                let event = links.on_reading(cx, link, reading);
                self.react(event);
            }
            Event::Position(fix) => cx.position = fix.and_then(|fix| Sighting::of(fix, cx.now)),
            Event::Charge(charge) => cx.set_charge(charge),
            Event::Discover(destination) => self.discovery.discover(&mut self.core, destination),
            Event::InterfaceDown(interface) => {
                cx.set_up(interface, false);
                let events = links.interface_down(interface);
                self.react(events);
            }
            Event::InterfaceUp(interface) => {
                cx.set_up(interface, true);
                self.announce();
            }
            Event::Cables(cables) => {
                cx.addresses.cables = cables;
                links.cables_changed(cx);
            }
            Event::Addresses { own, prefixes } => cx.addresses.more = (own, prefixes),
            Event::Shutdown => {
                rib.shut_down(cx, links);
                self.stopped = true;
            }
        }
        self.finish();
    }

    fn on_timer(&mut self, timer: Timer) {
        let (core, discovery) = (&mut self.core, &mut self.discovery);
        let Core { cx, links, .. } = core;
        match timer {
            Timer::Receipt(link) => links.send_receipt(cx, link, None),
            Timer::Link(link) => {
                let event = links.link_due(cx, link);
                self.react(event);
            }
            Timer::Gauge => links.gauge_due(cx),
            Timer::Route(destination) => self.route_due(destination),
            Timer::Search(destination) => discovery.search_due(core, destination),
            Timer::RollCall => discovery.roll_call(core),
            Timer::Request(key) => discovery.request_due(core, key),
            Timer::Ack(link, id) => discovery.ack_due(core, link, id),
            Timer::Detour(destination) => self.detours.due(core, destination),
            Timer::Update => discovery.update_due(core),
            Timer::Hello => {
                if cx.is_hello_due() {
                    self.send_hello();
                }
            }
            Timer::Cache => core.cache.sweep(cx),
        }
    }

    /// Looks after a route: often while it is in use, and otherwise when something in it expires.
    fn route_due(&mut self, destination: IpAddr) {
        self.own_forwarding.check(&mut self.core, destination);
        self.reconsider(destination, Cause::Measures);
        let core = &mut self.core;
        if !(core.rib.get(destination)).is_some_and(|route| route.is_in_use(&core.cx)) {
            return core.rib.retire_if_idle(&core.cx, destination);
        }
        self.discovery.audit(core, destination);
        for link in self.discovery.keep_alive(core, destination) {
            self.path_broke(destination, link, None, Cause::ChecksUnanswered);
        }
        let Core { cx, links, rib, .. } = &mut self.core;
        rib.report_changes(cx, links, destination);
        self.detours.watch(&mut self.core, destination);
        self.discovery.improve(&mut self.core, destination);
    }

    fn reconsider(&mut self, destination: IpAddr, cause: Cause) {
        (self.discovery).reconsider(&mut self.core, destination, cause);
    }

    fn drop_retired(&mut self) {
        for destination in self.core.rib.take_retired() {
            self.own_forwarding.retire(destination);
            self.detours.retire(destination);
            self.discovery.retire(&self.core, destination);
        }
    }

    /// Ends the handling of one input.
    fn finish(&mut self) {
        self.resume_data();
        self.drop_retired();
        let Core { cx, links, rib, .. } = &mut self.core;
        rib.flush_errors(cx, links);
    }

    /// Changes the settings. Routes and neighbours stay.
    pub fn reconfigure(&mut self, now: Instant, settings: Settings) {
        self.advance_to(now);
        self.core.cx.settings = settings;
        if !self.stopped {
            self.announce();
        }
    }

    /// The next thing that the host must do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.core.cx.next_action()
    }

    /// When [`Event::Timer`] is due. An idle node has no deadline.
    pub fn deadline(&self) -> Option<Instant> {
        self.core.cx.timers.next().filter(|_| !self.stopped)
    }

    fn advance_to(&mut self, now: Instant) {
        self.core.cx.now = self.core.cx.now.max(now);
        self.core.cx.arrived = self.core.cx.now;
    }
}
