//! `manetd --join`: from a card as its driver leaves it to a working mesh, and back after mishaps.

use std::fs;
use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result};
use netns_tests::radio::{self, Radios, Setup};
use netns_tests::{Lab, Node, Router, Signal, Topology, program, wait_until};

use crate::{on_radios, tests};

pub fn tests() -> Vec<libtest_mimic::Trial> {
    let mut tests = tests![
        a_cell_forms_from_nothing,
        the_channel_is_as_wide_as_asked,
        a_card_without_ibss_needs_802_11s_asked_for,
        it_joins_again_after_the_card_leaves_or_its_driver_is_reset,
        with_wait_it_joins_a_card_that_comes_later,
        a_second_daemon_leaves_the_card_alone,
        a_picked_address_is_kept_across_restarts,
        a_neighbor_with_the_same_address_makes_it_pick_anew,
        a_distant_node_with_the_same_address_makes_it_pick_anew,
        a_stranger_cannot_move_a_node_that_has_a_key,
    ];
    // This one suspends the whole machine.
    let on_host = radio::is_on_host();
    let suspend = tests![it_joins_again_after_a_suspend].into_iter();
    tests.extend(suspend.map(|test| test.with_ignored_flag(on_host)));
    tests
}

/// Nodes in a line, each with a card that is down and has no address.
pub fn fresh(nodes: usize, setup: Setup) -> Result<(Lab, Radios)> {
    let (lab, radios) = on_radios(Topology::chain(nodes), setup)?;
    let lab = lab.without_addresses().build(Router::manetd())?;
    for node in lab.nodes() {
        node.ip_batch("link set wlan0 down")?;
    }
    Ok((lab, radios))
}

pub fn start(node: &Node, options: &str) -> Result<()> {
    let router = Router::manetd_with(options.split_whitespace());
    node.start_daemon(&router)?;
    node.wait_for_daemon(&router)
}

/// Starts manetd on each node, with the node's usual address.
pub fn start_all(lab: &Lab, options: &str) -> Result<()> {
    let mut nodes = lab.nodes().iter();
    nodes.try_for_each(|node| start(node, &format!("{options} --address {}/16", node.address())))
}

/// The one line with which manetd refuses to start.
pub fn refusal(node: &Node, options: &str) -> Result<String> {
    let mut manetd = node.command(program("manetd")?);
    manetd.args(options.split_whitespace()).arg("wlan0");
    let mut manetd = node.spawn(manetd)?;
    assert!(!manetd.wait()?.success());
    assert_eq!(manetd.log().lines().count(), 1, "{}", manetd.log());
    Ok(manetd.log())
}

fn reach(from: &Node, to: Ipv4Addr) -> Result<()> {
    wait_until(&format!("a ping from {from} to {to}"), || {
        Ok(from.run(&format!("ping -c 1 -W 1 {to}")).is_ok())
    })
}

fn card(node: &Node) -> Result<String> {
    node.run("iw dev wlan0 info")
}

/// The interface's one address.
fn address(node: &Node) -> Result<Ipv4Addr> {
    let shown = node.run("ip -4 -brief address show wlan0")?;
    assert!(shown.matches('/').count() <= 1, "{shown}");
    let last = shown.split_whitespace().last().unwrap_or_default();
    Ok(last.strip_suffix("/16").context("no address")?.parse()?)
}

fn a_cell_forms_from_nothing() -> Result<()> {
    let (lab, _) = fresh(3, Setup::Fresh)?;
    // Left over from an access point's network.
    lab.node(0)
        .ip_batch("address add 192.168.1.20/24 dev wlan0")?;
    start_all(&lab, "--join field --freq 2437")?;
    reach(lab.node(0), lab.address(2))?;
    assert_eq!(lab.node(0).next_hops(lab.address(2))?, [lab.address(1)]);
    let card = card(lab.node(0))?;
    for expected in ["type IBSS", "ssid field", "(2437 MHz), width: 20 MHz"] {
        assert!(card.contains(expected), "{card}");
    }
    let status = lab.node(0).manetctl("status")?;
    assert!(status.contains("IBSS cell \"field\""), "{status}");
    Ok(())
}

fn the_channel_is_as_wide_as_asked() -> Result<()> {
    let (lab, _) = fresh(2, Setup::Fresh)?;
    start_all(&lab, "--join field --freq 2412 --width 40")?;
    reach(lab.node(0), lab.address(1))?;
    let card = card(lab.node(0))?;
    assert!(card.contains("width: 40 MHz, center1: 2422"), "{card}");
    Ok(())
}

fn a_card_without_ibss_needs_802_11s_asked_for() -> Result<()> {
    let (lab, _) = fresh(3, Setup::FreshWithoutIbss)?;
    let (first, far) = (lab.node(0), lab.address(2));
    let error = refusal(first, "--join field")?;
    assert!(error.contains("no IBSS mode") && error.contains("--join-mode 802.11s"));
    assert!(card(first)?.contains("type managed"));

    start_all(&lab, "--join field --join-mode 802.11s")?;
    reach(first, far)?;
    assert_eq!(first.next_hops(far)?, [lab.address(1)]);
    let forwarding = lab.node(1).run("iw dev wlan0 get mesh_param mesh_fwding")?;
    assert_eq!(forwarding.trim(), "0");
    first.run("iw dev wlan0 mesh leave")?;
    reach(first, far)
}

fn it_joins_again_after_the_card_leaves_or_its_driver_is_reset() -> Result<()> {
    let (lab, radios) = fresh(3, Setup::Fresh)?;
    start_all(&lab, "--join field")?;
    let (relay, across) = (lab.node(1), || reach(lab.node(0), lab.address(2)));
    across()?;
    relay.run("iw dev wlan0 ibss leave")?;
    across().context("after leaving the cell")?;
    relay.ip_batch("link set wlan0 down")?;
    across().context("after the interface went down")?;

    radios.unplug(relay)?;
    wait_until("the status to say that the card is gone", || {
        Ok(relay.manetctl("status")?.contains("no Wi-Fi interface"))
    })?;
    radios.plug_in(relay)?;
    across().context("after the card came back")?;
    lab.check_daemons()
}

fn with_wait_it_joins_a_card_that_comes_later() -> Result<()> {
    let (lab, radios) = fresh(2, Setup::Fresh)?;
    let (node, other) = (lab.node(0), lab.node(1));
    radios.unplug(node)?;
    assert!(refusal(node, "--join field")?.contains("no Wi-Fi interface wlan0"));
    let router = Router::manetd_with(["--join", "field", "--wait"]);
    node.start_daemon(&router)?;
    wait_until("the daemon to miss its card", || {
        Ok(node.log().contains("no Wi-Fi interface"))
    })?;
    radios.plug_in(node)?;
    node.wait_for_daemon(&router)?;
    start(other, "--join field --wait --address 10.77.0.2/16")?;
    reach(other, address(node)?)?;
    assert_eq!(node.log().matches("no Wi-Fi interface").count(), 1);
    // A card that is there from the start is nothing to warn of.
    assert!(!other.log().contains("waiting for it"), "{}", other.log());
    Ok(())
}

fn a_second_daemon_leaves_the_card_alone() -> Result<()> {
    let (lab, _) = fresh(1, Setup::Fresh)?;
    let node = lab.node(0);
    start_all(&lab, "--join field")?;
    let error = refusal(node, "--join other --address 10.77.9.9/16")?;
    assert!(error.contains("another manetd is running"), "{error}");
    assert!(card(node)?.contains("ssid field"));
    assert_eq!(address(node)?, node.address());
    Ok(())
}

fn it_joins_again_after_a_suspend() -> Result<()> {
    assert!(radio::in_guest());
    let (lab, _) = fresh(3, Setup::Fresh)?;
    start_all(&lab, "--join field")?;
    reach(lab.node(0), lab.address(2))?;
    // The kernel freezes all processes and suspends all devices, and then turns back.
    fs::write("/sys/module/suspend/parameters/pm_test_delay", "0")?;
    fs::write("/sys/power/pm_test", "devices")?;
    fs::write("/sys/power/state", "mem").context("cannot suspend")?;
    reach(lab.node(0), lab.address(2))?;
    assert_eq!(lab.node(0).log().matches("joined").count(), 2);
    lab.check_daemons()
}

fn a_picked_address_is_kept_across_restarts() -> Result<()> {
    let (lab, radios) = fresh(2, Setup::Fresh)?;
    let (node, other) = (lab.node(0), lab.node(1));
    start(node, "--join field")?;
    start(other, "--join field")?;
    let picked = address(node)?;
    assert_eq!(picked.octets()[..2], [10, 77]);
    reach(other, picked)?;

    // As after a boot, on which something gave the interface a random MAC address.
    node.stop_daemon(Signal::SIGKILL)?;
    radios.unplug(node)?;
    radios.plug_in(node)?;
    node.ip_batch("link set wlan0 address 02:12:34:56:78:9a")?;
    start(node, "--join field")?;
    assert_eq!(address(node)?, picked);
    Ok(())
}

fn a_neighbor_with_the_same_address_makes_it_pick_anew() -> Result<()> {
    collide(1, 2)
}

fn a_distant_node_with_the_same_address_makes_it_pick_anew() -> Result<()> {
    collide(2, 3)
}

fn a_stranger_cannot_move_a_node_that_has_a_key() -> Result<()> {
    let (lab, _) = fresh(2, Setup::Fresh)?;
    let (node, stranger) = (lab.node(0), lab.node(1));
    let key = node.folder().join("key");
    fs::write(&key, node.manetctl("keygen")?)?;
    fs::set_permissions(&key, fs::Permissions::from_mode(0o600))?;
    start(node, &format!("--join field --key-file {}", key.display()))?;
    let picked = address(node)?;
    start(stranger, &format!("--join field --address {picked}/16"))?;
    wait_until("the node to notice the stranger", || {
        stranger.run("ping -c 1 -W 1 10.77.0.99").ok();
        Ok(node.manetctl("status")?.contains("duplicate address"))
    })?;
    assert_eq!(address(node)?, picked);
    Ok(())
}

/// In a line of four, node `twin` is given the address that node 0 picked, and calls `callee`.
fn collide(twin: usize, callee: usize) -> Result<()> {
    let (lab, _) = fresh(4, Setup::Fresh)?;
    let node = lab.node(0);
    start(node, "--join field")?;
    let picked = address(node)?;
    for other in &lab.nodes()[1..] {
        let own = if other.id() == twin {
            picked
        } else {
            other.address()
        };
        start(other, &format!("--join field --address {own}/16"))?;
    }
    reach(lab.node(twin), lab.address(callee))?;
    wait_until("a new address", || {
        // Any search of the twin's gives it away; one for nobody goes everywhere.
        lab.node(twin).run("ping -c 1 -W 1 10.77.0.99").ok();
        Ok(address(node).is_ok_and(|now| now != picked))
    })?;
    let anew = address(node)?;
    assert_eq!(address(lab.node(twin))?, picked);
    reach(node, lab.address(callee))?;
    reach(lab.node(callee), picked)?;

    node.stop_daemon(Signal::SIGTERM)?;
    start(node, "--join field")?;
    assert_eq!(address(node)?, anew);
    Ok(())
}
