//! UDP port 654 on one interface, for one address family.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::ControlMessage::{Ipv4PacketInfo, Ipv4Ttl, Ipv6HopLimit, Ipv6PacketInfo};
use nix::sys::socket::{
    self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};

use super::packet_socket::{reserve_receiving, reserve_sending};
use super::{CONTROL_PRIORITY, clock};
use crate::time::Instant;
use crate::wire::{Family, PORT};

/// DSCP class selector 6, network control.
const TYPE_OF_SERVICE: u32 = 0xc0;
/// Every host is in this group already, so no membership reports break the silence.
pub(crate) const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// Room for about a thousand messages each way.
pub(super) const BUFFER_BYTES: usize = 512 << 10;

/// The envelope of a message that has been read into a buffer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Envelope {
    pub source: IpAddr,
    pub ttl: u8,
    pub length: usize,
    pub arrived: Instant,
}

pub(crate) struct Port {
    socket: Socket,
    device: u32,
}

impl Port {
    pub fn open(device: u32, family: Family) -> io::Result<Self> {
        let any = match family {
            Family::V4 => SocketAddr::from((Ipv4Addr::UNSPECIFIED, PORT)),
            Family::V6 => SocketAddr::from((Ipv6Addr::UNSPECIFIED, PORT)),
        };
        let socket = Socket::new(Domain::for_address(any), Type::DGRAM.nonblocking(), None)?;
        if family == Family::V4 {
            // Bound to the device alone, unicasts would follow a route or go to the no-route device.
            setsockopt(&socket, sockopt::DontRoute, &true)?;
            socket.set_broadcast(true)?;
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        } else {
            socket.set_only_v6(true)?;
            socket.set_multicast_loop_v6(false)?;
            socket.set_recv_hoplimit_v6(true)?;
        }
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        socket.bind_device_by_index_v4(device.try_into().ok())?;
        reserve_receiving(&socket, BUFFER_BYTES)?;
        reserve_sending(&socket, BUFFER_BYTES)?;
        socket.bind(&any.into())?;
        let port = Self { socket, device };
        port.set_urgent(family, true).map(|()| port)
    }

    /// Sends to a neighbour, or with no `to`, to everyone in range.
    pub fn send(&self, from: IpAddr, to: Option<IpAddr>, ttl: u8, bytes: &[u8]) -> io::Result<()> {
        let ttl = libc::c_int::from(ttl.max(1));
        let send = |extras: [ControlMessage; 2], to: SockaddrStorage| {
            let (fd, parts) = (self.socket.as_raw_fd(), [IoSlice::new(bytes)]);
            socket::sendmsg(fd, &parts, &extras, MsgFlags::empty(), Some(&to))?;
            Ok(())
        };
        let everyone = match from {
            IpAddr::V4(_) => Ipv4Addr::BROADCAST.into(),
            IpAddr::V6(_) => ALL_NODES.into(),
        };
        match (from, to.unwrap_or(everyone)) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let s_addr = from.to_bits().to_be();
                let origin = libc::in_pktinfo {
                    ipi_ifindex: self.device as libc::c_int,
                    ipi_spec_dst: libc::in_addr { s_addr },
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                let to = SocketAddrV4::new(to, PORT);
                send([Ipv4PacketInfo(&origin), Ipv4Ttl(&ttl)], to.into())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let s6_addr = from.octets();
                let origin = libc::in6_pktinfo {
                    ipi6_ifindex: self.device,
                    ipi6_addr: libc::in6_addr { s6_addr },
                };
                let to = SocketAddrV6::new(to, PORT, 0, self.device);
                send([Ipv6PacketInfo(&origin), Ipv6HopLimit(&ttl)], to.into())
            }
            _ => Err(io::ErrorKind::InvalidInput.into()),
        }
    }

    /// Sets whether what is sent goes before other traffic, as it does at first.
    pub fn set_urgent(&self, family: Family, urgent: bool) -> io::Result<()> {
        let class = if urgent { TYPE_OF_SERVICE } else { 0 };
        match family {
            Family::V4 => self.socket.set_tos_v4(class)?,
            Family::V6 => self.socket.set_tclass_v6(class)?,
        }
        // After the type of service, which resets it.
        (self.socket).set_priority(if urgent { CONTROL_PRIORITY } else { 0 })
    }

    /// The next message, if one waits.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<Envelope> {
        let mut parts = [IoSliceMut::new(buffer)];
        let mut space = [0; 96];
        let (fd, flags) = (self.socket.as_raw_fd(), MsgFlags::empty());
        let message =
            socket::recvmsg::<SockaddrStorage>(fd, &mut parts, Some(&mut space), flags).ok()?;
        let (mut ttl, mut stamp) = (None, None);
        for extra in message.cmsgs().ok()? {
            match extra {
                ControlMessageOwned::Ipv4Ttl(hops) | ControlMessageOwned::Ipv6HopLimit(hops) => {
                    ttl = u8::try_from(hops).ok();
                }
                ControlMessageOwned::ScmTimestampns(time) => stamp = Some(time.into()),
                _ => {}
            }
        }
        let from = message.address?;
        let v4 = from.as_sockaddr_in().map(|it| it.ip().into());
        Some(Envelope {
            source: v4.or_else(|| from.as_sockaddr_in6().map(|it| it.ip().into()))?,
            ttl: ttl.unwrap_or(1),
            length: message.bytes,
            arrived: stamp.map_or_else(clock::now, clock::of_stamp),
        })
    }
}

impl AsFd for Port {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
