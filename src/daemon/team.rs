//! Surveys, traces and names joined to the host, to `manetctl` and to the host's resolver.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;
use std::{fs, net::IpAddr};

use tokio::sync::oneshot;
use tracing::{debug, warn};

use super::error::Error;
use super::node::Node;
use super::running::Running;
use crate::config::Config;
use crate::control::server::Call;
use crate::diagnostics::{self, Answer, Identity, Local, Output, Question};
use crate::engine::{Event, InterfaceId, Link};
use crate::linux::resolver::{Need, Resolver};
use crate::linux::{Mac, battery, clock};
use crate::time::{Instant, millis, within};
use crate::wire::{Family, Name};

/// How old the team's picture of this node may be.
const DESCRIBE_EVERY: Duration = millis(100);

/// Who waits for an answer.
pub(super) enum Asker {
    Control(Call),
    Resolver(oneshot::Sender<Vec<IpAddr>>),
    /// Asked only so that the names become known.
    Nobody,
}

pub(super) struct Team {
    pub protocol: diagnostics::Diagnostics<Asker>,
    pub resolver: Resolver,
    described: Option<Instant>,
    /// The resolver needs all names, as soon as there is an interface to ask through.
    wants_names: bool,
}

impl Team {
    /// The host's lock must be held, since this undoes what another daemon did to the resolver.
    pub fn start(config: &Config) -> Result<Self, Error> {
        let resolver = Resolver::start(&config.interfaces, !config.no_resolver);
        Ok(Self {
            protocol: diagnostics::Diagnostics::new(RandomState::new().hash_one(0)),
            resolver: resolver.map_err(Error::trying_to("start a thread"))?,
            described: None,
            wants_names: false,
        })
    }
}

impl Node {
    pub fn name(&self) -> Option<Name> {
        let host = || fs::read_to_string("/proc/sys/kernel/hostname").ok();
        (self.config.name.clone()).or_else(|| Name::from_host_name(&host()?))
    }

    /// Tells the team what this node is now.
    fn describe(&mut self, now: Instant) {
        if within(self.team.described, DESCRIBE_EVERY, now) {
            return;
        }
        let addresses = &self.host.addresses;
        let side = |running: &Running| {
            let (status, family) = (running.engine.status(now), running.family);
            let own = addresses.own.iter().copied();
            let interfaces = (0..).map(InterfaceId).zip(&self.host.interfaces);
            let usable = interfaces.filter(|(_, it)| it.usable(family).is_some());
            Identity {
                address: status.address,
                aliases: own.filter(|&it| addresses.is_in_mesh(it)).collect(),
                meshes: addresses.meshes.clone(),
                interfaces: usable.map(|(id, _)| id).collect(),
                drops: !status.forwarding,
            }
        };
        let status = self.primary().map(|running| running.engine.status(now));
        let local = Local {
            name: self.name(),
            identities: self.running.iter().map(side).collect(),
            charge: (status.as_ref().map(|it| it.charge)).filter(|&it| it < battery::FULL),
            position: status.and_then(|it| it.position),
        };
        self.team.protocol.set_local(local);
        self.team.described = Some(now);
    }

    /// For when the node's addresses or its name may have changed.
    pub fn describe_afresh(&mut self) {
        self.team.described = None;
        self.describe(clock::now());
        self.list_names();
        let is_usable = |running: &Running| {
            let mut interfaces = self.host.interfaces.iter();
            interfaces.any(|it| it.usable(running.family).is_some())
        };
        if self.team.wants_names && self.running.iter().any(is_usable) {
            self.team.wants_names = false;
            self.ask_team(Question::Nodes, Asker::Nobody);
        }
    }

    fn list_names(&self) {
        (self.team.resolver).set_entries(|| self.team.protocol.entries());
    }

    pub fn ask_team(&mut self, question: Question, asker: Asker) {
        let now = clock::now();
        self.describe(now);
        self.team.protocol.ask(now, question, asker);
        self.follow_team();
    }

    pub fn serve_resolver(&mut self, need: Need) {
        match need {
            Need::Addresses(name, reply) => {
                self.ask_team(Question::Resolve(name), Asker::Resolver(reply));
            }
            Need::NameOf(address, reply) => _ = reply.send(self.team.protocol.name_of(address)),
            Need::AllNames => {
                self.team.wants_names = true;
                self.describe_afresh();
            }
        }
    }

    /// Takes a message that the guard has let through, from the station `via`.
    pub fn deliver_to_team(&mut self, from: Link, via: Option<Mac>, bytes: &[u8]) {
        let now = clock::now();
        self.describe(now);
        if let Err(why) = self.team.protocol.receive(now, from, bytes) {
            return debug!("refused a message from {from}: {why}");
        }
        let interface = self.host.interfaces.get_mut(usize::from(from.interface.0));
        if let Some((interface, mac)) = interface.zip(via) {
            interface.learn(from.address, mac, now);
        }
        // An idle radio is seldom read, and an answer may need its signals.
        self.radios.iter().for_each(|radios| radios.note_traffic());
        self.follow_team();
    }

    /// Does all that the team has decided, and what is due by its deadline.
    pub fn follow_team(&mut self) {
        let now = clock::now();
        if self.team.protocol.deadline().is_some_and(|due| due <= now) {
            self.team.protocol.on_timer(now);
        }
        while let Some(output) = self.team.protocol.poll() {
            match output {
                Output::Send { family, to, bytes } => {
                    self.send(family, to, diagnostics::TTL, bytes)
                }
                Output::Discover(to) => self.tell(Family::of(to), Event::Discover(to)),
                Output::Answer(Asker::Control(call), answer) => self.pass_on(call, answer),
                Output::Answer(Asker::Resolver(reply), Answer::Named(holders)) => {
                    let _ = reply.send(holders.concat());
                }
                Output::Answer(..) => {}
                Output::DuplicateName(name, [one, other]) => warn!(
                    "duplicate name: {one} and {other} are both called {name}. Give one of the two \
                     another with --name"
                ),
                Output::NamesChanged => self.list_names(),
            }
        }
    }
}
