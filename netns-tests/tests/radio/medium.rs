//! The medium is in charge, and does to frames what it is told. No manetd runs here.

use anyhow::{Context, Result};
use netns_tests::radio::Setup;
use netns_tests::{FlowSpec, Link, Node, Router, Topology, wait_until};

use crate::{on_radios, tests};

pub fn tests() -> Vec<libtest_mimic::Trial> {
    tests![
        the_ends_of_a_chain_hear_only_the_middle,
        signal_and_loss_change_while_frames_pass,
        the_kernels_own_routers_cross_a_chain,
    ]
}

/// A figure of the only station in `iw`'s dump.
fn station(node: &Node, field: &str) -> Result<i64> {
    let dump = node.run("iw dev wlan0 station dump")?;
    let (_, rest) = dump.split_once(field).context("iw lacks the field")?;
    Ok(rest.split_whitespace().next().unwrap_or_default().parse()?)
}

fn the_ends_of_a_chain_hear_only_the_middle() -> Result<()> {
    let lab = on_radios(Topology::chain(3), Setup::Ibss)?.0;
    let lab = lab.start(Router::Static)?;
    let flow = lab.flow(FlowSpec::new(0, 2, 50.0))?;
    flow.wait_for_delivery(25)?;
    assert_eq!(lab.data_path(0, 2)?, [0, 1, 2]);
    let dump = lab.node(0).run("iw dev wlan0 station dump")?;
    assert!(dump.contains(&lab.node(1).mac()) && !dump.contains(&lab.node(2).mac()));

    lab.cut(1, 2)?;
    let after = lab.flow(FlowSpec::new(0, 2, 50.0).count(10))?;
    assert_eq!(after.finish()?.delivered(), 0);
    Ok(())
}

fn signal_and_loss_change_while_frames_pass() -> Result<()> {
    let lab = on_radios(Topology::chain(2), Setup::Ibss)?.0;
    let lab = lab.start(Router::Static)?;
    let (sender, flow) = (lab.node(0), lab.flow(FlowSpec::new(0, 1, 50.0))?);
    flow.wait_for_delivery(25)?;
    assert_eq!(station(sender, "tx retries:")?, 0);

    lab.set_link(0, 1, Link::lossy(0.5).with_signal(-77))?;
    flow.wait_for_delivery(50)?;
    assert_eq!(station(sender, "signal:")?, -77);
    assert!(station(sender, "tx retries:")? > 10);

    let failed = station(sender, "tx failed:")?;
    lab.cut(0, 1)?;
    wait_until("frames to fail", || {
        Ok(station(sender, "tx failed:")? > failed + 10)
    })
}

fn the_kernels_own_routers_cross_a_chain() -> Result<()> {
    for (router, setup) in [(Router::Mesh, Setup::Mesh), (Router::Batman, Setup::Ibss)] {
        let lab = on_radios(Topology::chain(3), setup)?.0.start(router)?;
        let flow = lab.flow(FlowSpec::new(0, 2, 20.0))?;
        flow.wait_for_delivery(10)?;
        assert_eq!(lab.data_path(0, 2)?, [0, 1, 2]);
    }
    Ok(())
}
