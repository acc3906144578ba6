//! Whatever happens there is no loop, and once it stops happening every pair gets a route.
//!
//! `SEEDS=5000` tries more cases; `SEED=17 SIM_TRACE=1` shows one.

use manetd::engine::{Event, Fix, Profile, Settings};
use manetd::wire::Message;

use crate::sim::shapes::*;
use crate::sim::*;

fn seeds() -> std::ops::Range<u64> {
    let number = |name| {
        std::env::var(name)
            .ok()
            .map(|text| text.parse::<u64>().unwrap())
    };
    number("SEED").map_or(0..number("SEEDS").unwrap_or(40), |seed| seed..seed + 1)
}

/// A small random mesh, with every fault that the design allows for.
fn havoc(seed: u64, settings_of: impl Fn(&mut fastrand::Rng) -> Settings) -> Net {
    let mut rng = fastrand::Rng::with_seed(seed);
    let nodes = rng.usize(4..=8);
    let links: Vec<_> = pairs(nodes)
        .into_iter()
        .filter(|_| rng.f64() < 0.5)
        .collect();
    let mut net = Net::mixed(
        &links,
        (0..nodes).map(|_| settings_of(&mut rng)).collect(),
        seed,
    );
    net.disorder = (ms(rng.u64(..1500)), rng.f64() * 0.2);
    for _ in 0..120 {
        let a = rng.usize(..nodes);
        let b = (a + rng.usize(1..nodes)) % nodes;
        match rng.u8(..46) {
            0..10 => net.join(a, b, Air::lossy(rng.f64().powi(2) * 0.8)),
            10..19 => net.cut(a, b),
            19..21 => net.deafen(a, b),
            // Few destinations, so that the flows meet.
            21..32 => {
                _ = net.flow(
                    a,
                    if a < 2 { b } else { b % 2 },
                    rng.u32(1..40),
                    rng.usize(1..80),
                )
            }
            32..34 => net.start(a),
            34 => {
                net.hosts[a].stored = 0;
                net.start(a);
            }
            35 => {
                net.tell(a, Event::Shutdown);
                net.start(a);
            }
            36 => net.stall(a, ms(rng.u64(..400))),
            37 => net.hosts[a].firewall = f64::from(u8::from(rng.u8(..3) == 0)),
            38 => net.tell(a, Event::Discover(address(b))),
            // Positions that have nothing to do with who hears whom.
            40..45 => {
                let mut any = |most: f64| (rng.f64() - 0.5) * most;
                let fix = Fix {
                    latitude: any(0.01),
                    longitude: any(0.01),
                    north: any(40.0),
                    east: any(40.0),
                };
                net.tell(a, Event::Position(Some(fix).filter(|_| b > 0)));
            }
            45 => net.tell(a, Event::Charge(rng.f32() / 2.0)),
            // Long enough for routes to expire.
            _ => net.run(secs(rng.u64(..14))),
        }
        net.run(ms(rng.u64(..300)));
    }
    net
}

fn assert_routes_are_found(mut net: Net, seed: u64) {
    net.stop_flows();
    net.disorder = Default::default();
    net.set_all(Air::CLEAN);
    net.hosts.iter_mut().for_each(|host| host.firewall = 0.0);
    (0..net.hosts.len()).for_each(|node| net.tell(node, Event::Charge(1.0)));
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
    seeds().for_each(|seed| assert_routes_are_found(havoc(seed, |_| profile.settings()), seed));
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
    for seed in seeds() {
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
