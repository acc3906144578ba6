//! The control sniffer: a packet socket that learns neighbours' hardware addresses, which a UDP
//! socket can't tell, from the frames of control messages, ARP and neighbour discovery.
//!
//! Messages themselves come from the UDP socket, so that the kernel checks them and the host's
//! firewall has its say. A message's frame has always passed here first.

use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use socket2::Type;

use super::bpf::{self, Op};
use super::ip::{self, View, arp, ndp, v4, v6};
use super::packet_socket::PacketSocket;
use super::{CONTROL_PRIORITY, Mac, port};
use crate::wire::{Family, PORT};

/// Frames remembered while their messages wait in the UDP socket, and frames read in one turn.
pub(crate) const BACKLOG: usize = 1024;
/// The bytes of a message by which its frame is recognised.
const DIGEST_BYTES: usize = 256;
const KEEP_BYTES: usize = ip::HEAD_BYTES + DIGEST_BYTES;

/// A station has sent a frame in the name of an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Claim {
    pub address: IpAddr,
    pub mac: Mac,
    /// It is an ARP reply, or a neighbour advertisement.
    pub answer: bool,
}

struct SeenFrame {
    /// Its source, and its digest.
    message: (IpAddr, u32),
    mac: Mac,
}

pub(crate) struct ControlSniffer {
    socket: PacketSocket,
    device: u32,
    seen: VecDeque<SeenFrame>,
}

impl ControlSniffer {
    pub fn open(device: u32) -> io::Result<Self> {
        let socket = PacketSocket::open(Type::DGRAM)?;
        socket.set_priority(CONTROL_PRIORITY)?;
        socket.filter(&[
            Op::Word(bpf::ETHERTYPE),
            Op::IfEqual(v6::ETHERTYPE.into(), "v6"),
            Op::IfEqual(arp::ETHERTYPE.into(), "for us?"),
            Op::UnlessEqual(v4::ETHERTYPE.into(), "drop"),
            Op::Byte(v4::PROTOCOL_AT),
            Op::UnlessEqual(ip::UDP.into(), "drop"),
            Op::Half(v4::FRAGMENT_AT),
            Op::IfAnyBit(v4::OFFSET_MASK.into(), "drop"),
            Op::HeaderLengthToX(0),
            Op::Goto("udp"),
            Op::Mark("v6"),
            Op::ConstantToX(v6::HEADER as u32),
            Op::Byte(v6::PROTOCOL_AT),
            Op::IfEqual(ip::UDP.into(), "udp"),
            Op::UnlessEqual(v6::ICMP.into(), "drop"),
            Op::Byte(v6::HEADER as u32),
            Op::IfEqual(ndp::SOLICITATION.into(), "for us?"),
            Op::IfEqual(ndp::ADVERTISEMENT.into(), "for us?"),
            Op::Goto("drop"),
            Op::Mark("udp"),
            Op::HalfAfterX(2),
            Op::UnlessEqual(PORT.into(), "drop"),
            Op::Mark("for us?"),
            Op::Word(bpf::PACKET_TYPE),
            Op::IfEqual(libc::PACKET_OUTGOING.into(), "drop"),
            Op::IfEqual(libc::PACKET_OTHERHOST.into(), "drop"),
            Op::Word(bpf::HAS_VLAN_TAG),
            Op::UnlessEqual(0, "drop"),
            Op::Keep(KEEP_BYTES as u32),
            Op::Mark("drop"),
            Op::Keep(0),
        ])?;
        socket.listen(device, port::BUFFER_BYTES)?;
        Ok(Self {
            socket,
            device,
            seen: VecDeque::new(),
        })
    }

    /// Reads up to [`BACKLOG`] frames, and says whether more may wait.
    pub fn read(&mut self) -> (Vec<Claim>, bool) {
        let mut claims = Vec::new();
        let mut buffer = [0; KEEP_BYTES];
        for _ in 0..BACKLOG {
            let arrival = match self.socket.receive(&mut buffer) {
                Ok(arrival) => arrival,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return (claims, false),
                // The socket says once that its device went down, and works again when it is up.
                Err(_) => continue,
            };
            let bytes = buffer.get(..arrival.length).unwrap_or_default();
            if arrival.sender.is_unicast() {
                claims.extend(self.note(arrival.ethertype, arrival.sender, bytes));
            }
        }
        (claims, true)
    }

    fn note(&mut self, ethertype: u16, mac: Mac, bytes: &[u8]) -> Option<Claim> {
        let (address, answer) = if ethertype == arp::ETHERTYPE {
            arp::parse(bytes).map(|it| (it.sender.into(), it.reply))?
        } else if let Some(packet) = View::new(bytes).filter(|it| it.protocol() == ip::UDP) {
            let message = (
                packet.source(),
                digest(packet.body().get(ip::UDP_HEADER..)?),
            );
            if self.seen.len() == BACKLOG {
                self.seen.pop_front();
            }
            self.seen.push_back(SeenFrame { message, mac });
            (packet.source(), false)
        } else {
            let message = ndp::parse(View::new(bytes)?).filter(|it| it.reply)?;
            (message.target.into(), true)
        };
        Some(Claim {
            address,
            mac,
            answer,
        })
    }

    /// The station that sent a message, if its frame has been read.
    ///
    /// The content must match as well as the source. Otherwise a forged message, though refused,
    /// could lend its hardware address to a true one.
    pub fn take_sender(&mut self, source: IpAddr, message: &[u8]) -> Option<Mac> {
        let wanted = (source, digest(message));
        let position = self.seen.iter().position(|it| it.message == wanted)?;
        self.seen.remove(position).map(|frame| frame.mac)
    }

    /// Drops the frames whose messages the kernel or the firewall refused. For use when the UDP
    /// socket is empty; the newest few stay, as their messages may still be on the way to it.
    pub fn forget_unclaimed(&mut self) {
        self.seen.drain(..self.seen.len().saturating_sub(8));
    }

    /// Sends a sealed control message to a station, whatever the kernel holds for its address.
    pub fn tell(&self, own: IpAddr, to: (Mac, IpAddr), ttl: u8, message: &[u8]) -> io::Result<()> {
        let packet = ip::udp::control_packet(own, to.1, ttl, message);
        let packet = packet.ok_or(io::ErrorKind::InvalidInput)?;
        let ethertype = ip::ethertype(Family::of(own));
        self.socket.send(self.device, to.0, ethertype, &packet)
    }

    /// Asks the station `to` whether it has the address `target`, which its kernel answers.
    pub fn ask(&self, own: (Mac, IpAddr), to: Mac, target: IpAddr) -> io::Result<()> {
        let (ethertype, bytes) = match (own.1, target) {
            (IpAddr::V4(sender), IpAddr::V4(target)) => {
                (arp::ETHERTYPE, Some(arp::request(own.0, sender, target)))
            }
            (IpAddr::V6(sender), IpAddr::V6(target)) => {
                (v6::ETHERTYPE, ndp::request(own.0, sender, target))
            }
            _ => (0, None),
        };
        let bytes = bytes.ok_or(io::ErrorKind::InvalidInput)?;
        self.socket.send(self.device, to, ethertype, &bytes)
    }
}

fn digest(message: &[u8]) -> u32 {
    crc32fast::hash(&message[..message.len().min(DIGEST_BYTES)])
}

impl AsFd for ControlSniffer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
