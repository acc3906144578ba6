//! What a daemon and its kernel do for an engine.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use manetd_proto::engine::*;
use manetd_proto::time::Instant;
use manetd_proto::wire::Frame;
use nix::time::ClockId;

use super::aodv_uu::AodvUu;
use super::{Happening, Net, Sniffed, link, node_of};

pub struct Host {
    pub settings: Settings,
    pub engine: Option<Engine>,
    /// What runs here instead of an engine.
    pub(super) aodv_uu: Option<AodvUu>,
    pub kernel: BTreeMap<IpAddr, Vec<NextHop>>,
    pub notices: Vec<Notice>,
    /// The state file.
    pub stored: u64,
    /// The share of transit packets that its firewall drops.
    pub firewall: f64,
    /// Nodes that have restarted since this one last believed a message of theirs.
    pub unaware_of: BTreeSet<usize>,
    run: u32,
    alarm: Option<Instant>,
    /// Until when its traffic goes unreported.
    overrun_until: Instant,
    /// What has come while the daemon is off the CPU.
    backlog: Option<Vec<Happening>>,
}

impl Host {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            engine: None,
            aodv_uu: None,
            kernel: BTreeMap::new(),
            notices: Vec::new(),
            stored: 0,
            firewall: 0.0,
            unaware_of: BTreeSet::new(),
            run: 0,
            alarm: None,
            overrun_until: Instant::default(),
            backlog: None,
        }
    }
}

fn processor_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap().into()
}

impl Net {
    /// Starts a daemon, in place of the one that is running if there is one.
    pub fn start(&mut self, node: usize) {
        self.power_off(node);
        let (address, hardware) = (self.address(node), self.hardware);
        let interface = |id| Interface {
            name: format!("wlan{id}"),
            network: IpNet::new(hardware.address(node, InterfaceId(id)), 16).unwrap(),
        };
        let host = &mut self.hosts[node];
        let setup = Setup {
            address,
            interfaces: (0..hardware.interfaces).map(interface).collect(),
            settings: host.settings.clone(),
            seed: self.rng.u64(..),
            sequence: host.stored,
        };
        host.engine = Some(Engine::new(setup, self.now));
        host.run += 1;
        if host.run > 1 {
            self.hosts
                .iter_mut()
                .for_each(|other| _ = other.unaware_of.insert(node));
        }
        self.act(node);
    }

    pub fn power_off(&mut self, node: usize) {
        let host = &mut self.hosts[node];
        (host.engine, host.alarm, host.backlog) = (None, None, None);
        host.kernel.clear();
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

    pub fn reload(&mut self, node: usize, settings: Settings) {
        let host = &mut self.hosts[node];
        host.settings = settings.clone();
        if let Some(engine) = &mut host.engine {
            engine.reconfigure(self.now, settings);
        }
        self.act(node);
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
                ttl,
                bytes,
            },
        );
    }

    pub(super) fn happen(&mut self, node: usize, what: Happening) {
        let (now, host) = (self.now, &mut self.hosts[node]);
        match (what, &mut host.engine, &mut host.backlog) {
            (Happening::NextPacket { flow }, ..) => self.next_packet(flow),
            (_, None, _) if host.aodv_uu.is_none() => {}
            (Happening::Data { from, packet }, ..) => self.arrive(node, from, packet),
            (Happening::KernelProbe { from }, ..) => {
                let answer = Event::KernelAnswered(self.hardware.link(node, from.interface));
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
            (Happening::Timer, Some(engine), _) => {
                if host.alarm.take_if(|alarm| *alarm <= now).is_some() {
                    engine.handle(now, Event::Timer);
                    assert!(
                        engine.deadline().is_none_or(|next| next > now),
                        "the engine spins"
                    );
                    self.act(node);
                }
            }
            (Happening::Tell(event), Some(engine), _) => {
                let is_traffic = matches!(event, Event::Sent { .. } | Event::Received { .. });
                let missed = is_traffic && now < host.overrun_until;
                engine.handle(now, if missed { Event::Overrun } else { event });
                self.act(node);
            }
            (
                Happening::Control {
                    from,
                    run,
                    ttl,
                    bytes,
                },
                Some(engine),
                _,
            ) => {
                let began = self.receiving.map(|_| processor_time());
                let outcome = engine.receive(
                    now,
                    Datagram {
                        from,
                        ttl,
                        bytes: &bytes,
                    },
                );
                if let Some(((count, time), began)) = self.receiving.as_mut().zip(began) {
                    *count += 1;
                    *time += processor_time() - began;
                }
                self.act(node);
                let from = node_of(from.address);
                let is_news =
                    outcome.is_ok() && self.hosts.get(from).is_some_and(|sender| sender.run == run);
                if is_news && self.hosts[node].unaware_of.remove(&from) {
                    self.hosts[node]
                        .kernel
                        .keys()
                        .for_each(|&to| self.assert_no_loop(node, node_of(to)));
                }
            }
        }
    }

    fn record(&mut self, node: usize, action: &Action) {
        let time = self.now.since_origin().as_nanos() as u64;
        self.actions.update(&time.to_le_bytes());
        self.actions.update(&(node as u64).to_le_bytes());
        match action {
            Action::Send { to, ttl, bytes } => {
                let (to, on) = match *to {
                    Recipient::Neighbor(link) => (node_of(link.address), link.interface),
                    Recipient::Broadcast(interface) => (node, interface),
                };
                self.actions.update(&[to as u8, on.0, *ttl]);
                self.actions.update(bytes);
            }
            Action::Release(packet) => self.actions.update(&packet.fingerprint.to_le_bytes()),
            other => self.actions.update(format!("{other:?}").as_bytes()),
        }
    }

    fn act(&mut self, node: usize) {
        while let Some(action) = self.hosts[node]
            .engine
            .as_mut()
            .and_then(Engine::poll_action)
        {
            self.record(node, &action);
            match action {
                Action::Send { to, ttl, bytes } => self.send_control(node, to, ttl, bytes),
                Action::ProbeKernel(to) => {
                    let from = self.hardware.link(node, to.interface);
                    self.transmit(
                        node,
                        Recipient::Neighbor(to),
                        28,
                        &Happening::KernelProbe { from },
                    );
                }
                Action::SetRoute {
                    destination,
                    next_hops,
                } => {
                    self.trace(node, || format!("route {destination} {next_hops:?}"));
                    self.hosts[node].kernel.insert(destination, next_hops);
                    self.hosts[node].kernel.retain(|_, hops| !hops.is_empty());
                    self.assert_no_loop(node, node_of(destination));
                }
                Action::Release(packet) => self.route(node, packet),
                Action::Refuse(packet) => self.refused(&packet),
                Action::Store(number) => self.hosts[node].stored = number,
                Action::Notice(notice) => {
                    self.trace(node, || notice.to_string());
                    self.hosts[node].notices.push(notice);
                }
                other => panic!("the test host doesn't know {other:?}"),
            }
        }
        let host = &mut self.hosts[node];
        let deadline = host
            .engine
            .as_ref()
            .and_then(Engine::deadline)
            .map(|at| at.max(self.now));
        if let Some(at) = deadline.filter(|&at| host.alarm.is_none_or(|alarm| at < alarm)) {
            host.alarm = Some(at);
            self.schedule(at, node, Happening::Timer);
        }
    }

    pub(super) fn send_control(&mut self, from: usize, to: Recipient, ttl: u8, mut bytes: Vec<u8>) {
        if let Some(tamper) = &mut self.tamper {
            let mut frame = Frame::decode(&bytes, self.hardware.family).unwrap();
            if !tamper(from, &mut frame) {
                return;
            }
            bytes = frame.encode();
        }
        let (Recipient::Neighbor(Link { interface, .. }) | Recipient::Broadcast(interface)) = to;
        let sniffed = Sniffed {
            at: self.now,
            from,
            family: self.hardware.family,
            ttl,
            bytes: bytes.clone(),
        };
        self.trace(from, || format!("to {to:?} {:?}", sniffed.message()));
        self.sniffed.push(sniffed);
        let run = self.hosts[from].run;
        self.transmit(
            from,
            to,
            bytes.len() + 28,
            &Happening::Control {
                from: self.hardware.link(from, interface),
                run,
                ttl,
                bytes,
            },
        );
    }
}
