//! Scenarios in which something breaks under a flow on the ladder.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{finish_all, record_control};
use crate::bench::Trial;
use crate::bench::trial::{clock, pause, show_path};
use crate::{Flow, FlowSpec, Lab, Link, NodeId, Router, Topology, wait_for};

/// A flow has recovered once this many packets in a row, sent after the fault, have arrived.
const RECOVERED: usize = 200;

pub fn cut(trial: &mut Trial) -> Result<()> {
    trial.in_lab(Topology::ladder(), |trial, lab| {
        let flow = steady_flow(lab)?;
        // Long enough to hold one of Babel's full updates.
        let slow = matches!(trial.router, Router::Babeld | Router::Bird);
        record_control(trial, lab, if slow { 16 } else { 8 })?;
        strike(trial, lab, flow, 40, |path| lab.cut(path[1], path[2]))
    })
}

pub fn dead_node(trial: &mut Trial) -> Result<()> {
    trial.in_lab(Topology::ladder(), |trial, lab| {
        let (flow, relay) = (steady_flow(lab)?, relay(trial));
        strike(trial, lab, flow, 40, |path| lab.power_off(path[relay]))
    })
}

pub fn fades(trial: &mut Trial) -> Result<()> {
    trial.in_lab(Topology::chain(4), |trial, lab| {
        let flow = steady(lab.flow(FlowSpec::new(0, 3, 100.0))?)?;
        for millis in [100, 200].into_iter().cycle().take(15) {
            lab.cut(1, 2)?;
            std::thread::sleep(Duration::from_millis(millis));
            lab.set_link(1, 2, Link::CLEAN)?;
            std::thread::sleep(Duration::from_secs(1) + trial.jitter(0.5));
        }
        let reports = finish_all(trial, lab, vec![flow])?;
        trial.record("lost", reports[0].lost() as f64);
        Ok(())
    })
}

pub fn dropping_relay(trial: &mut Trial) -> Result<()> {
    trial.in_lab(Topology::ladder(), |trial, lab| {
        let (flow, relay) = (steady_flow(lab)?, relay(trial));
        strike(trial, lab, flow, 20, |path| {
            lab.node(path[relay]).drop_forwarded_packets()
        })
    })
}

/// Repeats take the first and the second relay in turn.
fn relay(trial: &mut Trial) -> usize {
    let place = 2 - (trial.seed % 2) as usize;
    trial.note(format_args!("the victim is relay {place} of the path"));
    place
}

pub(super) fn steady_flow(lab: &Lab) -> Result<Flow> {
    steady(lab.flow(FlowSpec::new(0, 5, 100.0))?)
}

pub(super) fn steady(flow: Flow) -> Result<Flow> {
    flow.wait_for_delivery(100)?;
    pause(2);
    Ok(flow)
}

/// Applies `fault` to the path in use, and measures until the flow recovers or `limit` seconds pass.
pub(super) fn strike(
    trial: &mut Trial,
    lab: &Lab,
    flow: Flow,
    limit: u64,
    fault: impl FnOnce(&[NodeId]) -> Result<()>,
) -> Result<()> {
    let mut path = Vec::new();
    strike_at(trial, lab, flow, limit, || {
        path = lab.data_path(0, 5)?;
        fault(&path)
    })?;
    trial.note(format_args!("the path was {}", show_path(lab, &path)));
    Ok(())
}

/// The same for any fault, at a random moment.
pub(super) fn strike_at(
    trial: &mut Trial,
    lab: &Lab,
    flow: Flow,
    limit: u64,
    fault: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let from = Instant::now();
    std::thread::sleep(Duration::from_millis(200) + trial.jitter(4.0));
    let before = Instant::now();
    fault()?;
    let struck = Instant::now();
    let waited = wait_for("the flow to recover", Duration::from_secs(limit), || {
        let report = flow.report().since(struck);
        let mut runs = report.packets.split(|packet| packet.arrived.is_none());
        Ok(runs.any(|run| run.len() >= RECOVERED).then_some(()))
    });
    let report = flow.finish()?.since(from);
    let still_out = report.packets.last().is_some_and(|p| p.arrived.is_none());
    let cut_short = waited.is_err() && still_out;
    trial.record_bound("gap", report.longest_gap().as_secs_f64(), cut_short);
    trial.record_bound("lost", report.lost() as f64, cut_short);
    trial.record("duplicates", report.duplicates() as f64);
    trial.note(format_args!(
        "struck between {} and {}, {:.3} s into the flow",
        clock(before),
        clock(struck),
        (before - report.started).as_secs_f64(),
    ));
    trial.note_flow(lab, (0, 5), &report);
    let late = report.packets.iter().filter_map(|packet| {
        let delay = packet.delay().filter(|delay| delay.as_millis() >= 10)?;
        Some(format!("#{} {} ms", packet.number, delay.as_millis()))
    });
    trial.note(format_args!(
        "  late: {}",
        late.take(30).collect::<Vec<_>>().join(", ")
    ));
    Ok(())
}
