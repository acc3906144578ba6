//! A medium of TAP devices, joined in real time by the model of a shared 802.11g channel.
//!
//! The hosts learn nothing but what arrives, as behind a Raspberry Pi's own radio.

use std::collections::BTreeMap;
use std::fs::File;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use manetd_air::{Channel, Class, Frame, Reception, Settings};
use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::{Counters, Kind, Medium, typed};
use crate::node::{INTERFACE, Node};
use crate::topology::{Change, NodeId, SizeLoss};

/// The signal of a link that is given none.
pub const STRONG_DBM: i8 = -60;

const ETHERNET_HEADER: usize = 14;
/// Steps of the channel that are closer than this share one wake-up.
const SHORTEST_WAIT: Duration = Duration::from_micros(100);
const LONGEST_WAIT: Duration = Duration::from_millis(50);
/// A wake-up that is later than this counts as a stall.
const STALL: Duration = Duration::from_millis(10);
/// The most frames that are taken from one node before the others have their turn.
const BATCH: usize = 64;

/// One channel for all nodes, with airtime, queues and collisions. A link's loss is that of each
/// of a unicast's seven tries.
pub struct SharedAir {
    settings: Settings,
    seed: u64,
    running: Option<(Arc<Mutex<Air>>, JoinHandle<()>)>,
}

struct Air {
    channel: Channel<Arc<[u8]>>,
    stations: Vec<[u8; 6]>,
    size_losses: BTreeMap<(NodeId, NodeId), SizeLoss>,
    random: fastrand::Rng,
    counters: Counters,
    is_ending: bool,
    failure: Option<String>,
}

impl SharedAir {
    /// All the channel's chance comes from `seed`.
    pub fn new(settings: Settings, seed: u64) -> Self {
        Self {
            settings,
            seed,
            running: None,
        }
    }

    fn air(&self) -> Result<MutexGuard<'_, Air>> {
        let air = lock(&self.running.as_ref().context("the air has no nodes")?.0);
        match &air.failure {
            Some(failure) => bail!("the air has stopped: {failure}"),
            None => Ok(air),
        }
    }
}

fn lock(air: &Mutex<Air>) -> MutexGuard<'_, Air> {
    air.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Medium for SharedAir {
    fn attach(&mut self, nodes: &[Node]) -> Result<()> {
        let taps = nodes.iter().map(open_tap).collect::<Result<Vec<_>>>()?;
        let air = Arc::new(Mutex::new(Air {
            channel: Channel::new(nodes.len(), self.settings, self.seed),
            stations: nodes.iter().map(Node::hardware_address).collect(),
            size_losses: BTreeMap::new(),
            random: fastrand::Rng::with_seed(!self.seed),
            counters: Counters::new(nodes.len()),
            is_ending: false,
            failure: None,
        }));
        let served = air.clone();
        let thread = std::thread::spawn(move || {
            crate::process::raise_thread_priority();
            if let Err(error) = serve(&taps, &served) {
                lock(&served).failure = Some(format!("{error:#}"));
            }
        });
        self.running = Some((air, thread));
        Ok(())
    }

    fn apply(&mut self, changes: &[Change]) -> Result<()> {
        let mut air = self.air()?;
        for &Change { from, to, link } in changes {
            let reception = link.map(|link| Reception {
                dbm: link.signal_dbm.unwrap_or(STRONG_DBM).into(),
                loss: link.loss,
            });
            air.channel.set_link(from, to, reception);
            match link.and_then(|link| link.large) {
                Some(large) => air.size_losses.insert((from, to), large),
                None => air.size_losses.remove(&(from, to)),
            };
        }
        Ok(())
    }

    fn has_rates(&self) -> bool {
        true
    }

    fn counters(&mut self) -> Result<Counters> {
        let air = self.air()?;
        Ok(Counters {
            airtime: air.channel.airtime().clone(),
            ..air.counters.clone()
        })
    }
}

impl Drop for SharedAir {
    fn drop(&mut self) {
        if let Some((air, thread)) = self.running.take() {
            lock(&air).is_ending = true;
            thread.join().ok();
        }
    }
}

fn open_tap(node: &Node) -> Result<File> {
    let tap = node.netns().enter(|| {
        let mut options = File::options();
        let options = options.read(true).write(true);
        let tap = options.custom_flags(libc::O_NONBLOCK).open("/dev/net/tun");
        let tap = tap.context("cannot open /dev/net/tun")?;
        // SAFETY: all zeros are a valid `ifreq`.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        for (place, byte) in request.ifr_name.iter_mut().zip(INTERFACE.bytes()) {
            *place = byte as _;
        }
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as _;
        // SAFETY: TUNSETIFF reads and writes one `ifreq`, which outlives the call.
        let code = unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &raw mut request) };
        Errno::result(code).context("cannot make a TAP device")?;
        Ok(tap)
    })?;
    node.ip_batch(&format!("link set {INTERFACE} address {}\n", node.mac()))?;
    Ok(tap)
}

/// Keeps the channel in step with the clock, until the medium is dropped.
fn serve(taps: &[File], air: &Mutex<Air>) -> Result<()> {
    let readable = |tap| PollFd::new(File::as_fd(tap), PollFlags::POLLIN);
    let mut polled: Vec<_> = taps.iter().map(readable).collect();
    let (origin, mut buffer) = (Instant::now(), vec![0; 1 << 16]);
    let mut due = Duration::ZERO;
    loop {
        let wait = due.saturating_sub(origin.elapsed());
        match ppoll(&mut polled, Some(wait.into()), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let (mut air, now) = (lock(air), origin.elapsed());
        if air.is_ending {
            return Ok(());
        }
        if now > due + STALL {
            air.counters.stalled += now - due;
        }
        air.deliver(now, taps);
        for (from, mut tap) in taps.iter().enumerate() {
            let frames = if polled[from].any() == Some(true) {
                BATCH
            } else {
                0
            };
            for _ in 0..frames {
                match tap.read(&mut buffer) {
                    Ok(length) => _ = air.send(now, from, &buffer[..length]),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) => bail!("cannot read node {}'s {INTERFACE}: {error}", from + 1),
                }
            }
        }
        let next = air.channel.deadline().unwrap_or(Duration::MAX);
        due = next.clamp(now + SHORTEST_WAIT, now + LONGEST_WAIT);
    }
}

impl Air {
    /// `None` if the frame is cut short, or for no node of the lab.
    fn send(&mut self, now: Duration, from: NodeId, frame: &[u8]) -> Option<()> {
        let (header, packet) = frame.split_at_checked(ETHERNET_HEADER)?;
        let to = match header[0] & 1 {
            0 => Some(self.stations.iter().position(|it| header.starts_with(it))?),
            _ => None,
        };
        let (traffic_class, addresses_and_ports) = match (&header[12..], packet) {
            ([0x08, 0x00], &[_, class, ..]) => (class, packet.get(12..24)),
            ([0x86, 0xdd], &[high, low, ..]) => (high << 4 | low >> 4, packet.get(8..44)),
            _ => (0, None),
        };
        let kind = typed(&frame[12..]).map(|(kind, _)| kind);
        if let Some(kind) = kind {
            self.counters.count_sent(from, kind, packet.len());
        }
        let frame = Frame {
            to,
            bytes: packet.len(),
            class: Class::of(traffic_class),
            flow: BuildHasherDefault::<DefaultHasher>::new().hash_one(addresses_and_ports),
            account: match (kind, to) {
                (Some(Kind::Data), _) => "data",
                (Some(Kind::Routing), None) => "routing broadcasts",
                (Some(Kind::Routing), Some(_)) => "routing unicasts",
                (Some(Kind::Resolution), _) => "address resolution",
                (Some(Kind::Echo) | None, _) => "other",
            },
            payload: frame.into(),
        };
        self.channel.send(now, from, frame);
        Some(())
    }

    fn deliver(&mut self, now: Duration, taps: &[File]) {
        while let Some((from, to, frame)) = self.channel.poll(now) {
            let large = self.size_losses.get(&(from, to));
            let large = large.filter(|large| frame.len() > large.over_bytes.into());
            if large.is_some_and(|large| self.random.f64() < large.loss) {
                continue;
            }
            // An interface that is down refuses the frame.
            if (&taps[to]).write(&frame).is_ok()
                && let Some((kind, length)) = typed(&frame[12..])
            {
                self.counters.count_received(from, to, kind, length);
            }
        }
    }
}
