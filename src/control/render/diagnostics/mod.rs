//! What `nodes`, `trace` and `topology` print.

mod graphviz;
pub(in crate::control) mod layout;
mod picture;
pub(in crate::control) mod sketch;

use std::net::IpAddr;

use self::sketch::Sketch;
use super::{coordinates, joined, or_dash, percent, signal, span};
use crate::control::table::Table;
use crate::diagnostics::{Graph, HopReport, NodeReport, TraceEnd, TraceReport};
use crate::wire::Name;

/// How `topology` shows the mesh.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// A line for each link
    #[default]
    Table,
    /// A NetJSON NetworkGraph, as with --json; the lab can replay it
    Netjson,
    /// For Graphviz
    #[value(alias = "graphviz")]
    Dot,
    /// A picture that any browser opens, with no internet
    Svg,
}

pub(in crate::control) fn called(name: Option<&Name>, address: IpAddr) -> String {
    name.map_or_else(|| address.to_string(), |name| format!("{name} ({address})"))
}

pub(in crate::control) fn nodes(nodes: &[NodeReport]) -> String {
    let mut table = Table::titled("NAME,ADDRESS,HOPS,CHARGE,POSITION,STATE");
    for it in nodes {
        let state = match (it.reachable, it.hops) {
            (true, 0) => "this node".to_owned(),
            (true, _) => "here".to_owned(),
            (false, _) => format!("missing, last seen {} ago", span(it.last_seen_ms)),
        };
        table.row([
            or_dash(it.name.as_ref()),
            or_dash(joined(&it.addresses, " ")),
            it.hops.to_string(),
            or_dash(it.charge.map(percent)),
            or_dash(it.position.map(coordinates)),
            state,
        ]);
    }
    let mut text = table.without_empty(&["CHARGE", "POSITION"]).render();
    let mut shared = std::collections::BTreeMap::<_, Vec<_>>::new();
    for it in nodes.iter().filter(|it| it.duplicate_name) {
        let holders = shared.entry(or_dash(it.name.as_ref())).or_default();
        holders.push(it.address.to_string());
    }
    for (name, holders) in shared {
        let holders = holders.join(", ");
        text += &format!("WARNING: duplicate name {name}: {holders}. Give each its own --name\n");
    }
    text
}

pub(super) fn trace(trace: &TraceReport) -> String {
    let mut table = Table::titled("HOP,NAME,ADDRESS,LOSS,ROUND-TRIP LOSS,SIGNAL,RATE,RTT,NOTE");
    for it in &trace.hops {
        let notes = [
            (!it.answered, "no answer"),
            (!it.routed, "last known way"),
            (!it.forwarding, "its firewall drops what it should forward"),
        ];
        let notes: Vec<_> = notes.iter().filter(|it| it.0).map(|it| it.1).collect();
        table.row([
            it.hop.to_string(),
            or_dash(it.name.as_ref()),
            it.address.to_string(),
            or_dash(it.loss.map(percent)),
            or_dash(it.round_trip_loss.map(percent)),
            signal(it.signal_dbm),
            or_dash(it.bitrate_mbps.map(|rate| format!("{rate:.1}Mb/s"))),
            or_dash(it.rtt_ms.map(|rtt| format!("{rtt:.1}ms"))),
            or_dash(joined(&notes, "; ")),
        ]);
    }
    let target = called(trace.name.as_ref(), trace.destination);
    let name = |hop: &HopReport| called(hop.name.as_ref(), hop.address);
    let last = trace.hops.last().map(name).unwrap_or_default();
    let end = trace.hops.iter().find(|it| it.address == trace.ends_at);
    let end = end.map_or("this node".to_owned(), name);
    let why = match trace.end {
        TraceEnd::Reached => None,
        TraceEnd::NoAnswer => Some(format!("its next hop, {last}, doesn't answer")),
        TraceEnd::NoRoute => Some("it finds no route, and remembers none".to_owned()),
        TraceEnd::Loop => Some(format!("it leads back to {last}")),
        TraceEnd::NoReport => Some("its report has not come back".to_owned()),
    };
    let rtt: f32 = trace.hops.iter().filter_map(|it| it.rtt_ms).sum();
    let verdict = why.map_or_else(
        || format!("Reached {target}, with a round trip of {rtt:.1}ms.\n"),
        |why| format!("The path to {target} ends at {end}: {why}.\n"),
    );
    match trace.hops[..] {
        [] => verdict,
        _ => table.without_empty(&["NOTE"]).render() + &verdict,
    }
}

pub(super) fn topology(graph: &Graph, format: Format) -> String {
    let sketch = Sketch::of(graph);
    match format {
        Format::Table => links(&sketch),
        Format::Netjson => crate::control::as_json(graph),
        Format::Dot => graphviz::draw(&sketch),
        Format::Svg => picture::draw(&sketch),
    }
}

fn links(sketch: &Sketch<'_>) -> String {
    let mut table = Table::titled("FROM,TO,DELIVERY,BACK,SIGNAL,SIGNAL BACK,COST");
    for edge in &sketch.edges {
        let it = &edge.link.properties;
        let [from, to] = edge.ends.map(|end| sketch.nodes[end]);
        table.row([
            called(from.label.as_ref(), from.id),
            called(to.label.as_ref(), to.id),
            percent(it.delivery),
            or_dash(it.reverse_delivery.map(percent)),
            signal(it.signal_dbm),
            signal(it.reverse_signal_dbm),
            format!("{:.2}", edge.link.cost),
        ]);
    }
    let table = match sketch.edges[..] {
        [] => String::new(),
        _ => table.without_empty(&["SIGNAL", "SIGNAL BACK"]).render(),
    };
    let size = sketch.size();
    format!("{table}{size}. `manetctl topology --format svg > mesh.svg` draws the mesh.\n")
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn the_list_shows_who_is_missing_and_who_shares_a_name() {
        let node = |name, number: u8, reachable| {
            let address = format!("10.77.0.{number}");
            json!({"name": name, "address": address, "addresses": [address], "hops": number - 1,
                   "reachable": reachable, "last_seen_ms": 61_000, "duplicate_name": reachable})
        };
        let list = json!([
            node("pi", 1, true),
            node("pi", 2, true),
            node("van", 3, false)
        ]);
        let expected = "\
NAME  ADDRESS    HOPS  STATE
pi    10.77.0.1  0     this node
pi    10.77.0.2  1     here
van   10.77.0.3  2     missing, last seen 1m 1s ago
WARNING: duplicate name pi: 10.77.0.1, 10.77.0.2. Give each its own --name
";
        assert_eq!(nodes(&from_value::<Vec<_>>(list).unwrap()), expected);
    }
}
