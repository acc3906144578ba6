//! Hearing and forging IPv4 packets on a lab's medium, as anyone in radio range could.

use std::io::{ErrorKind, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Result;
use nix::libc;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

use crate::node::{INTERFACE, Node};

const ETHERNET_HEADER: usize = 14;
const HEADERS: usize = 28;
const UDP: u8 = 17;
const CONTROL_PORT: u16 = 654;

/// A UDP datagram with its IPv4 header, which has no options.
#[derive(Clone, Debug)]
pub struct RawUdp(Vec<u8>);

impl RawUdp {
    /// A broadcast on manetd's port.
    pub fn control(source: Ipv4Addr, ttl: u8, payload: &[u8]) -> Self {
        // The kernel fills in the length and the checksum of the IP header.
        let header = [0x45, 0, 0, 0, 0, 0, 0, 0, ttl, UDP, 0, 0];
        let udp = [CONTROL_PORT, CONTROL_PORT, payload.len() as u16 + 8, 0].map(u16::to_be_bytes);
        let addresses = [source, Ipv4Addr::BROADCAST].map(|it| it.octets());
        Self(
            [
                &header,
                addresses.as_flattened(),
                udp.as_flattened(),
                payload,
            ]
            .concat(),
        )
    }

    /// The whole packet.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// What follows the UDP header.
    pub fn payload(&self) -> &[u8] {
        &self.0[HEADERS..]
    }

    /// The IP source.
    pub fn source(&self) -> Ipv4Addr {
        self.address(12)
    }

    /// The IP destination.
    pub fn destination(&self) -> Ipv4Addr {
        self.address(16)
    }

    fn address(&self, at: usize) -> Ipv4Addr {
        std::array::from_fn(|byte| self.0[at + byte]).into()
    }

    /// The time to live.
    pub fn ttl(&self) -> u8 {
        self.0[8]
    }

    /// Whether it is for manetd's port.
    pub fn is_control(&self) -> bool {
        self.0[22..24] == CONTROL_PORT.to_be_bytes()
    }

    /// The packet as a relay passes it on.
    pub fn relayed(mut self) -> Self {
        self.0[8] = self.0[8].saturating_sub(1);
        self
    }
}

/// Hears the UDP that reaches one node, whatever that node's kernel makes of it.
pub struct Sniffer(Socket);

impl Sniffer {
    /// Starts to listen.
    pub fn open(node: &Node) -> Result<Self> {
        let ipv4 = Protocol::from(i32::from((libc::ETH_P_IP as u16).to_be()));
        let open = || {
            Ok(Socket::new(
                Domain::PACKET,
                Type::RAW.nonblocking(),
                Some(ipv4),
            )?)
        };
        let socket = node.netns().enter(open)?;
        setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20))?;
        Ok(Self(socket))
    }

    /// The next packet that waits, after the address of the node whose radio sent it.
    pub fn receive(&self) -> Result<Option<(Ipv4Addr, RawUdp)>> {
        let mut frame = [0; 2048];
        loop {
            let length = match (&self.0).read(&mut frame) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                other => other?,
            };
            // See `Node::mac`.
            if let [_, _, _, _, _, _, 2, 0, a, b, c, d, ..] = frame
                && let Some(packet) = frame.get_mut(ETHERNET_HEADER..length)
                && packet.len() >= HEADERS
                && (packet[0], packet[9]) == (0x45, UDP)
            {
                // A veth leaves the checksum unfinished. Zero means that there is none.
                packet[26..HEADERS].fill(0);
                return Ok(Some(([a, b, c, d].into(), RawUdp(packet.to_vec()))));
            }
        }
    }
}

impl AsFd for Sniffer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Sends packets with any source from one node's radio.
pub struct Forger(Socket);

impl Forger {
    /// Opens the socket.
    pub fn open(node: &Node) -> Result<Self> {
        node.netns().enter(|| {
            let raw = Protocol::from(libc::IPPROTO_RAW);
            let socket = Socket::new(Domain::IPV4, Type::RAW, Some(raw))?;
            socket.bind_device(Some(INTERFACE.as_bytes()))?;
            socket.set_broadcast(true)?;
            Ok(Self(socket))
        })
    }

    /// Sends a broadcast, or a packet for a neighbour.
    pub fn send(&self, packet: &RawUdp) -> Result<()> {
        self.send_via(packet.destination(), packet)
    }

    /// Hands a packet to a neighbour.
    pub fn send_via(&self, neighbor: Ipv4Addr, packet: &RawUdp) -> Result<()> {
        let to = SocketAddr::from((neighbor, 0));
        self.0.send_to(packet.bytes(), &to.into())?;
        Ok(())
    }
}
