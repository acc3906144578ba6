//! The messages, with their extensions as fields.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Label, Rank, SeqNo, Update};
use crate::metric::{Fix, Measures};

/// One UDP payload.
#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    /// Missing when a legacy AODV node sent it.
    pub sender: Option<Sender>,
    pub message: Message,
}

/// Tells one run of a daemon from the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BootId(pub u32);

/// What every message says of the neighbour that sent it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sender {
    pub boot: BootId,
    pub wants_receipts: bool,
    pub leaving: bool,
    /// In a broadcast, how many it has sent on this interface: the gaps measure loss.
    pub broadcast: Option<u16>,
    /// The 255ths of the time in which it has lately been sending on this interface.
    pub share: Option<u8>,
    /// Its identity, if that isn't the packet's source address.
    pub node: Option<IpAddr>,
    /// Only in requests, replies and hellos, and only if the user has given the node a position.
    pub position: Option<Fix>,
    /// In the same messages, its charge in percent, unless that is full.
    pub charge: Option<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Request(Request),
    /// A request that follows a known path by unicast.
    Check(Request),
    Reply(Reply),
    Hello(Hello),
    Update(Update),
    Error(RouteError),
    /// Names the reply that it acknowledges, unless a legacy AODV node sent it.
    ReplyAck(Option<ReplyId>),
    Probe(Probe),
    Receipt(Receipt),
}

impl Message {
    /// Whether it carries its sender's position and charge. The frequent, small ones don't.
    pub fn describes_sender(&self) -> bool {
        matches!(self, Self::Request(_) | Self::Reply(_) | Self::Hello(_))
    }
}

/// Asks for a receipt that echoes its nonce.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Probe {
    pub nonce: u32,
    /// Bytes that only take time on the air.
    pub padding: u16,
    /// In a broadcast, the one node that should answer.
    pub addressee: Option<IpAddr>,
    /// It is the first of a pair, and needs no answer. The second's nonce differs in its lowest bit.
    pub lead: Option<Lead>,
}

/// What the first probe of a pair says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lead {
    /// The sender's links are changing their rates.
    pub is_changing: bool,
}

impl Probe {
    pub fn small(nonce: u32) -> Self {
        Self {
            nonce,
            padding: 0,
            addressee: None,
            lead: None,
        }
    }
}

/// RREQ.
#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub gratuitous: bool,
    pub destination_only: bool,
    pub hops: u8,
    pub id: u32,
    pub destination: IpAddr,
    pub destination_sequence: Option<u32>,
    pub origin: IpAddr,
    pub origin_sequence: u32,
    pub trail: Option<Trail>,
    /// Nodes that must not pass it on.
    pub avoid: Vec<IpAddr>,
    /// How many of those, from the first, are blamed for lost packets.
    pub blamed: u8,
    /// The sender's route to the origin.
    pub reverse: Option<Offer>,
    /// Where the origin is.
    pub located: Option<Located>,
    /// Present while it travels by GPSR instead of flooding.
    pub heading: Option<Heading>,
    /// Only in a check.
    pub audit: Option<Audit>,
    /// Its origin takes a wave for an answer, so a relay may merge it into a want.
    pub shareable: bool,
}

/// Asks the destination which of some packets have arrived.
#[derive(Clone, Debug, PartialEq)]
pub struct Audit {
    /// The first node that has a disjoint path should send it that way.
    pub aside: bool,
    /// The payload that the origin has sent to the destination. It wraps.
    pub sent_bytes: u32,
    /// The low halves of at most 16 fingerprints.
    pub marks: Vec<u16>,
}

/// The answer to an audit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AuditReply {
    /// Bit n is set if mark n arrived, or if a node on the way knows why it didn't.
    pub accounted: u16,
    /// A relay gave up waiting for the destination.
    pub silent: bool,
    /// Some node has its doubts, so the next audit should come soon.
    pub doubtful: bool,
    pub blamed: Option<IpAddr>,
}

/// Another name for [`AuditReply`].
pub type Verdict = AuditReply;

impl AuditReply {
    pub const CLEAR: Self = Self {
        accounted: u16::MAX,
        silent: false,
        doubtful: false,
        blamed: None,
    };
    pub const SILENT: Self = Self {
        accounted: 0,
        silent: true,
        doubtful: true,
        blamed: None,
    };
}

/// Where a node was some time ago.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Located {
    pub fix: Fix,
    pub age: Duration,
}

/// A request's state in GPSR.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Heading {
    /// Where the destination is thought to be.
    pub target: Fix,
    /// The one neighbour that should pass it on.
    pub next: IpAddr,
    pub perimeter: Option<Perimeter>,
}

/// Present while a request goes round a void.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Perimeter {
    /// Metres from the target at which greedy forwarding failed.
    pub entered_at: u32,
    pub first_edge: (IpAddr, IpAddr),
}

/// The way that a request has come.
#[derive(Clone, Debug, PartialEq)]
pub struct Trail {
    /// The least sequence number that is of use to the nodes on the way.
    pub wanted: SeqNo,
    /// Times that each relay should repeat its broadcast.
    pub repeats: u8,
    pub measures: Measures,
    /// The relays, from the origin on.
    pub nodes: Vec<IpAddr>,
}

impl Trail {
    /// A way of which only the length is known.
    pub(crate) fn of_hops(wanted: SeqNo, hops: u8) -> Self {
        Self {
            wanted,
            repeats: 0,
            measures: Measures::of_hops(hops),
            nodes: Vec::new(),
        }
    }
}

/// RREP.
#[derive(Clone, Debug, PartialEq)]
pub struct Reply {
    pub ack_required: bool,
    pub hops: u8,
    pub destination: IpAddr,
    pub destination_sequence: u32,
    pub origin: IpAddr,
    pub lifetime: Duration,
    pub offer: Option<Offer>,
    pub answer: Option<Answer>,
    /// Where the destination is.
    pub located: Option<Located>,
    pub verdict: Option<AuditReply>,
}

impl Reply {
    /// A reply whose RFC 3561 fields agree with `offer`.
    pub fn of(destination: IpAddr, origin: IpAddr, offer: Offer) -> Self {
        Self {
            ack_required: false,
            hops: offer.measures.hops,
            destination,
            destination_sequence: offer.label.sequence.short(),
            origin,
            lifetime: offer.lifetime,
            offer: Some(offer),
            answer: None,
            located: None,
            verdict: None,
        }
    }
}

/// The sender's route to some destination.
#[derive(Clone, Debug, PartialEq)]
pub struct Offer {
    pub label: Label,
    /// The time since the destination confirmed the path.
    pub age: Duration,
    pub lifetime: Duration,
    pub measures: Measures,
    /// The relays after the sender, nearest first.
    pub nodes: Vec<IpAddr>,
}

impl Offer {
    /// A path of which only the length is known.
    pub(crate) fn of_hops(sequence: SeqNo, hops: u8, lifetime: Duration) -> Self {
        let rank = Rank(u32::from(hops) * Rank::STEP);
        Self {
            label: Label { sequence, rank },
            age: Duration::ZERO,
            lifetime,
            measures: Measures::of_hops(hops),
            nodes: Vec::new(),
        }
    }
}

/// Which request a reply answers, and what its first sender made of the path.
#[derive(Clone, Debug, PartialEq)]
pub struct Answer {
    pub request: u32,
    /// Tells apart the replies to one request.
    pub number: u8,
    pub kind: PathKind,
    /// The rank that each relay should add, less one.
    pub step: u16,
    /// The labelled path's relays, from the origin on. Empty if the path isn't labelled.
    pub nodes: Vec<IpAddr>,
}

impl Answer {
    /// One with no node list, whose relays add the usual step.
    pub(crate) fn unlabelled(request: u32, number: u8) -> Self {
        Self {
            request,
            number,
            kind: PathKind::Alternate,
            step: u16::MAX,
            nodes: Vec::new(),
        }
    }

    pub(crate) fn id(&self, origin: IpAddr) -> ReplyId {
        ReplyId {
            origin,
            request: self.request,
            number: self.number,
        }
    }
}

/// Identifies a request throughout the mesh: its origin and its id.
pub(crate) type RequestKey = (IpAddr, u32);

impl Request {
    /// With no flags, sequence numbers or extensions.
    pub(crate) fn new(origin: IpAddr, id: u32, destination: IpAddr) -> Self {
        Self {
            gratuitous: false,
            destination_only: false,
            hops: 0,
            id,
            destination,
            destination_sequence: None,
            origin,
            origin_sequence: 0,
            trail: None,
            avoid: Vec::new(),
            blamed: 0,
            reverse: None,
            located: None,
            heading: None,
            audit: None,
            shareable: false,
        }
    }

    pub(crate) fn key(&self) -> RequestKey {
        (self.origin, self.id)
    }
}

/// Identifies a reply on one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReplyId {
    pub origin: IpAddr,
    pub request: u32,
    pub number: u8,
}

/// How a path was found, or what the destination called it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum PathKind {
    /// The first that the destination answered.
    Primary = 0,
    /// A further one, with no label.
    Alternate = 1,
    /// It shares no relay with the primary or with another such path.
    NodeDisjoint = 2,
    /// It shares relays with other paths, and avoids at least one of the primary's.
    FailSafe = 3,
    /// A bystander offered it.
    Detour = 4,
    /// It came with a hello or a request.
    Overheard = 5,
}

/// An RREP about the sender itself (RFC 3561, 6.9).
#[derive(Clone, Debug, PartialEq)]
pub struct Hello {
    pub node: IpAddr,
    pub sequence: u32,
    pub lifetime: Duration,
    pub offer: Option<Offer>,
    /// Neighbours heard lately, with the 255ths of their broadcasts that were lost.
    pub heard: Vec<(IpAddr, u8)>,
    pub adverts: Vec<Advert>,
}

/// A route carried in a hello.
#[derive(Clone, Debug, PartialEq)]
pub struct Advert {
    pub destination: IpAddr,
    /// The sender carries data there. Otherwise it is a surrogate.
    pub forwarding: bool,
    /// It asks bystanders for a detour now.
    pub calling: bool,
    pub offer: Offer,
}

/// RERR.
#[derive(Clone, Debug, PartialEq)]
pub struct RouteError {
    pub no_delete: bool,
    pub unreachable: Vec<Unreachable>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Unreachable {
    pub destination: IpAddr,
    pub sequence: u32,
    pub resend: Option<Resend>,
}

/// The first packet that may not have got through.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Resend {
    pub fingerprint: u32,
    pub age: Duration,
}

/// What a node has had from one neighbour. The counts are cumulative and wrap.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Receipt {
    /// The counts have missed some traffic lately.
    pub inexact: bool,
    /// The time since the newest packet arrived.
    pub held: Duration,
    /// The least time until the next receipt.
    pub interval: Duration,
    pub packets: u16,
    pub bytes: u32,
    /// Packets that were to be passed on, and those that were.
    pub transit: u16,
    pub passed: u16,
    /// The low halves of the newest packets' fingerprints, oldest first.
    pub marks: Vec<u16>,
    pub echo: Option<Echo>,
}

/// The part of a receipt that answers a probe.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Echo {
    pub nonce: u32,
    /// The 255ths of the prober's broadcasts that were lost.
    pub loss: u8,
    /// How long the probe was in the host before it was answered. Zero if that is unknown.
    pub delay: Duration,
    /// For the second probe of a pair: how long after the first it arrived.
    pub gap: Option<Duration>,
}
