//! A host with no daemon that moves between hotspots.

use std::net::Ipv4Addr;
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, ensure};

use crate::lab::Lab;
use crate::node::Node;
use crate::topology::NodeId;

/// Its radio is a cable to the bridge `hotspot`, which has 10.78.0.1/16 on every node.
#[derive(Debug)]
pub struct Phone {
    /// Its own node of the lab.
    pub host: NodeId,
    /// From the range of the node at which it began.
    pub address: Ipv4Addr,
    at: Mutex<NodeId>,
}

impl Phone {
    /// What a node with a hotspot announces.
    pub const PREFIX: &str = "10.78.0.0/16";

    /// Makes `host` a phone at `node`, and enters its name in the node's [`Phone::lease_file`].
    pub fn new(lab: &Lab, host: NodeId, node: NodeId) -> Result<Self> {
        ensure!(
            host.max(node) < 250,
            "a lab with phones has at most 250 nodes and hosts"
        );
        let address = Ipv4Addr::new(10, 78, node as u8 + 1, host as u8 + 1);
        let (phone, first) = (lab.node(host), lab.node(node));
        let mac = format!("02:00:0a:4e:ff:{host:02x}");
        phone.ip_batch(&format!(
            "address flush dev wlan0\nlink set wlan0 down\n\
             link add wifi address {mac} up type veth peer name phone{host} netns {}\n\
             address add {address}/16 dev wifi\nroute add default via 10.78.0.1\n",
            first.netns().path().display()
        ))?;
        let leases = std::fs::read_to_string(Self::lease_file(first)).unwrap_or_default();
        let lease = format!("0 {mac} {address} {} *\n", phone.name());
        std::fs::write(Self::lease_file(first), leases + &lease)?;
        let at = Mutex::new(node);
        let phone = Self { host, address, at };
        phone.associate(first).map(|()| phone)
    }

    /// For the node's `--leases`.
    pub fn lease_file(node: &Node) -> String {
        node.folder().join("leases").display().to_string()
    }

    /// Gives `node` its bridge, unless it has one.
    pub fn add_hotspot(node: &Node) -> Result<()> {
        if node.run("ip link show hotspot").is_ok() {
            return Ok(());
        }
        node.ip_batch(&format!(
            "link add hotspot address 02:00:0a:4e:00:{:02x} up type bridge mcast_snooping 0\n\
             address add 10.78.0.1/16 dev hotspot\n",
            node.id() as u8
        ))
    }

    /// It says nothing as it does so.
    pub fn move_to(&self, lab: &Lab, node: NodeId) -> Result<()> {
        let mut at = self.at.lock().unwrap_or_else(PoisonError::into_inner);
        let there = lab.node(node).netns().path();
        let line = format!("link set phone{} netns {}", self.host, there.display());
        lab.node(*at).ip_batch(&line)?;
        *at = node;
        self.associate(lab.node(node))
    }

    fn associate(&self, node: &Node) -> Result<()> {
        Self::add_hotspot(node)?;
        node.ip_batch(&format!("link set phone{} master hotspot up", self.host))
    }
}
