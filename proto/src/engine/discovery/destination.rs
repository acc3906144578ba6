//! The destination's answers to a request: the first copy at once (or, as in RE-AODV, the best
//! after a wait), then those that add the most.
//!
//! With `fail_safe` each is labelled and follows its node list back. Otherwise there is one for
//! each neighbour, distinct first hops first, as in AOMDV.

use std::net::IpAddr;

use super::reply::Replies;
use super::request::{Pending, ReversePath};
use crate::engine::PathKind;
use crate::engine::context::{Context, Expense};
use crate::engine::core::Core;
use crate::wire::{Answer, Rank};

/// So many copies are answered however short the air is, and after them only better ones.
const ALWAYS: usize = 2;

/// A copy's links, with None for the two ends.
fn links(copy: &ReversePath) -> impl Iterator<Item = (Option<IpAddr>, Option<IpAddr>)> {
    let relays = || copy.trail.nodes.iter().copied().map(Some);
    let starts = std::iter::once(None).chain(relays());
    starts.zip(relays().chain([None]))
}

fn is_labelled(cx: &Context, copy: &ReversePath) -> bool {
    cx.settings.fail_safe && copy.is_listed()
}

/// The kind of path that a copy would add, and how much that is worth: more is better.
type Gain = (PathKind, usize);

fn classify(cx: &Context, copy: &ReversePath, answered: &[&ReversePath]) -> Option<Gain> {
    if !is_labelled(cx, copy) {
        let first_hop = |copy: &ReversePath| copy.trail.nodes.first().copied();
        let new_first_hop = answered.iter().all(|old| first_hop(old) != first_hop(copy));
        let new_neighbor = answered.iter().all(|old| old.link != copy.link);
        return new_neighbor.then_some((PathKind::Alternate, new_first_hop.into()));
    }
    let is_taken = |node| answered.iter().any(|old| old.trail.nodes.contains(node));
    if !copy.trail.nodes.iter().any(is_taken) {
        return Some((PathKind::NodeDisjoint, usize::MAX));
    }
    let is_new = |link: &_| !answered.iter().any(|old| links(old).any(|it| it == *link));
    // Counting new links beyond the extra hops keeps a long way round from looking valuable.
    let shortest = answered.iter().map(|old| old.trail.nodes.len()).min()?;
    let extra = copy.trail.nodes.len().saturating_sub(shortest);
    let new = links(copy).filter(is_new).count();
    (new > 0).then_some((PathKind::FailSafe, new.saturating_sub(2 * extra)))
}

fn choose_later(cx: &mut Context, pending: &mut Pending) {
    (pending.choose_at).get_or_insert(cx.now + cx.settings.reply_wait);
    pending.schedule(cx);
}

fn next_to_answer(cx: &Context, pending: &Pending) -> Option<(usize, PathKind)> {
    let answered: Vec<_> = pending.copies.iter().filter(|copy| copy.answered).collect();
    if answered.len() >= cx.settings.max_replies.into() {
        return None;
    }
    let wants_spare = answered.len() < ALWAYS || cx.affords(Expense::Redundancy);
    let Some(best_answered) = answered.iter().map(|copy| copy.score).reduce(f64::min) else {
        return Some((pending.best_copy(|_| true)?, PathKind::Primary));
    };
    let candidates = (pending.copies.iter().enumerate()).filter(|(_, copy)| !copy.answered);
    let valued = candidates.filter_map(|(index, copy)| {
        let (kind, gain) = classify(cx, copy, &answered)?;
        // The first copy was only the fastest; a clearly better one comes before any spare.
        let value = (copy.score * 1.2 < best_answered, gain);
        (value.0 || wants_spare).then_some((value, copy.score, index, kind))
    });
    let best = valued.min_by(|one, other| other.0.cmp(&one.0).then(one.1.total_cmp(&other.1)));
    best.map(|(_, _, index, kind)| (index, kind))
}

impl Replies {
    /// A copy of a request for this node has come.
    pub(super) fn on_copy(&mut self, core: &mut Core, pending: &mut Pending, first: bool) {
        if first && !core.cx.settings.destination_waits {
            self.answer(core, pending, 0, PathKind::Primary);
        } else {
            choose_later(&mut core.cx, pending);
        }
    }

    pub(super) fn answer_other_copies(&mut self, core: &mut Core, pending: &mut Pending) {
        while let Some((index, kind)) = next_to_answer(&core.cx, pending) {
            self.answer(core, pending, index, kind);
            // The spares follow after another wait, or a shorter one would reach the source first.
            if kind == PathKind::Primary {
                return choose_later(&mut core.cx, pending);
            }
        }
    }

    fn answer(&mut self, core: &mut Core, pending: &mut Pending, index: usize, kind: PathKind) {
        let Some(copy) = pending.copies.get(index) else {
            return;
        };
        let answered = || pending.copies.iter().filter(|copy| copy.answered);
        // A longer path takes smaller steps, so that its ranks fit under those of the primary's
        // nodes, which have advertised by now.
        let hops = |copy: &ReversePath| u32::from(copy.hops().max(1));
        let step =
            (Rank::STEP * hops(answered().next().unwrap_or(copy)) / hops(copy)).min(Rank::STEP);
        let mut answer = Answer::unlabelled(pending.request.id, answered().count() as u8);
        (answer.kind, answer.step) = (kind, (step - 1) as u16);
        if is_labelled(&core.cx, copy) {
            answer.nodes.clone_from(&copy.trail.nodes);
        }
        self.send(core, pending, index, answer, None);
    }
}
