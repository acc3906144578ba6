//! The stack joined to its host. This module only connects the parts, and sets their order.

mod control;
mod reload;

use tracing::{debug, info, warn};

use super::closed::{self, Closed};
use super::error::{Attempt, Error};
use super::host::Host;
use super::host::interfaces::{Interface, Sighting};
use super::host::kernel::watch;
use super::hotspots::Hotspots;
use super::instances::Instances;
use super::intake::Intake;
use super::multicast::Multicast;
use super::names::Names;
use super::networks::{self, Networks};
use super::own_address::OwnAddress;
use super::requests::Requests;
use super::sensors::Sensors;
use super::state::StateFiles;
use super::{Asker, Stack, log, radios, random_seed};
use crate::config::Config;
use crate::diagnostics::Answer;
use crate::engine::Rejected;
use crate::engine::{Event, InterfaceId, Link, Notice};
use crate::linux::clock::{self, Alarm};
use crate::linux::poller::{Poller, Source};
use crate::linux::radio::Watcher;
use crate::linux::resolver::Need;
use crate::linux::{self, Mac, files, sniffer};
use crate::stack::{Output, Protocol, Rejection};
use crate::time::Instant;
use crate::wire::Family;

/// What is read from one socket in one turn. Of control messages, about all that it holds.
const MESSAGES_PER_TURN: usize = sniffer::BACKLOG;
const PACKETS_PER_TURN: usize = 64;

pub struct Node {
    config: Config,
    stack: Stack,
    instances: Instances,
    intake: Intake,
    requests: Requests,
    closed: Option<Closed>,
    networks: Networks,
    hotspots: Hotspots,
    multicast: Multicast,
    names: Names,
    sensors: Sensors,
    radios: Option<Watcher>,
    address: OwnAddress,
    files: StateFiles,
    alarm: Alarm,
    started: Instant,
    reconciliations: u64,
    /// Last, because it holds the lock.
    host: Host,
}

impl Node {
    pub fn start(config: Config) -> Result<Self, Error> {
        let started = clock::now();
        let identity = config.identity.as_ref();
        // The cards are dropped first, so a closed mesh's is in its cell only behind the firewall.
        let mut host;
        let (radios, address);
        if let Some(identity) = identity {
            closed::check_kernel()?;
            let addresses = &identity.member().addresses;
            host = Host::open(&config.interfaces, config.wait, Some(addresses))?;
            host.reconcile(None, config.settings.keeps_packets(), started)?;
            (radios, address) = radios::prepare(&config)?;
        } else {
            (radios, address) = radios::prepare(&config)?;
            host = Host::open(&config.interfaces, config.wait, None)?;
        }
        host.reconcile(address.network(), config.settings.keeps_packets(), started)?;
        let poller = &host.kernel.poller;
        if let Some(radios) = &radios {
            watch(poller, radios, Source::Radio)?;
        }
        let alarm = Alarm::new().trying_to("make a timer")?;
        watch(poller, &alarm, Source::Alarm)?;
        let mut stack = Stack::new(random_seed(), started);
        let closed = identity
            .map(|it| Closed::start(it, &host, &mut stack))
            .transpose()?;
        if closed.is_none() {
            reload::set_keys(&config.keys, &mut stack);
        }
        for name in host.interfaces.awaited() {
            info!("waiting for {name} to appear with an address");
        }
        let mut multicast = Multicast::default();
        multicast.reconcile(&config, &mut host, &mut stack)?;
        let mut node = Self {
            stack,
            instances: Instances::default(),
            intake: Intake::new(),
            requests: Requests::default(),
            closed,
            networks: Networks::new(),
            hotspots: Hotspots::default(),
            multicast,
            names: Names::start(&config)?,
            sensors: Sensors::start(&config.sensors),
            radios,
            address,
            files: StateFiles::open(files::state_folder()).trying_to("start a thread")?,
            alarm,
            started,
            reconciliations: 0,
            host,
            config,
        };
        networks::check_subnets(&node.config.networks.announce, &node.host.scope)?;
        node.follow_interfaces();
        node.plan_networks()?;
        (node.hotspots).reconcile(&node.config, &node.host, &node.stack)?;
        node.names.reconcile(&node.config, &mut node.stack);
        node.act();
        Ok(node)
    }

    /// Tells the neighbours, and removes every route.
    pub fn stop(&mut self) {
        for family in Family::ALL {
            self.stack.stop(clock::now(), family);
        }
        self.act();
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// It is ready when [`Self::step`] has work.
    pub fn poller(&self) -> &Poller {
        &self.host.kernel.poller
    }

    /// Has the poller woken at the next deadline.
    pub fn set_alarm(&mut self) {
        let deadlines = [
            self.stack.deadline(),
            self.capture_deadline(),
            self.sensors.deadline(),
            self.multicast.deadline(),
            self.hotspots.deadline(),
            self.closed.as_ref().and_then(|it| it.tunnels.deadline()),
            self.host.expediting.deadline(),
        ];
        let routine = Instant::min(
            self.host.kernel.schedule.due_at(),
            self.networks.deadline(&self.stack),
        );
        let next = deadlines.into_iter().flatten().fold(routine, Instant::min);
        if let Err(error) = self.alarm.set(next) {
            warn!("can't set the timer: {error}");
        }
    }

    fn capture_deadline(&self) -> Option<Instant> {
        let interfaces = self.host.interfaces.iter();
        interfaces.filter_map(Interface::capture_deadline).min()
    }

    /// Waits until the resolver or a sensor has something, and takes it. It is safe to cancel.
    pub async fn serve_tasks(&mut self) {
        tokio::select! {
            Some(need) = self.names.next_need() => match need {
                Need::NewServers => self.networks.plan_soon(),
                need => self.names.serve(need, &self.config, &mut self.stack),
            },
            () = self.sensors.changed() => self.sense(),
        }
        self.act();
    }

    /// Does all that is ready or due. Returns whether some is left for another turn.
    ///
    /// The order matters. Changes to the host come first, so that nothing is sent by a stale
    /// route. The timer comes last, so that an answer which waits unread is never taken for none.
    pub fn step(&mut self) -> bool {
        let (now, ready) = (clock::now(), self.poller().ready());
        let is_due = |deadline: Option<Instant>| deadline.is_some_and(|due| due <= now);
        let packets_seen = self.intake.counters().packets_seen;
        let mut unfinished = ready.has(Source::Monitor) && self.host.read_events();
        if self.host.kernel.schedule.due_at() <= now {
            self.reconcile();
        }
        if ready.has(Source::Capture) {
            let interfaces = self.host.interfaces.iter_mut();
            let captures = interfaces.filter_map(Interface::capture);
            captures.for_each(|(capture, _)| capture.reported());
        }
        if ready.has(Source::Capture) || is_due(self.capture_deadline()) {
            self.drain_captures();
        }
        if ready.has(Source::Port) || ready.has(Source::Sniffer) {
            self.names
                .follow_host_name(&self.config, &mut self.stack, now);
            unfinished |= self.read_messages();
        }
        if ready.has(Source::NoRoute) {
            // A packet in transit was received before it found no route.
            self.drain_captures();
            unfinished |= self.read(PACKETS_PER_TURN, |it| {
                (it.intake).read_unrouted(it.closed.as_mut(), &mut it.host, &mut it.stack)
            });
        }
        if ready.has(Source::Multicast) {
            for redirect in 0..self.multicast.redirects() {
                unfinished |= self.read(PACKETS_PER_TURN, |it| {
                    (it.multicast).read(redirect, &it.config, &mut it.host, &mut it.stack)
                });
            }
        }
        if ready.has(Source::Hotspot) || is_due(self.hotspots.deadline()) {
            unfinished |= self.hotspots.read(&mut self.stack, now);
            self.hotspots.serve(&mut self.stack, now);
        }
        if self.hotspots.take_arrival() {
            self.multicast.ask_subnets();
        }
        if is_due(self.multicast.deadline()) {
            self.multicast.on_timer(&mut self.stack, now);
        }
        if ready.has(Source::Radio) {
            self.read_radios();
        }
        if let Some(picked) = self.address.settle(now) {
            self.files.store_address(picked);
            self.reconcile();
        }
        self.host.expediting.expire(now);
        if is_due(self.sensors.deadline()) {
            self.sense();
        }
        if is_due(self.stack.deadline()) {
            unfinished |= self.read_messages();
            self.drain_captures();
            self.stack.on_timer(clock::now());
        }
        self.act();
        if self.hotspots.guests.take_change() {
            self.networks.plan_soon();
        }
        if self.networks.needs_plan(&mut self.stack, clock::now()) {
            let planned = self.plan_networks();
            self.retry_if_failed(planned);
            self.act();
        }
        if let Some(closed) = &mut self.closed {
            let (host, stack) = (&mut self.host, &mut self.stack);
            unfinished |=
                ready.has(Source::Introductions) && closed.read(host, stack, clock::now());
            (self.intake.take_callers().into_iter())
                .for_each(|it| closed.tunnels.note_packet(it, now));
            closed.serve(host, stack, clock::now());
        }
        if self.intake.counters().packets_seen != packets_seen {
            self.radios.iter().for_each(Watcher::note_traffic);
        }
        unfinished
    }

    /// Reads up to `most` items, and acts on each before the next. Returns whether more may wait.
    fn read(&mut self, most: usize, read_one: impl Fn(&mut Self) -> bool) -> bool {
        (0..most).all(|_| {
            let there_was_one = read_one(self);
            self.act();
            there_was_one
        })
    }

    fn drain_captures(&mut self) {
        self.intake.drain_captures(&mut self.host, &mut self.stack);
        self.act();
    }

    /// Passes on control messages and what the sniffers show. Returns whether more may wait.
    fn read_messages(&mut self) -> bool {
        let mut unfinished = false;
        for id in self.host.interfaces.ids() {
            let mut emptied = true;
            for family in Family::ALL {
                emptied &= !self.read(MESSAGES_PER_TURN, |it| {
                    (it.intake).read_message(id, family, &mut it.host, &mut it.stack)
                });
            }
            let interface = self.host.interfaces.get_mut(id);
            let taken = interface.map(|it| it.take_sightings(emptied, clock::now()));
            let (sightings, more) = taken.unwrap_or_default();
            for sighting in sightings {
                self.take_sighting(id, sighting);
            }
            unfinished |= more || !emptied;
        }
        unfinished
    }

    fn take_sighting(&mut self, interface: InterfaceId, sighting: Sighting) {
        let (link, now) = (|address| Link { address, interface }, clock::now());
        match sighting {
            // Anyone can send ARP, and only a holder of the key may make a node change its address.
            Sighting::Duplicate(address) if !self.config.is_for_members() => {
                self.address.note_duplicate(address);
            }
            Sighting::Answered(address) => {
                let event = Event::KernelAnswered(link(address));
                self.stack.handle(now, Family::of(address), event);
            }
            Sighting::Duplicate(_) => {}
        }
        self.act();
    }

    fn read_radios(&mut self) {
        let readings = self.radios.as_ref().map(Watcher::take).unwrap_or_default();
        if (self.address).follow_card(readings.first().and_then(|it| it.permanent_mac)) {
            self.host.kernel.schedule.soon();
        }
        // The engine holds the driver's count of frames against its own.
        self.drain_captures();
        radios::report(&readings, &self.host.interfaces, &mut self.stack);
    }

    fn sense(&mut self) {
        let now = clock::now();
        for event in self.sensors.take_events(now) {
            self.stack.handle_all(now, &event);
        }
    }

    /// Carries out the stack's outputs, each before the next.
    fn act(&mut self) {
        while let Some(output) = self.stack.poll() {
            self.carry_out(output, clock::now());
        }
    }

    fn carry_out(&mut self, output: Output<Asker>, now: Instant) {
        let host = &mut self.host;
        match output {
            Output::Transmit(what) => host.transmit(&what, now),
            Output::SetRoute {
                destination,
                next_hops,
            } => host.set_route(destination, next_hops, now),
            Output::Expedite(interface, span) => {
                if let Some(interface) = host.interfaces.get(interface) {
                    host.expediting.extend(interface.name(), now + span);
                }
            }
            // Its sender is WireGuard. The tunnel refuses what waits for the node.
            Output::Refuse(_) if self.closed.is_some() => {}
            Output::Refuse(packet) => host.refuse(&packet, now),
            Output::Store(address, sequence) => self.files.store(address, sequence),
            Output::Stopped(family) => {
                self.requests.abandon(family);
                host.remove_routes(family, now);
            }
            Output::Notice(notice) => {
                log::notice(&notice);
                match notice {
                    Notice::DuplicateAddress(address) => self.address.note_duplicate(address),
                    Notice::NotFound { destination } => {
                        host.note_unreachable(destination);
                        (self.closed.iter_mut())
                            .for_each(|it| it.tunnels.note_unreachable(destination));
                    }
                    _ => {}
                }
                self.requests.conclude(&notice, &self.stack);
            }
            // Nothing is sent to a node because of an announcement.
            Output::Accepted(Protocol::Announcements, ..) => {}
            Output::Accepted(protocol, from, station) => {
                let interface = host.interfaces.get_mut(from.interface);
                if let Some((interface, mac)) = interface.zip(station) {
                    interface.learn(from.address, Mac(mac), now);
                }
                match protocol {
                    Protocol::Routing => host.interfaces.refresh_arp(from, &mut host.kernel, now),
                    // An idle radio is seldom read, and an answer may need its signals.
                    Protocol::Diagnostics => self.radios.iter().for_each(Watcher::note_traffic),
                    _ => {}
                }
            }
            Output::Rejected(from, station, why) => {
                debug!("refused a message from {from}: {why}");
                // A second node with a neighbour's address may never have a message accepted.
                if let Rejection::Routing(Rejected::Disputed) = why
                    && let Some((interface, mac)) =
                        host.interfaces.get_mut(from.interface).zip(station)
                {
                    interface.note_sender(from.address, Mac(mac), now);
                }
            }
            Output::Unauthenticated(from, why) => warn!("{from} {why}"),
            Output::Multicast(packet) => self.multicast.deliver(&packet),
            Output::StationsChanged => {
                let stations = host
                    .enclosure
                    .as_mut()
                    .map(|it| it.set_stations(self.stack.stations()));
                if let Some(Err(error)) = stations {
                    host.kernel
                        .schedule
                        .failed("let a neighbor through the firewall", &error);
                }
            }
            Output::RevocationsChanged => {
                if let Some(closed) = &mut self.closed {
                    closed.follow_revocations(&self.stack, &self.files);
                    closed.serve(host, &mut self.stack, now);
                }
            }
            Output::NetworksChanged => self.networks.plan_soon(),
            Output::Answer(Asker::Control(call), answer) => {
                (self.requests).pass_on(call, answer, &host.scope, &mut self.stack);
            }
            Output::Answer(Asker::Resolver(reply), Answer::Named(holders)) => {
                let _ = reply.send(holders.concat());
            }
            Output::Answer(..) => {}
            Output::DuplicateName(name, [one, other]) => warn!(
                "duplicate name: {one} and {other} are both called {name}. Give one of the two \
                 another with --name"
            ),
            Output::NamesChanged => {
                self.names.list(&self.stack);
                log::set_names(crate::control::Names::of(
                    &self.stack.diagnostics().roster(now),
                ));
            }
        }
    }

    fn reconcile(&mut self) {
        let placed = self.address.place(&mut self.host.kernel.netlink);
        let reconciled = self.reconcile_host();
        let carried = (self.multicast).reconcile(&self.config, &mut self.host, &mut self.stack);
        let planned = self.plan_networks();
        let watched = (self.hotspots).reconcile(&self.config, &self.host, &self.stack);
        self.retry_if_failed(
            reconciled
                .and(placed)
                .and(planned)
                .and(carried)
                .and(watched),
        );
        self.names.reconcile(&self.config, &mut self.stack);
        self.act();
        linux::trim_heap();
    }

    fn retry_if_failed(&mut self, outcome: Result<(), Error>) {
        if let Err(error) = outcome {
            log::warn_throttled(error);
            self.host.kernel.schedule.retry(clock::now());
        }
    }

    fn reconcile_host(&mut self) -> Result<(), Error> {
        self.reconciliations += 1;
        let (preferred, keep_whole) =
            (self.address.network(), self.config.settings.keeps_packets());
        let outcome = self.host.reconcile(preferred, keep_whole, clock::now());
        self.follow_interfaces();
        outcome.and(
            self.closed
                .iter_mut()
                .try_for_each(|it| it.reconcile(&self.host)),
        )
    }

    fn follow_interfaces(&mut self) {
        for family in Family::ALL {
            let each = self.host.interfaces.iter();
            let bindings = Vec::from_iter(each.map(|it| (it.name().into(), it.binding(family))));
            let (scope, stack) = (&self.host.scope, &mut self.stack);
            if (self.instances).follow(family, bindings, scope, &self.config, &self.files, stack) {
                self.sensors.repeat();
                self.sense();
            }
        }
        self.act();
    }

    /// Makes the plan for subnets and gateways, has the host follow it, and announces what the
    /// host then offers.
    fn plan_networks(&mut self) -> Result<(), Error> {
        self.hotspots.review(&mut self.stack, clock::now());
        let (host, servers) = (&mut self.host, self.names.own_servers());
        let guests = &mut self.hotspots.guests;
        let outcome =
            (self.networks).plan(&self.config, &servers, guests, host, &mut self.stack)?;
        let followed = match self.host.tunnel.set_plan(&outcome.plan) {
            true => self.reconcile_host(),
            false => Ok(()),
        };
        (self.networks).adopt(outcome, &mut self.host, &mut self.stack);
        if self.hotspots.guests.take_change() {
            self.networks.plan_soon();
        }
        self.names
            .set_upstream(self.networks.dns(), self.networks.dns_relay());
        followed
    }
}
