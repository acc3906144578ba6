//! Which node this one uses for a prefix that several announce.
//!
//! It takes the nearest and keeps to it, since a change breaks every connection that a gateway
//! translates. It moves when that node withdraws or can't be reached, or when a gateway of a better
//! priority has been steady.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::policy::is_default;
use super::steadiness::Steadiness;
use crate::time::{Instant, millis, seconds};
use crate::wire::Announcement;

/// A search that lasts this long has flooded the mesh four times.
const SEARCH_TIMEOUT: Duration = millis(900);
/// While announcements come in after a start, a nearer node may still replace one that is unused.
const SETTLING: Duration = seconds(2);

/// The node at which packets for a prefix leave the mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exit {
    pub node: IpAddr,
    /// The identifier that its tunnel accepts.
    pub tunnel: u32,
}

/// What the engine knows of the route to a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reachability {
    /// Nothing has needed one lately.
    Unknown,
    Routed,
    SoughtSince(Instant),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Doubt {
    /// A search for it has taken too long.
    Slow,
    /// It has failed.
    Lost,
}

struct Choice {
    exit: Exit,
    /// Until when a nearer node may take its place.
    open_until: Instant,
}

/// The choices of one address family.
#[derive(Default)]
pub struct Exits {
    chosen: BTreeMap<IpNet, Choice>,
    /// The other gateways that guests keep to.
    kept: Vec<IpAddr>,
    /// Each lasts until the node is routed, or announces again.
    doubts: BTreeMap<IpAddr, Doubt>,
    steadiness: Steadiness,
    /// When a better gateway than the one in use will have been steady.
    return_at: Option<Instant>,
}

impl Exits {
    /// Chooses for each prefix among the announcements that offer it.
    pub fn choose(
        &mut self,
        offers: &[(IpNet, &Announcement)],
        now: Instant,
    ) -> BTreeMap<IpNet, Exit> {
        let is_offered = |node| offers.iter().any(|(_, it)| it.origin == node);
        (self.doubts).retain(|&node, _| is_offered(node) || self.kept.contains(&node));
        let gateways = offers.iter().filter(|it| is_default(it.0)).map(|it| it.1);
        let working: Vec<_> = gateways.filter(|it| !self.doubts(it.origin)).collect();
        let nodes: Vec<_> = working.iter().map(|it| it.origin).collect();
        self.steadiness.follow(&nodes, now);
        let mut best = BTreeMap::new();
        for &(prefix, offer) in offers {
            let (node, tunnel) = (offer.origin, offer.tunnel);
            let doubt = self.doubts.get(&node).copied();
            // A subnet keeps its route, or its packets would leak to the default one.
            if doubt == Some(Doubt::Lost) && is_default(prefix) {
                continue;
            }
            let current = self.chosen.get(&prefix);
            let open_until = current.map_or(now + SETTLING, |it| it.open_until);
            let is_current = current.is_some_and(|it| it.exit.node == node);
            let is_settled = is_current && open_until <= now;
            let is_steady = self.steadiness.steady_at(node).is_some_and(|at| at <= now);
            let is_new = !(is_current || is_steady || now < open_until);
            let standing = is_default(prefix).then(|| (is_new, offer.priority()));
            let rank = (doubt, standing, !is_settled, offer.hops, !is_current, node);
            if best.get(&prefix).is_none_or(|(other, _)| rank < *other) {
                let exit = Exit { node, tunnel };
                best.insert(prefix, (rank, Choice { exit, open_until }));
            }
        }
        let choices = best.into_iter().map(|(prefix, (_, it))| (prefix, it));
        self.chosen = choices.collect();
        let in_use = self.chosen.iter().find(|it| is_default(*it.0));
        let in_use =
            in_use.and_then(|(_, choice)| working.iter().find(|it| it.origin == choice.exit.node));
        let better = working
            .iter()
            .filter(|it| Some(it.priority()) < in_use.map(|it| it.priority()));
        self.return_at = (better.filter_map(|it| self.steadiness.steady_at(it.origin))).min();
        let exits = self.chosen.iter().map(|(&prefix, it)| (prefix, it.exit));
        exits.collect()
    }

    /// Has these gateways checked too, although they aren't chosen.
    pub fn keep(&mut self, gateways: Vec<IpAddr>) {
        self.kept = gateways;
    }

    /// The nodes in use that are being sought, each with the time at which it falls into doubt.
    fn sought(&self, reachability_of: impl Fn(IpAddr) -> Reachability) -> Vec<(IpAddr, Instant)> {
        let chosen = self.chosen.values().map(|it| it.exit.node);
        let nodes = chosen.chain(self.kept.iter().copied());
        let trusted = nodes.filter(|&node| !self.doubts(node));
        let due = trusted.filter_map(|node| match reachability_of(node) {
            Reachability::SoughtSince(since) => Some((node, since + SEARCH_TIMEOUT)),
            _ => None,
        });
        due.collect()
    }

    /// Checks that the nodes in use can be reached. Returns whether to choose again.
    pub fn review(
        &mut self,
        reachability_of: impl Fn(IpAddr) -> Reachability,
        now: Instant,
    ) -> bool {
        let before = self.doubts.len();
        self.doubts
            .retain(|&node, _| reachability_of(node) != Reachability::Routed);
        let mut changed = self.doubts.len() < before;
        changed |= self.return_at.take_if(|at| *at <= now).is_some();
        for choice in self.chosen.values_mut() {
            if reachability_of(choice.exit.node) != Reachability::Unknown {
                choice.open_until = choice.open_until.min(now);
            }
        }
        for (node, _) in self
            .sought(reachability_of)
            .into_iter()
            .filter(|it| it.1 <= now)
        {
            self.doubts.insert(node, Doubt::Slow);
            changed = true;
        }
        changed
    }

    /// When [`Self::review`] is due.
    pub fn deadline(&self, reachability_of: impl Fn(IpAddr) -> Reachability) -> Option<Instant> {
        let due = self.sought(reachability_of).into_iter().map(|it| it.1);
        due.chain(self.return_at).min()
    }

    /// A search for `node` has failed. Returns whether to choose again.
    pub fn not_found(&mut self, node: IpAddr) -> bool {
        let doubt = self.doubts.get_mut(&node);
        doubt.is_some_and(|doubt| std::mem::replace(doubt, Doubt::Lost) != Doubt::Lost)
    }

    /// `node` has announced again. Returns whether to choose again.
    pub fn heard_from(&mut self, node: IpAddr) -> bool {
        self.doubts.remove(&node).is_some()
    }

    /// Whether `node` has lately been out of reach.
    pub fn doubts(&self, node: IpAddr) -> bool {
        self.doubts.contains_key(&node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Family, Item};

    fn gateway(number: u8, hops: u8) -> Announcement {
        Announcement {
            origin: [10, 77, 0, number].into(),
            version: 1,
            lifetime: seconds(28),
            hops,
            tunnel: number.into(),
            items: Vec::new(),
        }
    }

    fn at(ms: u64) -> Instant {
        Instant::from_origin(millis(ms))
    }

    fn choose(exits: &mut Exits, gateways: &[&Announcement], ms: u64) -> Option<u32> {
        let offers: Vec<_> = gateways.iter().map(|&it| (IpNet::default(), it)).collect();
        exits
            .choose(&offers, at(ms))
            .into_values()
            .next()
            .map(|it| it.tunnel)
    }

    #[test]
    fn the_nearest_is_taken_at_first_and_then_kept() {
        let (far, near, nearer) = (gateway(1, 5), gateway(2, 3), gateway(3, 1));
        let mut exits = Exits::default();
        assert_eq!(choose(&mut exits, &[&far], 0), Some(1));
        assert_eq!(choose(&mut exits, &[&far, &near], 100), Some(2));
        assert!(!exits.review(|_| Reachability::Routed, at(200)));
        assert_eq!(choose(&mut exits, &[&far, &near, &nearer], 300), Some(2));
        assert_eq!(choose(&mut exits, &[&far, &nearer], 9000), Some(3));
    }

    #[test]
    fn one_that_is_out_of_reach_is_left_and_not_returned_to() {
        let (near, far) = (gateway(1, 1), gateway(2, 4));
        let mut exits = Exits::default();
        choose(&mut exits, &[&near, &far], 0);
        let sought = |_| Reachability::SoughtSince(at(5000));
        assert_eq!(exits.deadline(sought), Some(at(5900)));
        assert!(!exits.review(sought, at(5800)) && exits.review(sought, at(5900)));
        assert_eq!(choose(&mut exits, &[&near, &far], 5900), Some(2));
        assert!(exits.heard_from(near.origin) && !exits.heard_from(far.origin));
        assert_eq!(choose(&mut exits, &[&near, &far], 9000), Some(2));
    }

    #[test]
    fn a_better_gateway_is_returned_to_once_it_has_been_steady_and_later_if_it_flaps() {
        let (modem, mut satellite) = (gateway(1, 1), gateway(2, 4));
        satellite.items.push(Item::priority(10, Family::V4));
        let (mut exits, both) = (Exits::default(), [&modem, &satellite]);
        assert_eq!(choose(&mut exits, &both, 0), Some(2));
        for (fails, wait) in [(10_000, 15_000), (100_000, 30_000), (900_000, 15_000)] {
            assert_eq!(choose(&mut exits, &[&modem], fails), Some(1));
            assert_eq!(choose(&mut exits, &both, fails + 1000), Some(1));
            let due = fails + 1000 + wait;
            assert_eq!(exits.deadline(|_| Reachability::Routed), Some(at(due)));
            assert!(exits.review(|_| Reachability::Routed, at(due)));
            assert_eq!(choose(&mut exits, &both, due), Some(2));
        }
        assert_eq!(exits.deadline(|_| Reachability::Routed), None);
    }

    #[test]
    fn the_last_gateway_goes_when_the_search_fails_and_returns_with_its_next_announcement() {
        let (only, mut exits) = (gateway(1, 1), Exits::default());
        choose(&mut exits, &[&only], 0);
        exits.review(|_| Reachability::SoughtSince(at(0)), at(900));
        assert_eq!(choose(&mut exits, &[&only], 900), Some(1));
        assert!(exits.not_found(only.origin));
        assert_eq!(choose(&mut exits, &[&only], 3500), None);
        assert!(exits.heard_from(only.origin));
        assert_eq!(choose(&mut exits, &[&only], 8000), Some(1));
    }
}
