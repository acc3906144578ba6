//! The nftables chains that hand a group's frames to the daemon.

use std::net::IpAddr;

use super::packet::{HOP_BY_HOP, IGMP, LINK_PORTS};
use crate::linux::ip::{UDP, ethertype, octets, v4, v6};
use crate::linux::nftables::{Chain, Header, Hook, Step};
use crate::wire::Family;

/// Marks a packet that is only for this host. The rules drop it before it leaves.
pub(super) const LOCAL_MARK: u32 = 654;
/// Marks one for a subnet, which the rules must not hand back to the daemon.
pub(super) const SUBNET_MARK: u32 = 655;

fn marked(mark: u32, verdict: Step) -> Vec<Step> {
    let mark = mark.to_ne_bytes().into();
    vec![Step::Meta(libc::NFT_META_MARK), Step::Is(mark), verdict]
}

/// Rules for each group or broadcast address. What runs a single link is left alone: reports of
/// membership, and all broadcasts but applications' UDP.
fn each(destinations: &[IpAddr], verdict: &Step) -> Vec<Vec<Step>> {
    let rules = |&to: &IpAddr| {
        let (at, protocol_at, reports) = match to {
            IpAddr::V4(_) => (v4::DESTINATION_AT, v4::PROTOCOL_AT, IGMP),
            IpAddr::V6(_) => (v6::DESTINATION_AT, v6::PROTOCOL_AT, HOP_BY_HOP),
        };
        let address = octets(to);
        let matches = [
            // Read from the frame, this also passes over those of a VLAN, and the copies that the
            // kernel loops back to its own sockets, which have no Ethernet header.
            Step::Load(Header::Link, 12, 2),
            Step::Is(ethertype(Family::of(to)).to_be_bytes().into()),
            Step::Load(Header::Network, at, address.len() as u32),
            Step::Is(address),
            Step::Load(Header::Network, protocol_at, 1),
            match to.is_multicast() {
                true => Step::IsNot(vec![reports]),
                false => Step::Is(vec![UDP]),
            },
        ];
        let spare = |port: &u16| {
            vec![
                Step::Load(Header::Transport, 2, 2),
                Step::Is(port.to_be_bytes().into()),
                Step::Accept,
            ]
        };
        let spared = LINK_PORTS.iter().filter(|_| !to.is_multicast()).map(spare);
        let ends = spared.chain([vec![verdict.clone()]]);
        Vec::from_iter(ends.map(|end| [&matches[..], &end].concat()))
    };
    destinations.iter().flat_map(rules).collect()
}

fn chains(device: &str, arriving: Vec<Vec<Step>>, leaving: Vec<Vec<Step>>) -> [Chain; 2] {
    let chain = |name: &str, hook, first, rest| Chain {
        name: format!("{name}-{device}"),
        hook,
        rules: [first, rest].concat(),
    };
    let own_in = vec![marked(LOCAL_MARK, Step::Accept)];
    let own_out = vec![
        marked(LOCAL_MARK, Step::Drop),
        marked(SUBNET_MARK, Step::Accept),
    ];
    [
        chain("from", Hook::Ingress(device.into()), own_in, arriving),
        chain("to", Hook::Egress(device.into()), own_out, leaving),
    ]
}

/// What this host sends goes to `redirect` in place of the air, so no neighbour hears it twice. In
/// a `closed` mesh, a bare frame can only be from outside it.
pub(super) fn mesh(device: &str, groups: &[IpAddr], redirect: u32, closed: bool) -> [Chain; 2] {
    let refused = each(if closed { groups } else { &[] }, &Step::Drop);
    chains(device, refused, each(groups, &Step::DivertTo(redirect)))
}

/// What arrives goes to `redirect`, and the daemon hands it to this host's members wherever they
/// have joined. What this host sends is copied there.
pub(super) fn subnet(device: &str, groups: &[IpAddr], redirect: u32) -> [Chain; 2] {
    let (arriving, leaving) = (Step::DivertTo(redirect), Step::CopyTo(redirect));
    chains(device, each(groups, &arriving), each(groups, &leaving))
}
