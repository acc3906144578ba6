//! Scenarios with dozens of nodes.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::{finish_all, percent_delivered, record_control};
use crate::bench::Trial;
use crate::bench::trial::{clock, show_path};
use crate::{Flow, FlowReport, FlowSpec, Lab, Link, Movement, NodeId, Positions, Topology};

/// A path is usable if it delivers at least this share of unicasts.
const USABLE: f64 = 0.5;
const RANGE: f64 = 250.0;
const IN_TIME: Duration = Duration::from_secs(1);

type Pair = (NodeId, NodeId);

/// `count` different ordered pairs, drawn from those that `fit`.
fn draw_pairs(
    trial: &mut Trial,
    nodes: usize,
    count: usize,
    fit: impl Fn(Pair) -> bool,
) -> Result<Vec<Pair>> {
    let all = (0..nodes).flat_map(|source| (0..nodes).map(move |sink| (source, sink)));
    let mut pairs: Vec<_> = all.filter(|&(a, b)| a != b && fit((a, b))).collect();
    ensure!(
        pairs.len() >= count,
        "the mesh has fewer than {count} usable pairs"
    );
    trial.random.shuffle(&mut pairs);
    pairs.truncate(count);
    Ok(pairs)
}

/// Starts a flow for each pair, at a random moment of the next second.
fn start_flows(
    trial: &mut Trial,
    lab: &Lab,
    pairs: &[Pair],
    rate: usize,
    seconds: usize,
) -> Result<Vec<Flow>> {
    let start = |&(source, sink): &Pair| {
        let spec = FlowSpec::new(source, sink, rate as f64).count(rate * seconds);
        lab.flow(spec.delay(trial.jitter(1.0)))
    };
    pairs.iter().map(start).collect()
}

pub fn leipzig(trial: &mut Trial) -> Result<()> {
    let Some(file) = trial.plan.leipzig.as_ref().filter(|file| file.exists()) else {
        trial.skip(
            "it needs the mesh's NetJSON file (--leipzig FILE, or LEIPZIG=FILE for make)".into(),
        );
        return Ok(());
    };
    let topology = Topology::from_netjson_file(file)?;
    let nodes = topology.node_count();
    let best: Vec<_> = (0..nodes)
        .map(|sink| topology.best_paths_to(sink))
        .collect();
    let best = |(source, sink): Pair| best[sink][source].clone().unwrap_or_default();
    let pairs = draw_pairs(trial, nodes, 12, |pair| best(pair).1 >= USABLE)?;
    trial.in_lab(topology, |trial, lab| {
        let (mut delivered, mut possible) = (0.0, 0.0);
        for (flow, &pair) in start_flows(trial, lab, &pairs, 10, 30)?
            .into_iter()
            .zip(&pairs)
        {
            let (report, (path, share)) = (flow.finish()?, best(pair));
            delivered += report.delivered() as f64;
            possible += report.sent() as f64 * share;
            trial.note_flow(lab, pair, &report);
            trial.note(format_args!(
                "  delivered {:.1}%, {}\n  the best path delivers {:.1}% in {} hops: {}",
                100.0 * report.delivery(),
                show_hops(&report),
                100.0 * share,
                path.len() - 1,
                show_path(lab, &path),
            ));
        }
        trial.record("delivery", 100.0 * delivered / possible);
        Ok(())
    })
}

fn show_hops(report: &FlowReport) -> String {
    let mut counts = BTreeMap::new();
    for hops in report.packets.iter().filter_map(|packet| packet.hops) {
        *counts.entry(hops).or_insert(0) += 1;
    }
    format!("packets by hop count {counts:?}")
}

pub fn mobile(trial: &mut Trial) -> Result<()> {
    let movement = match &trial.plan.movement {
        Some(file) => Movement::from_ns2_file(file)?,
        None => Movement::random_waypoint(30, 1000.0, 15.0, Duration::from_secs(100), trial.seed),
    };
    trial.keep_file("movement.mov", || movement.to_ns2())?;
    let topology = movement.topology_at(Duration::ZERO, RANGE);
    let pairs = draw_pairs(trial, topology.node_count(), 10, |_| true)?;
    trial.in_lab(topology, |trial, lab| {
        // Only a manetd that is given --gpsd asks.
        let positions = Positions::serve(lab, &movement)?;
        let done = AtomicBool::new(false);
        let (reports, history) = std::thread::scope(|scope| {
            let mover = scope
                .spawn(|| positions.play(lab, &movement, RANGE, || done.load(Ordering::Relaxed)));
            let flows = start_flows(trial, lab, &pairs, 4, 90);
            let reports = flows.and_then(|all| all.into_iter().map(Flow::finish).collect());
            done.store(true, Ordering::Relaxed);
            (reports, mover.join())
        });
        let reports: Vec<_> = reports?;
        let history = history.ok().context("the mover panicked")??;
        trial.keep_file("links.txt", || show_history(lab, &history))?;
        let mut judged = Vec::new();
        for (report, &pair) in reports.iter().zip(&pairs) {
            let fair = judge(report, pair, &history);
            trial.note_flow(lab, pair, &fair);
            let (late, pathless) = (report.packets.iter(), report.sent() - fair.sent());
            let late = late.filter(|packet| packet.delay() > Some(IN_TIME)).count();
            let (share, hops) = (100.0 * fair.delivery(), show_hops(report));
            trial.note(format_args!(
                "  {share:.1}% in time; {late} came late; {pathless} more had no path; {hops}"
            ));
            judged.push(fair);
        }
        trial.record("delivery", percent_delivered(&judged));
        Ok(())
    })
}

/// Keeps the packets that had a path when they were sent, and counts late ones as lost.
fn judge(report: &FlowReport, (source, sink): Pair, history: &[(Instant, Topology)]) -> FlowReport {
    let mut fair = report.clone();
    fair.packets.retain(|packet| {
        let later = history.partition_point(|(from, _)| *from <= report.started + packet.sent);
        history[later.saturating_sub(1)].1.best_paths_to(sink)[source].is_some()
    });
    for packet in fair
        .packets
        .iter_mut()
        .filter(|p| p.delay() > Some(IN_TIME))
    {
        packet.arrived = None;
    }
    fair
}

fn show_history(lab: &Lab, history: &[(Instant, Topology)]) -> String {
    let (mut text, mut before) = (String::new(), &Topology::new(lab.nodes().len(), []));
    for (instant, topology) in history {
        for change in before.changes_to(topology).iter().filter(|c| c.from < c.to) {
            let state = if change.link.is_some() { "up" } else { "down" };
            let ends = show_path(lab, &[change.from, change.to]);
            writeln!(text, "{} {state} {ends}", clock(*instant)).ok();
        }
        before = topology;
    }
    text
}

pub fn one_room(trial: &mut Trial) -> Result<()> {
    const NODES: usize = 40;
    let to_another = |source| (source, (source + trial.random.usize(1..NODES)) % NODES);
    let pairs: Vec<_> = (0..NODES).map(to_another).collect();
    trial.in_lab(
        Topology::room(NODES).with_every_link(Link::lossy(0.2)),
        |trial, lab| {
            let flows = start_flows(trial, lab, &pairs, 2, 32)?;
            record_control(trial, lab, 32)?;
            let reports = finish_all(trial, lab, flows)?;
            trial.record("delivery", percent_delivered(&reports));
            Ok(())
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Packet;

    #[test]
    fn only_packets_with_a_path_count_and_late_ones_are_lost() {
        let (started, second) = (Instant::now(), Duration::from_secs);
        let history = [
            (started, Topology::chain(3)),
            (started + second(10), Topology::new(3, [(0, 1)])),
        ];
        let packets =
            [(1, Some(1)), (2, Some(4)), (3, None), (11, None)].map(|(sent, arrived)| Packet {
                number: 0,
                sent: second(sent),
                arrived: arrived.map(second),
                hops: None,
                duplicates: 0,
                overtaken: false,
            });
        let report = FlowReport {
            started,
            packets: packets.to_vec(),
        };
        let fair = judge(&report, (0, 2), &history);
        assert_eq!((fair.sent(), fair.delivered()), (3, 1));
    }
}
