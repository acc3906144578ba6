//! RFTA and RE-AODV: positions, lifetimes and batteries.

use manetd_proto::engine::{Event, Fix, PathKind, Profile, Settings};
use manetd_proto::wire::{Family, Frame, Message};

use crate::sim::shapes::*;
use crate::sim::*;

/// Nodes that keep their courses on a plain astride the date line, far north.
struct Plain {
    net: Net,
    /// Metres east and north, and metres a second.
    nodes: Vec<([f64; 2], [f64; 2])>,
    range: f64,
    /// Nodes with no receiver.
    blind: Vec<usize>,
}

const STILL: [f64; 2] = [0.0; 2];

impl Plain {
    fn new(nodes: &[([f64; 2], [f64; 2])], settings: Settings, seed: u64) -> Self {
        let net = Net::mixed(&[], vec![settings; nodes.len()], seed);
        let mut plain = Self {
            net,
            nodes: nodes.to_vec(),
            range: RANGE,
            blind: Vec::new(),
        };
        plain.place();
        plain
    }

    fn still(places: &[[f64; 2]], settings: Settings) -> Self {
        let nodes: Vec<_> = places.iter().map(|&place| (place, STILL)).collect();
        let mut plain = Self::new(&nodes, settings, 0);
        plain.net.run(secs(3));
        plain
    }

    fn place(&mut self) {
        for (a, b) in pairs(self.nodes.len()) {
            match distance(self.nodes[a].0, self.nodes[b].0) <= self.range {
                true => self.net.join(a, b, Air::CLEAN),
                false => self.net.cut(a, b),
            }
        }
        for (node, &([x, y], [east, north])) in self.nodes.iter().enumerate() {
            let longitude = (359.995 + x / 55_800.0) % 360.0 - 180.0;
            let fix = Fix {
                latitude: 60.0 + y / 111_412.0,
                longitude,
                north,
                east,
            };
            self.net.tell(
                node,
                Event::Position(Some(fix).filter(|_| !self.blind.contains(&node))),
            );
        }
    }

    fn run(&mut self, seconds: u64) {
        for _ in 0..seconds * 20 {
            self.net.run(ms(50));
            for (place, velocity) in &mut self.nodes {
                *place = [0, 1].map(|axis| place[axis] + velocity[axis] / 20.0);
            }
            self.place();
        }
    }

    /// Lets `source` learn where `sink` is, and the routes expire.
    fn introduce(&mut self, source: usize, sink: usize) {
        self.net.tell(sink, Event::Discover(address(source)));
        self.net.run(secs(15));
    }

    /// The requests sent, and all messages but hellos, until one packet has crossed and a second
    /// has passed.
    fn cost_of_search(&mut self, source: usize, sink: usize) -> (usize, usize) {
        self.net.sniffed.clear();
        self.net.tell(source, Event::Discover(address(sink)));
        self.net.run(secs(1));
        let count = |wanted: fn(&Message) -> bool| {
            self.net
                .sniffed
                .iter()
                .filter(|sent| wanted(&sent.message()))
                .count()
        };
        let cost = (
            count(|m| matches!(m, Message::Request(_))),
            count(|m| !matches!(m, Message::Hello(_))),
        );
        let flow = self.net.flow(source, sink, 1, 1);
        assert!(
            self.net
                .run_until(ms(50), |net| net.flows[flow].arrived.len() == 1)
                .is_some()
        );
        self.net.run(secs(15));
        cost
    }
}

/// Relay 1 drives off between 0 and 2; node 3 waits nearby.
fn driving_off(settings: Settings, spare: [f64; 2], seed: u64) -> Net {
    let nodes = [
        (STILL, STILL),
        ([180.0, 0.0], [0.0, 12.0]),
        ([360.0, 0.0], STILL),
        ([9000.0, 0.0], STILL),
    ];
    let mut plain = Plain::new(&nodes, settings, seed);
    plain.net.flow(0, 2, 100, 2000);
    plain.run(3);
    assert_eq!(plain.net.path_of(0), [0, 1, 2]);
    plain.nodes[3].0 = spare;
    plain.run(18);
    plain.net
}

#[test]
fn traffic_leaves_a_relay_before_it_drives_out_of_range() {
    for (seed, profile) in (0..10).zip([Profile::Default, Profile::Rfta].into_iter().cycle()) {
        // The second spare is soon out of the relay's own range.
        for spare in [[180.0, 50.0], [180.0, -160.0]] {
            let net = driving_off(tweak(profile, |s| s.data_cache = false), spare, seed);
            assert_eq!(
                (
                    net.flows[0].lost(),
                    net.total(|counters| counters.links_lost)
                ),
                (0, 0),
                "{profile} {seed}"
            );
        }
    }
    let unforeseen = tweak(Profile::Rfta, |s| {
        (s.data_cache, s.foresight) = (false, false)
    });
    assert!(driving_off(unforeseen, [180.0, 50.0], 0).flows[0].lost() > 0);
}

#[test]
fn a_detour_is_called_for_with_a_fifth_of_the_life_left_and_the_longest_lived_wins() {
    // The link from 0 to 1 lasts 20 s. Then bystander 2 is leaving, and 3 and 4 are not.
    let nodes = [
        (STILL, STILL),
        ([150.0, 0.0], [5.0, 0.0]),
        ([120.0, 10.0], [0.0, 10.0]),
        ([120.0, -20.0], [2.5, 0.0]),
        ([110.0, 30.0], [2.5, 0.0]),
    ];
    // Regular hellos are rare and cost is in hops, so only the call can bring the detour in time.
    let settings = tweak(Profile::Rfta, |s| {
        (s.hello_interval, s.metric) = (secs(10), manetd_proto::metric::Metric::Hops)
    });
    let mut plain = Plain::new(&nodes, settings, 0);
    let start = plain.net.now;
    plain.net.flow(0, 1, 20, 500);
    plain.run(16);
    plain
        .net
        .sniffed
        .retain(|sent| sent.at - start > ms(15_800));
    plain.net.run(ms(500));
    let hellos = plain
        .net
        .sniffed
        .iter()
        .filter_map(|sent| match sent.message() {
            Message::Hello(hello) => hello
                .adverts
                .first()
                .map(|advert| (sent.from, advert.calling)),
            _ => None,
        });
    let hellos: Vec<_> = hellos.collect();
    assert!(
        hellos == [(0, true), (3, false)] || hellos == [(0, true), (4, false)],
        "{hellos:?}"
    );
    assert!(
        plain
            .net
            .paths(0, 1)
            .iter()
            .any(|path| path.kind == PathKind::Detour && node_of(path.next_hop) == hellos[1].0)
    );
}

#[test]
fn a_request_by_position_costs_under_a_quarter_of_a_flood() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut spot =
        |index: usize| [index % 20, index / 20].map(|step| step as f64 * 150.0 + rng.f64() * 40.0);
    let places: Vec<_> = (0..400).map(&mut spot).collect();
    let cost = |geographic| {
        let mut plain = Plain::still(
            &places,
            tweak(Profile::Default, |s| s.geographic = geographic),
        );
        [(0, 399), (30, 385), (210, 219)].map(|(source, sink)| {
            plain.introduce(source, sink);
            plain.cost_of_search(source, sink)
        })
    };
    for (steered, flooded) in cost(true).into_iter().zip(cost(false)) {
        println!("by position {steered:?}, by flood {flooded:?}");
        assert!(steered.0 * 4 <= flooded.0 && steered.1 * 4 <= flooded.1);
    }
}

/// Node 0 faces node 1 across a bay. A dead end juts into it, and the way round leads backwards.
fn bay() -> Vec<[f64; 2]> {
    let mut places = vec![[0.0, 0.0], [1000.0, 0.0], [200.0, 0.0], [400.0, 0.0]];
    places.extend([
        [-100.0, 200.0],
        [-50.0, 420.0],
        [150.0, 520.0],
        [380.0, 540.0],
        [600.0, 500.0],
        [800.0, 400.0],
        [930.0, 220.0],
    ]);
    // Far behind the destination: only a flood from the wrong side reaches these.
    places.extend([[380.0, 760.0], [380.0, 980.0]]);
    places
}

#[test]
fn a_request_goes_round_a_void_that_greedy_forwarding_cannot_cross() {
    for profile in [Profile::Rfta, Profile::Default] {
        for mirror in [1.0, -1.0] {
            let places: Vec<_> = bay().iter().map(|&[x, y]| [x, y * mirror]).collect();
            let mut plain = Plain::still(&places, profile.settings());
            plain.introduce(0, 1);
            plain.net.sniffed.clear();
            plain.net.flow(0, 1, 1, 1);
            plain.net.run(ms(150));
            let headings = plain
                .net
                .sniffed
                .iter()
                .filter_map(|sent| match sent.message() {
                    Message::Request(request) => Some(request.heading.expect("nothing is flooded")),
                    _ => None,
                });
            assert!(
                headings
                    .filter(|heading| heading.perimeter.is_some())
                    .count()
                    >= 3
            );
            assert_eq!(plain.net.path_of(0), [0, 4, 5, 6, 7, 8, 9, 10, 1]);
        }
    }
}

#[test]
fn a_stale_position_an_unknown_one_and_nodes_without_one_still_give_a_route() {
    let line: Vec<_> = (0..10).map(|step| [f64::from(step) * 200.0, 0.0]).collect();
    for profile in [Profile::Rfta, Profile::Default] {
        let mut plain = Plain::still(&line, profile.settings());
        assert!(plain.cost_of_search(0, 9).0 >= 9, "its position is unknown");
        // It has moved a little, and then to the other end.
        for place in [[1400.0, 200.0], [-200.0, 0.0]] {
            plain.nodes[9].0 = place;
            plain.place();
            plain.cost_of_search(0, 9);
        }
        plain.blind = vec![3, 4];
        plain.place();
        plain.introduce(0, 8);
        plain.cost_of_search(0, 8);
    }
}

#[test]
fn a_position_leaves_only_a_node_that_was_given_one() {
    let mut plain = Plain::still(&[[0.0, 0.0], [100.0, 0.0]], Settings::default());
    assert_eq!(
        plain.net.neighbor(0, 1).distance_m.map(f32::round),
        Some(100.0)
    );
    plain.net.start(1);
    plain.net.sniffed.clear();
    plain.net.flow(1, 0, 10, 20);
    plain.net.run(secs(3));
    let tells = |sent: &Sniffed| {
        Frame::decode(&sent.bytes, Family::V4)
            .unwrap()
            .sender
            .unwrap()
            .position
            .is_some()
    };
    assert!(
        plain
            .net
            .sniffed
            .iter()
            .filter(|sent| tells(sent))
            .all(|sent| sent.from == 0)
    );
    assert_eq!(plain.net.neighbor(0, 1).distance_m, None);
}

#[test]
fn the_range_is_learnt_from_where_links_fail() {
    for range in [120.0, 400.0] {
        let mut plain = Plain::new(&[(STILL, STILL), (STILL, STILL)], Settings::default(), 0);
        plain.range = range;
        plain.net.flow(0, 1, 10, 10_000);
        for _ in 0..5 {
            plain.nodes[1] = ([50.0, 0.0], [20.0, 0.0]);
            plain.run(20);
        }
        let learnt = f64::from(plain.net.engine(0).status(plain.net.now).range_m);
        assert!((learnt / range - 1.0).abs() < 0.1, "{learnt} for {range}");
    }
}

#[test]
fn re_aodv_prefers_a_convoy_to_a_short_path_about_to_break() {
    let east = [10.0, 0.0];
    let nodes = [
        (STILL, east),
        ([440.0, 0.0], east),
        ([220.0, 60.0], [10.0, 15.0]),
        ([100.0, -200.0], east),
        ([330.0, -200.0], east),
    ];
    for seed in 0..10 {
        for (destination_waits, metric, first) in [
            (true, manetd_proto::metric::Metric::Stability, 3),
            (false, manetd_proto::metric::Metric::Hops, 2),
        ] {
            let settings = tweak(Profile::ReAodv, |s| {
                (s.destination_waits, s.metric) = (destination_waits, metric)
            });
            let mut plain = Plain::new(&nodes, settings, seed);
            plain.net.flow(0, 1, 20, 200);
            plain.run(1);
            assert_eq!(plain.net.next_hops(0, 1), [first]);
            plain.run(10);
            assert_eq!(plain.net.flows[0].lost() == 0, destination_waits);
            assert_eq!(plain.net.carried.contains_key(&(0, 2)), !destination_waits);
        }
    }
}

#[test]
fn of_two_equal_relays_the_one_at_ten_percent_carries_nothing() {
    for (seed, profile) in (0..20).zip([Profile::Default, Profile::ReAodv].into_iter().cycle()) {
        let mut net = Net::idle(DIAMOND, profile.settings(), seed);
        net.tell(1, Event::Charge(0.1));
        (0..16).for_each(|_| _ = net.flow(0, 3, 10, 100));
        net.run(secs(11));
        assert!(
            net.flows.iter().all(|flow| flow.lost() == 0) && !net.carried.contains_key(&(0, 1)),
            "{profile}"
        );
    }
}

#[test]
fn a_low_node_sends_and_receives_and_relays_only_as_a_last_resort() {
    for (profile, relays) in [
        (Profile::Default, true),
        (Profile::ReAodv, false),
        (Profile::Aodv, true),
    ] {
        let mut net = Net::idle(&chain(3), profile.settings(), 0);
        net.tell(1, Event::Charge(0.1));
        let flows = [(1, 2), (0, 1), (0, 2)].map(|(source, sink)| net.flow(source, sink, 10, 50));
        net.run(secs(6));
        assert_eq!(
            flows.map(|flow| net.flows[flow].arrived.len()),
            [50, 50, if relays { 50 } else { 0 }],
            "{profile}"
        );
    }
}
