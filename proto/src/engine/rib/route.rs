//! One destination's entry, and the demand for it: data, searches and neighbours' needs.

use std::net::IpAddr;
use std::time::Duration;

use super::Rib;
use super::blame::BlameList;
use super::choice::History;
use super::counterflow::Counterflow;
use super::paths::Paths;
use super::precursors::Precursors;
use super::route_error::BreakPoint;
use crate::engine::Link;
use crate::engine::context::Context;
use crate::engine::link::Caught;
use crate::time::{Instant, millis, seconds};
use crate::util::Rate;
use crate::wire::SeqNo;

/// For how long a forwarding node's advert makes its neighbours surrogates (see `local_update`).
pub const SURROGATE_FOR: Duration = seconds(4);
/// After a path has broken, the host may report packets that took it for this long.
const SPILL: Duration = millis(250);

#[derive(Debug, Default)]
pub struct Route {
    pub paths: Paths,
    /// The highest sequence number of any path that was kept.
    pub highest: SeqNo,
    /// The length of the latest path.
    pub hops: Option<u8>,
    /// When data last needed the route, and when this host's own data did.
    used: Option<Instant>,
    pub originated: Option<Instant>,
    /// Packets a second.
    pub rate: Rate,
    /// Until when the kernel should have the route, for data or for a neighbour that was offered it.
    pub wanted_until: Instant,
    /// When this node, as a bystander, last heard a forwarding neighbour advertise the destination.
    surrogate: Option<Instant>,
    /// A reply is waiting for this route.
    pub(super) awaited: bool,
    /// The path that broke last, and when.
    pub(super) left: Option<(Link, Instant)>,
    pub(super) break_point: Option<BreakPoint>,
    /// When this host was caught dropping packets for the destination.
    pub(super) caught: Caught,
    pub(super) counterflow: Option<Counterflow>,
    pub precursors: Precursors,
    pub history: History,
    pub blame_list: BlameList,
}

impl Route {
    pub fn is_in_use(&self, cx: &Context) -> bool {
        self.is_in_use_at(cx, cx.now)
    }

    pub fn is_in_use_at(&self, cx: &Context, now: Instant) -> bool {
        crate::time::within(self.used, cx.settings.active_timeout, now)
    }

    pub fn is_source(&self, cx: &Context) -> bool {
        cx.is_active(self.originated)
    }

    pub fn broke_at(&self) -> Option<Instant> {
        self.left.map(|(_, at)| at)
    }

    pub fn broke_within(&self, cx: &Context, span: Duration) -> bool {
        cx.within(self.left.map(|(_, at)| at), span)
    }

    pub fn is_wanted(&self, cx: &Context) -> bool {
        self.wanted_until > cx.now
    }

    pub fn is_surrogate(&self, cx: &Context) -> bool {
        cx.within(self.surrogate, SURROGATE_FOR)
    }

    pub(super) fn want_for(&mut self, cx: &Context, span: Duration) {
        self.wanted_until = self.wanted_until.max(cx.now + span);
    }

    /// What must outlive an idle entry, if anything.
    pub(super) fn remains(self, cx: &Context) -> Option<Self> {
        let blames = self.blame_list.blamed(cx.now).next().is_some();
        (blames || self.paths.advertised().is_some()).then(|| Self {
            paths: self.paths,
            highest: self.highest,
            hops: self.hops,
            caught: self.caught,
            blame_list: self.blame_list,
            ..Self::default()
        })
    }
}

impl Rib {
    /// Data needs the route; `own` if it is this host's. True if that wakes an idle route.
    pub fn note_use(&mut self, cx: &Context, destination: IpAddr, own: bool) -> bool {
        self.routes.get_mut(&destination).is_some_and(|route| {
            let woken = !route.is_in_use(cx) || !route.is_wanted(cx);
            (route.used, route.surrogate) = (Some(cx.now), None);
            route.originated = own.then_some(cx.now).or(route.originated);
            route.want_for(cx, cx.settings.active_timeout);
            woken
        })
    }

    /// A data packet has left by `link`, which `works` if it is confirmed. True if the packet went
    /// into a broken path, between the break and the change of route.
    pub fn note_sent(
        &mut self,
        cx: &Context,
        destination: IpAddr,
        link: Link,
        works: bool,
    ) -> bool {
        self.routes.get_mut(&destination).is_some_and(|route| {
            route.rate.add(1.0, cx.now);
            if let Some(path) = route.paths.get_mut(link).filter(|_| works) {
                path.carried = Some(cx.now);
                path.expires = path.expires.max(cx.now + cx.settings.active_timeout);
            }
            let just_left = |(left, at)| left == link && cx.now - at < SPILL;
            route.left.is_some_and(just_left) && !route.paths.is_installed(link)
        })
    }

    /// Has the kernel keep a route for at least `span`, though no data may need it.
    pub fn want(&mut self, cx: &Context, destination: IpAddr, span: Duration) {
        self.update(destination, |route| route.want_for(cx, span));
    }

    /// A forwarding neighbour has advertised the destination.
    pub fn become_surrogate(&mut self, cx: &Context, destination: IpAddr) {
        // A node that carried the flow until a moment ago keeps its rank, and so its standbys.
        let resting = cx.settings.active_timeout + SURROGATE_FOR;
        self.update(destination, |route| {
            if !cx.within(route.used, resting) {
                route.surrogate = Some(cx.now);
                // So that the destination's own hello counts as an offer, if it is in range.
                route.want_for(cx, SURROGATE_FOR);
            }
        });
    }

    /// A search has chosen this node, which is thus more than a bystander.
    pub fn end_surrogacy(&mut self, destination: IpAddr) {
        self.update(destination, |route| route.surrogate = None);
    }

    /// While a reply is waiting for a route, even a surrogate confirms standby paths for it.
    pub fn set_awaited(&mut self, destination: IpAddr, awaited: bool) {
        self.update(destination, |route| route.awaited = awaited);
    }
}
