//! Which of an interface's addresses the mesh uses, for each family.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::control::InterfaceState;
use crate::daemon::error::{Attempt, Error};
use crate::linux::ip::is_link_local;
use crate::linux::netlink::Netlink;
use crate::linux::netlink::links::{Address, Device};
use crate::wire::Family;

const MOST_SUBNETS: usize = 8;

/// One interface in the mesh of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    /// Its address and the mesh prefix, as last seen. Where another interface has the prefix, it may
    /// be a lone address, even a link-local one.
    pub network: IpNet,
    /// Where its control messages come from: under IPv6, its link-local address.
    pub source: IpAddr,
    pub state: InterfaceState,
}

/// Whether other nodes could be in `network`.
pub fn is_mesh(network: IpNet) -> bool {
    network.prefix_len() + 1 < network.max_prefix_len() && !is_link_local(network.addr())
}

/// The kernel's devices and addresses at one moment.
pub struct Tables {
    pub devices: Vec<Device>,
    pub addresses: Vec<Address>,
    /// Every prefix on the interfaces that the daemon was given.
    prefixes: Vec<IpNet>,
}

impl Tables {
    fn new(devices: Vec<Device>, addresses: Vec<Address>, names: &[String]) -> Self {
        let mut tables = Self {
            devices,
            addresses,
            prefixes: Vec::new(),
        };
        let named = names.iter().filter_map(|name| tables.device(name).ok());
        let networks = named.flat_map(|it| tables.on(it.index).map(|it| it.network));
        tables.prefixes = networks.filter(|&network| is_mesh(network)).collect();
        tables
    }

    pub fn read(netlink: &mut Netlink, names: &[String]) -> Result<Self, Error> {
        let devices = netlink.devices().trying_to("list the interfaces")?;
        let addresses = netlink.addresses().trying_to("list the addresses")?;
        Ok(Self::new(devices, addresses, names))
    }

    /// Lets only addresses within these prefixes serve the mesh.
    pub fn confine_to(&mut self, prefixes: &[IpNet]) {
        self.prefixes.retain(|it| prefixes.contains(it));
    }

    pub fn named(&self, name: &str) -> Option<&Device> {
        self.devices.iter().find(|device| device.name == name)
    }

    pub fn numbered(&self, index: u32) -> Option<&Device> {
        self.devices.iter().find(|device| device.index == index)
    }

    pub fn on(&self, device: u32) -> impl Iterator<Item = &Address> {
        self.addresses.iter().filter(move |it| it.device == device)
    }

    /// The Ethernet-like devices outside the `mesh` that have an address in an announced prefix.
    pub fn subnets(&self, announced: &[IpNet], mesh: &[String]) -> Vec<Device> {
        let is_announced =
            |it: &Address| announced.iter().any(|net| net.contains(&it.network.addr()));
        let is_subnet = |device: &&Device| {
            device.up
                && device.mac.is_some()
                && !mesh.contains(&device.name)
                && self.on(device.index).any(is_announced)
        };
        let subnets = self.devices.iter().filter(is_subnet);
        subnets.take(MOST_SUBNETS).cloned().collect()
    }

    /// Leaves `wanted` as a device's only address within `prefix`.
    pub fn set_address(
        &self,
        device: u32,
        prefix: IpNet,
        wanted: Option<IpNet>,
        netlink: &mut Netlink,
    ) -> io::Result<()> {
        let mut present: Vec<_> = self.on(device).map(|it| it.network).collect();
        present.retain(|it| prefix.contains(&it.addr()));
        // Secondary addresses first, since they may go with their primary.
        for &stale in present.iter().rev().filter(|&&it| Some(it) != wanted) {
            netlink.remove_address(device, stale)?;
        }
        let missing = wanted.filter(|it| !present.contains(it));
        missing.map_or(Ok(()), |it| netlink.add_address(device, it))
    }

    pub fn device(&self, name: &str) -> Result<&Device, Error> {
        let Some(device) = self.named(name) else {
            let fit = self.devices.iter().filter(|it| it.mac.is_some()).take(8);
            let mut others = fit.map(|it| &*it.name).collect::<Vec<_>>().join(", ");
            if others.is_empty() {
                others.push_str("see `ip link`");
            }
            let name = name.to_owned();
            return Err(Error::NoSuchInterface { name, others });
        };
        match device.mac {
            Some(_) => Ok(device),
            None => Err(Error::NotEthernet(name.to_owned())),
        }
    }

    /// Fails unless the interface has an address that will serve.
    pub fn check(&self, name: &str) -> Result<(), Error> {
        let device = self.device(name)?;
        let serves = |family| self.address(device, family, None).is_some();
        if Family::ALL.into_iter().any(serves) {
            return Ok(());
        }
        let name = name.to_owned();
        let mut others = self.on(device.index).map(|it| it.network);
        Err(match others.find(|it| !is_link_local(it.addr())) {
            Some(network) => Error::NoRoom { name, network },
            None => Error::NoAddress(name),
        })
    }

    /// `wanted` if the device has that, or else its first that is global and here to stay.
    fn address(&self, device: &Device, family: Family, wanted: Option<IpNet>) -> Option<&Address> {
        let serves = |it: &&Address| {
            let (address, mut prefixes) = (it.network.addr(), self.prefixes.iter());
            family.has(address)
                && match is_link_local(address) {
                    true => prefixes.any(|prefix| family.has(prefix.addr())),
                    false => prefixes.any(|prefix| prefix.contains(&address)),
                }
        };
        self.on(device.index).filter(serves).min_by_key(|it| {
            let (is_local, is_lone) = (is_link_local(it.network.addr()), !is_mesh(it.network));
            let is_other = Some(it.network) != wanted;
            (is_local, is_other, is_lone, !it.global, it.passing)
        })
    }

    /// What `device` is to the mesh of `family`. Of several addresses it takes `wanted`, or else
    /// keeps to those of `last`.
    pub fn binding(
        &self,
        device: &Device,
        family: Family,
        wanted: Option<IpNet>,
        last: Option<Binding>,
    ) -> Option<Binding> {
        let address = self.address(device, family, wanted.or(last.map(|it| it.network)))?;
        let local = (self.on(device.index)).filter(|it| is_link_local(it.network.addr()));
        let source = match family {
            Family::V4 => address,
            Family::V6 => {
                local.min_by_key(|it| Some(it.network.addr()) != last.map(|it| it.source))?
            }
        };
        Some(Binding {
            network: match is_link_local(address.network.addr()) {
                true => source.network.addr().into(),
                false => address.network,
            },
            source: source.network.addr(),
            state: match () {
                () if !(device.up && device.carrier) => InterfaceState::Down,
                () if address.tentative || source.tentative => InterfaceState::Tentative,
                () => InterfaceState::Up,
            },
        })
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::linux::Mac;

    /// A wlan0 that has `own`, and an eth0 that has `beside`.
    pub fn tables(own: &[&str], beside: &[&str]) -> Tables {
        let names = ["wlan0", "eth0"].map(String::from);
        let device = |index: u32| Device {
            index,
            name: names[index as usize].clone(),
            mac: Some(Mac([2; 6])),
            ..Device::default()
        };
        let all = (0..).zip([own, beside]);
        let addresses = all.flat_map(|(device, texts)| {
            texts.iter().map(move |text| Address {
                device,
                network: text.parse().unwrap(),
                global: !text.starts_with("169.254"),
                tentative: false,
                passing: text.contains("abcd"),
            })
        });
        Tables::new(vec![device(0), device(1)], addresses.collect(), &names)
    }

    /// The binding of wlan0.
    fn choose(family: Family, last: Option<&str>, own: &[&str], beside: &[&str]) -> String {
        let tables = tables(own, beside);
        let wanted = last.map(|last| last.parse().unwrap());
        match (
            tables.check("wlan0"),
            tables.binding(&tables.devices[0], family, wanted, None),
        ) {
            (Err(error), _) => error.to_string(),
            (_, binding) => {
                binding.map_or(String::new(), |it| format!("{} {}", it.network, it.source))
            }
        }
    }

    #[test]
    fn the_mesh_address_is_the_one_in_use_or_the_first_global_one_with_a_prefix() {
        let all = [
            "169.254.1.1/16",
            "10.9.9.9/32",
            "10.77.0.1/16",
            "10.78.0.1/16",
        ];
        let choose = |last, own| choose(Family::V4, last, own, &[]);
        assert_eq!(choose(None, &all), "10.77.0.1/16 10.77.0.1");
        assert!(choose(Some("10.78.0.1/16"), &all).starts_with("10.78.0.1/16"));
        assert!(choose(Some("10.78.0.1/16"), &all[..3]).starts_with("10.77.0.1/16"));
        assert!(choose(None, &all[1..2]).contains("no room"));
        assert!(choose(None, &["fe80::1/64"]).contains("has no IPv4 address"));
    }

    #[test]
    fn ipv6_speaks_from_the_link_local_address_and_shuns_privacy_ones() {
        let own = ["fd77::abcd/64", "fd77::1/64", "fe80::1/64"];
        assert_eq!(choose(Family::V6, None, &own, &[]), "fd77::1/64 fe80::1");
        assert_eq!(choose(Family::V4, None, &own, &[]), "");
    }

    #[test]
    fn a_subnet_is_a_device_that_is_up_outside_the_mesh_with_an_announced_address() {
        let mut tables = tables(&["10.78.0.1/24"], &["10.78.1.1/24"]);
        let mut names = |announced: &str, up| -> Vec<_> {
            tables.devices.iter_mut().for_each(|it| it.up = up);
            let subnets = tables.subnets(&[announced.parse().unwrap()], &["wlan0".into()]);
            subnets.into_iter().map(|it| it.name).collect()
        };
        assert_eq!(names("10.78.0.0/16", true), ["eth0"]);
        assert!(names("10.78.0.0/16", false).is_empty() && names("10.79.0.0/16", true).is_empty());
    }

    #[test]
    fn a_second_interface_needs_no_prefix_of_its_own() {
        let beside = ["10.77.0.1/16", "fd77::1/64"];
        let choose = |family, own| choose(family, None, own, &beside);
        assert_eq!(
            choose(Family::V4, &["10.77.0.1/32"]),
            "10.77.0.1/32 10.77.0.1"
        );
        assert_eq!(choose(Family::V6, &["fe80::2/64"]), "fe80::2/128 fe80::2");
    }
}
