//! The control socket's messages, its two ends, and what `manetctl` prints.
//!
//! A client sends one line of JSON, a `Request`, and reads one `Reply` up to the end of the stream.

mod client;
mod render;
pub(crate) mod server;
mod table;

use std::io::{self, Write};
use std::net::IpAddr;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::engine;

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
    request: Request,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, Subcommand)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub(crate) enum Request {
    /// Show the node, its interfaces and its counters
    Status,
    /// List the nodes in range, and how good each link is
    #[command(alias = "neighbours")]
    Neighbors,
    /// List every path, its measures, and why it is or isn't in use
    Routes {
        /// Explain the paths to this node only
        address: Option<IpAddr>,
    },
    /// Search for a route now, and show it (root only)
    Discover {
        /// The node to search for
        address: IpAddr,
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
    pub profile: String,
    pub uptime_ms: u64,
    #[serde(flatten)]
    pub engine: engine::Status,
    pub interfaces: Vec<InterfaceReport>,
    pub duplicate_addresses: Vec<DuplicateAddress>,
    pub host_counters: HostCounters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct InterfaceReport {
    pub name: String,
    pub state: InterfaceState,
    /// Its address and the mesh prefix, as last seen.
    pub address: Option<IpNet>,
    pub mac: Option<String>,
    /// There is so much traffic that the heaviest flows are only sampled.
    pub sampling: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum InterfaceState {
    Up,
    /// It is set down, or has no carrier.
    Down,
    NoAddress,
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
    /// Data packets that the tap saw, in and out.
    pub packets_seen: u64,
    /// Readings of the tap in which packets were missed or sampled.
    pub overruns: u64,
    /// Comparisons of the kernel's tables with what is wanted.
    pub reconciliations: u64,
}

/// All of `manetctl`.
pub fn main(arguments: &Arguments) -> ExitCode {
    let text = client::call(&arguments.request).and_then(|answer| {
        if arguments.json {
            return Ok(format!("{answer:#}\n"));
        }
        render::answer(&arguments.request, answer).map_err(client::Error::Garbled)
    });
    let error = match text.map(|text| io::stdout().write_all(text.as_bytes())) {
        Ok(Err(error)) if error.kind() != io::ErrorKind::BrokenPipe => error.to_string(),
        Ok(_) => return ExitCode::SUCCESS,
        Err(error) => error.to_string(),
    };
    let _ = writeln!(io::stderr(), "manetctl: {}", table::printable(&error));
    ExitCode::FAILURE
}
