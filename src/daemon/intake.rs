//! From the host's sockets into the stack: traffic, control messages and packets with no route.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::Stack;
use super::closed::Closed;
use super::host::Host;
use super::log::warn_throttled;
use crate::control::HostCounters;
use crate::engine::{Datagram, Event, InterfaceId, Link};
use crate::linux::ip::{View, is_link_local};
use crate::linux::stored::{self, Origin};
use crate::linux::{capture, clock, no_route, wireguard};
use crate::util::RateLimit;
use crate::wire::Family;

/// A packet can fall into the no-route device just before its route goes in. But if a policy rule
/// hides the route, each release comes straight back. This limit, in packets a second, ends that.
const BOUNCE_RATE: u32 = 500;
const MOST_CALLERS: usize = 64;

pub struct Intake {
    frame: Vec<u8>,
    message: Vec<u8>,
    bounces: RateLimit<BOUNCE_RATE, { no_route::QUEUE_PACKETS }>,
    counters: HostCounters,
    /// The nodes from which WireGuard's packets have come.
    callers: BTreeSet<IpAddr>,
}

impl Intake {
    pub fn new() -> Self {
        Self {
            frame: vec![0; capture::FRAME_BYTES],
            message: vec![0; 1 << 16],
            bounces: RateLimit::default(),
            counters: HostCounters::default(),
            callers: BTreeSet::new(),
        }
    }

    /// Those of the data capture.
    pub fn counters(&self) -> &HostCounters {
        &self.counters
    }

    pub fn take_callers(&mut self) -> BTreeSet<IpAddr> {
        std::mem::take(&mut self.callers)
    }

    /// Reports all traffic up to this moment.
    pub fn drain_captures(&mut self, host: &mut Host, stack: &mut Stack) {
        let (scope, tunnel, now) = (&host.scope, &mut host.tunnel, clock::now());
        for (id, interface) in (0..).map(InterfaceId).zip(host.interfaces.iter_mut()) {
            let Some((capture, neighbors)) = interface.capture() else {
                continue;
            };
            // Said before the samples as well as after, so that none is taken for the whole.
            if capture.is_shedding() {
                stack.handle_all(now, &Event::Overrun);
            }
            let report = |frame: capture::Frame| {
                let (mut packet, interface) = (frame.packet, id);
                if let Some(enclosure) = host.enclosure.as_ref().filter(|_| !frame.outgoing) {
                    // The capture comes before the firewall.
                    if !(frame.is_encrypted && enclosure.admits(frame.peer)) {
                        return;
                    }
                    let is_data = frame
                        .connection
                        .is_some_and(|it| it.0.local_port == wireguard::PORTS[0]);
                    if is_data
                        && scope.own().contains(&packet.destination)
                        && scope.is_other_node(packet.source)
                        && self.callers.len() < MOST_CALLERS
                    {
                        self.callers.insert(packet.source);
                    }
                }
                let family = Family::of(packet.destination);
                self.counters.packets_seen += u64::from(stack.engine(family).is_some());
                let peer = neighbors.address(frame.peer, family);
                let link = peer.map(|address| Link { address, interface });
                match frame
                    .connection
                    .filter(|(it, _)| scope.is_outside(it.remote))
                {
                    Some((it, ends)) if frame.outgoing && scope.own().contains(&packet.source) => {
                        tunnel
                            .connections
                            .note_sent(it, ends, packet.destination, now);
                    }
                    Some((it, ends)) if !frame.outgoing => {
                        tunnel.connections.note_received(it, ends, now)
                    }
                    _ => {}
                }
                packet.source = scope.entry(packet.source);
                if !frame.outgoing {
                    let (from, fate) = (link, scope.fate(packet.destination, packet.ttl));
                    stack.handle(now, family, Event::Received { from, packet, fate });
                } else if let Some(to) = link {
                    stack.handle(now, family, Event::Sent { to, packet });
                }
            };
            if capture.drain(&mut self.frame, &host.kernel.poller, now, report) {
                self.counters.overruns += 1;
                stack.handle_all(now, &Event::Overrun);
            }
        }
    }

    /// Passes on one control message, after the traffic before it. Returns whether there was one.
    pub fn read_message(
        &mut self,
        interface: InterfaceId,
        family: Family,
        host: &mut Host,
        stack: &mut Stack,
    ) -> bool {
        let port = host.interfaces.get(interface);
        let Some(envelope) = port.and_then(|it| it.receive(family, &mut self.message)) else {
            return false;
        };
        // The kernel hands a host its own broadcasts, and an IPv6 neighbour is link-local.
        let (address, ttl) = (envelope.source, envelope.ttl);
        if !host.scope.own().contains(&address) && (address.is_ipv4() || is_link_local(address)) {
            self.drain_captures(host, stack);
            let (from, now) = (Link { address, interface }, clock::now());
            let bytes = &self.message[..envelope.length];
            let arrival = host.interfaces.get_mut(interface);
            let station = arrival.and_then(|it| Some(it.sender(address, bytes, now)?.0));
            stack.receive(
                now,
                envelope.arrived,
                Datagram { from, ttl, bytes },
                station,
            );
        }
        true
    }

    /// Passes on one packet that found no route. Returns whether there was one.
    pub fn read_unrouted(
        &mut self,
        closed: Option<&mut Closed>,
        host: &mut Host,
        stack: &mut Stack,
    ) -> bool {
        let Some(bytes) = host.no_route.read(&mut self.frame, &mut host.kernel) else {
            return false;
        };
        // The kernel reports its multicast groups on every device.
        let is_data = |view: View<'_>| view.is_whole() && !view.destination().is_multicast();
        let Some((origin, view)) = no_route::packet_in(bytes).filter(|it| is_data(it.1)) else {
            return true;
        };
        if let Some(closed) = closed {
            // What the engine holds leaves as it is, so that must be encrypted for certain.
            let has_ports = view.transport().is_some();
            let is_encrypted = wireguard::is_encrypted(view)
                && (has_ports || host.scope.is_other_node(view.source()));
            if origin == Origin::NoRoute && !is_encrypted {
                closed.hold(view, host, clock::now());
            }
            if origin == Origin::NoRoute || !is_encrypted {
                return true;
            }
        }
        if origin != Origin::NoRoute && host.scope.is_outside(view.destination()) {
            host.send_through_tunnel(view);
            return true;
        }
        let mut packet = view.describe(stored::pack(origin, view));
        packet.source = host.scope.entry(packet.source);
        let (destination, now) = (packet.destination, clock::now());
        if host.is_routed(destination) && !self.bounces.take(now) {
            warn_throttled(format_args!(
                "packets for {destination} don't take its route: check `ip rule` and `ip route get`"
            ));
        } else {
            let transit = host.scope.is_other_node(packet.source);
            let event = Event::Unrouted { packet, transit };
            stack.handle(now, Family::of(destination), event);
        }
        true
    }
}
