//! The routes that follow guests from node to node.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

use super::outcome::Planner;
use crate::control::{NetworkKind, NetworkReport, NetworkState};
use crate::networks::exits::{Exit, Exits};
use crate::networks::gossip::Gossip;
use crate::networks::guests::{Gateways, Guests, announcers, live_claim};
use crate::networks::policy::Policy;
use crate::wire::Announcement;

/// A guest of another node, which the route to its subnet might not reach.
pub struct Traveller<'a> {
    pub prefix: IpNet,
    pub node: &'a Announcement,
}

impl<'a> Planner<'a> {
    /// It also reports this node's own guests.
    pub fn travellers(&mut self, gossip: &Gossip, guests: &Guests) -> Vec<Traveller<'a>> {
        let mut travellers = Vec::new();
        for (address, guest) in gossip.guests() {
            let is_announced = self.is_announced(address);
            let prefix = IpNet::from(address);
            if guests.here().any(|it| it.0 == address) {
                self.outcome.reports.push(NetworkReport {
                    prefix,
                    kind: NetworkKind::Host,
                    node: self.node,
                    hops: 0,
                    state: NetworkState::Offered,
                    reason: "it is on this node's subnet".to_owned(),
                    dns: Vec::new(),
                    priority: None,
                    host: guest.name,
                });
            } else if announcers(address, gossip).count() + usize::from(is_announced) > 1
                && live_claim(address, gossip).is_some()
                && let Some(&node) = self.others.iter().find(|it| it.origin == guest.node)
            {
                self.outcome
                    .host_names
                    .extend(guest.name.map(|it| (prefix, it)));
                travellers.push(Traveller { prefix, node });
            }
        }
        travellers
    }

    pub fn is_announced(&self, address: IpAddr) -> bool {
        self.settings
            .announce
            .iter()
            .any(|it| it.contains(&address))
    }

    /// Routes each guest that came with another gateway than this node's through that one. The routes
    /// are there before it comes, since one packet through another gateway resets a connection.
    pub fn keep_gateways(&mut self, gossip: &Gossip, guests: &mut Guests, exits: &mut Exits) {
        let is_gateway = |it: &&NetworkReport| it.kind == NetworkKind::Gateway;
        let gateways = || self.outcome.reports.iter().filter(is_gateway);
        let is_used =
            |it: &&NetworkReport| matches!(it.state, NetworkState::Offered | NetworkState::InUse);
        let in_use = gateways().find(is_used).map(|it| it.node);
        let (accept, own) = (&self.settings.accept, &[]);
        // A gateway refuses the others for itself, but not for its guests.
        let is_accepted = |prefix| Policy { accept, own }.refusal(prefix).is_none();
        let works = |it: &&NetworkReport| match it.state {
            NetworkState::Refused => in_use == Some(self.node) && is_accepted(it.prefix),
            state => state == NetworkState::Standby,
        };
        let others = gateways().filter(works).map(|it| it.node);
        let others = Vec::from_iter(others.filter(|&it| !exits.doubts(it)));
        guests.set_gateways(Gateways {
            in_use,
            others: others.clone(),
        });
        let claimed = gossip.guests().filter(|it| self.is_announced(it.0));
        let mut all = BTreeMap::from_iter(claimed.map(|(address, it)| (address, it.gateway)));
        all.extend(
            guests
                .here()
                .map(|(address, _, gateway)| (address, gateway)),
        );
        for (address, gateway) in all {
            let gateway = gateway.filter(|it| others.contains(it));
            if let Some(it) = self.others.iter().find(|it| Some(it.origin) == gateway) {
                let (node, tunnel) = (it.origin, it.tunnel);
                self.outcome
                    .plan
                    .guests
                    .push((address, Exit { node, tunnel }));
            }
        }
        exits.keep(
            self.outcome
                .plan
                .guests
                .iter()
                .map(|it| it.1.node)
                .collect(),
        );
    }
}
