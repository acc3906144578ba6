//! Answers to `manetctl`.

use std::net::IpAddr;

use super::log;
use super::node::Node;
use super::team::Asker;
use crate::control::server::{Call, Caller};
use crate::control::{Request, Target};
use crate::diagnostics::{Answer, Question};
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
        let question = match &request {
            Request::Status => return caller.answer(&self.status()),
            Request::Events => return caller.answer(&log::events()),
            Request::Neighbors => return caller.answer(&self.neighbors()),
            Request::Routes { address: None } => return caller.answer(&self.routes(None)),
            Request::Networks => return caller.answer(&self.networks.reports),
            Request::Nodes => Question::Nodes,
            Request::Topology { .. } => Question::Topology,
            Request::Routes {
                address: Some(node),
            }
            | Request::Discover { address: node }
            | Request::Trace { address: node } => match node {
                Target::Name(name) => Question::Holders(name.clone()),
                &Target::Address(it) => {
                    let node = self.host.exit_for(it).unwrap_or(it);
                    return self.answer_about(&[node], Call { request, caller });
                }
            },
        };
        self.ask_team(question, Asker::Control(Call { request, caller }));
    }

    /// Takes what the mesh has said for a caller.
    pub fn pass_on(&mut self, call: Call, answer: Answer) {
        let name = call
            .request
            .target()
            .map(Target::to_string)
            .unwrap_or_default();
        match answer {
            Answer::Nodes(nodes) => call.caller.answer(&nodes),
            Answer::Topology(graph) => call.caller.answer(&graph),
            Answer::Trace(trace) => call.caller.answer(&trace),
            Answer::Named(holders) => match &holders[..] {
                [addresses] => self.answer_about(addresses, call),
                [] => call.caller.refuse(format!(
                    "no node is called {name}: `manetctl nodes` lists those that answer"
                )),
                several => {
                    let firsts = several.iter().filter_map(|addresses| addresses.first());
                    let firsts: Vec<_> = firsts.map(IpAddr::to_string).collect();
                    call.caller.refuse(format!(
                        "duplicate name: {} are all called {name}. Give an address",
                        firsts.join(" and ")
                    ));
                }
            },
            Answer::Busy => {
                (call.caller)
                    .refuse("the mesh is being asked too much: try again in a moment".into());
            }
        }
    }

    /// Answers a request about the node that has `addresses`, one for each family.
    fn answer_about(&mut self, addresses: &[IpAddr], call: Call) {
        let routes = addresses.iter().flat_map(|&it| self.routes(Some(it)));
        let routes: Vec<_> = routes.collect();
        if matches!(call.request, Request::Routes { .. }) {
            return call.caller.answer(&routes);
        }
        // The family that is in use is the one that a user wonders about.
        let in_use = routes.iter().find(|it| it.in_use).map(|it| it.destination);
        let Some(address) = in_use.or(addresses.first().copied()) else {
            return;
        };
        if let Err(why) = self.check_other_node(address) {
            call.caller.refuse(why);
        } else if matches!(call.request, Request::Trace { .. }) {
            self.ask_team(Question::Trace(address), Asker::Control(call));
        } else {
            self.searches.0.retain(|(_, caller)| caller.is_waiting());
            self.searches.0.push((address, call.caller));
            self.tell(Family::of(address), Event::Discover(address));
        }
    }

    fn check_other_node(&self, address: IpAddr) -> Result<(), String> {
        let addresses = &self.host.addresses;
        if addresses.own.contains(&address) {
            return Err(format!("{address} is this host: name another node"));
        }
        if !addresses.is_other_node(address) {
            let meshes: Vec<_> = addresses
                .meshes
                .iter()
                .map(|it| it.trunc().to_string())
                .collect();
            let meshes = meshes.join(" or ");
            return Err(format!(
                "{address} is outside the mesh: name a node in {meshes}"
            ));
        }
        Ok(())
    }
}
