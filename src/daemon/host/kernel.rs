//! The handles through which every part reaches the kernel.

use super::schedule::Schedule;
use crate::daemon::error::Error;
use crate::linux::netlink::Netlink;
use crate::linux::netlink::monitor::Monitor;
use crate::linux::poller::{Poller, Source};
use crate::linux::sysctl::Sysctls;

const TALK: &str = "talk to the kernel over netlink";

pub struct Kernel {
    pub netlink: Netlink,
    pub monitor: Monitor,
    pub poller: Poller,
    pub sysctls: Sysctls,
    /// Of reconciliations.
    pub schedule: Schedule,
}

pub fn open_netlink() -> Result<Netlink, Error> {
    Netlink::open().map_err(Error::trying_to(TALK))
}

impl Kernel {
    /// The host's lock must be held, since this takes over a killed daemon's record of sysctls.
    pub fn open(netlink: Netlink, poller: Poller) -> Result<Self, Error> {
        let monitor = Monitor::open(&netlink).map_err(Error::trying_to(TALK))?;
        (poller.watch(&monitor, Source::Monitor)).map_err(Error::trying_to(TALK))?;
        Ok(Self {
            netlink,
            monitor,
            poller,
            sysctls: Sysctls::open(),
            schedule: Schedule::new(),
        })
    }
}
