//! Multicast between this host, its subnets and the daemon. It needs no multicast routing in the
//! kernel: nftables turns a group's frames into TUN devices, and raw sockets bring packets back.

mod listeners;
mod members;
mod packet;
mod rules;

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::sync::LazyLock;

use ipnet::IpNet;
use socket2::Socket;
use tracing::{debug, warn};

use self::listeners::Listeners;
use self::members::Members;
pub(crate) use self::packet::Packet;
pub(crate) use self::rules::LOCAL_MARK;
use self::rules::SUBNET_MARK;
use super::Mac;
use super::injector::Injector;
use super::ip::View;
use super::netlink::Netlink;
use super::netlink::links::Device;
use super::nftables::{Family, Table};
use super::poller::{Poller, Source};
use super::tun::Tun;
use crate::multicast::{Reach, can_cross, link_groups};
use crate::time::Instant;

const TABLE: &str = "manetd-multicast";
const QUEUE_PACKETS: u32 = 1024;
const BUFFER_BYTES: usize = 512 << 10;
const ETHERNET_HEADER: usize = 14;

/// What is to be carried, and between which devices.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Plan {
    pub groups: Vec<IpAddr>,
    /// Of groups that go only where someone listens.
    pub prefixes: Vec<IpNet>,
    /// Broadcast addresses, each with its device if it belongs to one.
    pub broadcasts: Vec<(IpAddr, Option<u32>)>,
    pub meshes: Vec<Device>,
    pub subnets: Vec<Device>,
    /// The subnets' devices, each with the addresses from which it asks who listens.
    pub queriers: Vec<(u32, IpAddr)>,
    pub members_only: bool,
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

    /// None if `destination` isn't carried.
    pub fn reach(&self, destination: IpAddr) -> Option<Reach> {
        static OF_ONE_LINK: LazyLock<Vec<IpNet>> = LazyLock::new(link_groups);
        let is_in = |prefixes: &[IpNet]| prefixes.iter().any(|it| it.contains(&destination));
        if self.destinations().any(|it| it == destination) {
            return Some(Reach::Everywhere);
        }
        (is_in(&self.prefixes) && !is_in(&OF_ONE_LINK) && can_cross(destination))
            .then_some(Reach::Listeners)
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
    listeners: Listeners,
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
            listeners: Listeners::open(&[])?,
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
        let meshes = (plan.meshes.iter()).map(|it| rules::mesh(&it.name, plan, first));
        let subnets = plan.subnets.iter().zip(&self.redirects[1..]);
        let subnets = subnets.map(|(it, redirect)| rules::subnet(&it.name, plan, redirect.index));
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
        self.listeners = Listeners::open(&plan.queriers)?;
        self.plan.clone_from(plan);
        Ok(())
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The groups within the prefixes to which this host or a subnet listens.
    pub fn listening(&self) -> BTreeSet<IpAddr> {
        let devices = || self.plan.meshes.iter().chain(&self.plan.subnets);
        let joined = (self.members.all()).filter(|joined| devices().any(|it| it.index == joined.1));
        let all = joined.map(|it| it.0).chain(self.listeners.groups());
        all.filter(|&it| self.plan.reach(it) == Some(Reach::Listeners))
            .collect()
    }

    /// Reads which groups this host's programs have joined.
    pub fn read_members(&mut self, now: Instant) {
        if !self.plan.prefixes.is_empty() {
            self.members.refresh(now);
        }
    }

    /// Takes a frame from a redirect device that is no group's packet, and so a report of membership.
    pub fn take_report(&mut self, redirect: usize, frame: &[u8], now: Instant) {
        let subnet = (redirect.checked_sub(1)).and_then(|it| self.plan.subnets.get(it));
        let sender = frame.get(6..12).and_then(Mac::read);
        let report = frame.get(ETHERNET_HEADER..).and_then(View::new);
        match subnet.filter(|it| it.mac != sender).zip(report) {
            Some((subnet, report)) => {
                let carried = |group| self.plan.reach(group) == Some(Reach::Listeners);
                self.listeners.hear(subnet.index, report, carried, now);
            }
            None => self.read_members(now),
        }
    }

    /// A host has come to a subnet, and may not say by itself what it listens to.
    pub fn ask_subnets(&mut self) {
        self.listeners.ask_soon();
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.listeners.deadline()
    }

    pub fn on_timer(&mut self, now: Instant) {
        self.listeners.on_timer(now);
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
        Packet::new(bytes).filter(|packet| self.plan.reach(packet.group).is_some())
    }

    /// Sends a packet on every subnet that wants it, but the one that it is from.
    pub fn to_subnets(&self, from: Ingress, packet: Packet<'_>) {
        if self.plan.device_of(packet.group).is_some() {
            return;
        }
        let is_for_all = self.plan.reach(packet.group) == Some(Reach::Everywhere);
        for (place, device) in self.plan.subnets.iter().enumerate() {
            if ![Ingress::Subnet(place), Ingress::Host(Some(place))].contains(&from)
                && (is_for_all || self.listeners.has(packet.group, device.index))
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
