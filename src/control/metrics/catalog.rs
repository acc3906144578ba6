//! Which metrics there are, and where in a snapshot each finds its value.

use super::{Family, Labels, Sample};
use crate::control::render::{counters, warnings, word};
use crate::control::{InterfaceState, NetworkKind, NetworkState, Snapshot, Status};
use crate::engine::{LinkState, NeighborReport, PathReport, PathState, RouteReport};
use crate::wire;

/// Destinations that get series of their own. It bounds a scrape, and what Prometheus must store.
const MOST_ROUTES: usize = 256;

/// A name without its prefix, its help, and its value where that is known.
type Gauge<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

#[rustfmt::skip]
const NODE: &[Gauge<Status>] = &[
    ("uptime_seconds", "Time since the daemon started.", |it| seconds(it.uptime_ms)),
    ("warnings", "Warnings that manetctl status shows now.", |it| count(warnings(it).len())),
    ("forwarding", "0 while this host drops what it should forward.", |it| flag(it.engine.forwarding)),
    ("keys", "Keys that authenticate control messages; 0 in an open mesh.", |it| count(it.authentication.keys.len())),
    ("charge_ratio", "The battery's charge.", |it| scaled(it.engine.charge, 0)),
    ("neighbors", "Links to neighbours that are known.", |it| count(it.engine.neighbors)),
    ("routes", "Destinations that have a route in the kernel.", |it| count(it.engine.routes)),
    ("waiting_packets", "Packets that wait for a route.", |it| count(it.engine.waiting_packets)),
    ("cached_bytes", "Memory held by the data cache.", |it| count(it.engine.cached_bytes)),
];

#[rustfmt::skip]
const NEIGHBOR: &[Gauge<NeighborReport>] = &[
    ("neighbor_up", "0 if the link is lost or works one way only.", |it| flag(matches!(it.state, LinkState::Heard | LinkState::Confirmed))),
    ("neighbor_avoided", "1 if it isn't trusted as a relay.", |it| flag(it.avoided.is_some())),
    ("neighbor_signal_dbm", "The strength of its frames.", |it| it.signal_dbm.map(f64::from)),
    ("neighbor_bitrate_bytes_per_second", "The rate at which frames are sent to it.", |it| Some(scaled(it.bitrate_mbps?, 6)? / 8.0)),
    ("neighbor_loss_in_ratio", "The share of its broadcasts that don't arrive.", |it| scaled(it.loss_in, 0)),
    ("neighbor_loss_out_ratio", "The share of single tries that don't reach it.", |it| scaled(it.loss_out, 0)),
    ("neighbor_data_loss_ratio", "The share of data lost after the radio's retries.", |it| scaled(it.data_loss, 0)),
    ("neighbor_round_trip_seconds", "The link's round trip.", |it| scaled(it.rtt_ms?, -3)),
    ("neighbor_cost", "The link's cost, in clean hops.", |it| scaled(it.cost, 0)),
    ("neighbor_distance_meters", "How far away it is.", |it| scaled(it.distance_m?, 0)),
    ("neighbor_lifetime_seconds", "How long the link will last if both keep their course.", |it| scaled(it.lifetime_s?, 0)),
    ("neighbor_charge_ratio", "Its battery's charge.", |it| scaled(it.charge, 0)),
    ("neighbor_silence_seconds", "Time since it was last heard.", |it| seconds(it.last_heard_ms)),
];

#[rustfmt::skip]
const ROUTE: &[Gauge<RouteReport>] = &[
    ("route_in_use", "1 if data has gone there lately.", |it| flag(it.in_use)),
    ("route_active_paths", "Next hops in the kernel's route.", |it| count(paths(it, PathState::Active).count())),
    ("route_standby_paths", "Paths that are ready to take over.", |it| count(paths(it, PathState::Standby).count())),
    ("route_hops", "The length of the best active path.", |it| Some(best(it)?.hops.into())),
    ("route_cost", "The cost of the best active path, in clean hops.", |it| scaled(best(it)?.cost, 0)),
    ("route_round_trip_seconds", "The round trip of the best active path.", |it| scaled(best(it)?.latency_ms, -3)),
    ("route_unchanged_seconds", "Time since the next hops last changed.", |it| seconds(it.changed_ms?)),
];

#[rustfmt::skip]
const NETWORKS: &[Gauge<Vec<NetworkState>>] = &[
    ("networks", "Prefixes that nodes announce, this one included.", |it| count(it.len())),
    ("networks_in_use", "Those that this node routes to.", |it| count(it.iter().filter(|&&it| it == NetworkState::InUse).count())),
];

/// By the keys of `manetctl status`. Every counter there is a metric, with or without a line here.
#[rustfmt::skip]
const COUNTER_HELP: &[(&str, &str)] = &[
    ("answers_sent", "Answers to challenges of authentication."),
    ("challenges_sent", "Challenges of authentication."),
    ("checks_sent", "Path checks sent or passed on."),
    ("control_bytes_sent", "UDP payload of all control messages sent."),
    ("errors_sent", "Route errors sent."),
    ("hellos_sent", "Hellos sent."),
    ("links_lost", "Links in use that stopped answering."),
    ("messages_received", "Control messages taken in."),
    ("messages_rejected", "Control messages refused."),
    ("multicast_asks_sent", "Asks for missing pieces of multicast."),
    ("multicast_duplicates", "Copies of multicast that had come before."),
    ("multicast_limited", "Multicast packets and pieces that a limit stopped."),
    ("multicast_received", "Multicast packets from other nodes, for any group."),
    ("multicast_relayed", "Frames that passed on another node's multicast."),
    ("multicast_repairs_sent", "Pieces of multicast sent because they were asked for."),
    ("multicast_sent", "Multicast packets put into the mesh."),
    ("multicast_summaries_sent", "Summaries of the multicast that is held."),
    ("overruns", "Readings of the tap in which packets were missed or sampled."),
    ("packets_dropped", "Packets dropped for want of a route or of room to wait."),
    ("packets_resent", "Packets sent again from the data cache."),
    ("packets_seen", "Data packets that the tap saw, in and out."),
    ("probes_sent", "Probes sent."),
    ("receipts_sent", "Receipts sent, answers to probes included."),
    ("reconciliations", "Comparisons of the kernel's tables with what is wanted."),
    ("replays", "Sealed messages that came twice, or too late."),
    ("replies_sent", "Route replies sent or passed on."),
    ("requests_sent", "Route requests sent or passed on."),
    ("route_changes", "Changes to the kernel's routes."),
    ("searches", "Route searches that this node started."),
    ("searches_failed", "Searches that found nothing."),
    ("unauthenticated", "Messages refused for want of a valid seal."),
    ("updates_sent", "Updates sent, in which searches are shared."),
];

/// Hands over one family at a time, so that the daemon never holds them all.
pub(super) fn each_family(snapshot: &Snapshot, take: &mut dyn FnMut(Family)) {
    let status = &snapshot.status;
    let identity = vec![
        ("address", status.engine.address.to_string()),
        ("version", status.version.clone()),
        ("profile", status.profile.clone()),
        ("metric", word(status.engine.metric)),
    ];
    let info: Gauge<()> = ("info", "The node and its daemon.", |()| Some(1.0));
    gauges(&[info], [(identity, &())], take);
    gauges(NODE, [(Labels::new(), status)], take);
    for (key, total) in counters(status) {
        take(counter(&key, total));
    }

    let interfaces = status.interfaces.iter();
    let interfaces = interfaces.map(|it| (vec![("interface", it.name.clone())], &it.state));
    let up: Gauge<InterfaceState> = ("interface_up", "1 if it can carry the mesh.", |it| {
        flag(*it == InterfaceState::Up)
    });
    gauges(&[up], interfaces, take);

    let links = snapshot.neighbors.iter().map(|it| {
        let labels = vec![
            ("neighbor", it.address.to_string()),
            ("node", it.node.to_string()),
            ("interface", it.interface.clone()),
            family(wire::Family::of(it.address)),
        ];
        (labels, it)
    });
    gauges(NEIGHBOR, links, take);

    let (busy, idle): (Vec<_>, Vec<_>) = snapshot.routes.iter().partition(|it| it.in_use);
    let routes = busy.into_iter().chain(idle).take(MOST_ROUTES).map(|it| {
        let to = ("destination", it.destination.to_string());
        (vec![to, family(wire::Family::of(it.destination))], it)
    });
    gauges(ROUTE, routes, take);
    let omitted: Gauge<Snapshot> = (
        "routes_omitted",
        "Destinations beyond the limit, which have no series of their own.",
        |it| count(it.routes.len().saturating_sub(MOST_ROUTES)),
    );
    gauges(&[omitted], [(Labels::new(), snapshot)], take);

    // Counts rather than a series each: a gateway that is gone must read as 0, not vanish.
    let (mut labels, mut states) = (Vec::new(), Vec::new());
    for of in wire::Family::ALL {
        for kind in [
            NetworkKind::Gateway,
            NetworkKind::Subnet,
            NetworkKind::Mesh,
            NetworkKind::Host,
        ] {
            let all = snapshot.networks.iter();
            let members = all.filter(|it| it.kind == kind && of.has(it.node));
            labels.push(vec![("kind", word(kind)), family(of)]);
            states.push(members.map(|it| it.state).collect());
        }
    }
    gauges(NETWORKS, labels.into_iter().zip(&states), take);
}

fn gauges<'a, T: 'a>(
    gauges: &[Gauge<T>],
    subjects: impl IntoIterator<Item = (Labels, &'a T)>,
    take: &mut dyn FnMut(Family),
) {
    let subjects = Vec::from_iter(subjects);
    for (name, help, read) in gauges {
        let sample = |(labels, subject): &(Labels, &T)| {
            let value = read(subject).filter(|value| value.is_finite())?;
            let labels = labels.clone();
            Some(Sample { labels, value })
        };
        let samples: Vec<_> = subjects.iter().filter_map(sample).collect();
        if !samples.is_empty() {
            take(Family {
                name: format!("manetd_{name}"),
                kind: "gauge",
                help: (*help).to_owned(),
                samples,
            });
        }
    }
}

fn counter(key: &str, total: u64) -> Family {
    // Prometheus wants the unit last.
    let name = key.replace("bytes_sent", "sent_bytes");
    let help = match COUNTER_HELP.iter().find(|(known, _)| *known == key) {
        Some((_, help)) => (*help).to_owned(),
        None => format!("The total of {}.", key.replace('_', " ")),
    };
    Family {
        name: format!("manetd_{name}_total"),
        kind: "counter",
        help,
        samples: vec![Sample {
            labels: Labels::new(),
            value: total as f64,
        }],
    }
}

fn family(family: wire::Family) -> (&'static str, String) {
    ("family", family.to_string().to_lowercase())
}

fn paths(route: &RouteReport, state: PathState) -> impl Iterator<Item = &PathReport> {
    route.paths.iter().filter(move |path| path.state == state)
}

fn best(route: &RouteReport) -> Option<&PathReport> {
    paths(route, PathState::Active).next()
}

fn flag(value: bool) -> Option<f64> {
    Some(u8::from(value).into())
}

fn count(value: usize) -> Option<f64> {
    Some(value as f64)
}

fn seconds(millis: u64) -> Option<f64> {
    Some(millis as f64 / 1e3)
}

/// `value` times a power of ten. Going by its digits keeps 0.1 from becoming 0.10000000149.
fn scaled(value: f32, power: i8) -> Option<f64> {
    format!("{value}e{power}").parse().ok()
}
