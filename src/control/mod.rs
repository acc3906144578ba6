//! The control socket's messages, its two ends, and what `manetctl` prints.
//!
//! A client sends one line of JSON, a `Request`, and reads one `Reply` up to the end of the stream.

mod client;
pub(crate) mod events;
mod keygen;
pub(crate) mod metrics;
mod networks;
pub mod render;
pub(crate) mod server;
mod snapshot;
mod table;
mod target;
mod watch;

use std::io::{self, Write};
use std::net::IpAddr;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

pub(crate) use self::client::call;
pub(crate) use self::networks::{Border, NetworkKind, NetworkReport, NetworkState};
pub(crate) use self::snapshot::Snapshot;
pub(crate) use self::table::printable;
pub use self::target::Target;
use crate::linux::radio::RadioStatus;
use crate::wire::Name;
use crate::{auth, doctor, engine};

/// The socket's abstract name. Each network namespace has its own set of such names.
const SOCKET_NAME: &str = "manetd";

/// Shows what the manetd of this network namespace is doing.
#[derive(Debug, Parser)]
#[command(name = "manetctl", version)]
pub struct Arguments {
    /// Print JSON rather than tables
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    #[command(flatten)]
    Ask(Request),
    /// Show neighbours, paths and events as they change
    Watch(watch::Options),
    /// Print metrics for Prometheus
    Metrics,
    /// Find what keeps this host out of the mesh, and say how to cure it; needs no daemon
    Doctor {
        /// The interface to examine [default: the daemon's, or every Wi-Fi card]
        #[arg(value_name = "IFACE")]
        interface: Option<String>,
    },
    /// Print a new key for `manetd --key-file`
    Keygen,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, Subcommand)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Request {
    /// Show the node, its interfaces and its counters
    Status,
    /// List the daemon's latest log lines
    Events,
    /// List the nodes in range, and how good each link is
    #[command(alias = "neighbours")]
    Neighbors,
    /// List every path, its measures, and why it is or isn't in use
    Routes {
        /// Explain the paths to this node only, given by its name or address
        #[arg(value_name = "NODE")]
        address: Option<Target>,
    },
    /// List the subnets and gateways that nodes announce, and which are in use
    Networks,
    /// Search for a route now, and show it (root only)
    Discover {
        /// The name or address to search for
        #[arg(value_name = "NODE")]
        address: Target,
    },
    /// Ask the mesh who is here
    Nodes,
    /// Measure every link of the mesh, and list or draw them
    Topology {
        /// What to print; --json overrides it
        #[arg(short, long, value_enum, default_value_t)]
        #[serde(skip)]
        format: render::Format,
    },
    /// Measure each hop of the path to a node, and show where a broken one ends
    Trace {
        /// Its name or address
        #[arg(value_name = "NODE")]
        address: Target,
    },
}

impl Request {
    /// Whether it makes the daemon do something, rather than say something.
    fn needs_root(&self) -> bool {
        matches!(self, Self::Discover { .. })
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Reply<T> {
    Ok(T),
    Error(String),
}

/// The answer to `status`. Field names here and below are the JSON keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub version: String,
    #[serde(default)]
    pub name: Option<Name>,
    pub profile: String,
    pub uptime_ms: u64,
    #[serde(flatten)]
    pub engine: engine::Status,
    /// The node's address in each family.
    #[serde(default)]
    pub addresses: Vec<IpAddr>,
    pub interfaces: Vec<InterfaceReport>,
    pub duplicate_addresses: Vec<DuplicateAddress>,
    #[serde(default)]
    pub radios: Vec<RadioStatus>,
    #[serde(default)]
    pub authentication: auth::Report,
    #[serde(default)]
    pub multicast: crate::multicast::Report,
    #[serde(default)]
    pub border: Border,
    pub host_counters: HostCounters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct InterfaceReport {
    pub name: String,
    pub state: InterfaceState,
    /// Its address and the mesh prefix, as last seen.
    pub address: Option<IpNet>,
    /// The same for each family.
    #[serde(default)]
    pub addresses: Vec<IpNet>,
    pub mac: Option<String>,
    /// There is so much traffic that the heaviest flows are only sampled.
    pub sampling: bool,
}

/// An interface reports the first of these that either family has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum InterfaceState {
    Up,
    /// It is set down, or has no carrier.
    Down,
    NoAddress,
    /// The kernel has yet to find that no other station has its IPv6 address.
    Tentative,
    Missing,
}

/// An address that two stations use.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DuplicateAddress {
    pub address: IpAddr,
    pub interface: String,
    pub macs: Vec<String>,
    pub last_seen_ms: u64,
}

/// Totals since the start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct HostCounters {
    /// Data packets that were captured, in and out.
    pub packets_seen: u64,
    /// Readings of the data capture in which packets were missed or sampled.
    pub overruns: u64,
    /// Comparisons of the kernel's tables with what is wanted.
    pub reconciliations: u64,
}

/// All of `manetctl`.
pub fn main(arguments: &Arguments) -> ExitCode {
    let error = match run(arguments) {
        Ok((text, is_bad_news)) => match io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => error.to_string(),
            _ => return u8::from(is_bad_news).into(),
        },
        Err(error) => error,
    };
    let _ = writeln!(io::stderr(), "manetctl: {}", printable(&error));
    ExitCode::FAILURE
}

/// What to print, and whether it tells of a broken path or host.
fn run(&Arguments { json, ref command }: &Arguments) -> Result<(String, bool), String> {
    Ok(match command {
        Command::Ask(request) => {
            let answer: serde_json::Value = client::call(request)?;
            let is_broken = matches!(request, Request::Trace { .. }) && answer["reached"] == false;
            let text = match json {
                true => as_json(answer),
                false => render::answer(request, answer).map_err(client::garbled)?,
            };
            (text, is_broken)
        }
        Command::Doctor { interface } => {
            let report = doctor::examine(interface.as_deref(), client::call(&Request::Status))
                .map_err(|error| format!("can't ask the kernel about its interfaces: {error}"))?;
            let text = match json {
                true => as_json(&report),
                false => report.render(),
            };
            (text, report.has_problem())
        }
        Command::Watch(options) => watch::run(*options, json).map(|()| (String::new(), false))?,
        Command::Metrics => (metrics::print(&Snapshot::fetch()?, json), false),
        Command::Keygen => (keygen::new_key(json)?, false),
    })
}

fn as_json(value: impl Serialize) -> String {
    format!("{:#}\n", serde_json::json!(value))
}
