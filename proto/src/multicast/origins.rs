//! The streams that this node puts into the mesh: one for all nodes, and one for each group that
//! goes only to its listeners.

use std::collections::BTreeMap;

use super::stream::EVICTABLE_AFTER;
use crate::time::Instant;
use crate::wire::multicast::{NodeId, Topic};

const MOST_STREAMS: usize = 33;

struct Origin {
    id: NodeId,
    next: u32,
    used: Instant,
}

pub(super) struct Origins(BTreeMap<Option<Topic>, Origin>);

impl Origins {
    /// The stream for all nodes has the node's own id.
    pub fn new(id: NodeId) -> Self {
        let (next, used) = Default::default();
        Self([(None, Origin { id, next, used })].into())
    }

    pub fn has(&self, id: NodeId) -> bool {
        self.0.values().any(|it| it.id == id)
    }

    /// A stream's id and the first of `count` new numbers. None if too many groups are in use.
    pub fn number(
        &mut self,
        topic: Option<Topic>,
        count: u8,
        random: &mut fastrand::Rng,
        now: Instant,
    ) -> Option<(NodeId, u32)> {
        if !self.0.contains_key(&topic) && self.0.len() >= MOST_STREAMS {
            (self.0).retain(|topic, it| topic.is_none() || now - it.used < EVICTABLE_AFTER);
            if self.0.len() >= MOST_STREAMS {
                return None;
            }
        }
        let mut new = || Origin {
            id: random.u32(1..),
            next: 0,
            used: now,
        };
        let origin = self.0.entry(topic).or_insert_with(&mut new);
        // Numbers never wrap.
        if origin.next.checked_add(count.into()).is_none() {
            *origin = new();
        }
        let first = origin.next;
        (origin.next, origin.used) = (first + u32::from(count), now);
        Some((origin.id, first))
    }
}
