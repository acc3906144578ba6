//! Typed log events.

use std::net::IpAddr;
use std::time::Duration;

use super::Link;

/// Something that an operator may want to know. Its `Display` is the log line.
#[derive(Clone, Debug, PartialEq, derive_more::Display)]
#[non_exhaustive]
pub enum Notice {
    /// A search has ended with a route.
    #[display("found {destination}, {hops} {} away, in {} ms",
        if *hops == 1 { "hop" } else { "hops" }, after.as_millis())]
    Found {
        /// What was sought.
        destination: IpAddr,
        /// The length of the first path.
        hops: u8,
        /// How long the search took.
        after: Duration,
    },
    /// A search has ended with no route.
    #[display("no route to {destination} was found")]
    NotFound {
        /// What was sought.
        destination: IpAddr,
    },
    /// Traffic in progress has moved to other next hops, or has none left.
    #[display("{}: {why}", rerouted(destination, via))]
    Rerouted {
        /// Where the traffic is going.
        destination: IpAddr,
        /// The next hops now.
        via: Vec<IpAddr>,
        /// The cause.
        why: &'static str,
    },
    /// A link that was in use has stopped answering.
    #[display("the link to {_0} has stopped answering")]
    LinkLost(Link),
    /// A lost link answers again.
    #[display("the link to {_0} works again")]
    LinkBack(Link),
    /// A neighbour is heard, but doesn't answer.
    #[display("{_0} is heard but doesn't answer; not using it")]
    OneWay(Link),
    /// A neighbour's daemon has started anew.
    #[display("{_0} has restarted")]
    Restarted(Link),
    /// A neighbour has said that it is stopping.
    #[display("{_0} has left the mesh")]
    Left(Link),
    /// A neighbour takes packets and doesn't pass them on.
    #[display("{_0} takes packets and doesn't forward them; routing around it. Check its firewall")]
    NeighborDrops(Link),
    /// A relay's path loses packets, and nothing explains it.
    #[display(
        "packets for {destination} vanish at or after {node}, which reports no loss; avoiding it"
    )]
    Blamed {
        /// The relay, which is avoided for a while.
        node: IpAddr,
        /// Where the packets were going.
        destination: IpAddr,
    },
    /// This host takes packets and doesn't pass them on.
    #[display(
        "this host's firewall drops the packets that it should forward, so it is \
         only a last resort as a relay. Allow forwarding in and out of the mesh interface: \
         `iptables -I FORWARD -i IFACE -o IFACE -j ACCEPT`, \
         `ufw route allow in on IFACE out on IFACE`, or an accept rule in each nftables \
         forward chain"
    )]
    NotForwarding,
    /// This host passes packets on again.
    #[display("this host forwards packets again")]
    Forwarding,
    /// Another node makes requests with this node's address.
    #[display("another node in the mesh uses this node's address, {_0}; give one of them another")]
    DuplicateAddress(IpAddr),
    /// Two other nodes make requests with one address.
    #[display("duplicate address: two nodes in the mesh use {_0}; give one of them another")]
    SharedAddress(IpAddr),
    /// The driver's counters disagree with what a neighbour says it received.
    #[display(
        "the radio's counters for {_0} disagree with its receipts; \
         trusting the receipts until they agree again"
    )]
    DriverDistrusted(Link),
    /// The counters of the radio that reaches this neighbour are used again.
    #[display("the counters of the radio that reaches {_0} are used again")]
    DriverTrusted(Link),
}

/// How much a [`Notice`] matters.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "kebab-case")]
pub enum Severity {
    /// The mesh is doing its job.
    Info,
    /// Somebody should have a look.
    Warning,
}

impl Notice {
    /// The level at which to log it.
    pub fn severity(&self) -> Severity {
        match self {
            Self::NeighborDrops(_)
            | Self::Blamed { .. }
            | Self::DuplicateAddress(_)
            | Self::SharedAddress(_)
            | Self::NotForwarding
            | Self::DriverDistrusted(_) => Severity::Warning,
            _ => Severity::Info,
        }
    }
}

fn rerouted(destination: &IpAddr, via: &[IpAddr]) -> String {
    let names: Vec<_> = via.iter().map(IpAddr::to_string).collect();
    match via {
        [] => format!("no path is left to {destination}"),
        [next] if next == destination => {
            format!("traffic to {destination} now goes there directly")
        }
        _ => format!(
            "traffic to {destination} now goes via {}",
            names.join(" and ")
        ),
    }
}
