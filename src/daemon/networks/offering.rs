//! What this node announces: its subnets, its uplink, and the meshes that it joins.

use std::collections::BTreeSet;

use ipnet::IpNet;

use super::uplink::{self, Check};
use super::{MOST_DNS_SERVERS, Outcome, kind_of};
use crate::control::{NetworkReport, NetworkState};
use crate::daemon::error::Error;
use crate::daemon::node::Node;
use crate::daemon::side::is_mesh;
use crate::linux::clock;
use crate::linux::netlink::routes::Foreign;
use crate::networks::policy::{self, is_default};
use crate::wire::{Family, Item};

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
        let mesh =
            (self.host.addresses.own_meshes.iter()).find(|&&it| policy::overlap(it, subnet))?;
        Some(format!(
            "the announced prefix {subnet} overlaps the mesh's own, {mesh}: give that network \
             another prefix"
        ))
    }

    /// `routes` are the host's own, of this family.
    pub(super) fn make_offers(
        &mut self,
        family: Family,
        routes: &[Foreign],
        outcome: &mut Outcome,
    ) {
        self.offer_subnets(family, routes, outcome);
        self.offer_uplink(family, routes, outcome);
        self.offer_meshes(family, outcome);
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
}
