//! An engine for each address family: starting one, keeping it abreast of the interfaces, and
//! stopping it.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;

use ipnet::IpNet;
use tracing::{info, warn};

use super::gate::{self, Guard};
use super::node::Node;
use super::side::Side;
use super::state::StateFile;
use crate::control::InterfaceState;
use crate::engine::{self, Engine, Event, InterfaceId, Setup};
use crate::linux::{clock, wired};
use crate::networks::exits::Exits;
use crate::networks::gossip::Gossip;
use crate::wire::Family;

/// An engine, and what it has been told of the host.
pub(super) struct Running {
    pub family: Family,
    pub engine: Engine,
    pub guard: Guard,
    pub gossip: Gossip,
    pub exits: Exits,
    pub state_file: StateFile,
    /// One for each interface. The engine has those without an address as down.
    sides: Vec<Option<Side>>,
}

impl Node {
    /// The engine that speaks for the node as a whole: IPv4's, if there is one.
    pub fn primary(&self) -> Option<&Running> {
        self.running.iter().next()
    }

    /// Tells the engines what has become of the interfaces. New addresses need a new engine.
    pub fn follow_interfaces(&mut self) {
        for family in Family::ALL {
            let sides = self.host.interfaces.iter().map(|it| it.sides[family]);
            let sides: Vec<_> = sides.collect();
            let addresses = |side: &Option<Side>| side.map(|it| (it.network, it.source));
            let is_current = self.running[family].as_ref().is_some_and(|running| {
                (running.sides.iter().map(addresses)).eq(sides.iter().map(addresses))
            });
            if !is_current {
                self.stop_engine(family);
                if let Some(address) = self.host.identity(family) {
                    self.start_engine(address, &sides);
                    self.sense_afresh();
                }
            }
            self.follow_states(family, &sides);
            self.tell_addresses(family);
        }
    }

    fn follow_states(&mut self, family: Family, sides: &[Option<Side>]) {
        let is_primary = self.primary().is_some_and(|it| it.family == family);
        let Some(running) = &mut self.running[family] else {
            return;
        };
        let before = std::mem::replace(&mut running.sides, sides.to_vec());
        let changes = self.host.interfaces.iter().zip(before.iter().zip(sides));
        for (id, (interface, sides)) in (0..).map(InterfaceId).zip(changes) {
            let (name, (Some(was), Some(is))) = (&interface.name, sides) else {
                continue;
            };
            let (was, now) = (was.state, clock::now());
            match is.state {
                state if state == was => continue,
                InterfaceState::NoAddress => {
                    warn!("{name} has lost its {family} address; waiting for it");
                }
                InterfaceState::Tentative => info!(
                    "waiting for {name}'s IPv6 address; `ip address` shows `dadfailed` if another \
                     node has it"
                ),
                InterfaceState::Up if is_primary => info!("{name} is back"),
                InterfaceState::Up => info!("{name} is back for {family}"),
                // One line is enough for what happens to both families.
                _ if !is_primary => {}
                InterfaceState::Down => warn!("{name} is down or has no carrier; waiting for it"),
                InterfaceState::Missing => warn!("{name} is gone; waiting for it"),
            }
            if is.state == InterfaceState::Up {
                running.engine.handle(now, Event::InterfaceUp(id));
                running.gossip.catch_up(now);
            } else if was == InterfaceState::Up {
                running.engine.handle(now, Event::InterfaceDown(id));
            }
        }
    }

    /// Tells an engine which addresses are this node's, and which the mesh's.
    pub fn tell_addresses(&mut self, family: Family) {
        let addresses = &self.host.addresses;
        let own = addresses.own.iter().copied();
        let own = own.filter(|&it| family.has(it) && addresses.is_in_mesh(it));
        let prefixes = addresses.meshes.iter().copied();
        let event = Event::Addresses {
            own: own.collect(),
            prefixes: prefixes.filter(|it| family.has(it.addr())).collect(),
        };
        self.tell(family, event);
    }

    fn start_engine(&mut self, address: IpAddr, sides: &[Option<Side>]) {
        let names: Vec<_> = self.host.interfaces.iter().map(|it| &*it.name).collect();
        let all = || names.iter().zip(sides);
        let used = all().filter_map(|(name, side)| Some(format!("{name} ({})", (*side)?.network)));
        info!(
            "routing on {} with the profile {}",
            used.collect::<Vec<_>>().join(", "),
            self.config.profile
        );
        let interfaces = all().map(|(&name, side)| engine::Interface {
            name: name.to_owned(),
            network: side.map_or(IpNet::from(address), |it| it.network),
        });
        // The standard library keys its hashers from the kernel's random source.
        let seed = || RandomState::new().hash_one(address);
        let state_file = StateFile::of(address);
        let setup = Setup {
            address,
            interfaces: interfaces.collect(),
            settings: self.config.settings.clone(),
            seed: seed(),
            sequence: state_file.load(),
        };
        let (now, ids) = (clock::now(), || (0..).map(InterfaceId));
        let mut engine = Engine::new(setup, now);
        for (id, _) in ids().zip(sides).filter(|(_, side)| side.is_none()) {
            engine.handle(now, Event::InterfaceDown(id));
        }
        let cables = ids().zip(wired::which(&names)).filter(|it| it.1);
        engine.handle(now, Event::Cables(cables.map(|it| it.0).collect()));

        let sources = sides
            .iter()
            .map(|side| side.map_or(address, |it| it.source));
        let state = InterfaceState::Up;
        let as_up = |side: &Option<Side>| side.map(|side| Side { state, ..side });
        let family = Family::of(address);
        self.running[family] = Some(Running {
            family,
            engine,
            guard: gate::new_guard(&self.config.keys, sources.collect()),
            gossip: Gossip::new(address, self.networks.tunnel_id, seed(), now),
            exits: Exits::default(),
            state_file,
            sides: sides.iter().map(as_up).collect(),
        });
    }

    /// Tells the neighbours, and removes every route of the family.
    pub fn stop_engine(&mut self, family: Family) {
        let Some(running) = &mut self.running[family] else {
            return;
        };
        for message in running.gossip.farewell(clock::now()) {
            self.broadcast_bulletin(family, &message);
        }
        self.tell(family, Event::Shutdown);
        self.running[family] = None;
        self.searches = Default::default();
        let routed = self
            .host
            .routes
            .keys()
            .copied()
            .filter(|&it| family.has(it));
        for destination in routed.collect::<Vec<_>>() {
            self.host.set_route(destination, Vec::new(), clock::now());
        }
    }

    /// Stops every engine.
    pub fn stop(&mut self) {
        Family::ALL.into_iter().for_each(|it| self.stop_engine(it));
    }
}
