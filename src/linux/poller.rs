//! One descriptor that stands for all those of the routing side.
//!
//! Tokio wakes the process for every packet on a socket that it knows, wanted or not. Behind this
//! poller the data capture can be muted while traffic is busy, and the daemon can serve what is
//! ready in an order of its own.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// A kind of descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Alarm,
    Hotspot,
    Introductions,
    Monitor,
    Multicast,
    Port,
    Radio,
    Capture,
    NoRoute,
    Sniffer,
}

/// The kinds that have something to read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ready(u64);

impl Ready {
    pub fn has(self, source: Source) -> bool {
        self.0 & 1 << source as u64 != 0
    }
}

/// A descriptor leaves the poller when it is closed.
pub(crate) struct Poller(Epoll);

impl Poller {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?))
    }

    /// Reports `fd` for as long as it has something to read.
    pub fn watch(&self, fd: impl AsFd, source: Source) -> io::Result<()> {
        Ok(self
            .0
            .add(fd, EpollEvent::new(EpollFlags::EPOLLIN, 1 << source as u64))?)
    }

    /// Has a watched `fd` reported once more, and then muted until the next call.
    pub fn report_once(&self, fd: impl AsFd, source: Source) -> io::Result<()> {
        let flags = EpollFlags::EPOLLIN | EpollFlags::EPOLLONESHOT;
        Ok(self
            .0
            .modify(fd, &mut EpollEvent::new(flags, 1 << source as u64))?)
    }

    /// Never waits.
    pub fn ready(&self) -> Ready {
        let mut events = [EpollEvent::empty(); 80];
        let count = self.0.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        Ready(
            events[..count]
                .iter()
                .fold(0, |all, event| all | event.data()),
        )
    }

    /// A handle on which a Tokio task can wait for anything to be ready.
    pub fn register(&self) -> io::Result<AsyncFd<OwnedFd>> {
        let fd = self.0.0.try_clone()?;
        // SAFETY: an `OwnedFd` stays open, and the same, for as long as the handle owns it.
        Ok(unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?)
    }
}
