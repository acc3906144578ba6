//! What makes a lab's nodes differ: options of their own, uplinks, and phones.

use anyhow::{Context, Result, ensure};
use clap::Args;
use netns_tests::{Internet, Lab, Phone, Router, Topology};

/// So many fit in a hotspot's addresses, and in the uplinks'.
const MOST: usize = 200;

#[derive(Args)]
pub struct Cast {
    /// Further arguments for one node's manetd, as in n1='--gateway --name base'; may be repeated
    #[arg(long, value_name = "NODE=ARGUMENTS", value_parser = pair)]
    node: Vec<(String, String)>,
    /// Give this node a cable to a node called internet, which is 203.0.113.1; may be repeated
    #[arg(long, value_name = "NODE")]
    uplink: Vec<String>,
    /// Add a host with no daemon to a node's hotspot, which is 10.78.0.0/16; may be repeated
    #[arg(long, value_name = "NAME=NODE", value_parser = pair)]
    phone: Vec<(String, String)>,
}

fn pair(text: &str) -> Result<(String, String)> {
    let (one, other) = text.split_once('=').context("the = is missing")?;
    Ok((one.to_owned(), other.to_owned()))
}

/// Dropping it pulls the cables.
pub type Wiring = (Option<Internet>, Vec<Phone>);

impl Cast {
    pub fn needs_ipv6(&self) -> bool {
        !self.uplink.is_empty()
    }

    pub fn has_hosts(&self) -> bool {
        !(self.uplink.is_empty() && self.phone.is_empty())
    }

    /// Adds the phones and the internet after the mesh's nodes.
    pub fn add_hosts(&self, topology: &mut Topology) -> Result<()> {
        ensure!(
            self.phone.len().max(self.uplink.len()) <= MOST,
            "a lab has at most {MOST} phones, and as many uplinks"
        );
        let phones = self.phone.iter().map(|(name, _)| &**name);
        for name in phones.chain(self.uplink.first().map(|_| "internet")) {
            ensure!(
                !topology.names().iter().any(|it| it == name),
                "two nodes are called {name}"
            );
            topology.add_host(name);
        }
        Ok(())
    }

    /// Connects the hosts, and starts the daemons of the first `meshed` nodes.
    pub fn start(&self, lab: &Lab, meshed: usize) -> Result<Wiring> {
        let find = |name: &str| {
            let id = lab.find(name)?.id();
            ensure!(id < meshed, "{name} is no node of the mesh");
            Ok(id)
        };
        let gateways = self
            .uplink
            .iter()
            .map(|it| find(it))
            .collect::<Result<Vec<_>>>()?;
        let internet = gateways
            .first()
            .map(|_| Internet::new(lab, lab.nodes().len() - 1, &gateways));
        let attach = |(number, (_, node)): (usize, &(String, String))| {
            Phone::new(lab, meshed + number, find(node)?)
        };
        let phones = self.phone.iter().enumerate().map(attach);
        let wiring = (internet.transpose()?, phones.collect::<Result<_>>()?);
        if self.node.is_empty() && !self.has_hosts() {
            lab.start_routers()?;
            return lab.wait_for_routers().map(|()| wiring);
        }
        let mut routers = vec![lab.router().clone(); meshed];
        ensure!(
            lab.router().is_manetd(),
            "--node, --uplink and --phone are for manetd"
        );
        for (name, more) in &self.node {
            if let Router::Manetd { arguments, .. } = &mut routers[find(name)?] {
                arguments.extend(more.split_whitespace().map(str::to_owned));
            }
        }
        for (_, name) in &self.phone {
            let node = lab.find(name)?;
            if let Router::Manetd { arguments, .. } = &mut routers[node.id()]
                && !arguments.iter().any(|it| it.starts_with("--leases"))
            {
                arguments.extend(["--leases".into(), Phone::lease_file(node)]);
            }
        }
        let each = || lab.nodes().iter().zip(&routers);
        each().try_for_each(|(node, router)| node.start_daemon(router))?;
        each().try_for_each(|(node, router)| node.wait_for_daemon(router))?;
        Ok(wiring)
    }
}
