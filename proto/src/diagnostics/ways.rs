//! Where each node was last reached. A way outlives its route, so a trace can find the break.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::engine::Link;
use crate::time::{Instant, seconds};

const MOST_ENTRIES: usize = 1024;
const SIGNAL_LIFE: Duration = seconds(10);

/// A map that makes room by dropping what was written longest ago.
struct Recent<K, V>(BTreeMap<K, (V, Instant)>);

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Copy + Ord, V> Recent<K, V> {
    fn set(&mut self, key: K, value: V, now: Instant) {
        self.0.insert(key, (value, now));
        if self.0.len() > MOST_ENTRIES
            && let Some((&oldest, _)) = self.0.iter().min_by_key(|(_, (_, at))| *at)
        {
            self.0.remove(&oldest);
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Way {
    pub link: Link,
    /// The kernel's route leads there now.
    pub is_routed: bool,
}

#[derive(Default)]
pub(super) struct Ways {
    ways: Recent<IpAddr, Way>,
    nodes: Recent<Link, IpAddr>,
    signals: Recent<Link, i8>,
}

impl Ways {
    pub fn to(&self, node: IpAddr) -> Option<Way> {
        self.ways.0.get(&node).map(|&(way, _)| way)
    }

    pub fn set_route(&mut self, node: IpAddr, link: Option<Link>, now: Instant) {
        let is_routed = link.is_some();
        if let Some(link) = link.or(self.to(node).map(|way| way.link)) {
            self.ways.set(node, Way { link, is_routed }, now);
        }
    }

    /// A survey has shown that `node` lies beyond `link`.
    pub fn set_surveyed(&mut self, node: IpAddr, link: Link, now: Instant) {
        let is_routed = self.to(node).is_some_and(|way| way.is_routed);
        if !is_routed {
            self.ways.set(node, Way { link, is_routed }, now);
        }
    }

    /// The mesh address of a neighbour, or failing that its address on the link.
    pub fn node_at(&self, link: Link) -> IpAddr {
        self.nodes.0.get(&link).map_or(link.address, |it| it.0)
    }

    pub fn set_node(&mut self, link: Link, node: IpAddr, now: Instant) {
        self.nodes.set(link, node, now);
    }

    pub fn signal(&self, link: Link, now: Instant) -> Option<i8> {
        let &(signal, at) = self.signals.0.get(&link)?;
        (now - at < SIGNAL_LIFE).then_some(signal)
    }

    pub fn set_signal(&mut self, link: Link, signal: i8, now: Instant) {
        self.signals.set(link, signal, now);
    }
}
