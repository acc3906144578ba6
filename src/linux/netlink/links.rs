//! Network devices and their addresses.

use std::io;

use ipnet::IpNet;
use netlink_packet_core::Emitable;
use netlink_packet_route::address::{
    AddressAttribute, AddressHeader, AddressMessage, AddressScope,
};
use netlink_packet_route::link::{LinkFlags, LinkHeader, LinkLayerType};

use super::attributes::{Attributes, View};
use super::{Netlink, emit};
use crate::linux::Mac;

/// A network device as the kernel has it now.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Device {
    pub index: u32,
    pub name: String,
    /// None unless the device is like Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u32,
    /// It has been set up.
    pub up: bool,
    /// IFF_LOWER_UP. IFF_RUNNING comes up to a second late, and never on a card that a supplicant
    /// left dormant.
    pub carrier: bool,
}

/// One of the host's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    /// The index of its device.
    pub device: u32,
    pub network: IpNet,
    pub global: bool,
    /// The kernel is still checking that nobody else has it, or has found that somebody does.
    pub tentative: bool,
    /// It is a privacy address, or on its way out.
    pub passing: bool,
}

impl Netlink {
    pub fn devices(&mut self) -> io::Result<Vec<Device>> {
        self.dump(libc::RTM_GETLINK, &LinkHeader::default(), parse_device)
    }

    /// Sets a device up, with room for `queue` packets of `mtu` bytes.
    pub fn set_up(&mut self, index: u32, mtu: u32, queue: u32) -> io::Result<()> {
        let attributes = Attributes::new().u32(libc::IFLA_MTU, mtu);
        self.set_link(index, true, attributes.u32(libc::IFLA_TXQLEN, queue))
    }

    /// Sets the device called `name` up or down.
    pub fn set_state(&mut self, name: &str, up: bool) -> io::Result<()> {
        self.set_link(0, up, Attributes::new().text(libc::IFLA_IFNAME, name))
    }

    fn set_link(&mut self, index: u32, up: bool, attributes: Attributes) -> io::Result<()> {
        let mut header = LinkHeader::default();
        (header.index, header.change_mask) = (index, LinkFlags::Up);
        header.flags.set(LinkFlags::Up, up);
        self.change(libc::RTM_SETLINK, 0, attributes.after(&emit(&header)))
    }

    /// Each device's primary addresses come before its others.
    pub fn addresses(&mut self) -> io::Result<Vec<Address>> {
        self.dump(libc::RTM_GETADDR, &AddressMessage::default(), parse_address)
    }

    pub fn add_address(&mut self, device: u32, network: IpNet) -> io::Result<()> {
        self.put(libc::RTM_NEWADDR, address_message(device, network))
    }

    pub fn remove_address(&mut self, device: u32, network: IpNet) -> io::Result<()> {
        self.change(libc::RTM_DELADDR, 0, address_message(device, network))
    }
}

fn address_message(device: u32, network: IpNet) -> Vec<u8> {
    let mut message = AddressMessage::default();
    message.header.family = super::family(network.addr());
    message.header.index = device;
    message.header.prefix_len = network.prefix_len();
    if network.addr().is_loopback() {
        message.header.scope = AddressScope::Host;
    }
    message.attributes = vec![AddressAttribute::Local(network.addr())];
    emit(&message)
}

/// The crate's `LinkMessage` would bring in the parsers of every kind of device, any of which could
/// refuse a newer kernel's message.
fn parse_device(payload: &[u8]) -> Option<Device> {
    let header = LinkHeader::parse(payload).ok()?;
    let attributes = View(payload.get(header.buffer_len()..)?);
    let name = String::from_utf8_lossy(attributes.bytes(libc::IFLA_IFNAME)?);
    let is_ethernet = header.link_layer_type == LinkLayerType::Ether;
    let mac = attributes.bytes(libc::IFLA_ADDRESS).filter(|_| is_ethernet);
    Some(Device {
        index: header.index,
        name: name.trim_end_matches('\0').to_owned(),
        mac: mac.and_then(Mac::read),
        mtu: attributes.u32(libc::IFLA_MTU)?,
        up: header.flags.contains(LinkFlags::Up),
        carrier: header.flags.contains(LinkFlags::LowerUp),
    })
}

fn parse_address(payload: &[u8]) -> Option<Address> {
    let header = AddressHeader::parse(payload).ok()?;
    let view = View(payload.get(header.buffer_len()..)?);
    // Where both are given, IFA_ADDRESS is the far end of a point-to-point link.
    let own = view.ip(libc::IFA_LOCAL).or(view.ip(libc::IFA_ADDRESS))?;
    let has = |flags: u32| u32::from(header.flags.bits()) & flags != 0;
    Some(Address {
        tentative: has(libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED),
        // In IPv4, the first of these bits marks a secondary address.
        passing: own.is_ipv6() && has(libc::IFA_F_TEMPORARY | libc::IFA_F_DEPRECATED),
        device: header.index,
        network: IpNet::new(own, header.prefix_len).ok()?,
        global: header.scope == AddressScope::Universe,
    })
}
