//! The destination's answers to a request: the first copy at once (or, as in RE-AODV, the best
//! after a wait), then those that add the most.
//!
//! With `fail_safe` each is labelled and follows its node list back. Otherwise there is one for
//! each neighbour, distinct first hops first, as in AOMDV.

use std::net::IpAddr;

use super::request::{Copy, RequestKey};
use super::timers::Timer;
use super::{Engine, PathKind};
use crate::wire::{Answer, Rank};

/// A copy's links, with None for the two ends.
fn links(copy: &Copy) -> impl Iterator<Item = (Option<IpAddr>, Option<IpAddr>)> {
    let relays = || copy.trail.nodes.iter().copied().map(Some);
    [None]
        .into_iter()
        .chain(relays())
        .zip(relays().chain([None]))
}

/// What `copy` would add to the paths in `answered`, and how much: more is better.
fn classify(copy: &Copy, answered: &[&Copy], labelled: bool) -> Option<(PathKind, usize)> {
    if !labelled {
        let first_hop = |copy: &Copy| copy.trail.nodes.first().copied();
        let new_first_hop = answered.iter().all(|old| first_hop(old) != first_hop(copy));
        let new_neighbor = answered.iter().all(|old| old.link != copy.link);
        return new_neighbor.then_some((PathKind::Alternate, new_first_hop.into()));
    }
    let is_taken = |node| answered.iter().any(|old| old.trail.nodes.contains(node));
    if !copy.trail.nodes.iter().any(is_taken) {
        return Some((PathKind::NodeDisjoint, usize::MAX));
    }
    let is_new = |link: &_| {
        answered
            .iter()
            .all(|old| links(old).all(|theirs| theirs != *link))
    };
    // Counting new links beyond the extra hops keeps a long way round from looking valuable.
    let shortest = answered.iter().map(|old| old.trail.nodes.len()).min()?;
    let extra = copy.trail.nodes.len().saturating_sub(shortest);
    let new = links(copy).filter(is_new).count();
    (new > 0).then_some((PathKind::FailSafe, new.saturating_sub(2 * extra)))
}

impl Engine {
    /// A copy of a request for this node has come.
    pub(super) fn answer_request(&mut self, key: RequestKey, first: bool) {
        if first && !self.settings.destination_waits {
            self.answer_copy(key, 0, PathKind::Primary);
        } else {
            self.choose_later(key);
        }
    }

    fn choose_later(&mut self, key: RequestKey) {
        let Some(pending) = self.requests.pending.get_mut(&key) else {
            return;
        };
        let at = *pending
            .choose_at
            .get_or_insert(self.now + self.settings.reply_wait);
        self.timers.arm(Timer::Request(key), at);
    }

    pub(super) fn answer_other_copies(&mut self, key: RequestKey) {
        while let Some((index, kind)) = self.next_to_answer(key) {
            self.answer_copy(key, index, kind);
            // The spares follow after another wait, or a shorter one would reach the source first.
            if kind == PathKind::Primary {
                return self.choose_later(key);
            }
        }
    }

    fn next_to_answer(&self, key: RequestKey) -> Option<(usize, PathKind)> {
        let copies = &self.requests.pending.get(&key)?.copies;
        let answered: Vec<_> = copies.iter().filter(|copy| copy.answered).collect();
        let most = if self.is_crowded() {
            1
        } else {
            self.settings.max_replies
        };
        if answered.len() >= most.into() {
            return None;
        }
        if answered.is_empty() {
            let best = copies
                .iter()
                .enumerate()
                .min_by(|(_, one), (_, other)| one.score.total_cmp(&other.score));
            return best.map(|(index, _)| (index, PathKind::Primary));
        }
        let best_answered = answered
            .iter()
            .map(|copy| copy.score)
            .fold(f64::MAX, f64::min);
        let candidates = copies.iter().enumerate().filter(|(_, copy)| !copy.answered);
        let valued = candidates.filter_map(|(index, copy)| {
            let (kind, gain) =
                classify(copy, &answered, self.settings.fail_safe && copy.is_listed())?;
            // The first copy was only the fastest; a clearly better one comes before any spare.
            Some((
                (copy.score * 1.2 < best_answered, gain),
                copy.score,
                index,
                kind,
            ))
        });
        let best = valued.min_by(|one, other| other.0.cmp(&one.0).then(one.1.total_cmp(&other.1)));
        best.map(|(_, _, index, kind)| (index, kind))
    }

    fn answer_copy(&mut self, key: RequestKey, index: usize, kind: PathKind) {
        let Some(pending) = self.requests.pending.get(&key) else {
            return;
        };
        let Some(copy) = pending.copies.get(index) else {
            return;
        };
        let primary = pending
            .copies
            .iter()
            .find(|copy| copy.answered)
            .unwrap_or(copy);
        // A longer path takes smaller steps, so that its ranks fit under those of the primary's
        // nodes, which have advertised by now.
        let hops = |copy: &Copy| u32::from(copy.trail.measures.hops.max(1));
        let step = (Rank::STEP * hops(primary) / hops(copy)).min(Rank::STEP);
        let labelled = self.settings.fail_safe && copy.is_listed();
        let answer = Answer {
            request: key.id,
            number: pending.copies.iter().filter(|copy| copy.answered).count() as u8,
            kind,
            step: (step - 1) as u16,
            nodes: if labelled {
                copy.trail.nodes.clone()
            } else {
                Vec::new()
            },
        };
        self.send_reply(key, index, answer, None);
    }
}
