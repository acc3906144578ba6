//! The engine joined to its host.

use std::hash::{BuildHasher, RandomState};

use ipnet::IpNet;
use tracing::{info, warn};

use super::address::OwnAddress;
use super::answers::Searches;
use super::bound::Bound;
use super::error::Error;
use super::gate::{self, Guard};
use super::host::Host;
use super::intake::Intake;
use super::motion::Motion;
use super::state::StateFile;
use super::{log, radio};
use crate::config::Config;
use crate::control::{HostCounters, InterfaceState};
use crate::engine::{self, Action, Engine, Event, InterfaceId, Setup};
use crate::linux::clock::{self, Alarm};
use crate::linux::memory;
use crate::linux::poller::Source;
use crate::linux::radio::Watcher;
use crate::time::Instant;

/// An engine, and what it has been told of the host.
pub(super) struct Running {
    pub engine: Engine,
    pub guard: Guard,
    state_file: StateFile,
    interfaces: Vec<(IpNet, InterfaceState)>,
}

pub(super) struct Node {
    pub config: Config,
    /// None until an interface has an address.
    pub running: Option<Running>,
    pub intake: Intake,
    pub searches: Searches,
    pub bound: Bound,
    pub counters: HostCounters,
    pub started: Instant,
    pub radios: Option<Watcher>,
    pub address: OwnAddress,
    pub motion: Motion,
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
            info!("waiting for {name} to appear with an IPv4 address");
        }
        let mut node = Self {
            motion: Motion::start(&config.sensors),
            config,
            running: None,
            intake: Intake::new(),
            searches: Searches::default(),
            bound: Bound::default(),
            counters: HostCounters::default(),
            started,
            radios,
            address,
            alarm,
            host,
        };
        node.follow_interfaces();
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
        if ready.has(Source::Tap) {
            self.taps_reported();
        }
        if ready.has(Source::Tap) || self.tap_deadline().is_some_and(|due| due <= now) {
            self.drain_taps();
        }
        if ready.has(Source::Port) || ready.has(Source::Witness) {
            unfinished |= self.read_messages();
        }
        if ready.has(Source::Trap) {
            unfinished |= self.read_trap();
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
            self.drain_taps();
            self.follow_guard();
            self.tell(Event::Timer);
        }
        unfinished
    }

    /// Has the poller woken at the next deadline.
    pub fn set_alarm(&mut self) {
        let deadlines = [
            self.engine_deadline(),
            self.tap_deadline(),
            self.motion.deadline(),
        ]
        .into_iter()
        .flatten();
        let next = deadlines.fold(self.host.schedule.due_at(), Instant::min);
        if let Err(error) = self.alarm.set(next) {
            warn!("can't set the timer: {error}");
        }
    }

    fn engine_deadline(&self) -> Option<Instant> {
        let Running { engine, guard, .. } = self.running.as_ref()?;
        engine.deadline().into_iter().chain(guard.deadline()).min()
    }

    fn tap_deadline(&self) -> Option<Instant> {
        self.host
            .attachments()
            .filter_map(|attachment| attachment.tap.deadline())
            .min()
    }

    /// Gives the engine an event, and carries out what follows from it.
    pub fn tell(&mut self, event: Event) {
        if let Some(running) = &mut self.running {
            running.engine.handle(clock::now(), event);
        }
        self.act();
    }

    /// Carries out the engine's actions, each before the next.
    pub fn act(&mut self) {
        let Some(running) = &mut self.running else {
            return;
        };
        let now = clock::now();
        while let Some(action) = running.engine.poll_action() {
            match action {
                Action::Send { to, ttl, bytes } => {
                    // The seal covers the time to live, and the kernel sends none below 1.
                    let bytes = running.guard.seal(now, to, ttl.max(1), bytes);
                    self.host.send(to, ttl, &bytes, now);
                }
                Action::ProbeKernel(link) => {
                    self.host
                        .interface(link.interface)
                        .inspect(|it| it.probe(link.address));
                }
                Action::SetRoute {
                    destination,
                    next_hops,
                } => {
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
                    self.searches.conclude(&notice, &running.engine);
                }
            }
        }
        self.release_bound();
    }

    fn reconcile(&mut self) {
        self.counters.reconciliations += 1;
        self.host.preferred = self.address.network();
        let placed = self.address.place(&mut self.host.netlink);
        if let Err(error) = self.host.reconcile(clock::now()).and(placed) {
            warn!("{error}");
            self.host.schedule.retry();
        }
        memory::trim();
        self.follow_interfaces();
    }

    /// Tells the engine what has become of the interfaces. New addresses need a new engine.
    fn follow_interfaces(&mut self) {
        let present = self
            .host
            .interfaces
            .iter()
            .map(|interface| interface.network);
        let told = self.running.iter().flat_map(|running| &running.interfaces);
        if !present.eq(told.map(|(network, _)| *network)) {
            self.stop_engine();
            self.start_engine();
            self.sense_afresh();
        }
        let Some(running) = &mut self.running else {
            return;
        };
        let pairs = self.host.interfaces.iter().zip(&mut running.interfaces);
        for (id, (interface, (_, told))) in (0..).map(InterfaceId).zip(pairs) {
            let (name, was) = (&interface.name, std::mem::replace(told, interface.state));
            match interface.state {
                state if state == was => continue,
                InterfaceState::Up => info!("{name} is back"),
                InterfaceState::Down => warn!("{name} is down or has no carrier; waiting for it"),
                InterfaceState::NoAddress => warn!("{name} has lost its address; waiting for it"),
                InterfaceState::Missing => warn!("{name} is gone; waiting for it"),
            }
            if interface.state == InterfaceState::Up {
                running.engine.handle(clock::now(), Event::InterfaceUp(id));
            } else if was == InterfaceState::Up {
                running
                    .engine
                    .handle(clock::now(), Event::InterfaceDown(id));
            }
        }
        self.act();
    }

    fn start_engine(&mut self) {
        let Some(address) = self.host.identity() else {
            return;
        };
        let interfaces: Vec<_> = (self.host.interfaces.iter())
            .map(|it| engine::Interface {
                name: it.name.clone(),
                network: it.network,
            })
            .collect();
        let names: Vec<_> = interfaces
            .iter()
            .map(|it| format!("{} ({})", it.name, it.network))
            .collect();
        info!(
            "routing on {} with the profile {}",
            names.join(", "),
            self.config.profile
        );

        let state_file = StateFile::of(address);
        let told = interfaces
            .iter()
            .map(|it| (it.network, InterfaceState::Up))
            .collect();
        let sources = interfaces.iter().map(|it| it.network.addr()).collect();
        let guard = gate::new_guard(&self.config.keys, sources);
        let setup = Setup {
            address,
            interfaces,
            settings: self.config.settings.clone(),
            // The standard library keys its hashers from the kernel's random source.
            seed: RandomState::new().hash_one(address),
            sequence: state_file.load(),
        };
        let engine = Engine::new(setup, clock::now());
        self.running = Some(Running {
            engine,
            guard,
            state_file,
            interfaces: told,
        });
    }

    /// Tells the neighbours, and removes every route.
    pub fn stop_engine(&mut self) {
        self.tell(Event::Shutdown);
        self.running = None;
        self.searches = Searches::default();
        for destination in std::mem::take(&mut self.host.routes).into_keys() {
            self.host.install(destination);
        }
    }

    /// Takes on the settings of `config`. Routes and waiting packets stay.
    pub fn reconfigure(&mut self, config: Config) {
        let fixed = |config: &Config| (config.interfaces.clone(), config.log_level);
        if fixed(&config) != fixed(&self.config) {
            warn!("`interfaces` and `log_level` change only when manetd is restarted");
        }
        if (config.cell(), config.address) != (self.config.cell(), self.config.address) {
            warn!("the cell and the address change only when manetd is restarted");
        }
        self.set_keys(config.keys);
        self.change_sensors(config.sensors);
        self.config.profile = config.profile;
        self.config.settings = config.settings;
        self.host.keep_whole = self.config.settings.data_cache;
        if let Some(running) = &mut self.running {
            running
                .engine
                .reconfigure(clock::now(), self.config.settings.clone());
        }
        self.reconcile();
        info!(
            "reloaded the configuration; the profile is {}",
            self.config.profile
        );
    }
}
