//! One mesh interface: its sockets, and what has been learnt through them.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use tracing::warn;

use super::binding::{Binding, Tables, is_mesh};
use super::duplicates::Duplicates;
use crate::control::{DuplicateAddress, InterfaceReport, InterfaceState};
use crate::daemon::error::{Attempt, Error};
use crate::daemon::host::kernel::{Kernel, watch};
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
use crate::stack::{Message, Protocol};
use crate::time::Instant;
use crate::wire::{Family, PerFamily};

/// What the control sniffer has shown of an address.
#[derive(Clone, Copy, PartialEq)]
pub enum Sighting {
    /// It is this interface's, and another station has used it.
    Duplicate(IpAddr),
    /// It is a neighbour's, whose kernel has answered a probe.
    Answered(IpAddr),
}

/// An interface that has had an address. It keeps its place when the device or the address goes.
#[derive(Default)]
pub struct Interface {
    name: String,
    bindings: PerFamily<Binding>,
    /// None while there is no such device.
    attachment: Option<Attachment>,
    pub(super) neighbors: Neighbors,
    /// The hardware addresses of all this host's mesh interfaces.
    pub(super) own_macs: Vec<Mac>,
    duplicates: Duplicates,
    /// Each at most once, until they are taken.
    sightings: Vec<Sighting>,
}

/// The sockets on one device. They outlast its going down, but not its removal.
struct Attachment {
    device: Device,
    mac: Mac,
    ports: PerFamily<Port>,
    sniffer: ControlSniffer,
    capture: DataCapture,
}

impl Attachment {
    fn open(device: &Device, keep_whole: bool, poller: &Poller) -> Result<Self, Error> {
        let index = device.index;
        let not_ethernet = || Error::NotEthernet(device.name.clone());
        let mut attachment = Self {
            device: device.clone(),
            mac: device.mac.ok_or_else(not_ethernet)?,
            ports: PerFamily::default(),
            // The control sniffer comes first, so that no message arrives without its frame.
            sniffer: ControlSniffer::open(index).trying_to("open a packet socket")?,
            capture: DataCapture::open(index, keep_whole, poller).trying_to("capture traffic")?,
        };
        watch(poller, &attachment.sniffer, Source::Sniffer)?;
        // Even on an IPv6-only node: `manetctl` knows the daemon as the holder of this port.
        attachment.open_port(Family::V4, poller)?;
        Ok(attachment)
    }

    /// Does nothing if the port is open.
    fn open_port(&mut self, family: Family, poller: &Poller) -> Result<(), Error> {
        if self.ports[family].is_none() {
            let port =
                Port::open(self.device.index, family).map_err(|cause| match cause.kind() {
                    io::ErrorKind::AddrInUse => Error::PortInUse(self.device.name.clone()),
                    _ => Error::failed_to("open the protocol's UDP port", cause),
                })?;
            watch(poller, &port, Source::Port)?;
            self.ports[family] = Some(port);
        }
        Ok(())
    }
}

impl Interface {
    pub fn new(name: String) -> Self {
        Self {
            name,
            ..Self::default()
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn binding(&self, family: Family) -> Option<Binding> {
        self.bindings[family]
    }

    pub fn device(&self) -> Option<&Device> {
        Some(&self.attachment.as_ref()?.device)
    }

    pub fn neighbors(&self) -> &Neighbors {
        &self.neighbors
    }

    pub fn capture_deadline(&self) -> Option<Instant> {
        self.attachment.as_ref()?.capture.deadline()
    }

    /// The data capture, and the table that names its frames' stations.
    pub fn capture(&mut self) -> Option<(&mut DataCapture, &Neighbors)> {
        Some((&mut self.attachment.as_mut()?.capture, &self.neighbors))
    }

    /// Follows the device and its addresses. Returns whether either has changed.
    pub(super) fn follow(
        &mut self,
        tables: &Tables,
        preferred: Option<IpNet>,
        keep_whole: bool,
        poller: &Poller,
    ) -> Result<bool, Error> {
        let device = tables.named(&self.name);
        let before = self.bindings.clone();
        (self.bindings.iter_mut()).for_each(|it| it.state = InterfaceState::Missing);
        (self.attachment).take_if(|it| device.is_none_or(|device| device.index != it.device.index));
        let Some(device) = device else {
            return Ok(false);
        };

        let is_new = self.attachment.is_none();
        let attachment = match &mut self.attachment {
            Some(attachment) => attachment,
            none => none.insert(Attachment::open(device, keep_whole, poller)?),
        };
        attachment.mac = device.mac.unwrap_or(attachment.mac);
        attachment.device.clone_from(device);
        attachment.capture.keep_whole(keep_whole);

        let preferred =
            preferred.filter(|&it| tables.on(device.index).any(|own| own.network == it));
        for family in Family::ALL {
            let last = before[family];
            let preferred = preferred.filter(|it| family.has(it.addr()));
            // IPv6 addresses go down with their device.
            let state = match device.up {
                true => InterfaceState::NoAddress,
                false => InterfaceState::Down,
            };
            let binding = tables.binding(device, family, preferred, last);
            if let (None, None, Some(first)) = (last, preferred, binding) {
                self.mention_choice(tables, device, first.network);
            }
            self.bindings[family] = binding.or(last.map(|last| Binding { state, ..last }));
        }
        let has_changed = is_new || self.bindings != before;
        if has_changed {
            self.look_for_duplicate();
        }
        Ok(has_changed)
    }

    /// Only one IPv4 prefix of an interface is routed, and nothing says which is the mesh's.
    fn mention_choice(&self, tables: &Tables, device: &Device, chosen: IpNet) {
        let all = tables.on(device.index).filter(|it| it.global);
        let mut others = all
            .map(|it| it.network)
            .filter(|it| is_mesh(*it) && !chosen.contains(it));
        if let Some(other) = others.find(|it| it.addr().is_ipv4() && chosen.addr().is_ipv4()) {
            warn!(
                "{} has addresses in several networks, and the mesh uses the first, {chosen}. If it \
                 should use {other}, add `--address {other}`",
                self.name
            );
        }
    }

    /// Makes the host a relay for each family that has an address here. This is apart from
    /// [`Self::follow`], which sees a change only once, so that a failure can't hide one.
    pub(super) fn equip(&mut self, kernel: &mut Kernel) -> Result<(), Error> {
        let Some(attachment) = &mut self.attachment else {
            return Ok(());
        };
        if self.bindings[Family::V4].is_some() {
            kernel.sysctls.relay_ipv4(&self.name)?;
        }
        if self.bindings[Family::V6].is_some() {
            attachment.open_port(Family::V6, &kernel.poller)?;
            kernel.sysctls.relay_ipv6(&self.name)?;
        }
        Ok(())
    }

    /// Its sockets and the source of its control messages, if frames of `family` can be sent.
    fn usable(&self, family: Family) -> Option<(&Attachment, IpAddr)> {
        let binding = self.bindings[family].filter(|it| it.state == InterfaceState::Up)?;
        Some((self.attachment.as_ref()?, binding.source))
    }

    /// Its device, if it can reach a neighbour with this address.
    pub fn device_for(&self, neighbor: IpAddr) -> Option<&Device> {
        Some(&self.usable(Family::of(neighbor))?.0.device)
    }

    pub fn send(&mut self, message: &Message, netlink: &mut Netlink, now: Instant) {
        if let Recipient::Neighbor(to) = message.to
            && message.protocol != Protocol::Authentication
        {
            self.refresh_arp(to.address, netlink, now);
        }
        let Some((attachment, source)) = self.usable(message.family) else {
            return;
        };
        let Some(port) = &attachment.ports[message.family] else {
            return;
        };
        let set_urgent = |urgent| {
            if message.can_wait {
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
        let port = self.attachment.as_ref()?.ports[family].as_ref()?;
        port.receive(buffer)
    }

    /// What the sniffer has shown since the last call, and whether more may wait. `emptied` says
    /// that the ports have no more messages.
    pub fn take_sightings(&mut self, emptied: bool, now: Instant) -> (Vec<Sighting>, bool) {
        if emptied && let Some(attachment) = &mut self.attachment {
            attachment.sniffer.forget_unclaimed();
        }
        let unfinished = self.read_sniffer(now);
        (std::mem::take(&mut self.sightings), unfinished)
    }

    /// Reads the ARP and control frames that have arrived. Returns whether more may wait.
    fn read_sniffer(&mut self, now: Instant) -> bool {
        let Some(attachment) = &mut self.attachment else {
            return false;
        };
        let mac = attachment.mac;
        let (claims, unfinished) = attachment.sniffer.read();
        for claim in claims.iter().filter(|it| !self.own_macs.contains(&it.mac)) {
            let address = claim.address;
            let sighting = if self.bindings.iter().any(|it| it.source == address) {
                if self.duplicates.shared(address, [mac, claim.mac], now) {
                    warn!(
                        "duplicate address: the station {} on {} also has this node's address, \
                         {address}. Give one of the two another",
                        claim.mac, self.name
                    );
                    // So that the other node finds out too.
                    let asked = attachment.sniffer.ask((mac, address), claim.mac, address);
                    debug_if_failed("send ARP", asked);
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

    /// The station that sent a message which has just been read.
    pub fn sender(&mut self, source: IpAddr, bytes: &[u8], now: Instant) -> Option<Mac> {
        let take = |it: &mut Self| it.attachment.as_mut()?.sniffer.take_sender(source, bytes);
        take(self).or_else(|| {
            self.read_sniffer(now);
            take(self)
        })
    }

    /// Takes `mac` for a neighbour's, on the word of a message that a protocol has accepted.
    pub fn learn(&mut self, address: IpAddr, mac: Mac, now: Instant) {
        self.note_sender(address, mac, now);
        self.neighbors.learn(address, mac, now);
    }

    /// The station `mac` has sent a control message from `address`.
    pub fn note_sender(&mut self, address: IpAddr, mac: Mac, now: Instant) {
        let before = self
            .duplicates
            .last_station(address)
            .or(self.neighbors.mac(address));
        if let Some(before) = before.filter(|&it| it != mac)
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
        if let Some(index) = self.device_for(address).map(|it| it.index)
            && let Some(mac) = self.neighbors.take_refresh(address, now)
        {
            let entered = netlink.set_neighbor(index, address, mac);
            debug_if_failed("enter a neighbour", entered);
        }
    }

    /// Asks a neighbour's kernel for a sign of life.
    pub fn probe(&self, address: IpAddr) {
        if let Some((attachment, source)) = self.usable(Family::of(address))
            && let Some(to) = self.neighbors.mac(address)
        {
            let asked = attachment
                .sniffer
                .ask((attachment.mac, source), to, address);
            debug_if_failed("probe a neighbour", asked);
        }
    }

    /// Asks whether another station has our address, in the way that leaves others' tables alone
    /// (RFC 5227, 2.1.1). For IPv6 the kernel does that.
    fn look_for_duplicate(&self) {
        if let Some((attachment, own)) = self.usable(Family::V4) {
            let nobody = (attachment.mac, Ipv4Addr::UNSPECIFIED.into());
            let asked = attachment.sniffer.ask(nobody, Mac::BROADCAST, own);
            debug_if_failed("send ARP", asked);
        }
    }

    pub fn duplicates(&self, now: Instant) -> Vec<DuplicateAddress> {
        self.duplicates.report(&self.name, now)
    }

    pub fn report(&self) -> InterfaceReport {
        let attachment = self.attachment.as_ref();
        let states = self.bindings.iter().map(|binding| binding.state);
        let addresses: Vec<_> = self.bindings.iter().map(|it| it.network).collect();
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
