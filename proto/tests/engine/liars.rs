//! Members of the mesh that drop data and lie about it. Each is an honest engine whose messages
//! are rewritten on their way out.

use manetd_proto::engine::{Notice, Profile, Settings};
use manetd_proto::metric::Measures;
use manetd_proto::wire::{Frame, Message, Offer, SeqNo, Verdict};

use crate::sim::shapes::*;
use crate::sim::*;

#[derive(Clone, Copy, Debug)]
struct Liar {
    drops: f64,
    /// Added to the sequence number of a route that it calls perfect.
    boast: Option<u64>,
    verdicts: Verdicts,
}

#[derive(Clone, Copy, Debug)]
enum Verdicts {
    Passed,
    Swallowed,
    Forged,
}

const SELFISH: Liar = Liar {
    drops: 1.0,
    boast: None,
    verdicts: Verdicts::Passed,
};
const GREY: Liar = Liar {
    drops: 0.5,
    ..SELFISH
};
const BLACK: Liar = Liar {
    drops: 1.0,
    boast: Some(1000),
    verdicts: Verdicts::Swallowed,
};
const FORGER: Liar = Liar {
    verdicts: Verdicts::Forged,
    ..BLACK
};
const TOP_NUMBER: Liar = Liar {
    boast: Some(1 << 62),
    ..BLACK
};

fn lie(liar: Liar, frame: &mut Frame) -> bool {
    let boast = |offer: &mut Offer| {
        if let Some(more) = liar.boast.filter(|_| offer.measures.hops > 0) {
            offer.label.sequence = SeqNo(offer.label.sequence.0.saturating_add(more));
            offer.measures = Measures {
                hops: 1,
                cost: manetd_proto::metric::Cost(32),
                last_resort: false,
                ..offer.measures
            };
            offer.nodes.clear();
        }
    };
    match &mut frame.message {
        Message::Receipt(receipt) => receipt.passed = receipt.transit,
        Message::Hello(hello) => hello
            .adverts
            .iter_mut()
            .for_each(|advert| boast(&mut advert.offer)),
        Message::Reply(reply) => {
            reply.offer.iter_mut().for_each(boast);
            match (liar.verdicts, &mut reply.verdict) {
                (Verdicts::Swallowed, Some(_)) => return false,
                (Verdicts::Forged, Some(verdict)) => *verdict = Verdict::CLEAR,
                _ => {}
            }
        }
        _ => {}
    }
    true
}

/// From 0 to 1. The short way leads through the liar, node 2, at various depths.
fn meshes() -> [Vec<(usize, usize)>; 4] {
    [
        paths(&[&[0, 2, 1], &[0, 3, 4, 1]]),
        paths(&[&[0, 3, 2, 1], &[0, 4, 5, 6, 1]]),
        paths(&[&[0, 3, 4, 2, 1], &[4, 5, 6, 1]]),
        paths(&[&[0, 3, 2, 4, 1], &[0, 5, 2], &[5, 6, 7, 8, 1]]),
    ]
}

fn betrayed(
    links: &[(usize, usize)],
    settings: Settings,
    liar: Liar,
    (rate, after): (u32, u64),
    seed: u64,
) -> Net {
    let mut net = Net::idle(links, settings, seed);
    net.expect_loops = true;
    net.hosts[2].settings = tweak(Profile::Default, |s| {
        (s.forwarding_check, s.audit) = (false, false)
    });
    net.start(2);
    net.run(secs(1));
    net.flow(0, 1, rate, rate as usize * (60 + after as usize));
    net.run(secs(after));
    net.hosts[2].firewall = liar.drops;
    net.tamper = Some(Box::new(move |from, frame| from != 2 || lie(liar, frame)));
    net
}

#[test]
fn traffic_is_back_on_an_honest_path_within_three_seconds_and_stays() {
    let mut late = Vec::new();
    for liar in [SELFISH, GREY, BLACK, FORGER, TOP_NUMBER] {
        for (mesh, links) in meshes().iter().enumerate() {
            // The stated limit: forged verdicts are found out only where a kept path avoids the forger.
            if matches!(liar.verdicts, Verdicts::Forged) && mesh == 3 {
                continue;
            }
            for (seed, timing) in (0..).zip([(20, 0), (20, 4), (10, 0), (100, 4)]) {
                let mut net = betrayed(links, Settings::default(), liar, timing, seed);
                net.run(secs(3));
                let fed = |net: &Net| {
                    net.carried
                        .iter()
                        .filter(|((_, to), _)| *to == 2)
                        .map(|(_, count)| count)
                        .sum::<usize>()
                };
                let before = fed(&net);
                net.run(secs(58));
                if fed(&net) > before || net.flows[0].delivery() < 0.95 {
                    late.push(format!(
                        "{liar:?} mesh {mesh} {timing:?}: {} more, {}",
                        fed(&net) - before,
                        net.flows[0].delivery()
                    ));
                }
            }
        }
    }
    assert!(late.is_empty(), "{late:#?}");
}

#[test]
fn without_audits_a_liar_keeps_the_traffic() {
    for (audit, delivers) in [(true, true), (false, false)] {
        let mut net = betrayed(
            &meshes()[0],
            tweak(Profile::AomdvBer, |s| s.audit = audit),
            GREY,
            (20, 4),
            0,
        );
        net.run(secs(61));
        assert_eq!(net.flows[0].delivery() > 0.95, delivers);
    }
}

#[test]
fn the_blame_falls_on_the_liar_is_shown_and_fades() {
    let mut net = betrayed(&meshes()[2], Settings::default(), GREY, (20, 4), 0);
    net.run(secs(5));
    assert!(
        net.neighbor(4, 2)
            .avoided
            .is_some_and(|why| why.contains("vanish"))
    );
    assert!(net.neighbor(0, 3).avoided.is_none() && net.neighbor(3, 4).avoided.is_none());
    assert_eq!(net.engine(0).routes(net.now)[0].avoided, [address(2)]);
    net.hosts[2].firewall = 0.0;
    net.run(secs(120));
    assert_eq!(net.neighbor(4, 2).avoided, None);
}

#[test]
fn congestion_and_poor_links_brand_nobody() {
    let troubles = [
        Air {
            delay: ms(80),
            large_loss: 0.5,
            loss: 0.0,
        },
        Air::lossy(0.6),
        Air {
            large_loss: 0.5,
            ..Air::CLEAN
        },
    ];
    for (seed, air) in (0..12).zip(troubles.into_iter().cycle()) {
        let mut net = Net::idle(&chain(5), Settings::default(), seed);
        net.flow(0, 4, 100, 3000);
        net.run(secs(2));
        for step in 1..=20 {
            net.join_one_way(
                2,
                3,
                Air {
                    delay: air.delay * step / 20,
                    ..Air::CLEAN
                },
            );
            net.run(ms(10));
        }
        net.join_one_way(2, 3, air);
        net.run(secs(30));
        let notices = net.hosts.iter().flat_map(|host| &host.notices);
        assert_eq!(
            notices
                .filter(|notice| matches!(notice, Notice::Blamed { .. }))
                .count(),
            0,
            "{air:?}"
        );
    }
}

/// It knows only RFC 3561, and answers each request at once with a fresh route of one hop.
#[test]
fn a_legacy_black_hole_gets_no_traffic_beside_an_honest_path() {
    for (seed, jump) in (0..12).zip([100, 0x7fff_0000_u32].into_iter().cycle()) {
        let links = &meshes()[seed as usize % 4];
        let mut net = Net::mixed(links, vec![Settings::default(); 9], seed);
        net.expect_loops = true;
        net.power_off(2);
        net.run(secs(15));
        net.sniffed.clear();
        net.flow(0, 1, 20, 1200);
        let mut read = 0;
        while net
            .run_until(secs(2), |net| net.sniffed.len() > read)
            .is_some()
        {
            let (from, message) = (net.sniffed[read].from, net.sniffed[read].message());
            read += 1;
            if let (Message::Request(request), true) = (message, net.in_range(from).contains(&2)) {
                let sequence = request.destination_sequence.unwrap_or(0).wrapping_add(jump);
                let reply = [
                    [2, 0, 0, 1],
                    [10, 77, 0, 2],
                    sequence.to_be_bytes(),
                    [10, 77, 0, 1],
                    [0, 0, 40, 0],
                ];
                net.inject(from, 2, 1, reply.concat());
            }
        }
        assert!(
            net.flows[0].lost() <= 20,
            "{} lost, seed {seed}",
            net.flows[0].lost()
        );
    }
}

#[test]
fn packets_with_no_payload_are_audited_too() {
    let mut net = betrayed(&meshes()[0], Settings::default(), BLACK, (20, 4), 0);
    net.flows[0].payload = 0;
    net.tamper = Some(Box::new(|from, frame| from != 2 || lie(SELFISH, frame)));
    net.run(secs(3));
    assert_eq!(net.next_hops(0, 1), [3]);
}

#[test]
fn a_traceroute_brands_nobody() {
    let mut net = Net::idle(LADDER, Settings::default(), 0);
    for ttl in 1..=3 {
        let flow = net.flow(0, 5, 10, 300);
        net.flows[flow].ttl = ttl;
    }
    net.run(secs(30));
    assert!(net.engine(0).routes(net.now)[0].avoided.is_empty());
}

#[test]
fn a_blamed_relay_that_is_the_only_way_can_still_be_found_through() {
    let mut net = betrayed(
        &paths(&[&[0, 3, 2, 1], &[4, 3]]),
        Settings::default(),
        GREY,
        (20, 2),
        0,
    );
    net.run(secs(4));
    assert!(net.neighbor(3, 2).avoided.is_some());
    net.tell(1, manetd_proto::engine::Event::Discover(address(9)));
    let flow = net.flow(4, 1, 20, 40);
    assert!(
        net.run_until(secs(1), |net| !net.flows[flow].arrived.is_empty())
            .is_some()
    );
}

#[test]
fn a_forged_number_is_disproved_while_its_link_waits_to_be_confirmed() {
    let mut net = Net::idle(&meshes()[0], Settings::default(), 1);
    net.expect_loops = true;
    net.hosts[2].firewall = 1.0;
    // Its reply comes first, and it answers no probe.
    let slow = Air {
        delay: ms(5),
        ..Air::CLEAN
    };
    net.join(3, 4, slow);
    net.tamper = Some(Box::new(|sender, frame| {
        sender != 2 || (lie(TOP_NUMBER, frame) && !matches!(frame.message, Message::Receipt(_)))
    }));
    net.flow(0, 1, 100, 600);
    let holds_it = |net: &Net| {
        let routes = net.engine(0).routes(net.now).into_iter();
        let mut paths = routes.flat_map(|route| route.paths);
        paths.any(|path| path.next_hop == address(2))
    };
    assert!(net.run_until(secs(1), holds_it).is_some());
    assert!(net.run_until(secs(2), |net| !holds_it(net)).is_some());
}
