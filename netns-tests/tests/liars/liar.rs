//! A node that misbehaves: a true engine on a thread, between a host and a network that deceive it.
//!
//! The engine is told that a swallowed packet was for this host. So it never finds itself out and
//! withdraws, as the daemon of a host with a careless firewall does.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use manetd::engine::{
    Action, Datagram, Engine, Event, Fate, Interface, InterfaceId, Link, Packet, Recipient,
    Settings, Setup,
};
use manetd::metric::{Cost, Measures};
use manetd::wire::{
    self, Answer, Family, Frame, Label, Message, Offer, PORT, PathKind, Rank, Reply, Request,
    SeqNo, Verdict,
};
use netns_tests::{Forger, INTERFACE, Node, RawUdp, Sniffer};
use nix::poll::{PollFd, PollFlags, poll};

/// How a node misbehaves.
#[derive(Clone, Copy, Debug)]
pub struct Habits {
    /// It drops every so many-th packet that it should pass on: 1 is all of them.
    pub drops_every: usize,
    /// Its receipts say that it passed everything on.
    pub false_receipts: bool,
    /// It tells a source's audits, in the destination's name, that everything arrived.
    pub false_audit_replies: bool,
    /// It answers every request itself, with a perfect route that is so much fresher than asked.
    pub freshness: Option<u64>,
    /// It speaks RFC 3561 and nothing more.
    pub legacy: bool,
    /// It looks at its radio only this often, so as to pass for congested.
    pub lag: Duration,
}

/// Dropping it silences the node.
pub struct Liar {
    stop: Option<Sender<()>>,
    thread: Option<JoinHandle<Result<()>>>,
    /// When each packet that it should pass on reached it.
    pub lured: Receiver<Instant>,
    /// One for each route that it has invented.
    pub lies: Receiver<()>,
}

impl Liar {
    pub fn start(node: &Node, habits: Habits) -> Result<Self> {
        node.netns().set_sysctls(&[("net/ipv4/ip_forward", "0")])?;
        let port = node.netns().enter(|| {
            let port = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, PORT))?;
            socket2::SockRef::from(&port).bind_device(Some(INTERFACE.as_bytes()))?;
            port.set_broadcast(true)?;
            Ok(port)
        })?;
        let setup = Setup {
            address: node.address().into(),
            interfaces: vec![Interface {
                name: INTERFACE.into(),
                network: format!("{}/16", node.address()).parse()?,
            }],
            settings: Settings::default(),
            seed: fastrand::u64(..),
            sequence: 0,
        };
        let ((stop, stopped), (lure, lured)) = (mpsc::channel(), mpsc::channel());
        let (lie, lies) = mpsc::channel();
        let mut worker = Worker {
            habits,
            engine: Engine::new(setup, Default::default()),
            started: Instant::now(),
            sniffer: Sniffer::open(node)?,
            forger: Forger::open(node)?,
            port,
            sender: None,
            next_hops: HashMap::new(),
            transit: 0,
            lure,
            lie,
        };
        let thread = thread::spawn(move || {
            // It forwards in place of a kernel. Kept waiting on a busy machine, it would be a
            // congested relay, which is excused.
            // SAFETY: the call takes no pointers. On Linux it sets this thread's niceness alone.
            unsafe { nix::libc::setpriority(nix::libc::PRIO_PROCESS, 0, -20) };
            while stopped.try_recv() == Err(TryRecvError::Empty) {
                worker.turn()?;
                thread::sleep(habits.lag);
            }
            Ok(())
        });
        Ok(Self {
            stop: Some(stop),
            thread: Some(thread),
            lured,
            lies,
        })
    }
}

impl Drop for Liar {
    fn drop(&mut self) {
        self.stop = None;
        // A liar that died early would make any test pass.
        if let Some(thread) = self.thread.take().filter(|_| !thread::panicking()) {
            thread.join().unwrap().unwrap();
        }
    }
}

struct Worker {
    habits: Habits,
    engine: Engine,
    started: Instant,
    sniffer: Sniffer,
    forger: Forger,
    /// Only for sending: the sniffer hears messages and data in their true order.
    port: UdpSocket,
    /// What the engine says of itself, for the messages that it doesn't write.
    sender: Option<wire::Sender>,
    next_hops: HashMap<IpAddr, Link>,
    transit: usize,
    lure: Sender<Instant>,
    lie: Sender<()>,
}

fn link(address: impl Into<IpAddr>) -> Link {
    Link {
        address: address.into(),
        interface: InterfaceId(0),
    }
}

impl Worker {
    fn now(&self) -> manetd::time::Instant {
        manetd::time::Instant::from_origin(self.started.elapsed())
    }

    fn turn(&mut self) -> Result<()> {
        self.engine.handle(self.now(), Event::Timer);
        self.act()?;
        let wait = self.engine.deadline().map(|due| due - self.now());
        let wait = wait.map_or(50, |wait| wait.as_millis().clamp(1, 50) as u8);
        poll(
            &mut [PollFd::new(self.sniffer.as_fd(), PollFlags::POLLIN)],
            wait,
        )?;
        while let Some((from, packet)) = self.sniffer.receive()? {
            match packet.is_control() {
                true => self.on_message(link(from), &packet)?,
                false => self.on_data(link(from), packet)?,
            }
            self.act()?;
        }
        Ok(())
    }

    fn on_message(&mut self, from: Link, packet: &RawUdp) -> Result<()> {
        let (ttl, bytes) = (packet.ttl(), packet.payload());
        if wire::Bulletin::is_one(bytes) {
            return Ok(());
        }
        match (
            Frame::decode(bytes, Family::V4)?.message,
            self.habits.freshness,
        ) {
            // A legacy AODV node doesn't know what a check is.
            (Message::Check(_), _) if self.habits.legacy => {}
            (Message::Request(request) | Message::Check(request), Some(freshness)) => {
                let message = Message::Reply(perfect_reply(&request, freshness));
                let sender = self.sender;
                self.lie.send(())?;
                self.send(Recipient::Neighbor(from), 64, Frame { sender, message })?;
            }
            _ => self
                .engine
                .receive(self.now(), Datagram { from, ttl, bytes })?,
        }
        Ok(())
    }

    fn on_data(&mut self, from: Link, raw: RawUdp) -> Result<()> {
        self.lure.send(Instant::now())?;
        self.transit += 1;
        let (now, packet) = (self.now(), describe(&raw));
        let next = self.next_hops.get(&packet.destination).copied();
        let next = next.filter(|_| !self.transit.is_multiple_of(self.habits.drops_every));
        let received = Event::Received {
            from: Some(from),
            packet: packet.clone(),
            fate: next.map_or(Fate::Ends, |_| Fate::Transit),
        };
        self.engine.handle(now, received);
        if let Some(to) = next
            && let IpAddr::V4(neighbor) = to.address
        {
            self.forger.send_via(neighbor, &raw.relayed())?;
            self.engine.handle(now, Event::Sent { to, packet });
        }
        Ok(())
    }

    fn act(&mut self) -> Result<()> {
        while let Some(action) = self.engine.poll_action() {
            match action {
                Action::Send { to, ttl, bytes } => {
                    let frame = Frame::decode(&bytes, Family::V4)?;
                    self.sender = frame.sender.map(|sender| wire::Sender {
                        broadcast: None,
                        ..sender
                    });
                    self.send(to, ttl, frame)?;
                }
                Action::SetRoute {
                    destination,
                    next_hops,
                } => match next_hops.first() {
                    Some(hop) => drop(self.next_hops.insert(destination, hop.link)),
                    None => drop(self.next_hops.remove(&destination)),
                },
                _ => {}
            }
        }
        Ok(())
    }

    fn send(&self, to: Recipient, ttl: u8, mut frame: Frame) -> Result<()> {
        if let Message::Receipt(receipt) = &mut frame.message {
            receipt.transit = receipt.packets;
            if self.habits.false_receipts {
                receipt.passed = receipt.packets;
            }
        }
        if let Message::Reply(reply) = &mut frame.message
            && self.habits.false_audit_replies
        {
            reply.verdict = Some(Verdict::CLEAR);
        }
        let mut bytes = frame.encode();
        if self.habits.legacy {
            match frame.message {
                Message::Reply(_) | Message::Hello(_) => bytes.truncate(20),
                _ => return Ok(()),
            }
        }
        let to = match to {
            Recipient::Neighbor(link) => link.address,
            Recipient::Broadcast(_) => Ipv4Addr::BROADCAST.into(),
        };
        self.port.set_ttl(ttl.max(1).into())?;
        self.port.send_to(&bytes, (to, PORT))?;
        Ok(())
    }
}

/// Says that the destination is the next node, over a flawless link, and has just vouched for it.
fn perfect_reply(request: &Request, freshness: u64) -> Reply {
    let wanted = request.trail.as_ref().map_or(0, |trail| trail.wanted.0);
    let asked = wanted.max(request.destination_sequence.unwrap_or(0).into());
    let offer = Offer {
        label: Label {
            sequence: SeqNo(asked.saturating_add(freshness)),
            rank: Rank(1),
        },
        age: Duration::ZERO,
        lifetime: Duration::from_secs(60),
        measures: Measures {
            hops: 1,
            cost: Cost(1),
            ..Measures::EMPTY
        },
        nodes: Vec::new(),
    };
    Reply {
        answer: Some(Answer {
            request: request.id,
            number: 0,
            kind: PathKind::Primary,
            step: u16::MAX,
            nodes: Vec::new(),
        }),
        ..Reply::of(request.destination, request.origin, offer)
    }
}

/// With the fingerprint of `docs/reference/wire.md`, so that its receipts name the right packets.
fn describe(raw: &RawUdp) -> Packet {
    let bytes = raw.bytes();
    let body = &bytes[20..bytes.len().min(84)];
    let fields = [&bytes[12..20], &bytes[9..10], &bytes[4..6], &[0, 0], body];
    Packet {
        source: raw.source().into(),
        destination: raw.destination().into(),
        payload: raw.payload().len() as u32,
        ttl: 64,
        fingerprint: crc32fast::hash(&fields.concat()),
        bytes: Vec::new(),
    }
}
