//! The scenarios for emulated radios, with their targets.

use std::collections::BTreeMap;
use std::fs;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::faults::{steady_flow, strike};
use super::{LOST, gap, percent_delivered};
use crate::bench::Target::{AtLeast, AtMost};
use crate::bench::Unit::{Count, Percent};
use crate::bench::trial::{clock, pause, show_path};
use crate::bench::{Figure, Load, Scenario, Trial};
use crate::radio::fade;
use crate::{FlowSpec, Lab, Link, Node, Router, Topology};

const CALL_PACKETS: usize = 200;

/// Every radio scenario, in the order of the table.
pub static RADIO_SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "radio-cut",
        title: "Radio cut",
        load: Load::Light,
        figures: &[gap(0.13).against(1.0, "802.11s"), LOST],
        run: radio_cut,
    },
    Scenario {
        name: "fade",
        title: "Fade",
        load: Load::Light,
        figures: &[LOST],
        run: fading_link,
    },
    Scenario {
        name: "call",
        title: "Call",
        load: Load::Alone,
        figures: &[
            Figure::worst(
                "loss",
                "points of loss over static routes",
                Count,
                AtMost(1.0),
            ),
            Figure::median(
                "throughput",
                "TCP against static routes",
                Percent,
                AtLeast(80.0),
            ),
        ],
        run: call,
    },
];

fn ladder() -> Topology {
    Topology::ladder().with_every_link(Link::CLEAN.with_signal(-55))
}

fn radio_cut(trial: &mut Trial) -> Result<()> {
    trial.in_lab(ladder(), |trial, lab| {
        let flow = steady_flow(lab)?;
        strike(trial, lab, flow, 40, |path| lab.cut(path[1], path[2]))
    })
}

fn fading_link(trial: &mut Trial) -> Result<()> {
    trial.in_lab(ladder(), |trial, lab| {
        let (flow, from) = (steady_flow(lab)?, Instant::now());
        std::thread::sleep(trial.jitter(4.0));
        let path = lab.data_path(0, 5)?;
        let (shown, start) = (show_path(lab, &path), clock(Instant::now()));
        trial.note(format_args!("the path {shown} fades from {start}"));
        fade(lab, path[1], path[2])?;
        let recovered = flow.wait_for_delivery(200).is_ok();
        let report = flow.finish()?.since(from);
        trial.record_bound("lost", report.lost() as f64, !recovered);
        trial.note_flow(lab, (0, 5), &report);
        Ok(())
    })
}

fn call(trial: &mut Trial) -> Result<()> {
    let plain = trial.lab(Topology::chain(4), &Router::Static)?;
    let (fixed_delivery, fixed_rate) = call_beside_tcp(&plain.start(Router::Static)?)?;
    trial.in_lab(Topology::chain(4), |trial, lab| {
        let (delivery, rate) = call_beside_tcp(lab)?;
        trial.note(format_args!(
            "the call delivers {delivery:.2}% beside {rate:.1} Mbit/s; on static routes \
             {fixed_delivery:.2}% beside {fixed_rate:.1}"
        ));
        note_processor_time(trial, lab)?;
        trial.record("loss", fixed_delivery - delivery);
        trial.record("throughput", 100.0 * rate / fixed_rate);
        Ok(())
    })
}

/// Notes the processor time that the daemons have used, by the name of the thread.
fn note_processor_time(trial: &mut Trial, lab: &Lab) -> Result<()> {
    let mut used = BTreeMap::<String, Duration>::new();
    for id in lab.nodes().iter().filter_map(Node::daemon_id) {
        for thread in fs::read_dir(format!("/proc/{id}/task"))? {
            let thread = thread?.path();
            let name = fs::read_to_string(thread.join("comm"))?;
            let times = fs::read_to_string(thread.join("schedstat"))?;
            let running = times.split(' ').next().unwrap_or_default().parse()?;
            *used.entry(name.trim().to_owned()).or_default() += Duration::from_nanos(running);
        }
    }
    trial.note(format_args!("processor time of all daemons: {used:.2?}"));
    Ok(())
}

/// The percentage of a call's packets that arrive, and the Mbit/s of a transfer meanwhile.
fn call_beside_tcp(lab: &Lab) -> Result<(f64, f64)> {
    let ends = [(0, 3), (3, 0)].map(|(source, sink)| FlowSpec::call(source, sink));
    for end in ends {
        lab.flow(end)?.wait_for_delivery(10)?;
    }
    pause(1);
    let transfer = lab.transfer(0, 3, None)?;
    let flows = ends.map(|end| lab.flow(end.count(CALL_PACKETS)));
    std::thread::sleep(Duration::from_secs_f64(CALL_PACKETS as f64 / ends[0].rate));
    let bulk = transfer.finish()?;
    let reports = flows.into_iter().map(|flow| flow?.finish());
    let delivery = percent_delivered(&reports.collect::<Result<Vec<_>>>()?);
    Ok((
        delivery,
        bulk.bytes as f64 * 8e-6 / bulk.elapsed.as_secs_f64(),
    ))
}
