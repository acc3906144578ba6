//! A link dies under a call and nothing is lost; and nothing else is mistaken for that.

use manetd_proto::engine::{Event, Notice, PathKind, Profile, Settings};
use manetd_proto::wire::Message;

use crate::sim::shapes::*;
use crate::sim::*;

/// A flow from the first node to `sink`, and a fault on its path after about three seconds.
fn call(
    links: &[(usize, usize)],
    sink: usize,
    settings: Settings,
    (rate, seed): (u32, u64),
    fault: impl FnOnce(&mut Net, &[usize]),
) -> Net {
    let mut net = Net::idle(links, settings, seed);
    net.flow(0, sink, rate, 8 * rate as usize);
    net.run(secs(3) + ms(seed * 7));
    let path = net.path_of(0);
    assert_eq!(path.last(), Some(&sink));
    fault(&mut net, &path);
    net.run(secs(7));
    net
}

fn assert_unheard(net: &Net, most_duplicates: usize) {
    let flow = &net.flows[0];
    assert_eq!(flow.lost(), 0);
    assert!(
        flow.gap() <= ms(100) && flow.duplicates <= most_duplicates,
        "{:?}, {}",
        flow.gap(),
        flow.duplicates
    );
}

#[test]
fn any_link_can_be_cut() {
    for (seed, hop) in (0..30).zip((0..3).cycle()) {
        let cut = |net: &mut Net, path: &[usize]| net.cut(path[hop], path[hop + 1]);
        assert_unheard(&call(LADDER, 5, Settings::default(), (100, seed), cut), 5);
        assert_unheard(&call(LADDER, 5, Settings::default(), (500, seed), cut), 25);
    }
}

#[test]
fn a_link_can_go_deaf_either_way() {
    for seed in 0..10 {
        let forward = |net: &mut Net, path: &[usize]| net.deafen(path[1], path[2]);
        assert_unheard(
            &call(LADDER, 5, Settings::default(), (100, seed), forward),
            5,
        );
        let back = |net: &mut Net, path: &[usize]| net.deafen(path[2], path[1]);
        assert_unheard(&call(LADDER, 5, Settings::default(), (100, seed), back), 10);
    }
}

#[test]
fn any_relay_can_die_restart_or_leave() {
    for (seed, hop) in (0..20).zip((1..3).cycle()) {
        let faults: [fn(&mut Net, usize); 3] = [Net::power_off, Net::start, |net, node| {
            net.tell(node, Event::Shutdown)
        }];
        for fault in faults {
            let net = call(LADDER, 5, Settings::default(), (100, seed), |net, path| {
                fault(net, path[hop])
            });
            assert_unheard(&net, 10);
        }
    }
}

#[test]
fn with_no_spare_the_packets_wait_for_a_new_search() {
    for seed in 0..10 {
        let net = call(&chain(5), 4, Settings::default(), (100, seed), |net, _| {
            net.cut(2, 3);
            net.run(ms(300));
            net.join(1, 4, Air::CLEAN);
        });
        assert_eq!(net.flows[0].lost(), 0);
    }
}

#[test]
fn a_slow_flow_loses_nothing_either() {
    let net = call(LADDER, 5, Settings::default(), (1, 0), |net, path| {
        net.cut(path[1], path[2])
    });
    assert_eq!(net.flows[0].timely(ms(100)), (8, 8));
}

#[test]
fn it_takes_receipts_to_be_fast_and_the_cache_to_lose_nothing() {
    let cut = |net: &mut Net, path: &[usize]| net.cut(path[1], path[2]);
    let uncached = call(
        LADDER,
        5,
        tweak(Profile::Default, |s| s.data_cache = false),
        (100, 1),
        cut,
    );
    assert!((1..10).contains(&uncached.flows[0].lost()) && uncached.flows[0].gap() <= ms(100));
    let unwatched = call(
        LADDER,
        5,
        tweak(Profile::Default, |s| (s.receipts, s.audit) = (false, false)),
        (100, 1),
        cut,
    );
    assert!((ms(900)..ms(2200)).contains(&unwatched.flows[0].gap()));
}

#[test]
fn the_cache_is_bounded_in_bytes_and_age() {
    let mut net = Net::idle(
        &chain(2),
        tweak(Profile::Default, |s| s.cache_bytes = 1 << 16),
        0,
    );
    net.flow(0, 1, 500, 500);
    let cached = |net: &Net| net.engine(0).status(net.now).cached_bytes;
    assert!(
        net.run_until(secs(1), |net| cached(net) > 1 << 16)
            .is_none()
    );
    assert!(cached(&net) > 60_000);
    net.run(ms(1300));
    assert_eq!(cached(&net), 0);
}

#[test]
fn single_lost_packets_are_sent_again_once() {
    for (resend_missing, lost) in [(true, 0..1), (false, 20..80)] {
        let mut net = Net::idle(
            &chain(3),
            tweak(Profile::Default, |s| s.resend_missing = resend_missing),
            0,
        );
        net.join_one_way(
            1,
            2,
            Air {
                large_loss: 0.1,
                ..Air::CLEAN
            },
        );
        net.flow(0, 2, 50, 500);
        net.run(secs(11));
        assert!(lost.contains(&net.flows[0].lost()) && net.flows[0].duplicates == 0);
    }
}

#[test]
fn a_grey_link_is_left_and_stays_left() {
    for (seed, hop) in (0..20).zip((0..2).cycle()) {
        let mut net = Net::idle(
            SHORT_AND_LONG,
            tweak(Profile::Default, |s| s.resend_missing = false),
            seed,
        );
        net.flow(0, 4, 20, 20 * 60);
        net.run(secs(10));
        let path = net.path_of(0);
        assert_eq!(path, [0, 1, 4]);
        net.join(
            path[hop],
            path[hop + 1],
            Air {
                large_loss: 0.5,
                ..Air::CLEAN
            },
        );
        net.run(secs(2));
        let lost = net.flows[0].lost();
        net.run(secs(30) + ms(25));
        assert!(net.flows[0].lost() <= lost, "seed {seed}");
    }
}

#[test]
fn a_relay_whose_firewall_drops_is_routed_around() {
    for (seed, forwarding_check) in (0..20).zip([true, false].into_iter().cycle()) {
        let mut relay = 0;
        let settings = tweak(Profile::Default, |s| s.forwarding_check = forwarding_check);
        let mut net = call(LADDER, 5, settings, (100, seed), |net, path| {
            relay = path[1 + seed as usize / 10];
            net.hosts[relay].firewall = 1.0;
        });
        let limit = if forwarding_check { ms(350) } else { ms(550) };
        assert!(
            net.flows[0].gap() < limit && net.flows[0].lost() == 0,
            "{:?}, seed {seed}",
            net.flows[0].gap()
        );
        assert_eq!(
            net.hosts[relay].notices.contains(&Notice::NotForwarding),
            forwarding_check
        );

        let later = net.flow(0, 5, 100, 3000);
        net.run(secs(31));
        assert!(
            net.flows[later].gap() < ms(50),
            "traffic went back, seed {seed}"
        );
    }
}

#[test]
fn the_only_relay_is_used_again_once_its_firewall_is_mended() {
    let mut net = call(&chain(3), 2, Settings::default(), (10, 0), |net, _| {
        net.hosts[1].firewall = 1.0
    });
    net.hosts[1].firewall = 0.0;
    let flow = net.flow(0, 2, 10, 100);
    assert!(
        net.run_until(secs(7), |net| !net.flows[flow].arrived.is_empty())
            .is_some()
    );
    assert!(net.engine(1).status(net.now).forwarding);
}

#[test]
fn a_relay_that_drops_one_flow_keeps_the_others() {
    for seed in seeds(5) {
        let mut net = Net::idle(&[(0, 1), (1, 2), (1, 3)], Settings::default(), seed);
        net.hosts[1].firewall = 1.0;
        net.flow(0, 2, 1, 6);
        net.run(secs(6));
        net.hosts[1].firewall = 0.0;
        let flows = [2, 3].map(|sink| net.flow(0, sink, 10, 1));
        net.run(ms(400));
        assert!(
            flows.iter().all(|&it| net.flows[it].arrived.len() == 1),
            "seed {seed}"
        );
        let is_blame = |it: &Notice| matches!(it, Notice::Blamed { .. });
        assert!(!net.hosts[0].notices.iter().any(is_blame), "seed {seed}");
    }
}

#[test]
fn the_few_packets_that_a_relay_drops_take_another_path_and_the_rest_stay() {
    for seed in seeds(6) {
        let mut changes = 0;
        let net = call(
            SHORT_AND_LONG,
            4,
            Settings::default(),
            (100, seed),
            |net, path| {
                changes = net.engine(0).status(net.now).counters.route_changes;
                net.hosts[path[1]].firewall = 0.03;
            },
        );
        let counters = net.engine(0).status(net.now).counters;
        assert_eq!(net.flows[0].lost(), 0, "seed {seed}");
        assert!(counters.packets_resent > 0, "seed {seed}");
        assert_eq!(counters.route_changes, changes, "seed {seed}");
    }
}

#[test]
fn without_the_cache_a_node_salvages_the_last_packets_that_its_own_link_lost() {
    let lost = |salvage| {
        let settings = tweak(Profile::Aomdv, |it| it.salvage = salvage);
        let net = call(LADDER, 5, settings, (20, 1), |net, path| {
            net.cut(0, path[1])
        });
        (net.flows[0].lost(), net.flows[0].duplicates)
    };
    let ((without, _), (with, duplicates)) = (lost(false), lost(true));
    assert!(
        with + 4 <= without && duplicates == 0,
        "{with} of {without}"
    );
}

fn assert_calm(disturb: impl Fn(&mut Net, &[usize])) {
    for seed in 0..10 {
        let mut before = (0, 0);
        let changes = |net: &Net| (net.total(|c| c.route_changes), net.total(|c| c.searches));
        let net = call(LADDER, 5, Settings::default(), (100, seed), |net, path| {
            before = changes(net);
            disturb(net, path);
            net.flow(0, 5, 10, 100);
        });
        assert_eq!(changes(&net), before, "seed {seed}");
        assert_eq!(net.flows[0].duplicates, 0, "seed {seed}");
    }
}

#[test]
fn a_daemon_kept_off_the_cpu_is_no_alarm() {
    assert_calm(|net, path| {
        for &node in path {
            net.stall(node, ms(200));
            net.run(ms(700));
        }
    });
}

#[test]
fn a_burst_that_ends_is_no_alarm() {
    assert_calm(|net, _| {
        net.flow(0, 5, 5000, 1000);
        net.run(ms(500));
        net.stop_flows();
        net.run(secs(1));
    });
}

#[test]
fn a_queue_that_fills_and_overflows_is_no_alarm() {
    assert_calm(|net, path| {
        for delay in (5..=200).step_by(5) {
            net.join_one_way(
                path[1],
                path[2],
                Air {
                    delay: ms(delay),
                    ..Air::CLEAN
                },
            );
            net.run(ms(10));
        }
        net.join_one_way(
            path[1],
            path[2],
            Air {
                delay: ms(200),
                large_loss: 0.4,
                loss: 0.0,
            },
        );
    });
}

#[test]
fn a_queue_that_drains_and_is_full_again_at_once_is_no_alarm() {
    assert_calm(|net, path| {
        let filling = (5..=150).step_by(5).map(|delay| (delay, 10));
        for (delay, lasting) in filling.chain([(150, 500), (1, 600), (150, 0)]) {
            let air = Air {
                delay: ms(delay),
                ..Air::CLEAN
            };
            net.join_one_way(path[2], path[1], air);
            net.run(ms(lasting));
        }
    });
}

#[test]
fn receipts_and_probes_stay_on_links_that_carry_data() {
    let mut net = call(LADDER, 5, Settings::default(), (100, 0), |net, _| {
        net.sniffed.clear()
    });
    let path = net.path_of(0);
    let is_watch =
        |sent: &&Sniffed| matches!(sent.message(), Message::Receipt(_) | Message::Probe(_));
    assert!(
        net.sniffed
            .iter()
            .filter(is_watch)
            .all(|sent| path[1..].contains(&sent.from))
    );
    assert!(net.sniffed.iter().filter(is_watch).count() > 300);
    net.sniffed.clear();
    net.run(secs(5));
    assert_eq!(net.sniffed.iter().filter(is_watch).count(), 0);
}

/// Node 5 arrives beside a running flow, in range of `beside`; then `fault` strikes.
fn detour(
    local_update: bool,
    beside: &[usize],
    seed: u64,
    fault: fn(&mut Net),
) -> (Vec<PathKind>, u64) {
    let settings = tweak(Profile::Default, |s| {
        (s.local_update, s.improve) = (local_update, false)
    });
    let mut net = Net::mixed(&chain(5), vec![settings; 6], seed);
    net.flow(0, 4, 100, 1000);
    net.run(secs(2));
    beside
        .iter()
        .for_each(|&node| net.join(node, 5, Air::CLEAN));
    net.run(secs(5));
    let spares = net
        .paths(1, 4)
        .into_iter()
        .filter(|path| path.next_hop == address(5));
    let kinds = spares.map(|path| path.kind).collect();
    fault(&mut net);
    net.run(secs(4));
    assert_eq!(net.flows[0].lost(), 0);
    (kinds, net.counters(0).searches - 1)
}

#[test]
fn detours_around_a_link_or_the_next_node_are_ready_beforehand() {
    for seed in 0..10 {
        for (beside, fault) in [
            (&[1, 2], (|net| net.cut(1, 2)) as fn(&mut Net)),
            (&[1, 3], |net| net.power_off(2)),
        ] {
            assert_eq!(
                detour(true, beside, seed, fault),
                (vec![PathKind::Detour], 0),
                "seed {seed}"
            );
            assert_eq!(
                detour(false, beside, seed, fault),
                (vec![], 1),
                "seed {seed}"
            );
        }
    }
}

/// Node 3 overhears the source, and so has a path through it when the repair comes by.
#[test]
fn a_bystander_that_points_at_the_source_still_relays_its_repair() {
    for seed in 0..10 {
        let mut net = Net::mixed(
            &paths(&[&[0, 1, 2], &[0, 3, 4, 5]]),
            vec![Settings::default(); 6],
            seed,
        );
        net.flow(0, 2, 100, 600);
        net.run(secs(4));
        assert_eq!(net.next_hops(3, 2), [0]);
        net.join(5, 2, Air::CLEAN);
        net.cut(0, 1);
        net.run(secs(3));
        assert!(
            net.flows[0].lost() == 0 && net.flows[0].gap() < ms(150),
            "seed {seed}"
        );
    }
}

#[test]
fn a_relay_that_returns_after_a_long_outage_is_used_at_once() {
    for seed in 0..10 {
        let mut net = Net::idle(&chain(4), Settings::default(), seed);
        net.power_off(2);
        net.flow(0, 3, 10, 2000);
        net.run(secs(100) + ms(seed * 350));
        net.start(2);
        assert!(
            net.run_until(ms(200), |net| !net.flows[0].arrived.is_empty())
                .is_some(),
            "seed {seed}"
        );
    }
}

#[test]
fn short_fades_on_the_only_path_lose_nothing() {
    for (seed, fade) in (0..12).zip([100, 200].into_iter().cycle()) {
        let mut net = Net::idle(&chain(4), Settings::default(), seed);
        let hop = seed as usize % 3;
        net.flow(0, 3, 100, 3200);
        for _ in 0..15 {
            net.run(ms(1700 + seed));
            net.cut(hop, hop + 1);
            net.run(ms(fade));
            net.join(hop, hop + 1, Air::CLEAN);
        }
        net.run(secs(8));
        assert_eq!(net.flows[0].lost(), 0, "{fade} ms, seed {seed}");
    }
}

#[test]
fn fades_that_take_receipts_with_them_lose_nothing() {
    for seed in 40..48 {
        let mut net = Net::idle(&chain(4), Settings::default(), seed);
        net.jitter = std::time::Duration::from_micros(300);
        net.in_order = true;
        net.flow(0, 3, 100, 2600);
        for fade in [100, 200].into_iter().cycle().take(15) {
            let calm = ms(1000) + ms(500).mul_f64(net.rng.f64());
            net.run(calm);
            net.cut(1, 2);
            let fade = ms(fade) + ms(20).mul_f64(net.rng.f64());
            net.run(fade);
            net.join(1, 2, Air::CLEAN);
        }
        net.run(secs(8));
        assert_eq!(net.flows[0].lost(), 0, "seed {seed}");
    }
}
