//! Owns the neighbours: who is heard, whether each link works, and how well.
//!
//! It knows nothing of routes. Other parts read a [`Neighbor`] and may ask for a link to be
//! confirmed; what they must react to comes back as a [`LinkEvent`].

mod caution;
mod driver;
mod gauge;
mod hello;
mod ledger;
mod neighbor;
mod patience;
mod probe;
mod receipt;
mod relay_watch;

use std::collections::BTreeMap;
use std::time::Duration;

pub(super) use ledger::Serial;
pub(super) use neighbor::Neighbor;
pub(super) use relay_watch::Caught;

use super::context::Context;
use super::mobility::Range;
use super::{InterfaceId, Link};
use crate::metric::{Measures, Outlook};
use crate::time::{Instant, millis, seconds};
use crate::util::RateLimit;

/// A neighbour that was heard this recently is in reach, whatever its position says.
const JUST_HEARD: Duration = millis(200);
/// One that was heard this recently is worth a unicast.
const STILL_HERE: Duration = seconds(15);

/// Why a link has been taken out of use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outage {
    Silent,
    Unconfirmed,
    Restarted,
    Left,
    InterfaceDown,
    /// The table needs the room. The caller calls [`Links::remove`] once the routes have moved.
    Evicted,
}

impl Outage {
    /// Whether the paths through the link are gone for good, so that no answer can restore them.
    pub fn is_final(self) -> bool {
        !matches!(self, Self::Silent | Self::Unconfirmed)
    }
}

#[derive(Debug, PartialEq, Eq)]
#[must_use]
pub(super) enum LinkEvent {
    /// The link is out of use, and may have lost every packet from the given one on.
    Down(Link, Outage, Option<Serial>),
    /// The link has answered a probe, and can be used from now on.
    Confirmed(Link),
    /// The same, for a link that was usable already.
    Reconfirmed(Link),
    /// A working link has lost these packets, while a queue stood on it if `congested`.
    Missing {
        serials: Vec<Serial>,
        congested: bool,
    },
    /// The neighbour has forwarded no packet since the given one. `is_news` unless it has done the
    /// same before.
    Drops {
        link: Link,
        since: Option<Serial>,
        is_news: bool,
    },
}

#[derive(Debug, Default)]
pub(super) struct Links {
    neighbors: BTreeMap<Link, Neighbor>,
    range: Range,
    gauge: gauge::Gauge,

    /// Anyone can invent an address, so all unverified neighbours share these rates: of new table
    /// entries, of probes to them, and of answers to their probes.
    unverified_entries: RateLimit<100, 300>,
    unverified_probes: RateLimit<30, 200>,
    unverified_answers: RateLimit<20, 100>,
    /// When the neighbours' shares of the air were last added up.
    shares_added: Option<Instant>,
}

impl Links {
    pub fn get(&self, link: Link) -> Option<&Neighbor> {
        self.neighbors.get(&link)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Neighbor> {
        self.neighbors.values()
    }

    fn on_radio(&self, interface: InterfaceId) -> impl Iterator<Item = &Neighbor> {
        self.iter().filter(move |it| it.link.interface == interface)
    }

    fn on_radio_mut(&mut self, interface: InterfaceId) -> impl Iterator<Item = &mut Neighbor> {
        (self.neighbors.values_mut()).filter(move |it| it.link.interface == interface)
    }

    /// The neighbours that a request is better sent to one by one, if it is. They leave out those
    /// behind slow links, which others should reach.
    pub fn instead_of_broadcast(&self, cx: &Context, interface: InterfaceId) -> Option<Vec<Link>> {
        let present = || (self.on_radio(interface)).filter(|it| it.is_present(STILL_HERE, cx.now));
        let fast = present().filter(|it| it.estimate.may_be_fast());
        let fast: Vec<_> = fast.map(|it| it.link).collect();
        let is_cheaper = (cx.radios).with(interface, |it| it.speed.prefers_unicasts(fast.len()));
        (fast.len() >= 2 && is_cheaper && !present().any(Neighbor::is_legacy)).then_some(fast)
    }

    pub fn range(&self) -> &Range {
        &self.range
    }

    /// Whether the neighbour is known and runs manetd, not legacy AODV.
    pub fn is_manetd(&self, link: Link) -> bool {
        self.get(link).is_some_and(|it| !it.is_legacy())
    }

    /// Whether the neighbour's daemon has answered a probe, which proves that it exists.
    pub fn is_verified(&self, link: Link) -> bool {
        (self.get(link)).is_some_and(|it| it.is_confirmed() && !it.is_legacy())
    }

    /// Whether the link is on a radio whose air is dear.
    pub fn is_dear(&self, link: Link) -> bool {
        (self.get(link)).is_some_and(|it| it.air.is_dear && !it.estimate.cable)
    }

    /// How long to wait for the answer to one message; zero for an unknown link.
    pub fn timeout(&self, link: Link) -> Duration {
        self.get(link).map_or(Duration::ZERO, Neighbor::timeout)
    }

    /// The links on other interfaces to the same run of the same neighbour. Its offers hold for all
    /// of them, though it makes each on one only.
    pub fn parallel_to(&self, cx: &Context, link: Link) -> Vec<Link> {
        let Some(known) = self.get(link).filter(|_| cx.addresses.interfaces.len() > 1) else {
            return Vec::new();
        };
        let is_parallel =
            |it: &&Neighbor| it.link.interface != link.interface && it.is_same_run(known);
        self.iter().filter(is_parallel).map(|it| it.link).collect()
    }

    /// Whether positions say that a neighbour has left, on a radio too slow to try it anyway.
    pub fn has_gone(&self, cx: &Context, neighbor: &Neighbor) -> bool {
        neighbor.pace().is_slow()
            && cx.now - neighbor.last_heard > JUST_HEARD
            && self.range.is_beyond(cx, &neighbor.track, 1.0)
    }

    pub fn outlook(&self, cx: &Context, neighbor: &Neighbor) -> Outlook {
        let signal_change = neighbor.estimate.signal_change(cx.now);
        self.range.outlook(cx, &neighbor.track, signal_change)
    }

    /// The quality of the link towards a neighbour.
    pub fn measures_out(&self, cx: &Context, neighbor: &Neighbor) -> Measures {
        self.with_outlook(cx, neighbor, neighbor.estimate.measures(cx.now))
    }

    /// The quality of the link from a neighbour.
    pub fn measures_in(&self, cx: &Context, neighbor: &Neighbor) -> Measures {
        self.with_outlook(cx, neighbor, neighbor.estimate.measures_in(cx.now))
    }

    /// Adds what is foreseen for a link to what is measured.
    pub fn with_outlook(&self, cx: &Context, neighbor: &Neighbor, mut link: Measures) -> Measures {
        link.outlook = self.outlook(cx, neighbor);
        if cx.settings.foresight {
            link.cost = link.cost.plus(link.outlook.penalty());
        }
        link
    }
}
