//! Multicast joined to the host.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use tracing::{debug, info, warn};

use super::error::Error;
use super::host::Host;
use super::log::{lasting, shrug};
use super::node::Node;
use crate::config::Config;
use crate::engine::{self, InterfaceId, Link};
use crate::linux::multicast::{Ingress, MulticastIo, Plan};
use crate::linux::netlink::Netlink;
use crate::linux::netlink::groups::GroupRoute;
use crate::linux::netlink::links::{Address, Device};
use crate::linux::{Mac, clock};
use crate::multicast::{Admission, MulticastForwarder, Output, Peer, Port, Recipient, Report, TTL};
use crate::wire::Family;
use crate::wire::multicast::Message;

const FRAMES_PER_TURN: usize = 64;
const MOST_SUBNETS: usize = 8;
/// The longest packet, and its Ethernet header.
const FRAME_BYTES: usize = (1 << 16) + 64;

pub(super) struct Multicast {
    /// It relays for others even with no groups of its own.
    pub caster: MulticastForwarder,
    /// None with no groups.
    io: Option<MulticastIo>,
    frame: Vec<u8>,
    /// The routes that are wanted. None until those of a killed daemon have been looked for.
    routes: Option<Vec<GroupRoute>>,
    /// What the log has last said is carried.
    logged: String,
    /// The names of the subnets' devices.
    subnets: Vec<String>,
}

impl Multicast {
    pub fn new() -> Self {
        Self {
            caster: MulticastForwarder::new(RandomState::new().hash_one(0), clock::now()),
            io: None,
            frame: Vec::new(),
            routes: None,
            logged: String::new(),
            subnets: Vec::new(),
        }
    }

    /// Brings the kernel and the caster into line with the configuration and the interfaces.
    pub fn reconcile(&mut self, config: &Config, host: &mut Host) -> Result<(), Error> {
        let mtu = host.attachments().map(|it| it.mtu as usize).min();
        self.caster.set_ports(ports(host), mtu.unwrap_or(0));
        self.caster.set_rate(config.multicast.rate);

        let mut plan = Plan {
            groups: (config.multicast.groups.iter().map(|it| it.address())).collect(),
            closed: !config.keys.is_empty(),
            ..Plan::default()
        };
        if plan.groups.is_empty() {
            self.io = None;
        } else {
            let read = Error::trying_to("read the kernel's tables");
            let devices = host.netlink.devices().map_err(&read)?;
            let addresses = host.netlink.addresses().map_err(&read)?;
            let named = |name: &String| devices.iter().find(|it| it.name == *name).cloned();
            plan.meshes = (host.interfaces.iter().filter_map(|it| named(&it.name))).collect();
            plan.subnets = subnets(
                &config.networks.announce,
                &config.interfaces,
                &devices,
                &addresses,
            );
            let io = match &mut self.io {
                Some(io) => io,
                none => none.insert(MulticastIo::open().map_err(explain)?),
            };
            (io.follow(&plan, &devices, &mut host.netlink, &host.poller)).map_err(explain)?;
        }
        self.log(&plan);

        let device = plan.meshes.iter().find(|it| it.up).map(|it| it.index);
        let wanted = plan.groups.iter().filter_map(|&it| Some((it, device?)));
        self.set_routes(wanted.collect(), &mut host.netlink)
            .map_err(Error::trying_to("route a multicast group"))
    }

    fn log(&mut self, plan: &Plan) {
        self.subnets = plan.subnets.iter().map(|it| it.name.clone()).collect();
        let groups: Vec<_> = plan.groups.iter().map(IpAddr::to_string).collect();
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
                Err(error) if route.0.is_ipv6() && before.contains(&route) => {
                    debug!("can't route {}: {error}", route.0);
                }
                Err(error) if route.0.is_ipv6() => warn!(
                    "programs here can't use the group {}: turn IPv6 on for the mesh's interface \
                     ({error})",
                    route.0
                ),
                result => result?,
            }
        }
        self.routes = Some(wanted);
        Ok(())
    }

    pub fn report(&self, config: &Config) -> Report {
        Report {
            groups: config.multicast.groups.iter().copied().collect(),
            subnets: self.subnets.clone(),
            counters: self.caster.totals().clone(),
        }
    }
}

impl Drop for Multicast {
    fn drop(&mut self) {
        let removed = Netlink::open().and_then(|mut it| self.set_routes(Vec::new(), &mut it));
        shrug("remove the routes to multicast groups", removed);
    }
}

fn explain(cause: io::Error) -> Error {
    match cause.raw_os_error() {
        Some(libc::ENOENT | libc::EOPNOTSUPP | libc::EPROTONOSUPPORT) => Error::Options(format!(
            "can't carry multicast ({cause}): it needs nftables with its egress hook, and the \
             kernel modules nft_fwd_netdev and nft_dup_netdev"
        )),
        _ => Error::trying_to("set up multicast")(cause),
    }
}

/// The Ethernet-like devices outside the mesh that have an address in an announced prefix.
fn subnets(
    announced: &[IpNet],
    mesh: &[String],
    devices: &[Device],
    addresses: &[Address],
) -> Vec<Device> {
    let is_announced = |it: &&Address| announced.iter().any(|net| net.contains(&it.network.addr()));
    let is_subnet = |device: &&Device| {
        let mut announced = addresses.iter().filter(is_announced);
        device.up
            && device.mac.is_some()
            && !mesh.contains(&device.name)
            && announced.any(|it| it.device == device.index)
    };
    let subnets = devices.iter().filter(is_subnet);
    subnets.take(MOST_SUBNETS).cloned().collect()
}

fn ports(host: &Host) -> Vec<Port> {
    let mut ports = Vec::new();
    for (interface, it) in (0..).map(InterfaceId).zip(&host.interfaces) {
        let usable = Family::ALL
            .into_iter()
            .filter(|&family| it.usable(family).is_some());
        ports.extend(usable.map(|family| Port { interface, family }));
    }
    ports
}

impl Node {
    /// Takes what this host and its subnets have sent to the groups. Returns whether more may wait.
    pub fn read_multicast(&mut self) -> bool {
        let redirects = self.multicast.io.as_ref().map_or(0, MulticastIo::redirects);
        self.multicast.frame.resize(FRAME_BYTES, 0);
        let mut unfinished = false;
        for redirect in 0..redirects {
            unfinished |= (0..FRAMES_PER_TURN).all(|_| self.read_redirect(redirect));
        }
        unfinished
    }

    /// Returns whether there was a frame.
    fn read_redirect(&mut self, redirect: usize) -> bool {
        let Multicast {
            caster,
            io: Some(io),
            frame,
            ..
        } = &mut self.multicast
        else {
            return false;
        };
        let frame = match io.read(redirect, frame) {
            Ok(Some(frame)) => frame,
            Ok(None) => return false,
            Err(_) => {
                warn!("something has deleted a device that multicast needs; making it again");
                self.multicast.io = None;
                self.host.schedule.soon();
                return false;
            }
        };
        let Some((side, station, packet)) = io.classify(redirect, frame) else {
            return true;
        };
        let (source, group, now) = (packet.source, packet.group, clock::now());
        // Only another node on the same subnet can have put it there.
        if matches!(side, Ingress::Subnet(_)) && self.host.addresses.is_other_node(source) {
            return true;
        }
        match caster.originate(now, (source, group), station.0, packet.bytes) {
            Admission::Taken => io.to_subnets(side, packet),
            Admission::Limited => lasting(format_args!(
                "dropping multicast from {source} to {group}: it exceeds multicast_rate, {} \
                 packets a second",
                self.config.multicast.rate
            )),
            Admission::Echo => return true,
        }
        io.deliver(side, packet, now);
        self.follow_caster();
        true
    }

    /// Takes an authenticated message, from the station `via`.
    pub fn receive_multicast(&mut self, from: Link, via: Option<Mac>, bytes: &[u8]) {
        let port = Port {
            interface: from.interface,
            family: Family::of(from.address),
        };
        let peer = Peer {
            port,
            address: from.address,
        };
        let now = clock::now();
        if let Err(why) = self.multicast.caster.receive(now, peer, bytes) {
            return debug!("refused a message from {from}: {why}");
        }
        // An ask or a repair must not wait for ARP.
        let interface = self.host.interfaces.get_mut(usize::from(from.interface.0));
        if let Some((interface, mac)) = interface.zip(via) {
            interface.learn(from.address, mac, now);
        }
        self.follow_caster();
    }

    /// Does what is due. Messages are read first, so that nothing that waits is asked for.
    pub fn multicast_timer(&mut self) -> bool {
        let unfinished = self.read_messages();
        self.multicast.caster.on_timer(clock::now());
        self.follow_caster();
        unfinished
    }

    /// Does all that the caster has decided.
    pub fn follow_caster(&mut self) {
        while let Some(output) = self.multicast.caster.poll() {
            match output {
                Output::Send { to, bytes } => self.send_multicast(to, bytes),
                Output::Deliver(bytes) => {
                    if let Some(io) = &mut self.multicast.io
                        && let Some(packet) = io.accept(&bytes)
                    {
                        io.deliver(Ingress::Mesh, packet, clock::now());
                        io.to_subnets(Ingress::Mesh, packet);
                    }
                }
            }
        }
    }

    fn send_multicast(&mut self, to: Recipient, bytes: Vec<u8>) {
        let (Recipient::Broadcast(port) | Recipient::Neighbor(Peer { port, .. })) = to;
        let Port { interface, family } = port;
        let to = match to {
            Recipient::Broadcast(_) => engine::Recipient::Broadcast(interface),
            Recipient::Neighbor(Peer { address, .. }) => {
                engine::Recipient::Neighbor(Link { address, interface })
            }
        };
        // Data in the queue of control traffic would hold up receipts, and links would look dead.
        let is_data = Message::is_data(&bytes);
        let set_urgent = |host: &Host, urgent| {
            let attachment = host
                .interface(interface)
                .and_then(|it| it.attachment.as_ref());
            if let Some(port) = attachment
                .and_then(|it| it.ports[family].as_ref())
                .filter(|_| is_data)
            {
                shrug("set a priority", port.set_urgent(family, urgent));
            }
        };
        set_urgent(&self.host, false);
        self.send(family, to, TTL, bytes);
        set_urgent(&self.host, true);
    }
}
