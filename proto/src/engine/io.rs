//! What passes between the engine and its host.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{Notice, Settings};
use crate::metric::{Dbm, Fix};

/// What an engine is built from. One engine serves one address family.
#[derive(Clone, Debug)]
pub struct Setup {
    /// The node's identity in the mesh.
    pub address: IpAddr,
    /// The links to route on. An [`InterfaceId`] is an index into this list.
    pub interfaces: Vec<Interface>,
    /// Which mechanisms run, and their limits.
    pub settings: Settings,
    /// Must differ at each start: the boot id and all jitter come from it.
    pub seed: u64,
    /// The value of the last [`Action::Store`], or 0 if there is none.
    pub sequence: u64,
}

/// One network interface.
#[derive(Clone, Debug)]
pub struct Interface {
    /// Its name, for reports.
    pub name: String,
    /// This node's address on it, with the length of the mesh prefix. Only addresses in the
    /// prefix of some interface, or of [`Event::Addresses`], get routes.
    pub network: IpNet,
}

/// An index into [`Setup::interfaces`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceId(pub u8);

/// A neighbour as reached through one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, derive_more::Display)]
#[display("{address}")]
pub struct Link {
    /// The source address of the neighbour's control messages.
    pub address: IpAddr,
    /// Where they arrive.
    pub interface: InterfaceId,
}

/// A control message as it arrived on UDP port 654.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// Who sent it.
    pub from: Link,
    /// The IP header's time to live.
    pub ttl: u8,
    /// The UDP payload.
    pub bytes: &'a [u8],
}

/// A unicast data packet. Control messages are never data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The IP source or, if that is outside the mesh, the node at which the packet entered it.
    pub source: IpAddr,
    /// The IP destination.
    pub destination: IpAddr,
    /// Bytes after the IP and the TCP or UDP headers: a count that segmentation and receive
    /// offload leave unchanged.
    pub payload: u32,
    /// The IP time to live.
    pub ttl: u8,
    /// A hash of the packet that is the same at every hop; see `docs/reference/wire.md`.
    pub fingerprint: u32,
    /// Whatever the host needs to send the packet later; the engine only stores it and hands it
    /// back. Empty for a packet that need not or cannot be sent again.
    pub bytes: Vec<u8>,
}

/// What the host's IP layer will do with a packet that has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It ends here: it is addressed to this host, or its time to live is spent.
    Ends,
    /// It should be passed on.
    Transit,
}

/// What a radio's driver says about one neighbour. Counters are cumulative and may wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RadioReading {
    /// The strength of the neighbour's frames.
    pub signal: Option<Dbm>,
    /// The rate at which frames are sent to it, in kbit/s.
    pub bitrate_kbps: Option<u32>,
    /// Unicast frames handed to the radio for it.
    pub frames: Option<u32>,
    /// Tries beyond the first.
    pub retries: Option<u32>,
    /// Frames given up on.
    pub failures: Option<u32>,
}

/// Something that the host saw.
///
/// The host reports all traffic that it has seen before it passes on a control message or
/// reports [`Event::Timer`]: receipts are matched against that traffic.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// The engine's deadline has come.
    Timer,
    /// A packet found no route.
    Unrouted {
        /// The packet, whole.
        packet: Packet,
        /// It came from another node of the mesh, not from this host.
        transit: bool,
    },
    /// A data packet left for a neighbour. Released packets are reported like any other.
    Sent {
        /// The next hop that it took.
        to: Link,
        /// The packet, whole if the data cache is on.
        packet: Packet,
    },
    /// A data packet arrived.
    Received {
        /// The previous hop, if the host can name it.
        from: Option<Link>,
        /// The packet; its bytes are not needed.
        packet: Packet,
        /// What will become of it.
        fate: Fate,
    },
    /// Some traffic went unreported, because there was too much of it.
    Overrun,
    /// A neighbour's kernel answered an [`Action::ProbeKernel`].
    KernelAnswered(Link),
    /// The driver's view of a neighbour.
    Radio(Link, RadioReading),
    /// Where this node is, or that it no longer knows. A node that is never told sends no
    /// position. A moving node should be told every few seconds.
    Position(Option<Fix>),
    /// The battery's charge, from 0 to 1. It is full until this says otherwise.
    Charge(f32),
    /// The user asks for a route. [`Notice::Found`] or [`Notice::NotFound`] follows.
    Discover(IpAddr),
    /// An interface has stopped carrying frames.
    InterfaceDown(InterfaceId),
    /// An interface carries frames again.
    InterfaceUp(InterfaceId),
    /// These interfaces are cables, which are preferred to radios. None is until this says so.
    Cables(Vec<InterfaceId>),
    /// What belongs to the mesh besides [`Setup::interfaces`]. It replaces the last such event.
    Addresses {
        /// More addresses of this node.
        own: Vec<IpAddr>,
        /// More prefixes whose addresses get routes.
        prefixes: Vec<IpNet>,
    },
    /// The node is about to stop: tell the neighbours and remove every route.
    Shutdown,
}

/// Where a control message goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipient {
    /// To one neighbour, directly, whatever the routing table says.
    Neighbor(Link),
    /// To everyone in range.
    Broadcast(InterfaceId),
}

/// One next hop of a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    /// The neighbour.
    pub link: Link,
    /// Its share of the flows, from 1 up.
    pub weight: u8,
}

/// Something that the host must do.
///
/// Each action must be complete before the next begins: freedom from loops rests on a route
/// changing before the message that depends on it leaves.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Action {
    /// Send a control message on UDP port 654.
    Send {
        /// To whom.
        to: Recipient,
        /// The IP header's time to live.
        ttl: u8,
        /// The UDP payload.
        bytes: Vec<u8>,
    },
    /// Ask a neighbour's kernel for a sign of life, which a stalled daemon can't give.
    ProbeKernel(Link),
    /// For this long, let small data packets overtake what waits in an interface's queue, since
    /// that may be held up by frames for a neighbour that has gone. A host may ignore this.
    Expedite(InterfaceId, std::time::Duration),
    /// Replace the route to a destination.
    SetRoute {
        /// The host that it leads to.
        destination: IpAddr,
        /// Empty to remove the route.
        next_hops: Vec<NextHop>,
    },
    /// Send a packet that waited or was cached, by the routing table.
    Release(Packet),
    /// Send a cached packet to this neighbour, since the next hop in the routing table dropped it.
    Reroute(Link, Packet),
    /// Tell a packet's sender that its destination is unreachable.
    Refuse(Packet),
    /// Keep this number for the next start's [`Setup::sequence`]. Losing it is survivable.
    Store(u64),
    /// Something that an operator may want to know.
    Notice(Notice),
}

impl Packet {
    /// A payload up to this size is most likely a call's, whose sender won't send it again.
    pub const SMALL: u32 = 300;

    /// TCP's acknowledgements, which have no payload, don't count.
    pub(super) fn is_small(&self) -> bool {
        (1..=Self::SMALL).contains(&self.payload)
    }

    /// The memory that it takes.
    pub(super) fn footprint(&self) -> usize {
        size_of::<Self>() + self.bytes.capacity()
    }
}
