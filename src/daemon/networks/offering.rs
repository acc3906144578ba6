//! What this node announces: its subnets, its uplink, and the meshes that it joins.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::check::Check;
use super::outcome::{MOST_DNS_SERVERS, Planner, Servers, kind_of};
use crate::control::{NetworkReport, NetworkState};
use crate::daemon::error::Error;
use crate::daemon::host::interfaces::binding::is_mesh;
use crate::daemon::host::scope::{Scope, of_family};
use crate::linux::clock;
use crate::networks::policy;
use crate::wire::{Announcement, Item};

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
    /// `check` is the uplink's.
    pub fn offer(&mut self, check: &mut Option<Check>, dns: &Servers) {
        for subnet in of_family(&self.settings.announce, self.family) {
            match clash(subnet, self.scope) {
                Some(why) => self.outcome.warn(why),
                None => self.offer_subnet(subnet),
            }
        }
        match self.settings.gateway {
            true => self.offer_uplink(check, dns),
            false => *check = None,
        }
        self.offer_meshes();
    }

    fn offer_subnet(&mut self, subnet: IpNet) {
        let all = self.routes.iter();
        let mut routes: Vec<_> = all
            .clone()
            .filter(|it| subnet.contains(&it.prefix))
            .collect();
        if routes.is_empty() {
            // Not a VPN's half of the internet.
            let wider =
                all.filter(|it| it.prefix.contains(&subnet) && policy::unfit(it.prefix).is_none());
            routes.extend(wider.max_by_key(|it| it.prefix.prefix_len()));
        }
        let routes = routes.into_iter();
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

    fn offer_uplink(&mut self, check: &mut Option<Check>, dns: &Servers) {
        let family = self.family;
        let devices = self.uplink.devices.iter();
        self.outcome
            .plan
            .uplinks
            .extend(devices.map(|&it| (family, it)));
        let mut targets = self.settings.gateway_check.clone();
        targets.retain(|&it| family.has(it));
        let last_check = check.take();
        let device = match self.uplink.device(!targets.is_empty()) {
            Ok(device) => device,
            Err(why) => return self.withhold(why),
        };
        self.outcome.ways_out.insert((family, device));
        if let Some(&first) = targets.first() {
            let kept = last_check.filter(|it| it.is_of(&targets, device));
            let current = kept.unwrap_or_else(|| Check::new(targets, device, clock::now()));
            match check.insert(current).passes() {
                None => return,
                Some(false) => {
                    if let (Some((_, fault)), None) =
                        (&mut self.uplink.default, &self.uplink.detour)
                    {
                        *fault = Some("its check fails");
                    }
                    return self.withhold(&format!("{first} answers no ping"));
                }
                Some(true) => {}
            }
        }
        self.add(Item::NETWORK, IpNet::new_assert(self.node, 0).trunc());
        let priority = self.settings.gateway_priority;
        let is_usual = priority == Announcement::USUAL_PRIORITY;
        (self.outcome.items).extend((!is_usual).then(|| Item::priority(priority, family)));
        let servers = self.offer_dns(dns);
        if let Some(report) = self.outcome.reports.last_mut() {
            (report.dns, report.priority) = (servers, Some(priority));
        }
    }

    fn withhold(&mut self, why: &str) {
        let line = format!("not an {} gateway while {why}", self.family);
        self.outcome.withheld.push(line.clone());
        self.outcome.warn(line);
    }

    /// Returns the servers that it names. If other nodes can reach none, that is this node itself.
    fn offer_dns(&mut self, dns: &Servers) -> Vec<IpAddr> {
        let (known, mut servers) = (&dns.all, dns.direct.clone());
        if servers.is_empty() && !known.is_empty() {
            self.outcome.plan.relays_dns = true;
            let relay = &mut self.outcome.dns_relay;
            relay.addresses.push(self.node);
            (relay.servers, relay.clients) = (known.to_vec(), self.scope.meshes().to_vec());
            servers.push(self.node);
        }
        servers.retain(|&it| self.family.has(it));
        servers.truncate(MOST_DNS_SERVERS);
        let line = format!("offering this host's {} uplink", self.family);
        self.outcome.info(match servers.first() {
            Some(server) => format!("{line}, with the DNS server {server}"),
            None => format!("{line}, with no DNS server: --dns names one"),
        });
        let item = |&server: &IpAddr| Item {
            kind: Item::DNS,
            prefix: server.into(),
        };
        self.outcome.items.extend(servers.iter().map(item));
        servers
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
            priority: None,
            host: None,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Networks;
    use crate::daemon::host::scope::tests::scope;
    use crate::daemon::networks::outcome::Outcome;
    use crate::daemon::networks::uplink::{Uplink, tests::route};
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
            let default = route("0.0.0.0/0", 1, has_carrier);
            let uplink = Uplink {
                default: Some((default.clone(), (!has_carrier).then_some("no carrier"))),
                ..Uplink::default()
            };
            let mut planner = Planner {
                node: [10, 77, 0, 1].into(),
                outcome: &mut outcome,
                family,
                settings: &settings,
                scope: &scope(),
                routes: vec![&default],
                uplink,
                is_closed: false,
                others: Vec::new(),
            };
            let all = settings.dns.clone();
            planner.offer(
                &mut None,
                &Servers {
                    direct: all.clone(),
                    all,
                },
            );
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
