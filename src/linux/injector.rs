//! The two ways by which the daemon itself sends a data packet.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Protocol, Socket, Type};

use super::packet_socket::{PacketSocket, reserve_sending};
use super::{Mac, ip};
use crate::wire::Family;

/// A whole waiting queue or data cache goes out in one burst.
const BUFFER_BYTES: usize = 2 << 20;

pub(crate) struct Injector {
    routed_v4: Socket,
    /// None on a kernel without IPv6.
    routed_v6: Option<Socket>,
    direct: PacketSocket,
}

impl Injector {
    pub fn open() -> io::Result<Self> {
        let raw = |domain| {
            let protocol = Some(Protocol::from(libc::IPPROTO_RAW));
            let socket = Socket::new(domain, Type::RAW.nonblocking(), protocol)?;
            reserve_sending(&socket, BUFFER_BYTES).map(|()| socket)
        };
        let (routed_v4, routed_v6) = (raw(Domain::IPV4)?, raw(Domain::IPV6).ok());
        let direct = PacketSocket::open(Type::DGRAM)?;
        reserve_sending(direct.socket(), BUFFER_BYTES)?;
        Ok(Self {
            routed_v4,
            routed_v6,
            direct,
        })
    }

    /// Sends a packet by the routing table, through the firewall's output chain.
    pub fn route(&self, packet: ip::View<'_>) -> io::Result<()> {
        let to = SocketAddr::from((packet.destination(), 0));
        let socket = match packet.family() {
            Family::V4 => &self.routed_v4,
            Family::V6 => self.routed_v6.as_ref().ok_or(io::ErrorKind::Unsupported)?,
        };
        socket.send_to(packet.bytes(), &to.into()).map(drop)
    }

    /// Hands a packet straight to a neighbour. This is for one that has left the host before:
    /// connection tracking would take it for a new flow, and translate or drop it.
    pub fn hand_to(&self, device: u32, neighbor: Mac, packet: ip::View<'_>) -> io::Result<()> {
        let ethertype = ip::ethertype(packet.family());
        self.direct
            .send(device, neighbor, ethertype, packet.bytes())
    }
}
