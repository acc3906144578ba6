//! AOMDV, Enhanced_AOMDV, AOMDV-BER and fail-safe paths: each mechanism, on and off.

use std::collections::BTreeSet;

use manetd_proto::engine::{Event, PathKind, Profile, RadioReading, Settings};
use manetd_proto::metric::{Dbm, Metric};
use manetd_proto::wire::Message;

use crate::sim::shapes::*;
use crate::sim::*;

/// A flow from node 0 that has run for `seconds`.
fn flowing(
    links: &[(usize, usize)],
    sink: usize,
    settings: Settings,
    seed: u64,
    seconds: u64,
) -> Net {
    let mut net = Net::idle(links, settings, seed);
    net.flow(0, sink, 20, 2000);
    net.run(secs(seconds));
    net
}

#[test]
fn at_most_three_paths_are_kept() {
    let links = paths(&[&[0, 1, 5], &[0, 2, 5], &[0, 3, 5], &[0, 4, 5]]);
    for (profile, kept) in [
        (Profile::Aodv, 1),
        (Profile::Aomdv, 3),
        (Profile::Default, 3),
    ] {
        assert_eq!(
            flowing(&links, 5, profile.settings(), 0, 5)
                .paths(0, 5)
                .len(),
            kept,
            "{profile}"
        );
    }
}

#[test]
fn paths_may_share_a_node_but_not_a_link() {
    let crossing = paths(&[&[0, 1, 3, 4, 6], &[0, 2, 3, 5, 6]]);
    let merging = paths(&[&[0, 1, 3, 4], &[0, 2, 3]]);
    for seed in 0..10 {
        let net = flowing(&crossing, 6, Profile::Aomdv.settings(), seed, 10);
        assert_eq!(
            (net.first_hops(0, 6), net.first_hops(3, 6)),
            (vec![1, 2], vec![4, 5]),
            "seed {seed}"
        );
        for (link_disjoint, kept) in [(true, 1), (false, 2)] {
            let settings = tweak(Profile::EnhancedAomdv, |s| s.link_disjoint = link_disjoint);
            assert_eq!(
                flowing(&merging, 4, settings, seed, 10).paths(0, 4).len(),
                kept,
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_relay_with_another_path_switches_on_the_spot() {
    let links = paths(&[&[0, 1, 2, 4], &[1, 3, 4]]);
    for (max_paths, errors) in [(3, false), (1, true)] {
        let mut net = flowing(
            &links,
            4,
            tweak(Profile::AomdvBer, |s| s.max_paths = max_paths),
            0,
            10,
        );
        net.cut(1, net.path_of(0)[2]);
        net.run(secs(2));
        assert_eq!(
            (net.counters(1).errors_sent > 0, net.path_of(0).len()),
            (errors, 4)
        );
    }
}

#[test]
fn flows_spread_over_equal_paths_but_not_over_a_longer_one() {
    for (spread, next_hops) in [(true, 2), (false, 1)] {
        let settings = tweak(Profile::Default, |s| s.spread = spread);
        assert_eq!(
            flowing(LADDER, 5, settings, 0, 1).next_hops(0, 5).len(),
            next_hops
        );
    }
    for seed in 0..20 {
        let net = flowing(SHORT_AND_LONG, 4, Settings::default(), seed, 1);
        assert_eq!(
            (net.next_hops(0, 4), net.first_hops(0, 4)),
            (vec![1], vec![1, 2]),
            "seed {seed}"
        );
    }
}

#[test]
fn a_standby_path_is_kept_alive_and_dropped_when_it_dies() {
    for (keep_alive, kept) in [(true, 2), (false, 1)] {
        let mut net = flowing(
            SHORT_AND_LONG,
            4,
            tweak(Profile::AomdvBer, |s| {
                (s.keep_alive, s.audit) = (keep_alive, false)
            }),
            0,
            60,
        );
        assert_eq!((net.paths(0, 4).len(), net.counters(0).searches), (kept, 1));
        net.cut(3, 4);
        net.run(secs(6));
        assert_eq!(net.first_hops(0, 4), [1]);
    }
}

fn read_signals(net: &mut Net, links: &[(usize, usize)], signals: &[i8]) {
    for (&(a, b), &dbm) in links.iter().zip(signals) {
        let reading = RadioReading {
            signal: Some(Dbm(dbm)),
            ..RadioReading::default()
        };
        net.tell(a, Event::Radio(link(b), reading));
        net.tell(b, Event::Radio(link(a), reading));
    }
}

/// The source's next hops on the ladder, when its six links have these signals.
fn choice_by_signal(metric: Metric, signals: [i8; 6]) -> Vec<usize> {
    let mut net = flowing(
        LADDER,
        5,
        tweak(Profile::EnhancedAomdv, |s| s.metric = metric),
        0,
        1,
    );
    for _ in 0..50 {
        read_signals(&mut net, LADDER, &signals);
        net.run(ms(100));
    }
    net.next_hops(0, 5)
}

#[test]
fn least_and_mean_rssi_choose_differently() {
    let signals = [-72, -72, -72, -45, -80, -45];
    assert_eq!(choice_by_signal(Metric::LeastRssi, signals), [1]);
    assert_eq!(choice_by_signal(Metric::MeanRssi, signals), [3]);
    assert_eq!(choice_by_signal(Metric::Hops, signals), [1, 3]);
    assert_eq!(
        choice_by_signal(Metric::Airtime, [-50, -85, -50, -50, -50, -50]),
        [3]
    );
}

#[test]
fn a_falling_signal_moves_traffic_before_frames_are_lost() {
    let mut net = flowing(LADDER, 5, Settings::default(), 0, 2);
    let middle = (net.path_of(0)[1], net.path_of(0)[2]);
    for dbm in (-81..=-55).rev() {
        read_signals(&mut net, &[middle], &[dbm]);
        net.run(ms(250));
    }
    assert!(!net.next_hops(0, 5).contains(&middle.0));
}

/// The source's next hops on the diamond, after `spoil` has made the way through node 1 worse.
fn choice_after(metric: Metric, spoil: fn(&mut Net)) -> Vec<usize> {
    let links = [DIAMOND, &[(4, 1), (1, 5)]].concat();
    let mut net = flowing(
        &links,
        3,
        tweak(Profile::AomdvBer, |s| s.metric = metric),
        0,
        2,
    );
    spoil(&mut net);
    net.run(secs(30));
    net.next_hops(0, 3)
}

#[test]
fn each_metric_sees_its_own_kind_of_trouble_and_follows_it_while_data_flows() {
    let lossy: fn(&mut Net) = |net| net.join(1, 3, Air::lossy(0.4));
    let slow: fn(&mut Net) = |net| {
        net.join(
            1,
            3,
            Air {
                delay: ms(4),
                ..Air::CLEAN
            },
        )
    };
    let busy: fn(&mut Net) = |net| _ = net.flow(4, 5, 100, 4000);
    for (metric, spoil) in [
        (Metric::Ber, lossy),
        (Metric::Airtime, lossy),
        (Metric::LeastRssi, lossy),
        (Metric::Latency, |net| {
            net.join(
                1,
                3,
                Air {
                    delay: ms(4),
                    ..Air::CLEAN
                },
            );
            net.flow(1, 3, 10, 400);
        }),
        (Metric::Occupancy, busy),
    ] {
        assert_eq!(choice_after(metric, spoil), [2], "{metric:?}");
    }
    for spoil in [lossy, slow, busy] {
        assert_eq!(choice_after(Metric::Hops, spoil), [1, 2]);
    }
}

#[test]
fn hellos_slow_down_stop_and_resume() {
    let hellos = |net: &Net, from_ms: u64, to_ms: u64, start| {
        let counted = |sent: &&Sniffed| {
            sent.from == 2
                && (ms(from_ms)..ms(to_ms)).contains(&(sent.at - start))
                && matches!(sent.message(), Message::Hello(_))
        };
        net.sniffed.iter().filter(counted).count()
    };
    for (adaptive_hellos, slowed, stopped) in [(true, 2..=3, 0..=0), (false, 5..=6, 20..=25)] {
        let mut net = Net::idle(
            &chain(3),
            tweak(Profile::EnhancedAomdv, |s| {
                s.adaptive_hellos = adaptive_hellos
            }),
            0,
        );
        for _ in 0..2 {
            let start = net.now;
            net.sniffed.clear();
            // One request, which node 2 hears and has no part in.
            net.tell(1, Event::Discover(address(0)));
            net.run(secs(30));
            assert!((2..=3).contains(&hellos(&net, 0, 2000, start)));
            assert!(slowed.contains(&hellos(&net, 3000, 8000, start)));
            assert!(stopped.contains(&hellos(&net, 8001, 30_000, start)));
        }
    }
}

#[test]
fn local_update_takes_a_short_cut_without_a_search() {
    for (local_update, nodes) in [(true, 4), (false, 6)] {
        let mut net = flowing(
            &chain(6),
            5,
            tweak(Profile::EnhancedAomdv, |s| s.local_update = local_update),
            0,
            3,
        );
        net.join(1, 4, Air::CLEAN);
        net.run(secs(3) + ms(25));
        assert_eq!(
            (
                net.path_of(0).len(),
                net.counters(0).searches,
                net.flows[0].lost()
            ),
            (nodes, 1, 0)
        );
    }
}

#[test]
fn only_forwarding_nodes_and_their_neighbors_take_part_in_local_update() {
    // Node 4 is beside the path, and node 5 hears only node 4.
    let mut net = flowing(
        &paths(&[&[0, 1, 2, 3], &[1, 4, 2], &[4, 5]]),
        3,
        Profile::EnhancedAomdv.settings(),
        0,
        20,
    );
    net.flow(0, 2, 20, 200);
    net.run(secs(2));
    net.sniffed.clear();
    net.run(secs(6));
    let adverts = |node| {
        let hellos = net
            .sniffed
            .iter()
            .filter(|sent| sent.from == node)
            .filter_map(|sent| match sent.message() {
                Message::Hello(hello) => Some(hello.adverts),
                _ => None,
            });
        let one = |adverts: Vec<manetd_proto::wire::Advert>| {
            assert!(adverts.len() <= 1);
            adverts
                .first()
                .map(|advert| (node_of(advert.destination), advert.forwarding))
        };
        hellos.filter_map(one).collect::<BTreeSet<_>>()
    };
    assert_eq!(adverts(1), [(2, true), (3, true)].into());
    assert!(adverts(4).contains(&(3, false)));
    assert!(adverts(5).is_empty());
    assert!(
        net.engine(5)
            .routes(net.now)
            .iter()
            .all(|route| route.destination != address(3))
    );
}

#[test]
fn a_better_path_that_is_illegal_is_made_legal_with_a_new_number() {
    // Node 2 is next to the destination 3. Node 4 relays another flow there, from further away.
    let links = paths(&[&[0, 1, 2, 3], &[7, 4, 5, 6, 3]]);
    let mut net = flowing(
        &links,
        3,
        tweak(Profile::Default, |s| {
            (s.improve, s.resend_missing) = (false, false)
        }),
        0,
        1,
    );
    net.flow(7, 3, 20, 1000);
    net.run(secs(3));
    net.join(2, 4, Air::CLEAN);
    net.join_one_way(
        2,
        3,
        Air {
            large_loss: 0.4,
            ..Air::CLEAN
        },
    );
    net.run(secs(8));
    assert_eq!(net.path_of(0), [0, 1, 2, 4, 5, 6, 3]);
    assert_eq!(net.total(|counters| counters.searches), 2);
}

#[test]
fn a_break_that_leaves_one_path_starts_a_search_that_avoids_it() {
    for (preemptive, expected) in [(true, vec![3, 6]), (false, vec![3])] {
        let settings = tweak(Profile::EnhancedAomdv, |s| {
            (s.preemptive, s.local_update) = (preemptive, false)
        });
        let mut net = Net::mixed(LADDER, vec![settings; 9], 0);
        (0..16).for_each(|_| _ = net.flow(0, 5, 5, 100));
        net.run(secs(3));
        // A new way by 6 and 7, and one by 8 that merges into the path that will remain.
        paths(&[&[0, 6, 7, 5], &[0, 8, 4]])
            .into_iter()
            .for_each(|(a, b)| net.join(a, b, Air::CLEAN));
        net.cut(1, 2);
        net.sniffed.clear();
        net.run(secs(5));
        assert_eq!(net.first_hops(0, 5), expected);
        assert!(net.requests_from(3).is_empty() && net.requests_from(4).is_empty());
    }
}

#[test]
fn a_poor_path_with_no_spare_is_improved_on() {
    for (improve, next_hop) in [(true, 2), (false, 1)] {
        let mut net = Net::new(
            SHORT_AND_LONG,
            tweak(Profile::Default, |s| {
                (s.improve, s.local_update) = (improve, false)
            }),
            0,
        );
        net.cut(2, 3);
        net.flow(0, 4, 20, 400);
        net.run(secs(4));
        net.join(2, 3, Air::CLEAN);
        net.join(
            1,
            4,
            Air {
                large_loss: 0.5,
                ..Air::CLEAN
            },
        );
        net.run(secs(4));
        assert_eq!(net.next_hops(0, 4), [next_hop]);
    }
}

/// Figure 1 of the fail-safe paper. Nodes bear its numbers; S is 0 and D is 4.
#[test]
fn the_destination_labels_the_six_paths_of_the_fail_safe_figure() {
    use PathKind::{FailSafe, NodeDisjoint, Primary};
    let figure: [(PathKind, &[usize]); 6] = [
        (Primary, &[1, 2, 3]),
        (NodeDisjoint, &[5, 6, 7]),
        (NodeDisjoint, &[10, 11, 12]),
        (FailSafe, &[5, 2, 7]),
        (FailSafe, &[1, 6, 3]),
        (FailSafe, &[1, 2, 12]),
    ];
    let links: Vec<_> = figure
        .iter()
        .flat_map(|(_, relays)| paths(&[&[&[0], *relays, &[4]].concat()]))
        .collect();
    let labelled = |change: fn(&mut Settings)| {
        let settings = tweak(Profile::FailSafe, |s| {
            (s.jitter, s.expanding_ring) = (ms(0), false);
            change(s);
        });
        let mut net = Net::idle(&links, settings, 0);
        // In the drawing, the links between rows are the longer ones.
        for (a, b) in [(5, 2), (2, 7), (1, 6), (6, 3), (2, 12)] {
            net.join(
                a,
                b,
                Air {
                    delay: ms(1),
                    ..Air::CLEAN
                },
            );
        }
        net.tell(0, Event::Discover(address(4)));
        net.run(ms(500));
        let named = |kind, nodes: &[std::net::IpAddr]| {
            format!(
                "{kind:?} {:?}",
                nodes.iter().map(|&node| node_of(node)).collect::<Vec<_>>()
            )
        };
        let mut found = BTreeSet::new();
        for path in net.paths(0, 4) {
            found.insert(named(path.kind, &path.nodes));
            found.extend(
                path.branches
                    .iter()
                    .map(|branch| named(branch.kind, &branch.nodes)),
            );
        }
        (found, [1, 2].map(|relay| net.first_hops(relay, 4)))
    };
    let expected = figure
        .iter()
        .map(|(kind, relays)| format!("{kind:?} {relays:?}"))
        .collect();
    assert_eq!(labelled(|_| {}), (expected, [vec![2, 6], vec![3, 7, 12]]));
    assert_eq!(labelled(|s| s.max_replies = 4).0.len(), 4);
    assert!(
        labelled(|s| s.fail_safe = false)
            .0
            .iter()
            .all(|path| !path.contains("FailSafe"))
    );
}
