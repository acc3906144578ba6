//! The handles through which every part reaches the kernel.

use std::os::fd::AsFd;

use super::schedule::Schedule;
use crate::daemon::error::{Attempt, Error};
use crate::linux::netlink::Netlink;
use crate::linux::netlink::monitor::Monitor;
use crate::linux::poller::{Poller, Source};
use crate::linux::sysctl::Sysctls;

pub struct Kernel {
    pub netlink: Netlink,
    pub monitor: Monitor,
    pub poller: Poller,
    pub sysctls: Sysctls,
    /// Of reconciliations.
    pub schedule: Schedule,
}

pub fn open_netlink() -> Result<Netlink, Error> {
    Netlink::open().trying_to("open netlink")
}

pub fn watch(poller: &Poller, fd: impl AsFd, source: Source) -> Result<(), Error> {
    poller.watch(fd, source).trying_to("watch a descriptor")
}

impl Kernel {
    /// The host's lock must be held, since this takes over a killed daemon's record of sysctls.
    pub fn open(netlink: Netlink, poller: Poller) -> Result<Self, Error> {
        let monitor = Monitor::open(&netlink).trying_to("listen to netlink")?;
        watch(&poller, &monitor, Source::Monitor)?;
        Ok(Self {
            netlink,
            monitor,
            poller,
            sysctls: Sysctls::open(),
            schedule: Schedule::default(),
        })
    }
}
