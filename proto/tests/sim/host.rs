//! What a daemon and its kernel do for a stack.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use manetd_proto::auth::Key;
use manetd_proto::closed::{Identity, Membership};
use manetd_proto::diagnostics::{Answer, Question};
use manetd_proto::engine::*;
use manetd_proto::multicast;
use manetd_proto::stack::{Message, Output, Protocol, Start, Transmission};
use manetd_proto::time::Instant;
use manetd_proto::wire::{Family, Frame};
use nix::time::ClockId;

use super::aodv_uu::AodvUu;
use super::{FIRST, Happening, MTU, Net, Sniffed, link, node_of, secs};

pub type Stack = manetd_proto::stack::Stack<u64>;

pub struct Host {
    pub settings: Settings,
    pub families: Vec<Family>,
    pub keys: Vec<Key>,
    /// Its revocations stand for the state file.
    pub identity: Option<Identity>,
    pub stack: Option<Stack>,
    /// What runs here instead of a stack.
    pub(super) aodv_uu: Option<AodvUu>,
    /// Its kernel forwards by routes that the test has set.
    pub(super) is_static: bool,
    pub kernel: BTreeMap<IpAddr, Vec<NextHop>>,
    pub notices: Vec<Notice>,
    /// The multicast packets that it has been handed, and when.
    pub multicast: Vec<(Vec<u8>, Instant)>,
    pub answers: BTreeMap<u64, Answer>,
    /// The outputs that need nothing done here.
    pub others: Vec<Output<u64>>,
    /// The state file.
    pub stored: u64,
    /// The share of transit packets that its firewall drops.
    pub firewall: f64,
    /// How long its daemon takes to get to a control message, on average.
    pub lag: Duration,
    /// When the last of those will have been read.
    read_at: Instant,
    /// Nodes that have restarted since this one last believed a message of theirs.
    pub unaware_of: BTreeSet<usize>,
    /// When its last frame leaves.
    pub(super) busy_until: Instant,
    /// When its radio, which has a rate, is free again.
    pub(super) sending_until: Instant,
    /// Until when its small packets overtake the others.
    pub(super) expedited_until: Instant,
    run: u32,
    alarm: Option<Instant>,
    /// Until when its traffic goes unreported.
    overrun_until: Instant,
    /// What has come while the daemon is off the CPU.
    backlog: Option<Vec<Happening>>,
}

impl Host {
    pub fn new(settings: Settings, family: Family) -> Self {
        Self {
            settings,
            families: vec![family],
            keys: Vec::new(),
            identity: None,
            stack: None,
            aodv_uu: None,
            is_static: false,
            kernel: BTreeMap::new(),
            notices: Vec::new(),
            multicast: Vec::new(),
            answers: BTreeMap::new(),
            others: Vec::new(),
            stored: 0,
            firewall: 0.0,
            lag: Duration::ZERO,
            read_at: Instant::default(),
            unaware_of: BTreeSet::new(),
            busy_until: Instant::default(),
            sending_until: Instant::default(),
            expedited_until: Instant::default(),
            run: 0,
            alarm: None,
            overrun_until: Instant::default(),
            backlog: None,
        }
    }

    pub fn engines(&self) -> impl Iterator<Item = &Engine> {
        self.stack.iter().flat_map(Stack::engines)
    }
}

/// None for an event that concerns both.
fn family_of(event: &Event) -> Option<Family> {
    Some(Family::of(match event {
        Event::KernelAnswered(link) | Event::Radio(link, _) => link.address,
        Event::Unrouted { packet, .. }
        | Event::Sent { packet, .. }
        | Event::Received { packet, .. } => packet.destination,
        Event::Discover(node) => *node,
        _ => return None,
    }))
}

fn processor_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap().into()
}

impl Net {
    /// Starts a daemon, in place of the one that is running if there is one.
    pub fn start(&mut self, node: usize) {
        self.power_off(node);
        let (host, seed) = (&mut self.hosts[node], self.rng.u64(..));
        let mut stack = Stack::new(!seed, self.now);
        stack.set_keys(&host.keys);
        if let Some(identity) = host.identity.clone() {
            stack.close(Membership::new(identity, Vec::new(), seed));
        }
        stack.set_name(self.now, format!("n{node}").parse().ok());
        stack.limit_multicast(multicast::DEFAULT_RATE, MTU);
        for hardware in host.families.iter().map(|&it| self.hardware.in_family(it)) {
            let ids = || (0..hardware.interfaces).map(InterfaceId);
            let interface = |id: InterfaceId| Interface {
                name: format!("wlan{}", id.0),
                network: IpNet::new(hardware.address(node, id), 16).unwrap(),
            };
            let engine = Setup {
                address: hardware.address(node, FIRST),
                interfaces: ids().map(interface).collect(),
                settings: host.settings.clone(),
                seed,
                sequence: host.stored,
            };
            let sources = ids().map(|id| hardware.link(node, id).address).collect();
            let mut secret = [hardware.family as u8; 32];
            secret[..8].copy_from_slice(&seed.to_le_bytes());
            stack.start(
                self.now,
                Start {
                    engine,
                    sources,
                    secret,
                },
            );
        }
        host.stack = Some(stack);
        host.run += 1;
        if host.run > 1 {
            self.hosts
                .iter_mut()
                .for_each(|other| _ = other.unaware_of.insert(node));
        }
        self.set_radio_power(node, true);
        self.act(node);
    }

    pub fn power_off(&mut self, node: usize) {
        let host = &mut self.hosts[node];
        (host.stack, host.alarm, host.backlog) = (None, None, None);
        host.kernel.clear();
        host.is_static = false;
        self.set_radio_power(node, false);
    }

    /// Keeps a daemon off the CPU. Its kernel goes on.
    pub fn stall(&mut self, node: usize, span: Duration) {
        self.hosts[node].backlog.get_or_insert_default();
        self.schedule(self.now + span, node, Happening::Resume);
    }

    /// Has a node miss its traffic for a while, as when there is too much of it.
    pub fn overrun(&mut self, node: usize, span: Duration) {
        self.hosts[node].overrun_until = self.now + span;
    }

    /// Restarts a node with addresses in these families.
    pub fn set_families(&mut self, node: usize, families: &[Family]) {
        self.hosts[node].families = families.to_vec();
        self.start(node);
    }

    pub fn reload(&mut self, node: usize, settings: Settings) {
        if let Some(stack) = &mut self.hosts[node].stack {
            stack.reconfigure(self.now, &settings);
        }
        self.hosts[node].settings = settings;
        self.act(node);
    }

    /// Calls a node's stack with the time, and carries out what follows.
    pub fn call<T>(&mut self, node: usize, call: impl FnOnce(&mut Stack, Instant) -> T) -> T {
        let outcome = call(
            self.hosts[node]
                .stack
                .as_mut()
                .expect("the node is running"),
            self.now,
        );
        self.act(node);
        outcome
    }

    /// Returns the number under which the answer will be in [`Host::answers`].
    pub fn pose(&mut self, node: usize, question: Question) -> u64 {
        self.scheduled += 1;
        let asker = self.scheduled;
        self.call(node, |stack, now| stack.ask(now, question, asker));
        asker
    }

    pub fn wait(&mut self, node: usize, asker: u64) -> Answer {
        self.run_until(secs(30), |net| net.hosts[node].answers.contains_key(&asker));
        self.hosts[node]
            .answers
            .remove(&asker)
            .expect("an answer comes")
    }

    pub fn ask(&mut self, node: usize, question: Question) -> Answer {
        let asker = self.pose(node, question);
        self.wait(node, asker)
    }

    pub fn tell(&mut self, node: usize, event: Event) {
        self.happen(node, Happening::Tell(event));
    }

    /// Hands a node a control message from outside the network.
    pub fn inject(&mut self, node: usize, from: usize, ttl: u8, bytes: Vec<u8>) {
        self.happen(
            node,
            Happening::Control {
                from: link(from),
                run: 0,
                arrived: None,
                ttl,
                bytes,
            },
        );
    }

    pub(super) fn happen(&mut self, node: usize, mut what: Happening) {
        let (now, host) = (self.now, &mut self.hosts[node]);
        if let Happening::Control { arrived, .. } = &mut what
            && arrived.is_none()
            && !host.lag.is_zero()
        {
            *arrived = Some(now);
            // A socket keeps the order.
            let at = (now + host.lag.mul_f64(0.5 + self.rng.f64())).max(host.read_at);
            host.read_at = at;
            return self.schedule(at, node, what);
        }
        match (what, &mut host.stack, &mut host.backlog) {
            (Happening::NextPacket { flow }, ..) => self.next_packet(flow),
            (Happening::TransferTimer { transfer }, ..) => self.transfer_timer(transfer),
            (Happening::Data { from, packet }, ..) if host.is_static => {
                self.arrive(node, from, packet)
            }
            (_, None, _) if host.aodv_uu.is_none() => {}
            (Happening::Data { from, packet }, ..) => self.arrive(node, from, packet),
            (Happening::KernelProbe { from }, ..) => {
                let answer = Event::KernelAnswered(self.own_link(node, from));
                self.transmit(
                    node,
                    Recipient::Neighbor(from),
                    28,
                    &Happening::Tell(answer),
                );
            }
            (what, None, _) => self.happen_to_aodv_uu(node, what),
            (Happening::Resume, _, backlog) => {
                // As the daemon does: traffic first, then control messages, then timers.
                let mut backlog = backlog.take().unwrap_or_default();
                backlog.sort_by_key(|what| match what {
                    Happening::Tell(_) => 0,
                    Happening::Timer => 2,
                    _ => 1,
                });
                backlog.into_iter().for_each(|what| self.happen(node, what));
            }
            (what, _, Some(backlog)) => backlog.push(what),
            (Happening::Timer, Some(stack), _) => {
                if host.alarm.take_if(|alarm| *alarm <= now).is_some() {
                    stack.on_timer(now);
                    assert!(
                        stack
                            .engines()
                            .filter_map(Engine::deadline)
                            .all(|next| next > now),
                        "the engine spins"
                    );
                    self.act(node);
                }
            }
            (Happening::Tell(event), Some(stack), _) => {
                let is_traffic = matches!(event, Event::Sent { .. } | Event::Received { .. });
                let missed = is_traffic && now < host.overrun_until;
                let event = if missed { Event::Overrun } else { event };
                match family_of(&event) {
                    Some(family) => stack.handle(now, family, event),
                    None => stack.handle_all(now, &event),
                }
                self.act(node);
            }
            (
                Happening::Control {
                    from,
                    run,
                    arrived,
                    ttl,
                    bytes,
                },
                Some(stack),
                _,
            ) => {
                let began = self.receiving.map(|_| processor_time());
                stack.receive(
                    now,
                    arrived.unwrap_or(now),
                    Datagram {
                        from,
                        ttl,
                        bytes: &bytes,
                    },
                    None,
                );
                if let Some(((count, time), began)) = self.receiving.as_mut().zip(began) {
                    *count += 1;
                    *time += processor_time() - began;
                }
                let is_accepted = self.act(node);
                let from = node_of(from.address);
                let is_news =
                    is_accepted && self.hosts.get(from).is_some_and(|sender| sender.run == run);
                if is_news && self.hosts[node].unaware_of.remove(&from) {
                    self.hosts[node]
                        .kernel
                        .keys()
                        .for_each(|&to| self.assert_no_loop(node, node_of(to)));
                }
            }
        }
    }

    fn record(&mut self, node: usize, output: &Output<u64>) {
        let action = match output {
            Output::Transmit(Transmission::Message(Message { to, ttl, bytes, .. })) => {
                let (to, on) = match *to {
                    Recipient::Neighbor(link) => (node_of(link.address), link.interface),
                    Recipient::Broadcast(interface) => (node, interface),
                };
                [&[to as u8, on.0, *ttl], &bytes[..]].concat()
            }
            Output::Transmit(Transmission::Packet(_, it)) => it.fingerprint.to_le_bytes().into(),
            Output::Transmit(Transmission::KernelProbe(to)) => {
                format!("ProbeKernel({to:?})").into()
            }
            Output::Store(_, number) => format!("Store({number})").into(),
            Output::Accepted(..) | Output::Rejected(..) => return,
            other => format!("{other:?}").into(),
        };
        let time = self.now.since_origin().as_nanos() as u64;
        self.actions.update(&time.to_le_bytes());
        self.actions.update(&(node as u64).to_le_bytes());
        self.actions.update(&action);
    }

    /// Returns whether the engine has accepted a message.
    fn act(&mut self, node: usize) -> bool {
        let mut has_accepted = false;
        while let Some(output) = self.hosts[node].stack.as_mut().and_then(Stack::poll) {
            self.record(node, &output);
            let host = &mut self.hosts[node];
            match output {
                Output::Transmit(Transmission::Message(message)) => {
                    self.send_control(node, message)
                }
                Output::Transmit(Transmission::KernelProbe(to)) => {
                    let from = self.own_link(node, to);
                    self.transmit(
                        node,
                        Recipient::Neighbor(to),
                        28,
                        &Happening::KernelProbe { from },
                    );
                }
                Output::Transmit(Transmission::Packet(link, packet)) => {
                    self.send_by(node, link, packet)
                }
                Output::SetRoute {
                    destination,
                    next_hops,
                } => {
                    self.trace(node, || format!("route {destination} {next_hops:?}"));
                    self.hosts[node].kernel.insert(destination, next_hops);
                    self.hosts[node].kernel.retain(|_, hops| !hops.is_empty());
                    self.assert_no_loop(node, node_of(destination));
                }
                Output::Expedite(_, span) => host.expedited_until = self.now + span,
                Output::Refuse(packet) => self.refused(&packet),
                Output::Store(_, number) => host.stored = number,
                Output::StationsChanged => {}
                Output::RevocationsChanged => {
                    let all = host
                        .stack
                        .iter()
                        .flat_map(Stack::membership)
                        .flat_map(Membership::revocations);
                    host.identity.as_mut().unwrap().revocations = all.cloned().collect();
                }
                Output::Notice(notice) => {
                    self.trace(node, || notice.to_string());
                    self.hosts[node].notices.push(notice);
                }
                Output::Accepted(protocol, ..) => has_accepted |= protocol == Protocol::Routing,
                Output::Multicast(packet) => host.multicast.push((packet, self.now)),
                Output::Answer(asker, answer) => drop(host.answers.insert(asker, answer)),
                other => host.others.push(other),
            }
        }
        let host = &mut self.hosts[node];
        let deadline = host
            .stack
            .as_ref()
            .and_then(Stack::deadline)
            .map(|at| at.max(self.now));
        if let Some(at) = deadline.filter(|&at| host.alarm.is_none_or(|alarm| at < alarm)) {
            host.alarm = Some(at);
            self.schedule(at, node, Happening::Timer);
        }
        has_accepted
    }

    /// A node as its neighbour on `link` sees it.
    fn own_link(&self, node: usize, link: Link) -> Link {
        (self.hardware.in_family(Family::of(link.address))).link(node, link.interface)
    }

    pub(super) fn send_control(&mut self, from: usize, message: Message) {
        let Message {
            protocol,
            family,
            to,
            ttl,
            mut bytes,
            ..
        } = message;
        if let Some(tamper) = self
            .tamper
            .as_mut()
            .filter(|_| protocol == Protocol::Routing)
        {
            let mut frame = Frame::decode(&bytes, family).unwrap();
            if !tamper(from, &mut frame) {
                return;
            }
            bytes = frame.encode();
        }
        let (Recipient::Neighbor(Link { interface, .. }) | Recipient::Broadcast(interface)) = to;
        self.trace(from, || match Frame::decode(&bytes, family) {
            Ok(frame) => format!("to {to:?} {:?}", frame.message),
            Err(_) => format!("to {to:?} {protocol:?}, {} bytes", bytes.len()),
        });
        self.sniffed.push(Sniffed {
            at: self.now,
            from,
            interface,
            protocol,
            family,
            ttl,
            bytes: bytes.clone(),
        });
        let (run, size) = (self.hosts[from].run, bytes.len() + 28);
        let link = self.hardware.in_family(family).link(from, interface);
        self.transmit(
            from,
            to,
            size,
            &Happening::Control {
                from: link,
                run,
                arrived: None,
                ttl,
                bytes,
            },
        );
    }
}
