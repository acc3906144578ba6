//! The relays that audits have convicted, and for how long they are avoided.

use std::net::IpAddr;
use std::time::Duration;

use super::Engine;
use super::request::RequestKey;
use crate::time::{Instant, seconds};

/// How long blame lasts. It doubles for a node that is blamed again, up to eightfold.
const BLAME: Duration = seconds(120);
const MOST_BLAMED: usize = 4;

/// Those on the way to one destination.
#[derive(Debug, Default)]
pub(super) struct Culprits {
    /// When a relay was last blamed.
    pub latest_blame: Option<Instant>,
    /// Each relay, until when it is avoided, and how often it was blamed before.
    blamed: Vec<(IpAddr, Instant, u32)>,
}

impl Culprits {
    pub fn blamed(&self, now: Instant) -> impl Iterator<Item = IpAddr> {
        self.blamed
            .iter()
            .filter(move |&&(_, until, _)| now < until)
            .map(|&(node, ..)| node)
    }

    pub fn blames_any(&self, nodes: &[IpAddr], now: Instant) -> bool {
        self.blamed(now).any(|node| nodes.contains(&node))
    }

    /// False if it is blamed already.
    pub fn blame(&mut self, node: IpAddr, now: Instant) -> bool {
        if self.blames_any(&[node], now) {
            return false;
        }
        let before = self
            .blamed
            .iter()
            .find(|old| old.0 == node)
            .map_or(0, |old| (old.2 + 1).min(3));
        self.latest_blame = Some(now);
        self.blamed.retain(|old| old.0 != node);
        if self.blamed.len() == MOST_BLAMED {
            self.blamed.remove(0);
        }
        self.blamed
            .push((node, now + BLAME * (1 << before), before));
        true
    }
}

impl Engine {
    /// A search around blamed relays has found a path through this node, which must not lead the
    /// traffic straight back to them.
    pub(super) fn share_blame(&mut self, key: RequestKey) {
        let Some(request) = self
            .requests
            .pending
            .get(&key)
            .map(|pending| &pending.request)
        else {
            return;
        };
        if let Some(route) = self
            .routes
            .get_mut(&request.destination)
            .filter(|_| self.settings.audit)
        {
            for &node in request
                .avoid
                .iter()
                .take(MOST_BLAMED.min(request.blamed.into()))
            {
                route.culprits.blame(node, self.now);
            }
        }
    }
}
