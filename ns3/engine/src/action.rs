//! The engine's actions in C's terms.

use std::net::IpAddr;

use manetd_proto::engine::{Action, Recipient};

/// `manetd_action_kind`
#[repr(C)]
pub enum Kind {
    Send,
    Broadcast,
    ProbeKernel,
    SetRoute,
    Release,
    Refuse,
    Notice,
}

/// `manetd_next_hop`
#[repr(C)]
pub struct NextHop {
    address: u32,
    weight: u32,
}

/// `manetd_action`
#[repr(C)]
pub struct View {
    kind: Kind,
    address: u32,
    ttl: u8,
    bytes: *const u8,
    length: usize,
    next_hops: *const NextHop,
    next_hop_count: usize,
}

/// What the latest [`View`] points to.
#[derive(Default)]
pub struct Held {
    bytes: Vec<u8>,
    next_hops: Vec<NextHop>,
}

fn number(address: IpAddr) -> u32 {
    match address {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(_) => 0,
    }
}

impl Held {
    /// None for an action that a simulated host has no use for.
    pub fn view(&mut self, action: Action) -> Option<View> {
        self.next_hops.clear();
        let (kind, address, ttl, bytes) = match action {
            Action::Send { to, ttl, bytes } => match to {
                Recipient::Neighbor(link) => (Kind::Send, number(link.address), ttl, bytes),
                Recipient::Broadcast(_) => (Kind::Broadcast, 0, ttl, bytes),
            },
            Action::ProbeKernel(link) => (Kind::ProbeKernel, number(link.address), 0, Vec::new()),
            Action::SetRoute {
                destination,
                next_hops,
            } => {
                self.next_hops.extend(next_hops.iter().map(|hop| NextHop {
                    address: number(hop.link.address),
                    weight: hop.weight.into(),
                }));
                (Kind::SetRoute, number(destination), 0, Vec::new())
            }
            // The simulated hosts have no firewalls, so the routing table will do for both.
            Action::Release(packet) | Action::Reroute(_, packet) => {
                (Kind::Release, 0, 0, packet.bytes)
            }
            Action::Refuse(packet) => (Kind::Refuse, 0, 0, packet.bytes),
            Action::Notice(notice) => (Kind::Notice, 0, 0, notice.to_string().into_bytes()),
            _ => return None,
        };
        self.bytes = bytes;
        Some(View {
            kind,
            address,
            ttl,
            bytes: self.bytes.as_ptr(),
            length: self.bytes.len(),
            next_hops: self.next_hops.as_ptr(),
            next_hop_count: self.next_hops.len(),
        })
    }
}
