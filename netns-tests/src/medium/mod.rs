//! The air between the nodes.

mod bridge;
mod packet;
mod shared_air;

use std::collections::BTreeMap;
use std::ops::{Add, Sub};
use std::time::Duration;

use anyhow::Result;
pub use bridge::Bridge;
use manetd_air::Airtime;
pub(crate) use packet::{Kind, typed};
pub use shared_air::{STRONG_DBM, SharedAir};

use crate::node::Node;
use crate::topology::{Change, NodeId};

/// Carries frames between nodes. Dropping it removes all that it made.
pub trait Medium: Send {
    /// Gives each node an interface `wlan0` with the address [`Node::mac`]. Nobody hears anybody
    /// yet. The lab then sets the IP address and brings the interface up.
    fn attach(&mut self, nodes: &[Node]) -> Result<()>;

    /// Called once the interfaces are up. Returns when they can carry frames.
    fn wait_ready(&mut self, _nodes: &[Node]) -> Result<()> {
        Ok(())
    }

    /// Applies all of `changes` at one instant. No direction appears twice.
    fn apply(&mut self, changes: &[Change]) -> Result<()>;

    /// Whether a link's signal decides how fast it is.
    fn has_rates(&self) -> bool {
        false
    }

    /// What has crossed the medium since it was attached.
    fn counters(&mut self) -> Result<Counters>;
}

/// Packets and their bytes. Bytes are counted from the IP header on, with no link-layer header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    /// Frames; a broadcast is one.
    pub packets: u64,
    /// Their length.
    pub bytes: u64,
}

impl Add for Count {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            packets: self.packets + other.packets,
            bytes: self.bytes + other.bytes,
        }
    }
}

impl Sub for Count {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            packets: self.packets - other.packets,
            bytes: self.bytes - other.bytes,
        }
    }
}

/// What one node has sent other than data, whether or not anyone heard it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sent {
    /// UDP to or from port 654 (AODV) or 6696 (Babel).
    pub routing: Count,
    /// ICMP echo requests and replies, which a daemon may use as probes.
    pub echo: Count,
    /// ARP and IPv6 neighbour discovery.
    pub resolution: Count,
}

impl Sent {
    /// All that a routing daemon causes: its messages, its probes and their answers.
    pub fn control(&self) -> Count {
        self.routing + self.echo
    }
}

/// A reading of the medium's counters.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// For each node, what it sent.
    pub sent: Vec<Sent>,
    /// For each sender and receiver, the data (other UDP, and TCP) that got across.
    pub data: BTreeMap<(NodeId, NodeId), Count>,
    /// On [`SharedAir`], the time spent transmitting.
    pub airtime: Airtime,
    /// On [`SharedAir`], for how long a busy machine has held the channel up.
    pub stalled: Duration,
}

impl Count {
    fn add_packet(&mut self, length: usize) {
        self.packets += 1;
        self.bytes += length as u64;
    }
}

impl Counters {
    pub(crate) fn new(nodes: usize) -> Self {
        Self {
            sent: vec![Sent::default(); nodes],
            ..Self::default()
        }
    }

    pub(crate) fn count_sent(&mut self, from: NodeId, kind: Kind, length: usize) {
        let sent = &mut self.sent[from];
        match kind {
            Kind::Routing => sent.routing.add_packet(length),
            Kind::Echo => sent.echo.add_packet(length),
            Kind::Resolution => sent.resolution.add_packet(length),
            Kind::Data => {}
        }
    }

    pub(crate) fn count_received(&mut self, from: NodeId, to: NodeId, kind: Kind, length: usize) {
        if kind == Kind::Data {
            self.data.entry((from, to)).or_default().add_packet(length);
        }
    }

    /// What was counted between `earlier` and this reading.
    pub fn since(&self, earlier: &Self) -> Self {
        let sent = self.sent.iter().zip(&earlier.sent).map(|(now, then)| Sent {
            routing: now.routing - then.routing,
            echo: now.echo - then.echo,
            resolution: now.resolution - then.resolution,
        });
        let data = self.data.iter();
        let data = data.map(|(&(from, to), &now)| ((from, to), now - earlier.link(from, to)));
        Self {
            sent: sent.collect(),
            data: data.filter(|(_, count)| count.packets > 0).collect(),
            airtime: self.airtime.since(&earlier.airtime),
            stalled: self.stalled - earlier.stalled,
        }
    }

    /// The data that `to` received from `from`.
    pub fn link(&self, from: NodeId, to: NodeId) -> Count {
        self.data.get(&(from, to)).copied().unwrap_or_default()
    }

    /// The control traffic of all nodes together.
    pub fn control(&self) -> Count {
        let each = self.sent.iter().map(Sent::control);
        each.fold(Count::default(), Add::add)
    }

    /// The nodes from `source` to `sink`, taking the link with most data at each.
    pub fn busiest_path(&self, source: NodeId, sink: NodeId) -> Option<Vec<NodeId>> {
        let (mut path, mut here) = (vec![source], source);
        while here != sink {
            let onward = self.data.range((here, 0)..(here + 1, 0));
            let onward = onward.filter(|((_, to), _)| !path.contains(to));
            here = onward.max_by_key(|(_, count)| count.bytes)?.0.1;
            path.push(here);
        }
        Some(path)
    }
}
