//! What this node announces: its subnets, its uplink, and the meshes that it joins.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::outcome::{Inputs, MOST_DNS_SERVERS, Outcome, kind_of};
use super::uplink::{self, Check};
use crate::control::{NetworkReport, NetworkState};
use crate::daemon::error::Error;
use crate::daemon::host::interfaces::binding::is_mesh;
use crate::daemon::host::scope::Scope;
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

/// Fails if one of `subnets` overlaps the mesh, whose addresses are nodes.
pub fn check_subnets(subnets: &[IpNet], scope: &Scope) -> Result<(), Error> {
    let clash = subnets.iter().find_map(|&it| clash(it, scope));
    clash.map_or(Ok(()), |why| Err(Error::Options(why)))
}

fn clash(subnet: IpNet, scope: &Scope) -> Option<String> {
    let mesh = scope
        .own_meshes()
        .iter()
        .find(|&&it| policy::overlap(it, subnet))?;
    Some(format!(
        "the announced prefix {subnet} overlaps the mesh's own, {mesh}: give that network another \
         prefix"
    ))
}

/// `check` is the uplink's. `borrowed_dns` are the servers that other gateways have named.
pub fn offer(
    inputs: &Inputs<'_>,
    check: &mut Option<Check>,
    borrowed_dns: &[IpAddr],
    outcome: &mut Outcome,
) {
    offer_subnets(inputs, outcome);
    offer_uplink(inputs, check, borrowed_dns, outcome);
    offer_meshes(inputs, outcome);
}

fn offer_subnets(inputs: &Inputs<'_>, outcome: &mut Outcome) {
    let &Inputs {
        family,
        settings,
        scope,
        ref routes,
        ..
    } = inputs;
    for &subnet in settings.announce.iter().filter(|it| family.has(it.addr())) {
        let obstacle = match scope.identity(family) {
            None => Some(format!(
                "{subnet} isn't announced until the mesh has an {family} address here"
            )),
            Some(_) => clash(subnet, scope),
        };
        if let Some(why) = obstacle {
            outcome.lines.insert((why, true));
            continue;
        }
        let leads_there =
            |it: &&&Foreign| !is_default(it.prefix) && policy::overlap(it.prefix, subnet);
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
        add(inputs, Item::NETWORK, subnet, outcome);
    }
    outcome.plan.lans.sort();
    outcome.plan.lans.dedup();
}

fn offer_uplink(
    inputs: &Inputs<'_>,
    check: &mut Option<Check>,
    borrowed_dns: &[IpAddr],
    outcome: &mut Outcome,
) {
    let &Inputs {
        family,
        settings,
        scope,
        ref routes,
        ..
    } = inputs;
    let is_gateway = settings.gateway && scope.identity(family).is_some();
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
        (Some(_), Some(true)) => (offer_gateway(inputs, borrowed_dns, outcome), false),
    };
    outcome.lines.insert(line);
}

/// Returns a line for the log.
fn offer_gateway(inputs: &Inputs<'_>, borrowed_dns: &[IpAddr], outcome: &mut Outcome) -> String {
    let family = inputs.family;
    add(inputs, Item::NETWORK, everything(family), outcome);
    let mut servers = inputs.settings.dns.clone();
    if servers.is_empty() {
        servers = uplink::own_dns_servers();
        // Those are another gateway's, from while this one had no uplink.
        servers.retain(|it| !borrowed_dns.contains(it));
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
fn offer_meshes(inputs: &Inputs<'_>, outcome: &mut Outcome) {
    let Some(own) = inputs.scope.identity(inputs.family) else {
        return;
    };
    let bound = inputs.scope.bound(inputs.family).map(|it| it.trunc());
    let meshes: BTreeSet<_> = bound.filter(|&it| is_mesh(it)).collect();
    // One voice is enough.
    let others = inputs.others.iter().filter(|it| it.origin < own);
    let told: BTreeSet<_> = others.flat_map(|it| it.prefixes(Item::MESH)).collect();
    for &mesh in meshes.difference(&told).filter(|_| meshes.len() > 1) {
        add(inputs, Item::MESH, mesh, outcome);
    }
}

fn add(inputs: &Inputs<'_>, kind: u8, prefix: IpNet, outcome: &mut Outcome) {
    let family = Family::of(prefix.addr());
    let Some(node) = inputs.scope.identity(family) else {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Networks;
    use crate::daemon::host::scope::tests::scope;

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
                prefix: everything(family),
                metric: 0,
                devices: vec![1],
                is_direct: false,
                has_carrier,
            };
            let inputs = Inputs {
                family,
                settings: &settings,
                scope: &scope(),
                routes: vec![&default],
                others: Vec::new(),
            };
            offer(&inputs, &mut None, &[], &mut outcome);
            outcome
                .items
                .iter()
                .flatten()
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
