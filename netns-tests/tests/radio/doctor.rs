//! `manetctl doctor` on real cards' faults, each followed by its cure.

use std::fs;

use anyhow::{Context, Result};
use netns_tests::radio::{self, Setup};
use netns_tests::{Node, Signal, wait_until};

use crate::diagnosis::{cure, diagnose, expect, expect_none};
use crate::join::{fresh, join_by_hand, refusal, start, start_all};
use crate::tests;

pub fn tests() -> Vec<libtest_mimic::Trial> {
    let mut tests = tests![
        a_working_mesh_has_no_problem,
        a_card_without_ibss,
        a_card_switched_off,
        a_card_that_wpa_supplicant_holds,
        a_split_cell,
        a_mesh_that_forwards_by_itself,
    ];
    // This one changes the rules for every card of the machine.
    let on_host = radio::is_on_host();
    let country = tests![no_regulatory_domain].into_iter();
    tests.extend(country.map(|test| test.with_ignored_flag(on_host)));
    tests
}

fn a_working_mesh_has_no_problem() -> Result<()> {
    let (lab, _) = fresh(2, Setup::Fresh)?;
    start_all(&lab, "--join field")?;
    let node = lab.node(0);
    let healthy = || {
        let text = node.manetctl("doctor")?;
        assert!(text.contains("hears no other of that name"), "{text}");
        anyhow::Ok(text)
    };
    assert!(healthy()?.contains("manetd runs"));
    node.stop_daemon(Signal::SIGTERM)?;
    assert!(healthy()?.contains("manetd isn't running"));
    Ok(())
}

fn a_card_without_ibss() -> Result<()> {
    let (lab, _) = fresh(1, Setup::FreshWithoutIbss)?;
    let node = lab.node(0);
    assert!(expect(node, "mode", "problem")?.contains("--join-mode 802.11s"));
    start(node, "--join field --join-mode 802.11s")?;
    expect_none(node, "mode")
}

fn switch(node: &Node, blocked: bool) -> Result<()> {
    let mut shell = node.command("sh");
    let file = "/sys/class/net/wlan0/phy80211/rfkill*/soft";
    shell.args(["-c", &format!("echo {} | tee {file}", u8::from(blocked))]);
    netns_tests::run(&mut shell).map(drop)
}

fn a_card_switched_off() -> Result<()> {
    let (lab, _) = fresh(1, Setup::Fresh)?;
    let node = lab.node(0);
    switch(node, true)?;
    assert!(expect(node, "rfkill", "problem")?.contains("rfkill unblock wifi"));
    assert!(refusal(node, "--join field")?.contains("switched off by rfkill"));
    switch(node, false)?;
    expect_none(node, "rfkill")?;

    // A daemon that runs waits for the switch, and says why meanwhile.
    start(node, "--join field")?;
    switch(node, true)?;
    wait_until("the status to name rfkill", || {
        Ok(node.manetctl("status")?.contains("rfkill"))
    })?;
    switch(node, false)?;
    wait_until("the card to join again", || {
        Ok(node.run("iw dev wlan0 info")?.contains("ssid field"))
    })
}

fn a_card_that_wpa_supplicant_holds() -> Result<()> {
    let (lab, _) = fresh(2, Setup::Fresh)?;
    let node = lab.node(0);
    let config = node.folder().join("wpa.conf");
    fs::write(&config, "")?;
    let mut supplicant = node.command("wpa_supplicant");
    supplicant.args(["-i", "wlan0", "-c"]).arg(config);
    let mut supplicant = node.spawn(supplicant)?;
    wait_until("wpa_supplicant to take the card", || {
        Ok(node.run("ip link show up")?.contains("wlan0"))
    })?;
    assert!(expect(node, "holder", "problem")?.contains("wpa_cli -i wlan0 terminate"));
    assert!(refusal(node, "--join field")?.contains("managed by wpa_supplicant"));
    expect_none(lab.node(1), "holder").context("another node's wlan0")?;
    supplicant.stop(Signal::SIGTERM)?;
    expect_none(node, "holder")?;
    start(node, "--join field")
}

fn a_split_cell() -> Result<()> {
    for frequency in [2412, 2462] {
        let (lab, _) = fresh(2, Setup::Fresh)?;
        let (node, stray) = (lab.node(0), lab.node(1));
        join_by_hand(node, 2412, "02:22:22:22:22:22")?;
        join_by_hand(stray, frequency, "02:11:11:11:11:11")?;
        assert!(expect(node, "split_cell", "problem")?.contains("the same --join and --freq"));
        start(stray, "--join field")?;
        wait_until("the stray to move", || {
            Ok(stray
                .run("iw dev wlan0 link")?
                .contains("02:22:22:22:22:22"))
        })?;
        expect_none(node, "split_cell")?;
        expect_none(stray, "split_cell")?;
    }
    Ok(())
}

fn a_mesh_that_forwards_by_itself() -> Result<()> {
    let (lab, _) = fresh(1, Setup::Fresh)?;
    let node = lab.node(0);
    node.run("iw dev wlan0 set type mp")?;
    node.ip_batch("link set wlan0 up")?;
    node.run("iw dev wlan0 mesh join field freq 2412")?;
    cure(node, "mesh_forwarding")
}

fn no_regulatory_domain() -> Result<()> {
    assert!(radio::in_guest());
    let (lab, _) = fresh(1, Setup::Fresh)?;
    let node = lab.node(0);
    assert!(expect(node, "regulatory_domain", "warning")?.contains("iw reg set"));
    assert!(refusal(node, "--join field --freq 2472")?.contains("iw reg set"));
    node.run("iw reg set DE")?;
    let cured = wait_until("the new domain", || {
        Ok(diagnose(node, "regulatory_domain")?.is_none())
    });
    let joined = cured.and_then(|()| start(node, "--join field --freq 2472"));
    node.run("iw reg set 00")?;
    joined
}
