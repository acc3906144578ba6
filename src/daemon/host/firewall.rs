//! The gateway firewall, between the mesh and other networks. Its rules only drop and translate:
//! what they accept, the host's own firewall may still drop.

use std::net::IpAddr;

use ipnet::IpNet;

use super::plan::Plan;
use crate::linux::ip::{self, v4, v6};
use crate::linux::netlink::tunnel;
use crate::linux::nftables::{Chain, Header, Hook, Step};
use crate::wire::Family;

type Rule = Vec<Step>;

/// Bits of a connection's state (invalid, new and untracked), and of its status.
const NO_ANSWER: u32 = 1 | 1 << 3 | 1 << 6;
const PORT_FORWARDED: u32 = 1 << 5;
const TCP_HEADER: u32 = 20;
const TCP_FLAGS: Step = Step::Load(Header::Transport, 13, 1);
const SYN: u8 = 0x02;

/// Devices are given by index.
pub struct Firewall<'a> {
    pub plan: &'a Plan,
    pub tunnel: u32,
    pub mtu: u32,
    pub no_route: Option<u32>,
    pub interfaces: Vec<u32>,
    pub meshes: &'a [IpNet],
}

impl Firewall<'_> {
    pub fn chains(&self) -> Vec<Chain> {
        let all = [
            ("input", Hook::Input, self.input()),
            ("forward", Hook::Forward, self.forward()),
            ("masquerading", Hook::SourceNat, self.masquerading()),
        ];
        let used = all.into_iter().filter(|(.., rules)| !rules.is_empty());
        let chain = |(name, hook, rules): (&str, _, _)| Chain {
            name: name.into(),
            hook,
            rules,
        };
        used.map(chain).collect()
    }

    /// The tunnel takes packets only from the mesh, and only with the identifier in our
    /// announcement.
    fn input(&self) -> Vec<Rule> {
        let port = field(2, &tunnel::PORT.to_be_bytes());
        let for_tunnel = || [protocol(ip::UDP), port.clone()].concat();
        let mut rules = Vec::new();
        for (&device, id) in self.interfaces.iter().zip(self.plan.id.into_iter().cycle()) {
            let id = field(tunnel::ID_AT, &id.to_be_bytes()[1..]);
            rules.push(rule([for_tunnel(), from(device), id], Step::Accept));
        }
        rules.push(rule([for_tunnel()], Step::Drop));
        rules
    }

    fn forward(&self) -> Vec<Rule> {
        let (plan, tunnel) = (self.plan, self.tunnel);
        // While two nodes each think that the other has the way, this is what ends the loop.
        let mut rules = vec![rule([from(tunnel), to(tunnel)], Step::Drop)];
        // Servers on the internet often never hear that a packet was too big.
        for (family, header) in [(Family::V4, v4::SHORTEST_HEADER), (Family::V6, v6::HEADER)] {
            let most = self.mtu.saturating_sub(header as u32 + TCP_HEADER);
            let syn = [protocol(ip::TCP), any_bit(TCP_FLAGS, &[SYN])].concat();
            let limit = Step::LimitSegments(most.try_into().unwrap_or(u16::MAX));
            rules.push(rule([to(tunnel), of(family), syn], limit));
        }
        // Forwarding on the uplink is for answers. It must not open the mesh to that network.
        let mut outside: Vec<_> = plan.uplinks.iter().map(|&(_, device)| device).collect();
        outside.retain(|&it| plan.masquerade && !self.inside().any(|inner| inner == it));
        outside.dedup();
        for &uplink in &outside {
            let has = |key, bit: u32| any_bit(Step::Connection(key), &bit.to_ne_bytes());
            let forwarded = has(libc::NFT_CT_STATUS, PORT_FORWARDED);
            rules.push(rule([from(uplink), forwarded], Step::Accept));
            for inner in self.inside().chain(self.no_route) {
                let unasked = has(libc::NFT_CT_STATE, NO_ANSWER);
                rules.push(rule([from(uplink), to(inner), unasked], Step::Drop));
            }
        }
        rules.extend(self.stay_inside());
        for &(family, uplink) in &plan.uplinks {
            rules.push(rule([from(tunnel), of(family), to(uplink)], Step::Accept));
        }
        rules.push(rule([from(tunnel)], Step::Drop));
        // Members leave through their own tunnels. What comes bare is from a host without the key.
        for &device in self.interfaces.iter().filter(|_| plan.members_only) {
            let ways_out = plan.uplinks.iter().map(|&(_, it)| it).chain([tunnel]);
            rules.extend(ways_out.map(|out| rule([from(device), to(out)], Step::Drop)));
        }
        rules
    }

    fn masquerading(&self) -> Vec<Rule> {
        if !self.plan.masquerade || self.plan.uplinks.is_empty() {
            return Vec::new();
        }
        let mut rules: Vec<_> = self.stay_inside().collect();
        for &(family, uplink) in &self.plan.uplinks {
            let each = |inner| rule([from(inner), of(family), to(uplink)], Step::Masquerade);
            rules.extend(self.inside().map(each));
        }
        rules
    }

    /// The devices on the mesh's side of the firewall.
    fn inside(&self) -> impl Iterator<Item = u32> {
        let lans = self.plan.lans.iter().map(|&(_, device)| device);
        let meshes = self.interfaces.iter().copied();
        meshes.chain(lans).chain([self.tunnel])
    }

    /// Lets packets for the mesh and for this node's subnets skip the rest of a chain.
    fn stay_inside(&self) -> impl Iterator<Item = Rule> {
        let prefixes = self.meshes.iter().chain(&self.plan.subnets);
        prefixes.map(|&prefix| rule([bound_for(prefix)], Step::Accept))
    }
}

fn rule<const N: usize>(conditions: [Rule; N], action: Step) -> Rule {
    conditions.into_iter().flatten().chain([action]).collect()
}

fn meta(key: i32, value: &[u8]) -> Rule {
    vec![Step::Meta(key), Step::Is(value.into())]
}

fn from(device: u32) -> Rule {
    meta(libc::NFT_META_IIF, &device.to_ne_bytes())
}

fn to(device: u32) -> Rule {
    meta(libc::NFT_META_OIF, &device.to_ne_bytes())
}

fn of(family: Family) -> Rule {
    let number = match family {
        Family::V4 => libc::NFPROTO_IPV4,
        Family::V6 => libc::NFPROTO_IPV6,
    };
    meta(libc::NFT_META_NFPROTO, &[number as u8])
}

fn protocol(number: u8) -> Rule {
    meta(libc::NFT_META_L4PROTO, &[number])
}

/// The transport header has `value` at the offset `at`.
fn field(at: u32, value: &[u8]) -> Rule {
    let load = Step::Load(Header::Transport, at, value.len() as u32);
    vec![load, Step::Is(value.into())]
}

fn any_bit(load: Step, bits: &[u8]) -> Rule {
    let none = vec![0; bits.len()];
    vec![load, Step::Mask(bits.into()), Step::IsNot(none)]
}

fn bound_for(prefix: IpNet) -> Rule {
    let octets = |address| match address {
        IpAddr::V4(it) => it.octets().to_vec(),
        IpAddr::V6(it) => it.octets().to_vec(),
    };
    let (mask, network) = (octets(prefix.netmask()), octets(prefix.network()));
    let (family, at) = match prefix {
        IpNet::V4(_) => (Family::V4, v4::DESTINATION_AT),
        IpNet::V6(_) => (Family::V6, v6::DESTINATION_AT),
    };
    let load = Step::Load(Header::Network, at, mask.len() as u32);
    [of(family), vec![load, Step::Mask(mask), Step::Is(network)]].concat()
}
