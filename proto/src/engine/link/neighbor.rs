//! The neighbour table's entries: how they begin, are renewed by a restart, and end.

use std::net::IpAddr;
use std::time::Duration;

use super::driver::DriverCounts;
use super::gauge::Schedule;
use super::ledger::Ledger;
use super::patience::QueueTest;
use super::probe::Prober;
use super::receipt::Arrivals;
use super::relay_watch::RelayWatch;
use super::{LinkEvent, Links, Outage};
use crate::engine::context::{Air, Context, Pace, Speed, Timer};
use crate::engine::mobility::Track;
use crate::engine::{InterfaceId, Link, LinkState, Notice, Rejected};
use crate::metric::LinkEstimate;
use crate::time::{Instant, millis, seconds};
use crate::wire::{BootId, Echo, Family, Sender};

const MAX_NEIGHBORS: usize = 256;
/// After this much silence a neighbour may have been away, so a one-way link is tried again.
const ABSENCE: Duration = seconds(3);
/// The most losses that one gap in a neighbour's broadcasts counts for.
const MAX_MISSED: u16 = 6;
/// How often the neighbours' shares of the air are added up, at most.
const SHARES_EVERY: Duration = millis(25);

/// One run of a neighbour's daemon: its boot id (none for a legacy AODV node) and its identity.
type Run = (Option<BootId>, IpAddr);

fn run_of(link: Link, sender: Option<Sender>) -> Run {
    let node = sender.and_then(|sender| sender.node);
    (sender.map(|it| it.boot), node.unwrap_or(link.address))
}

/// Other parts only ever get a shared reference.
#[derive(Debug)]
pub struct Neighbor {
    pub link: Link,
    pub node: IpAddr,
    /// Every path through the neighbour was learnt under this id, and only a probe sent since it
    /// was first seen can confirm the link.
    boot: Option<BootId>,
    pub state: LinkState,
    pub last_heard: Instant,
    /// When its daemon last sent anything, if it is one that sends hellos.
    pub(super) last_spoke: Option<Instant>,
    /// How long it may be silent while it takes part in routing, as its hellos say.
    pub(super) hello_lifetime: Duration,
    pub(super) wants_receipts: bool,
    last_broadcast: Option<u16>,
    pub estimate: LinkEstimate,
    pub track: Track,
    pub relaying: RelayWatch,
    pub(super) prober: Prober,
    pub(super) timing: Schedule,
    /// Its share of the air, as it last said.
    share: f64,
    /// Its radio's, when that was last looked at.
    pub(super) air: Air,
    pub(super) queue_test: QueueTest,
    pub(super) arrivals: Arrivals,
    pub(super) ledger: Ledger,
    pub(super) driver: DriverCounts,
}

impl Neighbor {
    fn new(link: Link, (boot, node): Run, air: Air, now: Instant) -> Self {
        Self {
            link,
            node,
            boot,
            state: LinkState::Heard,
            last_heard: now,
            last_spoke: None,
            hello_lifetime: seconds(2),
            wants_receipts: false,
            last_broadcast: None,
            estimate: LinkEstimate::default(),
            track: Track::default(),
            relaying: RelayWatch::default(),
            prober: Prober::default(),
            timing: Schedule::default(),
            share: 0.0,
            air,
            queue_test: QueueTest::default(),
            arrivals: Arrivals::default(),
            ledger: Ledger::default(),
            driver: DriverCounts::default(),
        }
    }

    fn run(&self) -> Run {
        (self.boot, self.node)
    }

    /// Whether it speaks RFC 3561 without manetd's extensions.
    pub fn is_legacy(&self) -> bool {
        self.boot.is_none()
    }

    pub(super) fn is_same_run(&self, other: &Self) -> bool {
        !self.is_legacy() && self.run() == other.run()
    }

    pub fn is_confirmed(&self) -> bool {
        self.state == LinkState::Confirmed
    }

    /// Whether it has been heard within `span`, and isn't known to be out of reach.
    pub fn is_present(&self, span: Duration, now: Instant) -> bool {
        now - self.last_heard < span
            && matches!(self.state, LinkState::Heard | LinkState::Confirmed)
    }

    /// Its share of the air: what it last said, or what its data for this node takes if that is more.
    fn share(&self, speed: &Speed, now: Instant) -> f64 {
        let (packets, bytes) = self.arrivals.rate(now);
        let each = speed.unicast_time(bytes, self.estimate.known_kbps());
        let seen = packets * each.as_secs_f64() * f64::from(!speed.is_free());
        self.share.max(seen)
    }

    pub(super) fn pace(&self) -> Pace {
        Pace::of(self.estimate.best_kbps.filter(|_| !self.estimate.cable))
    }

    fn count_broadcast(&mut self, number: u16, colliding: f64, now: Instant) {
        let step = (self.last_broadcast).map_or(1, |last| number.wrapping_sub(last) as i16);
        if step > 0 {
            let missed = (step as u16 - 1).min(MAX_MISSED);
            self.estimate.broadcast_heard(missed, colliding, now);
        }
        // A small step back is reordering. A large one means that the counter began again.
        if !(-64..=0).contains(&step) {
            self.last_broadcast = Some(number);
        }
    }

    pub(super) fn take_down(&mut self, state: LinkState, outage: Outage) -> LinkEvent {
        self.state = state;
        self.driver.forget_comparison();
        if outage.is_final() {
            self.prober.stop();
        }
        LinkEvent::Down(self.link, outage, self.ledger.abandon())
    }
}

impl Links {
    pub fn boot_of(&self, link: Link) -> Option<BootId> {
        self.get(link)?.boot
    }

    /// Whether a message contradicts the run of a confirmed neighbour. It may be a restart, an old
    /// message or a forgery. Only the answer to a probe settles that, so a probe is sent.
    pub fn disputes(
        &mut self,
        cx: &mut Context,
        link: Link,
        sender: Option<Sender>,
        echo: Option<Echo>,
    ) -> bool {
        let disputed = self.get(link).is_some_and(|known| {
            let answers = echo.is_some_and(|echo| known.prober.sent_at(echo).is_some());
            known.run() != run_of(link, sender) && !answers
        }) && self.is_verified(link);
        if disputed {
            self.challenge(cx, link);
        }
        disputed
    }

    /// Decides whether a message's sender may be in the table. If its run is new here, returns the
    /// links that this ends; the caller moves their routes and then calls [`Self::begin_run`].
    pub fn admit(
        &mut self,
        cx: &Context,
        link: Link,
        sender: Option<Sender>,
    ) -> Result<Option<Vec<LinkEvent>>, Rejected> {
        let (boot, node) = run_of(link, sender);
        let is_link_local = matches!(link.address, IpAddr::V6(v6) if v6.is_unicast_link_local());
        // A node on several interfaces may have its identity from a prefix that we aren't on.
        if !(cx.is_peer(link.address) || is_link_local) || cx.is_own(node) {
            return Err(Rejected::Foreign(node));
        }
        let known = self.get(link).map(Neighbor::run);
        if known == Some((boot, node)) {
            return Ok(None);
        }
        if !self.is_verified(link) && !self.unverified_entries.take(cx.now) {
            return Err(Rejected::TooManyNeighbors);
        }
        let mut ended = Vec::new();
        if known.is_none() && self.neighbors.len() >= MAX_NEIGHBORS {
            // One that has answered a probe lately never gives way to one that is merely heard.
            let is_dispensable =
                |it: &&mut Neighbor| !it.is_confirmed() || cx.now - it.last_heard > seconds(30);
            let dispensable = self.neighbors.values_mut().filter(is_dispensable);
            let oldest = dispensable.min_by_key(|it| it.last_heard);
            let oldest = oldest.ok_or(Rejected::TooManyNeighbors)?;
            ended.push(oldest.take_down(LinkState::Lost, Outage::Evicted));
        }
        // A new run has forgotten its labels, so no path through the old one is safe, on any link.
        let is_stale = |it: &Neighbor| {
            it.link.interface != link.interface && it.node == node && it.boot != boot
        };
        ended.extend(self.close(Outage::Restarted, is_stale));
        ended.extend(self.close(Outage::Restarted, |it| it.link == link));
        Ok(Some(ended))
    }

    /// Makes a fresh entry for a new run. True if it replaces an earlier run's.
    pub fn begin_run(&mut self, cx: &mut Context, link: Link, sender: Option<Sender>) -> bool {
        let old = self.remove(cx, link);
        let prior = self.rate_prior(cx, link.interface);
        let air = cx.radios.with(link.interface, |it| it.air(cx.now));
        let new = Neighbor::new(link, run_of(link, sender), air, cx.now);
        let new = self.neighbors.entry(link).or_insert(new);
        new.estimate.prior = prior;
        let Some(old) = old else { return false };
        new.estimate = old.estimate;
        cx.notice(Notice::Restarted(link));
        true
    }

    pub fn remove(&mut self, cx: &mut Context, link: Link) -> Option<Neighbor> {
        cx.timers.cancel(Timer::Link(link));
        cx.timers.cancel(Timer::Receipt(link));
        self.neighbors.remove(&link)
    }

    /// Notes a message from an admitted sender. True if its link was lost until now.
    pub fn heard(&mut self, cx: &Context, link: Link, sender: Option<Sender>) -> bool {
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return false;
        };
        neighbor.estimate.best_kbps = cx.radios.with(link.interface, |it| it.speed.best_kbps());
        neighbor.estimate.cable = cx.addresses.is_cable(link.interface);
        let was_away = cx.now - neighbor.last_heard > ABSENCE;
        let is_back = neighbor.state == LinkState::Lost && !sender.is_some_and(|it| it.leaving);
        neighbor.last_heard = cx.now;
        neighbor.last_spoke = neighbor.last_spoke.and(Some(cx.now));
        if is_back || (neighbor.state == LinkState::OneWay && was_away) {
            neighbor.state = LinkState::Heard;
        }
        if let Some(sender) = sender {
            neighbor.wants_receipts = sender.wants_receipts;
            neighbor.share = f64::from(sender.share.unwrap_or(0)) / 255.0;
            if let Some(number) = sender.broadcast {
                let colliding = cx.radios.with(link.interface, |it| it.colliding(cx.now));
                neighbor.count_broadcast(number, colliding, cx.now);
            }
        }
        self.add_up_shares(cx);
        is_back
    }

    /// Tells each radio's budget how many neighbours share its air, and how much they take.
    fn add_up_shares(&mut self, cx: &Context) {
        if cx.within(self.shares_added, SHARES_EVERY) {
            return;
        }
        self.shares_added = Some(cx.now);
        for interface in cx.interfaces().filter(|&it| !cx.addresses.is_cable(it)) {
            let speed = cx.radios.with(interface, |it| it.speed);
            let speaks = |it: &&Neighbor| cx.now - it.last_heard < it.hello_lifetime;
            let present = || self.on_radio(interface).filter(speaks);
            let (count, share) = (
                present().count(),
                present().map(|it| it.share(&speed, cx.now)).sum(),
            );
            let air = cx.radios.with(interface, |radio| {
                (radio.budget).note_others(Family::of(cx.address), count, share, cx.now);
                radio.air(cx.now)
            });
            self.on_radio_mut(interface).for_each(|it| it.air = air);
        }
    }

    /// Takes the position and the charge from a message that carries them.
    pub fn described(&mut self, cx: &Context, link: Link, sender: Sender) {
        if let Some(neighbor) = self.neighbors.get_mut(&link) {
            let works = neighbor.is_confirmed();
            self.range.update(cx, &mut neighbor.track, sender, works);
        }
    }

    pub fn left(&mut self, cx: &mut Context, link: Link) -> Option<LinkEvent> {
        let neighbor = self.neighbors.get_mut(&link);
        let neighbor = neighbor.filter(|it| it.state != LinkState::Lost)?;
        cx.notice(Notice::Left(link));
        Some(neighbor.take_down(LinkState::Lost, Outage::Left))
    }

    pub fn interface_down(&mut self, interface: InterfaceId) -> Vec<LinkEvent> {
        self.close(Outage::InterfaceDown, |it| it.link.interface == interface)
    }

    pub fn cables_changed(&mut self, cx: &Context) {
        for (link, neighbor) in &mut self.neighbors {
            neighbor.estimate.cable = cx.addresses.is_cable(link.interface);
        }
    }

    /// Takes links down all at once, so that traffic doesn't move from one dead link to the next.
    fn close(&mut self, outage: Outage, which: impl Fn(&Neighbor) -> bool) -> Vec<LinkEvent> {
        let closed = self.neighbors.values_mut().filter(|it| which(it));
        let events = closed.map(|it| it.take_down(LinkState::Lost, outage));
        events.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{confirmed, context, link, sender, sent};
    use crate::wire::Message;

    #[test]
    fn another_boot_id_is_believed_only_in_the_answer_to_a_probe() {
        let mut cx = context();
        let mut links = confirmed(&mut cx, &[2]);
        let restarted = Some(sender(99));
        assert!(links.disputes(&mut cx, link(2), restarted, None));
        let [Message::Probe(crate::wire::Probe { nonce, .. })] = sent(&mut cx)[..] else {
            panic!("no probe was sent")
        };
        assert!(!links.disputes(
            &mut cx,
            link(2),
            restarted,
            Some(Echo {
                nonce,
                ..Echo::default()
            })
        ));
        let down = LinkEvent::Down(link(2), Outage::Restarted, None);
        assert_eq!(links.admit(&cx, link(2), restarted), Ok(Some(vec![down])));
        assert!(links.begin_run(&mut cx, link(2), restarted));
        assert!(!links.is_verified(link(2)));
    }
}
