//! The kernel's neighbour table.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::Emitable;
use netlink_packet_route::AddressFamily::{Inet, Inet6};
use netlink_packet_route::neighbour::{NeighbourHeader, NeighbourState};

use super::attributes::{Attributes, View};
use super::{Netlink, emit, family};
use crate::linux::{Mac, ip};

/// One entry of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// The index of its device.
    pub device: u32,
    pub address: IpAddr,
    pub state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    /// Packets go out at once.
    Usable,
    /// Packets would wait for ARP.
    Unresolved,
    /// An administrator has fixed it.
    Permanent,
}

impl Netlink {
    /// Enters a neighbour as if it had just answered ARP. The entry ages like any other.
    pub fn set_neighbor(&mut self, device: u32, address: IpAddr, mac: Mac) -> io::Result<()> {
        self.enter(encode(device, address, NeighbourState::Reachable), mac)
    }

    /// Enters one that never ages.
    pub fn fix_neighbor(&mut self, device: u32, address: IpAddr, mac: Mac) -> io::Result<()> {
        self.enter(encode(device, address, NeighbourState::Permanent), mac)
    }

    fn enter(&mut self, entry: Vec<u8>, mac: Mac) -> io::Result<()> {
        let mac = Attributes::new().bytes(libc::NDA_LLADDR, &mac.0);
        self.put(libc::RTM_NEWNEIGH, mac.after(&entry))
    }

    pub fn remove_neighbor(&mut self, device: u32, address: IpAddr) -> io::Result<()> {
        let entry = encode(device, address, NeighbourState::None);
        self.change(libc::RTM_DELNEIGH, 0, entry)
    }

    pub fn neighbors(&mut self) -> io::Result<Vec<Entry>> {
        self.dump(libc::RTM_GETNEIGH, &NeighbourHeader::default(), decode)
    }
}

fn encode(device: u32, address: IpAddr, state: NeighbourState) -> Vec<u8> {
    let mut header = NeighbourHeader::default();
    (header.family, header.ifindex, header.state) = (family(address), device, state);
    let destination = Attributes::new().bytes(libc::NDA_DST, &ip::octets(address));
    destination.after(&emit(&header))
}

pub(super) fn decode(payload: &[u8]) -> Option<Entry> {
    let header = NeighbourHeader::parse(payload).ok()?;
    let address = View(payload.get(header.buffer_len()..)?).ip(libc::NDA_DST)?;
    use NeighbourState::{Delay, Noarp, Permanent, Probe, Reachable, Stale};
    let state = match header.state {
        Reachable | Stale | Delay | Probe => State::Usable,
        Permanent | Noarp => State::Permanent,
        _ => State::Unresolved,
    };
    // A bridge's entries come the same way, and a tunnel's far end is the address in those.
    matches!(header.family, Inet | Inet6).then_some(Entry {
        device: header.ifindex,
        address,
        state,
    })
}
