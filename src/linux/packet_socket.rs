//! AF_PACKET sockets.

use std::io::{self, IoSliceMut};
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::{
    PACKET_ADD_MEMBERSHIP, PACKET_STATISTICS, PACKET_VNET_HDR, SOL_PACKET, packet_mreq,
    tpacket_stats,
};
use nix::sys::socket::{
    self, ControlMessageOwned, LinkAddr, MsgFlags, SockaddrLike, setsockopt, sockopt,
};
use nix::{getsockopt_impl, setsockopt_impl, sockopt_impl};
use socket2::{Domain, Socket, Type};

use super::Mac;
use super::bpf::{self, Op};

/// What is known of a frame besides its bytes.
pub(super) struct Arrival {
    /// How many bytes were kept.
    pub length: usize,
    pub sender: Mac,
    pub ethertype: u16,
    pub outgoing: bool,
    pub is_broadcast: bool,
    /// Since the epoch; zero unless stamps were asked for.
    pub stamp: Duration,
}

#[derive(derive_more::Deref)]
pub(super) struct PacketSocket(Socket);

impl PacketSocket {
    /// A socket that hears nothing until [`Self::listen`]. With `Type::RAW` frames start at the
    /// Ethernet header, and with `Type::DGRAM` after it.
    pub fn open(kind: Type) -> io::Result<Self> {
        Ok(Self(Socket::new(Domain::PACKET, kind.nonblocking(), None)?))
    }

    /// Puts a `virtio_net_hdr`, which tells of offloads, before each frame.
    pub fn report_offloads(&self) -> io::Result<()> {
        sockopt_impl!(VnetHeader, SetOnly, SOL_PACKET, PACKET_VNET_HDR, bool);
        Ok(setsockopt(&self.0, VnetHeader, &true)?)
    }

    /// Has a card pass up every group's frames, for as long as the socket lives.
    pub fn admit_all_groups(&self, device: u32) -> io::Result<()> {
        sockopt_impl!(
            Join,
            SetOnly,
            SOL_PACKET,
            PACKET_ADD_MEMBERSHIP,
            packet_mreq
        );
        let request = packet_mreq {
            mr_ifindex: device as libc::c_int,
            mr_type: libc::PACKET_MR_ALLMULTI as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        Ok(setsockopt(&self.0, Join, &request)?)
    }

    /// Replaces the filter in one step.
    pub fn filter(&self, program: &[Op]) -> io::Result<()> {
        self.0.attach_filter(&bpf::assemble(program))
    }

    /// Starts to hear a device's frames, before the IP layer does.
    pub fn listen(&self, device: u32, buffer_bytes: usize) -> io::Result<()> {
        reserve_receiving(&self.0, buffer_bytes)?;
        let address = link_address(device, libc::ETH_P_ALL as u16, Mac::default())?;
        Ok(socket::bind(self.0.as_raw_fd(), &address)?)
    }

    /// Fails with `WouldBlock` when no frame waits.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Arrival> {
        let mut parts = [IoSliceMut::new(buffer)];
        let mut space = [0; 64];
        let (fd, flags) = (self.0.as_raw_fd(), MsgFlags::empty());
        let message = socket::recvmsg::<LinkAddr>(fd, &mut parts, Some(&mut space), flags)?;
        let from = message.address.ok_or(io::ErrorKind::InvalidData)?;
        let stamp = message.cmsgs()?.find_map(|extra| match extra {
            ControlMessageOwned::ScmTimestampns(stamp) => Some(stamp.into()),
            _ => None,
        });
        Ok(Arrival {
            length: message.bytes,
            sender: Mac(from.addr().unwrap_or_default()),
            ethertype: u16::from_be(from.protocol()),
            outgoing: from.pkttype() == libc::PACKET_OUTGOING,
            is_broadcast: from.pkttype() == libc::PACKET_BROADCAST,
            stamp: stamp.unwrap_or_default(),
        })
    }

    /// Sends a frame from a `Type::DGRAM` socket, past routing, ARP and the firewall.
    pub fn send(&self, device: u32, to: Mac, ethertype: u16, bytes: &[u8]) -> io::Result<()> {
        let address = link_address(device, ethertype, to)?;
        socket::sendto(self.0.as_raw_fd(), bytes, &address, MsgFlags::empty())?;
        Ok(())
    }

    /// How many frames have found the buffer full since the last call.
    pub fn take_drops(&self) -> u32 {
        sockopt_impl!(Stats, GetOnly, SOL_PACKET, PACKET_STATISTICS, tpacket_stats);
        socket::getsockopt(&self.0, Stats).map_or(0, |counts| counts.tp_drops)
    }
}

fn link_address(device: u32, ethertype: u16, Mac([a, b, c, d, e, f]): Mac) -> io::Result<LinkAddr> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: ethertype.to_be(),
        sll_ifindex: device as libc::c_int,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 6,
        sll_addr: [a, b, c, d, e, f, 0, 0],
    };
    // SAFETY: the pointer is to a whole `sockaddr_ll`, which `from_raw` copies.
    let address = unsafe { LinkAddr::from_raw((&raw const address).cast(), None) };
    address.ok_or_else(|| io::ErrorKind::InvalidInput.into())
}

/// Sizes a receive buffer beyond the host's limit, or up to it in a container that forbids that.
pub(super) fn reserve_receiving(socket: &Socket, bytes: usize) -> io::Result<()> {
    setsockopt(socket, sockopt::RcvBufForce, &bytes).or_else(|_| socket.set_recv_buffer_size(bytes))
}

/// As [`reserve_receiving`], for a send buffer.
pub(super) fn reserve_sending(socket: &Socket, bytes: usize) -> io::Result<()> {
    setsockopt(socket, sockopt::SndBufForce, &bytes).or_else(|_| socket.set_send_buffer_size(bytes))
}
