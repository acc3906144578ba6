//! Prometheus metrics. `docs/reference/metrics.md` lists them.

mod catalog;
pub(crate) mod http;

use std::fmt::{self, Write};

use serde::{Serialize, Serializer};

use super::Snapshot;
use super::table::printable;

/// A metric and all its series. Field names here and below are the JSON keys.
#[derive(Debug, Serialize)]
struct Family {
    name: String,
    #[serde(rename = "type")]
    kind: &'static str,
    help: String,
    samples: Vec<Sample>,
}

#[derive(Debug, Serialize)]
struct Sample {
    #[serde(serialize_with = "as_object")]
    labels: Labels,
    value: f64,
}

type Labels = Vec<(&'static str, String)>;

fn as_object<S: Serializer>(labels: &Labels, to: S) -> Result<S::Ok, S::Error> {
    to.collect_map(labels.iter().map(|(name, value)| (name, value)))
}

/// In Prometheus's text format, version 0.0.4.
fn text(snapshot: &Snapshot) -> String {
    let mut text = String::new();
    catalog::each_family(snapshot, &mut |family| {
        let _ = write!(text, "{family}");
    });
    text
}

/// What `manetctl metrics` prints.
pub(super) fn print(snapshot: &Snapshot, json: bool) -> String {
    if !json {
        return text(snapshot);
    }
    let mut families = Vec::new();
    catalog::each_family(snapshot, &mut |family| families.push(family));
    super::as_json(families)
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = &self.name;
        writeln!(f, "# HELP {name} {}", self.help)?;
        writeln!(f, "# TYPE {name} {}", self.kind)?;
        for Sample { labels, value } in &self.samples {
            f.write_str(name)?;
            for (index, (label, text)) in labels.iter().enumerate() {
                let text = printable(text).replace('\\', r"\\").replace('"', r#"\""#);
                let before = if index == 0 { '{' } else { ',' };
                write!(f, "{before}{label}=\"{text}\"")?;
            }
            let after = if labels.is_empty() { "" } else { "}" };
            writeln!(f, "{after} {value}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn series(text: &str) -> Vec<&str> {
        let samples = text.lines().filter(|line| !line.starts_with('#'));
        samples.map(|it| it.rsplit_once(' ').unwrap().0).collect()
    }

    #[test]
    fn values_are_in_base_units_and_an_unknown_one_has_no_series() {
        let mut snapshot = Snapshot::example();
        snapshot.status.uptime_ms = 1500;
        snapshot.status.engine.counters.control_bytes_sent = 12_345_678_901;
        let link = &mut snapshot.neighbors[0];
        (link.rtt_ms, link.signal_dbm, link.loss_in) = (Some(2.5), Some(-71), 0.1);
        let text = text(&snapshot);
        let link = r#"{neighbor="10.77.0.2",node="10.77.0.2",interface="wlan0",family="ipv4"}"#;
        for line in [
            "manetd_uptime_seconds 1.5".to_owned(),
            r#"manetd_networks_in_use{kind="gateway",family="ipv4"} 1"#.to_owned(),
            r#"manetd_networks_in_use{kind="gateway",family="ipv6"} 0"#.to_owned(),
            "manetd_control_sent_bytes_total 12345678901".to_owned(),
            format!("manetd_neighbor_round_trip_seconds{link} 0.0025"),
            format!("manetd_neighbor_signal_dbm{link} -71"),
            format!("manetd_neighbor_loss_in_ratio{link} 0.1"),
        ] {
            assert!(text.lines().any(|it| it == line), "{line} in\n{text}");
        }
        assert_eq!(text.matches("manetd_neighbor_signal_dbm{").count(), 1);
    }

    #[test]
    fn a_neighbour_has_series_for_each_family_and_interface() {
        let mut snapshot = Snapshot::example();
        let mut link = snapshot.neighbors[0].clone();
        link.interface = "wlan1".into();
        snapshot.neighbors.push(link.clone());
        (link.address, link.node) = ("fe80::2".parse().unwrap(), "fd77::2".parse().unwrap());
        snapshot.neighbors.push(link);
        let text = text(&snapshot);
        let all = series(&text);
        assert_eq!(all.len(), BTreeSet::from_iter(&all).len());
        assert!(
            text.contains(r#"{neighbor="fe80::2",node="fd77::2",interface="wlan1",family="ipv6"}"#)
        );
    }

    #[test]
    fn no_text_can_leave_its_label() {
        let mut snapshot = Snapshot::example();
        snapshot.status.profile = "a\"} 1\nforged 1\x1b\\".into();
        let escaped = "profile=\"a\\\"} 1\u{fffd}forged 1\u{fffd}\\\\\"";
        assert!(text(&snapshot).contains(escaped));
    }

    #[test]
    fn routes_in_use_come_first_and_the_rest_are_counted() {
        let mut snapshot = Snapshot::example();
        let route = snapshot.routes.iter().find(|it| it.in_use).unwrap().clone();
        snapshot.routes = vec![route; 1000];
        for (host, route) in (0u32..).zip(&mut snapshot.routes) {
            route.destination = (0x0a4d_0000 + host).to_be_bytes().into();
            route.in_use = host == 999;
        }
        let text = text(&snapshot);
        assert_eq!(text.matches("manetd_route_in_use{").count(), 256);
        assert!(text.contains(r#"in_use{destination="10.77.3.231",family="ipv4"} 1"#));
        assert!(text.contains("\nmanetd_routes_omitted 744\n"));
    }

    #[test]
    fn the_manual_names_every_gauge() {
        let manual = include_str!("../../../docs/reference/metrics.md");
        let mut snapshot = Snapshot::example();
        let link = &mut snapshot.neighbors[0];
        (link.signal_dbm, link.bitrate_mbps) = (Some(-60), Some(54.0));
        (link.distance_m, link.lifetime_s) = (Some(9.0), Some(9.0));
        catalog::each_family(&snapshot, &mut |Family { name, kind, .. }| {
            assert!(
                kind == "counter" || manual.contains(&format!("`{name}`")),
                "{name}"
            );
        });
    }
}
