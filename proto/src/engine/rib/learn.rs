//! Taking neighbours' offers into the table, and later news of a path.

use std::net::IpAddr;
use std::time::Duration;

use super::paths::{Claim, Path};
use super::{LIFETIME, Rib};
use crate::engine::context::Context;
use crate::engine::link::Links;
use crate::engine::{Link, PathKind};
use crate::metric::Measures;
use crate::time::seconds;
use crate::wire::{Answer, Offer, SeqNo};

const MAX_BRANCHES: usize = 8;
/// A reply answers a check only if the destination confirmed the path this recently.
const RECENT: Duration = seconds(2);

/// What brought an offer.
#[derive(Clone, Copy, Debug)]
pub enum Source<'a> {
    Reply(Option<&'a Answer>),
    /// An advert in a hello, from a node that forwards data to the destination or from a surrogate.
    Advert {
        forwarding: bool,
    },
    /// A request that the destination made, or its own hello.
    Destination,
}

impl Path {
    /// Records the path that the destination labelled. It may part from this one further on.
    fn note_branch(&mut self, own: IpAddr, answer: &Answer) {
        let onward = answer.nodes.rsplit(|&node| node == own).next();
        let onward = onward.unwrap_or_default();
        self.branches.retain(|(_, nodes)| nodes != onward);
        if onward == self.claim.nodes {
            self.kind = answer.kind;
        } else if self.branches.len() < MAX_BRANCHES {
            self.branches.push((answer.kind, onward.to_vec()));
        }
    }
}

impl Rib {
    /// The offer that a legacy AODV node's sequence number and hop count amount to.
    pub fn legacy_offer(
        &self,
        destination: IpAddr,
        sequence: u32,
        hops: u8,
        lifetime: Duration,
    ) -> Offer {
        let sequence = self.highest_known(destination).widen(sequence);
        Offer::of_hops(sequence, hops, lifetime)
    }

    /// Records an offer, and says whether it was taken. No next hop changes until [`Self::choose`].
    pub fn learn(
        &mut self,
        cx: &mut Context,
        links: &Links,
        destination: IpAddr,
        link: Link,
        offer: Offer,
        source: Source,
    ) -> bool {
        for other in links.parallel_to(cx, link) {
            let (offer, kind) = (offer.clone(), PathKind::Alternate);
            self.learn_on(cx, links, destination, other, offer, kind);
        }
        let kind = match source {
            Source::Reply(answer) => answer.map_or(PathKind::Primary, |answer| answer.kind),
            Source::Advert { forwarding: false } => PathKind::Detour,
            Source::Advert { .. } | Source::Destination => PathKind::Overheard,
        };
        let Some(path) = self.learn_on(cx, links, destination, link, offer, kind) else {
            return false;
        };
        match source {
            Source::Reply(answer) => {
                if cx.now - path.claim.confirmed < RECENT {
                    path.unanswered_checks = 0;
                }
                if let Some(answer) = answer.filter(|answer| !answer.nodes.is_empty()) {
                    path.note_branch(cx.address, answer);
                }
            }
            Source::Advert { forwarding } => path.forwarding = forwarding.then_some(cx.now),
            Source::Destination => {}
        }
        true
    }

    fn learn_on(
        &mut self,
        cx: &mut Context,
        links: &Links,
        destination: IpAddr,
        link: Link,
        mut offer: Offer,
        kind: PathKind,
    ) -> Option<&mut Path> {
        let (node, legacy) = links.get(link).map(|it| (it.node, it.is_legacy()))?;
        if !self.believes(cx, links, destination, node, &offer) {
            return None;
        }
        let paths = &mut self.entry(cx, destination)?.paths;
        let leads_back = offer.nodes.contains(&cx.address);
        let stale = (paths.get(link)).is_some_and(|old| old.label().is_better_than(offer.label));
        // A legacy node's hop count may grow under one sequence number.
        if (leads_back && !stale) || (legacy && stale && paths.is_feasible(offer.label)) {
            paths.remove(link);
        }
        if leads_back {
            return None;
        }
        // A neighbour that isn't the destination is a relay, whatever it says.
        if offer.measures.hops == 0 && ![node, link.address].contains(&destination) {
            offer.measures = Measures::of_hops(1);
        }
        if offer.measures.hops > 0 {
            offer.nodes.insert(0, node);
        }
        let claim = Claim {
            measures: offer.measures,
            nodes: offer.nodes,
            confirmed: cx.now - offer.age,
        };
        let path = paths.learn(link, offer.label, claim, kind, cx.now)?;
        path.expires = path.expires.max(cx.now + offer.lifetime.min(LIFETIME));
        Some(path)
    }

    fn path_mut(&mut self, destination: IpAddr, link: Link) -> Option<&mut Path> {
        self.routes.get_mut(&destination)?.paths.get_mut(link)
    }

    /// A check that asks for `wanted` is being sent along a path.
    pub fn note_check(&mut self, cx: &Context, destination: IpAddr, link: Link, wanted: SeqNo) {
        if let Some(path) = self.path_mut(destination, link) {
            path.last_check = Some((cx.now, wanted));
            path.unanswered_checks = path.unanswered_checks.saturating_add(1);
        }
    }

    /// Corrects what is known of a path without taking a new offer. Labels are out of its reach.
    pub fn amend(&mut self, destination: IpAddr, link: Link, change: impl FnOnce(&mut Claim)) {
        if let Some(path) = self.path_mut(destination, link) {
            change(&mut path.claim);
        }
    }
}
