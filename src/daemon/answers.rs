//! Answers to `manetctl`.

use std::net::IpAddr;

use super::interface::Interface;
use super::node::Node;
use crate::control::server::{Call, Caller};
use crate::control::{InterfaceReport, InterfaceState, Request, Status};
use crate::engine::{Engine, Event, Notice, RouteReport};
use crate::linux::clock;
use crate::linux::radio::Watcher;

/// Callers that wait for the end of a search. The control socket bounds their number.
#[derive(Default)]
pub(super) struct Searches(Vec<(IpAddr, Caller)>);

impl Searches {
    /// Answers those whose search `notice` ends.
    pub fn conclude(&mut self, notice: &Notice, engine: &Engine) {
        let (Notice::Found { destination, .. } | Notice::NotFound { destination }) = notice else {
            return;
        };
        for (_, caller) in self.0.extract_if(.., |(sought, _)| sought == destination) {
            match routes(engine, Some(*destination)).first() {
                Some(route) if matches!(notice, Notice::Found { .. }) => caller.answer(route),
                _ => caller.refuse(format!(
                    "no route to {destination} was found: check that it is on, runs manetd, and \
                     is in range of some node"
                )),
            }
        }
    }
}

fn routes(engine: &Engine, only: Option<IpAddr>) -> Vec<RouteReport> {
    let mut routes = engine.routes(clock::now());
    routes.retain(|route| only.is_none_or(|only| only == route.destination));
    routes
}

impl Node {
    pub fn answer(&mut self, Call { request, caller }: Call) {
        let Some(engine) = self.running.as_ref().map(|running| &running.engine) else {
            let names = self.host.awaited.join(" or ");
            return caller.refuse(format!("manetd is waiting for {names} to have an address"));
        };
        match request {
            Request::Status => caller.answer(&self.status(engine)),
            Request::Neighbors => caller.answer(&engine.neighbors(clock::now())),
            Request::Routes { address } => caller.answer(&routes(engine, address)),
            Request::Discover { address } => self.discover(address, caller),
        }
    }

    fn discover(&mut self, address: IpAddr, caller: Caller) {
        let addresses = &self.host.addresses;
        if addresses.own.contains(&address) {
            return caller.refuse(format!("{address} is this host: name another node"));
        }
        if !addresses.is_other_node(address) {
            let meshes: Vec<_> = addresses
                .meshes
                .iter()
                .map(|it| it.trunc().to_string())
                .collect();
            let meshes = meshes.join(" or ");
            return caller.refuse(format!(
                "{address} is outside the mesh: name a node in {meshes}"
            ));
        }
        self.searches.0.retain(|(_, caller)| caller.is_waiting());
        self.searches.0.push((address, caller));
        self.tell(Event::Discover(address));
    }

    fn status(&self, engine: &Engine) -> Status {
        let (interfaces, now) = (&self.host.interfaces, clock::now());
        let awaited = self.host.awaited.iter().map(|name| InterfaceReport {
            name: name.clone(),
            state: InterfaceState::Missing,
            address: None,
            mac: None,
            sampling: false,
        });
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            profile: self.config.profile.to_string(),
            uptime_ms: (now - self.started).as_millis() as u64,
            engine: engine.status(now),
            interfaces: interfaces
                .iter()
                .map(Interface::report)
                .chain(awaited)
                .collect(),
            duplicate_addresses: (interfaces.iter())
                .flat_map(|interface| interface.duplicates.report(&interface.name, now))
                .collect(),
            radios: self.radios.iter().flat_map(Watcher::statuses).collect(),
            authentication: (self.running.as_ref())
                .map(|running| running.guard.report(now))
                .unwrap_or_default(),
            host_counters: self.counters.clone(),
        }
    }
}
