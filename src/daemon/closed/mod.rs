//! A closed mesh's tunnels and revocations, joined to the host.

mod device;
mod store;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};
use tracing::{debug, info, warn};

use self::device::Device;
use super::error::{Attempt, Error};
use super::host::Host;
use super::host::kernel::watch;
use super::log::debug_if_failed;
use super::state::StateFiles;
use super::{Stack, random_seed};
use crate::auth::RefusedSender;
use crate::closed::tunnels::{Output, Tunnels};
use crate::closed::{Identity, Membership};
use crate::linux::ip::View;
use crate::linux::poller::Source;
use crate::linux::stored::{self, Origin};
use crate::linux::wireguard::{MARK, PORTS, WireGuard};
use crate::time::Instant;
use crate::wire::closed::PublicKey;
use crate::wire::{Family, PerFamily};

const DATAGRAMS_PER_TURN: usize = 16;

pub struct Closed {
    pub tunnels: Tunnels,
    /// None while the host has no tunnel.
    device: Option<Device>,
    /// For introductions.
    sockets: PerFamily<UdpSocket>,
    /// The revoked keys that the log has told of.
    logged: Vec<PublicKey>,
}

/// It must come before anything is changed.
pub fn check_kernel() -> Result<(), Error> {
    match WireGuard::open() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Error::Options(
            "a closed mesh needs WireGuard, and this kernel doesn't have it: try `modprobe wireguard`".into(),
        )),
        outcome => outcome.map(drop).trying_to("look for WireGuard"),
    }
}

fn open_socket(family: Family) -> io::Result<UdpSocket> {
    let any = match family {
        Family::V4 => SocketAddr::from((Ipv4Addr::UNSPECIFIED, PORTS[1])),
        Family::V6 => SocketAddr::from((Ipv6Addr::UNSPECIFIED, PORTS[1])),
    };
    let socket = Socket::new(Domain::for_address(any), Type::DGRAM.nonblocking(), None)?;
    if family == Family::V6 {
        socket.set_only_v6(true)?;
    }
    socket.set_mark(MARK)?;
    socket.bind(&any.into())?;
    Ok(socket.into())
}

impl Closed {
    pub fn start(identity: &Identity, host: &Host, stack: &mut Stack) -> Result<Self, Error> {
        let stored = store::load(&store::path(identity.trust));
        stack.close(Membership::new(identity.clone(), stored, random_seed()));
        let (name, authority) = (&identity.member().name, identity.trust.id());
        info!("in the closed mesh of the authority {authority}, as {name}");
        let mut closed = Self {
            tunnels: Tunnels::new([0; 32]),
            device: None,
            sockets: PerFamily::default(),
            logged: Vec::new(),
        };
        for family in identity
            .member()
            .addresses
            .iter()
            .map(|it| Family::of(it.addr()))
        {
            let socket = open_socket(family).trying_to("open UDP port 6541")?;
            watch(&host.kernel.poller, &socket, Source::Introductions)?;
            closed.sockets[family] = Some(socket);
        }
        if !host.no_route.is_behind_firewall() {
            return Err(Error::Options(
                "a closed mesh needs the kernel module nft_fwd_netdev".into(),
            ));
        }
        closed.log_revocations(stack);
        closed.reconcile(host).map(|()| closed)
    }

    /// Follows the host's tunnel, and the subnets and gateways.
    pub fn reconcile(&mut self, host: &Host) -> Result<(), Error> {
        self.device
            .take_if(|it| Some(it.index) != host.tunnel.device());
        if let (None, Some(index)) = (&self.device, host.tunnel.device()) {
            let (device, key) =
                Device::open(index).trying_to("set WireGuard up on UDP port 6540")?;
            (self.device, self.tunnels) = (Some(device), Tunnels::new(key));
        }
        let followed = self
            .device
            .iter_mut()
            .try_for_each(|it| it.follow(&self.tunnels, host));
        followed.trying_to("set WireGuard's peers")?;
        let failure = host
            .tunnel
            .failure()
            .map(|why| Error::Tunnel(why.to_owned()));
        failure.map_or(Ok(()), Err)
    }

    /// Takes a packet that the tunnel wasn't ready for.
    pub fn hold(&mut self, packet: View<'_>, host: &Host, now: Instant) {
        let to = packet.destination();
        if let Some(node) = host
            .scope
            .is_other_node(to)
            .then_some(to)
            .or_else(|| host.exit_for(to))
        {
            self.tunnels.hold(node, packet.bytes().into(), now);
        }
    }

    /// Takes the introductions that have come. Returns whether more may wait.
    pub fn read(&mut self, host: &Host, stack: &mut Stack, now: Instant) -> bool {
        let (mut buffer, mut unfinished) = ([0; 512], false);
        for socket in self.sockets.iter() {
            unfinished |= (0..DATAGRAMS_PER_TURN).all(|_| {
                let Ok((length, from)) = socket.recv_from(&mut buffer) else {
                    return false;
                };
                if let Some(membership) = stack
                    .membership_mut()
                    .filter(|_| host.scope.is_other_node(from.ip()))
                {
                    (self.tunnels).receive(from.ip(), &buffer[..length], membership, now);
                }
                true
            });
        }
        unfinished
    }

    /// Does what is due, and all that follows from what it has been told.
    pub fn serve(&mut self, host: &mut Host, stack: &mut Stack, now: Instant) {
        if let Some(membership) = stack.membership_mut()
            && self.tunnels.deadline().is_some_and(|due| due <= now)
        {
            self.act(host, now);
            let counters = self.device.as_mut().map(Device::counters);
            let counters = counters.and_then(|it| {
                it.inspect_err(|error| debug!("can't read WireGuard's peers: {error}"))
                    .ok()
            });
            (self.tunnels).on_timer(&counters.unwrap_or_default(), membership, now);
        }
        self.act(host, now);
    }

    fn act(&mut self, host: &mut Host, now: Instant) {
        while let Some(output) = self.tunnels.poll() {
            let outcome = match (output, &mut self.device) {
                (Output::Send(node, bytes), _) => {
                    self.send(node, &bytes);
                    Ok(())
                }
                (
                    Output::AddPeer {
                        key,
                        endpoint,
                        initiates,
                    },
                    Some(device),
                ) => device.add_peer((key, endpoint), initiates, &self.tunnels, host),
                (Output::RemovePeer(key), Some(device)) => device.remove_peer(key),
                (Output::Keepalive(key), Some(device)) => device.send_keepalive(key),
                (Output::PeersChanged, Some(device)) => device.follow(&self.tunnels, host),
                (Output::Release(bytes), _) => {
                    View::new(&bytes).inspect(|&it| host.release_into_tunnel(it));
                    Ok(())
                }
                (Output::Refuse(bytes), _) => {
                    View::new(&bytes).inspect(|&it| {
                        host.refuse(&it.describe(stored::pack(Origin::NoRoute, it)), now)
                    });
                    Ok(())
                }
                (Output::Refused(node, why), _) => {
                    warn!("{node} {why}");
                    Ok(())
                }
                (_, None) => Ok(()),
            };
            if let Err(error) = outcome {
                host.kernel
                    .schedule
                    .failed("change WireGuard's peers", &error);
            }
        }
    }

    fn send(&self, node: IpAddr, bytes: &[u8]) {
        if let Some(socket) = &self.sockets[Family::of(node)] {
            debug_if_failed(
                "send an introduction",
                socket.send_to(bytes, (node, PORTS[1])).map(drop),
            );
        }
    }

    /// Enforces and stores the revocations, of which one is new.
    pub fn follow_revocations(&mut self, stack: &Stack, files: &StateFiles) {
        if let Some(membership) = stack.membership() {
            self.tunnels.enforce(membership);
            let (path, all) = (
                store::path(membership.identity().trust),
                Vec::from_iter(membership.revocations().cloned()),
            );
            files.write(move || store::save(&path, &all));
            self.log_revocations(stack);
        }
    }

    fn log_revocations(&mut self, stack: &Stack) {
        let Some(membership) = stack.membership() else {
            return;
        };
        let own = membership.identity().member().key;
        for it in membership.revocations().map(|it| &it.statement) {
            match it.key {
                key if self.logged.contains(&key) => continue,
                key if key == own => warn!("this node has been revoked: it needs a new identity"),
                _ => info!("{} is revoked", it.name),
            }
            self.logged.push(it.key);
        }
    }

    pub fn refused(&self, now: Instant) -> Vec<RefusedSender> {
        self.tunnels.refused(now)
    }
}
