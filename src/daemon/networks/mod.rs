//! Subnets and gateways joined to the host: announcements go in and out here, and the plan that
//! follows from them is made and carried out.

mod offering;
mod taking;
mod uplink;

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;

use ipnet::IpNet;
use tracing::{debug, info, warn};

use self::uplink::Check;
use super::error::Error;
use super::node::Node;
use super::running::Running;
use super::tunnel::Plan;
use crate::control::{NetworkKind, NetworkReport, NetworkState};
use crate::engine::{Engine, InterfaceId, Link, Recipient};
use crate::linux::clock;
use crate::networks::exits::Reachability;
use crate::networks::policy::is_default;
use crate::time::Instant;
use crate::wire::{Bulletin, Family, Item, PerFamily};

const MOST_DNS_SERVERS: usize = 4;

pub(super) struct Networks {
    /// The identifier that this run's tunnel accepts.
    pub tunnel_id: u32,
    checks: PerFamily<Check>,
    /// The DNS servers that the gateways in use name.
    pub dns: Vec<IpAddr>,
    pub reports: Vec<NetworkReport>,
    /// What the log has been told, and whether as a warning.
    said: BTreeSet<(String, bool)>,
}

impl Networks {
    pub fn new() -> Self {
        Self {
            tunnel_id: RandomState::new().hash_one(0) as u32 & 0xff_ffff,
            checks: PerFamily::default(),
            dns: Vec::new(),
            reports: Vec::new(),
            said: BTreeSet::new(),
        }
    }
}

/// All that follows from the settings, the announcements and the host's own routes.
#[derive(Default)]
struct Outcome {
    plan: Plan,
    items: PerFamily<Vec<Item>>,
    entries: Vec<(IpNet, IpAddr)>,
    dns: Vec<IpAddr>,
    reports: Vec<NetworkReport>,
    lines: BTreeSet<(String, bool)>,
}

fn way(engine: &Engine, node: IpAddr) -> Reachability {
    match engine.searching_since(node) {
        Some(since) => Reachability::SoughtSince(since),
        None if engine.has_route(node) => Reachability::Routed,
        None => Reachability::Unknown,
    }
}

impl Node {
    /// Takes an authenticated message about announcements.
    pub fn hear_bulletin(&mut self, from: Link, bytes: &[u8]) {
        let family = Family::of(from.address);
        match (Bulletin::decode(bytes, family), &mut self.running[family]) {
            (Ok(message), Some(running)) => running.gossip.receive(message, clock::now()),
            (Err(why), _) => debug!("refused a message from {from}: {why}"),
            _ => {}
        }
    }

    pub fn broadcast_bulletin(&mut self, family: Family, message: &Bulletin) {
        for id in (0..self.host.interfaces.len() as u8).map(InterfaceId) {
            self.send(family, Recipient::Broadcast(id), 1, message.encode());
        }
    }

    pub fn networks_deadline(&self) -> Option<Instant> {
        let each = self.running.iter().flat_map(|it| {
            [
                it.gossip.deadline(),
                it.exits.deadline(|node| way(&it.engine, node)),
            ]
        });
        (each
            .flatten()
            .chain(self.networks.checks.iter().map(Check::deadline)))
        .min()
    }

    /// Sends what is due. Returns whether the plan must be made anew.
    pub fn tend_networks(&mut self, now: Instant) -> bool {
        let mut changed = false;
        for family in Family::ALL {
            while let Some(message) = self.running[family]
                .as_mut()
                .and_then(|it| it.gossip.poll(now))
            {
                self.broadcast_bulletin(family, &message);
            }
            if let Some(Running {
                engine,
                gossip,
                exits,
                ..
            }) = &mut self.running[family]
            {
                changed |= gossip.take_change() | exits.review(|node| way(engine, node), now);
            }
            changed |= self.networks.checks[family]
                .as_mut()
                .is_some_and(|it| it.run(now));
        }
        changed
    }

    /// Makes the plan, has the host follow it, and announces what the host then offers.
    pub fn plan_networks(&mut self) -> Result<(), Error> {
        let settings = &self.config.networks;
        let is_concerned = settings.gateway
            || !settings.announce.is_empty()
            || self
                .running
                .iter()
                .any(|it| it.gossip.others().next().is_some());
        self.host.monitor.watches_all_routes = is_concerned;
        let foreign = match is_concerned {
            true => self.host.netlink.foreign_routes(),
            false => Ok(Vec::new()),
        };
        let foreign = foreign.map_err(Error::trying_to("read the routing table"))?;

        let mut outcome = Outcome::default();
        for family in Family::ALL {
            let routes = foreign.iter().filter(|it| family.has(it.prefix.addr()));
            let routes: Vec<_> = routes.cloned().collect();
            self.make_offers(family, &routes, &mut outcome);
            self.take_offers(family, &routes, &mut outcome);
        }
        self.carry_out_plan(outcome)
    }

    fn carry_out_plan(&mut self, mut outcome: Outcome) -> Result<(), Error> {
        let (settings, plan) = (&self.config.networks, &mut outcome.plan);
        plan.masquerade = settings.masquerade;
        plan.members_only = !self.config.keys.is_empty();
        plan.id = (settings.gateway || !plan.subnets.is_empty()).then_some(self.networks.tunnel_id);
        let is_new = std::mem::replace(&mut self.host.tunnel.plan, plan.clone()) != *plan;
        let is_used = plan.id.is_some() || !plan.exits.is_empty() || !plan.meshes.is_empty();
        let mut result = Ok(());
        if is_new
            && (is_used || !self.networks.reports.is_empty() || self.host.tunnel_device().is_some())
        {
            result = self.host.reconcile(clock::now());
            self.follow_interfaces();
        }
        if let Some(why) = &self.host.tunnel.failure {
            outcome.lines = [(format!("subnets and gateways don't work here: {why}"), true)].into();
            (outcome.items.iter_mut()).for_each(|items| items.retain(|it| it.kind == Item::MESH));
            outcome.dns.clear();
            for report in outcome
                .reports
                .iter_mut()
                .filter(|it| it.kind != NetworkKind::Mesh)
            {
                (report.state, report.reason) = (NetworkState::Refused, why.clone());
            }
        }
        for running in self.running.iter_mut() {
            let items = outcome.items[running.family].take().unwrap_or_default();
            running.gossip.announce(items, clock::now());
        }
        self.log_changes(&outcome);
        outcome
            .entries
            .sort_by_key(|(prefix, _)| std::cmp::Reverse(prefix.prefix_len()));
        self.host.entries = outcome.entries;
        self.team.resolver.set_upstream(&outcome.dns);
        let networks = &mut self.networks;
        (networks.dns, networks.reports, networks.said) =
            (outcome.dns, outcome.reports, outcome.lines);
        result
    }

    fn log_changes(&self, outcome: &Outcome) {
        for (line, is_warning) in outcome.lines.difference(&self.networks.said) {
            match is_warning {
                true => warn!("{line}"),
                false => info!("{line}"),
            }
        }
        let is_used = |it: &&NetworkReport| it.state == NetworkState::InUse;
        for was in self.networks.reports.iter().filter(is_used) {
            let is_offered = |it: &NetworkReport| {
                it.prefix == was.prefix && it.state != NetworkState::Unreachable
            };
            if !outcome.reports.iter().any(is_offered) {
                info!(
                    "{} is no longer reached through {}, or any other node",
                    was.name(),
                    was.node
                );
            }
        }
    }
}

fn kind_of(kind: u8, prefix: IpNet) -> NetworkKind {
    match kind {
        Item::MESH => NetworkKind::Mesh,
        _ if is_default(prefix) => NetworkKind::Gateway,
        _ => NetworkKind::Subnet,
    }
}
