//! How much work a neighbour may cause, and the request that waits while its link is probed.
//!
//! Each verified neighbour has an allowance of its own, and all others share one. When that is
//! spent, a real neighbour gets its own by answering a probe.

use std::collections::BTreeMap;

use crate::engine::Link;
use crate::engine::context::Expense;
use crate::engine::core::Core;
use crate::util::{RateLimit, TokenBucket};
use crate::wire::{BootId, Request};

/// Its keys are links in the neighbour table, which bounds it.
#[derive(Debug, Default)]
pub struct Admission {
    /// For floods and for checks.
    allowances: BTreeMap<(Link, bool), TokenBucket>,
    pub(super) unverified: RateLimit<15, 100>,
    /// With its time to live, and the run of the neighbour that sent it.
    held: BTreeMap<Link, (Request, u8, Option<BootId>)>,
}

impl Admission {
    /// Takes a flooded request with its time to live, or none for a check.
    pub fn admits(&mut self, core: &mut Core, from: Link, flood: Option<(&Request, u8)>) -> bool {
        let Core { cx, links, .. } = core;
        if links.is_verified(from) {
            let is_check = flood.is_none();
            let (rate, burst) = if is_check { (100, 200) } else { (50, 150) };
            let allowance = self.allowances.entry((from, is_check));
            let allowance = allowance.or_insert(TokenBucket::new(rate, burst));
            return allowance.take(cx.now);
        }
        let allowed = self.unverified.take(cx.now);
        if !allowed && links.is_manetd(from) && cx.affords(Expense::Redundancy) {
            if let Some((request, ttl)) = flood {
                self.hold(from, links.boot_of(from), ttl, request.clone());
            }
            links.confirm(cx, from);
        }
        allowed
    }

    /// Keeps a request until a probe shows who sent it.
    pub fn hold(&mut self, from: Link, boot: Option<BootId>, ttl: u8, request: Request) {
        self.held.insert(from, (request, ttl, boot));
    }

    /// One from any other run than `boot` is dropped, since the label in it has been forgotten.
    pub(super) fn take_held(&mut self, from: Link, boot: Option<BootId>) -> Option<(Request, u8)> {
        let (request, ttl, sent_by) = self.held.remove(&from)?;
        (sent_by == boot).then_some((request, ttl))
    }

    pub fn drop_held(&mut self, from: Link) {
        self.held.remove(&from);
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
    fn a_held_request_is_replayed_only_for_the_run_that_sent_it() {
        let mut admission = Admission::default();
        let replayed = [1, 2].map(|boot| {
            admission.hold(link(2), Some(BootId(1)), 5, request(8, 9));
            admission.take_held(link(2), Some(BootId(boot))).is_some()
        });
        assert_eq!(replayed, [true, false]);
    }

    #[test]
    fn unverified_neighbours_share_one_allowance_and_cannot_spend_a_neighbours() {
        let (mut core, mut admission) = (Core::with_neighbors(&[2]), Admission::default());
        let mut admits = |from| admission.admits(&mut core, link(from), Some((&request(8, 9), 5)));
        assert_eq!((3..=250).filter(|&from| admits(from)).count(), 100);
        assert_eq!((0..250).filter(|_| admits(2)).count(), 150);
    }
}
