//! A steady flow of numbered UDP packets.

use std::io::IoSliceMut;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

use super::{FlowReport, LONGEST, Packet, join};
use crate::node::Node;
use crate::topology::NodeId;
use crate::wait::wait_until;

const TTL: u8 = 64;
/// The sink's socket is read at least this often. Arrival times are the kernel's, not the read's.
const READ_EVERY: Duration = Duration::from_millis(50);

/// A flow to start.
#[derive(Clone, Copy, Debug)]
pub struct FlowSpec {
    /// The sender.
    pub source: NodeId,
    /// The receiver.
    pub sink: NodeId,
    /// The receiver's address, if it isn't [`Node::address`].
    pub address: Option<IpAddr>,
    /// Packets a second.
    pub rate: f64,
    /// UDP payload, at least 8 bytes.
    pub bytes: usize,
    /// How many packets to send; otherwise it sends until it is finished.
    pub count: Option<usize>,
    /// The wait before the first packet.
    pub delay: Duration,
    /// How long after the last packet was sent the sink still waits for missing ones.
    pub linger: Duration,
}

impl FlowSpec {
    /// One direction of a call: each 20 ms, that much G.711 in RTP.
    pub fn call(source: NodeId, sink: NodeId) -> Self {
        Self {
            bytes: 172,
            ..Self::new(source, sink, 50.0)
        }
    }

    /// `rate` packets of 512 bytes a second, from now until the flow is finished.
    pub fn new(source: NodeId, sink: NodeId, rate: f64) -> Self {
        Self {
            source,
            sink,
            address: None,
            rate,
            bytes: 512,
            count: None,
            delay: Duration::ZERO,
            linger: Duration::from_secs(2),
        }
    }

    /// Stops after `count` packets.
    pub fn count(self, count: usize) -> Self {
        let count = Some(count);
        Self { count, ..self }
    }

    /// Sends to another of the sink's addresses.
    pub fn to(self, address: impl Into<IpAddr>) -> Self {
        let address = Some(address.into());
        Self { address, ..self }
    }

    /// Starts after `delay`.
    pub fn delay(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }
}

struct State {
    report: FlowReport,
    highest_arrived: Option<usize>,
    delivered: usize,
    sending: bool,
    abandoned: bool,
}

/// A running flow, with ports of its own. Dropping it ends it.
pub struct Flow {
    spec: FlowSpec,
    state: Arc<Mutex<State>>,
    thread: Option<JoinHandle<Result<()>>>,
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Flow {
    pub(crate) fn start(source: &Node, sink: &Node, spec: FlowSpec) -> Result<Self> {
        ensure!(spec.rate >= 0.001, "a flow needs a rate above zero");
        ensure!(spec.bytes >= 8, "a packet needs 8 bytes for its number");
        // Unconnected, so that an ICMP error can't fail the next packet's send.
        let address = spec.address.unwrap_or(sink.address().into());
        let open = || Ok(UdpSocket::bind((super::any_like(address), 0))?);
        let (sender, receiver) = (source.netns().enter(open)?, sink.netns().enter(open)?);
        sender.set_nonblocking(true)?;
        setsockopt(&receiver, sockopt::RcvBufForce, &(8 << 20))?;
        setsockopt(&receiver, sockopt::ReceiveTimestampns, &true)?;
        if address.is_ipv4() {
            sender.set_ttl(TTL.into())?;
            setsockopt(&receiver, sockopt::Ipv4RecvTtl, &true)?;
        } else {
            setsockopt(&sender, sockopt::Ipv6Ttl, &TTL.into())?;
            setsockopt(&receiver, sockopt::Ipv6RecvHopLimit, &true)?;
        }
        let target = SocketAddr::from((address, receiver.local_addr()?.port()));
        let (started, wall_start) = (Instant::now(), SystemTime::now());
        let packets = Vec::new();
        let state = Arc::new(Mutex::new(State {
            report: FlowReport { started, packets },
            highest_arrived: None,
            delivered: 0,
            sending: true,
            abandoned: false,
        }));
        let worker = Worker {
            spec,
            sender,
            receiver,
            target,
            started,
            wall_start: wall_start.duration_since(UNIX_EPOCH)?,
            state: state.clone(),
        };
        let thread = Some(thread::spawn(move || worker.run()));
        Ok(Self {
            spec,
            state,
            thread,
        })
    }

    /// What it was started with.
    pub fn spec(&self) -> FlowSpec {
        self.spec
    }

    /// The packets so far; the latest may still be on their way.
    pub fn report(&self) -> FlowReport {
        lock(&self.state).report.clone()
    }

    /// How many packets have arrived so far.
    pub fn delivered(&self) -> usize {
        lock(&self.state).delivered
    }

    /// Waits until `count` of the packets sent from now on have arrived.
    pub fn wait_for_delivery(&self, count: usize) -> Result<()> {
        let first = lock(&self.state).report.sent();
        wait_until(&format!("{count} more packets to arrive"), || {
            let state = lock(&self.state);
            let later = state.report.packets[first..].iter();
            Ok(later.filter(|packet| packet.arrived.is_some()).count() >= count)
        })
    }

    /// Sends no more packets.
    pub fn stop(&self) {
        lock(&self.state).sending = false;
    }

    /// Lets a counted flow run to its end, or stops any other, and waits for late packets.
    pub fn finish(mut self) -> Result<FlowReport> {
        if self.spec.count.is_none() {
            self.stop();
        }
        join(&mut self.thread)?;
        Ok(self.report())
    }
}

impl Drop for Flow {
    fn drop(&mut self) {
        lock(&self.state).abandoned = true;
        join(&mut self.thread).ok();
    }
}

struct Worker {
    spec: FlowSpec,
    sender: UdpSocket,
    receiver: UdpSocket,
    target: SocketAddr,
    started: Instant,
    /// `started` on the clock that the kernel stamps packets with.
    wall_start: Duration,
    state: Arc<Mutex<State>>,
}

impl Worker {
    fn run(self) -> Result<()> {
        // A sender that waits for the CPU makes a gap that no router caused.
        crate::process::raise_thread_priority();
        let mut payload = vec![0; self.spec.bytes];
        let (mut next, mut last_sent) = (0, Duration::ZERO);
        loop {
            let mut state = lock(&self.state);
            self.read(&mut state)?;
            let now = self.started.elapsed();
            state.sending &= Some(next) != self.spec.count && now < LONGEST;
            // Duplicates may trail the last first copy.
            let complete = state.delivered == next && now > last_sent + 2 * READ_EVERY;
            let over = !state.sending && (complete || now > last_sent + self.spec.linger);
            if over || state.abandoned {
                return Ok(());
            }
            let due = self.spec.delay + Duration::from_secs_f64(next as f64 / self.spec.rate);
            let wait = if state.sending {
                due.saturating_sub(now)
            } else {
                READ_EVERY
            };
            if !wait.is_zero() {
                drop(state);
                thread::sleep(wait.min(READ_EVERY));
                continue;
            }
            state.report.packets.push(Packet {
                number: next,
                sent: now,
                arrived: None,
                hops: None,
                duplicates: 0,
                overtaken: false,
            });
            drop(state);
            payload[..8].copy_from_slice(&(next as u64).to_be_bytes());
            // A packet that the kernel refuses, for want of a route, is a lost packet.
            self.sender.send_to(&payload, self.target).ok();
            (next, last_sent) = (next + 1, now);
        }
    }

    fn read(&self, state: &mut State) -> Result<()> {
        let mut control = nix::cmsg_space!(TimeSpec, i32);
        loop {
            let mut number = [0; 8];
            let mut parts = [IoSliceMut::new(&mut number)];
            let (socket, flags) = (self.receiver.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
            let message = match recvmsg::<()>(socket, &mut parts, Some(&mut control), flags) {
                Err(Errno::EAGAIN) => return Ok(()),
                other => other?,
            };
            let (mut arrived, mut hops) = (self.started.elapsed(), None);
            for item in message.cmsgs()? {
                match item {
                    ControlMessageOwned::ScmTimestampns(time) => {
                        arrived = Duration::from(time).saturating_sub(self.wall_start);
                    }
                    ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl) => {
                        hops = u8::try_from(i32::from(TTL) + 1 - ttl).ok();
                    }
                    _ => {}
                }
            }
            let number = u64::from_be_bytes(number) as usize;
            let Some(packet) = state.report.packets.get_mut(number) else {
                continue;
            };
            if packet.arrived.is_some() {
                packet.duplicates += 1;
                continue;
            }
            (packet.arrived, packet.hops) = (Some(arrived), hops);
            packet.overtaken = state.highest_arrived > Some(number);
            state.highest_arrived = state.highest_arrived.max(Some(number));
            state.delivered += 1;
        }
    }
}
