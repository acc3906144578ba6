//! The TCP or UDP connection that a packet belongs to.

use std::net::IpAddr;

use super::{TCP, TCP_FLAGS_AT, View};

const FIN_OR_RESET: u8 = 0x05;

/// It has no local address, which translation may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Connection {
    pub protocol: u8,
    pub remote: IpAddr,
    pub remote_port: u16,
    pub local_port: u16,
}

impl View<'_> {
    /// Its connection, as seen from the end that has sent it if it is `outgoing`.
    pub fn connection(self, outgoing: bool) -> Option<Connection> {
        let (from, to) = ((self.ports() >> 16) as u16, self.ports() as u16);
        let (remote, remote_port, local_port) = match outgoing {
            true => (self.destination(), to, from),
            false => (self.source(), from, to),
        };
        // The kernel's rules can name no other ports.
        let is_port = |port| (1..u16::MAX).contains(&port);
        (is_port(from) && is_port(to)).then_some(Connection {
            protocol: self.protocol(),
            remote,
            remote_port,
            local_port,
        })
    }

    pub fn ends_connection(self) -> bool {
        let flags = self.body().get(TCP_FLAGS_AT);
        self.transport() == Some(TCP) && flags.is_some_and(|it| it & FIN_OR_RESET != 0)
    }
}
