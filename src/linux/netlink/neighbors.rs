//! The kernel's neighbour table.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE, Parseable};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};

use super::{Netlink, emit, family};
use crate::linux::Mac;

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
        let mut message = about(device, address);
        message.header.state = NeighbourState::Reachable;
        let mac = NeighbourAttribute::LinkLayerAddress(mac.0.into());
        message.attributes.push(mac);
        self.change(
            libc::RTM_NEWNEIGH,
            NLM_F_CREATE | NLM_F_REPLACE,
            emit(&message),
        )
    }

    pub fn remove_neighbor(&mut self, device: u32, address: IpAddr) -> io::Result<()> {
        self.change(libc::RTM_DELNEIGH, 0, emit(&about(device, address)))
    }

    pub fn neighbors(&mut self) -> io::Result<Vec<Entry>> {
        self.dump(libc::RTM_GETNEIGH, &NeighbourMessage::default(), decode)
    }
}

fn about(device: u32, address: IpAddr) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    message.header.family = family(address);
    message.header.ifindex = device;
    message.attributes = vec![NeighbourAttribute::Destination(address.into())];
    message
}

pub(super) fn decode(payload: &[u8]) -> Option<Entry> {
    let message = NeighbourMessage::parse(payload).ok()?;
    let address = message
        .attributes
        .iter()
        .find_map(|attribute| match *attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(address)) => {
                Some(address.into())
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(address)) => {
                Some(address.into())
            }
            _ => None,
        })?;
    use NeighbourState::{Delay, Noarp, Permanent, Probe, Reachable, Stale};
    let state = match message.header.state {
        Reachable | Stale | Delay | Probe => State::Usable,
        Permanent | Noarp => State::Permanent,
        _ => State::Unresolved,
    };
    Some(Entry {
        device: message.header.ifindex,
        address,
        state,
    })
}
