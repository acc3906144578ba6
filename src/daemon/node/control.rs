//! What `manetctl` and the metrics are told: both families and the host, as one node.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Node;
use crate::control::server::Call;
use crate::control::{Border, HostCounters, Request, Snapshot, Status, Target};
use crate::daemon::requests::routes;
use crate::daemon::{Asker, log, names};
use crate::diagnostics::Question;
use crate::engine::NeighborReport;
use crate::linux::clock;
use crate::linux::radio::Watcher;
use crate::wire::closed::Revocation;

impl Node {
    pub fn answer(&mut self, call: Call) {
        self.dispatch(call);
        self.act();
    }

    fn dispatch(&mut self, call: Call) {
        let (stack, now) = (&mut self.stack, clock::now());
        let needs_mesh = !matches!(call.request, Request::Events | Request::Revoke { .. });
        if stack.engines().next().is_none() && needs_mesh {
            let names = self.host.interfaces.awaited().join(" or ");
            let why = format!("manetd is waiting for {names} to have an address");
            return call.caller.refuse(why);
        }
        let question = match &call.request {
            Request::Status => return call.caller.answer(&self.status()),
            Request::Events => return call.caller.answer(&log::events()),
            Request::Neighbors => return call.caller.answer(&self.neighbors()),
            Request::Routes { address: None } => return call.caller.answer(&routes(stack, None)),
            Request::Networks => return call.caller.answer(&self.networks.reports()),
            Request::Roster => return call.caller.answer(&stack.diagnostics().roster(now)),
            // The daemon's loop takes it, which has the arguments.
            Request::Reload => return,
            Request::Revoke { revocation } => {
                return match (
                    stack.membership().is_some(),
                    Revocation::from_hex(revocation),
                ) {
                    (false, _) => call.caller.refuse("this node is in no closed mesh".into()),
                    (_, None) => call.caller.refuse("that is no revocation".into()),
                    (_, Some(it)) => match stack.revoke(now, it) {
                        Ok(()) => call.caller.answer(&()),
                        Err(why) => call
                            .caller
                            .refuse(format!("manetd refuses the revocation, since {why}")),
                    },
                };
            }
            Request::Nodes => Question::Nodes,
            Request::Topology { .. } => Question::Topology,
            Request::Routes {
                address: Some(node),
            }
            | Request::Discover { address: node }
            | Request::Trace { address: node } => match node {
                Target::Name(name) => Question::Holders(name.clone()),
                &Target::Address(it) => {
                    let (node, scope) = (self.host.exit_for(it).unwrap_or(it), &self.host.scope);
                    return self.requests.answer_about(&[node], call, scope, stack);
                }
            },
        };
        self.names.follow_host_name(&self.config, stack, now);
        stack.ask(now, question, Asker::Control(call));
    }

    pub fn snapshot(&self) -> Option<Snapshot> {
        Some(Snapshot {
            status: self.status()?,
            neighbors: self.neighbors(),
            routes: routes(&self.stack, None),
            networks: self.networks.reports().to_vec(),
        })
    }

    fn neighbors(&self) -> Vec<NeighborReport> {
        let engines = self.stack.engines();
        engines.flat_map(|it| it.neighbors(clock::now())).collect()
    }

    /// None until an interface has an address. Counts are of both families together.
    fn status(&self) -> Option<Status> {
        let (interfaces, now) = (&self.host.interfaces, clock::now());
        let engines = self.stack.engines().map(|it| it.status(now));
        let mut families = engines.zip(self.stack.authentication(now));
        let (mut engine, mut authentication) = families.next()?;
        let mut addresses = vec![engine.address];
        for (more, guard) in families {
            addresses.push(more.address);
            engine.forwarding &= more.forwarding;
            engine.address_contested |= more.address_contested;
            engine.neighbors += more.neighbors;
            engine.routes += more.routes;
            engine.waiting_packets += more.waiting_packets;
            engine.cached_bytes += more.cached_bytes;
            add_up(&mut engine.counters, &more.counters);
            add_up(&mut authentication.counters, &guard.counters);
            authentication.refused.extend(guard.refused);
            for (key, same) in authentication.keys.iter_mut().zip(guard.keys) {
                key.lacked_by.extend(same.lacked_by);
            }
        }
        for it in self.closed.iter().flat_map(|it| it.refused(now)) {
            let is_listed = authentication
                .refused
                .iter()
                .any(|listed| listed.address == it.address);
            authentication.refused.extend((!is_listed).then_some(it));
        }
        engine.counters.control_bytes_sent = self.stack.control_bytes();
        let duplicates = interfaces.iter().flat_map(|it| it.duplicates(now));
        Some(Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            name: names::own_name(&self.config),
            profile: self.config.profile.to_string(),
            uptime_ms: (now - self.started).as_millis() as u64,
            engine,
            addresses,
            interfaces: interfaces.report(),
            duplicate_addresses: duplicates.collect(),
            radios: self.radios.iter().flat_map(Watcher::statuses).collect(),
            authentication,
            multicast: self.multicast.report(&self.config, &self.stack),
            border: Border {
                resolver_fault: self.names.fault(),
                ..self.networks.border(&self.host)
            },
            host_counters: HostCounters {
                reconciliations: self.reconciliations,
                ..self.intake.counters().clone()
            },
        })
    }
}

/// Adds one set of totals to another, whatever fields they have.
fn add_up<T: Serialize + DeserializeOwned>(totals: &mut T, more: &T) {
    let (Ok(Value::Object(mut sum)), Ok(more)) =
        (serde_json::to_value(&*totals), serde_json::to_value(more))
    else {
        return;
    };
    for (name, total) in &mut sum {
        if let (Some(one), Some(other)) = (total.as_u64(), more[name].as_u64()) {
            *total = one.saturating_add(other).into();
        }
    }
    if let Ok(sum) = serde_json::from_value(sum.into()) {
        *totals = sum;
    }
}
