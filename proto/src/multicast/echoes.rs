//! Duplicate detection by content (RFC 6621, 6: H-DPD), for packets that enter the mesh twice.
//!
//! That happens where two nodes share a subnet: both take its packets, and each takes what the
//! other has put there, which would go round for ever. The same bytes by the same way are an
//! application's own repeat, and pass.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::time::{Instant, seconds};
use crate::wire::multicast::NodeId;

const MOST_DIGESTS: usize = 1024;
const REMEMBERED_FOR: Duration = seconds(2);

/// How a packet has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ingress {
    Mesh(NodeId),
    /// In a frame from this hardware address.
    Station([u8; 6]),
}

#[derive(Default)]
pub(super) struct Echoes(BTreeMap<u32, (Ingress, Instant)>);

impl Echoes {
    /// Whether this packet has lately come by another way.
    pub fn is_echo(&self, packet: &[u8], ingress: Ingress, now: Instant) -> bool {
        let known = self.0.get(&crc32fast::hash(packet));
        known.is_some_and(|&(first, at)| first != ingress && now - at < REMEMBERED_FOR)
    }

    /// For packets that are taken, so that a flood over the limit pushes nothing out.
    pub fn remember(&mut self, packet: &[u8], ingress: Ingress, now: Instant) {
        let mut span = REMEMBERED_FOR;
        while self.0.len() >= MOST_DIGESTS {
            self.0.retain(|_, &mut (_, at)| now - at < span);
            span /= 2;
        }
        self.0.insert(crc32fast::hash(packet), (ingress, now));
    }
}
