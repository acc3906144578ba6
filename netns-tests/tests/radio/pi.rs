//! The README's quick start, on radios that answer as a Raspberry Pi's own.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use netns_tests::radio::{self, Setup};
use netns_tests::{Node, Transfer, wait_until};

use crate::join::{fresh, start};
use crate::tests;

pub fn tests() -> Vec<libtest_mimic::Trial> {
    let tests = tests![
        the_radios_refuse_and_misreport_as_brcmfmac_does,
        three_unconfigured_nodes_carry_tcp_over_two_hops,
    ];
    let on_host = radio::is_on_host();
    let tests = tests.into_iter();
    tests.map(|test| test.with_ignored_flag(on_host)).collect()
}

fn refusal(node: &Node, command: &str) -> String {
    format!("{:#}", node.run(command).expect_err(command))
}

fn picked_address(node: &Node) -> Result<Ipv4Addr> {
    let shown = node.run("ip -4 -brief address show wlan0")?;
    let last = shown.split_whitespace().last().unwrap_or_default();
    Ok(last.strip_suffix("/16").context("no address")?.parse()?)
}

/// The radios whose frames, beacons included, have reached `node`.
fn heard_by(node: &Node) -> Result<Vec<String>> {
    let dump = node.run("iw dev wlan0 station dump")?;
    let stations = dump.lines().filter_map(|it| it.strip_prefix("Station "));
    Ok(stations.map(|it| it[..17].to_owned()).collect())
}

fn the_radios_refuse_and_misreport_as_brcmfmac_does() -> Result<()> {
    let (lab, _) = fresh(2, Setup::FreshPi)?;
    for node in lab.nodes() {
        assert!(node.run("iw phy")?.contains("HT20/HT40"));
        let error = refusal(node, "iw dev wlan0 set type mp");
        assert!(error.contains("(-95)"), "{error}");
        node.run("iw dev wlan0 set type ibss")?;
        node.ip_batch("link set wlan0 up")?;
        let join =
            |width| format!("iw dev wlan0 ibss join lab 2412 {width} fixed-freq 02:00:00:00:0c:e1");
        let error = refusal(node, &join("HT20"));
        assert!(error.contains("(-22)"), "{error}");
        node.run(&join("NOHT"))?;
    }
    let node = lab.node(0);
    wait_until("a neighbour", || Ok(!heard_by(node)?.is_empty()))?;
    for question in ["dump", "get 02:11:22:33:44:55"] {
        let answer = node.run(&format!("iw dev wlan0 station {question}"))?;
        assert!(answer.contains("-42 dBm"), "{answer}");
        assert!(!answer.contains("tx retries"), "{answer}");
    }
    Ok(())
}

fn three_unconfigured_nodes_carry_tcp_over_two_hops() -> Result<()> {
    const OPTIONS: &str = "--join mesh --freq 2412";
    let readme = include_str!("../../../README.md");
    assert!(readme.contains(&format!("manetd {OPTIONS} wlan0")));

    let (lab, _) = fresh(3, Setup::FreshPi)?;
    for node in lab.nodes() {
        start(node, OPTIONS)?;
    }
    let [left, middle, right] = [0, 1, 2].map(|id| lab.node(id));
    let (relay, far) = (picked_address(middle)?, picked_address(right)?);

    let transfer = Transfer::start(left, right, far.into(), None)?;
    transfer.wait_for_delivery(1_000_000)?;
    let routes = left.run("ip route")?;
    let route = format!("{far} via {relay} dev wlan0 proto 77");
    assert!(routes.lines().any(|it| it.starts_with(&route)), "{routes}");
    transfer.finish()?;

    for end in [left, right] {
        assert_eq!(heard_by(end)?, [middle.mac()]);
    }
    for node in lab.nodes() {
        wait_until("the daemon to see through its driver", || {
            let status = node.manetctl("status")?;
            Ok(status.contains("the driver reports nothing for each neighbour"))
        })?;
    }
    lab.check_daemons()
}
