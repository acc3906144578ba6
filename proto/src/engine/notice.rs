//! Typed log events.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use super::Link;

/// Something that an operator may want to know. Its `Display` is the log line.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Notice {
    /// A search has ended with a route.
    Found {
        /// What was sought.
        destination: IpAddr,
        /// The length of the first path.
        hops: u8,
        /// How long the search took.
        after: Duration,
    },
    /// A search has ended with no route.
    NotFound {
        /// What was sought.
        destination: IpAddr,
    },
    /// Traffic in progress has moved to other next hops, or has none left.
    Rerouted {
        /// Where the traffic is going.
        destination: IpAddr,
        /// The next hops now.
        via: Vec<IpAddr>,
        /// The cause.
        why: &'static str,
    },
    /// A link that was in use has stopped answering.
    LinkLost(Link),
    /// A lost link answers again.
    LinkBack(Link),
    /// A neighbour is heard, but doesn't answer.
    OneWay(Link),
    /// A neighbour's daemon has started anew.
    Restarted(Link),
    /// A neighbour has said that it is stopping.
    Left(Link),
    /// A neighbour takes packets and doesn't pass them on.
    NeighborDrops(Link),
    /// A relay's path loses packets, and nothing explains it.
    Blamed {
        /// The relay, which is avoided for a while.
        node: IpAddr,
        /// Where the packets were going.
        destination: IpAddr,
    },
    /// This host takes packets and doesn't pass them on.
    NotForwarding,
    /// This host passes packets on again.
    Forwarding,
    /// Another node makes requests with this node's address.
    DuplicateAddress(IpAddr),
    /// The driver's counters disagree with what a neighbour says it received.
    DriverDistrusted(Link),
    /// The counters of the radio that reaches this neighbour are used again.
    DriverTrusted(Link),
}

/// How much a [`Notice`] matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
            | Self::NotForwarding
            | Self::DriverDistrusted(_) => Severity::Warning,
            _ => Severity::Info,
        }
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Found {
                destination,
                hops,
                after,
            } => {
                let unit = if *hops == 1 { "hop" } else { "hops" };
                write!(
                    f,
                    "found {destination}, {hops} {unit} away, in {} ms",
                    after.as_millis()
                )
            }
            Self::NotFound { destination } => write!(f, "no route to {destination} was found"),
            Self::Rerouted {
                destination,
                via,
                why,
            } if via.is_empty() => {
                write!(f, "no path is left to {destination}: {why}")
            }
            Self::Rerouted {
                destination,
                via,
                why,
            } if via[..] == [*destination] => {
                write!(f, "traffic to {destination} now goes there directly: {why}")
            }
            Self::Rerouted {
                destination,
                via,
                why,
            } => {
                let via: Vec<_> = via.iter().map(IpAddr::to_string).collect();
                write!(
                    f,
                    "traffic to {destination} now goes via {}: {why}",
                    via.join(" and ")
                )
            }
            Self::LinkLost(link) => write!(f, "the link to {link} has stopped answering"),
            Self::LinkBack(link) => write!(f, "the link to {link} works again"),
            Self::OneWay(link) => write!(f, "{link} is heard but doesn't answer; not using it"),
            Self::Restarted(link) => write!(f, "{link} has restarted"),
            Self::Left(link) => write!(f, "{link} has left the mesh"),
            Self::NeighborDrops(link) => write!(
                f,
                "{link} takes packets and doesn't forward them; routing around it. \
                 Check its firewall"
            ),
            Self::Blamed { node, destination } => write!(
                f,
                "packets for {destination} vanish at or after {node}, which reports no loss; avoiding it"
            ),
            Self::NotForwarding => f.write_str(
                "this host's firewall drops the packets that it should forward, so it has \
                 withdrawn as a relay. Allow forwarding in and out of the mesh interface: \
                 `iptables -I FORWARD -i IFACE -o IFACE -j ACCEPT`, \
                 `ufw route allow in on IFACE out on IFACE`, or an accept rule in each nftables \
                 forward chain",
            ),
            Self::DuplicateAddress(address) => write!(
                f,
                "another node in the mesh uses this node's address, {address}; give one of them another"
            ),
            Self::Forwarding => f.write_str("this host forwards packets again"),
            Self::DriverDistrusted(link) => write!(
                f,
                "the radio's counters for {link} disagree with its receipts; \
                 trusting the receipts until they agree again"
            ),
            Self::DriverTrusted(link) => {
                write!(
                    f,
                    "the counters of the radio that reaches {link} are used again"
                )
            }
        }
    }
}
