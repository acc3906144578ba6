//! The engine's state as `manetctl` shows it. Field names are the JSON keys.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::metric::Metric;
use crate::wire::PathKind;

/// The node as a whole.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The node's identity.
    pub address: IpAddr,
    /// What paths are compared by.
    pub metric: Metric,
    /// The node's own sequence number.
    pub sequence: u64,
    /// The time between hellos; none while they have stopped.
    pub hello_interval_ms: Option<u64>,
    /// False while this host is known to drop the packets that it should forward.
    pub forwarding: bool,
    /// False while some radio's counters are ignored, because receipts contradict them.
    pub driver_trusted: bool,
    /// Another node has made requests with this node's address in the last ten minutes.
    pub address_contested: bool,
    /// Latitude and longitude in degrees, if the node knows where it is.
    pub position: Option<(f64, f64)>,
    /// The battery's charge, 0 to 1.
    pub charge: f32,
    /// The radio's range as it is estimated now.
    pub range_m: f32,
    /// Neighbours known.
    pub neighbors: usize,
    /// Destinations that have a route in the kernel.
    pub routes: usize,
    /// Packets that wait for a route.
    pub waiting_packets: usize,
    /// Memory held by the data cache.
    pub cached_bytes: usize,
    /// Totals since the start.
    pub counters: Counters,
    /// The use of each radio's channel.
    #[serde(default)]
    pub air: Vec<AirReport>,
}

/// One radio's channel. Shares are of the last second's time, 0 to 1, and are estimates.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AirReport {
    /// The radio's name.
    pub interface: String,
    /// The share that this node and its neighbours take.
    pub busy: f32,
    /// The share that this node takes, with data and all else.
    pub own: f32,
    /// The share that this node's daemon takes.
    pub control: f32,
}

/// Totals since the start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Counters {
    /// Route searches that this node started, pre-emptive ones included.
    pub searches: u64,
    /// Searches that found nothing.
    pub searches_failed: u64,
    /// Route requests sent or passed on.
    pub requests_sent: u64,
    /// Route replies sent or passed on.
    pub replies_sent: u64,
    /// Route errors sent.
    pub errors_sent: u64,
    /// Hellos sent.
    pub hellos_sent: u64,
    /// Updates sent: the messages in which searches are shared.
    pub updates_sent: u64,
    /// Path checks sent or passed on.
    pub checks_sent: u64,
    /// Receipts sent, answers to probes included.
    pub receipts_sent: u64,
    /// Probes sent.
    pub probes_sent: u64,
    /// UDP payload of all control messages sent.
    pub control_bytes_sent: u64,
    /// Control messages taken in.
    pub messages_received: u64,
    /// Control messages refused.
    pub messages_rejected: u64,
    /// Links in use that stopped answering.
    pub links_lost: u64,
    /// Changes to the kernel's routes.
    pub route_changes: u64,
    /// Packets sent again from the data cache.
    pub packets_resent: u64,
    /// Packets dropped for want of a route or of room to wait.
    pub packets_dropped: u64,
}

/// Whether a link can be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum LinkState {
    /// The neighbour is heard; nothing has needed to know whether it hears us.
    Heard,
    /// It has answered by unicast.
    Confirmed,
    /// It is heard, but doesn't answer.
    OneWay,
    /// It has stopped answering.
    Lost,
}

/// One link to a neighbour.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NeighborReport {
    /// The neighbour's address on the link.
    pub address: IpAddr,
    /// Its address in the mesh. That is another under IPv6, and on a second interface.
    pub node: IpAddr,
    /// The interface that hears it.
    pub interface: String,
    /// Whether the link can be used.
    pub state: LinkState,
    /// It speaks RFC 3561 without manetd's extensions.
    pub plain_aodv: bool,
    /// Why it isn't used as a relay, if it isn't.
    pub avoided: Option<String>,
    /// The strength of its frames.
    pub signal_dbm: Option<i8>,
    /// The rate at which frames are sent to it, as the driver or timed probes show it.
    pub bitrate_mbps: Option<f32>,
    /// The share of its broadcasts that don't arrive here, 0 to 1.
    pub loss_in: f32,
    /// The share of single tries that don't reach it, 0 to 1.
    pub loss_out: f32,
    /// The share of data that is lost after the radio's retries, 0 to 1.
    pub data_loss: f32,
    /// The bit error rate towards it.
    pub ber: f64,
    /// The round trip.
    pub rtt_ms: Option<f32>,
    /// The link's cost, in clean hops.
    pub cost: f32,
    /// What these figures rest on: `broadcasts`, `receipts`, `signal`, `retries`.
    pub evidence: Vec<String>,
    /// How far away it is, if both nodes have positions.
    pub distance_m: Option<f32>,
    /// How long the link will last if both keep their course; none if unknown or for ever.
    pub lifetime_s: Option<f32>,
    /// Its battery's charge, 0 to 1.
    pub charge: f32,
    /// The time since it was last heard.
    pub last_heard_ms: u64,
}

/// One destination.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RouteReport {
    /// The host that the paths lead to.
    pub destination: IpAddr,
    /// Data has gone there lately.
    pub in_use: bool,
    /// The sequence number of the best label that this node has advertised.
    pub sequence: Option<u64>,
    /// The rank of that label.
    pub rank: Option<u32>,
    /// The time since the next hops last changed.
    pub changed_ms: Option<u64>,
    /// Why they changed.
    pub change_reason: Option<String>,
    /// Relays that are avoided because packets vanished at or after them.
    pub avoided: Vec<IpAddr>,
    /// What the paths are compared by.
    pub metric: Metric,
    /// Every known path, best first.
    pub paths: Vec<PathReport>,
}

/// What a path is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum PathState {
    /// It is in the kernel's route.
    Active,
    /// It is ready to take over.
    Standby,
    /// It is known, but not kept ready.
    Unused,
}

/// One path to a destination.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PathReport {
    /// The neighbour that it starts with.
    pub next_hop: IpAddr,
    /// The interface that reaches the neighbour.
    pub interface: String,
    /// What the path is doing.
    pub state: PathState,
    /// Why it is or isn't in use.
    pub reason: String,
    /// How it was found, or what the destination called it.
    pub kind: PathKind,
    /// Its weight in the kernel's route.
    pub weight: Option<u8>,
    /// Its length.
    pub hops: u8,
    /// Its relays, as far as they are known, nearest first.
    pub nodes: Vec<IpAddr>,
    /// Other paths that the destination labelled, and that part from this one after the next hop.
    pub branches: Vec<BranchReport>,
    /// What the route's metric makes of it, doubts included. Lower is better.
    pub score: f32,
    /// Expected airtime and penalties, in clean hops.
    pub cost: f32,
    /// The sum of its links' bit error rates.
    pub ber: f64,
    /// The sum of its links' round trips.
    pub latency_ms: f32,
    /// The signal of its weakest link, on the RSSI index (0 to 20).
    pub least_rssi: u8,
    /// The mean of its links' signals, on the RSSI index.
    pub mean_rssi: f32,
    /// Packets a second that its relays handle for other destinations.
    pub occupancy: u16,
    /// How long its shortest-lived link will last; none if unknown or for ever.
    pub lifetime_s: Option<f32>,
    /// The time since the destination last confirmed it.
    pub age_ms: u64,
}

/// A labelled path that a relay further on can switch to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BranchReport {
    /// What the destination called it.
    pub kind: PathKind,
    /// Its relays, nearest first.
    pub nodes: Vec<IpAddr>,
}
