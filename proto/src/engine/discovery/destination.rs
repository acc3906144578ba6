//! The destination's answers to a request: the first copy at once (or, as in RE-AODV, the best
//! after a wait), then those that add the most.
//!
//! With `fail_safe` each is labelled and follows its node list back. Otherwise there is one for
//! each neighbour, distinct first hops first, as in AOMDV.

use std::net::IpAddr;

use super::reply::Replies;
use super::request::{Pending, ReversePath};
use crate::engine::PathKind;
use crate::engine::context::Context;
use crate::engine::core::Core;
use crate::wire::{Answer, Rank};

/// A copy's links, with None for the two ends.
fn links(copy: &ReversePath) -> impl Iterator<Item = (Option<IpAddr>, Option<IpAddr>)> {
    let relays = || copy.trail.nodes.iter().copied().map(Some);
    [None]
        .into_iter()
        .chain(relays())
        .zip(relays().chain([None]))
}

/// What `copy` would add to the paths in `answered`, and how much: more is better.
fn classify(
    copy: &ReversePath,
    answered: &[&ReversePath],
    labelled: bool,
) -> Option<(PathKind, usize)> {
    if !labelled {
        let first_hop = |copy: &ReversePath| copy.trail.nodes.first().copied();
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

/// A copy of a request for this node has come.
pub(super) fn on_copy(core: &mut Core, replies: &mut Replies, pending: &mut Pending, first: bool) {
    if first && !core.cx.settings.destination_waits {
        answer(core, replies, pending, 0, PathKind::Primary);
    } else {
        choose_later(&mut core.cx, pending);
    }
}

fn choose_later(cx: &mut Context, pending: &mut Pending) {
    (pending.choose_at).get_or_insert(cx.now + cx.settings.reply_wait);
    pending.schedule(cx);
}

pub(super) fn answer_other_copies(core: &mut Core, replies: &mut Replies, pending: &mut Pending) {
    while let Some((index, kind)) = next_to_answer(&core.cx, pending) {
        answer(core, replies, pending, index, kind);
        // The spares follow after another wait, or a shorter one would reach the source first.
        if kind == PathKind::Primary {
            return choose_later(&mut core.cx, pending);
        }
    }
}

fn next_to_answer(cx: &Context, pending: &Pending) -> Option<(usize, PathKind)> {
    let answered: Vec<_> = pending.copies.iter().filter(|copy| copy.answered).collect();
    let most = if cx.is_crowded() {
        1
    } else {
        cx.settings.max_replies
    };
    if answered.len() >= most.into() {
        return None;
    }
    let Some(best_answered) = answered.iter().map(|copy| copy.score).reduce(f64::min) else {
        return Some((pending.best_copy(|_| true)?, PathKind::Primary));
    };
    let candidates = (pending.copies.iter().enumerate()).filter(|(_, copy)| !copy.answered);
    let valued = candidates.filter_map(|(index, copy)| {
        let (kind, gain) = classify(copy, &answered, cx.settings.fail_safe && copy.is_listed())?;
        // The first copy was only the fastest; a clearly better one comes before any spare.
        let value = (copy.score * 1.2 < best_answered, gain);
        Some((value, copy.score, index, kind))
    });
    let best = valued.min_by(|one, other| other.0.cmp(&one.0).then(one.1.total_cmp(&other.1)));
    best.map(|(_, _, index, kind)| (index, kind))
}

fn answer(
    core: &mut Core,
    replies: &mut Replies,
    pending: &mut Pending,
    index: usize,
    kind: PathKind,
) {
    let Some(copy) = pending.copies.get(index) else {
        return;
    };
    let answered = || pending.copies.iter().filter(|copy| copy.answered);
    // A longer path takes smaller steps, so that its ranks fit under those of the primary's
    // nodes, which have advertised by now.
    let hops = |copy: &ReversePath| u32::from(copy.hops().max(1));
    let step = (Rank::STEP * hops(answered().next().unwrap_or(copy)) / hops(copy)).min(Rank::STEP);
    let labelled = core.cx.settings.fail_safe && copy.is_listed();
    let answer = Answer {
        request: pending.request.id,
        number: answered().count() as u8,
        kind,
        step: (step - 1) as u16,
        nodes: if labelled {
            copy.trail.nodes.clone()
        } else {
            Vec::new()
        },
    };
    replies.send(core, pending, index, answer, None);
}
