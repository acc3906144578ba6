//! The requests of `manetctl` that are about other nodes, and may have to wait for the mesh.

use std::net::IpAddr;

use super::host::scope::Scope;
use super::{Asker, Stack};
use crate::control::server::{Call, Caller};
use crate::control::{Request, Target};
use crate::diagnostics::{Answer, Question};
use crate::engine::{Event, Notice, RouteReport};
use crate::linux::clock;
use crate::wire::Family;

#[derive(Default)]
pub struct Requests {
    /// Callers that wait for the end of a search. The control socket bounds their number.
    searches: Vec<(IpAddr, Caller)>,
}

/// Of both families: all, or only the one to a destination.
pub fn routes(stack: &Stack, only: Option<IpAddr>) -> Vec<RouteReport> {
    let each = stack.engines().flat_map(|it| it.routes(clock::now()));
    each.filter(|route| only.is_none_or(|only| only == route.destination))
        .collect()
}

impl Requests {
    /// Answers those whose search `notice` ends.
    pub fn conclude(&mut self, notice: &Notice, stack: &Stack) {
        let (Notice::Found { destination, .. } | Notice::NotFound { destination }) = notice else {
            return;
        };
        let ended = self.searches.extract_if(.., |it| it.0 == *destination);
        for (_, caller) in ended {
            match routes(stack, Some(*destination)).first() {
                Some(route) if matches!(notice, Notice::Found { .. }) => caller.answer(route),
                _ => caller.refuse(format!(
                    "no route to {destination} was found: {}",
                    likely_cause(stack)
                )),
            }
        }
    }

    /// For when a family has stopped.
    pub fn abandon(&mut self, family: Family) {
        self.searches.retain(|&(sought, _)| !family.has(sought));
    }

    /// Takes what the mesh has said for a caller.
    pub fn pass_on(&mut self, call: Call, answer: Answer, scope: &Scope, stack: &mut Stack) {
        let name = call.request.target().map(Target::to_string);
        let name = name.unwrap_or_default();
        match answer {
            Answer::Nodes(nodes) => call.caller.answer(&nodes),
            Answer::Topology(graph) => call.caller.answer(&graph),
            Answer::Trace(trace) => call.caller.answer(&trace),
            Answer::Named(holders) => match &holders[..] {
                [addresses] => self.answer_about(addresses, call, scope, stack),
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
    pub fn answer_about(
        &mut self,
        addresses: &[IpAddr],
        call: Call,
        scope: &Scope,
        stack: &mut Stack,
    ) {
        let routes = addresses.iter().flat_map(|&it| routes(stack, Some(it)));
        let routes: Vec<_> = routes.collect();
        if matches!(call.request, Request::Routes { .. }) {
            return call.caller.answer(&routes);
        }
        // The family that is in use is the one that a user wonders about.
        let in_use = routes.iter().find(|it| it.in_use).map(|it| it.destination);
        let Some(address) = in_use.or(addresses.first().copied()) else {
            return;
        };
        if let Err(why) = check_other_node(address, scope) {
            call.caller.refuse(why);
        } else if matches!(call.request, Request::Trace { .. }) {
            stack.ask(clock::now(), Question::Trace(address), Asker::Control(call));
        } else {
            self.searches.retain(|(_, caller)| caller.is_waiting());
            self.searches.push((address, call.caller));
            stack.handle(clock::now(), Family::of(address), Event::Discover(address));
        }
    }
}

/// Why a search may have failed.
fn likely_cause(stack: &Stack) -> String {
    let refused = stack.authentication(clock::now()).flat_map(|it| it.refused);
    match refused.min_by_key(|it| it.last_seen_ms) {
        Some(it) => format!("the neighbour {} {}", it.address, it.reason),
        None => "check that it is on, runs manetd, and is in range of some node".to_owned(),
    }
}

fn check_other_node(address: IpAddr, scope: &Scope) -> Result<(), String> {
    if scope.own().contains(&address) {
        return Err(format!("{address} is this host: name another node"));
    }
    if !scope.is_other_node(address) {
        let meshes = scope.meshes().iter().map(|it| it.trunc().to_string());
        let meshes = Vec::from_iter(meshes).join(" or ");
        return Err(format!(
            "{address} is outside the mesh: name a node in {meshes}"
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::daemon::host::scope::tests::scope;

    #[test]
    fn only_another_node_of_the_mesh_can_be_sought() {
        let check = |address: [u8; 4]| super::check_other_node(address.into(), &scope());
        assert_eq!(check([10, 77, 0, 2]), Ok(()));
        assert!(check([10, 77, 0, 1]).unwrap_err().contains("is this host"));
        assert!(
            check([192, 168, 1, 9])
                .unwrap_err()
                .ends_with("name a node in 10.77.0.0/16")
        );
    }
}
