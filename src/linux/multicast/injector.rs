//! Delivering another host's multicast to this host's sockets, and to its subnets.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Socket, Type};

use super::packet::Packet;
use crate::linux::injector::raw_socket;
use crate::linux::ip::ethertype;
use crate::linux::netlink::links::Device;
use crate::linux::packet_socket::{PacketSocket, reserve_sending};
use crate::wire::Family;

/// Marks a packet that is only for this host. The rules drop it before it leaves.
pub(super) const LOCAL_MARK: u32 = 654;
/// Marks one for a subnet, which the rules must not hand back to the daemon.
pub(super) const SUBNET_MARK: u32 = 655;
const BUFFER_BYTES: usize = 512 << 10;

pub(super) struct Injector {
    ipv4: Socket,
    /// None on a host without IPv6.
    ipv6: Option<Socket>,
    direct: PacketSocket,
}

impl Injector {
    pub fn open() -> io::Result<Self> {
        let raw = |domain| {
            let socket = raw_socket(domain, BUFFER_BYTES)?;
            socket.set_mark(LOCAL_MARK).map(|()| socket)
        };
        let direct = PacketSocket::open(Type::DGRAM)?;
        direct.socket().set_mark(SUBNET_MARK)?;
        reserve_sending(direct.socket(), BUFFER_BYTES)?;
        Ok(Self {
            ipv4: raw(Domain::IPV4)?,
            ipv6: raw(Domain::IPV6).ok(),
            direct,
        })
    }

    /// Has the packet arrive on `device`, unchanged. It is sent there, and the kernel loops a copy
    /// back to the members, as it does for any sender on this host.
    pub fn to_host(&self, packet: Packet<'_>, device: &Device) -> io::Result<()> {
        let index = device.index.try_into().ok();
        let socket = match (packet.group, &self.ipv6) {
            (IpAddr::V4(_), _) => self
                .ipv4
                .bind_device_by_index_v4(index)
                .map(|()| &self.ipv4),
            (IpAddr::V6(_), Some(it)) => it.bind_device_by_index_v6(index).map(|()| it),
            (IpAddr::V6(_), None) => Err(io::ErrorKind::Unsupported.into()),
        }?;
        let to = SocketAddr::from((packet.group, 0)).into();
        let parts = packet.fitted(device.mtu as usize);
        (parts.iter()).try_for_each(|bytes| socket.send_to(bytes, &to).map(drop))
    }

    /// Sends the packet out of `device`, past any address translation.
    pub fn to_subnet(&self, packet: Packet<'_>, device: &Device) -> io::Result<()> {
        let (to, kind) = (packet.group_mac(), ethertype(Family::of(packet.group)));
        let parts = packet.fitted(device.mtu as usize);
        (parts.iter()).try_for_each(|bytes| self.direct.send(device.index, to, kind, bytes))
    }
}
