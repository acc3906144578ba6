//! Subnets and gateways joined to the host: what this node announces, and what it makes of the
//! others' announcements.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;

use ipnet::IpNet;
use tracing::{debug, info, warn};

use super::error::Error;
use super::node::Node;
use super::running::Running;
use super::side::is_mesh;
use super::tunnel::Plan;
use super::uplink::{self, Check};
use crate::control::{NetworkKind, NetworkReport, NetworkState};
use crate::engine::{Engine, InterfaceId, Link, Recipient};
use crate::linux::clock;
use crate::linux::netlink::routes::Foreign;
use crate::networks::exits::Way;
use crate::networks::policy::{self, Policy, is_default};
use crate::time::Instant;
use crate::wire::{Announcement, Bulletin, Family, Item, PerFamily};

/// Mesh prefixes of one family that a node announces, and that it takes from others.
const MOST_MESHES: usize = 16;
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

fn way(engine: &Engine, node: IpAddr) -> Way {
    match engine.searching_since(node) {
        Some(since) => Way::SoughtSince(since),
        None if engine.has_route(node) => Way::Routed,
        None => Way::Unknown,
    }
}

fn everything(family: Family) -> IpNet {
    match family {
        Family::V4 => IpNet::V4(Default::default()),
        Family::V6 => IpNet::V6(Default::default()),
    }
}

impl Node {
    /// Fails if one of `subnets` overlaps the mesh, whose addresses are nodes.
    pub fn check_subnets(&self, subnets: &[IpNet]) -> Result<(), Error> {
        let clash = subnets.iter().find_map(|&it| self.clash(it));
        clash.map_or(Ok(()), |why| Err(Error::Options(why)))
    }

    fn clash(&self, subnet: IpNet) -> Option<String> {
        let mesh = (self.host.addresses.meshes.iter()).find(|&&it| policy::overlap(it, subnet))?;
        Some(format!(
            "the announced prefix {subnet} overlaps the mesh's own, {mesh}: give that network \
             another prefix"
        ))
    }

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
            self.offer_subnets(family, &routes, &mut outcome);
            self.offer_uplink(family, &routes, &mut outcome);
            self.offer_meshes(family, &mut outcome);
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

    fn offer_subnets(&self, family: Family, routes: &[Foreign], outcome: &mut Outcome) {
        for &subnet in self
            .config
            .networks
            .announce
            .iter()
            .filter(|it| family.has(it.addr()))
        {
            let obstacle = match self.running[family] {
                None => Some(format!(
                    "{subnet} isn't announced until the mesh has an {family} address here"
                )),
                Some(_) => self.clash(subnet),
            };
            if let Some(why) = obstacle {
                outcome.lines.insert((why, true));
                continue;
            }
            let leads_there =
                |it: &&Foreign| !is_default(it.prefix) && policy::overlap(it.prefix, subnet);
            let devices = routes.iter().filter(leads_there).flat_map(|it| &it.devices);
            let lans: BTreeSet<_> = devices.map(|&device| (family, device)).collect();
            outcome.lines.insert(match lans.is_empty() {
                true => (
                    format!("announcing {subnet}, though this host has no route to it"),
                    true,
                ),
                false => (format!("announcing {subnet}"), false),
            });
            outcome.plan.lans.extend(lans);
            outcome.plan.subnets.push(subnet);
            self.offer(Item::NETWORK, subnet, outcome);
        }
        outcome.plan.lans.sort();
        outcome.plan.lans.dedup();
    }

    fn offer_uplink(&mut self, family: Family, routes: &[Foreign], outcome: &mut Outcome) {
        let settings = &self.config.networks;
        let is_gateway = settings.gateway && self.running[family].is_some();
        let defaults = routes
            .iter()
            .filter(|it| is_gateway && is_default(it.prefix));
        let devices: BTreeSet<_> = defaults.clone().flat_map(|it| it.devices.clone()).collect();
        outcome
            .plan
            .uplinks
            .extend(devices.into_iter().map(|it| (family, it)));
        // The kernel takes the one with the least metric, even if it has no carrier.
        let best = defaults
            .min_by_key(|it| it.metric)
            .filter(|it| it.has_carrier);
        let uplink = best.and_then(|it| it.devices.first().copied());

        let targets: Vec<_> = (settings
            .gateway_check
            .iter()
            .copied()
            .filter(|&it| family.has(it)))
        .collect();
        let check = &mut self.networks.checks[family];
        *check = uplink.filter(|_| !targets.is_empty()).map(|device| {
            let kept = check.take().filter(|it| it.is_of(&targets, device));
            kept.unwrap_or_else(|| Check::new(targets.clone(), device, clock::now()))
        });
        let line = match (uplink, check.as_ref().map_or(Some(true), Check::passes)) {
            (_, None) => return,
            (None, _) if !is_gateway => return,
            (None, _) => (
                format!("not an {family} gateway while this host has no working default route"),
                true,
            ),
            (_, Some(false)) => (
                format!(
                    "not an {family} gateway while {} answers no ping",
                    targets[0]
                ),
                true,
            ),
            (Some(_), Some(true)) => (self.offer_gateway(family, outcome), false),
        };
        outcome.lines.insert(line);
    }

    /// Returns a line for the log.
    fn offer_gateway(&self, family: Family, outcome: &mut Outcome) -> String {
        self.offer(Item::NETWORK, everything(family), outcome);
        let mut servers = self.config.networks.dns.clone();
        if servers.is_empty() {
            servers = uplink::own_dns_servers();
            // Those are another gateway's, from while this one had no uplink.
            servers.retain(|it| !self.networks.dns.contains(it));
        }
        servers.retain(|&it| family.has(it));
        servers.truncate(MOST_DNS_SERVERS);
        let items = servers.iter().map(|&it| Item {
            kind: Item::DNS,
            prefix: it.into(),
        });
        outcome.items[family].get_or_insert_default().extend(items);
        match servers.first() {
            Some(server) => {
                format!("offering this host's {family} uplink, with the DNS server {server}")
            }
            None => {
                format!("offering this host's {family} uplink, with no DNS server: --dns names one")
            }
        }
    }

    /// A node whose interfaces are in different prefixes joins meshes that don't know of each other.
    fn offer_meshes(&self, family: Family, outcome: &mut Outcome) {
        let (Some(running), Some(own)) = (&self.running[family], self.host.identity(family)) else {
            return;
        };
        let sides = self
            .host
            .interfaces
            .iter()
            .filter_map(|it| it.sides[family]);
        let meshes: BTreeSet<_> = sides
            .map(|it| it.network.trunc())
            .filter(|&it| is_mesh(it))
            .collect();
        // One voice is enough.
        let others = running.gossip.others().filter(|it| it.origin < own);
        let told: BTreeSet<_> = others.flat_map(|it| it.prefixes(Item::MESH)).collect();
        for &mesh in meshes.difference(&told).filter(|_| meshes.len() > 1) {
            self.offer(Item::MESH, mesh, outcome);
        }
    }

    fn offer(&self, kind: u8, prefix: IpNet, outcome: &mut Outcome) {
        let family = Family::of(prefix.addr());
        let Some(node) = self.host.identity(family) else {
            return;
        };
        outcome.items[family]
            .get_or_insert_default()
            .push(Item { kind, prefix });
        outcome.entries.push((prefix, node));
        outcome.reports.push(NetworkReport {
            prefix,
            kind: kind_of(kind, prefix),
            node,
            hops: 0,
            state: NetworkState::Offered,
            reason: "this node announces it".to_owned(),
            dns: Vec::new(),
        });
    }

    fn take_offers(&mut self, family: Family, routes: &[Foreign], outcome: &mut Outcome) {
        let (Some(identity), Some(Running { gossip, exits, .. })) =
            (self.host.identity(family), &mut self.running[family])
        else {
            return;
        };
        let direct = routes
            .iter()
            .filter(|it| it.is_direct && policy::unfit(it.prefix).is_none());
        let mut own: Vec<_> = direct.map(|it| it.prefix).collect();
        own.extend(
            self.host
                .addresses
                .networks
                .iter()
                .filter(|it| family.has(it.addr())),
        );
        outcome.entries.extend(own.iter().map(|&it| (it, identity)));
        own.extend(&self.config.networks.announce);
        own.extend(
            routes
                .iter()
                .map(|it| it.prefix)
                .filter(|&it| is_default(it)),
        );
        let accept = &self.config.networks.accept;

        let mut meshes: Vec<_> = self
            .host
            .interfaces
            .iter()
            .filter_map(|it| Some(it.sides[family]?.network.trunc()))
            .collect();
        let known = meshes.len();
        for (mesh, from) in offers(gossip.others(), Item::MESH) {
            if meshes.iter().any(|it| it.contains(&mesh)) {
                continue;
            }
            // The halves of a mesh prefix could outrank a network that lies within it.
            let is_wider = own
                .iter()
                .any(|it| mesh.contains(it) && !meshes.contains(it));
            let is_full = meshes.len() >= known + MOST_MESHES;
            let refusal = (Policy { accept, own: &own }.refusal(mesh))
                .or(policy::unfit(mesh))
                .or(is_wider.then_some("this host is on a network within it"))
                .or((!is_mesh(mesh) || is_full).then_some("there is no room for it"));
            if refusal.is_none() {
                meshes.push(mesh);
                outcome.plan.meshes.push(mesh);
            }
            outcome.note(Item::MESH, mesh, from, refusal.map_or(IN_USE, refused));
        }

        own.extend(&meshes);
        let refusal = |prefix, from: &Announcement| {
            let is_node = meshes.iter().any(|it| it.contains(&from.origin));
            (Policy { accept, own: &own }.refusal(prefix))
                .or((!is_node).then_some("that node is outside the mesh's prefix"))
        };
        let all = offers(gossip.others(), Item::NETWORK);
        let mut accepted = all.clone();
        accepted.retain(|&(prefix, from)| refusal(prefix, from).is_none());
        let chosen = exits.choose(&accepted, clock::now());
        outcome
            .entries
            .extend(chosen.iter().map(|(&prefix, exit)| (prefix, exit.node)));
        for (prefix, from) in all {
            let is_chosen = chosen.get(&prefix).is_some_and(|it| it.node == from.origin);
            let verdict = match refusal(prefix, from) {
                Some(why) => refused(why),
                None if is_chosen => IN_USE,
                None if exits.doubts(from.origin) => {
                    (NetworkState::Unreachable, "a search didn't find it")
                }
                None => (NetworkState::Standby, "another node is in use"),
            };
            if is_chosen && is_default(prefix) {
                outcome.dns.extend(dns_of(from));
            }
            outcome.entries.push((prefix, from.origin));
            outcome.note(Item::NETWORK, prefix, from, verdict);
        }
        outcome.plan.exits.extend(chosen);
    }
}

type Verdict = (NetworkState, &'static str);

const IN_USE: Verdict = (NetworkState::InUse, "it has a route here");

fn refused(why: &'static str) -> Verdict {
    (NetworkState::Refused, why)
}

impl Outcome {
    /// Reports and logs what has become of another node's offer.
    fn note(&mut self, kind: u8, prefix: IpNet, from: &Announcement, (state, why): Verdict) {
        let report = NetworkReport {
            prefix,
            kind: kind_of(kind, prefix),
            node: from.origin,
            hops: from.hops,
            state,
            reason: why.to_owned(),
            dns: dns_of(from).filter(|_| is_default(prefix)).collect(),
        };
        let (name, node) = (report.name(), report.node);
        self.lines.extend(match state {
            NetworkState::InUse if kind == Item::MESH => {
                Some((format!("{name} is part of the mesh too"), false))
            }
            NetworkState::InUse => Some((format!("{name} is reached through {node}"), false)),
            NetworkState::Refused => Some((format!("not taking {name} from {node}: {why}"), false)),
            _ => None,
        });
        self.reports.push(report);
    }
}

fn offers<'a>(
    all: impl Iterator<Item = &'a Announcement>,
    kind: u8,
) -> Vec<(IpNet, &'a Announcement)> {
    all.flat_map(|from| from.prefixes(kind).map(move |it| (it, from)))
        .collect()
}

fn dns_of(gateway: &Announcement) -> impl Iterator<Item = IpAddr> {
    let servers = gateway.prefixes(Item::DNS).map(|it| it.addr());
    servers
        .filter(|&it| policy::is_routable(it))
        .take(MOST_DNS_SERVERS)
}

fn kind_of(kind: u8, prefix: IpNet) -> NetworkKind {
    match kind {
        Item::MESH => NetworkKind::Mesh,
        _ if is_default(prefix) => NetworkKind::Gateway,
        _ => NetworkKind::Subnet,
    }
}
