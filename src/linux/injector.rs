//! Sending data packets from the daemon: by the routing table, or straight to a neighbour.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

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
        let raw = |domain| raw_socket(domain, BUFFER_BYTES);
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

/// A socket that sends whole IP packets, with room for `bytes` of them.
pub(super) fn raw_socket(domain: Domain, bytes: usize) -> io::Result<Socket> {
    let socket = Socket::new(
        domain,
        Type::RAW.nonblocking(),
        Some(libc::IPPROTO_RAW.into()),
    )?;
    reserve_sending(&socket, bytes).map(|()| socket)
}
