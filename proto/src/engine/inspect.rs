//! Making reports from the engine's state.

use std::net::IpAddr;
use std::time::Duration;

use super::link::Neighbor;
use super::rib::{Obstacle, Rated, Role, Route};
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
    Some(round(measures.outlook.lifetime()?.as_secs_f64()))
}

impl Engine {
    /// Whether the kernel has a route to `destination`.
    pub fn has_route(&self, destination: IpAddr) -> bool {
        self.core.rib.has_route(destination)
    }

    /// Since when this node has been searching for `destination`, if it is.
    pub fn searching_since(&self, destination: IpAddr) -> Option<Instant> {
        self.discovery.searches.running_since(destination)
    }

    /// The node as a whole.
    pub fn status(&self, now: Instant) -> Status {
        let Core { cx, links, rib, .. } = &self.core;
        let fix = cx.motion().map(|motion| motion.fix());
        let radios = cx.interfaces().filter(|&it| !cx.addresses.is_cable(it));
        let air = |interface| {
            cx.radios.with(interface, |radio| AirReport {
                interface: self.interface_name(interface),
                busy: round(radio.budget.busy(now)),
                own: round(radio.budget.own_share(now)),
                control: round(radio.budget.control_share(now)),
            })
        };
        Status {
            address: cx.address,
            metric: cx.settings.metric,
            sequence: cx.sequence().0,
            hello_interval_ms: cx.hello_interval(now).map(ms),
            forwarding: !rib.drops_everything(now),
            driver_trusted: cx.radios.all_trusted(now),
            address_contested: self.discovery.duplicate_address.exists(now),
            position: fix.map(|fix| (degrees(fix.latitude), degrees(fix.longitude))),
            charge: round(cx.charge()),
            range_m: links.range().metres(cx).round() as f32,
            neighbors: links.iter().count(),
            routes: rib.routed().count(),
            waiting_packets: self.discovery.searches.waiting_packets(),
            cached_bytes: self.core.cache.bytes(),
            counters: cx.counters.clone(),
            air: radios.map(air).collect(),
        }
    }

    /// Every link, by address.
    pub fn neighbors(&self, now: Instant) -> Vec<NeighborReport> {
        let Core { cx, links, .. } = &self.core;
        let report = |neighbor: &Neighbor| {
            let (link, estimate, track) = (neighbor.link, &neighbor.estimate, &neighbor.track);
            let rtt = estimate.round_trip();
            let measures = links.with_outlook(cx, neighbor, estimate.measures(now));
            NeighborReport {
                address: link.address,
                node: neighbor.node,
                interface: self.interface_name(link.interface),
                state: neighbor.state,
                plain_aodv: neighbor.is_legacy(),
                avoided: self.why_avoided(neighbor, now),
                signal_dbm: estimate.signal().map(|signal| signal.0),
                bitrate_mbps: estimate.kbps().map(|it| round(f64::from(it) / 1e3)),
                loss_in: round(estimate.loss_in(now)),
                loss_out: round(estimate.loss_out(now)),
                data_loss: round(estimate.data_loss(now)),
                ber: measures.ber(),
                rtt_ms: rtt.map(|time| round(time.as_secs_f64() * 1e3)),
                cost: round(measures.cost.hops()),
                evidence: estimate.evidence(now).map(str::to_owned).collect(),
                distance_m: track.distance(cx).map(round),
                lifetime_s: lifetime_s(&measures),
                charge: round(track.charge()),
                last_heard_ms: ms(now - neighbor.last_heard),
            }
        };
        links.iter().map(report).collect()
    }

    /// Every destination to which a path is known, by address.
    pub fn routes(&self, now: Instant) -> Vec<RouteReport> {
        let Core { cx, links, rib, .. } = &self.core;
        let report = |(&destination, route): (&IpAddr, &Route)| {
            let rated = route.rate(cx, links);
            let report = |one| self.path_report(route, one, &rated, now);
            let mut paths: Vec<_> = rated.iter().map(report).collect();
            paths.sort_by_key(|path| path.state);
            let (label, change) = (route.paths.advertised(), route.history.last_change);
            RouteReport {
                destination,
                in_use: route.is_in_use_at(cx, now),
                sequence: label.map(|label| label.sequence.0),
                rank: label.map(|label| label.rank.0),
                changed_ms: change.map(|(at, _)| ms(now - at)),
                avoided: route.blame_list.blamed(now).collect(),
                change_reason: change.map(|(_, cause)| cause.text().to_owned()),
                metric: cx.settings.metric,
                paths,
            }
        };
        let all = rib.iter().map(report);
        all.filter(|route| !route.paths.is_empty()).collect()
    }

    fn why_avoided(&self, neighbor: &Neighbor, now: Instant) -> Option<String> {
        if neighbor.relaying.caught.is_avoided(now) {
            return Some("it takes packets and doesn't forward them".to_owned());
        }
        if self.core.cx.settings.audit && neighbor.is_legacy() {
            return Some("it speaks plain AODV, so its paths can't be audited".to_owned());
        }
        let mut routes = self.core.rib.iter();
        let (destination, _) =
            routes.find(|(_, it)| it.blame_list.blames_any(&[neighbor.node], now))?;
        Some(format!("packets for {destination} vanish at or after it"))
    }

    fn interface_name(&self, interface: InterfaceId) -> String {
        let all = &self.core.cx.addresses.interfaces;
        let interface = all.get(usize::from(interface.0));
        interface.map_or_else(String::new, |it| it.name.clone())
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
            next_hop: path.link().address,
            interface: self.interface_name(path.link().interface),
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
            age_ms: ms(now - path.claim.confirmed),
        }
    }

    fn reason(&self, route: &Route, one: &Rated, all: &[Rated], now: Instant) -> &'static str {
        let best = all.iter().find(|it| it.obstacle.is_none());
        let overlaps = || route.paths.kept().any(|kept| kept.shares_a_link(one.path));
        match (one.obstacle, one.path.role()) {
            (Some(Obstacle::Unfeasible), _) => "it could make a loop",
            (Some(Obstacle::Link(LinkState::Lost)), _) => "the link is lost",
            (Some(Obstacle::Link(LinkState::OneWay)), _) => "the link works one way only",
            (Some(Obstacle::Link(_)), _) => "the link isn't confirmed",
            (None, Role::Active(_)) if best.is_some_and(|it| it.score == one.score) => "the best",
            (None, Role::Active(_)) if one.path.misplaced.is_some() => "leaving if it stays worse",
            (None, Role::Active(_)) => "close to the best",
            (None, _) if route.wanted_until <= now => "nothing needs it",
            (None, _) if route.blame_list.blames_any(&one.path.claim.nodes, now) => {
                "packets vanish on it"
            }
            (None, _) if one.measures.last_resort => "a last resort",
            (None, _) if one.path.is_in_doubt(now) => "checks go unanswered",
            (None, _) if one.path.misplaced.is_some() => "joining if it stays good",
            (None, Role::Standby) => "a spare",
            (None, Role::Unused) if self.core.cx.settings.link_disjoint && overlaps() => {
                "it shares a link with a kept path"
            }
            (None, Role::Unused) => "enough paths are kept",
        }
    }
}
