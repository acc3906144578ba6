//! One TCP connection that carries a known pattern.

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::libc;

use super::{LONGEST, join};
use crate::node::Node;
use crate::wait::{TIMEOUT, wait_for, wait_until};

/// The pattern's period: a prime, so that no lost or repeated segment fits it.
const PERIOD: usize = 251;
const BULK_WRITE: usize = 128 * 1024;
const PACED_WRITE: usize = 1000;

/// The outcome of a transfer in which every byte arrived intact.
#[derive(Clone, Copy, Debug)]
pub struct TransferReport {
    /// Bytes delivered.
    pub bytes: u64,
    /// From the connection to the last byte.
    pub elapsed: Duration,
    /// The longest that the receiver waited for a byte.
    pub longest_gap: Duration,
    /// Segments that the sender's TCP sent again.
    pub retransmissions: u32,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    received: AtomicU64,
}

/// A running transfer. Dropping it ends it.
pub struct Transfer {
    shared: Arc<Shared>,
    client: Arc<TcpStream>,
    server: Arc<TcpStream>,
    sender: Option<JoinHandle<Result<u64>>>,
    receiver: Option<JoinHandle<Result<(Duration, Duration)>>>,
}

impl Transfer {
    /// Connects to `address` on `sink`, and sends `rate` bytes a second or else as fast as it goes.
    pub fn start(source: &Node, sink: &Node, address: IpAddr, rate: Option<u32>) -> Result<Self> {
        let listen = || Ok(TcpListener::bind((super::any_like(address), 0))?);
        let listener = sink.netns().enter(listen)?;
        listener.set_nonblocking(true)?;
        let target = SocketAddr::from((address, listener.local_addr()?.port()));
        let client = source.netns().enter(|| {
            TcpStream::connect_timeout(&target, TIMEOUT)
                .with_context(|| format!("{source} cannot connect to {sink}"))
        })?;
        let (server, _) = wait_for("the connection", TIMEOUT, || Ok(listener.accept().ok()))?;
        client.set_nodelay(true)?;
        client.set_write_timeout(Some(TIMEOUT))?;
        server.set_read_timeout(Some(TIMEOUT))?;
        let (client, server) = (Arc::new(client), Arc::new(server));
        let shared = Arc::new(Shared::default());
        let (stream, state) = (client.clone(), shared.clone());
        let sender = Some(thread::spawn(move || send(&stream, rate, &state)));
        let (stream, state) = (server.clone(), shared.clone());
        let receiver = Some(thread::spawn(move || receive(&stream, &state)));
        Ok(Self {
            shared,
            client,
            server,
            sender,
            receiver,
        })
    }

    /// Bytes delivered so far.
    pub fn received(&self) -> u64 {
        self.shared.received.load(Relaxed)
    }

    /// Waits until `bytes` more have been delivered.
    pub fn wait_for_delivery(&self, bytes: u64) -> Result<()> {
        let goal = self.received() + bytes;
        wait_until(&format!("{bytes} more bytes"), || {
            Ok(self.received() >= goal)
        })
    }

    /// Stops sending and waits for the rest. Fails unless all that was sent arrived intact.
    pub fn finish(mut self) -> Result<TransferReport> {
        self.shared.stop.store(true, Relaxed);
        let sent = join(&mut self.sender).context("the sender failed")?;
        let (elapsed, longest_gap) = join(&mut self.receiver).context("the receiver failed")?;
        let bytes = self.received();
        ensure!(bytes == sent, "{sent} bytes were sent and {bytes} arrived");
        Ok(TransferReport {
            bytes,
            elapsed,
            longest_gap,
            retransmissions: retransmissions(&self.client)?,
        })
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        for stream in [&self.client, &self.server] {
            // A connection left to close gracefully would keep its namespace for minutes.
            let socket = socket2::SockRef::from(&**stream);
            socket.set_linger(Some(Duration::ZERO)).ok();
            stream.shutdown(Shutdown::Both).ok();
        }
        join(&mut self.sender).ok();
        join(&mut self.receiver).ok();
    }
}

fn pattern() -> Vec<u8> {
    (0..BULK_WRITE + PERIOD)
        .map(|n| (n % PERIOD) as u8)
        .collect()
}

fn send(mut stream: &TcpStream, rate: Option<u32>, shared: &Shared) -> Result<u64> {
    let (pattern, started, mut sent) = (pattern(), Instant::now(), 0);
    let size = if rate.is_some() {
        PACED_WRITE
    } else {
        BULK_WRITE
    };
    while !shared.stop.load(Relaxed) && started.elapsed() < LONGEST {
        stream.write_all(&pattern[(sent % PERIOD as u64) as usize..][..size])?;
        sent += size as u64;
        if let Some(rate) = rate {
            let due = Duration::from_secs_f64(sent as f64 / f64::from(rate.max(1)));
            thread::sleep(due.saturating_sub(started.elapsed()));
        }
    }
    stream.shutdown(Shutdown::Write)?;
    Ok(sent)
}

/// Returns the time to the last byte, and the longest gap.
fn receive(mut stream: &TcpStream, shared: &Shared) -> Result<(Duration, Duration)> {
    let (pattern, started) = (pattern(), Instant::now());
    let (mut last, mut longest_gap) = (Duration::ZERO, Duration::ZERO);
    let mut buffer = vec![0; BULK_WRITE];
    loop {
        let length = match stream.read(&mut buffer) {
            Ok(0) => return Ok((last, longest_gap)),
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            other => other?,
        };
        let offset = shared.received.fetch_add(length as u64, Relaxed);
        let expected = &pattern[(offset % PERIOD as u64) as usize..][..length];
        ensure!(
            buffer[..length] == *expected,
            "the stream is corrupt after byte {offset}"
        );
        let now = started.elapsed();
        (longest_gap, last) = (longest_gap.max(now - last), now);
    }
}

fn retransmissions(stream: &TcpStream) -> Result<u32> {
    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: `tcp_info` holds only integers, and the kernel writes at most `length` bytes of it.
    let (status, info) = unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let (socket, place) = (stream.as_raw_fd(), (&raw mut info).cast());
        let status = libc::getsockopt(socket, libc::SOL_TCP, libc::TCP_INFO, place, &mut length);
        (status, info)
    };
    nix::errno::Errno::result(status)?;
    Ok(info.tcpi_total_retrans)
}
