//! A medium of veth pairs on a bridge, where nftables decides who hears whom.
//!
//! The bridge has a namespace of its own, so the nodes' rule sets and the host's stay empty. As
//! on a radio, a link that dies drops no carrier and tells nobody.

use std::collections::HashSet;
use std::fmt::Write;

use anyhow::{Context, Result};
use serde_json::Value;

use super::{Count, Counters, Medium};
use crate::netns::Netns;
use crate::node::{INTERFACE, Node};
use crate::process::{run, run_with_input};
use crate::topology::{Change, Link, NodeId};
use crate::wait::wait_until;

/// Chances are drawn in parts of this.
const SCALE: f64 = 1e6;
/// The bridge's `meta length` leaves it out.
const ETHERNET_HEADER: u16 = 14;

/// Port `pN` leads to node N. `links` sends each frame to the chain for its link's kind of loss.
const RULES: &str = "
table bridge medium {
    map links { type ifname . ifname : verdict; }
    chain air {
        type filter hook forward priority 0; policy drop;
        iifname . oifname vmap @links
    }
}
table bridge tally {
    set routing { type ifname; flags dynamic; size 1024; }
    set echo { type ifname; flags dynamic; size 1024; }
    set resolution { type ifname; flags dynamic; size 1024; }
    set data { type ifname . ifname; flags dynamic; size 1048576; }
    chain sent {
        type filter hook prerouting priority 0;
        udp dport { 654, 6696 } update @routing { iifname counter } accept
        udp sport { 654, 6696 } update @routing { iifname counter } accept
        icmp type { echo-request, echo-reply } update @echo { iifname counter }
        icmpv6 type { echo-request, echo-reply } update @echo { iifname counter }
        ether type arp update @resolution { iifname counter }
        icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } update @resolution { iifname counter }
    }
    chain heard {
        type filter hook forward priority 10;
        udp dport { 654, 6696 } accept
        udp sport { 654, 6696 } accept
        meta l4proto { tcp, udp } update @data { iifname . oifname counter }
    }
}";

/// The default medium. On a link with loss p, a broadcast is lost with chance p and a unicast
/// with p^4. It has no signal strength, and a unicast reaches its addressee only.
#[derive(Debug)]
pub struct Bridge {
    netns: Netns,
    nodes: usize,
    links: HashSet<(NodeId, NodeId)>,
    chains: HashSet<String>,
}

impl Bridge {
    /// Makes the bridge's namespace.
    pub fn new() -> Result<Self> {
        Ok(Self {
            netns: Netns::new()?,
            nodes: 0,
            links: HashSet::new(),
            chains: HashSet::new(),
        })
    }

    fn nft(&self, script: &str) -> Result<()> {
        run_with_input(self.netns.command("nft").args(["-f", "-"]), script).map(drop)
    }
}

impl Medium for Bridge {
    fn attach(&mut self, nodes: &[Node]) -> Result<()> {
        self.nodes = nodes.len();
        self.netns.set_sysctls(&[
            ("net/ipv6/conf/default/disable_ipv6", "1"),
            ("net/bridge/bridge-nf-call-iptables", "0"),
            ("net/bridge/bridge-nf-call-ip6tables", "0"),
            ("net/bridge/bridge-nf-call-arptables", "0"),
        ])?;
        self.nft(RULES)?;
        let mut links = String::from("link add air up type bridge mcast_snooping 0\n");
        let mut stations = String::new();
        for node in nodes {
            let (id, mac, netns) = (node.id(), node.mac(), node.netns().path());
            // The kernel delays a veth's carrier by up to a second if both ends have one index.
            writeln!(
                links,
                "link add p{id} index {} up master air type veth \
                 peer name {INTERFACE} address {mac} netns {}",
                1000 + id,
                netns.display(),
            )?;
            writeln!(stations, "fdb add {mac} dev p{id} master static")?;
        }
        run_with_input(self.netns.command("ip").args(["-batch", "-"]), &links)?;
        run_with_input(
            self.netns.command("bridge").args(["-batch", "-"]),
            &stations,
        )?;
        Ok(())
    }

    fn wait_ready(&mut self, nodes: &[Node]) -> Result<()> {
        wait_until("the bridge's ports to forward", || {
            let ports = run(self.netns.command("bridge").arg("link"))?;
            Ok(ports.matches("state forwarding").count() == nodes.len())
        })
    }

    fn apply(&mut self, changes: &[Change]) -> Result<()> {
        let (mut links, mut chains) = (self.links.clone(), self.chains.clone());
        let (mut script, mut removed, mut added) = (String::new(), Vec::new(), Vec::new());
        for &Change { from, to, link } in changes {
            let key = format!(r#""p{from}" . "p{to}""#);
            if links.remove(&(from, to)) {
                removed.push(key.clone());
            }
            if let Some(link) = link {
                let (name, rules) = loss_chain(&link);
                if chains.insert(name.clone()) {
                    writeln!(
                        script,
                        "table bridge medium {{\nchain {name} {{\n{rules}}}\n}}"
                    )?;
                }
                added.push(format!("{key} : goto {name}"));
                links.insert((from, to));
            }
        }
        for (verb, elements) in [("delete", removed), ("add", added)] {
            if !elements.is_empty() {
                let elements = elements.join(", ");
                writeln!(
                    script,
                    "{verb} element bridge medium links {{ {elements} }}"
                )?;
            }
        }
        self.nft(&script)?;
        (self.links, self.chains) = (links, chains);
        Ok(())
    }

    fn counters(&mut self) -> Result<Counters> {
        let list = ["-j", "list", "table", "bridge", "tally"];
        let listing: Value = serde_json::from_str(&run(self.netns.command("nft").args(list))?)?;
        parse_counters(&listing, self.nodes).context("nft listed its counters in an unknown form")
    }
}

/// The name and rules of the chain that all links with this loss share.
fn loss_chain(link: &Link) -> (String, String) {
    let parts = |chance: f64| (chance * SCALE).round() as u32;
    let drop = |frames: &str, chance: f64| match parts(chance) {
        0 => String::new(),
        all if all >= parts(1.0) => format!("{frames} drop\n"),
        some => format!("{frames} numgen random mod {SCALE} < {some} drop\n"),
    };
    let mut name = format!("loss_{}", parts(link.loss));
    let group = "ether daddr & 01:00:00:00:00:00";
    let mut rules = drop(&format!("{group} != 00:00:00:00:00:00"), link.loss)
        + &drop(
            &format!("{group} == 00:00:00:00:00:00"),
            link.unicast_loss(),
        );
    if let Some(large) = link.large {
        let length = large.over_bytes.saturating_sub(ETHERNET_HEADER);
        name += &format!("_over_{length}_{}", parts(large.loss));
        rules += &drop(&format!("meta length > {length}"), large.loss);
    }
    (name, rules + "accept\n")
}

fn parse_counters(listing: &Value, nodes: usize) -> Option<Counters> {
    let port = |name: &Value| name.as_str()?.strip_prefix('p')?.parse::<NodeId>().ok();
    let mut counters = Counters::new(nodes);
    for set in listing["nftables"].as_array()?.iter().map(|o| &o["set"]) {
        for element in set["elem"].as_array().into_iter().flatten() {
            let (key, counter) = (&element["elem"]["val"], &element["elem"]["counter"]);
            let count = Count {
                packets: counter["packets"].as_u64()?,
                bytes: counter["bytes"].as_u64()?,
            };
            match set["name"].as_str()? {
                "routing" => counters.sent.get_mut(port(key)?)?.routing = count,
                "echo" => counters.sent.get_mut(port(key)?)?.echo = count,
                "resolution" => counters.sent.get_mut(port(key)?)?.resolution = count,
                _ => {
                    let link = (port(&key["concat"][0])?, port(&key["concat"][1])?);
                    counters.data.insert(link, count);
                }
            }
        }
    }
    Some(counters)
}
