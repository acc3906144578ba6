//! Reading `iptables-save`, which is what Docker and ufw write to.

use super::{Applies, Chain, Probe, Table, Verdict, address_matches, name_matches};

pub(super) fn tables(tool: &str, saved: &str, probe: &Probe) -> Vec<Table> {
    let mut tables = Vec::new();
    for line in saved.lines() {
        if let Some(name) = line.strip_prefix('*') {
            let (tool, name, chains) = (tool.to_owned(), name.to_owned(), Vec::new());
            tables.push(Table { tool, name, chains });
        }
        let Some(Table { chains, .. }) = tables.last_mut() else {
            continue;
        };
        // What is quoted is a comment or a log's prefix, and may look like anything.
        let line = line.replace("\\\"", "");
        let unquoted = line.split('"').step_by(2).flat_map(str::split_whitespace);
        match unquoted.collect::<Vec<_>>()[..] {
            ["-A", name, ref words @ ..] => {
                if let Some(chain) = chains.iter_mut().find(|chain| chain.name == name) {
                    chain.rules.extend(rule(words, probe));
                }
            }
            [name, policy, ..] if name.starts_with(':') => chains.push(Chain {
                name: name[1..].to_owned(),
                hook: (policy != "-").then(|| name[1..].to_lowercase()),
                drops_by_default: policy == "DROP",
                rules: Vec::new(),
            }),
            _ => {}
        }
    }
    tables
}

fn rule(words: &[&str], probe: &Probe) -> Option<(Applies, Verdict)> {
    let mut applies = Applies::Yes;
    for (at, &option) in words.iter().enumerate() {
        let value = words.get(at + 1).copied().unwrap_or_default();
        let verdict = match (option, value) {
            ("-j", "ACCEPT") => Verdict::Accept,
            ("-j", "DROP" | "REJECT") => Verdict::Drop,
            ("-j", "RETURN") => Verdict::Return,
            ("-j", chain) => Verdict::Jump(chain.to_owned()),
            ("-g", chain) => Verdict::Goto(chain.to_owned()),
            _ => {
                if option.starts_with('-') {
                    let negated = words[..at].last() == Some(&"!");
                    applies = applies.min(Applies::of(holds(option, value, probe), negated));
                }
                continue;
            }
        };
        return Some((applies, verdict));
    }
    None
}

fn holds(option: &str, value: &str, probe: &Probe) -> Option<bool> {
    let lists = |item: &str| value.split(',').any(|each| each.eq_ignore_ascii_case(item));
    Some(match option {
        "-m" | "--comment" | "--limit" | "--limit-burst" => true,
        "-i" => name_matches(probe.arrives_on(), value, '+'),
        "-o" => name_matches(probe.leaves_on(), value, '+'),
        "-s" => address_matches(probe.source, value)?,
        "-d" => address_matches(probe.destination, value)?,
        "-p" => ["udp", "17", "all"].contains(&value),
        "--ctstate" | "--state" => lists(probe.state()),
        "--dst-type" => lists(probe.address_type()),
        "--sport" | "--dport" | "--sports" | "--dports" | "--ports" => {
            value.split(',').any(|range| {
                let (low, high) = range.split_once(':').unwrap_or((range, range));
                matches!((low.parse(), high.parse()), (Ok(l), Ok(h)) if (l..=h).contains(&probe.port))
            })
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::super::Ruleset;
    use crate::doctor::{Finding, Level};
    use crate::wire::Family;

    /// The findings for the routing port and for forwarding.
    fn examine(rules: &str) -> [Finding; 2] {
        let ruleset = Ruleset {
            nft: None,
            iptables: vec![(
                Family::V4,
                "iptables".into(),
                format!("*filter\n{rules}\nCOMMIT\n"),
            )],
        };
        let findings = ruleset.examine(
            "wlan0",
            &["10.77.0.1/16".parse().unwrap()],
            &Default::default(),
        );
        findings.try_into().unwrap()
    }

    fn cure(finding: &Finding) -> &str {
        finding.cure.as_deref().unwrap_or_default()
    }

    #[test]
    fn docker_blocks_forwarding_until_its_users_chain_allows_it() {
        let docker = ":INPUT ACCEPT [0:0]\n:FORWARD DROP [0:0]\n:DOCKER-USER - [0:0]\n\
            -A FORWARD -j DOCKER-USER\n\
            -A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT\n\
            -A FORWARD -i docker0 ! -o docker0 -j ACCEPT\n";
        let [port, forward] = examine(&format!("{docker}-A DOCKER-USER -j RETURN"));
        assert_eq!((port.level, forward.level), (Level::Fine, Level::Problem));
        let rule = "DOCKER-USER -i wlan0 -o wlan0 -j ACCEPT";
        assert_eq!(cure(&forward), format!("run `sudo iptables -I {rule}`"));
        assert_eq!(examine(&format!("{docker}-A {rule}"))[1].level, Level::Fine);
    }

    #[test]
    fn ufw_is_cured_in_its_own_words() {
        let ufw = r#":INPUT DROP [0:0]
            :FORWARD DROP [0:0]
            :ufw-before-input - [0:0]
            :ufw-not-local - [0:0]
            -A INPUT -j ufw-before-input
            -A ufw-before-input -i lo -j ACCEPT
            -A ufw-before-input -p icmp -m icmp --icmp-type 8 -j ACCEPT
            -A ufw-before-input -m limit --limit 3/min -j LOG --log-prefix "[UFW -j ACCEPT] "
            -A ufw-before-input -j ufw-not-local
            -A ufw-not-local -m addrtype --dst-type LOCAL -j RETURN
            -A ufw-not-local -m addrtype --dst-type BROADCAST -j RETURN
            -A ufw-not-local -j DROP
        "#;
        let [port, forward] = examine(ufw);
        assert_eq!([port.level, forward.level], [Level::Problem; 2]);
        assert!(cure(&port).contains("ufw allow in on wlan0 to any port 654 proto udp"));
        assert!(cure(&forward).contains("ufw route allow in on wlan0 out on wlan0"));
        let allow =
            "-A ufw-before-input -i wlan+ -p udp -m multiport --dports 53,600:700 -j ACCEPT";
        assert_eq!(examine(&format!("{ufw}{allow}"))[0].level, Level::Fine);
    }

    #[test]
    fn a_rule_that_is_not_understood_leaves_doubt_only_if_it_could_help() {
        let level = |target| {
            let rule = format!("-A INPUT -m set --match-set some src -j {target}");
            examine(&format!(":INPUT DROP [0:0]\n{rule}"))[0].level
        };
        assert_eq!(level("ACCEPT"), Level::Warning);
        assert_eq!(level("DROP"), Level::Problem);
    }

    #[test]
    fn a_rule_for_unicast_alone_is_not_enough() {
        let rules = ":INPUT DROP [0:0]\n-A INPUT -d 10.77.0.1/32 -j ACCEPT";
        assert_eq!(examine(rules)[0].level, Level::Problem);
    }

    #[test]
    fn chains_that_call_each_other_for_ever_are_given_up_on() {
        let rules = format!(":INPUT DROP [0:0]\n{}", "-A INPUT -j INPUT\n".repeat(9));
        assert_eq!(examine(&rules)[0].level, Level::Warning);
    }
}
