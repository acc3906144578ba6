//! How much work a neighbour may cause, and the request that waits while its link is probed.
//!
//! Each verified neighbour has an allowance of its own, and all others share one. When that is
//! spent, a real neighbour gets its own by answering a probe.

use std::collections::BTreeMap;

use crate::engine::Link;
use crate::engine::core::Core;
use crate::time::Instant;
use crate::util::TokenBucket;
use crate::wire::Request;

/// Its keys are links in the neighbour table, which bounds it.
#[derive(Debug)]
pub(super) struct Admission {
    /// For floods and for checks.
    allowances: BTreeMap<(Link, bool), TokenBucket>,
    unverified: TokenBucket,
    /// With its time to live.
    held: BTreeMap<Link, (Request, u8)>,
}

impl Admission {
    pub fn new() -> Self {
        Self {
            allowances: BTreeMap::new(),
            unverified: TokenBucket::new(15, 100),
            held: BTreeMap::new(),
        }
    }

    pub fn admits(
        &mut self,
        core: &mut Core,
        from: Link,
        ttl: u8,
        request: &Request,
        is_check: bool,
    ) -> bool {
        let Core { cx, links, .. } = core;
        if links.is_verified(from) {
            let (rate, burst) = if is_check { (100, 200) } else { (50, 150) };
            let allowance = self.allowances.entry((from, is_check));
            return allowance
                .or_insert(TokenBucket::new(rate, burst))
                .take(cx.now);
        }
        let allowed = self.admits_unverified(cx.now);
        if !allowed && links.is_manetd(from) && !cx.is_crowded() {
            if !is_check {
                self.hold(from, request.clone(), ttl);
            }
            links.confirm(cx, from);
        }
        allowed
    }

    pub fn admits_unverified(&mut self, now: Instant) -> bool {
        self.unverified.take(now)
    }

    pub fn hold(&mut self, from: Link, request: Request, ttl: u8) {
        self.held.insert(from, (request, ttl));
    }

    pub fn take_held(&mut self, from: Link) -> Option<(Request, u8)> {
        self.held.remove(&from)
    }

    /// The neighbour has restarted or been forgotten.
    pub fn reset_allowance(&mut self, link: Link) {
        self.allowances.retain(|&(owner, _), _| owner != link);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{link, request};

    #[test]
    fn strangers_share_one_allowance_and_cannot_spend_a_neighbours() {
        let (mut core, mut admission) = (Core::with_neighbors(&[2]), Admission::new());
        let mut admits = |from| admission.admits(&mut core, link(from), 5, &request(8, 9), false);
        assert_eq!((3..=250).filter(|&from| admits(from)).count(), 100);
        assert_eq!((0..250).filter(|_| admits(2)).count(), 150);
    }
}
