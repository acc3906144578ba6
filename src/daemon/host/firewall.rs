//! The gateway firewall, between the mesh and other networks. Its rules only drop and translate:
//! what they accept, the host's own firewall may still drop.

use std::collections::BTreeSet;

use ipnet::IpNet;

use super::interfaces::binding::Tables;
use super::plan::Plan;
use super::scope::{Scope, of_family};
use crate::linux::ip::{self, v4, v6};
use crate::linux::netlink::tunnel;
use crate::linux::nftables::matching::{self, End, Rule, in_header, meta, rule};
use crate::linux::nftables::{Chain, Header, Hook, Step};
use crate::networks::policy::{is_routable, overlap};
use crate::wire::Family;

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
    /// What is left of the least MTU that a link on the way may have.
    pub mtu: u32,
    /// The tunnel is WireGuard, and leads to the nodes too.
    pub is_closed: bool,
    pub no_route: Option<u32>,
    pub interfaces: Vec<u32>,
    pub tables: &'a Tables,
    pub scope: &'a Scope,
}

impl Firewall<'_> {
    pub fn chains(&self) -> Vec<Chain> {
        let all = [
            ("input", Hook::Input, self.input()),
            ("forward", Hook::Forward, self.forward()),
            (
                "masquerading",
                Hook::SourceNat,
                [self.sources_in_tunnel(), self.masquerading()].concat(),
            ),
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
        rules.retain(|_| !self.is_closed);
        // The daemon knows its DNS clients only by their addresses.
        let relayed_at = Family::ALL
            .into_iter()
            .filter_map(|it| self.scope.identity(it));
        for own in relayed_at.filter(|_| self.plan.relays_dns) {
            for (uplink, kind) in self
                .outside()
                .iter()
                .flat_map(|&it| [(it, ip::UDP), (it, ip::TCP)])
            {
                let (own, port) = (
                    within(own.into(), End::Destination),
                    field(2, &53_u16.to_be_bytes()),
                );
                rules.push(rule([from(uplink), own, protocol(kind), port], Step::Drop));
            }
        }
        rules
    }

    fn forward(&self) -> Vec<Rule> {
        let (plan, tunnel) = (self.plan, self.tunnel);
        // Packets follow a guest that has moved on, for senders that don't know of that.
        let onward = |&it| {
            rule(
                [from(tunnel), to(tunnel), within(it, End::Destination)],
                Step::Accept,
            )
        };
        let is_shared = |own: &&IpNet| plan.known_subnets.iter().any(|&it| overlap(it, **own));
        let mut rules = Vec::from_iter(plan.subnets.iter().filter(is_shared).map(onward));
        // While two nodes each think that the other has the way, this is what ends the loop.
        rules.push(rule([from(tunnel), to(tunnel)], Step::Drop));
        rules.extend(self.segment_limits());
        // Forwarding on the uplink is for answers. It must not open the mesh to that network.
        for uplink in self.outside().into_iter().filter(|_| plan.masquerade) {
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

    /// Servers on the internet often never hear that a packet was too big, and no node knows the
    /// least MTU on a path. So TCP to and from other networks keeps to what IPv6 asks of every link.
    fn segment_limits(&self) -> Vec<Rule> {
        let outer = self
            .plan
            .uplinks
            .iter()
            .chain(&self.plan.lans)
            .map(|it| it.1);
        let outer = BTreeSet::from_iter(outer);
        let mtus = outer
            .iter()
            .filter_map(|&it| Some(self.tables.numbered(it)?.mtu));
        let mtu = mtus.fold(self.mtu, u32::min);
        let mut crossings = vec![from(self.tunnel), to(self.tunnel)];
        for &device in &self.interfaces {
            crossings.extend(outer.iter().map(|&it| [from(it), to(device)].concat()));
        }
        let mut rules = Vec::new();
        for (family, header) in [(Family::V4, v4::SHORTEST_HEADER), (Family::V6, v6::HEADER)] {
            let limit = Step::LimitSegments(mtu.saturating_sub(header as u32 + TCP_HEADER) as u16);
            let syn = [protocol(ip::TCP), any_bit(TCP_FLAGS, &[SYN]), of(family)].concat();
            let each = crossings.iter().cloned();
            rules.extend(each.map(|crossing| rule([syn.clone(), crossing], limit.clone())));
        }
        rules
    }

    /// The host's own masquerading can't serve the tunnel, which has no address. So what enters it
    /// from a network that the mesh doesn't know, such as a container's, gets the node's address
    /// here, and this node's subnets keep theirs. A host with neither is spared connection tracking.
    fn sources_in_tunnel(&self) -> Vec<Rule> {
        let (plan, scope) = (self.plan, self.scope);
        let unchanged = self.interfaces.iter().copied().chain(self.outside());
        let mut rules: Vec<_> = unchanged
            .map(|it| rule([to(self.tunnel), from(it)], Step::Accept))
            .collect();
        let passed = rules.len();
        for &subnet in plan
            .subnets
            .iter()
            .filter(|_| self.is_closed || !plan.exits.is_empty())
        {
            let keep = Step::KeepSource(Family::of(subnet.addr()));
            rules.push(rule([to(self.tunnel), within(subnet, End::Source)], keep));
        }
        let known = [scope.meshes(), &plan.subnets, &plan.known_subnets].concat();
        let is_strange =
            |it: IpNet| is_routable(it.addr()) && !known.iter().any(|own| own.contains(&it));
        for family in Family::ALL {
            if let Some(own) = scope.source(family)
                && (self.is_closed || plan.exits.keys().any(|it| family.has(it.addr())))
                && of_family(scope.networks(), family).any(is_strange)
            {
                let sources = of_family(&known, family).map(|it| within(it, End::Source));
                rules.extend(sources.map(|it| rule([to(self.tunnel), it], Step::Accept)));
                rules.push(rule([to(self.tunnel), of(family)], Step::SendAs(own)));
            }
        }
        if rules.len() == passed {
            Vec::new()
        } else {
            rules
        }
    }

    /// The uplinks that lead to no subnet of this node's.
    fn outside(&self) -> BTreeSet<u32> {
        let uplinks = self.plan.uplinks.iter().map(|&(_, device)| device);
        uplinks
            .filter(|&it| !self.inside().any(|inner| inner == it))
            .collect()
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
        let prefixes = self.scope.meshes().iter().chain(&self.plan.subnets);
        prefixes.map(|&prefix| rule([within(prefix, End::Destination)], Step::Accept))
    }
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
    matching::field(Header::Transport, at, value)
}

fn any_bit(load: Step, bits: &[u8]) -> Rule {
    let none = vec![0; bits.len()];
    vec![load, Step::Mask(bits.into()), Step::IsNot(none)]
}

fn within(prefix: IpNet, end: End) -> Rule {
    [of(Family::of(prefix.addr())), in_header(prefix, end)].concat()
}
