//! The control socket's messages, its two ends, and what `manetctl` prints.
//!
//! A client sends one line of JSON, a `Request`, and reads one `Reply` up to the end of the stream.

mod authority;
mod client;
pub(crate) mod events;
mod keygen;
pub(crate) mod metrics;
mod names;
mod networks;
mod nodes;
mod overview;
pub mod render;
pub(crate) mod server;
mod snapshot;
mod table;
mod target;
mod watch;
mod web;

use std::io::{self, Write};
use std::net::IpAddr;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(crate) use self::client::call;
pub use self::names::Names;
pub(crate) use self::networks::{Border, NetworkKind, NetworkReport, NetworkState};
use self::overview::Overview;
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
    /// Show whether the node is connected, what is wrong, and how it is set up
    Status {
        /// Also list the totals since the start
        #[arg(long)]
        counters: bool,
    },
    /// Ask the mesh who is here
    Nodes(nodes::Options),
    #[command(flatten)]
    Ask(Request),
    /// Show neighbours, paths and events as they change
    Watch(watch::Options),
    /// Serve a live, read-only page about the mesh
    Web(web::Options),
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
    #[command(flatten)]
    Authority(authority::Command),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, Subcommand)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Request {
    #[command(skip)]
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
    #[command(skip)]
    Nodes,
    /// The nodes that are known, without asking the mesh.
    #[command(skip)]
    Roster,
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
    /// Have the daemon read its configuration again (root only)
    Reload,
    /// Its signature is all the right that it needs.
    #[command(skip)]
    Revoke { revocation: String },
}

/// The answer to `reload`. Field names are the JSON keys.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Reloaded {
    /// The changes that have not been taken on.
    pub needs_restart: Vec<String>,
}

impl Request {
    /// What it makes the daemon do, if that is more than to say something. Only root may ask for that.
    fn deed(&self) -> Option<&'static str> {
        match self {
            Self::Discover { .. } => Some("start a search"),
            Self::Reload => Some("reload the configuration"),
            _ => None,
        }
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
        Command::Status { .. } if json => {
            (as_json(client::call::<Value>(&Request::Status)?), false)
        }
        &Command::Status { counters } => (render::status(&Overview::fetch()?, counters), false),
        Command::Nodes(options) => (nodes::run(options, json)?, false),
        Command::Web(options) => web::run(options).map(|()| (String::new(), false))?,
        Command::Ask(request) => {
            let answer: Value = client::call(request)?;
            let is_broken = matches!(request, Request::Trace { .. }) && answer["reached"] == false;
            let text = match json {
                true => as_json(answer),
                false => render::answer(request, answer, &Names::of(&client::roster()))
                    .map_err(client::garbled)?,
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
        Command::Keygen => (keygen::new_key(json), false),
        Command::Authority(command) => (authority::run(command, json)?, false),
    })
}

fn as_json(value: impl Serialize) -> String {
    format!("{:#}\n", serde_json::json!(value))
}
