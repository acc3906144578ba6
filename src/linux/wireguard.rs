//! The kernel's WireGuard, which carries a closed mesh's data.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use netlink_packet_core::{NlasIterator, Parseable};
use netlink_packet_wireguard::{
    WireguardAddressFamily, WireguardAllowedIp, WireguardAllowedIpAttr,
    WireguardAttribute as Device, WireguardCmd, WireguardPeer, WireguardPeerAttribute as Peer,
    WireguardPeerFlags as Flags,
};

use super::ip::{self, View};
use super::netlink::generic::{Attributes, Family, Scope};
use super::netlink::tunnel::NAME;
use crate::closed::tunnels::Counters;
use crate::wire::closed::{PublicKey, Secret};

/// WireGuard's own, and the one for introductions. They differ in their last bit.
pub(crate) const PORTS: [u16; 2] = [6540, 6541];
/// The firewall mark of what is encrypted, and so may take the mesh's own routes.
pub(crate) const MARK: u32 = 656;
/// What it adds to a packet, over IPv6.
pub(crate) const OVERHEAD: u32 = 80;
/// Keeps a peer's attribute well under netlink's 64 KiB.
const MOST_PREFIXES: usize = 1200;

/// Whether a packet is between those ports, or may be a later fragment of one that is.
pub(crate) fn is_encrypted(packet: View<'_>) -> bool {
    let is_between = |port: &u16| packet.ports() == u32::from(*port) * 0x1_0001;
    packet.protocol() == ip::UDP && (packet.transport().is_none() || PORTS.iter().any(is_between))
}

pub(crate) struct WireGuard(Family);

fn allowed(prefixes: &[IpNet]) -> Peer {
    let entry = |prefix: &IpNet| {
        let family = match prefix {
            IpNet::V4(_) => WireguardAddressFamily::Ipv4,
            IpNet::V6(_) => WireguardAddressFamily::Ipv6,
        };
        WireguardAllowedIp(vec![
            WireguardAllowedIpAttr::Family(family),
            WireguardAllowedIpAttr::IpAddr(prefix.network()),
            WireguardAllowedIpAttr::Cidr(prefix.prefix_len()),
        ])
    };
    Peer::AllowedIps(prefixes.iter().take(MOST_PREFIXES).map(entry).collect())
}

impl WireGuard {
    /// Fails with `NotFound` on a kernel that doesn't have it.
    pub fn open() -> io::Result<Self> {
        Family::open("wireguard").map(Self)
    }

    fn ask(
        &mut self,
        command: WireguardCmd,
        scope: Scope,
        mut with: Vec<Device>,
    ) -> io::Result<Vec<Attributes>> {
        with.insert(0, Device::IfName(NAME.into()));
        self.0
            .ask(command.into(), scope, Attributes::of(&with.as_slice()))
    }

    /// Makes the changes to one peer, in their order.
    fn change<const N: usize>(
        &mut self,
        key: PublicKey,
        changes: [Vec<Peer>; N],
    ) -> io::Result<()> {
        let peers = changes.map(|it| WireguardPeer([vec![Peer::PublicKey(key)], it].concat()));
        self.ask(
            WireguardCmd::SetDevice,
            Scope::One,
            vec![Device::Peers(peers.into())],
        )
        .map(drop)
    }

    pub fn configure(&mut self, secret: &Secret) -> io::Result<()> {
        let settings = vec![
            Device::PrivateKey(secret.0),
            Device::Fwmark(MARK),
            Device::ListenPort(PORTS[0]),
        ];
        self.ask(WireguardCmd::SetDevice, Scope::One, settings)
            .map(drop)
    }

    /// Makes a peer anew. A keepalive that is turned on and off again starts a handshake.
    pub fn add_peer(
        &mut self,
        key: PublicKey,
        endpoint: IpAddr,
        prefixes: &[IpNet],
        initiates: bool,
    ) -> io::Result<()> {
        let endpoint = Peer::Endpoint(SocketAddr::new(endpoint, PORTS[0]));
        self.change(
            key,
            [
                vec![Peer::Flags(Flags::RemoveMe)],
                vec![
                    endpoint,
                    allowed(prefixes),
                    Peer::PersistentKeepalive(initiates.into()),
                ],
                vec![Peer::PersistentKeepalive(0)],
            ],
        )
    }

    /// Sets the destinations that go to a peer, which are also the sources that it may use. A peer
    /// that is new has no endpoint.
    pub fn set_prefixes(&mut self, key: PublicKey, prefixes: &[IpNet]) -> io::Result<()> {
        self.change(
            key,
            [vec![
                Peer::Flags(Flags::ReplaceAllowedIps),
                allowed(prefixes),
            ]],
        )
    }

    pub fn send_keepalive(&mut self, key: PublicKey) -> io::Result<()> {
        self.change(key, [1, 0].map(|it| vec![Peer::PersistentKeepalive(it)]))
    }

    pub fn remove_peer(&mut self, key: PublicKey) -> io::Result<()> {
        self.change(key, [vec![Peer::Flags(Flags::RemoveMe)]])
    }

    pub fn counters(&mut self) -> io::Result<BTreeMap<PublicKey, Counters>> {
        let mut all = BTreeMap::<_, Counters>::new();
        for reply in self.ask(WireguardCmd::GetDevice, Scope::All, Vec::new())? {
            let parts = NlasIterator::new(reply.view().0).map_while(Result::ok);
            let lists = parts.filter_map(|it| match Device::parse(&it) {
                Ok(Device::Peers(peers)) => Some(peers),
                _ => None,
            });
            // A peer with many prefixes goes on in the next reply.
            for WireguardPeer(facts) in lists.flatten() {
                let Some(&Peer::PublicKey(key)) = facts.first() else {
                    continue;
                };
                let counters = all.entry(key).or_default();
                for fact in facts {
                    match fact {
                        Peer::LastHandshake(at) => {
                            counters.handshake = (at.seconds, at.nano_seconds)
                        }
                        Peer::RxBytes(bytes) => counters.received = bytes,
                        Peer::TxBytes(bytes) => counters.sent = bytes,
                        _ => {}
                    }
                }
            }
        }
        Ok(all)
    }
}
