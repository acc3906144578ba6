//! A relay that behaves as AODV-UU 0.9 does, on IPv4.
//!
//! It passes requests and replies on whole, with whatever extensions they came with, and changes
//! only RFC 3561's own fields. It drops a reply that doesn't improve its route, and never answers a
//! request itself, as for one with the D flag.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use manetd_proto::engine::{Link, NextHop, Recipient};
use manetd_proto::stack::{Message, Protocol};
use manetd_proto::wire::Family;

use super::{FIRST, Happening, Net, address, secs};

#[derive(Default)]
pub struct AodvUu {
    routes: BTreeMap<IpAddr, Route>,
    requests: BTreeSet<(IpAddr, u32)>,
}

#[derive(Clone, Copy)]
struct Route {
    via: Link,
    sequence: u32,
    hops: u8,
}

impl AodvUu {
    fn improve(&mut self, destination: IpAddr, new: Route) -> bool {
        let is_better = self.routes.get(&destination).is_none_or(|old| {
            new.sequence > old.sequence || (new.sequence == old.sequence && new.hops < old.hops)
        });
        if is_better {
            self.routes.insert(destination, new);
        }
        is_better
    }

    /// What to send because of a message.
    fn receive(
        &mut self,
        own: IpAddr,
        via: Link,
        ttl: u8,
        mut bytes: Vec<u8>,
    ) -> Vec<(Recipient, Vec<u8>)> {
        let word = |at: usize| u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap());
        let host = |at| IpAddr::from(Ipv4Addr::from_bits(word(at)));
        let route = |at| Route {
            via,
            sequence: word(at),
            hops: bytes[3] + 1,
        };
        let mut sent = Vec::new();
        match bytes[0] {
            1 if host(16) != own && self.requests.insert((host(16), word(4))) => {
                self.improve(host(16), route(20));
                let known = self.routes.get(&host(8)).map_or(0, |it| it.sequence);
                let sequence = known.max(word(12));
                bytes[12..16].copy_from_slice(&sequence.to_be_bytes());
                bytes[3] += 1;
                sent.extend((ttl > 1).then_some((Recipient::Broadcast(FIRST), bytes)));
            }
            2 if self.improve(host(4), route(8)) && host(4) != host(12) => {
                let back = self
                    .routes
                    .get(&host(12))
                    .map(|it| Recipient::Neighbor(it.via));
                if std::mem::take(&mut bytes[1]) != 0 {
                    sent.push((Recipient::Neighbor(via), vec![4, 0]));
                }
                bytes[3] += 1;
                sent.extend(back.map(|to| (to, bytes)));
            }
            3 if self.routes.get(&host(4)).is_some_and(|it| it.via == via) => {
                self.routes.remove(&host(4));
                sent.push((
                    Recipient::Broadcast(FIRST),
                    [&[3, 0, 0, 1], &bytes[4..12]].concat(),
                ));
            }
            _ => {}
        }
        sent
    }
}

fn routing(to: Recipient, ttl: u8, bytes: Vec<u8>) -> Message {
    Message {
        protocol: Protocol::Routing,
        can_wait: false,
        family: Family::V4,
        to,
        station: None,
        ttl,
        bytes,
    }
}

impl Net {
    /// Runs AODV-UU on a node, in place of manetd.
    pub fn start_aodv_uu(&mut self, node: usize) {
        self.power_off(node);
        self.hosts[node].aodv_uu = Some(AodvUu::default());
        self.schedule(self.now, node, Happening::Resume);
    }

    pub(super) fn happen_to_aodv_uu(&mut self, node: usize, what: Happening) {
        let (own, host) = (address(node), &mut self.hosts[node]);
        let (Some(relay), IpAddr::V4(octets)) = (&mut host.aodv_uu, own) else {
            return;
        };
        match what {
            Happening::Control {
                from, ttl, bytes, ..
            } => {
                let sent = relay.receive(own, from, ttl, bytes);
                let hop = |route: &Route| {
                    vec![NextHop {
                        link: route.via,
                        weight: 1,
                    }]
                };
                host.kernel = relay.routes.iter().map(|(&to, it)| (to, hop(it))).collect();
                for (to, bytes) in sent {
                    self.send_control(node, routing(to, ttl.max(2) - 1, bytes));
                }
            }
            Happening::Resume => {
                let own = octets.octets();
                let hello = [[2, 0, 0, 0], own, [0, 0, 0, 1], own, 2000u32.to_be_bytes()];
                self.send_control(
                    node,
                    routing(Recipient::Broadcast(FIRST), 1, hello.concat()),
                );
                self.schedule(self.now + secs(1), node, Happening::Resume);
            }
            _ => {}
        }
    }
}
