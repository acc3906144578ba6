//! The nftables chains that hand a group's frames to the daemon.

use std::net::IpAddr;

use ipnet::IpNet;

use super::Plan;
use super::packet::LINK_PORTS;
use crate::linux::ip::membership::{HOP_BY_HOP, IGMP};
use crate::linux::ip::{UDP, v4, v6};
use crate::linux::nftables::matching::{End, Rule, frame_of, in_header, marked, rule};
use crate::linux::nftables::{Chain, Header, Hook, Step};
use crate::multicast::link_groups;
use crate::wire::Family;

/// Marks a packet that is only for this host. The rules drop it before it leaves.
pub(crate) const LOCAL_MARK: u32 = 654;
/// Marks one for a subnet, which the rules must not hand back to the daemon.
pub(super) const SUBNET_MARK: u32 = 655;

/// The frames for `to`, and a comparison of their protocol that tells reports of membership.
fn frames_for(to: IpNet, compare: impl Fn(u8) -> Step) -> Rule {
    let family = Family::of(to.addr());
    let (protocol_at, reports) = match family {
        Family::V4 => (v4::PROTOCOL_AT, IGMP),
        Family::V6 => (v6::PROTOCOL_AT, HOP_BY_HOP),
    };
    let protocol = vec![
        Step::Load(Header::Network, protocol_at, 1),
        compare(reports),
    ];
    [frame_of(family), in_header(to, End::Destination), protocol].concat()
}

/// Rules for each address, and then for each prefix. What runs a single link is left alone: its
/// groups, reports of membership, and all broadcasts but applications' UDP.
fn each(addresses: impl Iterator<Item = IpAddr>, plan: &Plan, verdict: &Step) -> Vec<Rule> {
    let data = |to| frames_for(to, |reports| Step::IsNot(vec![reports]));
    let mut rules = Vec::new();
    for to in addresses {
        if to.is_multicast() {
            rules.push(rule([data(to.into())], verdict.clone()));
            continue;
        }
        let udp = || frames_for(to.into(), |_| Step::Is(vec![UDP]));
        for port in LINK_PORTS {
            let port = vec![
                Step::Load(Header::Transport, 2, 2),
                Step::Is(port.to_be_bytes().into()),
            ];
            rules.push(rule([udp(), port], Step::Accept));
        }
        rules.push(rule([udp()], verdict.clone()));
    }
    for to in link_groups()
        .into_iter()
        .filter(|_| !plan.prefixes.is_empty())
    {
        rules.push(rule([data(to)], Step::Accept));
    }
    rules.extend((plan.prefixes.iter()).map(|&to| rule([data(to)], verdict.clone())));
    rules
}

/// With prefixes, the daemon sees the reports of membership, which tell it who listens.
fn reports(plan: &Plan, redirect: u32) -> Vec<Rule> {
    let all = crate::multicast::Group::All.prefixes().into_iter();
    let frames = all.map(|to| frames_for(to, |reports| Step::Is(vec![reports])));
    let copied = frames.map(|it| rule([it], Step::CopyTo(redirect)));
    copied.filter(|_| !plan.prefixes.is_empty()).collect()
}

fn chains(device: &str, arriving: Vec<Rule>, leaving: Vec<Rule>) -> [Chain; 2] {
    let chain = |name: &str, hook, first, rest| Chain {
        name: format!("{name}-{device}"),
        hook,
        rules: [first, rest].concat(),
    };
    let own_in = vec![rule([marked(LOCAL_MARK)], Step::Accept)];
    let own_out = vec![
        rule([marked(LOCAL_MARK)], Step::Drop),
        rule([marked(SUBNET_MARK)], Step::Accept),
    ];
    [
        chain("from", Hook::Ingress(device.into()), own_in, arriving),
        chain("to", Hook::Egress(device.into()), own_out, leaving),
    ]
}

/// What this host sends goes to `redirect` in place of the air, so no neighbour hears it twice. In
/// a mesh with a key, a bare frame can only be from outside it.
pub(super) fn mesh(device: &str, plan: &Plan, redirect: u32) -> [Chain; 2] {
    let mut refused = each(plan.destinations(), plan, &Step::Drop);
    refused.retain(|_| plan.members_only);
    let diverted = each(plan.destinations(), plan, &Step::DivertTo(redirect));
    chains(
        device,
        refused,
        [reports(plan, redirect), diverted].concat(),
    )
}

/// What arrives goes to `redirect`, and the daemon hands it to this host's members wherever they
/// have joined. What this host sends is copied there.
pub(super) fn subnet(device: &str, plan: &Plan, redirect: u32) -> [Chain; 2] {
    let rules = |verdict| {
        [
            reports(plan, redirect),
            each(plan.on_every_link(), plan, &verdict),
        ]
        .concat()
    };
    chains(
        device,
        rules(Step::DivertTo(redirect)),
        rules(Step::CopyTo(redirect)),
    )
}
