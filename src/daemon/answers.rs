//! Answers to `manetctl`.

use std::net::IpAddr;

use super::log;
use super::node::Node;
use crate::control::Request;
use crate::control::server::{Call, Caller};
use crate::engine::{Engine, Event, Notice};
use crate::linux::clock;
use crate::wire::Family;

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
            let routes = engine.routes(clock::now());
            match routes.iter().find(|it| it.destination == *destination) {
                Some(route) if matches!(notice, Notice::Found { .. }) => caller.answer(route),
                _ => caller.refuse(format!(
                    "no route to {destination} was found: check that it is on, runs manetd, and \
                     is in range of some node"
                )),
            }
        }
    }
}

impl Node {
    pub fn answer(&mut self, Call { request, caller }: Call) {
        if self.primary().is_none() && request != Request::Events {
            let names = self.host.awaited.join(" or ");
            return caller.refuse(format!("manetd is waiting for {names} to have an address"));
        }
        match request {
            Request::Status => caller.answer(&self.status()),
            Request::Events => caller.answer(&log::events()),
            Request::Neighbors => caller.answer(&self.neighbors()),
            Request::Routes { address } => caller.answer(&self.routes(address)),
            Request::Networks => caller.answer(&self.networks.reports),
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
        self.tell(Family::of(address), Event::Discover(address));
    }
}
