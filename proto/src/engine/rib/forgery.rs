//! The defence against forged labels.
//!
//! A destination refuses to jump far to overtake a forged sequence number, and answers with its true
//! one. The nodes that believed the forgery then see it disproved, and start afresh.

use std::net::IpAddr;

use super::{Path, Rib};
use crate::engine::context::{Context, PLAUSIBLE_JUMP};
use crate::engine::link::Links;
use crate::wire::{Label, Offer, Rank, SeqNo};

/// A reply that falls this far short of the highest number known shows that one to be forged.
const REFUSED_JUMP: u64 = PLAUSIBLE_JUMP / 4 * 3;

impl Rib {
    /// Whether the label in an offer from the neighbour `node` can be true. If it must have been
    /// made up, its author is blamed.
    pub(super) fn believes(
        &mut self,
        cx: &mut Context,
        links: &Links,
        destination: IpAddr,
        node: IpAddr,
        offer: &Offer,
    ) -> bool {
        let Label { sequence, rank } = offer.label;
        // No honest node passes such a label on.
        if rank >= Rank::CEILING || sequence >= SeqNo::CEILING {
            self.blame_forger(cx, destination, node);
            return false;
        }
        let Some(route) = self.get(destination) else {
            return true;
        };
        let jump = sequence.0.saturating_sub(route.highest.0);
        let is_blamed = |nodes: &[IpAddr]| route.blame_list.blames_any(nodes, cx.now);
        if is_blamed(&[node]) {
            return jump == 0 || route.paths.kept().all(|path| is_blamed(&path.claim.nodes));
        }
        let believable = jump <= PLAUSIBLE_JUMP + 1 || !route.paths.is_routed();
        if !believable && links.iter().any(|it| it.node == node && it.is_confirmed()) {
            // The last relay is the one that claims to have the number from the destination.
            let author = offer.nodes.last().copied().unwrap_or(node);
            self.blame_forger(cx, destination, author);
        }
        believable
    }

    fn blame_forger(&mut self, cx: &mut Context, destination: IpAddr, node: IpAddr) {
        if self.entry(cx, destination).is_some() && node != destination {
            self.blame(cx, destination, node);
        }
    }

    /// The reply to a request bears `number`. Drops whatever that shows to have been forged.
    pub fn disown_forgeries(&mut self, cx: &mut Context, destination: IpAddr, number: SeqNo) {
        let Some(route) = self.routes.get_mut(&destination) else {
            return;
        };
        let forged = |known: SeqNo| known.0.saturating_sub(number.0) > REFUSED_JUMP;
        let is_forged = |path: &Path| forged(path.label().sequence);
        // A path that waits for its link to be confirmed hasn't raised `highest` yet.
        let misled = forged(route.highest) || route.paths.iter().any(is_forged);
        let passed_on = (route.paths.advertised()).is_some_and(|label| forged(label.sequence));
        if !misled || (passed_on && !self.fresh_starts.take(cx.now)) {
            return;
        }
        let disproved = route.paths.iter().filter(|path| is_forged(path));
        let authors = disproved.filter_map(|it| it.claim.nodes.last().copied());
        let authors: Vec<_> = authors.collect();
        if forged(route.highest) {
            route.highest = number;
        }
        route.paths.retain(|path| !is_forged(path));
        if passed_on {
            route.paths.forget_label();
            cx.change_boot();
        }
        for node in authors {
            self.blame_forger(cx, destination, node);
        }
    }
}
