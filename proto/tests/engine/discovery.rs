//! RFC 3561: finding a route, failing to, and losing one.

use manetd_proto::engine::{Event, LinkState, Notice, Profile, Settings};
use manetd_proto::wire::{Frame, Message};

use crate::sim::shapes::*;
use crate::sim::*;

#[test]
fn packets_wait_for_the_route_and_go_out_in_order() {
    for profile in Profile::ALL {
        let mut net = Net::idle(&chain(5), profile.settings(), 0);
        net.flow(0, 4, 500, 500);
        net.run(secs(2));
        assert!(
            net.flows[0]
                .arrived
                .iter()
                .map(|&(number, _)| number)
                .eq(0..500),
            "{profile}"
        );
    }
}

#[test]
fn the_queue_is_bounded_and_a_failed_search_refuses_what_waited() {
    let mut net = Net::idle(
        &chain(3),
        tweak(Profile::Default, |s| s.queue_packets = 10),
        0,
    );
    net.cut(1, 2);
    net.flow(0, 2, 100, 50);
    net.run(secs(1));
    assert_eq!(net.engine(0).status(net.now).waiting_packets, 10);
    net.run(secs(3));
    assert_eq!(
        (net.flows[0].refused, net.counters(0).packets_dropped),
        (10, 50)
    );
    assert!(net.hosts[0].notices.contains(&Notice::NotFound {
        destination: address(2)
    }));
}

#[test]
fn the_ring_expands_and_then_backs_off_as_the_rfc_says() {
    let mut net = Net::idle(&chain(3), Profile::Aodv.settings(), 0);
    let start = net.now;
    net.tell(0, Event::Discover(address(9)));
    net.run(secs(30));
    let sent: Vec<_> = net
        .requests_from(0)
        .iter()
        .map(|sent| ((sent.at - start).as_millis(), sent.ttl))
        .collect();
    assert_eq!(
        sent,
        [
            (0, 1),
            (240, 3),
            (640, 5),
            (1200, 7),
            (1920, 64),
            (4720, 64),
            (10320, 64)
        ]
    );
}

#[test]
fn the_ring_keeps_a_near_search_near() {
    for (expanding_ring, spreads) in [(true, false), (false, true)] {
        let mut net = Net::idle(
            &chain(6),
            tweak(Profile::Aodv, |s| s.expanding_ring = expanding_ring),
            0,
        );
        net.flow(1, 0, 1, 1);
        net.run(secs(1));
        assert_eq!(
            (net.flows[0].lost(), !net.requests_from(4).is_empty()),
            (0, spreads)
        );
    }
}

#[test]
fn a_scan_is_rate_limited_and_leaves_room_for_repairs() {
    let mut net = Net::idle(
        &chain(4),
        tweak(Profile::Default, |s| s.adaptive_flood = false),
        0,
    );
    net.flow(0, 3, 100, 1000);
    for step in 0..1000 {
        (0..5).for_each(|more| net.tell(0, Event::Discover(address(100 + step * 5 + more))));
        net.run(ms(10));
        if step == 500 {
            net.cut(1, 2);
            net.join(1, 3, Air::CLEAN);
        }
    }
    assert!(
        net.requests_from(0).len() <= 40 + 10 * 10 + 5,
        "{}",
        net.requests_from(0).len()
    );
    assert!(net.flows[0].lost() == 0 && net.flows[0].gap() < ms(150));
}

#[test]
fn a_one_way_link_is_never_used() {
    for profile in Profile::ALL {
        for (seed, (from, to)) in (0..12).zip([(0, 1), (1, 0), (1, 4), (4, 1)].into_iter().cycle())
        {
            let mut net = Net::new(SHORT_AND_LONG, profile.settings(), seed);
            net.deafen(from, to);
            net.flow(0, 4, 20, 200);
            net.flow(4, 0, 20, 200);
            net.run(secs(11));
            assert_eq!(
                net.flows[0].lost() + net.flows[1].lost(),
                0,
                "{profile}, seed {seed}"
            );
        }
    }
}

#[test]
fn a_one_way_link_is_used_once_it_works() {
    let mut net = Net::new(&chain(3), Settings::default(), 0);
    net.deafen(1, 0);
    net.flow(0, 2, 10, 100);
    net.run(secs(2));
    assert_eq!(net.neighbor(1, 0).state, LinkState::OneWay);
    net.join(0, 1, Air::CLEAN);
    assert!(
        net.run_until(ms(1500), |net| !net.flows[0].arrived.is_empty())
            .is_some()
    );
}

#[test]
fn lost_broadcasts_are_made_up_for() {
    let found_at_once = |adaptive_flood| {
        let succeeds = |&seed: &u64| {
            let mut net = Net::idle(
                &chain(6),
                tweak(Profile::Default, |s| s.adaptive_flood = adaptive_flood),
                seed,
            );
            net.set_all(Air::lossy(0.3));
            net.flow(0, 5, 1, 1);
            net.run_until(ms(150), |net| net.flows[0].arrived.len() == 1)
                .is_some()
        };
        (0..50).filter(succeeds).count()
    };
    assert!(found_at_once(true) >= 30 && found_at_once(false) <= 15);
}

#[test]
fn a_crowded_room_does_not_repeat_a_request_forty_times() {
    for (adaptive_flood, expected) in [(true, 4..12), (false, 39..40)] {
        let mut net = Net::idle(
            &pairs(40),
            tweak(Profile::Default, |s| s.adaptive_flood = adaptive_flood),
            0,
        );
        net.flow(0, 1, 1, 1);
        net.run(ms(100));
        let sent = net.total(|counters| counters.requests_sent);
        assert!(expected.contains(&sent), "{sent}");
    }
}

#[test]
fn a_request_leaves_a_route_back() {
    for (reverse_routes, searches) in [(true, 0), (false, 1)] {
        let mut net = Net::idle(
            &chain(4),
            tweak(Profile::Aodv, |s| s.reverse_routes = reverse_routes),
            3,
        );
        net.flow(0, 3, 1, 1);
        net.run(ms(500));
        net.flow(3, 0, 1, 1);
        net.run(secs(1));
        assert_eq!(
            (net.flows[1].lost(), net.counters(3).searches),
            (0, searches)
        );
    }
}

#[test]
fn a_relay_with_a_route_answers_for_the_destination() {
    for relay_replies in [true, false] {
        let links = paths(&[&[0, 1, 2, 3], &[4, 1]]);
        let mut net = Net::idle(
            &links,
            tweak(Profile::Aodv, |s| s.relay_replies = relay_replies),
            0,
        );
        net.flow(0, 3, 10, 50);
        net.run(secs(2));
        net.sniffed.clear();
        net.flow(4, 3, 1, 1);
        net.run(secs(1));
        assert_eq!(
            (net.flows[1].lost(), net.requests_from(1).is_empty()),
            (0, relay_replies)
        );
    }
}

#[test]
fn every_profile_repairs_a_break() {
    for profile in Profile::ALL {
        let mut net = Net::idle(LADDER, profile.settings(), 0);
        net.flow(0, 5, 20, 200);
        net.run(secs(3));
        let path = net.path_of(0);
        net.cut(path[1], path[2]);
        net.run(secs(8));
        assert!(
            net.flows[0].gap() < ms(2500) && net.flows[0].lost() < 50,
            "{profile}"
        );
        assert!(net.counters(path[1]).errors_sent > 0);
    }
}

#[test]
fn routes_last_while_they_are_used_and_then_expire() {
    for profile in Profile::ALL {
        let mut net = Net::idle(&chain(4), profile.settings(), 0);
        net.flow(0, 3, 1, 60);
        net.run(secs(60));
        assert_eq!(
            (net.flows[0].lost(), net.counters(0).searches),
            (0, 1),
            "{profile}"
        );
        net.run(secs(11));
        assert!(
            net.hosts.iter().all(|host| host.kernel.is_empty()),
            "{profile}"
        );
    }
}

#[test]
fn a_destination_that_lost_its_number_is_told_and_jumps_above() {
    let mut net = Net::idle(&chain(4), Settings::default(), 0);
    net.start(3);
    net.flow(0, 3, 100, 500);
    net.run(secs(2));
    let before = net.engine(3).status(net.now).sequence;
    net.hosts[3].stored = 0;
    net.start(3);
    net.run(secs(4));
    assert!(before > 65_000 && net.engine(3).status(net.now).sequence > before);
    assert!(net.flows[0].lost() == 0 && net.flows[0].gap() < ms(100));
}

#[test]
fn other_searches_leave_a_working_path_alone() {
    for seed in 0..20 {
        let mut net = Net::idle(&grid(5), Settings::default(), seed);
        net.flow(0, 24, 100, 1500);
        net.run(secs(3));
        for other in [4, 20, 12, 7, 16, 22] {
            net.flow(other, 24, 10, 5);
            net.flow(24, other, 10, 5);
            net.run(secs(2));
        }
        assert!(
            net.flows.iter().all(|flow| flow.lost() == 0) && net.flows[0].gap() < ms(13),
            "seed {seed}"
        );
        assert_eq!(
            net.total(|counters| counters.packets_resent),
            0,
            "seed {seed}"
        );
    }
}

/// What is left of a message when a node knows only RFC 3561; false if nothing is.
fn strip(frame: &mut Frame) -> bool {
    frame.sender = None;
    match &mut frame.message {
        Message::Request(request) => {
            (request.trail, request.reverse, request.avoid) = Default::default()
        }
        Message::Reply(reply) => (reply.offer, reply.answer) = (None, None),
        Message::Hello(hello) => (hello.offer, hello.heard, hello.adverts) = Default::default(),
        Message::Error(error) => error
            .unreachable
            .iter_mut()
            .for_each(|lost| lost.resend = None),
        Message::ReplyAck(id) => *id = None,
        _ => return false,
    }
    true
}

#[test]
fn routes_form_and_are_repaired_with_no_extensions_at_all() {
    for profile in [Profile::Default, Profile::Aodv] {
        let mut net = Net::new(LADDER, profile.settings(), 0);
        net.tamper = Some(Box::new(|_, frame| strip(frame)));
        (0..6).for_each(|node| net.start(node));
        net.flow(0, 5, 10, 150);
        net.flow(5, 0, 10, 150);
        net.run(secs(5));
        assert!(net.flows[0].lost() <= 1 && net.flows[1].lost() <= 1);
        let path = net.path_of(0);
        assert!(net.neighbor(0, path[1]).plain_aodv);
        net.cut(path[1], path[2]);
        net.run(secs(11));
        assert!(net.flows.iter().all(|flow| flow.lost() < 30), "{profile}");
    }
}

#[test]
fn a_far_node_with_the_same_address_is_noticed_and_an_echo_is_not() {
    let mut net = Net::idle(&chain(5), Settings::default(), 0);
    net.flow(0, 4, 10, 10);
    net.run(secs(2));
    assert!(!net.engine(0).status(net.now).address_contested);
    net.tamper = Some(Box::new(|from, frame| {
        if let (4, Message::Request(request)) = (from, &mut frame.message) {
            request.origin = address(0);
        }
        true
    }));
    net.tell(4, Event::Discover(address(9)));
    net.run(secs(1));
    assert!(net.engine(0).status(net.now).address_contested);
    assert!(
        net.hosts[0]
            .notices
            .contains(&Notice::DuplicateAddress(address(0)))
    );
}
