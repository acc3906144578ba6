//! The shared-air benchmarks in simulated time. `docs/benchmarks.md` describes each.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use manetd_air::Settings;
use manetd_air::layout::{self, Signals};
use manetd_proto::engine::Notice;
use manetd_proto::time::Instant;

use crate::sim::{Flow, Net, Router, ms, secs, shapes};

const IN_TIME: Duration = ms(150);
/// 20 ms of G.711 in RTP, UDP and IPv4.
const CALL_BYTES: usize = 200;
const SETTLING: Duration = secs(5);
const MEASURING: Duration = secs(20);

/// By name. Those that start with `air: ` split the figure `air` by kind of message.
pub type Figures = BTreeMap<String, f64>;

type Scenario = (&'static str, fn(&mut Trial));

pub const SCENARIOS: &[Scenario] = &[
    ("6-calls", |it| calls(it, 6, Settings::PLAIN)),
    ("8-calls", |it| calls(it, 8, Settings::PLAIN)),
    ("10-calls", |it| calls(it, 10, Settings::PLAIN)),
    ("10-calls-at-once", |it| calls_after(it, secs(1))),
    ("10-calls-after-idle", |it| calls_after(it, secs(30))),
    ("12-calls", |it| calls(it, 12, Settings::PLAIN)),
    ("8-other-calls", other_calls),
    ("fading", |it| calls(it, 4, Settings::FADING)),
    ("overload", overload),
    ("air-cut", |it| cut(it, None)),
    ("busy-cut", |it| cut(it, Some(Settings::PLAIN))),
    ("busy-cut-fair", |it| cut(it, Some(Settings::FAIR))),
    ("dead-relay", dead_relay),
    ("busy", busy),
    ("short-cut", short_cut),
    ("transfers", transfers),
    ("walk", |it| walk(it, 3.0, Settings::PLAIN)),
    ("fading-walk", |it| walk(it, 5.0, Settings::FADING)),
    ("slow-air", |it| reports(it, 4, Settings::SLOW)),
    ("reports", |it| reports(it, 5, Settings::PLAIN)),
    ("reports-100", |it| reports(it, 10, Settings::PLAIN)),
    ("reports-225", |it| reports(it, 15, Settings::PLAIN)),
    ("reports-400", |it| reports(it, 20, Settings::PLAIN)),
    ("many-pairs", |it| many_pairs(it, 200)),
    ("600-pairs", |it| many_pairs(it, 600)),
    ("1500-pairs", |it| many_pairs(it, 1500)),
];

pub fn run(name: &str, router: &Router, seed: u64) -> Figures {
    let found = SCENARIOS.iter().find(|(known, _)| *known == name);
    let mut trial = Trial {
        router,
        seed,
        warm_up: secs(5),
        figures: Figures::new(),
    };
    found.expect("there is such a scenario").1(&mut trial);
    trial.figures
}

pub struct Trial<'a> {
    router: &'a Router,
    seed: u64,
    /// How long the nodes run before any traffic.
    warm_up: Duration,
    figures: Figures,
}

impl Trial<'_> {
    fn net(&self, signals: &Signals, air: Settings) -> Net {
        let mut net = Net::on_air(signals, air, self.router, self.seed);
        net.run(self.warm_up);
        net
    }

    fn record(&mut self, name: &str, value: f64) {
        self.figures.insert(name.into(), value);
    }

    /// Lets `work` pass time, records what that cost, and returns the time.
    fn measure(&mut self, net: &mut Net, work: impl FnOnce(&mut Net)) -> Range<Instant> {
        let counts = |net: &Net| {
            [
                ("links lost", net.total(|it| it.links_lost)),
                ("route changes", net.total(|it| it.route_changes)),
                ("re-sent", net.total(|it| it.packets_resent)),
            ]
        };
        let (start, airtime, before) = (net.now, net.airtime(), counts(net));
        let megabits = net.megabits_transferred();
        work(net);
        let (airtime, span) = (net.airtime().since(&airtime), net.now - start);
        self.record("air", airtime.total().div_duration_f64(span));
        for (account, time) in airtime.0 {
            self.record(&format!("air: {account}"), time.div_duration_f64(span));
        }
        for ((name, before), (_, after)) in before.into_iter().zip(counts(net)) {
            self.record(name, after.saturating_sub(before) as f64);
        }
        let megabits = net.megabits_transferred() - megabits;
        if megabits > 0.0 {
            self.record("Mbit/s", megabits / span.as_secs_f64());
        }
        let end = net.now;
        // For what is still under way.
        net.run(secs(2));
        start..end
    }

    fn measure_steady(&mut self, net: &mut Net) -> Range<Instant> {
        net.run(SETTLING);
        self.measure(net, |net| net.run(MEASURING))
    }
}

/// Starts calls out of step with each other, and returns their flows.
fn start_calls(net: &mut Net, ends: impl IntoIterator<Item = (usize, usize)>) -> Range<usize> {
    let first = net.flows.len();
    let directions = ends.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]);
    let directions: Vec<_> = directions.collect();
    for &(source, sink) in &directions {
        let pause = (ms(40) / directions.len() as u32).mul_f64(net.rng.f64());
        net.run(pause);
        let flow = net.flow(source, sink, 50, usize::MAX);
        net.resize(flow, CALL_BYTES);
    }
    first..net.flows.len()
}

/// The delays of the packets that had a path and were sent `during` a time. `None` is a loss.
fn delays(net: &Net, flows: &Range<usize>, during: &Range<Instant>) -> Vec<Option<Duration>> {
    let mut delays = Vec::new();
    for flow in &net.flows[flows.clone()] {
        let arrivals: BTreeMap<_, _> = flow.arrived.iter().copied().collect();
        let sent = flow.sent.iter().enumerate();
        let sent = sent.filter(|(_, (at, had_path))| *had_path && during.contains(at));
        delays.extend(sent.map(|(number, &(at, _))| Some(*arrivals.get(&number)? - at)));
    }
    delays
}

fn percent_within(limit: Duration, delays: &[Option<Duration>]) -> f64 {
    let timely = delays.iter().flatten().filter(|&&delay| delay <= limit);
    100.0 * timely.count() as f64 / delays.len() as f64
}

/// The longest time without an arrival, in milliseconds.
fn gap(net: &Net, flows: &Range<usize>, during: &Range<Instant>) -> f64 {
    let gaps = net.flows[flows.clone()].iter().flat_map(|flow| {
        let arrivals = flow.arrived.iter().map(|&(_, at)| at).chain([net.now]);
        let pairs = arrivals.clone().zip(arrivals.skip(1));
        let pairs = pairs.filter(|&(from, to)| to >= during.start && from < during.end);
        pairs.map(|(from, to)| to - from)
    });
    1e3 * gaps
        .max()
        .unwrap_or(during.end - during.start)
        .as_secs_f64()
}

fn calls(trial: &mut Trial, count: usize, air: Settings) {
    calls_between(trial, layout::calls(trial.seed).take(count), air);
}

fn calls_after(trial: &mut Trial, warm_up: Duration) {
    trial.warm_up = warm_up;
    calls(trial, 10, Settings::PLAIN);
}

fn other_calls(trial: &mut Trial) {
    let ends = layout::random_pairs(16, trial.seed).take(8);
    calls_between(trial, ends, Settings::PLAIN);
}

fn calls_between(trial: &mut Trial, ends: impl Iterator<Item = (usize, usize)>, air: Settings) {
    let mut net = trial.net(&layout::field(4), air);
    let flows = start_calls(&mut net, ends);
    let time = trial.measure_steady(&mut net);
    let delays = delays(&net, &flows, &time);
    trial.record("in time", percent_within(IN_TIME, &delays));
}

fn overload(trial: &mut Trial) {
    let mut net = trial.net(&layout::field(4), Settings::PLAIN);
    let all = start_calls(&mut net, layout::calls(trial.seed).take(24));
    let lasting = 0..8;
    let crush = trial.measure(&mut net, |net| {
        net.run(secs(10));
        let ending = &mut net.flows[lasting.end..];
        ending.iter_mut().for_each(|flow| flow.remaining = 0);
    });
    let after = crush.end + secs(3)..crush.end + secs(8);
    net.run(secs(7));
    let (during, after) = (delays(&net, &all, &crush), delays(&net, &lasting, &after));
    trial.record("delivered", percent_within(Duration::MAX, &during));
    trial.record("in time", percent_within(IN_TIME, &after));
}

fn cut(trial: &mut Trial, beside_transfer: Option<Settings>) {
    let air = beside_transfer.unwrap_or(Settings::PLAIN);
    let mut net = trial.net(&layout::links(shapes::LADDER, -72.0), air);
    let flows = start_calls(&mut net, [(0, 5)]);
    if beside_transfer.is_some() {
        net.transfer(0, 5);
    }
    let wait = SETTLING + secs(4).mul_f64(net.rng.f64());
    net.run(wait);
    let time = trial.measure(&mut net, |net| {
        // Packets that are under way at the cut count too.
        net.run(ms(200));
        if let [_, first, second, ..] = net.path_of(flows.start)[..] {
            net.cut(first, second);
        }
        net.run(secs(4));
    });
    let lost = delays(&net, &flows, &time).into_iter();
    trial.record("lost", lost.filter(Option::is_none).count() as f64);
    trial.record("gap", gap(&net, &flows, &time));
}

fn dead_relay(trial: &mut Trial) {
    let mut net = trial.net(&layout::field(4), Settings::PLAIN);
    let flows = start_calls(&mut net, layout::calls(trial.seed).take(6));
    net.run(SETTLING);
    let before = net.carried.clone();
    net.run(secs(2));
    let load = |node: &usize| -> usize {
        let links = net.carried.range((*node, 0)..(node + 1, 0));
        let since = links.map(|(link, count)| count - before.get(link).unwrap_or(&0));
        since.sum()
    };
    let relays = (0..16).filter(|&node| net.flows.iter().all(|flow| flow.source != node));
    let busiest = relays.max_by_key(load).unwrap();
    net.power_off(busiest);
    // As in the lab, frames for it are then tried at the lowest rate.
    (0..16).for_each(|other| net.cut(busiest, other));
    let time = trial.measure(&mut net, |net| net.run(secs(10)));
    let delays = delays(&net, &flows, &time);
    trial.record("in time", percent_within(IN_TIME, &delays));
    trial.record("gap", gap(&net, &flows, &time));
}

fn busy(trial: &mut Trial) {
    let mut net = trial.net(&layout::links(&shapes::chain(4), -72.0), Settings::FAIR);
    let flows = start_calls(&mut net, [(0, 3)]);
    net.transfer(0, 3);
    let time = trial.measure_steady(&mut net);
    let delays = delays(&net, &flows, &time);
    trial.record("in time", percent_within(IN_TIME, &delays));
}

fn short_cut(trial: &mut Trial) {
    let mut net = trial.net(&layout::short_cut(), Settings::PLAIN);
    net.transfer(0, 2);
    trial.measure_steady(&mut net);
}

fn transfers(trial: &mut Trial) {
    let mut net = trial.net(&layout::field(4), Settings::PLAIN);
    for (source, sink) in layout::calls(trial.seed).take(3) {
        net.transfer(source, sink);
    }
    trial.measure_steady(&mut net);
}

fn walk(trial: &mut Trial, speed: f64, air: Settings) {
    let mut ground = shapes::Field::new(12, 260.0, speed, trial.seed);
    let mut net = trial.net(&layout::open_ground(&ground.places()), air);
    let flows = start_calls(&mut net, [(0, 1), (2, 3)]);
    net.run(SETTLING);
    let time = trial.measure(&mut net, |net| {
        for _ in 0..600 {
            ground.walk(ms(100));
            net.set_signals(&layout::open_ground(&ground.places()));
            net.set_static_routes(layout::airtime);
            net.run(ms(100));
        }
    });
    let delays = delays(&net, &flows, &time);
    trial.record("in time", percent_within(IN_TIME, &delays));
}

fn reports(trial: &mut Trial, side: usize, air: Settings) {
    let mut net = trial.net(&layout::field(side), air);
    for source in 1..side * side {
        let flow = net.flow(source, 0, 1, usize::MAX);
        net.flows[flow].interval = secs(2);
        net.resize(flow, 228);
        let pause = (secs(4) / (side * side) as u32).mul_f64(net.rng.f64());
        net.run(pause);
    }
    let (flows, start) = (0..net.flows.len(), Instant::default());
    net.run(secs(10));
    let time = trial.measure(&mut net, |net| net.run(secs(30)));
    let (all, settled) = (
        delays(&net, &flows, &(start..time.end)),
        delays(&net, &flows, &time),
    );
    trial.record("delivered", percent_within(Duration::MAX, &all));
    trial.record("in time", percent_within(IN_TIME, &settled));
    let notices = net.hosts.iter().flat_map(|it| &it.notices);
    let blames = notices.filter(|it| matches!(it, Notice::Blamed { .. }));
    trial.record("blamed", blames.count() as f64);
    let first_delay =
        |flow: &Flow| flow.arrived.first().map_or(net.now, |it| it.1) - flow.sent[0].0;
    let mut firsts: Vec<_> = net.flows.iter().map(first_delay).collect();
    firsts.sort_unstable();
    for (name, at) in [
        ("first packet", firsts.len() / 2),
        ("slowest first packet", firsts.len() - 1),
    ] {
        trial.record(name, 1e3 * firsts[at].as_secs_f64());
    }
}

/// `count` pings within 2 s, between far nodes of an idle grid.
fn many_pairs(trial: &mut Trial, count: usize) {
    const SIDE: usize = 7;
    trial.warm_up = secs(30);
    let mut net = trial.net(&layout::links(&shapes::grid(SIDE), -55.0), Settings::PLAIN);
    let is_far = |&(a, b): &(usize, usize)| {
        (a % SIDE).abs_diff(b % SIDE) + (a / SIDE).abs_diff(b / SIDE) > 2
    };
    let mut pairs = layout::random_pairs(SIDE * SIDE, trial.seed)
        .filter(is_far)
        .take(count);
    // Each with its answer, once that has been sent.
    let mut pings: Vec<(usize, Option<usize>)> = Vec::new();
    trial.measure(&mut net, |net| {
        for step in 0..6000 {
            let due = pairs.by_ref().take(step * count / 2000 + 1 - pings.len());
            pings.extend(due.map(|(a, b)| (net.flow(a, b, 1, 1), None)));
            net.run(ms(1));
            for (ping, answer) in pings.iter_mut().filter(|it| it.1.is_none()) {
                let ping = &net.flows[*ping];
                let ends = (!ping.arrived.is_empty()).then_some((ping.sink, ping.source));
                *answer = ends.map(|(a, b)| net.flow(a, b, 1, 1));
            }
        }
    });
    let round_trip = |&(ping, answer): &(usize, Option<usize>)| {
        Some(net.flows[answer?].arrived.first()?.1 - net.flows[ping].sent[0].0)
    };
    let round_trips: Vec<_> = pings.iter().map(round_trip).collect();
    trial.record("in time", percent_within(secs(1), &round_trips));
    trial.record("delivered", percent_within(Duration::MAX, &round_trips));
}
