//! Duplicate detection by content (RFC 6621, 6: H-DPD), for packets that enter the mesh twice.
//!
//! That happens where two nodes share a subnet: both take its packets, and each takes what the
//! other has put there, which would go round for ever. The same bytes by the same way are an
//! application's own repeat, and pass.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::time::{Instant, seconds};
use crate::wire::multicast::NodeId;

const MOST_DIGESTS: usize = 2048;
const REMEMBERED_FOR: Duration = seconds(2);

/// How a packet has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Way {
    Mesh(NodeId),
    /// In a frame from this hardware address.
    Station([u8; 6]),
}

#[derive(Default)]
pub(super) struct Echoes(BTreeMap<u32, (Way, Instant)>);

impl Echoes {
    /// Whether this packet has lately come by another way. If not, it is remembered.
    pub fn is_echo(&mut self, packet: &[u8], way: Way, now: Instant) -> bool {
        let digest = crc32fast::hash(packet);
        let known = self.0.get(&digest);
        if known.is_some_and(|&(first, at)| first != way && now - at < REMEMBERED_FOR) {
            return true;
        }
        let mut span = REMEMBERED_FOR;
        while self.0.len() >= MOST_DIGESTS {
            span /= 2;
            self.0.retain(|_, &mut (_, at)| now - at < span);
        }
        self.0.insert(digest, (way, now));
        false
    }
}
