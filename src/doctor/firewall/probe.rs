//! The packets that are followed through the rules.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use crate::control::Border;
use crate::linux::netlink::tunnel;
use crate::linux::port::ALL_NODES;
use crate::linux::{no_route, wireguard};
use crate::wire::{Family, PORT};

/// Any port that no rule is likely to name.
const DATA_PORT: u16 = 45_671;
const DNS_PORT: u16 = 53;

/// Which of netfilter's paths a packet takes through the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    Input,
    Output,
    Forward,
}

/// A UDP packet.
#[derive(Clone, Copy, Debug)]
pub(super) struct Probe<'a> {
    pub direction: Direction,
    pub interface: &'a str,
    /// Where it leaves, unless it ends here.
    pub output: &'a str,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub port: u16,
    /// It belongs to a connection that began the other way.
    pub is_answer: bool,
}

impl<'a> Probe<'a> {
    /// Control messages, in and out, for one node and for all.
    pub fn routing(interface: &'a str, network: IpNet) -> [Self; 4] {
        let link_local = |host| Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, host).into();
        let (own, peer, all) = match Family::of(network.addr()) {
            Family::V4 => (
                network.addr(),
                others(network)[0],
                Ipv4Addr::BROADCAST.into(),
            ),
            Family::V6 => (link_local(1), link_local(2), ALL_NODES.into()),
        };
        let ends = [
            (Direction::Input, peer, own),
            (Direction::Input, peer, all),
            (Direction::Output, own, peer),
            (Direction::Output, own, all),
        ];
        ends.map(|(direction, source, destination)| Self {
            direction,
            interface,
            output: interface,
            source,
            destination,
            port: PORT,
            is_answer: false,
        })
    }

    /// A closed mesh's own ports, in and out.
    pub fn encrypted(interface: &'a str, network: IpNet) -> Vec<Self> {
        let (own, [peer, _]) = (network.addr(), others(network));
        let ends = [
            (Direction::Input, peer, own),
            (Direction::Output, own, peer),
        ];
        let each = ends
            .into_iter()
            .flat_map(|(direction, source, destination)| {
                wireguard::PORTS.map(|port| Self {
                    direction,
                    port,
                    ..Self::data((interface, source), (interface, destination))
                })
            });
        each.collect()
    }

    /// Data that is relayed.
    pub fn transit(interface: &'a str, network: IpNet, border: &Border) -> Vec<Self> {
        let [source, destination] = others(network);
        let waiting = border.routes_to_no_route_device.then_some(no_route::NAME);
        let outputs = [interface].into_iter().chain(waiting);
        outputs
            .map(|to| Self::data((interface, source), (to, destination)))
            .collect()
    }

    fn data(
        (interface, source): (&'a str, IpAddr),
        (output, destination): (&'a str, IpAddr),
    ) -> Self {
        Self {
            direction: Direction::Forward,
            interface,
            output,
            source,
            destination,
            port: DATA_PORT,
            is_answer: false,
        }
    }

    /// What passes between the mesh on `interface` and this node's uplinks and subnets.
    pub fn crossing(interface: &'a str, network: IpNet, border: &'a Border) -> Vec<Self> {
        let [node, _] = others(network);
        let far = match node {
            IpAddr::V4(_) => Ipv4Addr::new(198, 51, 100, 1).into(),
            IpAddr::V6(_) => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1).into(),
        };
        let wrapped = (tunnel::NAME, node);
        let bare = if border.is_closed {
            wrapped
        } else {
            (interface, node)
        };
        let service = |port| Self {
            direction: Direction::Input,
            port,
            ..Self::data(bare, (interface, network.addr()))
        };
        let mut probes = Vec::from_iter(border.relays_dns.then(|| service(DNS_PORT)));
        let uplinks = border.uplinks.iter().map(|it| (it, true));
        for (device, is_answer) in uplinks.chain(border.subnets.iter().map(|it| (it, false))) {
            let outside = (device.as_str(), far);
            let inward = |to| Self {
                is_answer,
                ..Self::data(outside, to)
            };
            probes.extend((!border.is_closed).then(|| service(tunnel::PORT)));
            probes.extend([Self::data(wrapped, outside), inward(bare), inward(wrapped)]);
            // A gateway's answers to a subnet's hosts may come either way.
            probes.extend((!is_answer).then(|| Self::data(bare, outside)));
        }
        probes
    }

    /// Its port, if that is a service's.
    pub fn service(&self) -> Option<u16> {
        Some(self.port).filter(|&it| it != DATA_PORT)
    }

    /// As connection tracking calls it.
    pub fn state(&self) -> &'static str {
        if self.is_answer { "established" } else { "new" }
    }

    pub fn family(&self) -> Family {
        Family::of(self.source)
    }

    pub fn hooks(&self) -> &'static [&'static str] {
        match self.direction {
            Direction::Input => &["prerouting", "input"],
            Direction::Output => &["output", "postrouting"],
            Direction::Forward => &["prerouting", "forward", "postrouting"],
        }
    }

    pub fn arrives_on(&self) -> &str {
        match self.direction {
            Direction::Output => "",
            _ => self.interface,
        }
    }

    pub fn leaves_on(&self) -> &str {
        match self.direction {
            Direction::Input => "",
            _ => self.output,
        }
    }

    /// The kind of its destination, as the routing table has it.
    pub fn address_type(&self) -> &'static str {
        match self.direction {
            _ if self.destination == Ipv4Addr::BROADCAST => "broadcast",
            _ if self.destination.is_multicast() => "multicast",
            Direction::Input => "local",
            Direction::Output | Direction::Forward => "unicast",
        }
    }
}

/// Two other nodes of the mesh.
fn others(network: IpNet) -> [IpAddr; 2] {
    let own = network.addr();
    let mut others = network.hosts().filter(|&host| host != own);
    [(); 2].map(|()| others.next().unwrap_or(own))
}
