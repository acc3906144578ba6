//! Netlink: one synchronous client, and over it the kernel's routes, devices and neighbours.

pub(crate) mod attributes;
pub(crate) mod conntrack;
pub mod generic;
pub(crate) mod groups;
pub(crate) mod links;
pub(crate) mod monitor;
pub(crate) mod neighbors;
pub(crate) mod routes;
pub(crate) mod rules;
pub(crate) mod socket;
pub(crate) mod tunnel;

use std::io;

use netlink_packet_core::{
    Emitable, NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REPLACE,
};
use netlink_packet_route::AddressFamily;
use netlink_sys::protocols::NETLINK_ROUTE;

use self::socket::{Socket, emit, request};

/// Tries at a dump of a table that keeps changing.
const DUMP_TRIES: usize = 4;

/// A socket for requests about routes, devices and neighbours.
pub(crate) struct Netlink(Socket);

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let socket = Socket::open(NETLINK_ROUTE, None)?;
        // Lets the kernel filter dumps, which matters on a host with a large table. Replies are
        // filtered here too, so a refusal does no harm.
        let _ = socket.raw.set_netlink_get_strict_chk(true);
        Ok(Self(socket))
    }

    /// Asks for a change, which the kernel has made or refused when this returns.
    fn change(&mut self, kind: u16, flags: u16, payload: Vec<u8>) -> io::Result<()> {
        let request = request(kind, flags | NLM_F_ACK, &payload);
        self.0.exchange(request, &mut |_| {}).map(drop)
    }

    /// Adds an entry, or replaces it in one step.
    fn put(&mut self, kind: u16, payload: Vec<u8>) -> io::Result<()> {
        self.change(kind, NLM_F_CREATE | NLM_F_REPLACE, payload)
    }

    /// Lists a table, keeping the entries that `parse` returns.
    fn dump<T>(
        &mut self,
        kind: u16,
        filter: &impl Emitable,
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        for _ in 0..DUMP_TRIES {
            let mut entries = Vec::new();
            let mut keep = |payload: &[u8]| entries.extend(parse(payload));
            let request = request(kind, NLM_F_DUMP, &emit(filter));
            if self.0.exchange(request, &mut keep)? & NLM_F_DUMP_INTR == 0 {
                return Ok(entries);
            }
        }
        Err(io::Error::other("the table keeps changing"))
    }
}

fn family(address: std::net::IpAddr) -> AddressFamily {
    if address.is_ipv4() {
        AddressFamily::Inet
    } else {
        AddressFamily::Inet6
    }
}
