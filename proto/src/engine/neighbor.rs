//! The neighbour table: who is heard, in which run of their daemon, and how well.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use super::forwarding::Watch;
use super::ledger::Ledger;
use super::position::Sighting;
use super::probe::Round;
use super::radio::DriverCounts;
use super::rate::Limit;
use super::receipt::Arrivals;
use super::timers::Timer;
use super::{Engine, InterfaceId, Link, LinkState, Notice, Rejected};
use crate::metric::LinkEstimate;
use crate::time::{Instant, millis, seconds, within};
use crate::wire::{BootId, Message, Request, Sender};

const MOST_NEIGHBORS: usize = 256;
/// After this much silence a neighbour may have been away, and what was learnt of it is doubted.
const ABSENCE: Duration = seconds(3);
/// The most losses that one gap in a neighbour's broadcasts counts for.
const MOST_MISSED: u16 = 6;

/// The least time between probes that ask who a neighbour really is.
const DISPUTE_SPACING: Duration = millis(50);

/// What nodes that have answered no probe may cause, all together. Anyone can invent an address.
#[derive(Debug, Default)]
pub(super) struct Strangers {
    arrivals: Limit<100, 300>,
    /// Probes that confirm their links.
    pub probes: Limit<30, 200>,
    /// Answers to their probes.
    pub answers: Limit<20, 100>,
    /// Requests that are sent to them by unicast.
    pub unicasts: Limit<10, 100>,
    /// Requests that are passed on, and routes that nobody asked for.
    pub work: Limit<15, 100>,
}

#[derive(Debug)]
pub(super) struct Neighbor {
    pub node: IpAddr,
    /// The boot id of its latest message; none for a plain AODV node. Every path through it was
    /// learnt under this id, and only a probe sent since then can confirm the link.
    boot: Option<BootId>,
    pub state: LinkState,
    pub last_heard: Instant,
    /// When its daemon last sent anything, if it is one that sends hellos.
    pub last_spoke: Option<Instant>,
    /// When probes last went unanswered.
    pub failed: Option<Instant>,
    /// When the radio last gave up on a frame for it.
    pub frame_failed: Option<Instant>,
    /// The log has called the link lost, and owes the news of its return.
    pub reported_lost: bool,
    pub false_alarms: u8,
    pub wants_receipts: bool,
    /// When a message in its name last bore another boot id.
    disputed: Option<Instant>,
    /// New requests that it may start here.
    pub floods: Limit<50, 150>,
    pub checks: Limit<100, 200>,
    last_broadcast: Option<u16>,
    /// How long it may be silent while it takes part in routing, as its hellos say.
    pub hello_lifetime: Duration,
    pub estimate: LinkEstimate,
    pub position: Option<Sighting>,
    /// How far away it was when it last gave that, in metres.
    pub heard_at_distance: Option<f64>,
    /// From 0 to 1.
    pub charge: f64,
    pub round: Option<Round>,
    /// Its latest request, with its time to live, kept until a probe is answered.
    pub held_request: Option<Box<(Request, u8)>>,
    pub arrivals: Arrivals,
    pub ledger: Ledger,
    pub watch: Watch,
    pub driver: DriverCounts,
}

impl Neighbor {
    fn new(node: IpAddr, boot: Option<BootId>, now: Instant) -> Self {
        Self {
            node,
            boot,
            state: LinkState::Heard,
            last_heard: now,
            last_spoke: None,
            failed: None,
            frame_failed: None,
            reported_lost: false,
            false_alarms: 0,
            wants_receipts: false,
            disputed: None,
            floods: Limit::default(),
            checks: Limit::default(),
            last_broadcast: None,
            hello_lifetime: seconds(2),
            estimate: LinkEstimate::default(),
            position: None,
            heard_at_distance: None,
            charge: 1.0,
            round: None,
            held_request: None,
            arrivals: Arrivals::default(),
            ledger: Ledger::default(),
            watch: Watch::default(),
            driver: DriverCounts::default(),
        }
    }

    pub fn is_plain(&self) -> bool {
        self.boot.is_none()
    }

    pub fn is_same_run(&self, other: &Self) -> bool {
        !self.is_plain() && (self.node, self.boot) == (other.node, other.boot)
    }

    pub fn is_confirmed(&self) -> bool {
        self.state == LinkState::Confirmed
    }

    /// Whether it has been heard within `span`, and isn't known to be out of reach.
    pub fn is_present(&self, span: Duration, now: Instant) -> bool {
        now - self.last_heard < span
            && matches!(self.state, LinkState::Heard | LinkState::Confirmed)
    }

    fn count_broadcast(&mut self, number: u16, now: Instant) {
        let step = self
            .last_broadcast
            .map_or(1, |last| number.wrapping_sub(last) as i16);
        if step > 0 {
            self.last_broadcast = Some(number);
            self.estimate
                .broadcast_heard((step as u16 - 1).min(MOST_MISSED), now);
        } else if step < -64 {
            self.last_broadcast = Some(number);
        }
    }
}

impl Engine {
    /// Whether a message contradicts the run of a neighbour that is confirmed. It may be a restart,
    /// an old message or a forgery; only the answer to a probe is believed, so one is sent.
    pub(super) fn is_disputed(
        &mut self,
        link: Link,
        sender: Option<Sender>,
        message: &Message,
        ttl: u8,
    ) -> bool {
        let now = self.now;
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return false;
        };
        let agrees = sender.map(|sender| (sender.boot, sender.node.unwrap_or(link.address)))
            == neighbor.boot.map(|boot| (boot, neighbor.node));
        let echo = match message {
            Message::Receipt(receipt) => receipt.echo,
            _ => None,
        };
        let answers = echo
            .zip(neighbor.round.as_ref())
            .is_some_and(|(echo, round)| round.sent_at(echo.nonce).is_some());
        if agrees || answers || neighbor.is_plain() || !neighbor.is_confirmed() {
            return false;
        }
        if let Message::Request(request) = message {
            neighbor.held_request = Some(Box::new((request.clone(), ttl)));
        }
        if !within(neighbor.disputed, DISPUTE_SPACING, now) {
            neighbor.disputed = Some(now);
            self.suspect(link);
        }
        true
    }

    /// Notes a message's sender. True if it is new here, has restarted or is back.
    pub(super) fn heard(&mut self, link: Link, sender: Option<Sender>) -> Result<bool, Rejected> {
        let now = self.now;
        let node = sender
            .and_then(|sender| sender.node)
            .unwrap_or(link.address);
        let is_link_local = matches!(link.address, IpAddr::V6(v6) if v6.is_unicast_link_local());
        // A node on several interfaces may have its identity from a prefix that we aren't on.
        if !(self.is_peer(link.address) || is_link_local) || self.is_own(node) {
            return Err(Rejected::Foreign(node));
        }
        let boot = sender.map(|sender| sender.boot);
        let known = self
            .neighbors
            .get(&link)
            .map(|known| (known.boot, known.node));
        if known != Some((boot, node))
            && !self.is_proven(link)
            && !self.strangers.arrivals.allows(now)
        {
            return Err(Rejected::TooManyNeighbors);
        }
        if known != Some((boot, node)) {
            if known.is_none() {
                self.make_room_for_neighbor()?;
            }
            self.neighbor_restarted(link, node, boot);
        }
        let neighbor = self
            .neighbors
            .entry(link)
            .or_insert_with(|| Neighbor::new(node, boot, now));
        neighbor.estimate.best_kbps = self.radios.of(link.interface).air.best_kbps;
        neighbor.estimate.cable = self.interfaces.is_cable(link.interface);
        let was_away = now - neighbor.last_heard > ABSENCE;
        let is_back = neighbor.state == LinkState::Lost && !sender.is_some_and(|s| s.leaving);
        neighbor.last_heard = now;
        neighbor.last_spoke = neighbor.last_spoke.and(Some(now));
        if is_back || (neighbor.state == LinkState::OneWay && was_away) {
            neighbor.state = LinkState::Heard;
        }
        if let Some(sender) = sender {
            neighbor.wants_receipts = sender.wants_receipts;
            if let Some(number) = sender.broadcast {
                neighbor.count_broadcast(number, now);
            }
        }
        Ok(is_back || known != Some((boot, node)))
    }

    /// Whether a neighbour has answered a probe, and so counts as no stranger.
    pub(super) fn is_proven(&self, link: Link) -> bool {
        self.neighbors
            .get(&link)
            .is_some_and(|neighbor| neighbor.is_confirmed() && !neighbor.is_plain())
    }

    pub(super) fn neighbor_described(&mut self, link: Link, sender: Sender) {
        let charge = sender
            .charge
            .map_or(1.0, |percent| f64::from(percent.min(100)) / 100.0);
        self.neighbors
            .entry(link)
            .and_modify(|neighbor| neighbor.charge = charge);
        self.neighbor_located(link, sender.position);
    }

    fn make_room_for_neighbor(&mut self) -> Result<(), Rejected> {
        if self.neighbors.len() < MOST_NEIGHBORS {
            return Ok(());
        }
        // One that has answered a probe lately never gives way to one that is merely heard.
        let now = self.now;
        let dispensable = self.neighbors.iter().filter(|(_, neighbor)| {
            !neighbor.is_confirmed() || now - neighbor.last_heard > seconds(30)
        });
        let oldest = dispensable.min_by_key(|(_, neighbor)| neighbor.last_heard);
        let (&link, _) = oldest.ok_or(Rejected::TooManyNeighbors)?;
        self.forget_neighbor(link, "a neighbour was forgotten");
        Ok(())
    }

    /// A new run has forgotten its labels, so no path through the old one is safe, on any interface.
    fn neighbor_restarted(&mut self, link: Link, node: IpAddr, boot: Option<BootId>) {
        let mut stale = Vec::new();
        for (&other, neighbor) in &mut self.neighbors {
            if other.interface != link.interface && neighbor.node == node && neighbor.boot != boot {
                neighbor.state = LinkState::Lost;
                stale.push(other);
            }
        }
        if !stale.is_empty() {
            (self.neighbors.entry(link)).and_modify(|old| old.state = LinkState::Lost);
        }
        for other in stale {
            self.close_link(other, "the next hop restarted");
        }
        if let Some(old) = self.forget_neighbor(link, "the next hop restarted") {
            let neighbor = Neighbor::new(node, boot, self.now);
            self.neighbors.insert(
                link,
                Neighbor {
                    estimate: old.estimate,
                    held_request: old.held_request,
                    ..neighbor
                },
            );
            self.out.notice(Notice::Restarted(link));
            self.replay_held_request(link);
        }
    }

    pub(super) fn replay_held_request(&mut self, link: Link) {
        if let Some(held) = self
            .neighbors
            .get_mut(&link)
            .and_then(|neighbor| neighbor.held_request.take())
        {
            self.on_request(link, held.1, held.0);
        }
    }

    pub(super) fn neighbor_left(&mut self, link: Link) {
        if self
            .neighbors
            .get(&link)
            .is_some_and(|neighbor| neighbor.state != LinkState::Lost)
        {
            self.out.notice(Notice::Left(link));
            self.close_link(link, "the next hop left");
        }
    }

    pub(super) fn interface_down(&mut self, interface: InterfaceId) {
        self.out.set_up(interface, false);
        let mut links = Vec::new();
        // All at once, so that traffic doesn't move from one dead link to the next.
        for (&link, neighbor) in &mut self.neighbors {
            if link.interface == interface {
                neighbor.state = LinkState::Lost;
                links.push(link);
            }
        }
        links
            .into_iter()
            .for_each(|link| self.close_link(link, "the interface went down"));
    }

    fn forget_neighbor(&mut self, link: Link, why: &'static str) -> Option<Neighbor> {
        self.close_link(link, why);
        self.timers.cancel(Timer::Link(link));
        self.timers.cancel(Timer::Receipt(link));
        self.neighbors.remove(&link)
    }

    /// Takes a link out of use, with no hope that the paths through it will come back.
    fn close_link(&mut self, link: Link, why: &'static str) {
        self.abandon_link(link, LinkState::Lost, why);
        if let Some(neighbor) = self.neighbors.get_mut(&link) {
            neighbor.round = None;
        }
        for route in self.routes.values_mut() {
            route.paths.remove(link);
        }
    }

    /// Takes a link out of use, moves its traffic, and sends again what it may have swallowed.
    pub(super) fn abandon_link(&mut self, link: Link, state: LinkState, why: &'static str) {
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        neighbor.state = state;
        neighbor.driver.forget_comparison();
        let since = neighbor.ledger.abandon();
        // A path may have been withdrawn while its last packets were still under way.
        let mut destinations: BTreeSet<_> = self.cache.destinations_through(link).collect();
        destinations.extend(self.destinations_through(link));
        for destination in destinations {
            self.path_broke(destination, link, since, false, why);
        }
    }

    pub(super) fn destinations_through(&self, link: Link) -> Vec<IpAddr> {
        let through = self
            .routes
            .iter()
            .filter(|(_, route)| route.paths.get(link).is_some());
        through.map(|(&destination, _)| destination).collect()
    }
}
