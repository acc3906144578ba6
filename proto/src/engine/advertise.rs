//! Offering a route: which label to take, and who has been told what.

use std::net::IpAddr;
use std::time::Duration;

use super::choice::{Obstacle, Rated};
use super::neighbor::Neighbor;
use super::route::{LIFETIME, Route};
use super::{Engine, Link};
use crate::metric::Measures;
use crate::time::{Instant, millis, within};
use crate::wire::{Label, Message, Offer, Rank, Reply, SeqNo};

const MOST_PRECURSORS: usize = 32;
/// A neighbour that sends data here is told when the score moves by this factor...
const NEWS: f64 = 1.15;
const SLOW_NEWS: f64 = 2.0;
/// ...but no more often than this.
const NEWS_SPACING: Duration = millis(250);
/// A path other than the best may be the one reported if it is within this factor of it.
const REPRESENTATIVE: f64 = 1.5;

/// A neighbour that may be using this node as its next hop (RFC 3561, 6.2).
#[derive(Debug)]
pub(super) struct Precursor {
    pub link: Link,
    touched: Instant,
    /// When it last sent data.
    pub data: Option<Instant>,
    told: Option<Told>,
    /// When it was last sent a route error.
    pub warned: Option<Instant>,
}

#[derive(Clone, Copy, Debug)]
struct Told {
    next_hop: Link,
    score: f64,
    at: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Precursors(Vec<Precursor>);

impl Precursors {
    pub fn note(&mut self, link: Link, now: Instant) -> &mut Precursor {
        let index = self
            .0
            .iter()
            .position(|known| known.link == link)
            .unwrap_or_else(|| {
                self.0.retain(|known| now - known.touched < LIFETIME);
                if self.0.len() == MOST_PRECURSORS {
                    self.0.sort_by_key(|known| std::cmp::Reverse(known.touched));
                    self.0.pop();
                }
                self.0.push(Precursor {
                    link,
                    touched: now,
                    data: None,
                    told: None,
                    warned: None,
                });
                self.0.len() - 1
            });
        self.0[index].touched = now;
        &mut self.0[index]
    }

    pub fn current(&mut self, now: Instant) -> impl Iterator<Item = &mut Precursor> {
        self.0
            .iter_mut()
            .filter(move |known| now - known.touched < LIFETIME)
    }

    pub fn any_sends(&self, span: Duration, now: Instant) -> bool {
        self.0.iter().any(|known| within(known.data, span, now))
    }

    fn next_hop_told(&self, link: Link) -> Option<Link> {
        self.0
            .iter()
            .find(|known| known.link == link)?
            .told
            .map(|told| told.next_hop)
    }
}

/// What an offer must be good for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Terms {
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
pub(super) enum Place {
    /// This far above every path worth keeping.
    Above(u32),
    /// Just above the best path, and below this label: as a detour for its holder.
    Below(Label),
}

impl Terms {
    pub const BROADCAST: Self = Self {
        to: None,
        wanted: SeqNo(0),
        through: None,
        place: Place::Above(Rank::STEP),
    };

    pub fn to(link: Link) -> Self {
        Self {
            to: Some(link),
            ..Self::BROADCAST
        }
    }
}

/// The label that meets `terms` and gives up the fewest paths.
fn label_for(route: &Route, rated: &[Rated], terms: Terms) -> Option<Label> {
    let usable = || rated.iter().filter(|rated| rated.obstacle.is_none());
    let best = usable().find(|rated| rated.path.is_active())?;
    let step = match terms.place {
        Place::Above(step) => step,
        Place::Below(ceiling) => {
            let floor = best.path.label();
            let room = match floor.sequence == ceiling.sequence {
                true => ceiling.rank.0.saturating_sub(floor.rank.0).min(Rank::STEP),
                false => Rank::STEP,
            };
            let rank = Rank(floor.rank.0.checked_add((room / 2).max(1))?);
            return Some(Label {
                sequence: floor.sequence,
                rank,
            });
        }
    };
    // A newer number outlaws every path that lacks it, so it is taken only when all have it, or
    // when it is asked for. Otherwise any search would disturb every flow to its destination.
    let number = |rated: &Rated| rated.path.label().sequence;
    let oldest_kept = usable()
        .filter(|rated| rated.path.is_kept())
        .map(number)
        .min()?;
    let asked_for = usable()
        .map(number)
        .filter(|&number| number >= terms.wanted)
        .min();
    let sequence = oldest_kept.max(asked_for.unwrap_or_default());
    if let Some(current) = route
        .paths
        .advertised()
        .filter(|current| current.sequence >= sequence)
    {
        return Some(current);
    }
    // Paths that still have an older number count too: they will come back with much the same rank.
    let worth_keeping = |rated: &&Rated| {
        let near =
            rated.path.is_kept() && rated.measures.hops <= best.measures.hops.saturating_add(1);
        let better = rated.obstacle == Some(Obstacle::Illegal) && rated.score < best.score;
        let needed =
            rated.obstacle.is_none() && sequence > oldest_kept && number(rated) >= sequence;
        rated.path.is_active() || near || better || needed
    };
    let highest = rated
        .iter()
        .filter(worth_keeping)
        .map(|rated| rated.path.label().rank)
        .max()?;
    // A path whose rank leaves no room above it is given up, rather than all of them.
    let rank = Rank(
        highest
            .0
            .saturating_add(step)
            .min(Rank::CEILING.0 / 2)
            .max(best.path.label().rank.0.saturating_add(1)),
    );
    Some(Label { sequence, rank })
}

impl Engine {
    /// This node's route to itself.
    pub(super) fn own_offer(&self) -> Offer {
        Offer {
            label: Label {
                sequence: self.sequence.current(),
                rank: Rank(0),
            },
            age: Duration::ZERO,
            lifetime: LIFETIME,
            measures: Measures::EMPTY,
            nodes: Vec::new(),
        }
    }

    /// What passing through this node adds to a path to `destination`.
    pub(super) fn relay_measures(&self, destination: IpAddr) -> Measures {
        // Without its own traffic, or a flow would flee from the load that it makes.
        let own = self
            .routes
            .get(&destination)
            .map_or(0.0, |route| route.rate.get(self.now));
        let others = (self.traffic.rate.get(self.now) - own).max(0.0);
        let relay = Measures::of_relay(
            others,
            self.relays_reluctantly(destination) || self.is_low(),
        );
        Measures {
            cost: relay.cost.plus(self.battery_penalty()),
            congested: self.forwarding.is_queueing(self.now),
            ..relay
        }
    }

    /// The path that stands for the route in dealings with the neighbour `to`.
    pub(super) fn path_for<'a>(
        &self,
        route: &'a Route,
        to: Option<Link>,
        through: Option<Link>,
    ) -> Option<Rated<'a>> {
        let rated = self.rate_paths(route);
        let best = *rated.iter().find(|rated| rated.path.is_active())?;
        // Link-disjoint paths may cross at this node; each neighbour then hears of its own.
        let own = through.or_else(|| route.precursors.next_hop_told(to?));
        let own = rated.into_iter().find(|rated| {
            self.settings.link_disjoint
                && Some(rated.path.link) == own
                && rated.path.is_kept()
                && rated.score <= best.score * REPRESENTATIVE
        });
        let chosen = own.unwrap_or(best);
        let asker = to.and_then(|link| self.neighbors.get(&link));
        let leads_back = asker.is_some_and(|asker| chosen.path.claim.nodes.contains(&asker.node));
        (!leads_back).then_some(chosen)
    }

    /// Takes a label and returns the offer to send. The kernel's route already agrees with it.
    pub(super) fn offer(&mut self, destination: IpAddr, terms: Terms) -> Option<Offer> {
        let now = self.now;
        if self.is_own(destination) {
            return Some(self.own_offer());
        }
        let route = self
            .routes
            .get(&destination)
            .filter(|_| self.relays_to(destination))?;
        let label = label_for(route, &self.rate_paths(route), terms)?;
        let route = self.routes.get_mut(&destination)?;
        let before = route.paths.advertised();
        let label = route.paths.advertise(label);
        route.want_for(LIFETIME, now);
        if before != Some(label) {
            self.choose(destination, "a new label was taken");
        }
        let Rated { path, measures, .. } =
            self.path_for(self.routes.get(&destination)?, terms.to, terms.through)?;
        let offer = Offer {
            label,
            age: now - path.claim.vouched,
            lifetime: path.expires - now,
            measures: measures.then(&self.relay_measures(destination)),
            nodes: path.claim.nodes.clone(),
        };
        let told = Told {
            next_hop: path.link,
            score: self.settings.metric.score(&measures),
            at: now,
        };
        if let Some(link) = terms.to {
            let precursor = self
                .routes
                .get_mut(&destination)?
                .precursors
                .note(link, now);
            (precursor.told, precursor.warned) = (Some(told), None);
        }
        Some(offer)
    }

    /// Keeps the measures current upstream: tells the neighbours that send data here when the
    /// path has become much better or worse, or is back after a route error.
    pub(super) fn report_changes(&mut self, destination: IpAddr) {
        let (now, pace) = (self.now, self.pace());
        let Some(route) = self
            .routes
            .get(&destination)
            .filter(|_| self.settings.keep_alive && !self.is_crowded())
        else {
            return;
        };
        let has_news = |precursor: &&Precursor| {
            let Some(path) = self.path_for(route, Some(precursor.link), None) else {
                return false;
            };
            let ratio = precursor
                .told
                .map(|told| self.settings.metric.score(&path.measures) / told.score);
            let change = ratio.map(|ratio| ratio.max(ratio.recip()));
            let is_news = pace.pick(change.is_none_or(|it| it > NEWS), change > Some(SLOW_NEWS));
            precursor.warned.is_some() || is_news
        };
        let senders = route.precursors.0.iter().filter(|precursor| {
            within(precursor.data, self.settings.active_timeout, now)
                && !within(
                    precursor.told.map(|told| told.at),
                    pace.stretch(NEWS_SPACING),
                    now,
                )
        });
        let links: Vec<_> = senders
            .filter(has_news)
            .map(|precursor| precursor.link)
            .collect();
        for link in links {
            let listens = |asker: &&Neighbor| !asker.is_plain() && !self.has_gone(asker);
            let Some(asker) = self.neighbors.get(&link).filter(listens) else {
                continue;
            };
            let origin = asker.node;
            if let Some(offer) = self.offer(destination, Terms::to(link)) {
                self.out
                    .unicast(link, Message::Reply(Reply::of(destination, origin, offer)));
            }
        }
    }
}
