//! A packet socket on a subnet's device: it shows who is there, and speaks ARP to them.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsFd, BorrowedFd};

use socket2::Type;

use super::Mac;
use super::bpf::{self, Op};
use super::ip::{View, arp, v4};
use super::packet_socket::PacketSocket;

const BUFFER_BYTES: usize = 128 << 10;
const KEEP_BYTES: usize = 60;
/// With more stations to leave out than this, only ARP is passed.
pub(crate) const MOST_MUTED: usize = 256;

/// What a station has sent.
pub(crate) enum Sign {
    Arp {
        message: arp::Message,
        is_broadcast: bool,
    },
    /// Any other frame, with its IPv4 source if it has one.
    Frame(Option<IpAddr>),
}

pub(crate) struct Hotspot {
    socket: PacketSocket,
    device: u32,
    mac: Mac,
}

impl Hotspot {
    pub fn open(device: u32, mac: Mac) -> io::Result<Self> {
        let socket = PacketSocket::open(Type::DGRAM)?;
        let hotspot = Self {
            socket,
            device,
            mac,
        };
        hotspot.mute(&[])?;
        hotspot.socket.listen(device, BUFFER_BYTES)?;
        Ok(hotspot)
    }

    /// Leaves out all that these stations send but ARP.
    pub fn mute(&self, stations: &[Mac]) -> io::Result<()> {
        let keep = Op::Keep(KEEP_BYTES as u32);
        let mut program = vec![
            Op::Word(bpf::PACKET_TYPE),
            Op::IfEqual(libc::PACKET_OUTGOING.into(), "drop"),
            Op::Word(bpf::HAS_VLAN_TAG),
            Op::UnlessEqual(0, "drop"),
            Op::Word(bpf::ETHERTYPE),
            Op::UnlessEqual(arp::ETHERTYPE.into(), "other"),
            keep,
            Op::Mark("drop"),
            Op::Keep(0),
            Op::Mark("other"),
            Op::Word(bpf::SENDER),
        ];
        for &Mac([.., a, b, c, d]) in stations.iter().take(MOST_MUTED) {
            let station = u32::from_be_bytes([a, b, c, d]);
            program.extend([
                Op::UnlessEqual(station, "next"),
                Op::Keep(0),
                Op::Mark("next"),
            ]);
        }
        program.push(if stations.len() < MOST_MUTED {
            keep
        } else {
            Op::Keep(0)
        });
        self.socket.filter(&program)
    }

    /// The next frame, if one waits.
    pub fn read(&self) -> Option<(Mac, Sign)> {
        let mut buffer = [0; KEEP_BYTES];
        let arrival = self.socket.receive(&mut buffer).ok()?;
        let (bytes, is_broadcast) = (buffer.get(..arrival.length)?, arrival.is_broadcast);
        let sign = match (arrival.ethertype, arp::parse(bytes)) {
            (arp::ETHERTYPE, Some(message)) => Sign::Arp {
                message,
                is_broadcast,
            },
            (v4::ETHERTYPE, _) => Sign::Frame(View::new(bytes).map(View::source)),
            _ => Sign::Frame(None),
        };
        Some((arrival.sender, sign))
    }

    /// Asks in the name of `sender`. A station takes a question about that very address as news.
    pub fn ask(&self, to: Mac, sender: Ipv4Addr, target: Ipv4Addr) -> io::Result<()> {
        let question = arp::request(self.mac, sender, target);
        self.socket.send(self.device, to, arp::ETHERTYPE, &question)
    }

    /// Answers a question as if this device had the address.
    pub fn answer(&self, asker: Mac, question: &arp::Message) -> io::Result<()> {
        let answer = arp::reply(self.mac, question.target, (asker, question.sender));
        self.socket
            .send(self.device, asker, arp::ETHERTYPE, &answer)
    }
}

impl AsFd for Hotspot {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
