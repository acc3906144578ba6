//! One mesh interface: its sockets, and what has been learnt through them.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use tracing::warn;

use super::duplicates::Duplicates;
use super::error::Error;
use super::log::shrug;
use super::side::Side;
use crate::control::{InterfaceReport, InterfaceState};
use crate::linux::Mac;
use crate::linux::capture::DataCapture;
use crate::linux::neighbors::Neighbors;
use crate::linux::netlink::Netlink;
use crate::linux::netlink::links::Device;
use crate::linux::poller::{Poller, Source};
use crate::linux::port::Port;
use crate::linux::sniffer::ControlSniffer;
use crate::time::Instant;
use crate::wire::{Family, PerFamily};

/// An interface that has had an address. It keeps its place when the device or the address goes.
pub(super) struct Interface {
    pub name: String,
    pub sides: PerFamily<Side>,
    /// None while there is no such device.
    pub attachment: Option<Attachment>,
    pub neighbors: Neighbors,
    pub duplicates: Duplicates,
    /// Neighbours whose kernels have answered a probe, and that the engine has yet to hear of.
    pub answered: Vec<IpAddr>,
    /// Its address, if another station has used that since this was last taken.
    pub contested: Option<IpAddr>,
}

/// The sockets on one device. They outlast its going down, but not its removal.
pub(super) struct Attachment {
    pub index: u32,
    pub mac: Mac,
    pub mtu: u32,
    pub ports: PerFamily<Port>,
    pub sniffer: ControlSniffer,
    pub capture: DataCapture,
}

impl Attachment {
    pub fn open(device: &Device, keep_whole: bool, poller: &Poller) -> Result<Self, Error> {
        let index = device.index;
        let mac = device
            .mac
            .ok_or_else(|| Error::NotEthernet(device.name.clone()))?;
        // The control sniffer comes first, so that no message arrives without its frame.
        let sniffer =
            ControlSniffer::open(index).map_err(Error::trying_to("open a packet socket"))?;
        let capture = DataCapture::open(index, keep_whole, poller)
            .map_err(Error::trying_to("capture traffic"))?;
        let watched = poller.watch(&sniffer, Source::Sniffer);
        watched.map_err(Error::trying_to("watch a socket"))?;
        let mut attachment = Self {
            index,
            mac,
            mtu: device.mtu,
            ports: PerFamily::default(),
            sniffer,
            capture,
        };
        // Even on an IPv6-only node: `manetctl` knows the daemon as the holder of this port.
        attachment.open_port(&device.name, Family::V4, poller)?;
        Ok(attachment)
    }

    /// Does nothing if the port is open.
    pub fn open_port(&mut self, name: &str, family: Family, poller: &Poller) -> Result<(), Error> {
        if self.ports[family].is_none() {
            let port = Port::open(self.index, family).map_err(|cause| match cause.kind() {
                io::ErrorKind::AddrInUse => Error::PortInUse(name.to_owned()),
                _ => Error::trying_to("open the protocol's UDP port")(cause),
            })?;
            let watched = poller.watch(&port, Source::Port);
            watched.map_err(Error::trying_to("watch a socket"))?;
            self.ports[family] = Some(port);
        }
        Ok(())
    }

    /// Sends a control message to a neighbour, or with no `to`, to everyone in range.
    pub fn send(&self, from: IpAddr, to: Option<IpAddr>, ttl: u8, bytes: &[u8]) -> io::Result<()> {
        let port = self.ports[Family::of(from)].as_ref();
        (port.ok_or(io::ErrorKind::NotConnected)?).send(from, to, ttl, bytes)
    }
}

impl Interface {
    pub fn new(name: String) -> Self {
        Self {
            name,
            sides: PerFamily::default(),
            attachment: None,
            neighbors: Neighbors::default(),
            duplicates: Duplicates::default(),
            answered: Vec::new(),
            contested: None,
        }
    }

    /// Its sockets and the source of its control messages, if frames of `family` can be sent.
    pub fn usable(&self, family: Family) -> Option<(&Attachment, IpAddr)> {
        let side = self.sides[family].filter(|side| side.state == InterfaceState::Up)?;
        Some((self.attachment.as_ref()?, side.source))
    }

    /// The index of its device, if it can reach a neighbour with this address.
    pub fn device_for(&self, neighbor: IpAddr) -> Option<u32> {
        Some(self.usable(Family::of(neighbor))?.0.index)
    }

    /// Reads the ARP and control frames that have arrived. `own` are this host's stations.
    /// Returns whether more may wait.
    pub fn read_sniffer(&mut self, own: &[Mac], now: Instant) -> bool {
        let Some(attachment) = &mut self.attachment else {
            return false;
        };
        let mac = attachment.mac;
        let (claims, unfinished) = attachment.sniffer.read();
        for claim in claims.into_iter().filter(|it| !own.contains(&it.mac)) {
            let address = claim.address;
            if self.sides.iter().any(|side| side.source == address) {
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
                        attachment.sniffer.ask((mac, address), claim.mac, address),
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
            .sniffer
            .take_sender(source, bytes)
            .or_else(|| {
                self.read_sniffer(own, now);
                self.attachment.as_mut()?.sniffer.take_sender(source, bytes)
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
        if let Some(index) = self.device_for(address)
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
        if let Some((attachment, source)) = self.usable(Family::of(address))
            && let Some(to) = self.neighbors.mac(address)
        {
            let own = (attachment.mac, source);
            shrug(
                "probe a neighbour",
                attachment.sniffer.ask(own, to, address),
            );
        }
    }

    /// Asks whether another station has our address, in the way that leaves others' tables alone
    /// (RFC 5227, 2.1.1). For IPv6 the kernel does that.
    pub fn look_for_duplicate(&self) {
        if let Some((attachment, own)) = self.usable(Family::V4) {
            let nobody = (attachment.mac, Ipv4Addr::UNSPECIFIED.into());
            shrug(
                "send ARP",
                attachment.sniffer.ask(nobody, Mac::BROADCAST, own),
            );
        }
    }

    pub fn report(&self) -> InterfaceReport {
        let attachment = self.attachment.as_ref();
        let states = self.sides.iter().map(|side| side.state);
        let addresses: Vec<_> = self.sides.iter().map(|side| side.network).collect();
        InterfaceReport {
            name: self.name.clone(),
            state: states.min().unwrap_or(InterfaceState::Missing),
            address: addresses.first().copied(),
            addresses,
            mac: attachment.map(|attachment| attachment.mac.to_string()),
            sampling: attachment.is_some_and(|attachment| attachment.capture.is_shedding()),
        }
    }
}
