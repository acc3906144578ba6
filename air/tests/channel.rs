//! The model against what is known of 802.11g.

use std::time::Duration;

use manetd_air::{Channel, Class, Discipline, Frame, Reception, Settings};

const SECOND: Duration = Duration::from_secs(1);

/// A frame carries its flow and the time at which it was sent.
type Stamp = (u64, Duration);

#[derive(Clone, Copy)]
struct Source {
    from: usize,
    to: Option<usize>,
    bytes: usize,
    rate: u32,
    class: Class,
}

const BULK: Source = Source {
    from: 0,
    to: Some(1),
    bytes: 1500,
    rate: 4000,
    class: Class::BestEffort,
};
const TRICKLE: Source = Source {
    bytes: 200,
    rate: 50,
    ..BULK
};

fn channel(settings: Settings, links: &[(usize, usize, f64)]) -> Channel<Stamp> {
    let mut channel = Channel::new(3, settings, 1);
    for &(a, b, dbm) in links {
        let reception = Some(Reception { dbm, loss: 0.0 });
        channel.set_link(a, b, reception);
        channel.set_link(b, a, reception);
    }
    channel
}

fn pair(settings: Settings, dbm: f64) -> Channel<Stamp> {
    channel(settings, &[(0, 1, dbm)])
}

/// For each source, the delays of the frames that arrive within a second.
fn run<const N: usize>(channel: &mut Channel<Stamp>, sources: [Source; N]) -> [Vec<Duration>; N] {
    let mut delays = sources.map(|_| Vec::new());
    for micros in (0..1_000_000).step_by(10) {
        let now = Duration::from_micros(micros);
        while let Some((_, _, (flow, sent))) = channel.poll(now) {
            delays[flow as usize].push(now - sent);
        }
        for (flow, source) in (0..).zip(sources) {
            if micros % u64::from(1_000_000 / source.rate) == 0 {
                let frame = Frame {
                    to: source.to,
                    bytes: source.bytes,
                    class: source.class,
                    flow,
                    account: "test",
                    payload: (flow, now),
                };
                channel.send(now, source.from, frame);
            }
        }
    }
    delays
}

fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!(
        (value / expected - 1.0).abs() <= tolerance,
        "{value}, not {expected}"
    );
}

#[test]
fn a_lone_sender_gets_what_the_timings_allow() {
    // AIFS, 7.5 slots, the frame, SIFS and the acknowledgement.
    let expected = 1e6 / f64::from(70 + 150 + 258 + 10 + 34);
    for slowdown in [1, 10] {
        let settings = Settings {
            slowdown,
            ..Settings::PLAIN
        };
        let mut channel = pair(settings, -60.0);
        let [arrived] = run(&mut channel, [BULK]);
        assert_near(arrived.len() as f64, expected / f64::from(slowdown), 0.04);
        let busy = channel.airtime().total().div_duration_f64(SECOND);
        assert_near(busy, expected * 292e-6, 0.04);
    }
}

#[test]
fn a_broadcast_goes_once_at_the_lowest_rate() {
    let mut channel = channel(Settings::PLAIN, &[(0, 1, -60.0), (0, 2, -89.0)]);
    let source = Source {
        to: None,
        ..TRICKLE
    };
    assert_eq!(run(&mut channel, [source])[0].len(), 100);
    assert_eq!(channel.airtime().total().as_micros(), 50 * (192 + 8 * 238));
}

#[test]
fn retries_mend_a_lossy_link_and_double_nothing() {
    let mut channel = pair(Settings::PLAIN, -60.0);
    let lossy = Some(Reception {
        dbm: -60.0,
        loss: 0.2,
    });
    channel.set_link(0, 1, lossy);
    channel.set_link(1, 0, lossy);
    assert_eq!(run(&mut channel, [TRICKLE])[0].len(), 50);
    assert!(channel.airtime().total().as_micros() > 50 * (66 + 34) * 5 / 4);
}

#[test]
fn a_station_that_is_off_costs_its_neighbour_seven_tries_a_frame() {
    let mut channel = pair(Settings::PLAIN, -90.0);
    channel.set_power(1, false);
    let source = Source { rate: 5, ..TRICKLE };
    assert!(run(&mut channel, [source])[0].is_empty());
    let tries = 2 * (192 + 4 * 238) + 5 * (192 + 8 * 238);
    assert_eq!(channel.airtime().total().as_micros(), 5 * tries);
}

#[test]
fn senders_that_hear_each_other_share_and_hidden_ones_collide() {
    let carried = |between| {
        let links = [(0, 1, -79.0), (2, 1, -79.0), (0, 2, between)];
        let sources = [BULK, Source { from: 2, ..BULK }];
        run(&mut channel(Settings::PLAIN, &links), sources).map(|it| it.len() as f64)
    };
    let ([a, b], [c, d]) = (carried(-79.0), carried(-91.0));
    assert_near(a, b, 0.15);
    assert_near(a + b, 1e6 / f64::from(70 + 150 + 542 + 10 + 34), 0.08);
    assert!(c + d < 0.8 * (a + b), "{c} and {d}, against {a} and {b}");
}

#[test]
fn fading_loses_strong_frames_and_lets_weak_ones_through() {
    let heard = |dbm, fading_db| {
        let settings = Settings {
            fading_db,
            ..Settings::PLAIN
        };
        let source = Source {
            to: None,
            bytes: 40,
            rate: 500,
            ..BULK
        };
        run(&mut pair(settings, dbm), [source])[0].len() as f64 / 500.0
    };
    assert_eq!([heard(-86.0, 0.0), heard(-94.0, 0.0)], [1.0, 0.0]);
    // One deviation above the sensitivity, and one below.
    assert_near(heard(-86.0, 4.0), 0.84, 0.06);
    assert_near(heard(-94.0, 4.0), 0.16, 0.3);
}

#[test]
fn a_call_waits_behind_bulk_only_in_a_plain_queue_of_the_same_class() {
    let delay = |discipline, class| {
        let settings = Settings {
            discipline,
            ..Settings::PLAIN
        };
        let sources = [Source { class, ..TRICKLE }, BULK];
        let [call, _] = run(&mut pair(settings, -60.0), sources);
        call.into_iter().max().unwrap().as_millis()
    };
    assert!(delay(Discipline::Fifo, Class::BestEffort) > 45);
    assert!(delay(Discipline::Fair, Class::BestEffort) < 2);
    assert!(delay(Discipline::Fifo, Class::of(0xc0)) < 2);
}

#[test]
fn codel_sheds_from_a_standing_queue_that_has_room() {
    // The link carries 145 of these frames a second.
    let worst = |discipline| {
        let settings = Settings {
            discipline,
            ..Settings::PLAIN
        };
        let source = Source { rate: 200, ..BULK };
        let [delays] = run(&mut pair(settings, -90.0), [source]);
        delays.into_iter().max().unwrap()
    };
    assert!(worst(Discipline::Fair) < worst(Discipline::Fifo) * 4 / 5);
}
