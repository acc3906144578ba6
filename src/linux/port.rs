//! UDP port 654 on one interface, over IPv4.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{
    self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};

use super::CONTROL_PRIORITY;
use super::packet_socket::{reserve_receiving, reserve_sending};
use crate::wire::PORT;

/// DSCP class selector 6, network control.
const TYPE_OF_SERVICE: u32 = 0xc0;
/// Room for about a thousand messages each way.
pub(super) const BUFFER_BYTES: usize = 512 << 10;

/// The envelope of a message that has been read into a buffer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Envelope {
    pub source: IpAddr,
    pub ttl: u8,
    pub length: usize,
}

pub(crate) struct Port {
    socket: Socket,
    device: u32,
}

impl Port {
    pub fn open(device: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
        // With only one of these two, unicasts would follow a route or fall into the trap.
        socket.bind_device_by_index_v4(device.try_into().ok())?;
        setsockopt(&socket, sockopt::DontRoute, &true)?;
        socket.set_broadcast(true)?;
        setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        // In this order: setting the type of service resets the priority.
        socket.set_tos_v4(TYPE_OF_SERVICE)?;
        socket.set_priority(CONTROL_PRIORITY)?;
        reserve_receiving(&socket, BUFFER_BYTES)?;
        reserve_sending(&socket, BUFFER_BYTES)?;
        socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, PORT)).into())?;
        Ok(Self { socket, device })
    }

    /// Sends to a neighbour, or with no `to`, to everyone in range.
    pub fn send(&self, from: IpAddr, to: Option<IpAddr>, ttl: u8, bytes: &[u8]) -> io::Result<()> {
        let to = to.unwrap_or(Ipv4Addr::BROADCAST.into());
        let (IpAddr::V4(from), IpAddr::V4(to)) = (from, to) else {
            return Err(io::ErrorKind::Unsupported.into());
        };
        let origin = libc::in_pktinfo {
            ipi_ifindex: self.device as libc::c_int,
            ipi_spec_dst: libc::in_addr {
                s_addr: from.to_bits().to_be(),
            },
            ipi_addr: libc::in_addr { s_addr: 0 },
        };
        let ttl = libc::c_int::from(ttl.max(1));
        let extras = [
            ControlMessage::Ipv4PacketInfo(&origin),
            ControlMessage::Ipv4Ttl(&ttl),
        ];
        let to = SockaddrIn::from(SocketAddrV4::new(to, PORT));
        let parts = [IoSlice::new(bytes)];
        socket::sendmsg(
            self.socket.as_raw_fd(),
            &parts,
            &extras,
            MsgFlags::empty(),
            Some(&to),
        )?;
        Ok(())
    }

    /// The next message, if one waits.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<Envelope> {
        let mut parts = [IoSliceMut::new(buffer)];
        let mut space = [0; 64];
        let (fd, flags) = (self.socket.as_raw_fd(), MsgFlags::empty());
        let message =
            socket::recvmsg::<SockaddrIn>(fd, &mut parts, Some(&mut space), flags).ok()?;
        let ttl = message.cmsgs().ok()?.find_map(|extra| match extra {
            ControlMessageOwned::Ipv4Ttl(ttl) => u8::try_from(ttl).ok(),
            _ => None,
        });
        let source = message.address?.ip().into();
        Some(Envelope {
            source,
            ttl: ttl.unwrap_or(1),
            length: message.bytes,
        })
    }
}

impl AsFd for Port {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
