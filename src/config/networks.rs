//! The settings for subnets and gateways.

use std::net::IpAddr;
use std::path::PathBuf;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Error, list};
use crate::networks::policy::{self, Accept};
use crate::wire::Announcement;

/// Subnets that one node announces, and addresses in each of the other lists.
const MOST_SUBNETS: usize = 16;
const MOST_ADDRESSES: usize = 4;

/// The options that take the place of the file's [`Networks`].
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Subnets and gateways", about = None, long_about = None)]
pub(super) struct NetworkOptions {
    /// Lead the mesh to this network behind the node; may be repeated
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = subnet)]
    announce: Vec<IpNet>,
    /// Name the hosts on those networks from this file of dnsmasq's
    /// [default: /var/lib/misc/dnsmasq.leases]
    #[arg(long, value_name = "FILE")]
    leases: Option<PathBuf>,
    /// Take only announcements within this prefix, or `default` for gateways; may be repeated
    #[arg(long, value_name = "PREFIX", value_delimiter = ',')]
    accept: Vec<Accept>,
    /// Share this host's uplink with the mesh, for as long as it works
    #[arg(long)]
    gateway: bool,
    /// Share it only while this host beyond it answers pings; may be repeated
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = far_host)]
    gateway_check: Vec<IpAddr>,
    /// Nodes use the gateway with the lowest number, and the nearest of equals [default: 100]
    #[arg(long, value_name = "N")]
    gateway_priority: Option<u16>,
    /// Leave the mesh's source addresses as they are on the uplink
    #[arg(long)]
    no_masquerade: bool,
    /// The DNS server for the gateway's users; may be repeated [default: this host's own]
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = far_host)]
    dns: Vec<IpAddr>,
}

/// Each field is a key of the file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Networks {
    #[serde(deserialize_with = "subnets")]
    pub announce: Vec<IpNet>,
    pub leases: PathBuf,
    #[serde(serialize_with = "to_texts", deserialize_with = "list::parse")]
    pub accept: Vec<Accept>,
    pub gateway: bool,
    #[serde(deserialize_with = "far_hosts")]
    pub gateway_check: Vec<IpAddr>,
    pub gateway_priority: u16,
    pub masquerade: bool,
    #[serde(deserialize_with = "far_hosts")]
    pub dns: Vec<IpAddr>,
}

impl Default for Networks {
    fn default() -> Self {
        let all = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        Self {
            announce: Vec::new(),
            leases: "/var/lib/misc/dnsmasq.leases".into(),
            accept: all.map(Accept::Within).into(),
            gateway: false,
            gateway_check: Vec::new(),
            gateway_priority: Announcement::USUAL_PRIORITY,
            masquerade: true,
            dns: Vec::new(),
        }
    }
}

impl Networks {
    /// Lays the options over the file's settings, and checks the result.
    pub(super) fn overlay(&mut self, options: &NetworkOptions) -> Result<(), Error> {
        list::replace(&mut self.announce, &options.announce);
        list::replace(&mut self.accept, &options.accept);
        list::replace(&mut self.gateway_check, &options.gateway_check);
        list::replace(&mut self.dns, &options.dns);
        self.leases = options.leases.clone().unwrap_or(self.leases.clone());
        self.gateway |= options.gateway;
        self.masquerade &= !options.no_masquerade;
        let for_gateway = !options.gateway_check.is_empty() || !options.dns.is_empty();
        self.gateway_priority = options.gateway_priority.unwrap_or(self.gateway_priority);
        if (for_gateway || options.no_masquerade || options.gateway_priority.is_some())
            && !self.gateway
        {
            let cause = "--gateway-check, --gateway-priority, --dns and --no-masquerade describe a \
                         gateway: add --gateway";
            return Err(Error::new(&[], cause));
        }
        list::limit("announce", self.announce.len(), MOST_SUBNETS)?;
        list::limit("gateway_check", self.gateway_check.len(), MOST_ADDRESSES)?;
        list::limit("dns", self.dns.len(), MOST_ADDRESSES)?;
        check_overlap(&self.announce).map_err(|cause| Error::new(&["announce"], cause))
    }
}

fn subnet(text: &str) -> Result<IpNet, String> {
    let prefix = policy::parse_prefix(text)?;
    match policy::unfit(prefix) {
        _ if policy::is_default(prefix) => Err(format!(
            "the prefix {prefix} is a default route: offer that with --gateway, or `gateway = true`"
        )),
        Some(why) => Err(format!("the prefix {prefix} can't be announced: {why}")),
        None => Ok(prefix),
    }
}

fn check_overlap(all: &[IpNet]) -> Result<(), String> {
    for (at, &one) in all.iter().enumerate() {
        if let Some(other) = all[..at].iter().find(|&&other| policy::overlap(one, other)) {
            return Err(format!(
                "the announced prefixes {other} and {one} overlap: keep one of them"
            ));
        }
    }
    Ok(())
}

fn far_host(text: &str) -> Result<IpAddr, String> {
    match text.trim().parse() {
        Ok(address) if policy::is_routable(address) => Ok(address),
        Ok(address) => Err(format!("{address} can't be reached from another host")),
        Err(_) => Err(format!(
            "`{}` is not an IP address: write one such as 192.0.2.1",
            text.escape_debug()
        )),
    }
}

fn subnets<'a, D: Deserializer<'a>>(from: D) -> Result<Vec<IpNet>, D::Error> {
    list::read(from, subnet)
}

fn far_hosts<'a, D: Deserializer<'a>>(from: D) -> Result<Vec<IpAddr>, D::Error> {
    list::read(from, far_host)
}

fn to_texts<S: Serializer>(all: &[Accept], to: S) -> Result<S::Ok, S::Error> {
    to.collect_seq(all.iter().map(ToString::to_string))
}

#[cfg(test)]
mod tests {
    use crate::config::tests::load;

    #[test]
    fn prefixes_read_the_same_in_every_form() {
        let expected = load(
            "",
            "--announce 10.78.0.0/24 --announce fd78::/64 --accept default",
        );
        for file in [
            "announce = [\"10.78.0.0/24\", \"FD78::/64\"]\naccept = [\"default\"]",
            "announce = \"10.78.0.0/24, fd78::/64\"\naccept = \"Default\"",
            "announce = '10.78.0.0/24\u{a0}fd78::/64'\naccept = 'default'",
            &expected.as_ref().unwrap().to_string(),
        ] {
            assert_eq!(load(file, ""), expected);
        }
    }

    #[test]
    fn each_mistake_comes_with_its_cure() {
        for (file, options, cure) in [
            ("", "--announce 10.78.0.1/24", "did you mean 10.78.0.0/24?"),
            ("", "--announce 10.78.0.0", "without a length"),
            ("", "--announce 10.78.0.0/33", "is not a prefix"),
            ("", "--announce 0.0.0.0/0", "--gateway"),
            ("", "--announce 224.0.0.0/24", "multicast"),
            ("", "--announce 10.78.0.0/16,10.78.1.0/24", "overlap"),
            ("", "--dns 192.0.2.1", "add --gateway"),
            ("", "--gateway-priority 5", "add --gateway"),
            ("gateway_priority = -1", "", "a number in its range"),
            ("", "--gateway --dns 127.0.0.53", "from another host"),
            (
                "\nannounce = [\"10.78.0.1/24\"]",
                "",
                ":2: announce: 10.78.0.1/24 is a host's",
            ),
            ("gateway_check = \"example.org\"", "", "not an IP address"),
        ] {
            let error = load(file, options).unwrap_err();
            assert!(error.contains(cure), "{file} {options}: {error}");
        }
    }
}
