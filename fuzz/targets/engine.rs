//! Four engines talk, while the input delays, drops, damages and invents their messages.
//!
//! No engine may panic, spin, send what can't be read, or route to or through itself.

#![no_main]

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use manetd::engine::*;
use manetd::time::Instant;
use manetd::wire::{Family, Frame};

/// They stand in a ring, so there are two ways between opposite nodes.
const NODES: usize = 4;
const MOST_IN_FLIGHT: usize = 64;

fn address(node: usize) -> IpAddr {
    [10, 77, 0, node as u8 + 1].into()
}

fn link(node: usize) -> Link {
    Link {
        address: address(node),
        interface: InterfaceId(0),
    }
}

fn beside(node: usize) -> [usize; 2] {
    [(node + 1) % NODES, (node + NODES - 1) % NODES]
}

#[derive(Clone)]
struct Message {
    from: usize,
    to: usize,
    ttl: u8,
    bytes: Vec<u8>,
}

struct Ring {
    now: Instant,
    engines: Vec<Engine>,
    routes: BTreeMap<(usize, IpAddr), Link>,
    air: VecDeque<Message>,
}

fn start(node: usize, input: &mut Unstructured, now: Instant) -> Result<Engine> {
    let setup = Setup {
        address: address(node),
        interfaces: vec![Interface {
            name: "wlan0".into(),
            network: format!("{}/16", address(node)).parse().unwrap(),
        }],
        settings: input.choose(Profile::ALL)?.settings(),
        seed: now.since_origin().as_millis() as u64 * 8 + node as u64,
        sequence: 0,
    };
    Ok(Engine::new(setup, now))
}

impl Ring {
    fn act(&mut self, from: usize) {
        while let Some(action) = self.engines[from].poll_action() {
            match action {
                Action::Send { to, ttl, bytes } => {
                    Frame::decode(&bytes, Family::V4).expect("what is sent can be read");
                    let hears = |node: &usize| match to {
                        Recipient::Neighbor(neighbor) => neighbor == link(*node),
                        Recipient::Broadcast(_) => true,
                    };
                    for to in beside(from).into_iter().filter(hears) {
                        let bytes = bytes.clone();
                        self.air.truncate(MOST_IN_FLIGHT);
                        self.air.push_back(Message {
                            from,
                            to,
                            ttl,
                            bytes,
                        });
                    }
                }
                Action::SetRoute {
                    destination,
                    next_hops,
                } => {
                    assert_ne!(destination, address(from));
                    assert!(next_hops.iter().all(|hop| hop.link != link(from)));
                    self.routes.remove(&(from, destination));
                    if let Some(hop) = next_hops.first() {
                        self.routes.insert((from, destination), hop.link);
                    }
                }
                _ => {}
            }
        }
    }

    fn tell(&mut self, node: usize, event: Event) {
        self.engines[node].handle(self.now, event);
        self.act(node);
    }

    fn deliver(&mut self, message: &Message) {
        let datagram = Datagram {
            from: link(message.from),
            ttl: message.ttl,
            bytes: &message.bytes,
        };
        let _ = self.engines[message.to].receive(self.now, datagram);
        self.act(message.to);
    }

    fn wait(&mut self, span: Duration) {
        self.now = self.now + span;
        for node in 0..NODES {
            self.tell(node, Event::Timer);
            let deadline = self.engines[node].deadline();
            assert!(deadline.is_none_or(|due| due > self.now), "the timer spins");
        }
    }

    /// Carries a packet along the routes, for at most `hops`.
    fn carry(&mut self, mut node: usize, packet: &Packet, hops: usize) {
        for hop in 0..hops {
            let packet = packet.clone();
            let Some(&to) = self.routes.get(&(node, packet.destination)) else {
                let transit = hop > 0;
                return self.tell(node, Event::Unrouted { packet, transit });
            };
            let (from, ends) = (Some(link(node)), to.address == packet.destination);
            self.tell(
                node,
                Event::Sent {
                    to,
                    packet: packet.clone(),
                },
            );
            let Some(next) = beside(node).into_iter().find(|&next| link(next) == to) else {
                return;
            };
            let fate = if ends { Fate::Ends } else { Fate::Transit };
            self.tell(next, Event::Received { from, packet, fate });
            if ends {
                return;
            }
            node = next;
        }
    }

    fn step(&mut self, input: &mut Unstructured) -> Result<()> {
        let choice: u8 = input.arbitrary()?;
        let node = usize::from(choice >> 4) % NODES;
        match choice & 15 {
            0..=2 => {
                for message in std::mem::take(&mut self.air) {
                    self.deliver(&message);
                }
            }
            3 => drop(self.air.pop_front()),
            4..=6 if !self.air.is_empty() => {
                let mut message = self.air[input.choose_index(self.air.len())?].clone();
                let at = input.choose_index(message.bytes.len())?;
                let length = input.int_in_range(0..=8)?;
                let damage = input.bytes(length)?;
                message.bytes[at..]
                    .iter_mut()
                    .zip(damage)
                    .for_each(|(old, new)| *old = *new);
                self.deliver(&message);
            }
            7 => {
                let (from, ttl) = (input.choose_index(NODES + 2)?, input.arbitrary()?);
                let length = input.int_in_range(0..=255)?;
                let bytes = input.bytes(length)?.to_vec();
                self.deliver(&Message {
                    from,
                    to: node,
                    ttl,
                    bytes,
                });
            }
            8 | 9 => self.wait(Duration::from_millis(input.arbitrary::<u8>()?.into())),
            10 => self.wait(Duration::from_secs(1 << input.int_in_range(0..=9)?)),
            11 | 12 => {
                let packet = Packet {
                    ttl: 64,
                    source: address(node),
                    destination: address((node + input.int_in_range(1..=3)?) % (NODES + 1)),
                    payload: 500,
                    fingerprint: input.len() as u32,
                    bytes: vec![0; 8],
                };
                self.carry(node, &packet, input.int_in_range(1..=4)?);
            }
            13 => {
                self.routes.retain(|(owner, _), _| *owner != node);
                self.engines[node] = start(node, input, self.now)?;
                self.act(node);
            }
            14 => {
                let events = [
                    Event::Overrun,
                    Event::KernelAnswered(link(beside(node)[0])),
                    Event::InterfaceDown(InterfaceId(0)),
                    Event::InterfaceUp(InterfaceId(0)),
                    Event::Charge(0.05),
                ];
                self.tell(node, input.choose(&events)?.clone());
            }
            _ => {
                let (engine, now) = (&self.engines[node], self.now);
                drop((
                    engine.status(now),
                    engine.neighbors(now),
                    engine.routes(now),
                ));
            }
        }
        Ok(())
    }
}

fn run(input: &mut Unstructured) -> Result<()> {
    let now = Instant::from_origin(Duration::from_secs(1000));
    let engines = (0..NODES).map(|node| start(node, input, now));
    let mut ring = Ring {
        now,
        engines: engines.collect::<Result<_>>()?,
        routes: BTreeMap::new(),
        air: VecDeque::new(),
    };
    (0..NODES).for_each(|node| ring.act(node));
    while !input.is_empty() {
        ring.step(input)?;
    }
    Ok(())
}

fuzz_target!(|bytes: &[u8]| {
    let _ = run(&mut Unstructured::new(bytes));
});
