//! Rate limits. All are multiples of the one that is configured, and allow a second's worth at once.

use std::net::IpAddr;

use crate::time::Instant;
use crate::util::{BoundedMap, TokenBucket};

const MOST_FLOWS: usize = 128;
/// So that the fragments of the longest datagram pass at any rate.
const LEAST_BURST: u32 = 64;

/// A packet's IP source and its group.
pub type Flow = (IpAddr, IpAddr);

fn bucket(rate: u32) -> TokenBucket {
    TokenBucket::new(rate.max(1), rate.max(LEAST_BURST))
}

pub(super) struct Limits {
    pub rate: u32,
    flows: BoundedMap<Flow, TokenBucket, MOST_FLOWS>,
    /// Packets that this node puts into the mesh.
    own: TokenBucket,
    /// New pieces from other nodes.
    pub pieces: TokenBucket,
    pub repairs: TokenBucket,
    pub asks: TokenBucket,
}

impl Limits {
    pub fn new(rate: u32) -> Self {
        // A node that sends little may still have to relay for others.
        let shared = rate.max(super::DEFAULT_RATE);
        Self {
            rate,
            flows: BoundedMap::default(),
            own: bucket(rate.saturating_mul(2)),
            pieces: bucket(shared.saturating_mul(10)),
            repairs: bucket(shared.saturating_mul(2)),
            asks: bucket(shared),
        }
    }

    /// Whether a packet may enter the mesh. One flow can use only half of what the node may send.
    pub fn admit(&mut self, flow: Flow, now: Instant) -> bool {
        let flow = self.flows.entry(flow, TokenBucket::ready_at);
        let flow = flow.or_insert(bucket(self.rate));
        flow.take(now) && self.own.take(now)
    }
}
