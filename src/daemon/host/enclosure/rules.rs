//! What may cross an interface of a closed mesh: control messages, WireGuard, and address
//! resolution.
//!
//! Ports are read at fixed offsets, which early releases of Linux 6.1 need on the way out. So packets
//! with IP options or extension headers match nothing, and are dropped.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use crate::linux::ip::{self, arp, ndp, v4, v6};
use crate::linux::multicast::LOCAL_MARK;
use crate::linux::nftables::matching::{End, Rule, field, frame_of, in_header, marked, rule};
use crate::linux::nftables::{Chain, Header, Hook, Step};
use crate::linux::port::ALL_NODES;
use crate::linux::wireguard::{MARK, PORTS};
use crate::wire::{Family, PORT};

const V6_FRAGMENT: u8 = 44;
const LINK_LOCAL: IpNet = v6_prefix(0xfe80, 64);
const LINK_GROUPS: IpNet = v6_prefix(0xff02, 16);

const fn v6_prefix(start: u16, length: u8) -> IpNet {
    IpNet::new_assert(
        IpAddr::V6(Ipv6Addr::new(start, 0, 0, 0, 0, 0, 0, 0)),
        length,
    )
}

fn masked(at: u32, mask: u16, compare: fn(Vec<u8>) -> Step, value: u16) -> Rule {
    let (mask, value) = (mask.to_be_bytes().into(), value.to_be_bytes().into());
    vec![
        Step::Load(Header::Network, at, 2),
        Step::Mask(mask),
        compare(value),
    ]
}

/// The forms of a UDP packet. Each has the offset of its UDP header, unless it is a later fragment.
fn udp(family: Family) -> Vec<(Rule, Option<u32>)> {
    let byte = |at, value| field(Header::Network, at, &[value]);
    let header = v6::HEADER as u32;
    let (start, offset_at, mask, ports_at) = match family {
        Family::V4 => (
            [byte(0, 0x45), byte(v4::PROTOCOL_AT, ip::UDP)],
            v4::FRAGMENT_AT,
            v4::OFFSET_MASK,
            v4::SHORTEST_HEADER as u32,
        ),
        Family::V6 => (
            [byte(v6::PROTOCOL_AT, V6_FRAGMENT), byte(header, ip::UDP)],
            header + 2,
            !7,
            header + 8,
        ),
    };
    let with_offset = |compare| {
        [
            frame_of(family),
            start.concat(),
            masked(offset_at, mask, compare, 0),
        ]
        .concat()
    };
    let mut forms = vec![
        (with_offset(Step::Is), Some(ports_at)),
        (with_offset(Step::IsNot), None),
    ];
    if family == Family::V6 {
        forms.insert(
            0,
            (
                [frame_of(family), byte(v6::PROTOCOL_AT, ip::UDP)].concat(),
                Some(header),
            ),
        );
    }
    forms
}

/// Control messages. Those that arrive must be for the daemon, or they could be forwarded.
fn control(own: &[IpNet], arrives: bool) -> Vec<Rule> {
    let each = own.iter().flat_map(|address| {
        let family = Family::of(address.addr());
        let destinations: [IpNet; 2] = match address {
            IpNet::V4(it) => [it.addr(), Ipv4Addr::BROADCAST].map(|it| IpAddr::from(it).into()),
            IpNet::V6(_) => [LINK_LOCAL, IpAddr::from(ALL_NODES).into()],
        };
        let (form, at) = udp(family).swap_remove(0);
        let form = [
            form,
            field(
                Header::Network,
                at.unwrap_or(0),
                [PORT.to_be_bytes(); 2].as_flattened(),
            ),
        ]
        .concat();
        match arrives {
            true => destinations
                .map(|it| [form.clone(), in_header(it, End::Destination)].concat())
                .into(),
            false => vec![form],
        }
    });
    each.map(|it| rule([it], Step::Accept)).collect()
}

/// WireGuard and introductions, for any node.
fn encrypted(own: &[IpNet]) -> impl Iterator<Item = Rule> {
    own.iter().flat_map(|&mesh| {
        udp(Family::of(mesh.addr()))
            .into_iter()
            .map(move |(form, at)| {
                let port = at.map(|at| masked(at + 2, !1, Step::Is, PORTS[0]));
                [
                    form,
                    port.unwrap_or_default(),
                    in_header(mesh, End::Destination),
                ]
                .concat()
            })
    })
}

/// Neighbour discovery that arrives must be for this host too.
fn resolution(own: &[IpNet], arrives: bool) -> Vec<Rule> {
    let mut rules = vec![rule(
        [field(Header::Link, 12, &arp::ETHERTYPE.to_be_bytes())],
        Step::Accept,
    )];
    let own = own.iter().map(IpNet::addr).filter(|it| it.is_ipv6());
    let here = [LINK_LOCAL, LINK_GROUPS]
        .into_iter()
        .chain(own.map(IpNet::from));
    let destinations = match arrives {
        true => here.map(|it| in_header(it, End::Destination)).collect(),
        false => vec![Rule::new()],
    };
    for destination in destinations {
        for kind in [ndp::SOLICITATION, ndp::ADVERTISEMENT] {
            let is_icmp = field(Header::Network, v6::PROTOCOL_AT, &[v6::ICMP]);
            let kind = field(Header::Network, v6::HEADER as u32, &[kind]);
            let parts = [frame_of(Family::V6), is_icmp, kind, destination.clone()];
            rules.push(rule(parts, Step::Accept));
        }
    }
    rules
}

/// Drops all that is left, but the multicast that this host loops back, which is in no frame.
fn drop_arrivals() -> [Rule; 2] {
    [
        rule([marked(LOCAL_MARK)], Step::Accept),
        vec![Step::Load(Header::Link, 12, 2), Step::Drop],
    ]
}

/// Nothing passes in the clear. What arrives encrypted is marked, so that it is relayed as it is.
pub(super) fn encrypted_only(device: &str, own: &[IpNet]) -> [Chain; 2] {
    let arriving = encrypted(own).map(|it| rule([it, vec![Step::SetMark(MARK)]], Step::Accept));
    let leaving = encrypted(own).map(|it| rule([marked(MARK), it], Step::Accept));
    [
        Chain {
            name: format!("from-{device}"),
            hook: Hook::EarlyIngress(device.into(), 10),
            rules: [
                arriving.collect(),
                control(own, true),
                resolution(own, true),
                drop_arrivals().into(),
            ]
            .concat(),
        },
        Chain {
            name: format!("to-{device}"),
            hook: Hook::LateEgress(device.into()),
            rules: [
                leaving.collect(),
                control(own, false),
                resolution(own, false),
                vec![vec![Step::Drop]],
            ]
            .concat(),
        },
    ]
}

/// Only control messages pass from any but the members' `stations`.
pub(super) fn members_only(device: &str, own: &[IpNet], stations: &BTreeSet<[u8; 6]>) -> Chain {
    let known = stations
        .iter()
        .map(|it| rule([field(Header::Link, 6, it)], Step::Accept));
    Chain {
        name: format!("strangers-{device}"),
        hook: Hook::EarlyIngress(device.into(), 20),
        rules: [known.collect(), control(own, true), drop_arrivals().into()].concat(),
    }
}
