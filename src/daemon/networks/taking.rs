//! What this node makes of the others' announcements.

use std::net::IpAddr;

use ipnet::IpNet;

use super::guests::Traveller;
use super::outcome::{MOST_DNS_SERVERS, Planner, kind_of};
use crate::control::{NetworkReport, NetworkState};
use crate::daemon::host::interfaces::binding::is_mesh;
use crate::daemon::host::scope::of_family;
use crate::networks::exits::{Exit, Exits};
use crate::networks::policy::{self, Policy, is_default};
use crate::time::Instant;
use crate::wire::{Announcement, Item};

/// Of one family: mesh prefixes that are taken from others, and offers of one kind that are weighed.
const MOST_MESHES: usize = 16;
const MOST_OFFERS: usize = 512;

type Decision = (NetworkState, &'static str);

const IN_USE: Decision = (NetworkState::InUse, "it has a route here");

impl Planner<'_> {
    pub fn take(&mut self, travellers: &[Traveller<'_>], exits: &mut Exits, now: Instant) {
        let direct = self.routes.iter().filter(|it| it.is_direct);
        let mut own: Vec<_> = direct.map(|it| it.prefix).collect();
        own.retain(|&it| policy::unfit(it).is_none());
        own.extend(of_family(self.scope.networks(), self.family));
        let entries = own.iter().map(|&it| (it, self.node));
        self.outcome.entries.extend(entries);
        own.extend(&self.settings.announce);
        let working = self
            .uplink
            .default
            .iter()
            .filter(|(_, fault)| fault.is_none());
        own.extend(working.map(|(route, _)| route.prefix));
        let meshes = self.take_meshes(&own);
        own.extend(&meshes);
        self.take_networks((&own, &meshes), travellers, exits, now);
    }

    /// Returns all of the mesh's prefixes.
    fn take_meshes(&mut self, own: &[IpNet]) -> Vec<IpNet> {
        let mut meshes: Vec<_> = of_family(self.scope.own_meshes(), self.family).collect();
        let (known, accept) = (meshes.len(), &self.settings.accept);
        for (mesh, from) in offers(&self.others, Item::MESH) {
            if meshes.iter().any(|it| it.contains(&mesh)) {
                continue;
            }
            // The halves of a mesh prefix could outrank a network that lies within it.
            let is_in_mesh = |network| meshes.iter().any(|it| it.contains(network));
            let is_wider = own.iter().any(|it| mesh.contains(it) && !is_in_mesh(it));
            let is_full = meshes.len() >= known + MOST_MESHES;
            let refusal = (Policy { accept, own }.refusal(mesh))
                .or(policy::unfit(mesh))
                .or(self
                    .is_closed
                    .then_some("a closed mesh has the prefixes of its authority"))
                .or(is_wider.then_some("this host is on a network within it"))
                .or((!is_mesh(mesh) || is_full).then_some("there is no room for it"));
            if refusal.is_none() {
                meshes.push(mesh);
                self.outcome.plan.meshes.push(mesh);
            }
            let decision = refusal.map_or(IN_USE, |why| (NetworkState::Refused, why));
            self.note(Item::MESH, mesh, from, decision);
        }
        meshes
    }

    fn take_networks(
        &mut self,
        (own, meshes): (&[IpNet], &[IpNet]),
        travellers: &[Traveller<'_>],
        exits: &mut Exits,
        now: Instant,
    ) {
        let accept = &self.settings.accept;
        let refusal = |prefix, from: &Announcement| {
            let is_node = meshes.iter().any(|it| it.contains(&from.origin));
            (Policy { accept, own }.refusal(prefix))
                .or((!is_node).then_some("that node is outside the mesh's prefix"))
        };
        let all = offers(&self.others, Item::NETWORK);
        let mut accepted = all.clone();
        accepted.retain(|&(prefix, from)| refusal(prefix, from).is_none());
        // A guest from this node's own prefix is the one exception to its own networks.
        let is_taken = |it: &&Traveller<'_>| {
            let is_node = meshes.iter().any(|mesh| mesh.contains(&it.node.origin));
            refusal(it.prefix, it.node).is_none()
                || (is_node && self.is_announced(it.prefix.addr()))
        };
        let travellers = Vec::from_iter(travellers.iter().filter(is_taken));
        accepted.extend(travellers.iter().map(|it| (it.prefix, it.node)));
        let mut chosen = exits.choose(&accepted, now);
        for it in travellers {
            // Another node on the same cable may still reach it.
            match exits.doubts(it.node.origin) {
                true => drop(chosen.remove(&it.prefix)),
                false => self.note(Item::GUEST, it.prefix, it.node, IN_USE),
            }
        }
        let entries = chosen.iter().map(|(&prefix, exit)| (prefix, exit.node));
        self.outcome.entries.extend(entries);
        for (prefix, from) in all {
            let is_chosen = chosen.get(&prefix).is_some_and(|it| it.node == from.origin);
            let decision = match refusal(prefix, from) {
                Some(why) => (NetworkState::Refused, why),
                None if is_chosen => IN_USE,
                None if exits.doubts(from.origin) => {
                    (NetworkState::Unreachable, "a search didn't find it")
                }
                None => (NetworkState::Standby, "another node is in use"),
            };
            if is_chosen && is_default(prefix) {
                self.outcome.dns.extend(dns_of(from));
            }
            let (node, tunnel, plan) = (from.origin, from.tunnel, &mut self.outcome.plan);
            match decision.0 {
                _ if !is_default(prefix) => plan.known_subnets.push(prefix),
                NetworkState::Standby => plan.standby.push(Exit { node, tunnel }),
                _ => {}
            }
            self.outcome.entries.push((prefix, from.origin));
            self.note(Item::NETWORK, prefix, from, decision);
        }
        let dead = self.uplink.default.iter().map(|(route, _)| route.prefix);
        (self.outcome.plan.overridden).extend(dead.filter(|it| chosen.contains_key(it)));
        self.outcome.plan.exits.extend(chosen);
    }

    /// Reports and logs what has become of another node's offer.
    fn note(&mut self, kind: u8, prefix: IpNet, from: &Announcement, (state, why): Decision) {
        let report = NetworkReport {
            prefix,
            kind: kind_of(kind, prefix),
            node: from.origin,
            hops: from.hops,
            state,
            reason: why.to_owned(),
            dns: dns_of(from).filter(|_| is_default(prefix)).collect(),
            priority: is_default(prefix).then(|| from.priority()),
            host: self.outcome.host_names.get(&prefix).cloned(),
        };
        let (name, node, outcome) = (report.name(), report.node, &mut *self.outcome);
        match state {
            NetworkState::InUse if kind == Item::MESH => {
                outcome.info(format!("{name} is part of the mesh too"))
            }
            NetworkState::InUse => outcome.info(format!("{name} is reached through {node}")),
            NetworkState::Refused => outcome.info(format!("not taking {name} from {node}: {why}")),
            _ => {}
        }
        outcome.reports.push(report);
    }
}

fn offers<'a>(all: &[&'a Announcement], kind: u8) -> Vec<(IpNet, &'a Announcement)> {
    let each = |&from: &&'a Announcement| from.prefixes(kind).map(move |it| (it, from));
    let mut offers: Vec<_> = all.iter().flat_map(each).collect();
    // Gateways come first, and so are never among those left out.
    offers.sort_by_key(|&(prefix, from)| (prefix.prefix_len(), prefix, from.origin));
    offers.dedup_by_key(|&mut (prefix, from)| (prefix, from.origin));
    offers.truncate(MOST_OFFERS);
    offers
}

fn dns_of(gateway: &Announcement) -> impl Iterator<Item = IpAddr> {
    let servers = gateway.prefixes(Item::DNS).map(|it| it.addr());
    servers
        .filter(|&it| policy::is_routable(it))
        .take(MOST_DNS_SERVERS)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::host::scope::tests::scope;
    use crate::daemon::networks::outcome::Outcome;
    use crate::wire::Family;

    #[test]
    fn the_nearest_node_is_used_and_nobody_can_take_a_network_of_this_host() {
        let others = [
            (2, 3, "10.78.0.0/24"),
            (3, 1, "10.78.0.0/24"),
            (4, 1, "192.168.1.0/24"),
        ];
        let others = others.map(|(host, hops, prefix)| Announcement {
            origin: [10, 77, 0, host].into(),
            version: 1,
            lifetime: Default::default(),
            hops,
            tunnel: 1,
            items: vec![Item {
                kind: Item::NETWORK,
                prefix: prefix.parse().unwrap(),
            }],
        });
        let mut outcome = Outcome::default();
        let mut planner = Planner {
            node: [10, 77, 0, 1].into(),
            outcome: &mut outcome,
            family: Family::V4,
            settings: &Default::default(),
            scope: &scope(),
            routes: Vec::new(),
            uplink: Default::default(),
            is_closed: false,
            others: others.iter().collect(),
        };
        planner.take(&[], &mut Exits::default(), Instant::default());
        let states: Vec<_> = outcome.reports.iter().map(|it| it.state).collect();
        assert_eq!(
            states,
            [
                NetworkState::Standby,
                NetworkState::InUse,
                NetworkState::Refused
            ]
        );
        assert_eq!(outcome.plan.exits.len(), 1);
    }
}
