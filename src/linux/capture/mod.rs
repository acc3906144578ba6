//! The data capture: every unicast data packet that crosses one interface, in order.
//!
//! The kernel forwards data without the daemon, and queues a reference to each frame here. Beyond a
//! budget the heaviest flows are sampled in the kernel, while light ones are still seen whole.

mod budget;
mod filter;

use std::io;
use std::time::{Duration, SystemTime};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::Type;
use tracing::warn;

use self::budget::Budget;
use self::filter::{Class, ETHERNET_HEADER};
use super::Mac;
use super::ip::View;
use super::ip::connection::Connection;
use super::ip::offload::Offload;
use super::netlink::tunnel;
use super::packet_socket::PacketSocket;
use super::poller::{Poller, Source};
use super::stored::{self, Origin};
use crate::engine::Packet;
use crate::time::{Instant, millis, within};

/// The `virtio_net_hdr` before each frame, which tells of offloaded work.
const OFFLOAD_HEADER: usize = 10;
/// A buffer that holds any frame.
pub(crate) const FRAME_BYTES: usize = OFFLOAD_HEADER + ETHERNET_HEADER + (1 << 16);
/// The kernel doubles this, and then holds about 3,500 full frames.
const BUFFER_BYTES: usize = 4 << 20;
/// Frames this close together make traffic busy, and it is then read in batches...
const BUSY_GAP: Duration = millis(1);
/// ...this far apart.
const BATCH_GAP: Duration = millis(3);
/// While flows are sampled the processor is busy with them, and each wake-up costs throughput.
/// Half a receipt interval is often enough, since timers and messages drain the data capture too.
const SHEDDING_GAP: Duration = millis(20);

/// A data packet that crossed the interface.
#[derive(Debug)]
pub(crate) struct Frame {
    pub outgoing: bool,
    /// The station that it came from or went to.
    pub peer: Mac,
    pub packet: Packet,
    /// It is on a closed mesh's ports.
    pub is_encrypted: bool,
    /// Of the packet or, if it is the tunnel's, of the one inside; and whether that ends it.
    pub connection: Option<(Connection, bool)>,
}

/// One socket, for one class of traffic.
struct Queue {
    class: Class,
    socket: PacketSocket,
    budget: Budget,
    /// The oldest frame not yet handed over, with its time stamp.
    head: Option<(Duration, Frame)>,
    whole: bool,
    missed: bool,
}

impl Queue {
    fn open(device: u32, class: Class, whole: bool, poller: &Poller) -> io::Result<Self> {
        let socket = PacketSocket::open(Type::RAW)?;
        socket.report_offloads()?;
        setsockopt(&*socket, sockopt::ReceiveTimestampns, &true)?;
        let budget = Budget::new(class);
        socket.filter(&filter::program(class, whole, budget.sampling()))?;
        socket.listen(device, BUFFER_BYTES)?;
        poller.watch(&*socket, Source::Capture)?;
        poller.report_once(&*socket, Source::Capture)?;
        Ok(Self {
            class,
            socket,
            budget,
            head: None,
            whole,
            missed: false,
        })
    }

    fn refilter(&mut self) {
        self.missed |= self.budget.is_shedding();
        let program = filter::program(self.class, self.whole, self.budget.sampling());
        if let Err(error) = self.socket.filter(&program) {
            warn!("can't change the filter of the data capture: {error}");
        }
    }

    /// Reads the next frame into `head`, if one waits.
    fn advance(&mut self, buffer: &mut [u8], now: Instant) {
        const TRIES: usize = 64;
        for _ in 0..TRIES {
            let arrival = match self.socket.receive(buffer) {
                Ok(arrival) => arrival,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                // The device went down, or the kernel can't describe this frame's offload, as
                // before Linux 6.2 with segmented UDP.
                Err(_) => {
                    self.missed = true;
                    continue;
                }
            };
            let bytes = buffer.get(..arrival.length).unwrap_or_default();
            let Some((offload, to, view)) = split(bytes) else {
                continue;
            };
            let outgoing = arrival.outgoing;
            let bucket = filter::bucket(view, outgoing);
            if self.budget.count(bucket, view.length(), now) {
                self.refilter();
            }
            let keep = self.whole && outgoing && offload.can_finish(view);
            let bytes = keep.then(|| stored::pack(Origin::Capture(offload), view));
            let peer = if outgoing { to } else { arrival.sender };
            let inner = tunnel::unwrap(view).unwrap_or(view);
            let frame = Frame {
                connection: (inner.connection(outgoing)).map(|it| (it, inner.ends_connection())),
                outgoing,
                peer,
                is_encrypted: super::wireguard::is_encrypted(view),
                packet: view.describe(bytes.unwrap_or_default()),
            };
            self.head = Some((arrival.stamp, frame));
            return;
        }
    }
}

/// A frame's offloaded work, its destination and its packet.
fn split(bytes: &[u8]) -> Option<(Offload, Mac, View<'_>)> {
    let (header, frame) = bytes.split_first_chunk::<OFFLOAD_HEADER>()?;
    let field = |at: usize| u16::from_ne_bytes([header[at], header[at + 1]]);
    let (needs_checksum, is_giant) = (header[0] & 1 != 0, header[1] != 0);
    let start = field(6).saturating_sub(ETHERNET_HEADER as u16);
    let offload = Offload {
        checksum: needs_checksum.then_some((start, field(8))),
        segment: if is_giant { field(4) } else { 0 },
    };
    let packet = View::new(frame.get(ETHERNET_HEADER..)?)?;
    Some((offload, Mac::read(frame)?, packet))
}

pub(crate) struct DataCapture {
    queues: [Queue; 2],
    last_frame: Option<Instant>,
    /// When to read the next batch. While it is set, frames don't wake the process.
    next_batch: Option<Instant>,
    armed: bool,
}

impl DataCapture {
    /// With `whole`, outgoing packets come with the bytes to send them again.
    pub fn open(device: u32, whole: bool, poller: &Poller) -> io::Result<Self> {
        let queue = |class| Queue::open(device, class, whole, poller);
        Ok(Self {
            queues: [queue(Class::Tcp)?, queue(Class::Other)?],
            last_frame: None,
            next_batch: None,
            armed: true,
        })
    }

    pub fn keep_whole(&mut self, whole: bool) {
        for queue in self.queues.iter_mut().filter(|queue| queue.whole != whole) {
            queue.whole = whole;
            queue.refilter();
        }
    }

    /// When [`Self::drain`] must be called, even if the poller says nothing.
    pub fn deadline(&self) -> Option<Instant> {
        self.next_batch
    }

    /// Notes that the poller has reported a capture socket, and so muted it.
    pub fn reported(&mut self) {
        self.armed = false;
    }

    /// Whether some flows are only sampled.
    pub fn is_shedding(&self) -> bool {
        self.queues.iter().any(|queue| queue.budget.is_shedding())
    }

    /// Hands over every frame that crossed before this call, oldest first. Returns whether any
    /// were missed since the last one.
    pub fn drain(
        &mut self,
        buffer: &mut [u8],
        poller: &Poller,
        now: Instant,
        mut each: impl FnMut(Frame),
    ) -> bool {
        let mut missed = self.is_shedding();
        let cutoff = wall_clock();
        // A stamp in the future means that someone has set the clock back.
        let is_due = |stamp: Duration| stamp <= cutoff || stamp > wall_clock();
        for queue in self.queues.iter_mut().filter(|queue| queue.head.is_none()) {
            queue.advance(buffer, now);
        }
        let mut any = false;
        while let Some(queue) = (self.queues.iter_mut())
            .filter(|queue| queue.head.as_ref().is_some_and(|(stamp, _)| is_due(*stamp)))
            .min_by_key(|queue| queue.head.as_ref().map(|(stamp, _)| *stamp))
            && let Some((_, frame)) = queue.head.take()
        {
            any = true;
            each(frame);
            queue.advance(buffer, now);
        }
        for queue in &mut self.queues {
            if queue.budget.review(now) {
                queue.refilter();
            }
            missed |= std::mem::take(&mut queue.missed) | (any && queue.socket.take_drops() > 0);
        }
        self.pace(any, poller, now);
        missed
    }

    /// Chooses between waking for the next frame and coming back for a batch.
    fn pace(&mut self, any: bool, poller: &Poller, now: Instant) {
        let busy = any && (self.next_batch.is_some() || within(self.last_frame, BUSY_GAP, now));
        if any {
            self.last_frame = Some(now);
        }
        if self.is_shedding() {
            self.next_batch = Some(now + SHEDDING_GAP);
        } else if busy {
            self.next_batch = Some(now + BATCH_GAP);
        } else if self.queues.iter().any(|queue| queue.head.is_some()) {
            self.next_batch = Some(now);
        } else if self.next_batch.is_none_or(|due| due <= now) {
            let arm = |it: &Queue| poller.report_once(&*it.socket, Source::Capture).is_ok();
            self.armed = self.armed || self.queues.iter().all(arm);
            self.next_batch = (!self.armed).then_some(now + BATCH_GAP);
        }
    }
}

/// The clock of the kernel's time stamps, which serve only to put frames in order.
fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
