//! The daemon's answers as tables.

pub(super) mod diagnostics;

use serde::Serialize;
use serde_json::{Value, from_value, json};

pub use self::diagnostics::Format;
use super::events::EventReport;
use super::table::{Table, printable};
use super::{InterfaceState, Names, Overview, Reloaded, Request, Status};
use crate::auth;
use crate::engine::{NeighborReport, PathReport, RouteReport};

pub(super) const NO_NEIGHBORS: &str =
    "No neighbors are known. An idle mesh is silent: send some traffic.";
pub(super) const NO_ROUTES: &str = "No routes. They are found when traffic needs them.";

pub fn answer(request: &Request, answer: Value, names: &Names) -> serde_json::Result<String> {
    let route = |it: &RouteReport| names.annotate(&route(it));
    Ok(match request {
        Request::Status => status(&Overview::of(from_value(answer)?), true),
        Request::Neighbors => neighbors(&from_value::<Vec<_>>(answer)?, names),
        Request::Events => events(&from_value::<Vec<_>>(answer)?),
        Request::Routes { address: None } => routes(&from_value::<Vec<_>>(answer)?, names),
        Request::Routes { address: Some(to) } => match &from_value::<Vec<_>>(answer)?[..] {
            [] => format!("No route to {to}. `manetctl discover {to}` searches.\n"),
            found => Vec::from_iter(found.iter().map(route)).join("\n"),
        },
        Request::Networks => super::networks::render(&from_value::<Vec<_>>(answer)?, names),
        Request::Discover { .. } => route(&from_value(answer)?),
        Request::Nodes | Request::Roster => diagnostics::nodes(&from_value::<Vec<_>>(answer)?),
        Request::Topology { format } => diagnostics::topology(&from_value(answer)?, *format),
        Request::Trace { .. } => diagnostics::trace(&from_value(answer)?),
        Request::Revoke { .. } => String::new(),
        Request::Reload => {
            let kept = from_value::<Reloaded>(answer)?.needs_restart.into_iter();
            let kept: String = kept
                .map(|it| format!("But {}.\n", printable(&it)))
                .collect();
            format!("manetd has reloaded its configuration.\n{kept}")
        }
    })
}

pub(super) fn status(overview: &Overview, with_counters: bool) -> String {
    let (status, engine) = (&overview.status, &overview.status.engine);
    let (mut table, names) = (Table::default(), overview.names());
    table.field("connected", overview.connection());
    if let Some(company) = overview.company() {
        table.field("nodes", company);
    }
    table.field("gateway", names.annotate(&overview.gateway()));
    let problems = overview.problems();
    if problems.is_empty() {
        table.field("problems", "none");
    }
    problems
        .iter()
        .for_each(|it| table.field("WARNING", names.annotate(it)));
    table.field("", "");
    table.field("name", or_dash(status.name.as_ref()));
    table.field("address", addresses(status));
    let (up, metric) = (span(status.uptime_ms), word(engine.metric));
    table.field("version", format!("{}, up {up}", status.version));
    table.field("profile", format!("{}, metric {metric}", status.profile));
    for it in &status.interfaces {
        let address = joined(&it.addresses, " ").unwrap_or_else(|| or_dash(it.address));
        let mut text = format!("{} {address} {}", it.name, word(it.state));
        text.extend(it.sampling.then_some(", sampling heavy flows"));
        table.field("interface", text);
    }
    for it in &status.radios {
        let driver = it.driver.as_ref().map(|name| format!(" ({name})"));
        let name = format!("{}{}", it.interface, driver.unwrap_or_default());
        table.field("radio", format!("{name}: {}", it.reports));
        if let (None, Some(cell)) = (&it.problem, &it.cell) {
            table.field("cell", cell);
        }
    }
    for it in &engine.air {
        let [busy, own, control] = [it.busy, it.own, it.control].map(percent);
        let text = format!("{busy} busy, {own} by this node, {control} by its daemon");
        table.field("air", format!("{}: {text}", it.interface));
    }
    keys(&mut table, &status.authentication);
    for group in &status.multicast.groups {
        table.field("multicast", group);
    }
    if let Some(groups) = joined(&status.multicast.listening, " ") {
        table.field("listening", groups);
    }
    if status.multicast.broadcast {
        table.field("multicast", "UDP broadcasts");
    }
    let place = engine.position.map(coordinates);
    table.field("position", place.as_deref().unwrap_or("unknown"));
    if place.is_some() {
        table.field("range", metres(engine.range_m));
    }
    table.field("charge", percent(engine.charge));
    match engine.hello_interval_ms {
        Some(interval) => table.field("hellos", format!("every {}", span(interval))),
        None => table.field("hellos", "stopped while idle"),
    }
    table.field("links", engine.neighbors);
    table.field("routes", engine.routes);
    table.field("waiting", format!("{} packets", engine.waiting_packets));
    table.field("cached", format!("{} bytes", engine.cached_bytes));
    if !with_counters {
        return table.render();
    }
    let mut totals = Table::titled("COUNTER,TOTAL");
    for (name, total) in counters(status) {
        totals.row([name.replace('_', " "), total.to_string()]);
    }
    format!("{}\n{}", table.render(), totals.render())
}

/// The node's address in each family.
pub(super) fn addresses(status: &Status) -> String {
    joined(&status.addresses, " ").unwrap_or_else(|| status.engine.address.to_string())
}

/// None if there are no items.
pub(super) fn joined(items: &[impl ToString], separator: &str) -> Option<String> {
    let items = items.iter().map(ToString::to_string);
    items.reduce(|all, item| all + separator + &item)
}

/// What somebody should look at now.
pub(super) fn warnings(status: &Status) -> Vec<String> {
    let engine = &status.engine;
    let mut warnings = Vec::new();
    for it in &status.interfaces {
        if it.state != InterfaceState::Up {
            let (name, state) = (&it.name, word(it.state));
            warnings.push(format!("{name} can't carry the mesh: its state is {state}"));
        }
    }
    warnings.extend(status.radios.iter().filter_map(|it| it.problem.clone()));
    if !engine.forwarding {
        warnings.push("this host drops what it should forward: check its firewall".into());
    }
    if !engine.driver_trusted {
        warnings.push("the radio's counters disagree with receipts, and are ignored".into());
    }
    if engine.address_contested {
        warnings.push("another node in the mesh uses this node's address".into());
    }
    for it in &status.duplicate_addresses {
        let (macs, ago) = (it.macs.join(" and "), span(it.last_seen_ms));
        let (address, interface) = (it.address, &it.interface);
        warnings.push(format!(
            "duplicate address {address} on {interface}: {macs}, {ago} ago"
        ));
    }
    warnings.extend(status.border.withheld.iter().cloned());
    for it in &status.authentication.refused {
        warnings.push(format!("{it} ({} ago)", span(it.last_seen_ms)));
    }
    if (status.authentication.identity.as_ref()).is_some_and(|it| it.expelled) {
        warnings.push("this node has been revoked: it needs a new identity".into());
    }
    warnings
}

/// Every total, by its JSON key.
pub(super) fn counters(status: &Status) -> Vec<(String, u64)> {
    let groups = [
        ("", json!(status.engine.counters)),
        ("", json!(status.authentication.counters)),
        ("", json!(status.host_counters)),
        ("multicast_", json!(status.multicast.counters)),
    ];
    let totals = groups.iter().flat_map(|(prefix, group)| {
        let members = group.as_object().into_iter().flatten();
        members.filter_map(move |(key, total)| Some((format!("{prefix}{key}"), total.as_u64()?)))
    });
    totals.collect()
}

fn events(events: &[EventReport]) -> String {
    let mut table = Table::titled("AGO,LEVEL,EVENT");
    for it in events {
        table.row([span(it.age_ms), word(it.level), it.text.clone()]);
    }
    table.render()
}

fn keys(table: &mut Table, report: &auth::Report) {
    if let Some(identity) = &report.identity {
        table.field(
            "authority",
            format!("{}: the mesh is closed", identity.authority),
        );
        if let Some(names) = joined(&identity.revoked, ", ") {
            table.field("revoked", names);
        }
    } else if report.keys.is_empty() {
        table.field("key", "none: the mesh is open");
    }
    for key in &report.keys {
        match joined(&key.lacked_by, ", ") {
            Some(nodes) => table.field("key", format!("{}, lacked by {nodes}", key.id)),
            None => table.field("key", &key.id),
        }
    }
}

fn neighbors(neighbors: &[NeighborReport], names: &Names) -> String {
    if neighbors.is_empty() {
        return format!("{NO_NEIGHBORS}\n");
    }
    neighbor_table(neighbors).named(names).render()
}

pub(super) fn neighbor_table(neighbors: &[NeighborReport]) -> Table {
    let mut table = Table::titled(
        "ADDRESS,NODE,IFACE,STATE,SIGNAL,RATE,LOSS IN/OUT/DATA,RTT,COST,DISTANCE,LIFETIME,CHARGE,HEARD,EVIDENCE",
    );
    for it in neighbors {
        let mut notes = it.evidence.join(",");
        if it.plain_aodv {
            notes.push_str("; legacy AODV");
        }
        if let Some(why) = &it.avoided {
            notes.extend(["; avoided: ", why]);
        }
        let losses = [it.loss_in, it.loss_out, it.data_loss];
        table.row([
            it.address.to_string(),
            or_dash((it.node != it.address).then_some(it.node)),
            it.interface.clone(),
            word(it.state),
            signal(it.signal_dbm),
            or_dash(it.bitrate_mbps.map(|rate| format!("{rate:.1}Mb/s"))),
            losses.map(|loss| format!("{:.0}%", loss * 100.0)).join("/"),
            or_dash(it.rtt_ms.map(|rtt| format!("{rtt:.1}ms"))),
            format!("{:.2}", it.cost),
            or_dash(it.distance_m.map(metres)),
            or_dash(it.lifetime_s.map(lifetime)),
            percent(it.charge),
            span(it.last_heard_ms),
            notes.trim_start_matches("; ").to_owned(),
        ]);
    }
    table.without_empty(&["NODE", "DISTANCE", "LIFETIME"])
}

fn routes(routes: &[RouteReport], names: &Names) -> String {
    if routes.iter().all(|route| route.paths.is_empty()) {
        return format!("{NO_ROUTES}\n");
    }
    route_table(routes).named(names).render()
}

/// A row for each path.
pub(super) fn route_table(routes: &[RouteReport]) -> Table {
    let mut table =
        Table::titled("DESTINATION,VIA,IFACE,STATE,WEIGHT,HOPS,COST,LIFETIME,KIND,REASON");
    for route in routes {
        // Only the first of its rows names it.
        let mut destination = route.destination.to_string();
        for path in &route.paths {
            table.row([
                std::mem::take(&mut destination),
                path.next_hop.to_string(),
                path.interface.clone(),
                word(path.state),
                or_dash(path.weight),
                path.hops.to_string(),
                format!("{:.2}", path.cost),
                or_dash(path.lifetime_s.map(lifetime)),
                word(path.kind),
                path.reason.clone(),
            ]);
        }
    }
    table.without_empty(&["LIFETIME"])
}

/// One destination in full.
fn route(route: &RouteReport) -> String {
    let state = if route.in_use { "in use" } else { "idle" };
    let mut text = format!("{}: {state}", route.destination);
    if let (Some(sequence), Some(rank)) = (route.sequence, route.rank) {
        text += &format!(", advertised with sequence {sequence} and rank {rank}");
    }
    text += "\n";
    if let (Some(ago), Some(why)) = (route.changed_ms, &route.change_reason) {
        text += &format!("last changed {} ago: {}\n", span(ago), printable(why));
    }
    for relay in &route.avoided {
        text += &format!("avoiding {relay}: packets vanished at or after it\n");
    }
    if route.paths.is_empty() {
        text += "no path is known\n";
    }
    (route.paths.iter()).fold(text, |text, it| text + "\n" + &path(route, it))
}

/// How a path compares with the best of those that carry the traffic.
fn standing(route: &RouteReport, path: &PathReport) -> String {
    let active = route.paths.iter().filter(|it| it.weight.is_some());
    let best = active.map(|it| it.score).reduce(f32::min);
    let comparison = match best.map(|best| path.score / best) {
        Some(ratio @ 2.0..) => format!(", {ratio:.1} times that of the best in use"),
        Some(ratio @ 1.005..) => format!(", {} worse than the best in use", percent(ratio - 1.0)),
        Some(ratio @ ..0.995) => format!(", {} better than the best in use", percent(1.0 - ratio)),
        _ => String::new(),
    };
    format!("{:.2} by {}{comparison}", path.score, word(route.metric))
}

fn path(route: &RouteReport, path: &PathReport) -> String {
    let weights = route.paths.iter().filter_map(|it| it.weight);
    let total: u32 = weights.map(u32::from).sum();
    let mut state = word(path.state);
    state.extend(path.weight.map(|it| format!(", weight {it} of {total}")));
    let mut table = Table::default();
    table.field("via", format!("{} on {}", path.next_hop, path.interface));
    table.field("  state", format!("{state}: {}", path.reason));
    table.field("  score", standing(route, path));
    table.field("  kind", word(path.kind));
    table.field("  hops", path.hops);
    if let Some(relays) = joined(&path.nodes, " > ") {
        table.field("  relays", relays);
    }
    for branch in &path.branches {
        let relays = joined(&branch.nodes, " > ").unwrap_or_default();
        table.field("  branch", format!("{relays} ({})", word(branch.kind)));
    }
    table.field("  cost", format!("{:.2}", path.cost));
    if let Some(seconds) = path.lifetime_s {
        table.field("  lifetime", lifetime(seconds));
    }
    table.field("  BER", format!("{:.1e}", path.ber));
    table.field("  latency", format!("{:.1}ms", path.latency_ms));
    let (least, mean, occupancy) = (path.least_rssi, path.mean_rssi, path.occupancy);
    table.field("  RSSI index", format!("least {least}, mean {mean:.1}"));
    table.field("  occupancy", format!("{occupancy} packets a second"));
    table.field("  checked", format!("{} ago", span(path.age_ms)));
    table.render()
}

/// A variant as JSON names it, so that tables and JSON use one vocabulary.
pub(super) fn word(variant: impl Serialize) -> String {
    json!(variant).as_str().unwrap_or("?").to_owned()
}

pub(super) fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

fn signal(dbm: Option<impl std::fmt::Display>) -> String {
    or_dash(dbm.map(|dbm| format!("{dbm} dBm")))
}

pub(super) fn coordinates((latitude, longitude): (f64, f64)) -> String {
    format!("{latitude:.6},{longitude:.6}")
}

fn metres(distance: impl Into<f64>) -> String {
    format!("{:.0} m", distance.into())
}

pub(super) fn percent(share: impl Into<f64>) -> String {
    format!("{:.0}%", share.into() * 100.0)
}

pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn lifetime(seconds: impl Into<f64>) -> String {
    span((seconds.into() * 1000.0) as u64)
}

pub(super) fn span(millis: u64) -> String {
    let seconds = millis / 1000;
    match seconds {
        0 => format!("{millis}ms"),
        1..60 => format!("{seconds}.{}s", millis % 1000 / 100),
        60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d {}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::Snapshot;

    #[test]
    fn a_route_says_how_its_paths_compare_and_whom_it_avoids() {
        let mut routes = Snapshot::example().routes.into_iter();
        let mut found = routes.find(|it| it.in_use).unwrap();
        found.avoided = vec![[10, 77, 0, 9].into()];
        (found.paths[0].score, found.paths[0].weight) = (4.0, Some(1));
        for (score, expected) in [
            (4.0, "4.00 by airtime\n"),
            (5.0, "5.00 by airtime, 25% worse than the best in use"),
            (3.0, "3.00 by airtime, 25% better than the best in use"),
            (10.0, "10.00 by airtime, 2.5 times that of the best in use"),
        ] {
            (found.paths[1].score, found.paths[1].weight) = (score, None);
            let text = path(&found, &found.paths[1]);
            assert!(text.contains(expected), "{text}");
        }
        assert!(route(&found).contains("\navoiding 10.77.0.9: "));
    }

    #[test]
    fn spans_read_as_people_write_them() {
        let spans = [40, 1250, 61_000, 3_720_000, 90_000_000].map(span);
        assert_eq!(spans, ["40ms", "1.2s", "1m 1s", "1h 2m", "1d 1h"]);
    }
}
