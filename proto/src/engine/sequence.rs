//! Sequence numbers: this node's own, and the defence against forged ones.
//!
//! A destination overtakes a forged number by jumping above it. It refuses to jump far, or the
//! numbers could be used up, and answers with its true one; those who believed the forgery then
//! see that it was one, and start afresh.

use std::net::IpAddr;

use super::outbox::Outbox;
use super::rate::Limit;
use super::route::Route;
use super::{Action, Engine};
use crate::wire::{BootId, Label, Offer, Rank, SeqNo};

/// Numbers set aside by one write to storage.
const RESERVE: u64 = 1 << 16;
/// The farthest that a destination jumps. At the rate allowed, its numbers last for decades.
const PLAUSIBLE_JUMP: u64 = 1 << 32;
/// A reply that falls this far short of the highest number known shows that one to be forged.
const REFUSED_JUMP: u64 = PLAUSIBLE_JUMP / 4 * 3;

#[derive(Debug)]
pub(super) struct OwnSequence {
    current: SeqNo,
    /// What storage holds: no number above it has been used.
    reserved: SeqNo,
    jumps: Limit<2, 8>,
    fresh_starts: Limit<1, 2>,
}

impl OwnSequence {
    pub fn resume(stored: u64, out: &mut Outbox) -> Self {
        // A damaged file must not leave this node with no numbers.
        let stored = SeqNo(if stored < SeqNo::CEILING.0 / 2 {
            stored
        } else {
            0
        });
        let (jumps, fresh_starts) = Default::default();
        let mut sequence = Self {
            current: stored,
            reserved: stored,
            jumps,
            fresh_starts,
        };
        sequence.advance(out);
        sequence
    }

    pub fn current(&self) -> SeqNo {
        self.current
    }

    pub fn advance(&mut self, out: &mut Outbox) {
        self.set(self.current.next(), out);
    }

    /// Meets a request's need. More than one step means that the number was lost or forged, and
    /// that others may hold the one that is wanted: go above it.
    pub fn reach(&mut self, wanted: SeqNo, out: &mut Outbox) {
        match wanted.0.saturating_sub(self.current.0) {
            1 => self.set(wanted, out),
            2..=PLAUSIBLE_JUMP if self.jumps.allows(out.now) => self.set(wanted.next(), out),
            _ => {}
        }
    }

    fn set(&mut self, number: SeqNo, out: &mut Outbox) {
        self.current = number;
        if number > self.reserved {
            self.reserved = SeqNo(number.0.saturating_add(RESERVE));
            out.push(Action::Store(self.reserved.0));
        }
    }
}

impl Engine {
    /// Whether the label in an offer from the neighbour `node` can be true. If it must have been
    /// made up, its author is blamed.
    pub(super) fn believes(&mut self, destination: IpAddr, node: IpAddr, offer: &Offer) -> bool {
        let Label { sequence, rank } = offer.label;
        // No honest node passes such a label on.
        if rank >= Rank::CEILING || sequence >= SeqNo::CEILING {
            self.blame_forger(destination, node);
            return false;
        }
        let Some(route) = self.routes.get(&destination) else {
            return true;
        };
        let jump = sequence.0.saturating_sub(route.highest.0);
        let is_blamed = |nodes: &[IpAddr]| route.culprits.blames_any(nodes, self.now);
        if is_blamed(&[node]) {
            return jump == 0 || route.paths.kept().all(|path| is_blamed(&path.claim.nodes));
        }
        let believable = jump <= PLAUSIBLE_JUMP + 1 || !route.paths.is_routed();
        if !believable
            && self
                .neighbors
                .values()
                .any(|near| near.node == node && near.is_confirmed())
        {
            // The last relay is the one that says it had the number from the destination.
            self.blame_forger(destination, offer.nodes.last().copied().unwrap_or(node));
        }
        believable
    }

    fn blame_forger(&mut self, destination: IpAddr, node: IpAddr) {
        let (now, blames) = (self.now, self.settings.audit && node != destination);
        if let Some(route) = self.route_entry(destination).filter(|_| blames) {
            route.culprits.blame(node, now);
        }
    }

    /// A reply to a request bears `number`. Drops what was believed if that disproves it.
    pub(super) fn disown_forged_number(&mut self, destination: IpAddr, number: SeqNo) {
        let forged = |known: SeqNo| known.0.saturating_sub(number.0) > REFUSED_JUMP;
        // A path that waits for its link to be confirmed hasn't raised `highest` yet.
        let is_misled = |route: &&mut Route| {
            forged(route.highest) || route.paths.iter().any(|it| forged(it.label().sequence))
        };
        let Some(route) = self.routes.get_mut(&destination).filter(is_misled) else {
            return;
        };
        let promised = route
            .paths
            .advertised()
            .is_some_and(|label| forged(label.sequence));
        if promised && !self.sequence.fresh_starts.allows(self.now) {
            return;
        }
        let disproved = route
            .paths
            .iter()
            .filter(|path| forged(path.label().sequence));
        let authors: Vec<_> = disproved
            .filter_map(|path| path.claim.nodes.last().copied())
            .collect();
        if forged(route.highest) {
            route.highest = number;
        }
        route.paths.retain(|path| !forged(path.label().sequence));
        if promised {
            route.paths.forget_label();
            self.start_afresh();
        }
        authors
            .into_iter()
            .for_each(|node| self.blame_forger(destination, node));
    }

    /// Labels have been forgotten, so the neighbours must treat this node as restarted.
    pub(super) fn start_afresh(&mut self) {
        self.out.boot = BootId(self.rng.u32(..));
        // Messages kept for repeating hold labels of the old run.
        self.unacknowledged.clear();
        self.requests
            .pending
            .values_mut()
            .for_each(|pending| pending.flood.forget_sent());
        self.announce_next();
    }
}
