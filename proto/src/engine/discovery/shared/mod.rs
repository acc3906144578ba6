//! Searches that many nodes share. While demand is heavy, a source floods no request of its own. It
//! sends a *want*, which relays merge with all others for that destination. The destination answers
//! with a *wave*: an offer that every node passes on, so that all have a route. One *update* carries
//! the wants and waves of many destinations.

mod wants;
mod waves;

use std::net::IpAddr;

use super::request::Requests;
use super::{Discovery, origin};
use crate::engine::context::{Context, DIAMETER, Expense, PLAUSIBLE_JUMP, Timer};
use crate::engine::core::Core;
use crate::engine::rib::{Cause, LIFETIME, Source};
use crate::engine::{Link, Recipient};
use crate::time::{Instant, seconds};
use crate::util::Rate;
use crate::wire::{Message, Request, SeqNo, Update, Want};

/// For how many destinations wants and waves are remembered.
const MAX_DESTINATIONS: usize = 1024;
/// Demand is heavy above so many searches a second: where updates go by unicast, and elsewhere.
const HEAVY: (f64, f64) = (2.5, 8.0);
/// The least pause between updates, in jitters. Where air is short, more is gathered into each.
const PAUSE: (u32, u32) = (2, 6);

/// Whether a search is to be shared, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sharing {
    No,
    /// Updates go by unicast. They then cost little more than one request, and pass the queues that
    /// it would wait in, which matters to a repair and on crowded air.
    ForSpeed,
    ForDemand,
}

#[derive(Debug, Default)]
pub(super) struct SharedSearches {
    /// Searches that were heard or made.
    demand: Rate,
    wants: wants::Wants,
    waves: waves::Waves,
    /// Who last sent a request for this node, and when.
    sought: Option<(IpAddr, Instant)>,
    /// The earliest time for the next update.
    next: Instant,
}

impl SharedSearches {
    pub fn note_search(&mut self, cx: &Context) {
        self.demand.add(1.0, cx.now);
    }

    pub fn sharing(&self, Core { cx, links, .. }: &Core, is_repair: bool) -> Sharing {
        let (demand, by_unicast) = (self.demand.get(cx.now), links.differ(cx));
        let heavy = if by_unicast {
            HEAVY.0 / cx.slowdown()
        } else {
            HEAVY.1
        };
        match cx.settings.shared_search {
            true if demand > heavy => Sharing::ForDemand,
            true if by_unicast && (is_repair || cx.is_crowded()) => Sharing::ForSpeed,
            _ => Sharing::No,
        }
    }

    pub fn has_waved(&self, destination: IpAddr) -> bool {
        self.waves.is_known(destination)
    }

    fn schedule(&mut self, cx: &mut Context) {
        if self.next <= cx.now {
            let jitter = cx.jitter();
            self.next = cx.now + jitter + cx.random_up_to(jitter * 2);
        }
        cx.timers.arm(Timer::Update, self.next);
    }

    /// A request for this node has come. If another source's has just come too, more may follow.
    pub fn on_sought(&mut self, core: &mut Core, request: &Request) {
        let (now, origin) = (core.cx.now, request.origin);
        let last = self.sought.replace((origin, now));
        let is_popular = last.is_some_and(|(other, at)| other != origin && now - at < seconds(1));
        if is_popular && self.sharing(core, false) != Sharing::No {
            (self.waves).begin(&mut core.cx, request.destination, LIFETIME / 2);
            self.schedule(&mut core.cx);
        }
    }

    /// Asks for a wave. `round` counts this search's earlier wants.
    pub fn want(&mut self, core: &mut Core, destination: IpAddr, round: u8) {
        let want = Want {
            destination,
            wanted: origin::wanted(core, destination),
            round,
            ttl: DIAMETER,
        };
        self.take_want(&mut core.cx, None, want);
    }

    /// A neighbour that is new or back may be what a roll call is missing.
    pub fn greet(&mut self, cx: &mut Context, link: Link) {
        let mut update = Update::of(cx.address, cx.sequence());
        update.wants = self.wants.take_for_newcomer(cx);
        for part in update.split() {
            cx.unicast(link, Message::Update(part));
        }
    }

    /// Takes a request as a want.
    pub fn merge(&mut self, cx: &mut Context, from: Link, ttl: u8, request: &Request) {
        let want = Want {
            destination: request.destination,
            wanted: request.trail.as_ref().map_or(SeqNo(0), |it| it.wanted),
            round: 0,
            ttl,
        };
        self.take_want(cx, Some(from), want);
    }

    fn take_want(&mut self, cx: &mut Context, from: Option<Link>, want: Want) {
        let is_own = cx.is_own(want.destination);
        if !(is_own || cx.is_peer(want.destination)) || !self.wants.take(cx, from, want) {
            return;
        }
        // Roll calls go on for as long as a node is away, and don't keep the mesh awake.
        if !want.is_roll_call() {
            self.note_search(cx);
            cx.note_activity();
        }
        if is_own {
            if !self.waves.answer(cx, want) {
                self.wants.forget(want.destination);
            }
        } else if from.is_none() || !self.waves.repeat_for(cx, want) {
            self.wants.pass_on(want.destination);
        }
        self.schedule(cx);
    }

    /// The part of an update that is news to a neighbour. It gets only what concerns it in person,
    /// unless its link `is_fast`.
    fn news_for(&self, core: &Core, all: &Update, link: Link, is_fast: bool) -> Update {
        let node = core.links.get(link).map_or(link.address, |it| it.node);
        let has_asked = |destination| self.wants.has_asked(&core.cx, link, destination);
        let mut news = all.clone();
        news.wants.retain(|it| {
            let is_on_the_way = is_fast && !it.is_roll_call();
            !has_asked(it.destination) && (is_on_the_way || it.destination == node)
        });
        news.routes.retain(|(destination, offer)| {
            let theirs = core.rib.get(*destination).and_then(|it| it.paths.get(link));
            let is_nearer = theirs.is_some_and(|it| it.label().is_better_than(offer.label));
            !(is_nearer || *destination == node) && (is_fast || has_asked(*destination))
        });
        news
    }

    fn send(&self, core: &mut Core, all: &Update) {
        let mut updates = Vec::new();
        for interface in core.cx.interfaces() {
            let Some(fast) = core.links.instead_of_broadcast(&core.cx, interface) else {
                updates.push((Recipient::Broadcast(interface), all.clone()));
                continue;
            };
            // A node that is back may be nobody's neighbour yet.
            let mut roll_call = Update::of(core.cx.address, core.cx.sequence());
            roll_call
                .wants
                .extend(all.wants.iter().copied().filter(Want::is_roll_call));
            updates.push((Recipient::Broadcast(interface), roll_call));
            let links = core.links.iter().map(|it| it.link);
            for link in links.filter(|it| it.interface == interface) {
                let news = self.news_for(core, all, link, fast.contains(&link));
                updates.push((Recipient::Neighbor(link), news));
            }
        }
        for (to, update) in updates {
            for part in update.split() {
                core.cx.send(to, 1, Message::Update(part));
            }
        }
    }

    /// Handles [`Timer::Update`].
    pub fn due(&mut self, core: &mut Core, requests: &mut Requests) {
        let mut all = Update::of(core.cx.address, core.cx.sequence());
        (all.routes, all.wants) = (self.waves.take_due(core, requests), self.wants.take_due());
        let cx = &mut core.cx;
        if !(all.routes.is_empty() && all.wants.is_empty()) {
            let is_spare = cx.affords(Expense::Redundancy);
            let pause = cx.jitter() * if is_spare { PAUSE.0 } else { PAUSE.1 };
            self.next = cx.now + pause + cx.random_up_to(pause);
            self.send(core, &all);
        }
        if self.waves.is_waiting() {
            self.next = self.next.max(core.cx.now + waves::POLL);
            self.schedule(&mut core.cx);
        }
    }
}

impl Discovery {
    pub fn on_update(&mut self, core: &mut Core, from: Link, update: Update) {
        if !core.cx.settings.shared_search || !self.admission.admits(core, from, None) {
            return;
        }
        for (destination, offer) in update.routes {
            core.cx.note_activity();
            let (Core { cx, links, rib, .. }, sequence) = (&mut *core, offer.label.sequence);
            // A forged number would reach every node, so only a request may bring a distant one.
            let jump = sequence.0.saturating_sub(rib.highest_known(destination).0);
            if jump < PLAUSIBLE_JUMP
                && rib.may_overhear(destination)
                && rib.learn(cx, links, destination, from, offer, Source::Destination)
            {
                rib.want(cx, destination, LIFETIME);
                rib.end_surrogacy(destination);
                self.shared.waves.take(cx, destination, sequence);
                self.shared.wants.satisfy(destination, sequence);
                self.shared.schedule(cx);
                self.reconsider(core, destination, Cause::Advert);
            }
        }
        for want in update.wants {
            self.shared.take_want(&mut core.cx, Some(from), want);
        }
    }

    pub fn update_due(&mut self, core: &mut Core) {
        self.shared.due(core, &mut self.requests);
    }
}
