//! Making reports from the engine's state.

use std::net::IpAddr;
use std::time::Duration;

use super::choice::{Obstacle, Rated, share_a_link};
use super::paths::Role;
use super::route::Route;
use super::*;
use crate::metric::Measures;

fn ms(time: Duration) -> u64 {
    time.as_millis() as u64
}

/// Three decimals: more would only be noise.
fn round(value: f64) -> f32 {
    ((value * 1e3).round() / 1e3) as f32
}

/// To the centimetre.
fn degrees(value: f64) -> f64 {
    (value * 1e7).round() / 1e7
}

fn lifetime_s(measures: &Measures) -> Option<f32> {
    measures
        .outlook
        .lifetime()
        .map(|left| round(left.as_secs_f64()))
}

impl Engine {
    /// The node as a whole.
    pub fn status(&self, now: Instant) -> Status {
        Status {
            address: self.address,
            metric: self.settings.metric,
            sequence: self.sequence.current().0,
            hello_interval_ms: self.hello_interval(now).map(ms),
            forwarding: !self.forwarding.is_shunned(now),
            driver_trusted: self.radios.all_trusted(now),
            address_contested: self.twin.exists(now),
            position: self
                .own_motion()
                .map(|motion| motion.fix())
                .map(|fix| (degrees(fix.latitude), degrees(fix.longitude))),
            charge: round(self.out.charge),
            range_m: self.range().round() as f32,
            neighbors: self.neighbors.len(),
            routes: self
                .routes
                .values()
                .filter(|route| route.paths.is_routed())
                .count(),
            waiting_packets: self.searches.waiting_packets(),
            cached_bytes: self.cache.bytes(),
            counters: self.out.counters.clone(),
        }
    }

    /// Every link, by address.
    pub fn neighbors(&self, now: Instant) -> Vec<NeighborReport> {
        let report = |(&link, neighbor): (&Link, &neighbor::Neighbor)| {
            let estimate = &neighbor.estimate;
            let measures = self.with_outlook(estimate.measures(now), neighbor);
            NeighborReport {
                address: link.address,
                node: neighbor.node,
                interface: self.interface_name(link),
                state: neighbor.state,
                plain_aodv: neighbor.is_plain(),
                avoided: self.why_avoided(neighbor, now),
                signal_dbm: estimate.signal().map(|signal| signal.0),
                bitrate_mbps: estimate
                    .bitrate_kbps()
                    .map(|kbps| round(f64::from(kbps) / 1e3)),
                loss_in: round(estimate.loss_in(now)),
                loss_out: round(estimate.loss_out(now)),
                data_loss: round(estimate.data_loss(now)),
                ber: measures.ber(),
                rtt_ms: estimate
                    .round_trip()
                    .map(|time| round(time.as_secs_f64() * 1e3)),
                cost: round(measures.cost.hops()),
                evidence: estimate.evidence(now).map(str::to_owned).collect(),
                distance_m: self.distance_to(neighbor).map(round),
                lifetime_s: lifetime_s(&measures),
                charge: round(neighbor.charge),
                last_heard_ms: ms(now - neighbor.last_heard),
            }
        };
        self.neighbors.iter().map(report).collect()
    }

    /// Every destination to which a path is known, by address.
    pub fn routes(&self, now: Instant) -> Vec<RouteReport> {
        let report = |(&destination, route): (&IpAddr, &Route)| {
            let rated = self.rate_paths(route);
            let mut paths: Vec<_> = rated
                .iter()
                .map(|one| self.path_report(route, one, &rated, now))
                .collect();
            paths.sort_by_key(|path| path.state);
            let label = route.paths.advertised();
            RouteReport {
                destination,
                in_use: route.is_in_use(&self.settings, now),
                sequence: label.map(|label| label.sequence.0),
                rank: label.map(|label| label.rank.0),
                changed_ms: route.history.last_change.map(|(at, _)| ms(now - at)),
                avoided: route.culprits.blamed(now).collect(),
                change_reason: route.history.last_change.map(|(_, why)| why.to_owned()),
                metric: self.settings.metric,
                paths,
            }
        };
        self.routes
            .iter()
            .map(report)
            .filter(|route| !route.paths.is_empty())
            .collect()
    }

    fn why_avoided(&self, neighbor: &neighbor::Neighbor, now: Instant) -> Option<String> {
        if neighbor.watch.is_shunned(now) {
            return Some(DROPS.to_owned());
        }
        if self.settings.audit && neighbor.is_plain() {
            return Some("it speaks plain AODV, so its paths can't be audited".to_owned());
        }
        let (destination, _) = self
            .routes
            .iter()
            .find(|(_, route)| route.culprits.blames_any(&[neighbor.node], now))?;
        Some(format!("packets for {destination} vanish at or after it"))
    }

    fn interface_name(&self, link: Link) -> String {
        let interface = self.interfaces.list.get(usize::from(link.interface.0));
        interface
            .map(|interface| interface.name.clone())
            .unwrap_or_default()
    }

    fn path_report(&self, route: &Route, one: &Rated, all: &[Rated], now: Instant) -> PathReport {
        let Rated { path, measures, .. } = *one;
        let (state, weight) = match path.role() {
            Role::Active(weight) => (PathState::Active, Some(weight)),
            Role::Standby => (PathState::Standby, None),
            Role::Unused => (PathState::Unused, None),
        };
        let branch = |(kind, nodes): &(PathKind, Vec<IpAddr>)| BranchReport {
            kind: *kind,
            nodes: nodes.clone(),
        };
        PathReport {
            next_hop: path.link.address,
            interface: self.interface_name(path.link),
            state,
            reason: self.reason(route, one, all, now).to_owned(),
            kind: path.kind,
            weight,
            hops: measures.hops,
            nodes: path.claim.nodes.clone(),
            branches: path.branches.iter().map(branch).collect(),
            score: round(one.score),
            cost: round(measures.cost.hops()),
            ber: measures.ber(),
            latency_ms: round(measures.latency().as_secs_f64() * 1e3),
            least_rssi: measures.least_rssi,
            mean_rssi: round(measures.mean_rssi()),
            occupancy: measures.occupancy,
            lifetime_s: lifetime_s(&measures),
            age_ms: ms(now - path.claim.vouched),
        }
    }

    fn reason(&self, route: &Route, one: &Rated, all: &[Rated], now: Instant) -> &'static str {
        let best = all
            .iter()
            .find(|rated| rated.obstacle.is_none())
            .map(|rated| rated.score);
        let overlaps = || route.paths.kept().any(|kept| share_a_link(kept, one.path));
        match (one.obstacle, one.path.role()) {
            (Some(Obstacle::Illegal), _) => "it could make a loop",
            (Some(Obstacle::Drops), _) => DROPS,
            (Some(Obstacle::Link(LinkState::Lost)), _) => "the link is lost",
            (Some(Obstacle::Link(LinkState::OneWay)), _) => "the link works one way only",
            (Some(Obstacle::Link(_)), _) => "the link isn't confirmed",
            (None, Role::Active(_)) if Some(one.score) == best => "the best",
            (None, Role::Active(_)) if one.path.misplaced.is_some() => "leaving if it stays worse",
            (None, Role::Active(_)) => "close to the best",
            (None, _) if route.wanted_until <= now => "nothing needs it",
            (None, _) if route.culprits.blames_any(&one.path.claim.nodes, now) => {
                "packets vanish on it"
            }
            (None, _) if one.measures.last_resort => "a last resort",
            (None, _) if one.path.is_in_doubt(now) => "checks go unanswered",
            (None, _) if one.path.misplaced.is_some() => "joining if it stays good",
            (None, Role::Standby) => "a spare",
            (None, Role::Unused) if self.settings.link_disjoint && overlaps() => {
                "it shares a link with a kept path"
            }
            (None, Role::Unused) => "enough paths are kept",
        }
    }
}

const DROPS: &str = "it takes packets and doesn't forward them";
