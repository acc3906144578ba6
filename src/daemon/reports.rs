//! The node's state as `manetctl` shows it: both families' engines and the host, as one.

use std::net::IpAddr;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::interface::Interface;
use super::node::Node;
use crate::control::{InterfaceReport, InterfaceState, Snapshot, Status};
use crate::engine::{Engine, NeighborReport, RouteReport};
use crate::linux::clock;
use crate::linux::radio::Watcher;

impl Node {
    pub fn snapshot(&self) -> Option<Snapshot> {
        Some(Snapshot {
            status: self.status()?,
            neighbors: self.neighbors(),
            routes: self.routes(None),
            networks: self.networks.reports.clone(),
        })
    }

    fn engines(&self) -> impl Iterator<Item = &Engine> {
        self.running.iter().map(|running| &running.engine)
    }

    pub fn neighbors(&self) -> Vec<NeighborReport> {
        let each = self.engines().flat_map(|it| it.neighbors(clock::now()));
        each.collect()
    }

    pub fn routes(&self, only: Option<IpAddr>) -> Vec<RouteReport> {
        let each = self.engines().flat_map(|it| it.routes(clock::now()));
        let asked = each.filter(|route| only.is_none_or(|only| only == route.destination));
        asked.collect()
    }

    /// None until an interface has an address. Counts are of both families together.
    pub fn status(&self) -> Option<Status> {
        let (interfaces, now) = (&self.host.interfaces, clock::now());
        let first = self.primary()?;
        let (mut engine, mut authentication) = (first.engine.status(now), first.guard.report(now));
        let mut addresses = vec![engine.address];
        for second in self.running.iter().skip(1) {
            let (more, guard) = (second.engine.status(now), second.guard.report(now));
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
        engine.counters.control_bytes_sent = self.control_bytes;
        let awaited = self.host.awaited.iter().map(|name| InterfaceReport {
            name: name.clone(),
            state: InterfaceState::Missing,
            address: None,
            addresses: Vec::new(),
            mac: None,
            sampling: false,
        });
        Some(Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            name: self.name(),
            profile: self.config.profile.to_string(),
            uptime_ms: (now - self.started).as_millis() as u64,
            engine,
            addresses,
            interfaces: (interfaces.iter().map(Interface::report))
                .chain(awaited)
                .collect(),
            duplicate_addresses: (interfaces.iter())
                .flat_map(|interface| interface.duplicates.report(&interface.name, now))
                .collect(),
            radios: self.radios.iter().flat_map(Watcher::statuses).collect(),
            authentication,
            multicast: self.multicast.report(&self.config),
            host_counters: self.counters.clone(),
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
