//! What a person asks first: am I connected, to how many, by which gateway, and what is wrong?
//! Nothing here asks the mesh.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::client::{call, roster};
use super::render::{self, counted, span};
use super::{InterfaceState, Names, NetworkKind, NetworkReport, NetworkState, Request, Status};
use crate::diagnostics::NodeReport;
use crate::engine::{LinkState, NeighborReport};

/// After so many milliseconds of silence, a neighbour may have gone unnoticed.
const LATELY_MS: u64 = 30_000;

#[derive(Clone, Debug)]
pub(super) struct Overview {
    pub status: Status,
    pub neighbors: Vec<NeighborReport>,
    pub networks: Vec<NetworkReport>,
    /// This node comes first.
    pub roster: Vec<NodeReport>,
}

impl Overview {
    pub fn fetch() -> Result<Self, String> {
        Ok(Self {
            status: call(&Request::Status)?,
            neighbors: call(&Request::Neighbors)?,
            networks: call(&Request::Networks)?,
            roster: roster(),
        })
    }

    pub fn of(status: Status) -> Self {
        let (neighbors, networks, roster) = Default::default();
        Self {
            status,
            neighbors,
            networks,
            roster,
        }
    }

    pub fn names(&self) -> Names {
        Names::of(&self.roster)
    }

    /// One address for a node that has one in each family, if the roster knows both.
    fn identity(&self, address: IpAddr) -> IpAddr {
        let listed = self
            .roster
            .iter()
            .find(|it| it.addresses.contains(&address));
        listed.map_or(address, |it| it.address)
    }

    pub fn connection(&self) -> String {
        if !self
            .status
            .interfaces
            .iter()
            .any(|it| it.state == InterfaceState::Up)
        {
            return "no: no mesh interface is up".to_owned();
        }
        let works =
            |it: &&NeighborReport| matches!(it.state, LinkState::Heard | LinkState::Confirmed);
        let working = || self.neighbors.iter().filter(works);
        let lately = working().filter(|it| it.last_heard_ms < LATELY_MS);
        let nodes: BTreeSet<_> = lately.map(|it| self.identity(it.node)).collect();
        let in_family = |v4| nodes.iter().filter(|it| it.is_ipv4() == v4).count();
        let answered = self.roster.iter().filter(|it| it.hops == 1 && it.reachable);
        let answered: Vec<_> = answered.map(|it| it.last_seen_ms).collect();
        let answered_lately = answered.iter().filter(|&&it| it < LATELY_MS).count();
        let count = in_family(true).max(in_family(false)).max(answered_lately);
        match working().map(|it| it.last_heard_ms).chain(answered).min() {
            _ if count > 0 => format!("yes, to {}", counted(count, "neighbor")),
            Some(ago) => format!(
                "it was {} ago. An idle mesh is silent: `manetctl nodes` asks",
                span(ago)
            ),
            None => {
                "no neighbor is known. An idle mesh is silent: `manetctl nodes` asks".to_owned()
            }
        }
    }

    /// None if this node knows of no other.
    pub fn company(&self) -> Option<String> {
        let others = self.roster.iter().filter(|it| it.hops > 0);
        let (here, missing): (Vec<_>, Vec<_>) = others.partition(|it| it.reachable);
        let mut text = format!("{} known", counted(here.len(), "other"));
        if !missing.is_empty() {
            text += &format!(", and {} missing", missing.len());
        }
        (here.len() + missing.len() > 0).then_some(text)
    }

    fn gateways(&self, state: NetworkState) -> impl Iterator<Item = &NetworkReport> {
        (self.networks.iter())
            .filter(move |it| it.kind == NetworkKind::Gateway && it.state == state)
    }

    pub fn gateway(&self) -> String {
        let in_use = self
            .gateways(NetworkState::InUse)
            .map(|it| (self.identity(it.node), it.hops));
        let describe =
            |(node, hops): (IpAddr, u8)| format!("{node}, {} away", counted(hops.into(), "hop"));
        let in_use: Vec<_> = BTreeMap::from_iter(in_use)
            .into_iter()
            .map(describe)
            .collect();
        let offered = self
            .gateways(NetworkState::Offered)
            .next()
            .map(|_| "this node".to_owned());
        let mut text = render::joined(&in_use, "; ")
            .or(offered)
            .unwrap_or("none".to_owned());
        let spare: BTreeSet<_> = self
            .gateways(NetworkState::Standby)
            .map(|it| self.identity(it.node))
            .collect();
        if let Some(spare) = render::joined(&Vec::from_iter(spare), ", ") {
            text += &format!("; standing by: {spare}");
        }
        text
    }

    /// Of this node, and of its way to the internet.
    pub fn problems(&self) -> Vec<String> {
        let mut problems = render::warnings(&self.status);
        let lost = self.gateways(NetworkState::Unreachable);
        problems.extend(lost.map(|it| format!("the gateway {} can't be reached", it.node)));
        problems
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::Snapshot;

    #[test]
    fn silence_is_not_passed_off_as_a_connection() {
        let Snapshot {
            status,
            neighbors,
            networks,
            ..
        } = Snapshot::example();
        let mut overview = Overview {
            neighbors,
            networks,
            ..Overview::of(status)
        };
        assert_eq!(overview.connection(), "yes, to 2 neighbors");
        assert_eq!(overview.gateway(), "10.77.0.9, 2 hops away");
        (overview.neighbors.iter_mut()).for_each(|it| it.last_heard_ms = 90_000);
        assert!(overview.connection().starts_with("it was 1m 30s ago"));
        overview
            .neighbors
            .iter_mut()
            .for_each(|it| it.state = LinkState::Lost);
        assert!(overview.connection().starts_with("no neighbor is known"));
        overview.status.interfaces[0].state = InterfaceState::Down;
        assert_eq!(overview.connection(), "no: no mesh interface is up");
    }
}
