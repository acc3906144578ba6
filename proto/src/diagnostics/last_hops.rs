//! Where each node was last reached. A next hop is remembered after its route has gone, so a trace can find the break.

use std::net::IpAddr;
use std::time::Duration;

use crate::engine::Link;
use crate::time::{Instant, seconds};
use crate::util::BoundedMap;

const MOST_ENTRIES: usize = 1024;
const SIGNAL_LIFE: Duration = seconds(10);

/// Each value has the time of its writing, and the oldest makes room.
type Recent<K, V> = BoundedMap<K, (V, Instant), MOST_ENTRIES>;

#[derive(Clone, Copy)]
pub(super) struct LastHop {
    pub link: Link,
    /// The kernel's route leads there now.
    pub is_routed: bool,
}

#[derive(Default)]
pub(super) struct LastHops {
    last_hops: Recent<IpAddr, LastHop>,
    nodes: Recent<Link, IpAddr>,
    signals: Recent<Link, i8>,
}

impl LastHops {
    pub fn to(&self, node: IpAddr) -> Option<LastHop> {
        self.last_hops.get(&node).map(|&(last_hop, _)| last_hop)
    }

    pub fn is_routed(&self, node: IpAddr) -> bool {
        self.to(node).is_some_and(|last_hop| last_hop.is_routed)
    }

    pub fn set_route(&mut self, node: IpAddr, link: Option<Link>, now: Instant) {
        let is_routed = link.is_some();
        if let Some(link) = link.or(self.to(node).map(|last_hop| last_hop.link)) {
            self.last_hops
                .insert(node, (LastHop { link, is_routed }, now), |it| it.1);
        }
    }

    /// A survey has shown that `node` lies beyond `link`.
    pub fn set_surveyed(&mut self, node: IpAddr, link: Link, now: Instant) {
        let is_routed = self.is_routed(node);
        if !is_routed {
            self.last_hops
                .insert(node, (LastHop { link, is_routed }, now), |it| it.1);
        }
    }

    /// The mesh address of a neighbour, or failing that its address on the link.
    pub fn node_at(&self, link: Link) -> IpAddr {
        self.nodes.get(&link).map_or(link.address, |it| it.0)
    }

    pub fn set_node(&mut self, link: Link, node: IpAddr, now: Instant) {
        self.nodes.insert(link, (node, now), |it| it.1);
    }

    pub fn signal(&self, link: Link, now: Instant) -> Option<i8> {
        let &(signal, at) = self.signals.get(&link)?;
        (now - at < SIGNAL_LIFE).then_some(signal)
    }

    pub fn set_signal(&mut self, link: Link, signal: i8, now: Instant) {
        self.signals.insert(link, (signal, now), |it| it.1);
    }
}
