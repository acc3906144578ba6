//! What follows when a link or a path fails: routes move, and lost packets are sent again.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use super::context::{Context, Expense};
use super::core::Core;
use super::data_cache::{Entry, Since};
use super::link::{LinkEvent, Outage};
use super::rib::{BreakPoint, Cause};
use super::{Action, Engine, Link, Notice, Packet};
use crate::time::millis;
use crate::wire::{Receipt, Resend, RouteError};

/// What a route error's own way may have taken, besides its link's timeout.
const JOURNEY: Duration = millis(10);

/// With no receipts to say which packets a link has lost, it is those of this time: a radio takes
/// so long to give up on a frame, and on the probe that follows.
const SALVAGED: Duration = millis(250);

/// The most air that one break's packets take when they are sent again on busy air.
const RESENT_AIRTIME: Duration = millis(5);

/// Those of some lost packets that won't feed a queue. The small ones are all kept, and go first.
fn affordable(cx: &Context, link: Link, mut packets: Vec<Packet>) -> Vec<Packet> {
    if cx.affords(Expense::Resend) || !cx.is_dear() {
        return packets;
    }
    packets.sort_by_key(|it| !it.is_small());
    let mut airtime = Duration::ZERO;
    packets.retain(|packet| {
        airtime += cx.radios.with(link.interface, |it| {
            it.speed.unicast_time(packet.payload as usize, None)
        });
        packet.is_small() || airtime <= cx.pace().stretch(RESENT_AIRTIME)
    });
    packets
}

impl Engine {
    pub(super) fn react(&mut self, events: impl IntoIterator<Item = LinkEvent>) {
        for event in events {
            match event {
                LinkEvent::Down(link, outage, since) => {
                    self.link_down(link, outage, since.map(Since::Serial))
                }
                LinkEvent::Confirmed(link) => {
                    self.discovery.replay_held(&mut self.core, link);
                    for destination in self.core.rib.destinations_through(link, false) {
                        self.reconsider(destination, Cause::LinkConfirmed);
                    }
                }
                LinkEvent::Reconfirmed(link) => self.discovery.admission.drop_held(link),
                LinkEvent::Missing { serials, congested } => {
                    for serial in serials {
                        let packet = self
                            .core
                            .cache
                            .take_missing(&self.core.cx, serial, congested);
                        self.resend(packet);
                    }
                }
                LinkEvent::Drops {
                    link,
                    since,
                    is_news,
                } => {
                    if is_news {
                        self.core.cx.notice(Notice::NeighborDrops(link));
                    }
                    for destination in self.core.rib.destinations_through(link, true) {
                        self.reconsider(destination, Cause::NextHopDrops);
                        self.reroute(destination, &[link], |it| {
                            since.is_some_and(|since| it.serial >= since)
                        });
                    }
                }
            }
        }
    }

    fn link_down(&mut self, link: Link, outage: Outage, since: Option<Since>) {
        let Core { cx, links, .. } = &mut self.core;
        cx.note_change();
        let lately = BreakPoint {
            fingerprint: 0,
            at: cx.now - SALVAGED - links.timeout(link),
        };
        let is_salvaged = cx.settings.salvage && !cx.settings.receipts && outage == Outage::Silent;
        let since = since.or(is_salvaged.then_some(Since::Packet(lately)));
        // A path may have been withdrawn while its last packets were still under way.
        let cached = self.core.cache.iter().filter(|sent| sent.link == link);
        let mut destinations: BTreeSet<_> = cached.map(|sent| sent.packet.destination).collect();
        destinations.extend(self.core.rib.destinations_through(link, false));
        for destination in destinations {
            self.path_broke(destination, link, since, Cause::Link(outage));
        }
        if outage.is_final() {
            self.core.rib.forget_link(link);
        }
        if outage == Outage::Evicted {
            self.core.links.remove(&mut self.core.cx, link);
            self.discovery.admission.reset_allowance(link);
            self.discovery.admission.drop_held(link);
        }
    }

    pub(super) fn on_receipt(&mut self, link: Link, receipt: &Receipt) {
        let Core { cx, links, .. } = &mut self.core;
        let (probed, event) = (receipt.echo.and_then(|echo| links.on_echo(cx, link, echo))).unzip();
        self.react(event);
        let events = (self.core.links).on_receipt(&mut self.core.cx, link, receipt, probed);
        self.react(events);
    }

    /// Sends the packets that were dropped beyond `dropper`, which is a neighbour's links, by
    /// another path. With none, it asks the nodes upstream to. The route stays as it is.
    fn reroute(&mut self, destination: IpAddr, dropper: &[Link], is_it: impl Fn(&Entry) -> bool) {
        let Core {
            cx,
            links,
            rib,
            cache,
            ..
        } = &mut self.core;
        let rated = rib.get(destination).map(|route| route.rate(cx, links));
        let mut usable =
            (rated.iter().flatten()).filter(|it| it.path.is_kept() && it.obstacle.is_none());
        let other = usable.find_map(|it| Some(it.path.link()).filter(|it| !dropper.contains(it)));
        let went_there =
            |it: &&Entry| it.packet.destination == destination && dropper.contains(&it.link);
        let dropped = cache.iter().filter(went_there).filter(|it| is_it(it));
        let describe = |it: &Entry| {
            (
                it.serial,
                it.packet.source,
                BreakPoint::of(&it.packet, it.at),
            )
        };
        for (serial, source, point) in dropped.map(describe).collect::<Vec<_>>() {
            match cache
                .take_dropped(cx, serial)
                .map(|packet| other.zip(packet))
            {
                Some(Some((link, packet))) => {
                    cx.counters.packets_resent += 1;
                    cx.push(Action::Reroute(link, packet));
                }
                Some(None) if cx.is_peer(source) => {
                    rib.report_drop_upstream(cx, destination, point)
                }
                _ => {}
            }
        }
    }

    /// A route error removes the paths through its sender, and nothing else. One that may delete
    /// nothing names packets that were dropped.
    pub(super) fn on_route_error(&mut self, from: Link, error: RouteError) {
        let Core { cx, links, .. } = &mut self.core;
        cx.note_activity();
        let parallel = links.parallel_to(cx, from);
        if error.no_delete {
            let dropper = [&[from], &parallel[..]].concat();
            for lost in error.unreachable {
                let named = lost.resend.map(|it| it.fingerprint);
                self.reroute(lost.destination, &dropper, |it| {
                    Some(it.packet.fingerprint) == named
                });
            }
            return;
        }
        cx.note_change();
        let sent = cx.now - JOURNEY - links.timeout(from);
        for lost in &error.unreachable {
            let point = |Resend { fingerprint, age }| BreakPoint {
                fingerprint,
                at: sent - age,
            };
            let since = lost.resend.map(point).map(Since::Packet);
            // All at once, so that traffic doesn't move from one of its links to the next.
            self.core.rib.forget_paths(lost.destination, &parallel);
            for &link in [&from].into_iter().chain(parallel.iter().rev()) {
                self.path_broke(lost.destination, link, since, Cause::RouteError);
            }
        }
    }

    /// The path to `destination` through `link` can't be used, and the packets `since` may be lost.
    pub(super) fn path_broke(
        &mut self,
        destination: IpAddr,
        link: Link,
        since: Option<Since>,
        cause: Cause,
    ) {
        let core = &mut self.core;
        let Core { cx, links, rib, .. } = core;
        core.cache.evict(cx);
        if rib.get(destination).is_none() {
            return;
        }
        let lost = since.map(|since| core.cache.take_since(cx, destination, link, since));
        let (point, packets) = lost.unwrap_or_default();
        let mut packets = affordable(cx, link, packets);
        packets.retain(|_| cx.settings.data_cache || matches!(cause, Cause::Link(_)));
        let was_kept = rib.break_path(cx, links, destination, link, point, cause);
        self.resend(packets);
        if was_kept {
            self.discovery.path_lost(&self.core, destination);
        }
        self.reconsider(destination, cause);
    }

    pub(super) fn resend(&mut self, packets: impl IntoIterator<Item = Packet>) {
        for packet in packets {
            self.core.cx.counters.packets_resent += u64::from(self.send_on(packet));
        }
    }

    /// False if it is left to the node upstream, which a route error asks to send it again.
    fn send_on(&mut self, packet: Packet) -> bool {
        if self.core.rib.has_route(packet.destination) {
            self.core.cx.release(packet);
        } else if self.core.cx.is_peer(packet.source) {
            return false;
        } else {
            self.discovery.wait_for_route(&mut self.core, packet);
        }
        true
    }

    /// Ends the pauses of links that are no longer in doubt, and sends on what has waited for that.
    pub(super) fn resume_data(&mut self) {
        self.core.links.end_pauses(&mut self.core.cx);
        let mut packets = self.core.cx.take_unpaused();
        packets.sort_by_key(|it| !it.is_small());
        for packet in packets {
            self.send_on(packet);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{context, link, packet};

    #[test]
    fn on_full_air_the_small_packets_and_the_first_few_large_ones_are_sent_again() {
        let cx = context();
        cx.note_queue(link(2).interface);
        let sized = |(number, payload)| Packet {
            payload,
            ..packet(1, 9, number)
        };
        let lost = (0..).zip([1400; 20].into_iter().chain([100])).map(sized);
        let kept = affordable(&cx, link(2), lost.collect());
        let numbers: Vec<_> = kept.iter().map(|it| it.fingerprint).collect();
        assert_eq!(numbers, [20, 0, 1, 2, 3, 4]);
    }
}
