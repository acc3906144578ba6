//! Multicast joined to the host.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use tracing::{debug, info, warn};

use super::Stack;
use super::error::{Attempt, Error};
use super::host::Host;
use super::host::interfaces::binding::Tables;
use super::log::{debug_if_failed, warn_throttled};
use crate::config::Config;
use crate::linux::clock;
use crate::linux::ip::is_link_local;
use crate::linux::multicast::{Ingress, MulticastIo, Plan};
use crate::linux::netlink::Netlink;
use crate::linux::netlink::groups::GroupRoute;
use crate::linux::netlink::links::Device;
use crate::linux::no_route::halves;
use crate::multicast::{Admission, Reach, Report};
use crate::time::Instant;

/// The longest packet, and its Ethernet header.
const FRAME_BYTES: usize = (1 << 16) + 64;

#[derive(Default)]
pub struct Multicast {
    /// None with no groups. The stack relays for others even then.
    io: Option<MulticastIo>,
    frame: Vec<u8>,
    /// The routes that are wanted. None until those of a killed daemon have been looked for.
    routes: Option<Vec<GroupRoute>>,
    /// What the log has last said is carried.
    logged: String,
    /// The names of the subnets' devices.
    subnets: Vec<String>,
    /// The groups that the stack has been told to fetch.
    listening: BTreeSet<IpAddr>,
}

impl Multicast {
    /// Brings the kernel and the stack into line with the configuration and the interfaces.
    pub fn reconcile(
        &mut self,
        config: &Config,
        host: &mut Host,
        stack: &mut Stack,
    ) -> Result<(), Error> {
        let mtu = host.interfaces.least_mtu().unwrap_or(0);
        stack.limit_multicast(config.multicast.rate, mtu as usize);
        let (netlink, poller) = (&mut host.kernel.netlink, &host.kernel.poller);

        let groups = &config.multicast.groups;
        let mut plan = Plan {
            groups: groups.iter().filter_map(|it| it.address()).collect(),
            prefixes: IpNet::aggregate(&groups.iter().flat_map(|it| it.prefixes()).collect()),
            members_only: config.is_for_members(),
            ..Plan::default()
        };
        if groups.is_empty() && !config.multicast.broadcast {
            self.io = None;
        } else {
            let tables = Tables::read(netlink, &[])?;
            let names = host.interfaces.iter().map(|it| it.name());
            plan.meshes = names.filter_map(|it| tables.named(it).cloned()).collect();
            plan.subnets = tables.subnets(&config.networks.announce, &config.interfaces);
            if !plan.prefixes.is_empty() {
                plan.queriers = queriers(&plan.subnets, &tables);
            }
            if config.multicast.broadcast {
                plan.broadcasts = broadcasts(&plan.meshes, &tables);
            }
            let io = match &mut self.io {
                Some(io) => io,
                none => none.insert(MulticastIo::open().map_err(explain)?),
            };
            (io.follow(&plan, &tables.devices, netlink, poller)).map_err(explain)?;
            io.read_members(clock::now());
        }
        self.log(&plan);
        self.follow_listeners(stack);

        let device = plan.meshes.iter().find(|it| it.up).map(|it| it.index);
        // Each device has an IPv6 route to all groups already, which the halves outrank.
        let prefixes = plan.prefixes.iter().flat_map(|&it| match it.prefix_len() {
            ..=8 => halves(it).collect(),
            _ => vec![it],
        });
        let all = plan.on_every_link().map(IpNet::from).chain(prefixes);
        let wanted = all.filter_map(|it| Some((it, device?)));
        self.set_routes(wanted.collect(), netlink)
            .trying_to("route a multicast group")
    }

    fn follow_listeners(&mut self, stack: &mut Stack) {
        let mut listening = BTreeSet::new();
        if let Some(io) = &self.io {
            // Another node may have a prefix where this one names the group.
            listening.extend(io.listening().iter().chain(&io.plan().groups));
        }
        if listening != self.listening {
            stack.listen(clock::now(), listening.iter().copied());
            self.listening = listening;
        }
    }

    /// A host has come to a subnet.
    pub fn ask_subnets(&mut self) {
        self.io.iter_mut().for_each(MulticastIo::ask_subnets);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.io.as_ref()?.deadline()
    }

    pub fn on_timer(&mut self, stack: &mut Stack, now: Instant) {
        self.io.iter_mut().for_each(|it| it.on_timer(now));
        self.follow_listeners(stack);
    }

    fn log(&mut self, plan: &Plan) {
        self.subnets = plan.subnets.iter().map(|it| it.name.clone()).collect();
        let prefixes = plan.prefixes.iter().map(IpNet::to_string);
        let groups: Vec<_> =
            (plan.destinations().map(|it| it.to_string()).chain(prefixes)).collect();
        let mut text = groups.join(", ");
        if !self.subnets.is_empty() {
            text += &format!(", also on {}", self.subnets.join(", "));
        }
        if text != self.logged {
            match &*text {
                "" => info!("no longer carrying any multicast group of its own"),
                text => info!("carrying multicast for {text}"),
            }
            self.logged = text;
        }
    }

    fn set_routes(&mut self, wanted: Vec<GroupRoute>, netlink: &mut Netlink) -> io::Result<()> {
        if wanted.is_empty() && self.routes.as_ref().is_some_and(Vec::is_empty) {
            return Ok(());
        }
        let before = self.routes.take().unwrap_or_default();
        let present = netlink.group_routes()?;
        for &route in present.iter().filter(|it| !wanted.contains(it)) {
            netlink.remove_group_route(route)?;
        }
        for &route in wanted.iter().filter(|it| !present.contains(it)) {
            match netlink.add_group_route(route) {
                // `all` doesn't ask for IPv6 where there is none.
                Err(error)
                    if route.0.addr().is_ipv6()
                        && (before.contains(&route) || route.0.prefix_len() < 16) =>
                {
                    debug!("can't route {}: {error}", route.0);
                }
                Err(error) if route.0.addr().is_ipv6() => warn!(
                    "programs here can't use the groups {}: turn IPv6 on for the mesh's interface \
                     ({error})",
                    route.0
                ),
                result => result?,
            }
        }
        self.routes = Some(wanted);
        Ok(())
    }

    pub fn report(&self, config: &Config, stack: &Stack) -> Report {
        Report {
            groups: config.multicast.groups.iter().copied().collect(),
            broadcast: config.multicast.broadcast,
            subnets: self.subnets.clone(),
            listening: self.io.iter().flat_map(MulticastIo::listening).collect(),
            counters: stack.multicast().totals().clone(),
        }
    }

    /// The number of devices into which this host's and its subnets' multicast is redirected.
    pub fn redirects(&self) -> usize {
        self.io.as_ref().map_or(0, MulticastIo::redirects)
    }

    /// Takes a frame that this host or a subnet has sent to a group. Returns whether there was one.
    pub fn read(
        &mut self,
        redirect: usize,
        config: &Config,
        host: &mut Host,
        stack: &mut Stack,
    ) -> bool {
        let Some(io) = &mut self.io else {
            return false;
        };
        self.frame.resize(FRAME_BYTES, 0);
        let frame = match io.read(redirect, &mut self.frame) {
            Ok(Some(frame)) => frame,
            Ok(None) => return false,
            Err(_) => {
                warn!("something has deleted a device that multicast needs; making it again");
                self.io = None;
                host.kernel.schedule.soon();
                return false;
            }
        };
        let Some((ingress, station, packet)) = io.classify(redirect, frame) else {
            io.take_report(redirect, frame, clock::now());
            self.follow_listeners(stack);
            return true;
        };
        let (source, group, now) = (packet.source, packet.group, clock::now());
        // Only another node on the same subnet can have put it there.
        if matches!(ingress, Ingress::Subnet(_)) && host.scope.is_other_node(source) {
            return true;
        }
        let reach = io.plan().reach(group).unwrap_or(Reach::Everywhere);
        match stack.originate(now, ((source, group), reach), station.0, packet.bytes) {
            Admission::Taken => io.to_subnets(ingress, packet),
            Admission::Limited => warn_throttled(format_args!(
                "dropping multicast from {source} to {group}: it exceeds multicast_rate, {} \
                 packets a second, or 32 groups at once",
                config.multicast.rate
            )),
            Admission::Echo => return true,
        }
        io.deliver(ingress, packet, now);
        true
    }

    /// Hands a packet from the mesh to this host and its subnets, if they carry its group.
    pub fn deliver(&mut self, bytes: &[u8]) {
        if let Some(io) = &mut self.io
            && let Some(packet) = io.accept(bytes)
        {
            io.deliver(Ingress::Mesh, packet, clock::now());
            io.to_subnets(Ingress::Mesh, packet);
        }
    }
}

impl Drop for Multicast {
    fn drop(&mut self) {
        let removed = Netlink::open().and_then(|mut it| self.set_routes(Vec::new(), &mut it));
        debug_if_failed("remove the routes to multicast groups", removed);
    }
}

fn explain(cause: io::Error) -> Error {
    match cause.raw_os_error() {
        Some(libc::ENOENT | libc::EOPNOTSUPP | libc::EPROTONOSUPPORT) => Error::Options(format!(
            "can't carry multicast ({cause}): it needs nftables with its egress hook, and the \
             kernel modules nft_fwd_netdev and nft_dup_netdev"
        )),
        _ => Error::failed_to("set up multicast", cause),
    }
}

/// 255.255.255.255, and the broadcast address of each of the mesh's prefixes with its device.
fn broadcasts(meshes: &[Device], tables: &Tables) -> Vec<(IpAddr, Option<u32>)> {
    let directed = meshes.iter().flat_map(|device| {
        let networks = tables.on(device.index).map(|it| it.network);
        let networks = networks.filter(|it| it.addr().is_ipv4() && it.prefix_len() < 31);
        networks.map(|it| (it.broadcast(), Some(device.index)))
    });
    directed
        .chain([(Ipv4Addr::BROADCAST.into(), None)])
        .collect()
}

/// One address of each family on each subnet. MLD is spoken from link-local ones.
fn queriers(subnets: &[Device], tables: &Tables) -> Vec<(u32, IpAddr)> {
    let each = subnets.iter().flat_map(|device| {
        let usable = || tables.on(device.index).filter(|it| !it.tentative);
        let addresses = || usable().map(|it| it.network.addr());
        let chosen = [
            addresses().find(IpAddr::is_ipv4),
            addresses().find(|&it| is_link_local(it)),
        ];
        chosen.into_iter().flatten().map(|it| (device.index, it))
    });
    each.collect()
}
