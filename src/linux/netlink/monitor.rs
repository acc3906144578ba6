//! Notice of the changes that others make to the kernel's tables.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_route::route::RouteHeader;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::neighbors::{self, Entry, State};
use super::socket::Socket;
use super::{Netlink, routes};

const GROUPS: [u32; 10] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_IPV6_NETCONF,
];
/// Datagrams read in one turn.
const BATCH: usize = 256;

/// What has happened since the last look.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    /// A device, an address, a sysctl, a rule or one of our routes has changed. Events are only a cue to
    /// look: the kernel sends none for the routes that go down with a device or an address.
    pub changed: bool,
    /// Some events were lost.
    pub overflowed: bool,
    pub neighbors: Vec<Entry>,
    /// There is more to read.
    pub unfinished: bool,
}

pub(crate) struct Monitor {
    socket: Socket,
    own_port: u32,
    /// Whether others' routes are reported too.
    pub watches_all_routes: bool,
}

impl Monitor {
    /// Route changes made through `own` are not reported.
    pub fn open(own: &Netlink) -> io::Result<Self> {
        let socket = Socket::open(NETLINK_ROUTE, None)?;
        for group in GROUPS {
            socket.raw.add_membership(group)?;
        }
        Ok(Self {
            socket,
            own_port: own.0.port,
            watches_all_routes: false,
        })
    }

    pub fn read(&mut self) -> Changes {
        let mut changes = Changes::default();
        for _ in 0..BATCH {
            match self.read_datagram(&mut changes) {
                Ok(()) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return changes,
                Err(_) => changes.overflowed = true,
            }
        }
        changes.unfinished = true;
        changes
    }

    fn read_datagram(&mut self, changes: &mut Changes) -> io::Result<()> {
        for message in self.socket.receive()? {
            let payload = message.payload();
            match message.message_type() {
                libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                    let matters = |route: RouteHeader| {
                        routes::is_ours(&route)
                            || (self.watches_all_routes && route.table != libc::RT_TABLE_LOCAL)
                    };
                    changes.changed |= message.port_number() != self.own_port
                        && RouteHeader::parse(payload).is_ok_and(matters);
                }
                libc::RTM_NEWNEIGH => changes.neighbors.extend(neighbors::decode(payload)),
                libc::RTM_DELNEIGH => {
                    let state = State::Unresolved;
                    let gone = neighbors::decode(payload).map(|entry| Entry { state, ..entry });
                    changes.neighbors.extend(gone);
                }
                libc::RTM_NEWRULE | libc::RTM_DELRULE if message.port_number() == self.own_port => {
                }
                _ => changes.changed = true,
            }
        }
        Ok(())
    }
}

impl AsFd for Monitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
