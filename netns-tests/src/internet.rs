//! An internet that is one more node, out of everyone's range.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;

use crate::cable::Cable;
use crate::lab::Lab;
use crate::topology::NodeId;

/// A server, and an uplink to it from each gateway. It has no route to the mesh.
#[derive(Debug)]
pub struct Internet(Vec<Cable>);

impl Internet {
    /// The server's address.
    pub const SERVER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
    /// The same in both families.
    pub const SERVERS: [IpAddr; 2] = [
        IpAddr::V4(Self::SERVER),
        IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1)),
    ];

    /// Makes `server` the internet. The nth of `gateways`, from 1, gets 198.18.n.2 and
    /// 2001:db8:n::2 on `wann`, and default routes. The lab must have IPv6.
    pub fn new(lab: &Lab, server: NodeId, gateways: &[NodeId]) -> Result<Self> {
        let (server, [v4, v6]) = (lab.node(server), Self::SERVERS);
        server.ip_batch(&format!(
            "link set wlan0 down\naddress add {v4} dev lo\naddress add {v6} dev lo\n"
        ))?;
        let uplink = |(n, &gateway): (u8, &NodeId)| {
            let addresses = |last| format!("198.18.{n}.{last}/24 2001:db8:{n}::{last}/64");
            let ends = [(lab.node(gateway), &*addresses(2)), (server, &addresses(1))];
            let cable = Cable::new(&format!("wan{n}"), ends)?;
            lab.node(gateway).ip_batch(&format!(
                "route add default via 198.18.{n}.1\nroute add default via 2001:db8:{n}::1\n"
            ))?;
            Ok(cable)
        };
        (1..)
            .zip(gateways)
            .map(uplink)
            .collect::<Result<_>>()
            .map(Self)
    }

    /// The uplink of one of the gateways, by its place in their list.
    pub fn uplink(&self, place: usize) -> &Cable {
        &self.0[place]
    }
}
