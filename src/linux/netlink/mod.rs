//! rtnetlink, spoken synchronously: the kernel has done a request's work when `send` returns.

pub(crate) mod groups;
pub(crate) mod links;
pub(crate) mod monitor;
pub(crate) mod neighbors;
pub(crate) mod routes;
pub(crate) mod tunnel;

use std::io;

use netlink_packet_route::AddressFamily;
use rtnetlink::packet_core::{
    Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR,
    NetlinkBuffer,
};
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_ROUTE;

const HEADER_BYTES: usize = 16;
/// The kernel cuts dumps into datagrams no longer than this.
const DATAGRAM_BYTES: usize = 32 << 10;
/// Tries at a dump of a table that keeps changing.
const DUMP_TRIES: usize = 4;

/// A socket for requests.
pub(crate) struct Netlink {
    socket: Socket,
    port: u32,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        let port = socket.bind_auto()?.port_number();
        socket.set_non_blocking(true)?;
        // Lets the kernel filter dumps, which matters on a host with a large table. Replies are
        // filtered here too, so a refusal does no harm.
        let _ = socket.set_netlink_get_strict_chk(true);
        Ok(Self {
            socket,
            port,
            sequence: 0,
            buffer: Vec::with_capacity(DATAGRAM_BYTES),
        })
    }

    /// Asks for a change, and returns the kernel's verdict.
    fn change(&mut self, kind: u16, flags: u16, message: &impl Emitable) -> io::Result<()> {
        self.exchange(kind, flags | NLM_F_ACK, message, &mut |_| {})
            .map(drop)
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
            if self.exchange(kind, NLM_F_DUMP, filter, &mut keep)? & NLM_F_DUMP_INTR == 0 {
                return Ok(entries);
            }
        }
        Err(io::Error::other("the table keeps changing"))
    }

    /// Returns the union of the replies' flags.
    fn exchange(
        &mut self,
        kind: u16,
        flags: u16,
        message: &dyn Emitable,
        each: &mut dyn FnMut(&[u8]),
    ) -> io::Result<u16> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut bytes = vec![0; HEADER_BYTES + message.buffer_len()];
        message.emit(&mut bytes[HEADER_BYTES..]);
        let length = bytes.len() as u32;
        let mut header = NetlinkBuffer::new(&mut bytes);
        header.set_length(length);
        header.set_message_type(kind);
        header.set_flags(flags | NLM_F_REQUEST);
        header.set_sequence_number(self.sequence);
        self.socket.send(&bytes, 0)?;

        let mut all_flags = 0;
        loop {
            self.buffer.clear();
            self.socket.recv(&mut self.buffer, 0)?;
            let replies = messages(&self.buffer);
            for reply in replies.filter(|reply| reply.sequence_number() == self.sequence) {
                all_flags |= reply.flags();
                if !matches!(reply.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    each(reply.payload());
                    continue;
                }
                return match reply
                    .payload()
                    .first_chunk()
                    .map(|code| i32::from_ne_bytes(*code))
                {
                    Some(code @ ..0) => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                    _ => Ok(all_flags),
                };
            }
        }
    }
}

/// The messages of one datagram.
pub(super) fn messages(mut rest: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(rest).ok()?;
        rest = rest
            .get((message.length() as usize).next_multiple_of(4)..)
            .unwrap_or_default();
        Some(message)
    })
}

fn family(address: std::net::IpAddr) -> AddressFamily {
    if address.is_ipv4() {
        AddressFamily::Inet
    } else {
        AddressFamily::Inet6
    }
}
