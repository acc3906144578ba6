//! What the stack asks of its host, and the queue in which that waits.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::Station;
use super::door::Door;
use crate::auth::Reason;
use crate::diagnostics::{self, Answer};
use crate::engine::{self, InterfaceId, Link, NextHop, Notice, Packet, Recipient};
use crate::time::Instant;
use crate::wire::{self, Bulletin, Family, Malformed, Name};

/// The protocols that share UDP port 654.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Authentication,
    Routing,
    Announcements,
    Multicast,
    Diagnostics,
    /// Only sent: a closed mesh's encryption takes them in itself.
    Revocations,
}

impl Protocol {
    /// The owner of a message that authentication has let through.
    pub(super) fn of(message: &[u8]) -> Self {
        if wire::multicast::Message::has_type(message) {
            Self::Multicast
        } else if Bulletin::is_one(message) {
            Self::Announcements
        } else if wire::diagnostics::is_ours(message) {
            Self::Diagnostics
        } else {
            Self::Routing
        }
    }
}

/// A UDP datagram for port 654.
#[derive(Clone, Debug)]
pub struct Message {
    pub protocol: Protocol,
    pub family: Family,
    pub to: Recipient,
    /// If this is given, the frame goes straight there. The recipient has yet to prove itself, so
    /// it must get into no table of the host's.
    pub station: Station,
    pub ttl: u8,
    pub bytes: Vec<u8>,
    /// It should queue with users' data. In the queue of control traffic, multicast data and the
    /// many copies of a request would hold up receipts, and links would look dead.
    pub can_wait: bool,
}

impl Message {
    /// Every protocol but routing speaks only to neighbours.
    pub(super) fn new(protocol: Protocol, family: Family, to: Recipient, bytes: Vec<u8>) -> Self {
        Self {
            protocol,
            family,
            to,
            station: None,
            ttl: 1,
            can_wait: match (protocol, to) {
                (Protocol::Multicast, _) => wire::multicast::Message::is_data(&bytes),
                (Protocol::Routing, Recipient::Neighbor(_)) => wire::is_request(&bytes),
                _ => false,
            },
            bytes,
        }
    }

    pub fn interface(&self) -> InterfaceId {
        match self.to {
            Recipient::Neighbor(link) => link.interface,
            Recipient::Broadcast(interface) => interface,
        }
    }
}

/// Something that takes airtime.
#[derive(Clone, Debug)]
pub enum Transmission {
    Message(Message),
    /// Ask a neighbour's kernel for a sign of life.
    KernelProbe(Link),
    /// A data packet that waited or was cached. With no link, it goes by the routing table.
    Packet(Option<Link>, Packet),
}

/// Why an authentic message had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error(transparent)]
    Routing(#[from] engine::Rejected),
    #[error(transparent)]
    Diagnostics(#[from] diagnostics::Refused),
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

/// Something that the host must do or may want to know.
///
/// Each must be complete before the next begins: freedom from loops rests on a route changing
/// before the message that depends on it leaves.
#[derive(Debug)]
pub enum Output<Asker> {
    Transmit(Transmission),
    /// See [`engine::Action::Expedite`].
    Expedite(InterfaceId, std::time::Duration),
    /// With no next hops, the route is removed.
    SetRoute {
        destination: IpAddr,
        next_hops: Vec<NextHop>,
    },
    /// Tell a packet's sender that its destination is unreachable.
    Refuse(Packet),
    /// Keep this sequence number for the next start with this address.
    Store(IpAddr, u64),
    /// The node has left this family's mesh, and its searches will never end.
    Stopped(Family),
    Notice(Notice),
    /// A protocol has taken a message, so its sender's hardware address can be believed.
    Accepted(Protocol, Link, Station),
    Rejected(Link, Station, Rejection),
    /// An address has newly failed authentication.
    Unauthenticated(Link, Reason),
    /// A multicast packet from another node. Nothing in it has been checked.
    Multicast(Vec<u8>),
    /// Others announce something else now, or the choice among them must be made again.
    NetworksChanged,
    Answer(Asker, Answer),
    /// Two nodes are newly known to have one name.
    DuplicateName(Name, [IpAddr; 2]),
    NamesChanged,
    /// In a closed mesh, [`Stack::stations`](super::Stack::stations) may have changed.
    StationsChanged,
    /// There is a new revocation, to be stored and enforced.
    RevocationsChanged,
}

pub(super) struct Queue<Asker> {
    outputs: VecDeque<Output<Asker>>,
    control_bytes: u64,
}

impl<Asker> Queue<Asker> {
    pub fn new() -> Self {
        Self {
            outputs: VecDeque::new(),
            control_bytes: 0,
        }
    }

    /// Everything that the stack puts on the air passes here, in both families.
    pub fn transmit(&mut self, now: Instant, mut what: Transmission, door: &mut Door) {
        // Authentication has sealed its own messages.
        if let Transmission::Message(message) = &mut what
            && message.protocol != Protocol::Authentication
        {
            self.control_bytes += message.bytes.len() as u64;
            // The seal covers the time to live, and the kernel sends none below 1.
            message.ttl = message.ttl.max(1);
            let bytes = std::mem::take(&mut message.bytes);
            match door.seal(now, message.to, message.ttl, bytes) {
                Some(sealed) => message.bytes = sealed,
                None => return,
            }
        }
        self.outputs.push_back(Output::Transmit(what));
    }

    /// For all but transmissions.
    pub fn push(&mut self, output: Output<Asker>) {
        debug_assert!(!matches!(output, Output::Transmit(_)));
        self.outputs.push_back(output);
    }

    pub fn pop(&mut self) -> Option<Output<Asker>> {
        self.outputs.pop_front()
    }

    pub fn control_bytes(&self) -> u64 {
        self.control_bytes
    }
}
