//! The relays that have been blamed for losing packets or forging labels, and for how long they
//! are avoided.

use std::net::IpAddr;
use std::time::Duration;

use super::Rib;
use crate::engine::context::Context;
use crate::time::{Instant, seconds};

/// How long blame lasts. It doubles for a node that is blamed again, up to eightfold.
const BLAME: Duration = seconds(120);
pub const MAX_BLAMED: usize = 4;

#[derive(Debug)]
struct Blamed {
    node: IpAddr,
    until: Instant,
    doublings: u32,
}

/// The blamed relays on the way to one destination.
#[derive(Debug, Default)]
pub struct BlameList {
    /// When a relay was last blamed.
    pub latest: Option<Instant>,
    list: Vec<Blamed>,
}

impl BlameList {
    pub fn blamed(&self, now: Instant) -> impl Iterator<Item = IpAddr> {
        let current = self.list.iter().filter(move |it| now < it.until);
        current.map(|it| it.node)
    }

    pub fn blames_any(&self, nodes: &[IpAddr], now: Instant) -> bool {
        self.blamed(now).any(|node| nodes.contains(&node))
    }

    fn add(&mut self, node: IpAddr, now: Instant) -> bool {
        if self.blames_any(&[node], now) {
            return false;
        }
        let before = self.list.iter().find(|old| old.node == node);
        let doublings = before.map_or(0, |old| (old.doublings + 1).min(3));
        self.list.retain(|old| old.node != node);
        if self.list.len() == MAX_BLAMED {
            self.list.remove(0);
        }
        let until = now + BLAME * (1 << doublings);
        self.list.push(Blamed {
            node,
            until,
            doublings,
        });
        self.latest = Some(now);
        true
    }
}

impl Rib {
    /// Makes paths through `node` a last resort. False if they are already, or if `audit` is off.
    pub fn blame(&mut self, cx: &Context, destination: IpAddr, node: IpAddr) -> bool {
        let route = self.routes.get_mut(&destination);
        route.is_some_and(|route| cx.settings.audit && route.blame_list.add(node, cx.now))
    }
}
