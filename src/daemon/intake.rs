//! From the host's sockets into the engine: traffic, control messages and trapped packets.

use tracing::warn;

use super::log::lasting;
use super::node::Node;
use super::running::Running;
use crate::engine::{Datagram, Event, InterfaceId, Link};
use crate::linux::ip::{View, is_link_local};
use crate::linux::stored::{self, Origin};
use crate::linux::{capture, clock, no_route, sniffer};
use crate::util::TokenBucket;
use crate::wire::{Family, PerFamily};

/// Control messages read from one interface in one turn: about all that its socket holds.
const MESSAGES_PER_TURN: usize = sniffer::BACKLOG;
const UNROUTED_PER_TURN: usize = 64;
/// A packet can be trapped just before its route goes in. But if a policy rule hides the route,
/// each release comes straight back, and this limit, in packets a second, ends the circling.
const BOUNCE_RATE: u32 = 500;

pub(super) struct Intake {
    frame: Vec<u8>,
    message: Vec<u8>,
    bounces: TokenBucket,
}

impl Intake {
    pub fn new() -> Self {
        Self {
            frame: vec![0; capture::FRAME_BYTES],
            message: vec![0; 1 << 16],
            bounces: TokenBucket::new(BOUNCE_RATE, no_route::QUEUE_PACKETS),
        }
    }
}

impl Node {
    pub fn captures_reported(&mut self) {
        let attachments = self
            .host
            .interfaces
            .iter_mut()
            .filter_map(|it| it.attachment.as_mut());
        attachments.for_each(|attachment| attachment.capture.reported());
    }

    /// Reports all traffic up to this moment.
    pub fn drain_captures(&mut self) {
        let (running, host, now) = (&mut self.running, &mut self.host, clock::now());
        let overrun = |running: &mut PerFamily<Running>| {
            (running.iter_mut()).for_each(|it| it.engine.handle(now, Event::Overrun));
        };
        let seen = self.counters.packets_seen;
        for (id, interface) in (0..).map(InterfaceId).zip(&mut host.interfaces) {
            let Some(attachment) = &mut interface.attachment else {
                continue;
            };
            // Said before the samples as well as after, so that none is taken for the whole.
            if attachment.capture.is_shedding() {
                overrun(running);
            }
            let missed =
                attachment
                    .capture
                    .drain(&mut self.intake.frame, &host.poller, now, |frame| {
                        let family = Family::of(frame.packet.destination);
                        let Some(Running { engine, .. }) = &mut running[family] else {
                            return;
                        };
                        self.counters.packets_seen += 1;
                        let peer = interface.neighbors.address(frame.peer, family);
                        let link = peer.map(|address| Link {
                            address,
                            interface: id,
                        });
                        let mut packet = frame.packet;
                        packet.source = host.addresses.entry(packet.source, &host.entries);
                        if !frame.outgoing {
                            let fate = host.addresses.fate(packet.destination, packet.ttl);
                            engine.handle(
                                now,
                                Event::Received {
                                    from: link,
                                    packet,
                                    fate,
                                },
                            );
                        } else if let Some(to) = link {
                            engine.handle(now, Event::Sent { to, packet });
                        }
                    });
            if missed {
                self.counters.overruns += 1;
                overrun(running);
            }
        }
        if let Some(radios) = &self.radios
            && self.counters.packets_seen != seen
        {
            radios.note_traffic();
        }
        self.act();
    }

    /// Passes on control messages and answers to probes. Returns whether more may wait.
    pub fn read_messages(&mut self) -> bool {
        let mut unfinished = false;
        for position in 0..self.host.interfaces.len() {
            let id = InterfaceId(position as u8);
            let mut emptied = true;
            for family in Family::ALL {
                emptied &= (0..MESSAGES_PER_TURN).any(|_| !self.read_message(id, family));
            }
            unfinished |= !emptied;

            let interface = &mut self.host.interfaces[position];
            if emptied && let Some(attachment) = &mut interface.attachment {
                attachment.sniffer.forget_unclaimed();
            }
            unfinished |= interface.read_sniffer(&self.host.addresses.stations, clock::now());
            // Anyone can send ARP, and a stranger must not make a keyed node change its address.
            if let Some(address) = interface.contested.take()
                && self.config.keys.is_empty()
            {
                self.address.note_twin(address);
            }
            let attachment = interface.attachment.as_mut();
            let sought = attachment.map(|it| std::mem::take(&mut it.sniffer.sought));
            for address in std::mem::take(&mut interface.answered) {
                self.tell(
                    Family::of(address),
                    Event::KernelAnswered(Link {
                        address,
                        interface: id,
                    }),
                );
            }
            for address in sought.unwrap_or_default() {
                self.kernel_seeks(address, id);
            }
        }
        unfinished
    }

    /// Returns whether there was one.
    fn read_message(&mut self, id: InterfaceId, family: Family) -> bool {
        let position = usize::from(id.0);
        let attachment = self.host.interfaces[position].attachment.as_ref();
        let port = attachment.and_then(|it| it.ports[family].as_ref());
        let Some(envelope) = port.and_then(|port| port.receive(&mut self.intake.message)) else {
            return false;
        };
        // The kernel hands a host its own broadcasts, and an IPv6 neighbour is link-local.
        let source = envelope.source;
        if self.host.addresses.own.contains(&source) || (source.is_ipv6() && !is_link_local(source))
        {
            return true;
        }
        self.drain_captures();

        let Some(running) = &mut self.running[family] else {
            return true;
        };
        let (interface, now) = (&mut self.host.interfaces[position], clock::now());
        let bytes = &self.intake.message[..envelope.length];
        let from = Link {
            address: envelope.source,
            interface: id,
        };
        let sender = interface.sender(from.address, bytes, &self.host.addresses.stations, now);
        let ttl = envelope.ttl;
        running
            .guard
            .open(now, Datagram { from, ttl, bytes }, sender);
        self.follow_guard(family);
        true
    }

    /// Passes on packets that found no route. Returns whether more may wait.
    pub fn read_no_route(&mut self) -> bool {
        // A packet in transit was received before it was trapped.
        self.drain_captures();
        for _ in 0..UNROUTED_PER_TURN {
            let Some(device) = &self.host.no_route else {
                return false;
            };
            let bytes = match device.read(&mut self.intake.frame) {
                Ok(Some(bytes)) => bytes,
                Ok(None) => return false,
                Err(_) => {
                    warn!(
                        "something has deleted the device {}; making it again",
                        no_route::NAME
                    );
                    self.host.no_route = None;
                    self.host.schedule.soon();
                    return false;
                }
            };
            // The kernel reports its multicast groups on every device.
            let is_data = |view: &View<'_>| view.is_whole() && !view.destination().is_multicast();
            let Some(view) = View::new(bytes).filter(is_data) else {
                continue;
            };
            let mut packet = view.describe(stored::pack(Origin::NoRoute, view));
            packet.source = self.host.addresses.entry(packet.source, &self.host.entries);
            if self.host.is_routed(packet.destination) && !self.intake.bounces.take(clock::now()) {
                lasting(format_args!(
                    "packets for {} don't take its route: check `ip rule` and `ip route get`",
                    packet.destination
                ));
                continue;
            }
            let transit = self.host.addresses.is_other_node(packet.source);
            self.tell(
                Family::of(packet.destination),
                Event::Unrouted { packet, transit },
            );
        }
        true
    }
}
