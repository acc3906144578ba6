//! Multicast between this host, its subnets and the daemon. It needs no multicast routing in the
//! kernel: nftables turns a group's frames into TUN devices, and raw sockets bring packets back.

mod members;
mod packet;
mod rules;

use std::io;
use std::net::IpAddr;

use socket2::Socket;
use tracing::{debug, warn};

use self::members::Members;
pub(crate) use self::packet::Packet;
use self::rules::{LOCAL_MARK, SUBNET_MARK};
use super::Mac;
use super::injector::Injector;
use super::netlink::Netlink;
use super::netlink::links::Device;
use super::nftables::{Family, Table};
use super::poller::{Poller, Source};
use super::tun::Tun;
use crate::time::Instant;

const TABLE: &str = "manetd-multicast";
const QUEUE_PACKETS: u32 = 1024;
const BUFFER_BYTES: usize = 512 << 10;
const ETHERNET_HEADER: usize = 14;

/// What is to be carried, and between which devices.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Plan {
    pub groups: Vec<IpAddr>,
    /// Broadcast addresses, each with its device if it belongs to one.
    pub broadcasts: Vec<(IpAddr, Option<u32>)>,
    pub meshes: Vec<Device>,
    pub subnets: Vec<Device>,
    /// The mesh has a key.
    pub closed: bool,
}

impl Plan {
    pub fn destinations(&self) -> impl Iterator<Item = IpAddr> {
        (self.groups.iter().copied()).chain(self.broadcasts.iter().map(|it| it.0))
    }

    /// Those that mean the same on a subnet as on the mesh.
    pub fn on_every_link(&self) -> impl Iterator<Item = IpAddr> {
        self.destinations()
            .filter(|&it| self.device_of(it).is_none())
    }

    fn device_of(&self, destination: IpAddr) -> Option<u32> {
        self.broadcasts.iter().find(|it| it.0 == destination)?.1
    }
}

/// Where a packet has come from. A subnet is given by its place in the plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ingress {
    Mesh,
    /// A program on this host, which sent it to the mesh or else to this subnet.
    Host(Option<usize>),
    Subnet(usize),
}

/// A TUN device. The first takes what is sent to the mesh, and each further one a subnet's frames.
struct Redirect {
    device: Tun,
    index: u32,
}

impl Redirect {
    fn open(number: usize, netlink: &mut Netlink, poller: &Poller) -> io::Result<Self> {
        let name = format!("manetcast{number}");
        let device = Tun::open(&name)?;
        // Otherwise it would get a route to all groups. The file is missing without IPv6.
        let _ = std::fs::write(format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6"), "1");
        let index = nix::net::if_::if_nametoindex(&*name)?;
        netlink.set_up(index, u16::MAX.into(), QUEUE_PACKETS)?;
        poller.watch(&device, Source::Multicast)?;
        Ok(Self { device, index })
    }
}

/// All of it ends with this value, or with the process.
pub(crate) struct MulticastIo {
    /// What the kernel has been set up for.
    plan: Plan,
    table: Table,
    redirects: Vec<Redirect>,
    /// The daemon's own memberships, by group and device.
    joined: Vec<((IpAddr, u32), Socket)>,
    members: Members,
    injector: Injector,
}

impl MulticastIo {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            plan: Plan::default(),
            table: Table::open(Family::Netdev, TABLE)?,
            redirects: Vec::new(),
            joined: Vec::new(),
            members: Members::default(),
            injector: Injector::with(BUFFER_BYTES, Some([LOCAL_MARK, SUBNET_MARK]))?,
        })
    }

    /// Sets the kernel up for `plan`, unless it is so already. `devices` are all that exist.
    pub fn follow(
        &mut self,
        plan: &Plan,
        devices: &[Device],
        netlink: &mut Netlink,
        poller: &Poller,
    ) -> io::Result<()> {
        let works = |own: &Redirect| devices.iter().any(|it| it.index == own.index && it.up);
        let working = self.redirects.iter().take_while(|it| works(it)).count();
        let needed = 1 + plan.subnets.len();
        if *plan == self.plan && working == needed {
            return Ok(());
        }
        // Until all has gone well, nothing is carried and the next call starts again.
        self.plan = Plan::default();
        self.redirects.truncate(working.min(needed));
        for number in self.redirects.len()..needed {
            self.redirects
                .push(Redirect::open(number, netlink, poller)?);
        }
        let (groups, first) = (&plan.groups, self.redirects[0].index);
        let (all, shared) = (
            Vec::from_iter(plan.destinations()),
            Vec::from_iter(plan.on_every_link()),
        );
        let meshes = (plan.meshes.iter()).map(|it| rules::mesh(&it.name, &all, first, plan.closed));
        let subnets = plan.subnets.iter().zip(&self.redirects[1..]);
        let subnets =
            subnets.map(|(it, redirect)| rules::subnet(&it.name, &shared, redirect.index));
        let chains: Vec<_> = meshes.chain(subnets).flatten().collect();
        self.table.set(&chains)?;

        // The new ones come first, so that the subnets hear of no leaving.
        let mut joined = Vec::new();
        for (device, &group) in
            (plan.subnets.iter()).flat_map(|it| groups.iter().map(move |group| (it, group)))
        {
            match members::join(group, device.index) {
                Ok(socket) => joined.push(((group, device.index), socket)),
                Err(error) => warn!("can't join {group} on {}: {error}", device.name),
            }
        }
        (self.joined, self.members) = (joined, Members::default());
        self.plan.clone_from(plan);
        Ok(())
    }

    pub fn redirects(&self) -> usize {
        self.redirects.len()
    }

    /// The next frame in a redirect device, if one waits. An error means that
    /// someone has deleted the device.
    pub fn read<'a>(&self, redirect: usize, buffer: &'a mut [u8]) -> io::Result<Option<&'a [u8]>> {
        self.redirects[redirect].device.read(buffer)
    }

    /// The packet in a frame from a redirect device, with its ingress and its sender, if it is to
    /// be carried.
    pub fn classify<'a>(
        &self,
        redirect: usize,
        frame: &'a [u8],
    ) -> Option<(Ingress, Mac, Packet<'a>)> {
        let packet = self.accept(frame.get(ETHERNET_HEADER..)?)?;
        let sender = Mac::read(&frame[6..12])?;
        let Some(subnet) = redirect.checked_sub(1) else {
            return Some((Ingress::Host(None), sender, packet));
        };
        let mut own = self.plan.meshes.iter().chain(&self.plan.subnets);
        if self.plan.subnets.get(subnet)?.mac == Some(sender) {
            Some((Ingress::Host(Some(subnet)), sender, packet))
        } else {
            // Two of this host's devices may be on one switch.
            let is_own = own.any(|it| it.mac == Some(sender));
            (!is_own).then_some((Ingress::Subnet(subnet), sender, packet))
        }
    }

    /// The packet in `bytes`, if it is sound and for one of the groups.
    pub fn accept<'a>(&self, bytes: &'a [u8]) -> Option<Packet<'a>> {
        Packet::new(bytes).filter(|packet| self.plan.destinations().any(|it| it == packet.group))
    }

    /// Sends a packet on every subnet but the one that it is from.
    pub fn to_subnets(&self, from: Ingress, packet: Packet<'_>) {
        if self.plan.device_of(packet.group).is_some() {
            return;
        }
        for (place, device) in self.plan.subnets.iter().enumerate() {
            if ![Ingress::Subnet(place), Ingress::Host(Some(place))].contains(&from)
                && let Err(error) = self.injector.to_link(packet, device)
            {
                debug!("can't send multicast on {}: {error}", device.name);
            }
        }
    }

    /// Hands a packet to this host's members. It arrives on one device only, since an ordinary
    /// socket gets what arrives on any: the first that has members, its own subnet before the mesh.
    pub fn deliver(&mut self, from: Ingress, packet: Packet<'_>, now: Instant) {
        let (meshes, subnets) = (&self.plan.meshes, &self.plan.subnets);
        let home = match from {
            // The kernel has seen to it.
            Ingress::Host(_) => return,
            Ingress::Subnet(place) => subnets.get(place),
            Ingress::Mesh => None,
        };
        let mut devices = home.into_iter().chain(meshes).chain(subnets);
        let own = |device: &Device| {
            let key = (packet.group, device.index);
            self.joined.iter().filter(|it| it.0 == key).count()
        };
        let chosen = match meshes.len() + subnets.len() {
            1 => None,
            _ if !packet.group.is_multicast() => meshes
                .iter()
                .find(|it| Some(it.index) == self.plan.device_of(packet.group)),
            _ => self.members.first(packet.group, devices.clone(), own, now),
        };
        if let Some(device) = chosen.or(devices.next()) {
            match self.injector.to_host(packet, device) {
                Err(error) if error.raw_os_error() == Some(libc::EPERM) => warn!(
                    "this host's firewall drops multicast for {} on {}: allow it in and out",
                    packet.group, device.name
                ),
                Err(error) => debug!("can't deliver multicast on {}: {error}", device.name),
                Ok(()) => {}
            }
        }
    }
}
