//! Offering a route to neighbours: which label to take, and when to send news of the path.

use std::net::IpAddr;
use std::time::Duration;

use super::precursors::{LastOffer, Precursor};
use super::{Cause, LIFETIME, Obstacle, Path, Rated, Rib, Route};
use crate::engine::Link;
use crate::engine::context::{Context, Expense};
use crate::engine::link::Links;

use crate::time::millis;
use crate::wire::{Label, Message, Offer, Rank, Reply, SeqNo};

/// A neighbour that sends data here is told when the score moves by this factor...
const NEWS: f64 = 1.15;
/// ...or by this one, where small changes aren't worth a frame...
const BIG_NEWS: f64 = 2.0;
/// ...but no more often than this.
const NEWS_SPACING: Duration = millis(250);

/// A wave's label keeps the paths feasible whose scores are at most this much above the best.
const NEAR: f64 = 1.5;

/// What an offer must be good for.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// The neighbour that it is for; none for a broadcast.
    pub to: Option<Link>,
    /// The least sequence number that is of use there.
    pub wanted: SeqNo,
    /// The path to describe, if it is kept.
    pub through: Option<Link>,
    pub place: Place,
}

/// Where a new label goes.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    /// This far above every path worth keeping.
    Above(u32),
    /// Just above the best path, and below this label: as a detour for its holder.
    Below(Label),
    /// With the number that is wanted, above the best paths that have it. The step grows with the
    /// first link's cost, so that a longer path of better links is feasible when it comes.
    Wave,
}

impl Terms {
    pub const BROADCAST: Self = Self::new(None, Place::Above(Rank::STEP));

    pub const fn new(to: Option<Link>, place: Place) -> Self {
        Self {
            to,
            wanted: SeqNo(0),
            through: None,
            place,
        }
    }
}

/// `usable` has the best path first.
fn wave_label<'a>(usable: impl Iterator<Item = &'a Rated<'a>>, sequence: SeqNo) -> Option<Label> {
    let mut new = usable.filter(|it| it.path.label().sequence == sequence);
    let best = new.next()?;
    let spares = new.filter(|it| it.score <= best.score + NEAR);
    let highest = spares.chain([best]).map(|it| it.path.label().rank).max()?;
    let step = f64::from(Rank::STEP) * best.first_link_cost().clamp(1.0, 16.0);
    let rank = Rank(highest.0.checked_add(step as u32)?);
    (rank < Rank::CEILING).then_some(Label { sequence, rank })
}

/// The label that meets `terms` and makes the fewest paths unfeasible.
fn label_for(route: &Route, rated: &[Rated], terms: Terms) -> Option<Label> {
    let usable = || rated.iter().filter(|rated| rated.obstacle.is_none());
    let best = usable().find(|rated| rated.path.is_active())?;
    let floor = best.path.label();
    let step = match terms.place {
        Place::Above(step) => step,
        Place::Wave => return wave_label(usable(), terms.wanted),
        Place::Below(ceiling) => {
            let room = match floor.sequence == ceiling.sequence {
                true => ceiling.rank.0.saturating_sub(floor.rank.0).min(Rank::STEP),
                false => Rank::STEP,
            };
            let rank = Rank(floor.rank.0.checked_add((room / 2).max(1))?);
            return Some(Label { rank, ..floor });
        }
    };
    // A newer number makes every path that lacks it unfeasible, so it is taken only when all have
    // it, or when it is asked for. Otherwise any search would disturb every flow to its destination.
    let number = |rated: &Rated| rated.path.label().sequence;
    let oldest_kept = usable().filter(|it| it.path.is_kept()).map(number).min()?;
    let asked_for = usable().map(number).filter(|&it| it >= terms.wanted).min();
    let sequence = oldest_kept.max(asked_for.unwrap_or_default());
    let current = route.paths.advertised();
    if current.is_some_and(|current| current.sequence >= sequence) {
        return current;
    }
    // Paths that still have an older number count too: they will come back with much the same rank.
    let worth_keeping = rated.iter().filter(|it| {
        let near = it.path.is_kept() && it.measures.hops <= best.measures.hops.saturating_add(1);
        let better = it.obstacle == Some(Obstacle::Unfeasible) && it.score < best.score;
        let needed = it.obstacle.is_none() && sequence > oldest_kept && number(it) >= sequence;
        it.path.is_active() || near || better || needed
    });
    let highest = worth_keeping.map(|it| it.path.label().rank).max()?;
    // A path whose rank leaves no room above it is given up, rather than all of them.
    let rank = highest.0.saturating_add(step).min(Rank::CEILING.0 / 2);
    let rank = Rank(rank.max(floor.rank.0.saturating_add(1)));
    Some(Label { sequence, rank })
}

/// This node's route to itself.
pub fn own_offer(cx: &Context) -> Offer {
    Offer::of_hops(cx.sequence(), 0, LIFETIME)
}

impl Rib {
    /// Takes a label and returns the offer to send. The kernel's route already agrees with it.
    pub fn offer(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: IpAddr,
        terms: Terms,
    ) -> Option<Offer> {
        if cx.is_own(destination) {
            return Some(own_offer(cx));
        }
        let route = self.routes.get_mut(&destination)?;
        // A label above a spare path that leads through the asker would be of no use to it.
        let asker = terms.to.and_then(|link| links.get(link)).map(|it| it.node);
        let leads_back = |path: &Path| asker.is_some_and(|it| path.claim.nodes.contains(&it));
        let mut rated = route.rate(cx, links);
        rated.retain(|it| it.path.is_active() || !leads_back(it.path));
        let label = label_for(route, &rated, terms)?;
        let before = route.paths.advertised();
        let label = route.paths.advertise(label);
        route.want_for(cx, LIFETIME);
        if before != Some(label) {
            self.choose(cx, links, destination, Cause::NewLabel);
        }
        let relay = self.relay_measures(cx, destination);
        let route = self.routes.get_mut(&destination)?;
        let Rated { path, measures, .. } = route.path_for(cx, links, terms.to, terms.through)?;
        let offer = Offer {
            label,
            age: cx.now - path.claim.confirmed,
            lifetime: path.expires - cx.now,
            measures: measures.then(&relay),
            nodes: path.claim.nodes.clone(),
        };
        let last_offer = LastOffer {
            next_hop: path.link(),
            score: cx.settings.metric.score(&measures),
            at: cx.now,
        };
        if let Some(link) = terms.to {
            let precursor = route.precursors.note(link, cx.now);
            (precursor.last_offer, precursor.warned) = (Some(last_offer), None);
        }
        Some(offer)
    }

    /// Keeps the measures current upstream: tells the neighbours that send data here when the
    /// path has become much better or worse, or is back after a route error.
    pub fn report_changes(&mut self, cx: &mut Context, links: &mut Links, destination: IpAddr) {
        let (pace, reports) = (cx.pace(), cx.settings.keep_alive);
        let Some(route) = self.get(destination).filter(|_| reports) else {
            return;
        };
        let has_news = |precursor: &Precursor| {
            let path = route.path_for(cx, links, Some(precursor.link), None);
            path.is_some_and(|path| {
                let score = cx.settings.metric.score(&path.measures);
                let ratio = precursor.last_offer.map(|it| score / it.score);
                let change = ratio.map(|ratio| ratio.max(ratio.recip()));
                precursor.warned.is_some()
                    || change > Some(BIG_NEWS)
                    || change.is_none_or(|it| it > NEWS) && cx.affords(Expense::Refinement)
            })
        };
        let spacing = pace.stretch(NEWS_SPACING);
        let due = (route.precursors.senders(cx))
            .filter(|it| !cx.within(it.last_offer.map(|it| it.at), spacing) && has_news(it))
            .filter_map(|precursor| links.get(precursor.link))
            .filter(|it| !it.is_legacy() && !links.has_gone(cx, it));
        for (link, node) in due.map(|it| (it.link, it.node)).collect::<Vec<_>>() {
            let terms = Terms::new(Some(link), Place::Above(Rank::STEP));
            if let Some(offer) = self.offer(cx, links, destination, terms) {
                cx.unicast(link, Message::Reply(Reply::of(destination, node, offer)));
            }
        }
    }
}
