//! The packets that are followed through the rules.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use crate::linux::no_route;
use crate::linux::port::ALL_NODES;
use crate::wire::{Family, PORT};

/// Any port that no rule is likely to name.
const DATA_PORT: u16 = 45_671;

/// Which of netfilter's paths a packet takes through the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    Input,
    Output,
    Forward,
}

/// The first UDP packet of a flow.
#[derive(Clone, Copy, Debug)]
pub(super) struct Probe<'a> {
    pub direction: Direction,
    pub interface: &'a str,
    /// Where it leaves, unless it ends here.
    pub output: &'a str,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub port: u16,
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
        })
    }

    /// Data that is relayed, and data that waits behind the no-route device for want of a route.
    pub fn transit(interface: &'a str, network: IpNet) -> [Self; 2] {
        let [source, destination] = others(network);
        [interface, no_route::NAME].map(|output| Self {
            direction: Direction::Forward,
            interface,
            output,
            source,
            destination,
            port: DATA_PORT,
        })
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
