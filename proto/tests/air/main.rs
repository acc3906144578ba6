//! Whole stacks on one shared channel, behind drivers that report nothing.

mod scenarios;
#[path = "../sim/mod.rs"]
mod sim;

use std::ops::RangeInclusive;

use manetd_air::layout;
use manetd_proto::diagnostics::{Answer, Question};
use manetd_proto::engine::Profile;
use sim::{Net, Router, secs};

fn expect(router: &Router, scenario: &str, figures: &[(&str, RangeInclusive<f64>)]) {
    for seed in sim::seeds(2) {
        let found = scenarios::run(scenario, router, seed);
        for (figure, range) in figures {
            assert!(
                range.contains(&found[*figure]),
                "{scenario}, seed {seed}: {figure} is not in {range:?}: {found:#?}"
            );
        }
    }
}

fn manetd(profile: Profile) -> Router {
    Router::Manetd(profile.settings().into())
}

const IN_TIME: (&str, RangeInclusive<f64>) = ("in time", 99.0..=100.0);

#[test]
fn static_routes_carry_ten_calls_and_not_twenty_four() {
    expect(&Router::Static, "6-calls", &[IN_TIME, ("air", 0.22..=0.28)]);
    expect(&Router::Static, "10-calls", &[IN_TIME]);
    expect(
        &Router::Static,
        "overload",
        &[("delivered", 15.0..=65.0), IN_TIME],
    );
}

#[test]
fn two_fast_hops_carry_nine_megabits() {
    expect(&Router::Static, "short-cut", &[("Mbit/s", 8.5..=9.5)]);
}

#[test]
fn plain_aodv_carries_six_calls() {
    expect(&manetd(Profile::Aodv), "6-calls", &[IN_TIME]);
}

#[test]
fn a_cut_under_a_call_loses_nothing() {
    let figures = [("lost", 0.0..=0.0), ("gap", 0.0..=100.0)];
    expect(&manetd(Profile::Default), "air-cut", &figures);
}

#[test]
fn six_calls_lose_no_link_and_take_little_air() {
    let run = |seed| scenarios::run("6-calls", &manetd(Profile::Default), seed);
    let mut runs: Vec<_> = sim::seeds(3).map(run).collect();
    runs.sort_by(|one, other| one["in time"].total_cmp(&other["in time"]));
    // The benchmark's target is for the median.
    assert!(runs[runs.len() / 2]["in time"] >= 99.0, "{runs:#?}");
    for run in runs {
        let is_calm = run["air"] <= 0.45 && run["links lost"] <= 2.0;
        assert!(is_calm && run["in time"] >= 95.0, "{run:#?}");
    }
}

/// The benchmarks' targets are for the median.
fn medians<const N: usize>(scenario: &str, seeds: u64, figures: [&str; N]) -> [f64; N] {
    let run = |seed| scenarios::run(scenario, &manetd(Profile::Default), seed);
    let mut runs: Vec<_> = sim::seeds(seeds).map(run).collect();
    figures.map(|figure| {
        runs.sort_by(|one, other| one[figure].total_cmp(&other[figure]));
        runs[runs.len() / 2][figure]
    })
}

fn median_in_time(scenario: &str, seeds: u64) -> f64 {
    medians(scenario, seeds, ["in time"])[0]
}

#[test]
fn a_dead_relay_and_a_cut_beside_a_transfer_are_brief() {
    let [gap, in_time] = medians("dead-relay", 15, ["gap", "in time"]);
    assert!(gap <= 350.0 && in_time >= 98.0, "{gap} ms, {in_time}%");
    let [gap, lost] = medians("busy-cut", 15, ["gap", "lost"]);
    assert!(gap <= 230.0 && lost == 0.0, "{gap} ms, {lost} lost");
}

#[test]
fn ten_calls_fading_calls_and_walks_are_in_time() {
    for (scenario, seeds, least) in [
        ("10-calls", 7, 95.0),
        ("fading", 3, 97.0),
        ("walk", 3, 99.0),
        // Its seeds range from under 50 to 100%, so the median of a few says little.
        ("fading-walk", 40, 80.0),
    ] {
        let found = median_in_time(scenario, seeds);
        assert!(found >= least, "{scenario}: {found}");
    }
}

#[test]
fn two_hundred_new_pairs_are_answered_within_a_second() {
    let found = median_in_time("many-pairs", 1);
    assert!(found >= 95.0, "{found}");
}

#[test]
fn past_the_limit_most_pairs_are_still_served() {
    let found = median_in_time("1500-pairs", 1);
    assert!(found >= 50.0, "{found}");
}

#[test]
fn reports_from_every_node_take_little_air() {
    expect(
        &manetd(Profile::Default),
        "reports",
        &[IN_TIME, ("air", 0.0..=0.04)],
    );
}

#[test]
fn no_honest_relay_is_blamed_where_a_hundred_nodes_report() {
    let figures = scenarios::run("reports-100", &manetd(Profile::Default), 1);
    assert_eq!((figures["blamed"], figures["delivered"]), (0.0, 100.0));
}

#[test]
fn four_calls_recover_from_an_overload() {
    expect(&manetd(Profile::Default), "overload", &[IN_TIME]);
}

#[test]
fn two_fast_hops_beat_one_slow_one() {
    let figures = [("Mbit/s", 8.2..=9.5)];
    expect(&manetd(Profile::Default), "short-cut", &figures);
}

#[test]
fn slow_air_carries_a_trickle_from_every_node() {
    let figures = [("delivered", 99.0..=100.0), ("in time", 90.0..=100.0)];
    expect(&manetd(Profile::Default), "slow-air", &figures);
}

#[test]
fn a_trace_shows_each_links_rate() {
    let mut signals = layout::links(&[(0, 1)], -79.0);
    signals.extend(layout::links(&[(1, 2)], -88.0));
    let air = manetd_air::Settings::PLAIN;
    let mut net = Net::on_air(&signals, air, &manetd(Profile::Default), 0);
    net.run(secs(3));
    let Answer::Trace(trace) = net.ask(0, Question::Trace(sim::address(2))) else {
        panic!("that is no trace");
    };
    let rates: Vec<_> = trace
        .hops
        .iter()
        .map(|it| it.bitrate_mbps.unwrap())
        .collect();
    let is_right = (19.0..32.0).contains(&rates[0]) && (4.5..7.0).contains(&rates[1]);
    assert!(is_right, "{rates:?}");
}

#[test]
fn both_directions_of_a_call_come_to_take_the_same_links() {
    for seed in sim::seeds(6) {
        let (signals, air) = (layout::field(3), manetd_air::Settings::PLAIN);
        let mut net = Net::on_air(&signals, air, &manetd(Profile::Default), seed);
        net.run(secs(3));
        let flows = [net.flow(0, 8, 50, 500), net.flow(8, 0, 50, 500)];
        flows.into_iter().for_each(|flow| net.resize(flow, 200));
        net.run(secs(8));
        let [there, mut back] = flows.map(|flow| net.path_of(flow));
        back.reverse();
        assert_eq!((there.len(), there), (5, back), "seed {seed}");
    }
}

#[test]
fn hosts_that_are_short_of_processor_time_still_find_their_links_rates() {
    for seed in sim::seeds(4) {
        let (signals, air) = (layout::links(&[(0, 1)], -79.0), manetd_air::Settings::PLAIN);
        let mut net = Net::on_air(&signals, air, &manetd(Profile::Default), seed);
        net.hosts.iter_mut().for_each(|it| it.lag = sim::ms(3));
        net.flow(0, 1, 10, 50);
        net.run(secs(5));
        let rate = net.neighbor(0, 1).bitrate_mbps;
        assert!(
            rate.is_some_and(|it| (19.0..48.0).contains(&it)),
            "{rate:?}, seed {seed}"
        );
    }
}

#[test]
fn a_stalled_daemon_holds_no_traffic_up() {
    let (signals, air) = (layout::links(&[(0, 1)], -60.0), manetd_air::Settings::PLAIN);
    let mut net = Net::on_air(&signals, air, &manetd(Profile::Default), 0);
    net.run(secs(3));
    net.flow(0, 1, 50, 200);
    net.run(secs(2));
    net.stall(1, sim::ms(400));
    net.run(secs(3));
    let (lost, gap) = (net.flows[0].lost(), net.flows[0].gap());
    assert!(lost == 0 && gap < sim::ms(100), "{lost} lost, {gap:?}");
}
