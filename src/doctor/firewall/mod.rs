//! Whether the host's firewall lets the mesh's packets through.
//!
//! No packet can be made to arrive from the mesh on demand, so one is followed through a
//! model of the rules. Rules that can't be understood are passed over, and the verdict says if that
//! may have mattered.

mod iptables;
mod nft;
mod probe;

use std::net::IpAddr;
use std::process::{Command, Stdio};

use ipnet::IpNet;

use self::probe::{Direction, Probe};
use super::Finding;
use crate::control::Border;
use crate::linux::radio::Obstacle;
use crate::linux::wireguard::PORTS;
use crate::wire::{Family, PORT};

/// The most rules followed for one packet. Chains that call each other can multiply them.
const MAX_STEPS: usize = 1_000_000;
/// The kernel allows no deeper jumps.
const MAX_DEPTH: usize = 16;

/// Whether a rule applies to the probe. The least of its conditions decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Applies {
    No,
    Perhaps,
    Yes,
}

impl Applies {
    fn of(holds: Option<bool>, negated: bool) -> Self {
        match holds {
            None => Self::Perhaps,
            Some(holds) if holds != negated => Self::Yes,
            Some(_) => Self::No,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Verdict {
    Accept,
    Drop,
    Return,
    Jump(String),
    Goto(String),
}

/// A chain, with each rule already matched against the probe.
#[derive(Clone, Debug)]
struct Chain {
    name: String,
    hook: Option<String>,
    drops_by_default: bool,
    rules: Vec<(Applies, Verdict)>,
}

#[derive(Clone, Debug)]
struct Table {
    /// The program that edits it, and its name there: `nft` and `inet filter`.
    tool: String,
    name: String,
    chains: Vec<Chain>,
}

/// One packet's walk from a base chain.
struct Walk<'a> {
    table: &'a Table,
    steps: usize,
    /// A rule that was passed over might have let it through.
    doubt: bool,
}

impl Walk<'_> {
    /// Whether `chain` accepts the packet; `None` if it leaves that to its caller.
    fn accepts(&mut self, chain: &Chain, depth: usize) -> Option<bool> {
        for (applies, verdict) in &chain.rules {
            self.steps += 1;
            if self.steps > MAX_STEPS || depth > MAX_DEPTH {
                self.doubt = true;
                return None;
            }
            match (applies, verdict) {
                (Applies::No, _) => {}
                (Applies::Perhaps, _) => self.doubt |= *verdict != Verdict::Drop,
                (_, Verdict::Accept) => return Some(true),
                (_, Verdict::Drop) => return Some(false),
                (_, Verdict::Return) => return None,
                (_, Verdict::Jump(name) | Verdict::Goto(name)) => {
                    // iptables jumps to LOG and the like too, which are no chains.
                    let next = self.table.chains.iter().find(|chain| chain.name == *name);
                    let outcome = next.and_then(|next| self.accepts(next, depth + 1));
                    if outcome.is_some() || matches!(verdict, Verdict::Goto(_)) {
                        return outcome;
                    }
                }
            }
        }
        None
    }
}

impl Table {
    /// The base chain that drops the probe, and whether that is in doubt.
    fn dropper(&self, probe: &Probe) -> Option<(&Chain, bool)> {
        self.chains.iter().find_map(|chain| {
            let hook = chain.hook.as_deref()?;
            let mut walk = Walk {
                table: self,
                steps: 0,
                doubt: false,
            };
            let mut accepts = || walk.accepts(chain, 0).unwrap_or(!chain.drops_by_default);
            (probe.hooks().contains(&hook) && !accepts()).then_some((chain, walk.doubt))
        })
    }

    /// The command that lets the probe past `chain`, in the words of whatever wrote the table.
    fn cure(&self, chain: &Chain, probe: &Probe) -> String {
        let Self { tool, name, chains } = self;
        let has = |start| chains.iter().any(|chain| chain.name.starts_with(start));
        let (on, out, direction) = (probe.interface, probe.output, probe.direction);
        let number = probe.port;
        if has("ufw-") || has("ufw6-") {
            return match direction {
                Direction::Input => format!("ufw allow in on {on} to any port {number} proto udp"),
                Direction::Output => {
                    format!("ufw allow out on {on} to any port {number} proto udp")
                }
                Direction::Forward => format!("ufw route allow in on {on} out on {out}"),
            };
        }
        if name == "inet firewalld" {
            return format!("firewall-cmd --zone=trusted --change-interface={on}");
        }
        let hook = chain.hook.as_deref().unwrap_or_default();
        let is_nft = tool == "nft";
        let [arrives, leaves, port, answers] = match is_nft {
            true => [
                "iifname",
                "oifname",
                "udp dport",
                "ct state established,related",
            ],
            false => [
                "-i",
                "-o",
                "-p udp --dport",
                "-m conntrack --ctstate ESTABLISHED,RELATED",
            ],
        };
        let mut words = Vec::new();
        if direction != Direction::Output && hook != "postrouting" {
            words.push(format!("{arrives} {on}"));
        }
        if direction != Direction::Input && hook != "prerouting" {
            words.push(format!("{leaves} {out}"));
        }
        words.extend(probe.service().map(|number| format!("{port} {number}")));
        words.extend(probe.is_answer.then(|| answers.to_owned()));
        let (chain, words) = (chain.name.as_str(), words.join(" "));
        match chain {
            _ if is_nft => format!("nft insert rule {name} {chain} {words} accept"),
            // Docker rewrites FORWARD, and keeps this chain for the administrator.
            "FORWARD" if has("DOCKER-USER") => format!("{tool} -I DOCKER-USER {words} -j ACCEPT"),
            _ => format!("{tool} -t {name} -I {chain} {words} -j ACCEPT"),
        }
    }
}

/// The host's rules, as its tools print them.
#[derive(Debug, Default)]
pub(super) struct Ruleset {
    nft: Option<serde_json::Value>,
    /// Each `iptables` or `ip6tables` program, with the output of its `-save`.
    iptables: Vec<(Family, String, String)>,
}

fn output(program: &str, arguments: &[&str]) -> Option<String> {
    let path = std::env::var("PATH").unwrap_or_else(|_| "/usr/bin:/bin".into());
    let mut command = Command::new(program);
    command.env("PATH", path + ":/usr/sbin:/sbin");
    let output = command.args(arguments).stdin(Stdio::null()).output().ok()?;
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    output.status.success().then_some(text)
}

impl Ruleset {
    /// Asks the tools that are installed. They answer only root.
    pub fn of_host() -> Self {
        let mut iptables = Vec::new();
        for family in Family::ALL {
            let ip = protocol(family);
            let saved = |tool: String| {
                let text = output(&format!("{tool}-save"), &[])?;
                Some((family, tool, text))
            };
            iptables.extend(saved(format!("{ip}tables")));
            // The kernel obeys both kinds of iptables, whichever the host calls by that name.
            let legacy = std::fs::read(format!("/proc/self/net/{ip}_tables_names"));
            if legacy.is_ok_and(|tables| !tables.is_empty()) {
                iptables.extend(saved(format!("{ip}tables-legacy")));
            }
        }
        let nft = output("nft", &["--json", "list", "ruleset"]);
        let nft = nft.and_then(|json| serde_json::from_str(&json).ok());
        Self { nft, iptables }
    }

    fn tables(&self, probe: &Probe) -> Vec<Table> {
        let saved = self.iptables.iter().filter(|it| it.0 == probe.family());
        let read = saved.flat_map(|(_, tool, text)| iptables::tables(tool, text, probe));
        let mut tables: Vec<_> = read.collect();
        let ip = protocol(probe.family());
        // nft shows iptables' tables too, but can't read all that is in them.
        let seen: Vec<_> = tables.iter().map(|t| format!("{ip} {}", t.name)).collect();
        let is_theirs = |table: &Table| {
            let mut bases = table.chains.iter().filter(|chain| chain.hook.is_some());
            seen.contains(&table.name) && bases.all(|base| base.name == base.name.to_uppercase())
        };
        let native = self.nft.iter().flat_map(|json| nft::tables(json, probe));
        // The daemon's own rules pass what it should, by facts that no probe has.
        tables.extend(native.filter(|table| !is_theirs(table) && table.name != "inet manetd"));
        tables
    }

    /// What the rules do to the mesh on `interface`, where this host has these addresses.
    pub fn examine(&self, interface: &str, networks: &[IpNet], border: &Border) -> Vec<Finding> {
        if self.nft.is_none() && self.iptables.is_empty() {
            let why = "the firewall was not checked: that needs root, and nft or iptables";
            return vec![Finding::skipped("firewall", why)];
        }
        let (mut routing, mut transit, mut crossing) = (Vec::new(), Vec::new(), Vec::new());
        for &network in networks {
            routing.extend(Probe::routing(interface, network));
            transit.extend(Probe::transit(interface, network, border));
            crossing.extend(Probe::crossing(interface, network, border));
        }
        let mut findings = vec![
            self.judge("firewall_port", &routing, &format!("UDP port {PORT}")),
            self.judge("firewall_forward", &transit, "forwarding"),
        ];
        if border.is_closed {
            let probes = Vec::from_iter(
                networks
                    .iter()
                    .flat_map(|&it| Probe::encrypted(interface, it)),
            );
            let what = format!("UDP ports {} and {}", PORTS[0], PORTS[1]);
            findings.push(self.judge("firewall_tunnel", &probes, &what));
        }
        let what = "traffic between the mesh and this host's other networks";
        findings.extend(
            (!crossing.is_empty()).then(|| self.judge("firewall_gateway", &crossing, what)),
        );
        findings
    }

    fn judge(&self, id: &'static str, probes: &[Probe], what: &str) -> Finding {
        let (mut place, mut certain, mut commands) = (None, false, Vec::new());
        for probe in probes {
            for table in self.tables(probe) {
                let Some((chain, doubt)) = table.dropper(probe) else {
                    continue;
                };
                let (chain_name, Table { tool, name, .. }) = (&chain.name, &table);
                let on = probe.interface;
                place.get_or_insert(format!(
                    "{on}, in chain {chain_name} of {tool} table {name}"
                ));
                certain |= !doubt;
                let command = format!("`sudo {}`", table.cure(chain, probe));
                if !commands.contains(&command) {
                    commands.push(command);
                }
            }
        }
        let cure = format!("run {}", commands.join(" and "));
        let blocked =
            |verb, place| Obstacle::new(id, format!("the firewall {verb} {what} on {place}"), cure);
        match place {
            None => Finding::fine(id, format!("the firewall allows {what}")),
            Some(place) if certain => Finding::problem(blocked("blocks", place)),
            Some(place) => Finding::warning(blocked("seems to block", place)),
        }
    }
}

/// What netfilter's tools call a family.
fn protocol(family: Family) -> &'static str {
    match family {
        Family::V4 => "ip",
        Family::V6 => "ip6",
    }
}

/// Whether `name` is `pattern`, which may end in `wildcard`.
fn name_matches(name: &str, pattern: &str, wildcard: char) -> bool {
    let start = pattern.strip_suffix(wildcard);
    start.map_or(name == pattern, |start| name.starts_with(start))
}

/// Whether `address` is `text`, an address or a prefix.
fn address_matches(address: IpAddr, text: &str) -> Option<bool> {
    match text.parse::<IpNet>() {
        Ok(prefix) => Some(prefix.contains(&address)),
        Err(_) => Some(text.parse::<IpAddr>().ok()? == address),
    }
}
