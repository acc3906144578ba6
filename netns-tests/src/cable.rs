//! A cable between nodes, beside the shared medium.

use std::fmt::Write;

use anyhow::{Context, Result};

use crate::netns::Netns;
use crate::node::Node;
use crate::process::{run, run_with_input};
use crate::wait::wait_until;

const TALLY: &str = "
table bridge tally {
    counter control {}
    chain sent { type filter hook prerouting priority 0; udp dport 654 counter name control; }
}";

/// Two nodes joined through a switch of their own. Dropping it removes their interfaces.
#[derive(Debug)]
pub struct Cable(Netns);

impl Cable {
    /// Gives both nodes an interface called `name`, each with its addresses, parted by spaces.
    pub fn new(name: &str, ends: [(&Node, &str); 2]) -> Result<Self> {
        let cable = Self(Netns::new()?);
        cable.0.set_sysctls(&[
            ("net/ipv6/conf/default/disable_ipv6", "1"),
            ("net/bridge/bridge-nf-call-iptables", "0"),
            ("net/bridge/bridge-nf-call-ip6tables", "0"),
        ])?;
        cable.ip("link add switch up type bridge mcast_snooping 0")?;
        run_with_input(cable.0.command("nft").args(["-f", "-"]), TALLY)?;
        for (port, (node, addresses)) in ends.into_iter().enumerate() {
            let (index, netns) = (1000 + port, node.netns().path());
            cable.ip(&format!(
                "link add p{port} index {index} up master switch type veth peer name {name} netns {}",
                netns.display()
            ))?;
            let mut script = format!("link set {name} up\n");
            for address in addresses.split_whitespace() {
                writeln!(script, "address add {address} dev {name}")?;
            }
            node.ip_batch(&script)?;
        }
        wait_until("the switch's ports to forward", || {
            let ports = run(cable.0.command("bridge").arg("link"))?;
            Ok(ports.matches("state forwarding").count() == ends.len())
        })?;
        Ok(cable)
    }

    /// Nothing crosses any more, and both ends keep their carrier.
    pub fn cut(&self) -> Result<()> {
        self.ip("link set p0 nomaster")
    }

    /// The first node loses its carrier.
    pub fn unplug(&self) -> Result<()> {
        self.ip("link set p0 down")
    }

    /// Undoes both.
    pub fn mend(&self) -> Result<()> {
        self.ip("link set p0 up master switch")
    }

    /// The bytes of the control messages that both nodes have sent into it.
    pub fn control_bytes(&self) -> Result<u64> {
        let list = ["list", "counter", "bridge", "tally", "control"];
        let listing = run(self.0.command("nft").args(list))?;
        let mut words = listing
            .split_whitespace()
            .skip_while(|&word| word != "bytes");
        Ok(words.nth(1).context("nft listed no bytes")?.parse()?)
    }

    fn ip(&self, line: &str) -> Result<()> {
        run_with_input(self.0.command("ip").args(["-batch", "-"]), line).map(drop)
    }
}
