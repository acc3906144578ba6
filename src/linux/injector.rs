//! Sending data packets from the daemon: by the routing table, or straight to a neighbour.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Socket, Type};

use super::netlink::links::Device;
use super::packet_socket::{PacketSocket, reserve_sending};
use super::{Mac, ip, multicast};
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
    /// `mark` is for what is handed over.
    pub fn open(mark: Option<u32>) -> io::Result<Self> {
        Self::with(BUFFER_BYTES, mark.map(|it| [0, it]))
    }

    /// With room for `bytes`, and firewall marks for what is routed and for what is handed over.
    pub(super) fn with(bytes: usize, marks: Option<[u32; 2]>) -> io::Result<Self> {
        let prepare = |socket: &Socket, way: usize| {
            marks.map_or(Ok(()), |marks| socket.set_mark(marks[way]))?;
            reserve_sending(socket, bytes)
        };
        let raw = |domain| {
            let whole_packets = Some(libc::IPPROTO_RAW.into());
            let socket = Socket::new(domain, Type::RAW.nonblocking(), whole_packets)?;
            prepare(&socket, 0).map(|()| socket)
        };
        let (routed_v4, routed_v6) = (raw(Domain::IPV4)?, raw(Domain::IPV6).ok());
        let direct = PacketSocket::open(Type::DGRAM)?;
        prepare(&direct, 1)?;
        Ok(Self {
            routed_v4,
            routed_v6,
            direct,
        })
    }

    /// Sends a packet by the routing table, through the firewall's output chain.
    pub fn route(&self, packet: ip::View<'_>) -> io::Result<()> {
        let to = SocketAddr::from((packet.destination(), 0));
        let socket = self.routed(to.ip())?;
        socket.send_to(packet.bytes(), &to.into()).map(drop)
    }

    /// The same, by a route that leads to `device` and by no other.
    pub fn route_into(&self, device: u32, packet: ip::View<'_>) -> io::Result<()> {
        let socket = self.routed(packet.destination())?;
        socket.bind_device_by_index_v4(device.try_into().ok())?;
        let sent = self.route(packet);
        socket.bind_device_by_index_v4(None).and(sent)
    }

    /// Hands a packet straight to a neighbour. This is for one that has left the host before:
    /// connection tracking would take it for a new flow, and translate or drop it.
    pub fn hand_to(&self, device: u32, neighbor: Mac, packet: ip::View<'_>) -> io::Result<()> {
        let ethertype = ip::ethertype(packet.family());
        self.direct
            .send(device, neighbor, ethertype, packet.bytes())
    }

    /// Has a packet arrive on `device`, unchanged. It is sent there, and the kernel loops a copy
    /// back to the group's members, as it does for any sender on this host.
    pub(super) fn to_host(&self, packet: multicast::Packet<'_>, device: &Device) -> io::Result<()> {
        let socket = self.routed(packet.group)?;
        socket.bind_device_by_index_v4(device.index.try_into().ok())?;
        socket.set_broadcast(!packet.group.is_multicast())?;
        let to = SocketAddr::from((packet.group, 0)).into();
        let parts = packet.fitted(device.mtu as usize);
        (parts.iter()).try_for_each(|bytes| socket.send_to(bytes, &to).map(drop))
    }

    /// Sends a group's packet out of `device`, past any address translation.
    pub(super) fn to_link(&self, packet: multicast::Packet<'_>, device: &Device) -> io::Result<()> {
        let (to, kind) = (packet.group_mac(), ip::ethertype(Family::of(packet.group)));
        let parts = packet.fitted(device.mtu as usize);
        (parts.iter()).try_for_each(|bytes| self.direct.send(device.index, to, kind, bytes))
    }

    fn routed(&self, to: IpAddr) -> io::Result<&Socket> {
        Ok(match to {
            IpAddr::V4(_) => &self.routed_v4,
            IpAddr::V6(_) => self.routed_v6.as_ref().ok_or(io::ErrorKind::Unsupported)?,
        })
    }
}
