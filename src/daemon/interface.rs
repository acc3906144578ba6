//! One mesh interface: its sockets, and what has been learnt through them.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use tracing::warn;

use super::duplicates::Duplicates;
use super::error::Error;
use super::log::shrug;
use crate::control::{InterfaceReport, InterfaceState};
use crate::linux::Mac;
use crate::linux::neighbors::Neighbors;
use crate::linux::netlink::Netlink;
use crate::linux::netlink::links::{Address, Device};
use crate::linux::poller::{Poller, Source};
use crate::linux::port::Port;
use crate::linux::tap::Tap;
use crate::linux::witness::Witness;
use crate::time::Instant;

/// An interface that has had an address. It keeps its place when the device or the address goes.
pub(super) struct Interface {
    pub name: String,
    /// Its address and the mesh prefix, as last seen.
    pub network: IpNet,
    pub state: InterfaceState,
    /// None while there is no such device.
    pub attachment: Option<Attachment>,
    pub neighbors: Neighbors,
    pub duplicates: Duplicates,
    /// Neighbours whose kernels have answered ARP, and that the engine has yet to hear of.
    pub answered: Vec<IpAddr>,
    /// Its address, if another station has used that since this was last taken.
    pub contested: Option<IpAddr>,
}

/// The sockets on one device. They outlast its going down, but not its removal.
pub(super) struct Attachment {
    pub index: u32,
    pub mac: Mac,
    pub mtu: u32,
    pub port: Port,
    pub witness: Witness,
    pub tap: Tap,
}

impl Attachment {
    pub fn open(device: &Device, keep_whole: bool, poller: &Poller) -> Result<Self, Error> {
        let index = device.index;
        let mac = device
            .mac
            .ok_or_else(|| Error::NotEthernet(device.name.clone()))?;
        // The witness comes first, so that no message arrives without its frame.
        let witness = Witness::open(index).map_err(Error::trying_to("open a packet socket"))?;
        let port = Port::open(index).map_err(|cause| match cause.kind() {
            io::ErrorKind::AddrInUse => Error::PortInUse(device.name.clone()),
            _ => Error::trying_to("open the protocol's UDP port")(cause),
        })?;
        let tap = Tap::open(index, keep_whole, poller).map_err(Error::trying_to("tap traffic"))?;
        let watched = poller
            .watch(&port, Source::Port)
            .and(poller.watch(&witness, Source::Witness));
        watched.map_err(Error::trying_to("watch a socket"))?;
        Ok(Self {
            index,
            mac,
            mtu: device.mtu,
            port,
            witness,
            tap,
        })
    }
}

/// Finds the device called `name`, and its mesh address: `last` if it still has that, or its first.
pub(super) fn locate<'a>(
    name: &str,
    last: Option<IpNet>,
    devices: &'a [Device],
    addresses: &[Address],
) -> Result<(&'a Device, IpNet), Error> {
    let Some(device) = devices.iter().find(|device| device.name == name) else {
        let fit = devices.iter().filter(|device| device.mac.is_some()).take(8);
        let mut others = fit
            .map(|device| &*device.name)
            .collect::<Vec<_>>()
            .join(", ");
        if others.is_empty() {
            others.push_str("see `ip link`");
        }
        return Err(Error::NoSuchInterface {
            name: name.to_owned(),
            others,
        });
    };
    if device.mac.is_none() {
        return Err(Error::NotEthernet(name.to_owned()));
    }
    let has_room = |network: IpNet| network.prefix_len() + 1 < network.max_prefix_len();
    let best = (addresses
        .iter()
        .filter(|address| address.device == device.index))
    .min_by_key(|it| (Some(it.network) != last, !has_room(it.network), !it.global));
    match best {
        None => Err(Error::NoAddress(name.to_owned())),
        Some(&Address { network, .. }) if has_room(network) => Ok((device, network)),
        Some(&Address { network, .. }) => Err(Error::NoRoom {
            name: name.to_owned(),
            network,
        }),
    }
}

impl Interface {
    pub fn new(name: String, network: IpNet) -> Self {
        Self {
            name,
            network,
            state: InterfaceState::Missing,
            attachment: None,
            neighbors: Neighbors::default(),
            duplicates: Duplicates::default(),
            answered: Vec::new(),
            contested: None,
        }
    }

    /// Its sockets, if frames can be sent.
    pub fn usable(&self) -> Option<&Attachment> {
        self.attachment
            .as_ref()
            .filter(|_| self.state == InterfaceState::Up)
    }

    /// Reads the ARP and control frames that have arrived. `own` are this host's stations.
    /// Returns whether more may wait.
    pub fn read_witness(&mut self, own: &[Mac], now: Instant) -> bool {
        let Some(attachment) = &mut self.attachment else {
            return false;
        };
        let (mac, address) = (attachment.mac, self.network.addr());
        let (claims, unfinished) = attachment.witness.read();
        for claim in claims.into_iter().filter(|it| !own.contains(&it.mac)) {
            if claim.address == address {
                self.contested = Some(address);
                if self.duplicates.shared(address, [mac, claim.mac], now) {
                    warn!(
                        "duplicate address: the station {} on {} also has this node's address, \
                         {address}. Give one of the two another",
                        claim.mac, self.name
                    );
                    // So that the other node finds out too.
                    shrug(
                        "send ARP",
                        attachment.witness.ask((mac, address), claim.mac, address),
                    );
                }
            } else if claim.answer
                && self.neighbors.mac(claim.address) == Some(claim.mac)
                && !self.answered.contains(&claim.address)
            {
                self.answered.push(claim.address);
            }
        }
        unfinished
    }

    /// The station that sent a message which has just been read from the port.
    pub fn sender(
        &mut self,
        source: IpAddr,
        bytes: &[u8],
        own: &[Mac],
        now: Instant,
    ) -> Option<Mac> {
        self.attachment
            .as_mut()?
            .witness
            .take_sender(source, bytes)
            .or_else(|| {
                self.read_witness(own, now);
                self.attachment.as_mut()?.witness.take_sender(source, bytes)
            })
    }

    /// Takes `mac` for the neighbour's, on the word of a message that the engine has accepted.
    pub fn learn(&mut self, address: IpAddr, mac: Mac, now: Instant) {
        if let Some(before) = self.neighbors.learn(address, mac, now)
            && self.duplicates.moved(address, before, mac, now)
        {
            warn!(
                "duplicate address: the stations {before} and {mac} on {} both have {address}. \
                 Give one of the two another",
                self.name
            );
        }
    }

    /// Sees to it that the kernel can send to a known neighbour without asking by ARP.
    pub fn spare_arp(&mut self, address: IpAddr, netlink: &mut Netlink, now: Instant) {
        if let Some(index) = self.usable().map(|attachment| attachment.index)
            && let Some(mac) = self.neighbors.take_refresh(address, now)
        {
            shrug(
                "enter a neighbour",
                netlink.set_neighbor(index, address, mac),
            );
        }
    }

    /// Asks a neighbour's kernel for a sign of life.
    pub fn probe(&self, address: IpAddr) {
        if let (Some(attachment), Some(to)) = (self.usable(), self.neighbors.mac(address)) {
            let own = (attachment.mac, self.network.addr());
            shrug("send ARP", attachment.witness.ask(own, to, address));
        }
    }

    /// Asks whether another station has our address, in the way that leaves others' tables alone
    /// (RFC 5227, 2.1.1).
    pub fn look_for_duplicate(&self) {
        if let Some(attachment) = self.usable() {
            let nobody = (attachment.mac, Ipv4Addr::UNSPECIFIED.into());
            shrug(
                "send ARP",
                attachment
                    .witness
                    .ask(nobody, Mac::BROADCAST, self.network.addr()),
            );
        }
    }

    pub fn report(&self) -> InterfaceReport {
        let attachment = self.attachment.as_ref();
        InterfaceReport {
            name: self.name.clone(),
            state: self.state,
            address: Some(self.network),
            mac: attachment.map(|attachment| attachment.mac.to_string()),
            sampling: attachment.is_some_and(|attachment| attachment.tap.is_shedding()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(last: Option<&str>, networks: &[&str]) -> String {
        let mac = Some(Mac([2; 6]));
        let devices = [Device {
            index: 3,
            name: "wlan0".into(),
            mac,
            ..Device::default()
        }];
        let address = |text: &&str| Address {
            device: 3,
            network: text.parse().unwrap(),
            global: !text.starts_with("169.254"),
        };
        let addresses: Vec<_> = networks.iter().map(address).collect();
        locate(
            "wlan0",
            last.map(|last| last.parse().unwrap()),
            &devices,
            &addresses,
        )
        .map_or_else(
            |error| error.to_string(),
            |(_, network)| network.to_string(),
        )
    }

    #[test]
    fn the_mesh_address_is_the_one_in_use_or_the_first_global_one_with_a_prefix() {
        let all = [
            "169.254.1.1/16",
            "10.9.9.9/32",
            "10.77.0.1/16",
            "10.78.0.1/16",
        ];
        assert_eq!(choose(None, &all), "10.77.0.1/16");
        assert_eq!(choose(Some("10.78.0.1/16"), &all), "10.78.0.1/16");
        assert_eq!(choose(Some("10.78.0.1/16"), &all[..3]), "10.77.0.1/16");
        assert!(choose(None, &all[1..2]).contains("no room"));
        assert!(choose(None, &[]).contains("has no IPv4 address"));
    }
}
