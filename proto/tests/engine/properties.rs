//! Whatever happens there is no loop, and once it stops happening every pair gets a route.
//!
//! `SEEDS=5000` tries more cases; `SEED=17 SIM_TRACE=1` shows one.

use manetd_proto::engine::{Event, InterfaceId, Profile, Settings};
use manetd_proto::wire::Message;

use crate::sim::havoc::havoc;
use crate::sim::shapes::*;
use crate::sim::*;

fn assert_routes_are_found(mut net: Net, seed: u64) {
    net.stop_flows();
    net.disorder = Default::default();
    net.set_all(Air::CLEAN);
    net.hosts.iter_mut().for_each(|host| host.firewall = 0.0);
    (0..net.hosts.len()).for_each(|node| net.tell(node, Event::Charge(1.0)));
    for node in 0..net.hosts.len() {
        (0..net.hardware.interfaces)
            .for_each(|id| net.tell(node, Event::InterfaceUp(InterfaceId(id))));
    }
    net.run(secs(6));
    for (a, b) in pairs(net.hosts.len())
        .into_iter()
        .flat_map(|(a, b)| [(a, b), (b, a)])
    {
        if net.is_connected(a, b) {
            let flow = net.flow(a, b, 4, 200);
            let reached = net.run_until(secs(30), |net| !net.flows[flow].arrived.is_empty());
            assert!(reached.is_some(), "{a} never reached {b}, seed {seed}");
            net.stop_flows();
        }
    }
}

fn holds_for(profile: Profile) {
    seeds(40).for_each(|seed| assert_routes_are_found(havoc(seed, |_| profile.settings()), seed));
}

#[test]
fn default() {
    holds_for(Profile::Default);
}

#[test]
fn each_paper() {
    Profile::ALL
        .iter()
        .filter(|&&profile| profile != Profile::Default)
        .for_each(|&profile| holds_for(profile));
}

#[test]
fn mixed_profiles() {
    for seed in seeds(40) {
        let any = |rng: &mut fastrand::Rng| rng.choice(Profile::ALL).unwrap().settings();
        assert_routes_are_found(havoc(seed, any), seed);
    }
}

/// The loop that a restart is allowed: 1 forgets its label while 0 still points to it, and then
/// takes a path through 0. The probe that follows the first missing receipt ends it.
#[test]
fn a_neighbor_learns_of_a_restart_from_the_first_receipt_that_is_due() {
    for seed in 0..20 {
        let mut net = Net::idle(&chain(4), Settings::default(), seed);
        let flow = net.flow(0, 3, 100, 400);
        net.run(secs(2));
        net.tamper = Some(Box::new(|_, frame| {
            !matches!(frame.message, Message::Hello(_))
        }));
        net.start(1);
        let unaware = net.run_until(secs(1), |net| net.hosts[0].unaware_of.is_empty());
        assert!(unaware.is_some_and(|time| time <= ms(60)), "{unaware:?}");
        net.run(secs(3));
        assert_eq!(net.flows[flow].lost(), 0);
    }
}
