//! The two ways by which the daemon itself sends an IPv4 data packet.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Protocol, Socket, Type};

use super::packet_socket::{PacketSocket, reserve_sending};
use super::{Mac, ipv4};

/// A whole waiting queue or data cache goes out in one burst.
const BUFFER_BYTES: usize = 2 << 20;

pub(crate) struct Outlet {
    routed: Socket,
    direct: PacketSocket,
}

impl Outlet {
    pub fn open() -> io::Result<Self> {
        let raw = Some(Protocol::from(libc::IPPROTO_RAW));
        let routed = Socket::new(Domain::IPV4, Type::RAW.nonblocking(), raw)?;
        let direct = PacketSocket::open(Type::DGRAM)?;
        reserve_sending(&routed, BUFFER_BYTES)?;
        reserve_sending(direct.socket(), BUFFER_BYTES)?;
        Ok(Self { routed, direct })
    }

    /// Sends a packet by the routing table, through the firewall's output chain.
    pub fn route(&self, packet: ipv4::View<'_>) -> io::Result<()> {
        let to = SocketAddr::from((packet.destination(), 0));
        self.routed.send_to(packet.bytes(), &to.into()).map(drop)
    }

    /// Hands a packet straight to a neighbour. This is for one that has left the host before:
    /// connection tracking would take it for a new flow, and translate or drop it.
    pub fn hand_to(&self, device: u32, neighbor: Mac, packet: &[u8]) -> io::Result<()> {
        self.direct.send(device, neighbor, ipv4::ETHERTYPE, packet)
    }
}
