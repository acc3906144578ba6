//! Echo requests to one host.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Protocol, Socket, Type};

use super::ip::{self, View};

/// Replies read in one call.
const BATCH: usize = 64;

pub(crate) struct Pinger {
    socket: Socket,
    target: IpAddr,
    id: u16,
    sequence: u16,
}

impl Pinger {
    /// Its requests leave by `device`, whatever other routes there are.
    pub fn open(target: IpAddr, device: u32, id: u16) -> io::Result<Self> {
        let (domain, protocol) = match target {
            IpAddr::V4(_) => (Domain::IPV4, Protocol::ICMPV4),
            IpAddr::V6(_) => (Domain::IPV6, Protocol::ICMPV6),
        };
        let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?;
        socket.bind_device_by_index_v4(device.try_into().ok())?;
        // The kernel then keeps other hosts' messages out of the socket.
        socket.connect(&SocketAddr::from((target, 0)).into())?;
        Ok(Self {
            socket,
            target,
            id,
            sequence: 0,
        })
    }

    pub fn send(&mut self) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let kind = if self.target.is_ipv4() { 8 } else { 128 };
        let mut words = [kind << 8, 0, self.id, self.sequence].map(u16::to_be_bytes);
        // For IPv6 the kernel replaces it.
        words[1] = ip::checksum(&[words.as_flattened()]).to_be_bytes();
        self.socket.send(words.as_flattened()).map(drop)
    }

    /// Whether a reply has come since the last call.
    pub fn take_reply(&self) -> bool {
        let (mut buffer, mut replied) = ([0; 128], false);
        for _ in 0..BATCH {
            let bytes = match io::Read::read(&mut &self.socket, &mut buffer) {
                Ok(length) => &buffer[..length],
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // An ICMP error is reported once.
                Err(_) => continue,
            };
            let (message, kind) = match self.target {
                IpAddr::V4(_) => (View::new(bytes).map_or(&[][..], View::body), 0),
                IpAddr::V6(_) => (bytes, 129),
            };
            replied |= message.first() == Some(&kind)
                && message.get(4..6) == Some(&self.id.to_be_bytes()[..]);
        }
        replied
    }
}
