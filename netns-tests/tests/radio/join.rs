//! `manetd --join`: from a card as its driver leaves it to a working mesh, and back after mishaps.

use std::fs;
use std::io::Read;
use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use anyhow::{Context, Result};
use netns_tests::radio::{self, Radios, Setup};
use netns_tests::{Lab, Link, Node, Router, Signal, Topology, program, wait_until};
use socket2::{Domain, Socket, Type};

use crate::diagnosis::expect_none;
use crate::{on_radios, tests};

/// The BSSID that comes from the name "field".
const HOME: &str = "02:a8:5c:e8:36:63";
/// As a Pi's firmware makes them up. The second outranks the first.
const FOREIGN: [&str; 2] = ["02:11:11:11:11:11", "3a:22:22:22:22:22"];

pub fn tests() -> Vec<libtest_mimic::Trial> {
    let mut tests = tests![
        a_cell_forms_from_nothing,
        the_channel_is_as_wide_as_asked,
        a_card_without_ibss_needs_802_11s_asked_for,
        it_joins_again_after_the_card_leaves_or_its_driver_is_reset,
        with_wait_it_joins_a_card_that_comes_later,
        a_second_daemon_leaves_the_card_alone,
        a_restart_stays_in_the_cell,
        it_takes_up_a_cell_that_has_another_bssid,
        two_cells_that_meet_become_one,
        a_cell_gives_way_to_a_node_that_cannot_move,
        broadcasts_go_at_the_rate_asked_for,
        a_new_802_11s_neighbor_is_usable_at_once,
        a_picked_address_is_kept_across_restarts,
        a_neighbor_with_the_same_address_makes_it_pick_anew,
        a_distant_node_with_the_same_address_makes_it_pick_anew,
        an_outsider_cannot_move_a_node_that_has_a_key,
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
    node.start(&router)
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
    node.wait_for_log("no Wi-Fi interface")?;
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

/// Takes a card into the cell "field", in which mac80211 then keeps it at `bssid`.
pub fn join_by_hand(node: &Node, frequency: u32, bssid: &str) -> Result<()> {
    node.run("iw dev wlan0 set type ibss")?;
    node.ip_batch("link set wlan0 up")?;
    node.run(&format!(
        "iw dev wlan0 ibss join field {frequency} fixed-freq {bssid}"
    ))?;
    wait_for_bssid(node, bssid)
}

fn wait_for_bssid(node: &Node, bssid: &str) -> Result<()> {
    wait_until(&format!("{node} to be in {bssid}"), || {
        Ok(node.run("iw dev wlan0 link")?.contains(bssid))
    })
}

/// Starts manetd with the node's usual address. Without `--join` it never moves the card.
fn start_as_usual(node: &Node, options: &str) -> Result<()> {
    start(node, &format!("{options} --address {}/16", node.address()))
}

fn moves(node: &Node) -> usize {
    node.log().matches("moves to").count()
}

fn carrier_changes(node: &Node) -> Result<String> {
    node.run("cat /sys/class/net/wlan0/carrier_changes")
}

fn a_restart_stays_in_the_cell() -> Result<()> {
    for options in ["--join field", "--join field --join-mode 802.11s"] {
        let (lab, _) = fresh(2, Setup::Fresh)?;
        start_all(&lab, options)?;
        let node = lab.node(0);
        let before = carrier_changes(node)?;
        node.stop_daemon(Signal::SIGTERM)?;
        start_as_usual(node, options)?;
        reach(node, lab.address(1))?;
        assert_eq!(carrier_changes(node)?, before, "{options}");

        node.stop_daemon(Signal::SIGTERM)?;
        start_as_usual(node, &options.replace("field", "other"))?;
        assert_ne!(carrier_changes(node)?, before, "{options}");
    }
    Ok(())
}

fn it_takes_up_a_cell_that_has_another_bssid() -> Result<()> {
    let (lab, _) = fresh(2, Setup::Fresh)?;
    let (pi, laptop) = (lab.node(0), lab.node(1));
    join_by_hand(pi, 2412, FOREIGN[0])?;
    start_as_usual(pi, "")?;
    start_as_usual(laptop, "--join field")?;
    reach(laptop, pi.address())?;
    assert_eq!(moves(laptop), 0, "{}", laptop.log());
    wait_until("the status to show the BSSID", || {
        Ok(laptop.manetctl("status")?.contains(FOREIGN[0]))
    })?;
    expect_none(laptop, "split_cell")
}

fn two_cells_that_meet_become_one() -> Result<()> {
    let (lab, _) = fresh(4, Setup::Fresh)?;
    lab.cut(1, 2)?;
    for (id, bssid) in [(0, FOREIGN[0]), (3, FOREIGN[1])] {
        join_by_hand(lab.node(id), 2412, bssid)?;
    }
    start_all(&lab, "--join field")?;
    wait_for_bssid(lab.node(1), FOREIGN[0])?;
    wait_for_bssid(lab.node(2), FOREIGN[1])?;
    lab.set_link(1, 2, Link::CLEAN)?;
    reach(lab.node(0), lab.address(3))?;
    for node in lab.nodes() {
        wait_for_bssid(node, FOREIGN[1])?;
        let doctor = node.manetctl("doctor")?;
        let whole = format!("{} on 2412 MHz, and hears no other", FOREIGN[1]);
        assert!(doctor.contains(&whole), "{doctor}");
    }
    assert_eq!(
        lab.nodes().iter().map(moves).collect::<Vec<_>>(),
        [1, 1, 0, 0]
    );
    Ok(())
}

fn a_cell_gives_way_to_a_node_that_cannot_move() -> Result<()> {
    let (lab, _) = fresh(3, Setup::Fresh)?;
    let (old, near, far) = (lab.node(0), lab.node(1), lab.node(2));
    join_by_hand(far, 2412, FOREIGN[0])?;
    start_as_usual(far, "--join field")?;
    start_as_usual(near, "--join field")?;
    join_by_hand(old, 2412, HOME)?;
    start_as_usual(old, "")?;
    wait_for_bssid(near, HOME)?;
    wait_for_bssid(far, HOME)?;
    reach(far, old.address())?;
    assert_eq!((moves(near), moves(far)), (1, 1));
    expect_none(near, "split_cell")
}

/// The rate in Mb/s of the next broadcast of data that `node` sends, as its monitor shows it.
fn broadcast_rate(node: &Node) -> Result<f64> {
    const ETH_P_ALL: u16 = 3;
    /// Radiotap's fields for a frame that was sent: its rate, its flags and its retries.
    const SENT: [u8; 4] = (1u32 << 2 | 1 << 15 | 1 << 17).to_le_bytes();
    let everything = Some(i32::from(ETH_P_ALL.to_be()).into());
    let open = || Ok(Socket::new(Domain::PACKET, Type::RAW, everything)?);
    let mut socket = node.netns().enter(open)?;
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    // A search for nobody.
    node.run("ping -c 1 -W 1 10.77.0.99").ok();
    let mut bytes = [0; 256];
    for _ in 0..1000 {
        let length = socket.read(&mut bytes)?;
        if let [0, 0, header, 0, fields @ ..] = &bytes[..length]
            && fields.starts_with(&SENT)
            && let [control, _, _, _, 0xff, ..] = bytes[usize::from(*header)..]
            && control & 0x0c == 0x08
        {
            return Ok(f64::from(bytes[8]) / 2.0);
        }
    }
    anyhow::bail!("{node} sends no broadcast")
}

fn broadcasts_go_at_the_rate_asked_for() -> Result<()> {
    for (mode, leave) in [("ibss", "ibss leave"), ("802.11s", "mesh leave")] {
        let (lab, _) = fresh(2, Setup::Fresh)?;
        let (node, join) = (lab.node(0), format!("--join field --join-mode {mode}"));
        let error = refusal(node, &format!("{join} --freq 5180 --broadcast-rate 11"))?;
        assert!(error.contains("no rate of 11 Mb/s"), "{error}");
        start_all(&lab, &format!("{join} --broadcast-rate 12"))?;
        node.run("iw dev wlan0 interface add mon0 type monitor")?;
        node.ip_batch("link set mon0 up")?;
        assert_eq!(broadcast_rate(node)?, 12.0, "{mode}");

        node.run(&format!("iw dev wlan0 {leave}"))?;
        reach(node, lab.address(1))?;
        assert_eq!(broadcast_rate(node)?, 12.0, "{mode}, joined again");
        for (option, expected) in [("--broadcast-rate 5.5", 5.5), ("", 1.0)] {
            node.stop_daemon(Signal::SIGTERM)?;
            start_as_usual(node, &format!("{join} {option}"))?;
            assert_eq!(broadcast_rate(node)?, expected, "{mode} {option}");
        }
    }
    Ok(())
}

/// Counts in pings, 20 ms apart, so that a slow host sends fewer rather than fails.
fn a_new_802_11s_neighbor_is_usable_at_once() -> Result<()> {
    let (lab, _) = on_radios(Topology::room(4), Setup::Fresh)?;
    let lab = lab.without_addresses().build(Router::manetd())?;
    for (a, b, _) in lab.topology().links() {
        lab.cut(a, b)?;
    }
    start_all(&lab, "--join field --join-mode 802.11s")?;
    for other in 1..4 {
        lab.set_link(0, other, Link::CLEAN)?;
        let pings = lab
            .node(0)
            .run(&format!("ping -c 1 -i 0.02 -w 5 {}", lab.address(other)))?;
        let sent = pings
            .lines()
            .find_map(|line| line.split_once(" packets transmitted"));
        let sent: u32 = sent.context("no summary")?.0.parse()?;
        println!("the first answer came after {sent} pings");
        assert!(sent <= 15, "{pings}");
    }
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

fn an_outsider_cannot_move_a_node_that_has_a_key() -> Result<()> {
    let (lab, _) = fresh(2, Setup::Fresh)?;
    let (node, outsider) = (lab.node(0), lab.node(1));
    let key = node.folder().join("key");
    fs::write(&key, node.manetctl("keygen")?)?;
    fs::set_permissions(&key, fs::Permissions::from_mode(0o600))?;
    start(node, &format!("--join field --key-file {}", key.display()))?;
    let picked = address(node)?;
    start(outsider, &format!("--join field --address {picked}/16"))?;
    wait_until("the node to notice the outsider", || {
        outsider.run("ping -c 1 -W 1 10.77.0.99").ok();
        Ok(node.manetctl("status")?.contains("duplicate address"))
    })?;
    assert_eq!(address(node)?, picked);
    Ok(())
}

/// In a line of four, node `duplicate` is given the address that node 0 picked, and calls `callee`.
fn collide(duplicate: usize, callee: usize) -> Result<()> {
    let (lab, _) = fresh(4, Setup::Fresh)?;
    let node = lab.node(0);
    start(node, "--join field")?;
    let picked = address(node)?;
    for other in &lab.nodes()[1..] {
        let own = if other.id() == duplicate {
            picked
        } else {
            other.address()
        };
        start(other, &format!("--join field --address {own}/16"))?;
    }
    reach(lab.node(duplicate), lab.address(callee))?;
    wait_until("a new address", || {
        // Any search of the duplicate's gives it away; one for nobody goes everywhere.
        lab.node(duplicate).run("ping -c 1 -W 1 10.77.0.99").ok();
        Ok(address(node).is_ok_and(|now| now != picked))
    })?;
    let anew = address(node)?;
    assert_eq!(address(lab.node(duplicate))?, picked);
    reach(node, lab.address(callee))?;
    reach(lab.node(callee), picked)?;

    node.stop_daemon(Signal::SIGTERM)?;
    start(node, "--join field")?;
    assert_eq!(address(node)?, anew);
    Ok(())
}
