//! The tunnel device, and the part of a route that leads into it.
//!
//! It is VXLAN-GPE with the far end in each route. Unlike IPIP it has ports, so flows spread over
//! the mesh's paths, and one device serves both families. In a closed mesh it is WireGuard.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::link::LinkHeader;

use super::attributes::{self, Attributes};
use super::{Netlink, emit};
use crate::linux::ip::{self, View, octets};

pub(crate) const NAME: &str = "manet-tunnel";
pub(crate) const PORT: u16 = 4790;
const VXLAN_HEADER: usize = 8;
/// Where the network identifier's three bytes are, counted from the UDP header.
pub(crate) const ID_AT: u32 = 12;
/// What it adds to a packet, over IPv6.
pub(crate) const OVERHEAD: u32 = (ip::v6::HEADER + ip::UDP_HEADER + VXLAN_HEADER) as u32;

// From the kernel's if_link.h, lwtunnel.h, if_tunnel.h and ethtool.h.
const VXLAN_LEARNING: u16 = 7;
const VXLAN_PORT: u16 = 15;
const VXLAN_COLLECT_METADATA: u16 = 25;
const VXLAN_GPE: u16 = 27;
const ENCAP_TYPE: u16 = 21;
const ENCAP: u16 = 22;
const ENCAP_IP: u16 = 2;
const ENCAP_IP6: u16 = 4;
const ID: u16 = 1;
const DESTINATION: u16 = 2;
const SOURCE: u16 = 3;
const TTL: u16 = 4;
const FLAGS: u16 = 6;
const WITH_CHECKSUM: u16 = 0x0001;
/// A cached route would pin every flow to one next hop.
const WITHOUT_CACHE: u16 = 0x2000;
const ETHTOOL_SET_TX_CHECKSUM: u32 = 0x17;

/// How a route wraps its packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Encapsulation {
    pub id: u32,
    pub from: IpAddr,
    pub to: IpAddr,
}

impl Encapsulation {
    /// The attributes of a route.
    pub(super) fn encode(self) -> Attributes {
        let (kind, flags) = match self.to {
            IpAddr::V4(_) => (ENCAP_IP, WITHOUT_CACHE),
            IpAddr::V6(_) => (ENCAP_IP6, WITHOUT_CACHE | WITH_CHECKSUM),
        };
        let parts = Attributes::new()
            .bytes(ID, &u64::from(self.id).to_be_bytes())
            .bytes(DESTINATION, &octets(self.to))
            .bytes(SOURCE, &octets(self.from))
            .bytes(TTL, &[64])
            .bytes(FLAGS, &flags.to_be_bytes());
        Attributes::new()
            .bytes(ENCAP_TYPE, &kind.to_ne_bytes())
            .nested(ENCAP, parts)
    }

    /// Finds it among a route's attributes.
    pub(super) fn decode(attributes: &[u8]) -> Option<Self> {
        let parts = attributes::View(attributes).nested(ENCAP);
        Some(Self {
            id: u64::from_be_bytes(parts.array(ID)?) as u32,
            from: parts.ip(SOURCE)?,
            to: parts.ip(DESTINATION)?,
        })
    }
}

/// The packet inside one of the tunnel's.
pub(crate) fn unwrap(packet: View<'_>) -> Option<View<'_>> {
    let is_tunnel = packet.protocol() == ip::UDP && packet.ports() as u16 == PORT;
    let inner = packet.body().get(ip::UDP_HEADER + VXLAN_HEADER..);
    View::new(inner.filter(|_| is_tunnel)?)
}

impl Netlink {
    /// Makes the device, which is down.
    pub fn add_tunnel(&mut self) -> io::Result<()> {
        let settings = Attributes::new()
            .bytes(VXLAN_LEARNING, &[0])
            .bytes(VXLAN_PORT, &PORT.to_be_bytes())
            .bytes(VXLAN_COLLECT_METADATA, &[1])
            .flag(VXLAN_GPE);
        let kind = Attributes::new()
            .text(libc::IFLA_INFO_KIND, "vxlan")
            .nested(libc::IFLA_INFO_DATA, settings);
        self.add_device(kind)?;
        finish_packets_first()
    }

    pub fn add_wireguard(&mut self) -> io::Result<()> {
        self.add_device(Attributes::new().text(libc::IFLA_INFO_KIND, "wireguard"))
    }

    fn add_device(&mut self, kind: Attributes) -> io::Result<()> {
        let link = Attributes::new()
            .text(libc::IFLA_IFNAME, NAME)
            .nested(libc::IFLA_LINKINFO, kind);
        let link = link.after(&emit(&LinkHeader::default()));
        self.change(libc::RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, link)
    }

    /// Its routes go with it.
    pub fn remove_device(&mut self, index: u32) -> io::Result<()> {
        let header = LinkHeader {
            index,
            ..LinkHeader::default()
        };
        self.change(libc::RTM_DELLINK, 0, emit(&header))
    }
}

/// Turns the device's offloads off, so that a packet is cut up and has its checksum before it is
/// wrapped. Otherwise the data capture could neither cache it nor name it as the next hop does.
fn finish_packets_first() -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    let mut command = [ETHTOOL_SET_TX_CHECKSUM, 0];
    let mut request = crate::linux::tun::request_about(NAME);
    request.ifr_ifru.ifru_data = (&raw mut command).cast();
    // SAFETY: the call reads one `ifreq` and the `ethtool_value` that it points to. Both outlive
    // it.
    let code = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    Ok(nix::Error::result(code).map(drop)?)
}
