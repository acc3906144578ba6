//! Notice of the stations that join any of this host's radios.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use super::nl80211::{NL80211_ATTR_MAC, NL80211_CMD_NEW_STATION};
use crate::linux::Mac;
use crate::linux::netlink::generic::Family;

const EVENTS_PER_TURN: usize = 64;

pub(crate) struct Arrivals(Family);

impl Arrivals {
    /// Fails on a kernel without Wi-Fi.
    pub fn open() -> io::Result<Self> {
        Family::subscribe("nl80211", "mlme").map(Self)
    }

    pub fn read(&mut self) -> Vec<Mac> {
        let mut stations = Vec::new();
        for _ in 0..EVENTS_PER_TURN {
            match self.0.listen() {
                Ok(Some((command, event))) if command == NL80211_CMD_NEW_STATION as u8 => {
                    stations.extend(event.array(NL80211_ATTR_MAC).map(Mac));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                _ => {}
            }
        }
        stations
    }
}

impl AsFd for Arrivals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
