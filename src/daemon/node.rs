//! The engines joined to their host.

use tracing::{info, warn};

use super::address::OwnAddress;
use super::answers::Searches;
use super::bound::Bound;
use super::error::Error;
use super::host::Host;
use super::intake::Intake;
use super::motion::Motion;
use super::multicast::Multicast;
use super::networks::Networks;
use super::running::Running;
use super::team::Team;
use super::{gate, log, radio};
use crate::config::Config;
use crate::control::HostCounters;
use crate::engine::{self, Action, Event};
use crate::linux::clock::{self, Alarm};
use crate::linux::memory;
use crate::linux::poller::Source;
use crate::linux::radio::Watcher;
use crate::time::Instant;
use crate::wire::{Family, PerFamily};

pub(super) struct Node {
    pub config: Config,
    /// A family has none until an interface has an address of it.
    pub running: PerFamily<Running>,
    pub intake: Intake,
    pub searches: Searches,
    pub bound: Bound,
    pub networks: Networks,
    pub counters: HostCounters,
    /// Of every kind of message, before the seal. The engines count only their own.
    pub control_bytes: u64,
    pub started: Instant,
    pub radios: Option<Watcher>,
    pub address: OwnAddress,
    pub motion: Motion,
    pub multicast: Multicast,
    pub team: Team,
    alarm: Alarm,
    pub host: Host,
}

impl Node {
    pub fn start(config: Config) -> Result<Self, Error> {
        let started = clock::now();
        let (radios, address) = radio::prepare(&config)?;
        let mut host = Host::open(&config.interfaces, config.wait, config.settings.data_cache)?;
        host.preferred = address.network();
        host.reconcile(started)?;
        if let Some(radios) = &radios {
            let watched = host.poller.watch(radios, Source::Radio);
            watched.map_err(Error::trying_to("watch the radios"))?;
        }
        let timer = Error::trying_to("make a timer");
        let alarm = Alarm::new().map_err(&timer)?;
        host.poller.watch(&alarm, Source::Alarm).map_err(&timer)?;
        gate::log_keys(&config.keys);
        for name in &host.awaited {
            info!("waiting for {name} to appear with an address");
        }
        let mut multicast = Multicast::new();
        multicast.reconcile(&config, &mut host)?;
        let mut node = Self {
            multicast,
            motion: Motion::start(&config.sensors),
            team: Team::start(&config)?,
            config,
            running: PerFamily::default(),
            intake: Intake::new(),
            searches: Searches::default(),
            bound: Bound::default(),
            networks: Networks::new(),
            counters: HostCounters::default(),
            control_bytes: 0,
            started,
            radios,
            address,
            alarm,
            host,
        };
        node.check_subnets(&node.config.networks.announce)?;
        node.follow_interfaces();
        node.plan_networks()?;
        node.describe_afresh();
        Ok(node)
    }

    /// Does all that is ready or due. Returns whether some is left for another turn.
    ///
    /// The order matters. Changes to the host come first, so that nothing is sent by a stale
    /// route. The timer comes last, so that an answer which waits unread is never taken for none.
    pub fn step(&mut self) -> bool {
        let now = clock::now();
        let ready = self.host.poller.ready();
        let timer_due = |node: &Self| node.engine_deadline().is_some_and(|due| due <= now);
        let mut unfinished = ready.has(Source::Monitor) && self.host.read_news();
        if self.host.schedule.due_at() <= now {
            self.reconcile();
        }
        if ready.has(Source::Capture) {
            self.captures_reported();
        }
        if ready.has(Source::Capture) || self.capture_deadline().is_some_and(|due| due <= now) {
            self.drain_captures();
        }
        if ready.has(Source::Port) || ready.has(Source::Sniffer) {
            unfinished |= self.read_messages();
        }
        if ready.has(Source::NoRoute) {
            unfinished |= self.read_no_route();
        }
        if ready.has(Source::Multicast) {
            unfinished |= self.read_multicast();
        }
        if self
            .multicast
            .caster
            .deadline()
            .is_some_and(|due| due <= now)
        {
            unfinished |= self.multicast_timer();
        }
        if ready.has(Source::Radio) {
            self.read_radios();
        }
        if self.address.settle(now) {
            self.reconcile();
        }
        if self.motion.deadline().is_some_and(|due| due <= now) {
            self.sense();
        }
        if timer_due(self) {
            unfinished |= self.read_messages();
            self.drain_captures();
            Family::ALL.into_iter().for_each(|it| self.follow_guard(it));
            self.tell_all(Event::Timer);
        }
        if self.tend_networks(clock::now()) {
            self.host.schedule.soon();
        }
        self.follow_team();
        unfinished
    }

    /// Has the poller woken at the next deadline.
    pub fn set_alarm(&mut self) {
        let deadlines = [
            self.engine_deadline(),
            self.capture_deadline(),
            self.motion.deadline(),
            self.multicast.caster.deadline(),
            self.networks_deadline(),
            self.team.protocol.deadline(),
        ]
        .into_iter()
        .flatten();
        let next = deadlines.fold(self.host.schedule.due_at(), Instant::min);
        if let Err(error) = self.alarm.set(next) {
            warn!("can't set the timer: {error}");
        }
    }

    fn engine_deadline(&self) -> Option<Instant> {
        let each = self.running.iter();
        let each = each.flat_map(|it| [it.engine.deadline(), it.guard.deadline()]);
        each.flatten().min()
    }

    fn capture_deadline(&self) -> Option<Instant> {
        self.host
            .attachments()
            .filter_map(|attachment| attachment.capture.deadline())
            .min()
    }

    /// Gives one engine an event, and carries out what follows from it.
    pub fn tell(&mut self, family: Family, event: Event) {
        if let Some(running) = &mut self.running[family] {
            running.engine.handle(clock::now(), event);
        }
        self.act();
    }

    /// The same for every engine.
    pub fn tell_all(&mut self, event: Event) {
        for running in self.running.iter_mut() {
            running.engine.handle(clock::now(), event.clone());
        }
        self.act();
    }

    /// Carries out the engines' actions, each before the next.
    pub fn act(&mut self) {
        for family in Family::ALL {
            let next = |running: &mut Running| running.engine.poll_action();
            while let Some(action) = self.running[family].as_mut().and_then(next) {
                self.carry_out(family, action);
            }
        }
        self.release_bound();
    }

    fn carry_out(&mut self, family: Family, action: Action) {
        let (Some(running), now) = (&mut self.running[family], clock::now()) else {
            return;
        };
        match action {
            Action::Send { to, ttl, bytes } => self.send(family, to, ttl, bytes),
            Action::ProbeKernel(link) => {
                self.host
                    .interface(link.interface)
                    .inspect(|it| it.probe(link.address));
            }
            Action::SetRoute {
                destination,
                next_hops,
            } => {
                self.team.protocol.note_route(now, destination, &next_hops);
                self.host.set_route(destination, next_hops, now);
            }
            Action::Release(packet) => self.host.release(&packet),
            Action::Refuse(packet) => self.host.refuse(&packet, now),
            Action::Store(sequence) => running.state_file.store(sequence),
            Action::Notice(notice) => {
                log::notice(&notice);
                if let engine::Notice::DuplicateAddress(address) = notice {
                    self.address.note_twin(address);
                }
                if let engine::Notice::NotFound { destination } = notice
                    && running.exits.not_found(destination)
                {
                    self.host.schedule.soon();
                }
                self.searches.conclude(&notice, &running.engine);
            }
            other => log::lasting(format_args!("the daemon can't carry out {other:?}")),
        }
    }

    pub fn reconcile(&mut self) {
        self.counters.reconciliations += 1;
        self.host.preferred = self.address.network();
        let placed = self.address.place(&mut self.host.netlink);
        let reconciled = self.host.reconcile(clock::now());
        self.follow_interfaces();
        let carried = self.multicast.reconcile(&self.config, &mut self.host);
        if let Err(error) = reconciled
            .and(placed)
            .and(self.plan_networks())
            .and(carried)
        {
            log::lasting(error);
            self.host.schedule.retry();
        }
        memory::trim();
        self.describe_afresh();
    }
}
