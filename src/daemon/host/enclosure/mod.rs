//! What keeps a closed mesh closed in the kernel: the firewall on its interfaces, the node's addresses
//! behind that, and the routes by which everything enters the tunnel.
//!
//! The firewall is there twice. Nobody can remove the daemon's own copy, and the other outlasts
//! `kill -9`, as the tunnel and its routes do. A clean stop takes the addresses away first.

mod rules;

use std::collections::BTreeSet;
use std::io;

use ipnet::IpNet;
use tracing::warn;

use super::Reconciliation;
use super::interfaces::binding::Tables;
use crate::daemon::error::{Attempt, Error};
use crate::daemon::log::warn_throttled;
use crate::linux::Mac;
use crate::linux::netlink::Netlink;
use crate::linux::netlink::routes::{Hop, Place, Route};
use crate::linux::netlink::rules::Rule;
use crate::linux::nftables::{self, Chain, Table};
use crate::linux::wireguard::MARK;
use crate::wire::Family;

const OWN_TABLE: &str = "manetd-members";
const LASTING_TABLE: &str = "manetd-closed";
const ROUTING_TABLE: u32 = 656;

pub struct Enclosure {
    /// The identity's, each with the mesh's prefix.
    addresses: Vec<IpNet>,
    interfaces: Vec<String>,
    /// The devices that the firewall is on, by index and name.
    guarded: Vec<(u32, String)>,
    stations: BTreeSet<[u8; 6]>,
    own: Table,
    lasting: Table,
}

/// Removes what a killed node of a closed mesh has left, for a daemon that starts with no identity.
pub fn remove_leftovers() {
    if let Ok(mut table) = Table::open(nftables::Family::Netdev, LASTING_TABLE)
        && table.exists()
    {
        warn!(
            "this node was in a closed mesh, and now has no identity: its traffic is in the clear"
        );
        if let Err(error) = table.remove() {
            warn!("can't remove the nftables table {LASTING_TABLE}: {error}");
        }
    }
}

impl Enclosure {
    pub fn open(addresses: &[IpNet], interfaces: &[String]) -> Result<Self, Error> {
        let open = |name| Table::open(nftables::Family::Netdev, name).trying_to("open nftables");
        Ok(Self {
            addresses: addresses.to_vec(),
            interfaces: interfaces.to_vec(),
            guarded: Vec::new(),
            stations: BTreeSet::new(),
            own: open(OWN_TABLE)?,
            lasting: open(LASTING_TABLE)?,
        })
    }

    pub fn addresses(&self) -> &[IpNet] {
        &self.addresses
    }

    pub fn admits(&self, station: Mac) -> bool {
        self.stations.contains(&station.0)
    }

    fn members_only(&self) -> Vec<Chain> {
        let devices = self.guarded.iter();
        devices
            .map(|it| rules::members_only(&it.1, &self.addresses, &self.stations))
            .collect()
    }

    /// Sets the hardware addresses whose frames may be for the tunnel, or be relayed.
    pub fn set_stations(&mut self, stations: BTreeSet<[u8; 6]>) -> io::Result<()> {
        if std::mem::replace(&mut self.stations, stations) == self.stations
            || self.guarded.is_empty()
        {
            return Ok(());
        }
        let outcome = self.own.set_rules(&self.members_only());
        outcome.inspect_err(|_| self.guarded.clear())
    }

    /// Guards the interfaces that exist, and only then gives them their addresses.
    pub fn reconcile(&mut self, netlink: &mut Netlink) -> Result<(), Error> {
        let tables = Tables::read(netlink, &[])?;
        let devices = self
            .interfaces
            .iter()
            .filter_map(|it| tables.device(it).ok());
        let devices = Vec::from_iter(devices.map(|it| (it.index, it.name.clone())));
        if devices != self.guarded || !self.lasting.exists() {
            self.guarded = devices;
            self.clear_unguarded(&tables, netlink)?;
            let chains = Vec::from_iter(
                self.guarded
                    .iter()
                    .flat_map(|it| rules::encrypted_only(&it.1, &self.addresses)),
            );
            let set = (self.lasting.set_unowned(&chains))
                .and_then(|()| self.own.set(&[chains, self.members_only()].concat()));
            set.inspect_err(|_| self.guarded.clear())
                .trying_to("set a closed mesh's nftables rules")?;
        }
        self.place(true, &tables, netlink)
    }

    /// A device that was renamed, or that a killed daemon had, is about to lose its firewall.
    fn clear_unguarded(&self, tables: &Tables, netlink: &mut Netlink) -> Result<(), Error> {
        let is_guarded = |index| self.guarded.iter().any(|it| it.0 == index);
        for device in tables.devices.iter().filter(|it| !is_guarded(it.index)) {
            for present in tables.on(device.index).map(|it| it.network) {
                if self.addresses.iter().any(|it| it.addr() == present.addr()) {
                    let removed = netlink.remove_address(device.index, present);
                    removed.trying_to("take the node's address off another interface")?;
                }
            }
        }
        Ok(())
    }

    /// Further interfaces have the IPv4 address alone, and for IPv6 need only their link-local one.
    fn place(&self, is_wanted: bool, tables: &Tables, netlink: &mut Netlink) -> Result<(), Error> {
        for (index, name) in &self.guarded {
            for &address in &self.addresses {
                let wanted = match (self.interfaces.first() == Some(name), address) {
                    (true, _) => Some(address),
                    (false, IpNet::V4(_)) => Some(address.addr().into()),
                    (false, IpNet::V6(_)) => None,
                };
                match tables.set_address(*index, address, wanted.filter(|_| is_wanted), netlink) {
                    Err(error) if address.addr().is_ipv6() && self.addresses.len() > 1 => {
                        warn_throttled(format_args!(
                            "can't give {name} {address} ({error}): is IPv6 turned off?"
                        ));
                    }
                    outcome => outcome.trying_to("give the interface its address")?,
                }
            }
        }
        Ok(())
    }

    /// Has all that is for the mesh, and not yet encrypted, enter the `tunnel`. The rule stays before
    /// those that a VPN adds, which would otherwise send such packets by the main table.
    pub(super) fn claim_routes(
        &self,
        tunnel: u32,
        pass: &mut Reconciliation<'_>,
    ) -> io::Result<()> {
        let priority = pass.kernel.netlink.foremost_priority()?;
        for mesh in &self.addresses {
            let family = Family::of(mesh.addr());
            let Some(source) = pass.scope.source(family) else {
                continue;
            };
            let route = Route {
                source: Some(source),
                hops: vec![Hop::to_device(tunnel)],
                ..Route::default()
            };
            pass.claim(Place::of(mesh.trunc()).in_table(ROUTING_TABLE), &route)?;
            pass.claim_rule(Rule::Unmarked {
                family,
                priority,
                mark: MARK,
                table: ROUTING_TABLE,
            })?;
        }
        Ok(())
    }
}

impl Drop for Enclosure {
    fn drop(&mut self) {
        // A daemon that has guarded nothing leaves a killed one's firewall where it is.
        if self.guarded.is_empty() {
            return;
        }
        let emptied = super::kernel::open_netlink().and_then(|mut netlink| {
            self.place(false, &Tables::read(&mut netlink, &[])?, &mut netlink)
        });
        if let Err(error) = emptied.and_then(|()| {
            self.lasting
                .remove()
                .trying_to("remove a closed mesh's rules")
        }) {
            warn!("{error}");
        }
    }
}
