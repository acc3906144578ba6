//! Updates, which carry the searches and routes of many destinations at once. On the wire one is a
//! hello, so a node that doesn't know them skips only what they carry.

use std::net::IpAddr;

use super::{Offer, SeqNo};

/// With a seal and an IPv6 header, so many bytes of wants and routes fit the least MTU.
const ROOM: usize = 1000;

#[derive(Clone, Debug, PartialEq)]
pub struct Update {
    /// The sender, and the low half of its number.
    pub node: IpAddr,
    pub sequence: u32,
    pub wants: Vec<Want>,
    /// Each with its destination.
    pub routes: Vec<(IpAddr, Offer)>,
}

/// Asks a destination to advertise itself to all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Want {
    pub destination: IpAddr,
    /// The lowest number that is of use.
    pub wanted: SeqNo,
    /// How often its source has asked before, or [`Self::ROLL_CALL`].
    pub round: u8,
    /// The hops that it may still go.
    pub ttl: u8,
}

impl Want {
    /// The round of a want for a node that searches have failed to find.
    pub const ROLL_CALL: u8 = u8::MAX;

    pub(crate) fn is_roll_call(&self) -> bool {
        self.round == Self::ROLL_CALL
    }
}

impl Update {
    pub(crate) fn of(node: IpAddr, sequence: SeqNo) -> Self {
        Self {
            node,
            sequence: sequence.short(),
            wants: Vec::new(),
            routes: Vec::new(),
        }
    }

    /// The same in parts that each fit a datagram, and so in none if it is empty.
    pub(crate) fn split(mut self) -> Vec<Self> {
        let address = if self.node.is_ipv4() { 4 } else { 16 };
        let (wants, routes) = (
            std::mem::take(&mut self.wants),
            std::mem::take(&mut self.routes),
        );
        let (mut parts, mut used) = (Vec::new(), ROOM);
        let mut part_for = |parts: &mut Vec<Self>, bytes: usize| {
            if used + bytes > ROOM {
                parts.push(self.clone());
                used = 0;
            }
            used += bytes;
            parts.len() - 1
        };
        for route in routes {
            let at = part_for(&mut parts, 44 + address * (1 + route.1.nodes.len()));
            parts[at].routes.push(route);
        }
        for want in wants {
            let at = part_for(&mut parts, 12 + address);
            parts[at].wants.push(want);
        }
        parts
    }
}
