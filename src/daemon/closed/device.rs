//! The WireGuard device as the kernel holds it: which peer has which addresses, and for which of them
//! packets go straight in. All others are diverted to the daemon, after the host's firewall.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::closed::tunnels::{Counters, Tunnels};
use crate::closed::{new_secret, public_key};
use crate::daemon::host::Host;
use crate::linux::ip::ethertype;
use crate::linux::netlink::tunnel::NAME;
use crate::linux::nftables::matching::{End, in_header, marked, meta, rule};
use crate::linux::nftables::{self, Chain, Hook, Step, Table};
use crate::linux::no_route;
use crate::linux::wireguard::{MARK, WireGuard};
use crate::wire::Family;
use crate::wire::closed::PublicKey;

const TABLE: &str = "manetd-tunnel";

pub struct Device {
    pub index: u32,
    kernel: WireGuard,
    /// A peer whose secret key is gone. It has what no other has, so that a gateway, which has all
    /// addresses, can't speak for a node or get its packets.
    nobody: PublicKey,
    prefixes: BTreeMap<PublicKey, Vec<IpNet>>,
    table: Table,
    chain: Option<Chain>,
}

impl Device {
    /// Gives it a new key, and returns the public one.
    pub fn open(index: u32) -> io::Result<(Self, PublicKey)> {
        let (mut kernel, secret) = (WireGuard::open()?, new_secret());
        kernel.configure(&secret)?;
        let device = Self {
            index,
            kernel,
            nobody: public_key(&new_secret()),
            prefixes: BTreeMap::new(),
            table: Table::open(nftables::Family::Netdev, TABLE)?,
            chain: None,
        };
        Ok((device, public_key(&secret)))
    }

    /// Each prefix, with its peer and whether that is ready.
    fn owners(&self, tunnels: &Tunnels, host: &Host) -> BTreeMap<IpNet, (PublicKey, bool)> {
        let mut nodes = BTreeMap::new();
        for (key, member, is_ready) in tunnels.peers() {
            nodes.extend(
                member
                    .addresses
                    .iter()
                    .map(|it| (it.addr(), (key, is_ready))),
            );
        }
        let (exits, nobody) = (host.tunnel.plan().exits.iter(), (self.nobody, false));
        let mut owners = BTreeMap::from_iter(
            exits.map(|(&prefix, it)| (prefix, *nodes.get(&it.node).unwrap_or(&nobody))),
        );
        let meshes = host.enclosure.iter().flat_map(|it| it.addresses());
        owners.extend(meshes.map(|it| (it.trunc(), nobody)));
        owners.extend(nodes.into_iter().map(|(address, it)| (address.into(), it)));
        owners
    }

    fn prefixes_of(key: PublicKey, owners: &BTreeMap<IpNet, (PublicKey, bool)>) -> Vec<IpNet> {
        owners
            .iter()
            .filter(|it| it.1.0 == key)
            .map(|it| *it.0)
            .collect()
    }

    pub fn add_peer(
        &mut self,
        (key, endpoint): (PublicKey, IpAddr),
        initiates: bool,
        tunnels: &Tunnels,
        host: &Host,
    ) -> io::Result<()> {
        let prefixes = Self::prefixes_of(key, &self.owners(tunnels, host));
        self.kernel.add_peer(key, endpoint, &prefixes, initiates)?;
        self.prefixes.insert(key, prefixes);
        self.follow(tunnels, host)
    }

    pub fn remove_peer(&mut self, key: PublicKey) -> io::Result<()> {
        self.prefixes.remove(&key);
        self.kernel.remove_peer(key)
    }

    pub fn send_keepalive(&mut self, key: PublicKey) -> io::Result<()> {
        self.kernel.send_keepalive(key)
    }

    pub fn counters(&mut self) -> io::Result<BTreeMap<PublicKey, Counters>> {
        self.kernel.counters()
    }

    /// Follows the peers, and the subnets and gateways behind them.
    pub fn follow(&mut self, tunnels: &Tunnels, host: &Host) -> io::Result<()> {
        let owners = self.owners(tunnels, host);
        self.prefixes.entry(self.nobody).or_default();
        for (&key, present) in &mut self.prefixes {
            let wanted = Self::prefixes_of(key, &owners);
            if wanted != *present {
                self.kernel.set_prefixes(key, &wanted)?;
                *present = wanted;
            }
        }
        let Some(waiting) = host
            .tables
            .named(no_route::NAME)
            .map(|it| Step::DivertTo(it.index))
        else {
            return Ok(());
        };
        let mut owners = Vec::from_iter(owners);
        owners.sort_by_key(|it| Reverse(it.0.prefix_len()));
        let each = owners.into_iter().map(|(prefix, (_, is_ready))| {
            let family = meta(
                libc::NFT_META_PROTOCOL,
                &ethertype(Family::of(prefix.addr())).to_be_bytes(),
            );
            rule(
                [family, in_header(prefix, End::Destination)],
                if is_ready {
                    Step::Accept
                } else {
                    waiting.clone()
                },
            )
        });
        let chain = Chain {
            name: "waiting".into(),
            hook: Hook::Egress(NAME.into()),
            rules: [
                vec![rule([marked(MARK)], Step::Accept)],
                each.collect(),
                vec![vec![waiting]],
            ]
            .concat(),
        };
        match self.chain.take() {
            Some(present) if present == chain => {}
            Some(_) => self.table.set_rules(std::slice::from_ref(&chain))?,
            None => self.table.set(std::slice::from_ref(&chain))?,
        }
        self.chain = Some(chain);
        Ok(())
    }
}
