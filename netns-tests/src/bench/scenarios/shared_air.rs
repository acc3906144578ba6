//! The scenarios on one shared channel, with their targets.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use manetd_air::{Settings, layout};

use super::{LOST, delivery, finish_all, gap, percent_delivered};
use crate::bench::Target::{AtLeast, AtMost};
use crate::bench::Unit::{Air, Count, Megabits, Percent};
use crate::bench::trial::pause;
use crate::bench::{Figure, Load, Scenario, Trial};
use crate::static_routes::StaticRoutes;
use crate::traffic::echoes;
use crate::{
    Flow, FlowReport, FlowSpec, Lab, Link, Movement, NodeId, Reach, Router, Topology, Transfer,
};

const IN_TIME: Duration = Duration::from_millis(150);
const SETTLING: u64 = 5;
const MEASURING: u64 = 20;
/// A run in which the channel stood still for a greater share of the time says nothing.
const MOST_STALLED: f64 = 0.02;

const fn in_time(limit: f64) -> Figure {
    Figure::median("in_time", "in time", Percent, AtLeast(limit))
}

const fn air(limit: f64) -> Figure {
    Figure::median("air", "air", Air, AtMost(limit))
}

const fn tcp(limit: f64) -> Figure {
    Figure::median("tcp", "TCP", Megabits, AtLeast(limit))
}

const fn scenario(
    name: &'static str,
    title: &'static str,
    figures: &'static [Figure],
    run: fn(&mut Trial) -> Result<()>,
) -> Scenario {
    Scenario {
        name,
        title,
        load: Load::Alone,
        figures,
        run,
    }
}

const SIX_CALLS: &[Figure] = &[
    in_time(99.0),
    air(0.375).against(1.5, "static"),
    Figure::median("links_lost", "links lost", Count, AtMost(2.0)),
];
const ANSWERED: Figure = Figure::median("answered", "answered within 1 s", Percent, AtLeast(95.0));
const CALLS_THAT_FIT: Figure = Figure::median("calls", "calls that fit", Count, AtLeast(8.0));
const OVERLOAD: &[Figure] = &[
    Figure::median("delivery", "delivery", Percent, AtLeast(20.0)).against(0.85, "static"),
    Figure::median("in_time", "in time afterwards", Percent, AtLeast(99.0)),
];

/// Every scenario on shared air, in the order of the table.
#[rustfmt::skip]
pub static AIR_SCENARIOS: &[Scenario] = &[
    scenario("6-calls", "6 calls", SIX_CALLS, |it| calls(it, 6, Settings::PLAIN)),
    scenario("8-calls", "8 calls", &[in_time(99.0)], |it| calls(it, 8, Settings::PLAIN)),
    scenario("10-calls", "10 calls", &[in_time(95.0)], |it| calls(it, 10, Settings::PLAIN)),
    scenario("most-calls", "Most calls", &[CALLS_THAT_FIT], most_calls),
    scenario("fading", "Fading", &[in_time(97.0)], |it| calls(it, 4, Settings::FADING)),
    scenario("overload", "Overload", OVERLOAD, overload),
    scenario("air-cut", "Cut", &[gap(0.1), LOST], |it| cut(it, None)),
    scenario("busy-cut", "Busy cut", &[gap(0.2), LOST], |it| cut(it, Some(Settings::PLAIN))),
    scenario("busy-cut-fair", "Busy cut, fair queues", &[gap(0.2), LOST], |it| cut(it, Some(Settings::FAIR))),
    scenario("dead-relay", "Dead relay", &[gap(0.3), in_time(98.0)], dead_relay),
    scenario("busy", "Busy", &[tcp(4.2).against(0.95, "static")], busy),
    scenario("short-cut", "Short cut", &[tcp(8.1).against(0.9, "static")], short_cut),
    scenario("transfers", "Transfers", &[tcp(3.4).against(0.9, "static")], transfers),
    scenario("walk", "Walk", &[in_time(99.0)], |it| walk(it, 3.0, Settings::PLAIN)),
    scenario("fading-walk", "Fading walk", &[in_time(85.0).against(0.9, "static")], |it| walk(it, 5.0, Settings::FADING)),
    scenario("slow-air", "Slow air", &[delivery("delivery", 99.0), in_time(95.0)], |it| reports(it, 4, Settings::SLOW)),
    scenario("reports", "Reports", &[air(0.04), in_time(99.0)], |it| reports(it, 5, Settings::PLAIN)),
    scenario("many-pairs", "Many pairs", &[ANSWERED], many_pairs),
];

fn start_calls(
    trial: &mut Trial,
    lab: &Lab,
    ends: impl IntoIterator<Item = (NodeId, NodeId)>,
) -> Result<Vec<Flow>> {
    let directions = ends.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]);
    let start = |(source, sink)| lab.flow(FlowSpec::call(source, sink).delay(trial.jitter(0.02)));
    directions.map(start).collect()
}

/// Records the air that is used during `work`, and what `transfers` deliver.
fn measure<T>(
    trial: &mut Trial,
    lab: &Lab,
    transfers: &[Transfer],
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let received = || transfers.iter().map(Transfer::received).sum::<u64>();
    let (start, before, bytes) = (Instant::now(), lab.counters()?, received());
    let outcome = work()?;
    let (span, spent) = (start.elapsed(), lab.counters()?.since(&before));
    trial.record(
        "tcp",
        8e-6 * (received() - bytes) as f64 / span.as_secs_f64(),
    );
    trial.record("air", spent.airtime.total().div_duration_f64(span));
    for (account, time) in spent.airtime.0 {
        let share = time.div_duration_f64(span);
        trial.note(format_args!("air for {account}: {share:.3}"));
    }
    let stalled = spent.stalled;
    if stalled.div_duration_f64(span) > MOST_STALLED {
        trial.skip(format!("a busy machine stalled the air for {stalled:.1?}"));
    }
    Ok(outcome)
}

fn measure_for(trial: &mut Trial, lab: &Lab, transfers: &[Transfer], seconds: u64) -> Result<()> {
    measure(trial, lab, transfers, || {
        pause(seconds);
        Ok(())
    })
}

/// Ends the flows together, and reports on what they sent from `start` on.
fn finish(
    trial: &mut Trial,
    lab: &Lab,
    flows: Vec<Flow>,
    start: Instant,
) -> Result<Vec<FlowReport>> {
    flows.iter().for_each(Flow::stop);
    let reports = finish_all(trial, lab, flows)?;
    Ok(reports.iter().map(|report| report.since(start)).collect())
}

/// None if nothing was sent, as in a walk whose ends never meet.
fn percent_in_time(reports: &[FlowReport]) -> Option<f64> {
    let packets = || reports.iter().flat_map(|report| &report.packets);
    let timely = packets().filter(|it| it.delay().is_some_and(|delay| delay <= IN_TIME));
    packets().next()?;
    Some(100.0 * timely.count() as f64 / packets().count() as f64)
}

fn record_in_time(trial: &mut Trial, reports: &[FlowReport]) {
    if let Some(percent) = percent_in_time(reports) {
        trial.record("in_time", percent);
    }
}

/// A flow that never comes back has only a lower bound for its gap and its losses.
fn record_outage(trial: &mut Trial, reports: &[FlowReport]) {
    let is_out = |report: &FlowReport| {
        report
            .packets
            .iter()
            .rev()
            .take(50)
            .all(|it| it.arrived.is_none())
    };
    let cut_short = reports.iter().any(is_out);
    let gap = reports.iter().map(FlowReport::longest_gap).max();
    let lost: usize = reports.iter().map(FlowReport::lost).sum();
    trial.record_bound("gap", gap.unwrap_or_default().as_secs_f64(), cut_short);
    trial.record_bound("lost", lost as f64, cut_short);
}

fn calls(trial: &mut Trial, count: usize, settings: Settings) -> Result<()> {
    trial.on_air(settings, Topology::field(4), |trial, lab| {
        let flows = start_calls(trial, lab, layout::calls(trial.seed).take(count))?;
        pause(SETTLING);
        let links_lost = || {
            lab.router()
                .is_manetd()
                .then(|| lab.total("links_lost"))
                .transpose()
        };
        let (before, start) = (links_lost()?, Instant::now());
        measure_for(trial, lab, &[], MEASURING)?;
        if let Some((before, after)) = before.zip(links_lost()?) {
            trial.record("links_lost", (after - before) as f64);
        }
        let reports = finish(trial, lab, flows, start)?;
        record_in_time(trial, &reports);
        Ok(())
    })
}

/// Adds a call every 5 s, until under 95% of the packets of a step's last 3 s are in time.
fn most_calls(trial: &mut Trial) -> Result<()> {
    const FIRST: usize = 6;
    trial.on_air(Settings::PLAIN, Topology::field(4), |trial, lab| {
        let mut ends = layout::calls(trial.seed);
        let mut flows = start_calls(trial, lab, ends.by_ref().take(FIRST - 1))?;
        let mut most = 0;
        for count in FIRST..=24 {
            flows.extend(start_calls(trial, lab, ends.next())?);
            pause(2);
            let start = Instant::now();
            measure_for(trial, lab, &[], 3)?;
            let end = Instant::now();
            std::thread::sleep(IN_TIME);
            let mut reports = Vec::from_iter(flows.iter().map(|it| it.report().since(start)));
            for FlowReport { started, packets } in &mut reports {
                packets.retain(|it| *started + it.sent < end);
            }
            let percent = percent_in_time(&reports).unwrap_or_default();
            trial.note(format_args!("{count} calls: {percent:.1}% in time"));
            if percent < 95.0 {
                break;
            }
            most = count;
        }
        trial.record("calls", most as f64);
        Ok(())
    })
}

fn overload(trial: &mut Trial) -> Result<()> {
    trial.on_air(Settings::PLAIN, Topology::field(4), |trial, lab| {
        let start = Instant::now();
        let mut lasting = start_calls(trial, lab, layout::calls(trial.seed).take(24))?;
        let ending = lasting.split_off(8);
        measure_for(trial, lab, &[], 10)?;
        let relief = Instant::now();
        let mut during = finish(trial, lab, ending, start)?;
        std::thread::sleep(Duration::from_secs(8).saturating_sub(relief.elapsed()));
        let mut after = Vec::new();
        for mut report in finish(trial, lab, lasting, start)? {
            after.push(report.since(relief + Duration::from_secs(3)));
            report
                .packets
                .retain(|it| report.started + it.sent < relief);
            during.push(report);
        }
        trial.record("delivery", percent_delivered(&during));
        record_in_time(trial, &after);
        Ok(())
    })
}

fn fair_signal(topology: Topology) -> Topology {
    topology.with_every_link(Link::CLEAN.with_signal(-72))
}

/// Waits out a fault: long enough for babeld's own hellos to find it.
fn outlast(router: &Router) {
    pause(if *router == Router::Babeld { 30 } else { 10 });
}

fn cut(trial: &mut Trial, beside_transfer: Option<Settings>) -> Result<()> {
    let settings = beside_transfer.unwrap_or(Settings::PLAIN);
    trial.on_air(settings, fair_signal(Topology::ladder()), |trial, lab| {
        let flows = start_calls(trial, lab, [(0, 5)])?;
        pause(2);
        // The transfer would hide which path is the call's.
        let path = lab.data_path(0, 5)?;
        let _transfer = beside_transfer
            .map(|_| lab.transfer(0, 5, None))
            .transpose()?;
        std::thread::sleep(Duration::from_secs(3) + trial.jitter(4.0));
        let start = Instant::now() - Duration::from_millis(200);
        measure(trial, lab, &[], || {
            lab.cut(path[1], path[2])?;
            outlast(lab.router());
            Ok(())
        })?;
        let reports = finish(trial, lab, flows, start)?;
        record_outage(trial, &reports);
        Ok(())
    })
}

fn dead_relay(trial: &mut Trial) -> Result<()> {
    trial.on_air(Settings::PLAIN, Topology::field(4), |trial, lab| {
        let flows = start_calls(trial, lab, layout::calls(trial.seed).take(6))?;
        pause(SETTLING);
        let before = lab.counters()?;
        pause(2);
        let carried = lab.counters()?.since(&before);
        let load = |&node: &NodeId| {
            (0..16)
                .map(|to| carried.link(node, to).packets)
                .sum::<u64>()
        };
        let relays = (0..16).filter(|&node| flows.iter().all(|it| it.spec().source != node));
        let busiest = relays.max_by_key(load).context("every node is in a call")?;
        trial.note(format_args!("{} loses power", lab.node(busiest)));
        let start = Instant::now() - Duration::from_millis(200);
        lab.power_off(busiest)?;
        measure_for(trial, lab, &[], 10)?;
        let reports = finish(trial, lab, flows, start)?;
        record_outage(trial, &reports);
        record_in_time(trial, &reports);
        Ok(())
    })
}

fn transfer(
    trial: &mut Trial,
    lab: &Lab,
    ends: impl IntoIterator<Item = (NodeId, NodeId)>,
) -> Result<()> {
    let start = |(source, sink)| lab.transfer(source, sink, None);
    let transfers = ends.into_iter().map(start).collect::<Result<Vec<_>>>()?;
    pause(SETTLING);
    measure_for(trial, lab, &transfers, MEASURING)
}

fn busy(trial: &mut Trial) -> Result<()> {
    trial.on_air(
        Settings::FAIR,
        fair_signal(Topology::chain(4)),
        |trial, lab| {
            let _call = start_calls(trial, lab, [(0, 3)])?;
            transfer(trial, lab, [(0, 3)])
        },
    )
}

fn short_cut(trial: &mut Trial) -> Result<()> {
    let topology = Topology::from_signals(3, &layout::short_cut());
    trial.on_air(Settings::PLAIN, topology, |trial, lab| {
        transfer(trial, lab, [(0, 2)])
    })
}

fn transfers(trial: &mut Trial) -> Result<()> {
    trial.on_air(Settings::PLAIN, Topology::field(4), |trial, lab| {
        transfer(trial, lab, layout::calls(trial.seed).take(3))
    })
}

fn walk(trial: &mut Trial, speed: f64, settings: Settings) -> Result<()> {
    const SPAN: Duration = Duration::from_secs(60);
    let movement = Movement::random_waypoint(12, 260.0, speed, SPAN, trial.seed);
    let topology = movement.topology_at(Duration::ZERO, Reach::OpenGround);
    trial.on_air(settings, topology, |trial, lab| {
        let flows = start_calls(trial, lab, [(0, 1), (2, 3)])?;
        let ends: Vec<_> = flows.iter().map(Flow::spec).collect();
        pause(SETTLING);
        let start = Instant::now();
        let history = measure(trial, lab, &[], || play(lab, &movement, SPAN))?;
        let mut reports = finish(trial, lab, flows, start)?;
        for (report, ends) in reports.iter_mut().zip(ends) {
            let is_joined = |(_, topology): &(Instant, Topology)| {
                let mut usable = topology.signals();
                usable.retain(|_, dbm| *dbm >= layout::USABLE_DBM);
                layout::next_hops(&usable, ends.sink, layout::airtime).contains_key(&ends.source)
            };
            let joined: Vec<_> = history.iter().map(is_joined).collect();
            report.packets.retain(|packet| {
                let later = history.partition_point(|it| it.0 <= report.started + packet.sent);
                joined[later.saturating_sub(1)]
            });
        }
        record_in_time(trial, &reports);
        Ok(())
    })
}

/// Moves the nodes for `span`. Static routes follow, by least airtime.
fn play(lab: &Lab, movement: &Movement, span: Duration) -> Result<Vec<(Instant, Topology)>> {
    let start = Instant::now();
    let is_over = || start.elapsed() >= span;
    std::thread::scope(|scope| {
        let mover = scope.spawn(|| movement.play(lab, Reach::OpenGround, is_over));
        let mut routes = StaticRoutes::default();
        while *lab.router() == Router::Static && !is_over() {
            routes.install(lab, layout::airtime)?;
            std::thread::sleep(Duration::from_millis(100));
        }
        mover.join().ok().context("the mover panicked")?
    })
}

fn reports(trial: &mut Trial, side: usize, settings: Settings) -> Result<()> {
    trial.on_air(settings, Topology::field(side), |trial, lab| {
        let start = Instant::now();
        let report = |source| {
            lab.flow(FlowSpec {
                bytes: 200,
                ..FlowSpec::new(source, 0, 0.5).delay(trial.jitter(2.0))
            })
        };
        let flows = (1..side * side).map(report).collect::<Result<_>>()?;
        pause(10);
        let settled = Instant::now();
        measure_for(trial, lab, &[], MEASURING)?;
        let all = finish(trial, lab, flows, start)?;
        trial.record("delivery", percent_delivered(&all));
        let later: Vec<_> = all.iter().map(|report| report.since(settled)).collect();
        record_in_time(trial, &later);
        Ok(())
    })
}

/// 200 pings within 2 s, between far nodes of an idle grid.
fn many_pairs(trial: &mut Trial) -> Result<()> {
    const SIDE: usize = 7;
    const PINGS: u32 = 200;
    let grid = Topology::grid(SIDE, SIDE).with_every_link(Link::CLEAN.with_signal(-55));
    trial.on_air(Settings::PLAIN, grid, |trial, lab| {
        // Until manetd has fallen silent, and babeld has converged.
        pause(15);
        let is_far = |&(a, b): &(NodeId, NodeId)| {
            (a % SIDE).abs_diff(b % SIDE) + (a / SIDE).abs_diff(b / SIDE) > 2
        };
        let pairs = layout::random_pairs(SIDE * SIDE, trial.seed).filter(is_far);
        let pairs: Vec<_> = pairs.take(PINGS as usize).collect();
        let (spacing, limit) = (Duration::from_secs(2) / PINGS, Duration::from_secs(1));
        let answered = measure(trial, lab, &[], || echoes(lab, &pairs, spacing, limit))?;
        trial.record("answered", 100.0 * answered as f64 / f64::from(PINGS));
        Ok(())
    })
}
