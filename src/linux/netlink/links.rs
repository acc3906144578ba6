//! Network devices and their addresses.

use std::io;

use ipnet::IpNet;
use netlink_packet_route::address::{AddressAttribute, AddressMessage, AddressScope};
use netlink_packet_route::link::{LinkFlags, LinkHeader, LinkLayerType};
use rtnetlink::packet_core::{
    DefaultNla, Emitable, NLM_F_CREATE, NLM_F_REPLACE, NlasIterator, Parseable, parse_u32,
};

use super::Netlink;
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

/// A link message with raw attributes. The crate's own type would bring in the parsers of every
/// kind of device, any of which could refuse a newer kernel's message.
pub(super) struct RawLink(pub LinkHeader, pub Vec<DefaultNla>);

impl Emitable for RawLink {
    fn buffer_len(&self) -> usize {
        self.0.buffer_len() + self.1.as_slice().buffer_len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        self.0.emit(buffer);
        self.1.as_slice().emit(&mut buffer[self.0.buffer_len()..]);
    }
}

impl Netlink {
    pub fn devices(&mut self) -> io::Result<Vec<Device>> {
        self.dump(libc::RTM_GETLINK, &LinkHeader::default(), parse_device)
    }

    /// Sets a device up, with room for `queue` packets of `mtu` bytes.
    pub fn set_up(&mut self, index: u32, mtu: u32, queue: u32) -> io::Result<()> {
        let (flags, change_mask) = (LinkFlags::Up, LinkFlags::Up);
        let header = LinkHeader {
            index,
            flags,
            change_mask,
            ..LinkHeader::default()
        };
        let attributes = [(libc::IFLA_MTU, mtu), (libc::IFLA_TXQLEN, queue)]
            .map(|(kind, value)| DefaultNla::new(kind, value.to_ne_bytes().into()));
        self.change(libc::RTM_SETLINK, 0, &RawLink(header, attributes.into()))
    }

    /// Each device's primary addresses come before its others.
    pub fn addresses(&mut self) -> io::Result<Vec<Address>> {
        self.dump(libc::RTM_GETADDR, &AddressMessage::default(), parse_address)
    }

    pub fn add_address(&mut self, device: u32, network: IpNet) -> io::Result<()> {
        let flags = NLM_F_CREATE | NLM_F_REPLACE;
        self.change(libc::RTM_NEWADDR, flags, &address_message(device, network))
    }

    pub fn remove_address(&mut self, device: u32, network: IpNet) -> io::Result<()> {
        self.change(libc::RTM_DELADDR, 0, &address_message(device, network))
    }
}

fn address_message(device: u32, network: IpNet) -> AddressMessage {
    let mut message = AddressMessage::default();
    message.header.family = super::family(network.addr());
    message.header.index = device;
    message.header.prefix_len = network.prefix_len();
    message
        .attributes
        .push(AddressAttribute::Local(network.addr()));
    message
}

fn parse_device(payload: &[u8]) -> Option<Device> {
    let header = LinkHeader::parse(payload).ok()?;
    let mut device = Device {
        index: header.index,
        up: header.flags.contains(LinkFlags::Up),
        carrier: header.flags.contains(LinkFlags::LowerUp),
        ..Device::default()
    };
    for attribute in NlasIterator::new(payload.get(header.buffer_len()..)?).map_while(Result::ok) {
        let value = attribute.value();
        match attribute.kind() {
            libc::IFLA_IFNAME => {
                device.name = String::from_utf8_lossy(value)
                    .trim_end_matches('\0')
                    .to_owned();
            }
            libc::IFLA_ADDRESS if header.link_layer_type == LinkLayerType::Ether => {
                device.mac = Mac::read(value);
            }
            libc::IFLA_MTU => device.mtu = parse_u32(value).ok()?,
            _ => {}
        }
    }
    Some(device)
}

fn parse_address(payload: &[u8]) -> Option<Address> {
    let message = AddressMessage::parse(payload).ok()?;
    let mut own = None;
    for attribute in &message.attributes {
        match attribute {
            // Where both are given, `Address` is the far end of a point-to-point link.
            AddressAttribute::Local(address) => own = Some(*address),
            AddressAttribute::Address(address) => own = own.or(Some(*address)),
            _ => {}
        }
    }
    let has = |flags: u32| u32::from(message.header.flags.bits()) & flags != 0;
    Some(Address {
        tentative: has(libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED),
        // In IPv4, the first of these bits marks a secondary address.
        passing: own?.is_ipv6() && has(libc::IFA_F_TEMPORARY | libc::IFA_F_DEPRECATED),
        device: message.header.index,
        network: IpNet::new(own?, message.header.prefix_len).ok()?,
        global: message.header.scope == AddressScope::Universe,
    })
}
