//! What this node announces: its subnets, its uplink, and the meshes that it joins.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::outcome::{MOST_DNS_SERVERS, Planner, kind_of};
use super::uplink::{self, Check};
use crate::control::{NetworkReport, NetworkState};
use crate::daemon::error::Error;
use crate::daemon::host::interfaces::binding::is_mesh;
use crate::daemon::host::scope::{Scope, of_family};
use crate::linux::clock;
use crate::linux::netlink::routes::Foreign;
use crate::networks::policy::{self, is_default};
use crate::wire::Item;

/// Fails if one of `subnets` overlaps the mesh, whose addresses are nodes.
pub fn check_subnets(subnets: &[IpNet], scope: &Scope) -> Result<(), Error> {
    let clash = subnets.iter().find_map(|&it| clash(it, scope));
    clash.map_or(Ok(()), |why| Err(Error::Options(why)))
}

fn clash(subnet: IpNet, scope: &Scope) -> Option<String> {
    let mut meshes = scope.own_meshes().iter();
    let mesh = meshes.find(|&&it| policy::overlap(it, subnet))?;
    Some(format!(
        "the announced prefix {subnet} overlaps the mesh's own, {mesh}: give that network another \
         prefix"
    ))
}

impl Planner<'_> {
    /// `check` is the uplink's. `borrowed_dns` are the servers that other gateways have named.
    pub fn offer(&mut self, check: &mut Option<Check>, borrowed_dns: &[IpAddr]) {
        for subnet in of_family(&self.settings.announce, self.family) {
            match clash(subnet, self.scope) {
                Some(why) => self.outcome.warn(why),
                None => self.offer_subnet(subnet),
            }
        }
        match self.settings.gateway {
            true => self.offer_uplink(check, borrowed_dns),
            false => *check = None,
        }
        self.offer_meshes();
    }

    fn offer_subnet(&mut self, subnet: IpNet) {
        let leads_there =
            |it: &&&Foreign| !is_default(it.prefix) && policy::overlap(it.prefix, subnet);
        let routes = self.routes.iter().filter(leads_there);
        let devices = routes.flat_map(|it| &it.devices);
        let lans: Vec<_> = devices.map(|&it| (self.family, it)).collect();
        let line = format!("announcing {subnet}");
        match lans.is_empty() {
            true => self
                .outcome
                .warn(line + ", though this host has no route to it"),
            false => self.outcome.info(line),
        }
        self.outcome.plan.lans.extend(lans);
        self.outcome.plan.subnets.push(subnet);
        self.add(Item::NETWORK, subnet);
    }

    fn offer_uplink(&mut self, check: &mut Option<Check>, borrowed_dns: &[IpAddr]) {
        let family = self.family;
        let defaults = self.routes.iter().filter(|it| is_default(it.prefix));
        let devices = defaults.clone().flat_map(|it| &it.devices);
        self.outcome
            .plan
            .uplinks
            .extend(devices.map(|&it| (family, it)));
        // The kernel takes the one with the least metric, even if it has no carrier.
        let best = defaults.min_by_key(|it| it.metric);
        let last_check = check.take();
        let not_while = format!("not an {family} gateway while");
        let working = best.filter(|it| it.has_carrier);
        let Some((route, &device)) = working.and_then(|it| Some((it, it.devices.first()?))) else {
            return self.outcome.warn(format!(
                "{not_while} this host has no working default route"
            ));
        };
        let mut targets = self.settings.gateway_check.clone();
        targets.retain(|&it| family.has(it));
        if let Some(&first) = targets.first() {
            let kept = last_check.filter(|it| it.is_of(&targets, device));
            let current = kept.unwrap_or_else(|| Check::new(targets, device, clock::now()));
            match check.insert(current).passes() {
                None => return,
                Some(false) => {
                    return self
                        .outcome
                        .warn(format!("{not_while} {first} answers no ping"));
                }
                Some(true) => {}
            }
        }
        self.add(Item::NETWORK, route.prefix);
        self.offer_dns(borrowed_dns);
    }

    fn offer_dns(&mut self, borrowed: &[IpAddr]) {
        let mut servers = self.settings.dns.clone();
        if servers.is_empty() {
            servers = uplink::own_dns_servers();
            // Those are another gateway's, from while this one had no uplink.
            servers.retain(|it| !borrowed.contains(it));
        }
        servers.retain(|&it| self.family.has(it));
        let line = format!("offering this host's {} uplink", self.family);
        self.outcome.info(match servers.first() {
            Some(server) => format!("{line}, with the DNS server {server}"),
            None => format!("{line}, with no DNS server: --dns names one"),
        });
        for server in servers.into_iter().take(MOST_DNS_SERVERS) {
            let (kind, prefix) = (Item::DNS, server.into());
            self.outcome.items.push(Item { kind, prefix });
        }
    }

    /// A node whose interfaces are in different prefixes joins meshes that don't know of each other.
    fn offer_meshes(&mut self) {
        let bound = self.scope.bound(self.family).map(|it| it.trunc());
        let meshes: BTreeSet<_> = bound.filter(|&it| is_mesh(it)).collect();
        // One voice is enough.
        let others = self.others.iter().filter(|it| it.origin < self.node);
        let told: BTreeSet<_> = others.flat_map(|it| it.prefixes(Item::MESH)).collect();
        for &mesh in meshes.difference(&told).filter(|_| meshes.len() > 1) {
            self.add(Item::MESH, mesh);
        }
    }

    fn add(&mut self, kind: u8, prefix: IpNet) {
        self.outcome.items.push(Item { kind, prefix });
        self.outcome.entries.push((prefix, self.node));
        self.outcome.reports.push(NetworkReport {
            prefix,
            kind: kind_of(kind, prefix),
            node: self.node,
            hops: 0,
            state: NetworkState::Offered,
            reason: "this node announces it".to_owned(),
            dns: Vec::new(),
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Networks;
    use crate::daemon::host::scope::tests::scope;
    use crate::daemon::networks::outcome::Outcome;
    use crate::wire::Family;

    #[test]
    fn an_uplink_is_offered_only_while_its_route_has_a_carrier_and_the_mesh_never() {
        let settings = Networks {
            gateway: true,
            announce: ["10.78.0.0/24", "10.77.1.0/24"]
                .map(|it| it.parse().unwrap())
                .into(),
            dns: vec![[192, 0, 2, 53].into()],
            ..Networks::default()
        };
        let offered = |has_carrier| -> Vec<_> {
            let (family, mut outcome) = (Family::V4, Outcome::default());
            let default = Foreign {
                prefix: IpNet::V4(Default::default()),
                metric: 0,
                devices: vec![1],
                is_direct: false,
                has_carrier,
            };
            let mut planner = Planner {
                node: [10, 77, 0, 1].into(),
                outcome: &mut outcome,
                family,
                settings: &settings,
                scope: &scope(),
                routes: vec![&default],
                others: Vec::new(),
            };
            planner.offer(&mut None, &[]);
            outcome
                .items
                .iter()
                .map(|it| it.prefix.to_string())
                .collect()
        };
        assert_eq!(
            offered(true),
            ["10.78.0.0/24", "0.0.0.0/0", "192.0.2.53/32"]
        );
        assert_eq!(offered(false), ["10.78.0.0/24"]);
    }
}
