//! One mesh interface: its sockets, and what has been learnt through them.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use tracing::warn;

use ipnet::IpNet;

use super::binding::{Binding, Tables, Wanted};
use super::duplicates::Duplicates;
use crate::control::{DuplicateAddress, InterfaceReport, InterfaceState};
use crate::daemon::error::Error;
use crate::daemon::host::kernel::Kernel;
use crate::daemon::log::{debug_if_failed, warn_throttled};
use crate::engine::Recipient;
use crate::linux::Mac;
use crate::linux::capture::DataCapture;
use crate::linux::neighbors::Neighbors;
use crate::linux::netlink::Netlink;
use crate::linux::netlink::links::Device;
use crate::linux::poller::{Poller, Source};
use crate::linux::port::{Envelope, Port};
use crate::linux::sniffer::ControlSniffer;
use crate::stack::Message;
use crate::time::Instant;
use crate::wire::{Family, PerFamily};

/// What the control sniffer has shown of an address.
#[derive(Clone, Copy, PartialEq)]
pub enum Sighting {
    /// It is this interface's, and another station has used it.
    Duplicate(IpAddr),
    /// It is a neighbour's, whose kernel has answered a probe.
    Answered(IpAddr),
    /// This host's kernel has asked who has it.
    Solicited(IpAddr),
}

/// An interface that has had an address. It keeps its place when the device or the address goes.
pub struct Interface {
    name: String,
    bindings: PerFamily<Binding>,
    /// None while there is no such device.
    attachment: Option<Attachment>,
    neighbors: Neighbors,
    duplicates: Duplicates,
    /// Each at most once, until they are taken.
    sightings: Vec<Sighting>,
}

/// The sockets on one device. They outlast its going down, but not its removal.
struct Attachment {
    index: u32,
    mac: Mac,
    mtu: u32,
    ports: PerFamily<Port>,
    sniffer: ControlSniffer,
    capture: DataCapture,
}

impl Attachment {
    fn open(device: &Device, keep_whole: bool, poller: &Poller) -> Result<Self, Error> {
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
    fn open_port(&mut self, name: &str, family: Family, poller: &Poller) -> Result<(), Error> {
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
}

impl Interface {
    pub fn new(name: String) -> Self {
        Self {
            name,
            bindings: PerFamily::default(),
            attachment: None,
            neighbors: Neighbors::default(),
            duplicates: Duplicates::default(),
            sightings: Vec::new(),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn binding(&self, family: Family) -> Option<Binding> {
        self.bindings[family]
    }

    pub fn device(&self) -> Option<u32> {
        Some(self.attachment.as_ref()?.index)
    }

    pub fn mtu(&self) -> Option<u32> {
        Some(self.attachment.as_ref()?.mtu)
    }

    pub fn mac(&self) -> Option<Mac> {
        Some(self.attachment.as_ref()?.mac)
    }

    pub fn neighbors(&self) -> &Neighbors {
        &self.neighbors
    }

    pub(super) fn neighbors_mut(&mut self) -> &mut Neighbors {
        &mut self.neighbors
    }

    pub fn capture_deadline(&self) -> Option<Instant> {
        self.attachment.as_ref()?.capture.deadline()
    }

    /// The data capture, and the table that names its frames' stations.
    pub fn capture(&mut self) -> Option<(&mut DataCapture, &Neighbors)> {
        Some((&mut self.attachment.as_mut()?.capture, &self.neighbors))
    }

    /// Follows the device and its addresses. Returns whether either has changed.
    pub(super) fn reconcile(
        &mut self,
        tables: &Tables,
        preferred: Option<IpNet>,
        keep_whole: bool,
        kernel: &mut Kernel,
    ) -> Result<bool, Error> {
        let device = tables.named(&self.name);
        let before = self.bindings.clone();
        (self.bindings.iter_mut()).for_each(|it| it.state = InterfaceState::Missing);
        (self.attachment).take_if(|it| device.is_none_or(|device| device.index != it.index));
        let Some(device) = device else {
            return Ok(false);
        };

        let is_new = self.attachment.is_none();
        let attachment = match &mut self.attachment {
            Some(attachment) => attachment,
            none => none.insert(Attachment::open(device, keep_whole, &kernel.poller)?),
        };
        attachment.mac = device.mac.unwrap_or(attachment.mac);
        attachment.mtu = device.mtu;
        attachment.capture.keep_whole(keep_whole);

        let preferred = preferred.filter(|&it| tables.on(device).any(|own| own.network == it));
        for family in Family::ALL {
            let last = before[family];
            let preferred = preferred.filter(|it| family.has(it.addr()));
            let wanted = Wanted {
                network: preferred.or(last.map(|it| it.network)),
                source: last.map(|it| it.source),
            };
            // IPv6 addresses go down with their device.
            let state = match device.up {
                true => InterfaceState::NoAddress,
                false => InterfaceState::Down,
            };
            let binding = tables.binding(device, family, wanted);
            self.bindings[family] = binding.or(last.map(|last| Binding { state, ..last }));
        }
        if self.bindings[Family::V4].is_some() {
            kernel.sysctls.relay_ipv4(&self.name)?;
        }
        if self.bindings[Family::V6].is_some() {
            attachment.open_port(&self.name, Family::V6, &kernel.poller)?;
            kernel.sysctls.relay_ipv6(&self.name)?;
        }
        let has_changed = is_new || self.bindings != before;
        if has_changed {
            self.look_for_duplicate();
        }
        Ok(has_changed)
    }

    /// Its sockets and the source of its control messages, if frames of `family` can be sent.
    fn usable(&self, family: Family) -> Option<(&Attachment, IpAddr)> {
        let binding =
            self.bindings[family].filter(|binding| binding.state == InterfaceState::Up)?;
        Some((self.attachment.as_ref()?, binding.source))
    }

    /// The index of its device, if it can reach a neighbour with this address.
    pub fn device_for(&self, neighbor: IpAddr) -> Option<u32> {
        Some(self.usable(Family::of(neighbor))?.0.index)
    }

    pub(super) fn send(&self, message: &Message) {
        let Some((attachment, source)) = self.usable(message.family) else {
            return;
        };
        let Some(port) = &attachment.ports[message.family] else {
            return;
        };
        let set_urgent = |urgent| {
            if message.is_data() {
                debug_if_failed("set a priority", port.set_urgent(message.family, urgent));
            }
        };
        let Message { ttl, bytes, .. } = message;
        set_urgent(false);
        let result = match (message.to, message.station) {
            (Recipient::Neighbor(to), Some(mac)) => {
                (attachment.sniffer).tell(source, (Mac(mac), to.address), *ttl, bytes)
            }
            (Recipient::Neighbor(to), None) => port.send(source, Some(to.address), *ttl, bytes),
            (Recipient::Broadcast(_), _) => port.send(source, None, *ttl, bytes),
        };
        set_urgent(true);
        match result {
            Err(error) if error.raw_os_error() == Some(libc::EPERM) => {
                warn_throttled(format_args!(
                    "this host's firewall drops control messages on {}: allow UDP port 654 in and out",
                    self.name
                ))
            }
            result => debug_if_failed("send a control message", result),
        }
    }

    /// Reads a control message into `buffer`, if one waits.
    pub fn receive(&self, family: Family, buffer: &mut [u8]) -> Option<Envelope> {
        self.attachment.as_ref()?.ports[family]
            .as_ref()?
            .receive(buffer)
    }

    /// What the sniffer has shown since the last call, and whether more may wait. `emptied` says
    /// that the ports have no more messages.
    pub(super) fn take_sightings(
        &mut self,
        emptied: bool,
        own: &[Mac],
        now: Instant,
    ) -> (Vec<Sighting>, bool) {
        if emptied && let Some(attachment) = &mut self.attachment {
            attachment.sniffer.forget_unclaimed();
        }
        let unfinished = self.read_sniffer(own, now);
        let mut sightings = std::mem::take(&mut self.sightings);
        if let Some(attachment) = &mut self.attachment {
            sightings.extend(attachment.sniffer.sought.drain(..).map(Sighting::Solicited));
        }
        (sightings, unfinished)
    }

    /// Reads the ARP and control frames that have arrived. `own` are this host's stations.
    /// Returns whether more may wait.
    fn read_sniffer(&mut self, own: &[Mac], now: Instant) -> bool {
        let Some(attachment) = &mut self.attachment else {
            return false;
        };
        let mac = attachment.mac;
        let (claims, unfinished) = attachment.sniffer.read();
        for claim in claims.into_iter().filter(|it| !own.contains(&it.mac)) {
            let address = claim.address;
            let sighting = if self.bindings.iter().any(|it| it.source == address) {
                if self.duplicates.shared(address, [mac, claim.mac], now) {
                    warn!(
                        "duplicate address: the station {} on {} also has this node's address, \
                         {address}. Give one of the two another",
                        claim.mac, self.name
                    );
                    // So that the other node finds out too.
                    debug_if_failed(
                        "send ARP",
                        attachment.sniffer.ask((mac, address), claim.mac, address),
                    );
                }
                Sighting::Duplicate(address)
            } else if claim.answer && self.neighbors.mac(address) == Some(claim.mac) {
                Sighting::Answered(address)
            } else {
                continue;
            };
            if !self.sightings.contains(&sighting) {
                self.sightings.push(sighting);
            }
        }
        unfinished
    }

    pub(super) fn sender(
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

    pub(super) fn learn(&mut self, address: IpAddr, mac: Mac, now: Instant) {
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

    pub(super) fn refresh_arp(&mut self, address: IpAddr, netlink: &mut Netlink, now: Instant) {
        if let Some(index) = self.device_for(address)
            && let Some(mac) = self.neighbors.take_refresh(address, now)
        {
            debug_if_failed(
                "enter a neighbour",
                netlink.set_neighbor(index, address, mac),
            );
        }
    }

    pub(super) fn probe(&self, address: IpAddr) {
        if let Some((attachment, source)) = self.usable(Family::of(address))
            && let Some(to) = self.neighbors.mac(address)
        {
            let own = (attachment.mac, source);
            debug_if_failed(
                "probe a neighbour",
                attachment.sniffer.ask(own, to, address),
            );
        }
    }

    /// Asks whether another station has our address, in the way that leaves others' tables alone
    /// (RFC 5227, 2.1.1). For IPv6 the kernel does that.
    fn look_for_duplicate(&self) {
        if let Some((attachment, own)) = self.usable(Family::V4) {
            let nobody = (attachment.mac, Ipv4Addr::UNSPECIFIED.into());
            debug_if_failed(
                "send ARP",
                attachment.sniffer.ask(nobody, Mac::BROADCAST, own),
            );
        }
    }

    pub fn duplicates(&self, now: Instant) -> Vec<DuplicateAddress> {
        self.duplicates.report(&self.name, now)
    }

    pub fn report(&self) -> InterfaceReport {
        let attachment = self.attachment.as_ref();
        let states = self.bindings.iter().map(|binding| binding.state);
        let addresses: Vec<_> = self
            .bindings
            .iter()
            .map(|binding| binding.network)
            .collect();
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
