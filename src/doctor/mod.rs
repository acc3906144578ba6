//! `manetctl doctor`: what keeps this host out of the mesh, each thing with its cure.
//!
//! It asks the kernel, so it works whether or not a daemon runs. If one does, it also tries the mesh.

mod card;
mod firewall;
mod trial;

use std::fmt::Write;

use ipnet::{IpNet, Ipv4Net};
use serde::Serialize;

use crate::control::Status;
use crate::linux::ip::is_link_local;
use crate::linux::netlink::Netlink;
use crate::linux::radio::{self, Card, Host, Obstacle};
use crate::wire::Family;

/// Stands in for the address of an interface that has none yet.
const LIKELY_NETWORK: Ipv4Net = Ipv4Net::new_assert(std::net::Ipv4Addr::new(10, 77, 0, 1), 16);

/// How a check came out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Level {
    #[serde(rename = "ok")]
    Fine,
    Skipped,
    /// The mesh may work all the same.
    Warning,
    Problem,
}

/// The outcome of one check. The field names are the JSON keys.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Finding {
    /// None for the host as a whole.
    interface: Option<String>,
    check: &'static str,
    level: Level,
    message: String,
    cure: Option<String>,
}

impl Finding {
    fn fine(check: &'static str, message: impl Into<String>) -> Self {
        Self {
            interface: None,
            check,
            level: Level::Fine,
            message: message.into(),
            cure: None,
        }
    }

    fn skipped(check: &'static str, why: impl Into<String>) -> Self {
        Self {
            level: Level::Skipped,
            ..Self::fine(check, why)
        }
    }

    fn warning(Obstacle { id, problem, cure }: Obstacle) -> Self {
        Self {
            level: Level::Warning,
            cure: Some(cure),
            ..Self::fine(id, problem)
        }
    }

    fn problem(obstacle: Obstacle) -> Self {
        Self {
            level: Level::Problem,
            ..Self::warning(obstacle)
        }
    }
}

/// Every finding of one visit.
#[derive(Debug, Serialize)]
pub(crate) struct Report(Vec<Finding>);

impl Report {
    pub fn has_problem(&self) -> bool {
        self.0.iter().any(|finding| finding.level == Level::Problem)
    }

    pub fn render(&self) -> String {
        let (mut text, mut heading) = (String::new(), &None);
        for finding in &self.0 {
            if let Some(name) = &finding.interface
                && finding.interface != *heading
            {
                writeln!(text, "\n{name}").ok();
            }
            heading = &finding.interface;
            let level = match finding.level {
                Level::Fine => "ok",
                Level::Skipped => "skipped",
                Level::Warning => "WARNING",
                Level::Problem => "PROBLEM",
            };
            let message = crate::control::printable(&finding.message);
            writeln!(text, "{level:9}{message}").ok();
            if let Some(cure) = &finding.cure {
                writeln!(text, "{:9}cure: {cure}", "").ok();
            }
        }
        text
    }
}

/// Examines `interface`; or else those of the daemon; or else every Wi-Fi card.
/// `daemon` is the daemon's status, or why there is none.
pub(crate) fn examine(
    interface: Option<&str>,
    daemon: Result<Status, String>,
) -> std::io::Result<Report> {
    let mut netlink = Netlink::open()?;
    let (devices, addresses) = (netlink.devices()?, netlink.addresses()?);
    let mut stack = radio::open()?;
    let cards = (stack.as_mut()).map_or(Ok(Vec::new()), |stack| Card::all(stack))?;
    let names: Vec<&str> = match (interface, &daemon) {
        (Some(name), _) => vec![name],
        (None, Ok(status)) => status.interfaces.iter().map(|it| &*it.name).collect(),
        (None, Err(_)) => cards.iter().map(|card| &*card.name).collect(),
    };

    let mut all = match &daemon {
        Ok(status) => [of_daemon(status), trial::run(status)].concat(),
        Err(why) => vec![Finding::skipped("daemon", why)],
    };
    if names.is_empty() {
        let cure = "see `sudo dmesg` for a driver that lacks firmware, or name another interface";
        let obstacle = Obstacle::new("interface", "there is no Wi-Fi card", cure);
        all.push(Finding::problem(obstacle));
    }
    let rules = firewall::Ruleset::of_host();
    let border = daemon
        .as_ref()
        .map(|it| it.border.clone())
        .unwrap_or_default();
    let has_neighbors = daemon
        .as_ref()
        .is_ok_and(|status| status.engine.neighbors > 0);
    for name in names {
        let Some(device) = devices.iter().find(|device| device.name == name) else {
            let problem = format!("there is no interface {name}");
            let obstacle = Obstacle::new("interface", problem, "`ip link` lists those there are");
            all.push(Finding::problem(obstacle));
            continue;
        };
        let mut findings = match (&mut stack, cards.iter().find(|card| card.name == name)) {
            (Some(stack), Some(card)) => {
                card::examine(stack, &Host::default(), card, has_neighbors)
            }
            _ => vec![Finding::skipped("interface", "it is no Wi-Fi card")],
        };
        let routed = daemon.iter().flat_map(|status| &status.interfaces);
        let routed = routed.filter(|it| it.name == name);
        let routed = routed.flat_map(|it| it.addresses.iter().copied());
        let own = addresses.iter().filter(|it| it.device == device.index);
        let own = own
            .map(|it| it.network)
            .filter(|it| !is_link_local(it.addr()));
        findings.extend(rules.examine(
            name,
            &one_of_each_family(routed.chain(own).collect()),
            &border,
        ));
        for mut finding in findings {
            finding.interface = Some(name.to_owned());
            all.push(finding);
        }
    }
    all.sort_by_key(|finding| finding.interface.is_some());
    Ok(Report(all))
}

fn one_of_each_family(networks: Vec<IpNet>) -> Vec<IpNet> {
    if networks.is_empty() {
        return vec![LIKELY_NETWORK.into()];
    }
    let first = |family: Family| networks.iter().copied().find(|it| family.has(it.addr()));
    Family::ALL.into_iter().filter_map(first).collect()
}

/// What only a running daemon can have seen.
fn of_daemon(status: &Status) -> Vec<Finding> {
    let (address, neighbors) = (status.engine.address, status.engine.neighbors);
    let runs = format!("manetd runs as {address}; neighbors known: {neighbors}");
    let mut findings = vec![Finding::fine("daemon", runs)];
    if !status.engine.forwarding {
        let problem = "manetd has seen this host drop packets that it should forward";
        let cure = "let the firewall forward from the mesh's interface back to it";
        findings.push(Finding::warning(Obstacle::new("forwarding", problem, cure)));
    }
    findings.extend(status.duplicate_addresses.iter().map(|it| {
        let problem = format!("{} both use {}", it.macs.join(" and "), it.address);
        let cure = "give one of them another --address";
        Finding::warning(Obstacle::new("duplicate_address", problem, cure))
    }));
    findings
}
