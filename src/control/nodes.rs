//! `manetctl nodes`: the roster as a table or as GeoJSON, and a watch on who goes and returns.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::IpAddr;
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use humantime_serde::re::humantime;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::client::{call, garbled};
use super::render::diagnostics::{self, called};
use super::render::{coordinates, counted, span};
use super::{Request, as_json, printable};
use crate::diagnostics::NodeReport;
use crate::time::seconds;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// What to print; --json overrides the table
    #[arg(short, long, value_enum, default_value_t, conflicts_with = "watch")]
    format: Format,
    /// Go on asking, and say when a node goes, returns or is new
    #[arg(long)]
    watch: bool,
    /// The pause between two surveys, from 2s to 1h
    #[arg(long, requires = "watch", value_name = "DURATION", default_value = "15s", value_parser = parse_interval)]
    interval: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// A line for each node
    #[default]
    Table,
    /// A point for each node that has a position
    Geojson,
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let interval = humantime::parse_duration(text).ok();
    let interval = interval.filter(|it| (seconds(2)..=seconds(3600)).contains(it));
    interval.ok_or("give a duration from 2s to 1h, with its unit")
}

pub(super) fn run(options: &Options, json: bool) -> Result<String, String> {
    let answer: Value = call(&Request::Nodes)?;
    let nodes = Vec::deserialize(&answer).map_err(garbled)?;
    let table = diagnostics::nodes(&nodes);
    if !options.watch {
        return Ok(match options.format {
            Format::Geojson => as_json(geojson(&nodes)),
            Format::Table if json => as_json(answer),
            Format::Table => table,
        });
    }
    let mut watch = Watch::default();
    let first = watch.compare(nodes);
    let mut text = if json { lines(&first, json) } else { table };
    let mut last_error = None;
    loop {
        match io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(String::new()),
            written => written.map_err(|error| format!("can't write: {error}"))?,
        }
        sleep(options.interval);
        let changes = call(&Request::Nodes).map(|nodes| watch.compare(nodes));
        text = lines(changes.as_deref().unwrap_or_default(), json);
        let error = changes.err();
        if let Some(error) = error.as_ref().filter(|_| error != last_error) {
            let _ = writeln!(io::stderr(), "manetctl: {}", printable(error));
        }
        last_error = error;
    }
}

/// By way of text, or a charge of 0.4 would become 0.4000000059604645.
fn exactly(node: &NodeReport) -> Value {
    serde_json::to_string(node)
        .and_then(|text| text.parse())
        .unwrap_or_default()
}

/// RFC 7946, which puts the longitude first.
fn geojson(nodes: &[NodeReport]) -> Value {
    let feature = |node: &NodeReport| {
        let (latitude, longitude) = node.position?;
        Some(json!({
            "type": "Feature",
            "id": node.address,
            "geometry": {"type": "Point", "coordinates": [longitude, latitude]},
            "properties": exactly(node),
        }))
    };
    json!({"type": "FeatureCollection", "features": Vec::from_iter(nodes.iter().filter_map(feature))})
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Change {
    New,
    Missing,
    Back,
}

/// Each node as the last survey found it.
#[derive(Default)]
struct Watch(BTreeMap<IpAddr, NodeReport>);

impl Watch {
    fn compare(&mut self, nodes: Vec<NodeReport>) -> Vec<(Change, NodeReport)> {
        // A daemon that has restarted has forgotten those that have gone.
        let is_listed =
            |old: &NodeReport| nodes.iter().any(|it| it.addresses.contains(&old.address));
        let forgotten = self.0.values().filter(|it| !is_listed(it));
        let forgotten: Vec<_> = forgotten
            .map(|it| NodeReport {
                reachable: false,
                ..it.clone()
            })
            .collect();
        let mut changes = Vec::new();
        for node in nodes.into_iter().chain(forgotten) {
            let old = node.addresses.iter().filter_map(|it| self.0.remove(it));
            let change = match (old.map(|it| it.reachable).max(), node.reachable) {
                (None, true) => Some(Change::New),
                (Some(false), true) => Some(Change::Back),
                (None | Some(true), false) => Some(Change::Missing),
                _ => None,
            };
            changes.extend(change.map(|it| (it, node.clone())));
            self.0.insert(node.address, node);
        }
        changes
    }
}

fn lines(changes: &[(Change, NodeReport)], json: bool) -> String {
    let time = humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH));
    let line = |(change, node): &(Change, NodeReport)| {
        if json {
            return format!(
                "{}\n",
                json!({"time": time.to_string(), "change": change, "node": exactly(node)})
            );
        }
        let (name, hops) = (
            called(node.name.as_ref(), node.address),
            counted(node.hops.into(), "hop"),
        );
        let what = match change {
            Change::New => format!("is new, {hops} away"),
            Change::Back => format!("is back, {hops} away"),
            Change::Missing => format!("is missing, last heard {} ago", span(node.last_seen_ms)),
        };
        let place = node.position.map(|it| format!(", at {}", coordinates(it)));
        format!("{time} {name} {what}{}\n", place.unwrap_or_default())
    };
    changes.iter().map(line).collect()
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn node(number: u8, reachable: bool) -> NodeReport {
        let address = IpAddr::from([10, 77, 0, number]);
        NodeReport {
            name: format!("n{number}").parse().ok(),
            address,
            addresses: vec![address],
            reachable,
            hops: number - 1,
            charge: None,
            position: None,
            last_seen_ms: 0,
            duplicate_name: false,
        }
    }

    #[test]
    fn each_going_and_return_is_told_once_even_across_a_restart() {
        let mut watch = Watch::default();
        let mut told = |nodes: &[(u8, bool)]| -> Vec<_> {
            let changes = watch.compare(nodes.iter().map(|it| node(it.0, it.1)).collect());
            changes
                .iter()
                .map(|(change, it)| (*change, it.hops + 1))
                .collect()
        };
        assert_eq!(
            told(&[(1, true), (2, true)]),
            [(Change::New, 1), (Change::New, 2)]
        );
        assert_eq!(told(&[(1, true), (2, false)]), [(Change::Missing, 2)]);
        assert_eq!(told(&[(1, true), (2, false)]), []);
        assert_eq!(told(&[(1, true), (2, true)]), [(Change::Back, 2)]);
        assert_eq!(told(&[(1, true)]), [(Change::Missing, 2)]);
        assert_eq!(told(&[(1, true)]), []);
    }

    #[test]
    fn geojson_has_the_longitude_first_and_only_nodes_with_a_position() {
        let placed = NodeReport {
            position: Some((51.5, -0.25)),
            ..node(2, false)
        };
        let features = geojson(&[node(1, true), placed])["features"].take();
        assert_eq!(features.as_array().unwrap().len(), 1);
        assert_eq!(features[0]["geometry"]["coordinates"], json!([-0.25, 51.5]));
        assert_eq!(features[0]["properties"]["reachable"], false);
    }
}
