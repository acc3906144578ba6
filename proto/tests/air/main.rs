//! Whole stacks on one shared channel, behind drivers that report nothing.

mod scenarios;
#[path = "../sim/mod.rs"]
mod sim;

use std::ops::RangeInclusive;

use manetd_proto::engine::Profile;
use sim::Router;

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
    expect(&manetd(Profile::Default), "air-cut", &[("lost", 0.0..=0.0)]);
}
