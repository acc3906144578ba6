//! `manetctl doctor` on real firewalls. What it says is held against what happens to packets.

#[path = "radio/diagnosis.rs"]
mod diagnosis;

use anyhow::Result;
use diagnosis::{cure, expect, expect_none};
use netns_tests::{Lab, Node, Router, Topology, run_with_input, wait_until};

fn pings(lab: &Lab, to: usize) -> bool {
    let ping = |address: String| lab.node(0).run(&format!("ping -c 1 -W 1 {address}"));
    let to = lab.node(to);
    ping(to.address().to_string()).is_ok() || ping(to.address6().to_string()).is_ok()
}

fn chain() -> Result<Lab> {
    Lab::builder(Topology::chain(3)).build(Router::manetd())
}

fn ipv6_chain() -> Result<Lab> {
    let lab = Lab::builder(Topology::chain(3)).ipv6().without_addresses();
    lab.build(Router::manetd())
}

/// The relay of a chain gets a firewall that blocks both things, and is then cured of each.
fn cured_step_by_step(lab: Lab, firewall: impl Fn(&Node) -> Result<()>) -> Result<()> {
    let relay = lab.node(1);
    expect_none(relay, "firewall_port")?;
    expect_none(relay, "firewall_forward")?;
    firewall(relay)?;
    expect(relay, "firewall_port", "problem")?;
    lab.start_routers()?;
    lab.wait_for_routers()?;
    assert!(!pings(&lab, 1));
    cure(relay, "firewall_port")?;
    wait_until("the relay to answer", || Ok(pings(&lab, 1)))?;
    assert!(!pings(&lab, 2));
    cure(relay, "firewall_forward")?;
    wait_until("the relay to forward", || Ok(pings(&lab, 2)))
}

#[test]
fn an_nftables_firewall_is_found_and_cured() -> Result<()> {
    let rules = r#"table inet wall {
        set open { type inet_service; flags interval; elements = { 53, 600-653 } }
        chain services {
            tcp dport 654 accept
            udp dport @open accept
            ip saddr 192.168.0.0/16 accept
            meta l4proto { icmp, ipv6-icmp } accept
        }
        chain input {
            type filter hook input priority 0; policy accept;
            ct state vmap { established : accept, invalid : drop }
            iifname vmap { "lo" : accept, "wlan0" : jump services }
            limit rate 5/second counter
            reject
        }
        chain forward {
            type filter hook forward priority 0; policy drop;
            iifname != "wlan*" accept
        }
    }"#;
    cured_step_by_step(chain()?, |node| node.nft(rules))?;
    cured_step_by_step(ipv6_chain()?, |node| node.nft(rules))
}

#[test]
fn an_iptables_firewall_with_dockers_chains_is_found_and_cured() -> Result<()> {
    let rules = "*filter\n:INPUT DROP\n:FORWARD DROP\n:DOCKER-USER -\n\
        -A INPUT -p icmp -j ACCEPT\n\
        -A INPUT -m conntrack --ctstate ESTABLISHED -j ACCEPT\n\
        -A FORWARD -j DOCKER-USER\n\
        -A FORWARD -i docker0 ! -o docker0 -j ACCEPT\n\
        -A DOCKER-USER -j RETURN\nCOMMIT\n";
    cured_step_by_step(chain()?, |node| {
        run_with_input(&mut node.command("iptables-restore"), rules).map(drop)
    })
}

#[test]
fn an_ip6tables_firewall_is_found_and_cured() -> Result<()> {
    let rules = "*filter\n:INPUT DROP\n:FORWARD DROP\n\
        -A INPUT -p ipv6-icmp -j ACCEPT\n\
        -A INPUT -s fd77::/64 -j ACCEPT\nCOMMIT\n";
    cured_step_by_step(ipv6_chain()?, |node| {
        run_with_input(&mut node.command("ip6tables-restore"), rules).map(drop)
    })
}

#[test]
fn a_family_is_checked_only_where_the_interface_has_it() -> Result<()> {
    let rules = "table inet t { chain c { type filter hook input priority 0; policy drop; \
        ip saddr 10.77.0.0/16 accept; ip6 daddr fe80::/10 accept; }; }";
    let lab = Lab::start(Topology::chain(1), Router::None)?;
    let node = lab.node(0);
    node.nft(rules)?;
    expect_none(node, "firewall_port")?;
    node.run("sysctl net.ipv6.conf.wlan0.disable_ipv6=0")?;
    expect_none(node, "firewall_port")?;
    node.run("ip address add fd77::1/64 dev wlan0")?;
    expect(node, "firewall_port", "problem")?;
    node.nft("add rule inet t c meta pkttype multicast accept")?;
    expect_none(node, "firewall_port")
}

#[test]
fn each_kind_of_nftables_rule_is_read() -> Result<()> {
    let lab = Lab::start(Topology::chain(1), Router::None)?;
    let node = lab.node(0);
    for (hook, rules, level) in [
        ("input", "udp dport 600-700 accept", None),
        (
            "input",
            "th dport { 22, 654 } ip saddr 10.77.0.0/16 accept",
            None,
        ),
        (
            "input",
            "iif wlan0 ip protocol udp ct state new,related accept",
            None,
        ),
        ("input", "fib daddr type { local, broadcast } accept", None),
        ("input", "meta mark 7 drop; accept", None),
        (
            "input",
            "meta pkttype broadcast drop; accept",
            Some("problem"),
        ),
        ("input", "tcp dport != 22 accept", Some("problem")),
        ("input", "meta mark 7 accept", Some("warning")),
        ("prerouting", "iifname eth0 accept", Some("problem")),
        ("output", "oifname lo accept", Some("problem")),
    ] {
        let chain =
            format!("chain c {{ type filter hook {hook} priority 0; policy drop; {rules}; }}");
        node.nft(&format!("flush ruleset\ntable ip t {{\n{chain}\n}}"))?;
        let found = diagnosis::diagnose(node, "firewall_port")?;
        let found = found.as_ref().and_then(|found| found["level"].as_str());
        assert_eq!(found, level, "{hook}: {rules}");
    }
    cure(node, "firewall_port")
}

#[test]
fn an_interface_that_does_not_exist_is_a_problem() -> Result<()> {
    let lab = Lab::start(Topology::chain(1), Router::None)?;
    let error = lab
        .node(0)
        .manetctl("doctor wlan7")
        .unwrap_err()
        .to_string();
    assert!(error.contains("there is no interface wlan7"), "{error}");
    Ok(())
}
