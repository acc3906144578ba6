//! What a radio's driver or firmware says is believed only as far as it is right.

use manetd_proto::engine::{Event, Link, Notice, Profile, RadioReading, Settings};

use crate::sim::shapes::*;
use crate::sim::*;

/// Two nodes, and 20 packets a second from the first to the second.
fn pair(settings: Settings) -> Net {
    let mut net = Net::idle(&chain(2), settings, 0);
    net.flow(0, 1, 20, 4000);
    net.run(secs(1));
    net
}

/// Node 0's driver reports these totals.
fn count(net: &mut Net, to: Link, frames: u32, retries: u32, failures: u32) {
    let reading = RadioReading {
        frames: Some(frames),
        retries: Some(retries),
        failures: Some(failures),
        ..RadioReading::default()
    };
    net.tell(0, Event::Radio(to, reading));
}

fn losing(large_loss: f64) -> Air {
    Air {
        large_loss,
        ..Air::CLEAN
    }
}

fn is_trusted(net: &Net) -> bool {
    net.engine(0).status(net.now).driver_trusted
}

fn times_distrusted(net: &Net) -> usize {
    let notices = net.hosts[0].notices.iter();
    notices
        .filter(|it| matches!(it, Notice::DriverDistrusted(_)))
        .count()
}

#[test]
fn a_failed_transmission_is_probed_at_once() {
    let mut net = pair(Profile::Aodv.settings());
    net.run(secs(1));
    count(&mut net, link(1), 40, 0, 0);
    net.cut(0, 1);
    count(&mut net, link(1), 41, 7, 1);
    assert!(
        net.run_until(ms(40), |net| net.next_hops(0, 1).is_empty())
            .is_some()
    );
}

#[test]
fn a_driver_that_contradicts_receipts_is_distrusted_and_an_honest_one_is_not() {
    for (loss, failures_a_second, trusted) in [
        (0.0, 0, true),
        (0.3, 6, true),
        (0.3, 0, false),
        (0.0, 6, false),
    ] {
        let mut net = pair(Settings::default());
        net.join(0, 1, losing(loss));
        for second in 0..10 {
            count(
                &mut net,
                link(1),
                20 * second,
                0,
                failures_a_second * second,
            );
            net.run(secs(1));
        }
        assert_eq!(
            (is_trusted(&net), times_distrusted(&net)),
            (trusted, usize::from(!trusted))
        );
    }
}

#[test]
fn packets_that_a_queue_drops_now_and_then_discredit_nobody() {
    let mut net = pair(Settings::default());
    for tenth in 0..600 {
        net.join(0, 1, losing(if tenth % 50 < 5 { 0.6 } else { 0.0 }));
        count(&mut net, link(1), 2 * tenth, 0, 0);
        net.run(ms(100));
    }
    assert!(net.counters(0).packets_resent > 40);
    assert_eq!(times_distrusted(&net), 0);
}

#[test]
fn trust_returns_when_the_counters_agree_again() {
    let mut net = pair(Settings::default());
    for second in 0..60 {
        net.join(0, 1, losing(if second < 20 { 0.3 } else { 0.0 }));
        count(&mut net, link(1), 20 * second, 0, 0);
        net.run(secs(1));
        assert!(!(10..45).contains(&second) || !is_trusted(&net), "{second}");
    }
    assert!(is_trusted(&net) && times_distrusted(&net) == 1);
    assert!(
        net.hosts[0]
            .notices
            .contains(&Notice::DriverTrusted(link(1)))
    );
}

#[test]
fn one_radios_driver_does_not_discredit_anothers() {
    let hardware = Hardware {
        interfaces: 2,
        ..Hardware::USUAL
    };
    let mut net = Net::with(hardware, &[(0, 1)], vec![Settings::default(); 3], 0);
    net.join(0, 1, losing(0.3));
    net.set_link(SECOND, 0, 2, Some(Air::CLEAN));
    net.flow(0, 1, 20, 400);
    net.flow(0, 2, 20, 400);
    for second in 0..15 {
        let retries = 20 * second;
        count(&mut net, link(1), 20 * second, retries, 0);
        count(&mut net, hardware.link(2, SECOND), 20 * second, retries, 0);
        net.run(secs(1));
    }
    let uses_retries = |node| net.neighbor(0, node).evidence.contains(&"retries".into());
    assert_eq!(
        (is_trusted(&net), uses_retries(1), uses_retries(2)),
        (false, false, true)
    );
}

#[test]
fn a_driver_that_counts_no_retries_or_few_does_not_make_a_lossy_link_look_clean() {
    for (retries_a_second, least_loss) in [(0, 0.3), (1, 0.15)] {
        let mut net = pair(Settings::default());
        net.join(0, 1, Air::lossy(0.4));
        net.hosts[0].settings.receipts = false;
        net.reload(0, net.hosts[0].settings.clone());
        // One estimate rests on 40 broadcasts, and is often a tenth off.
        let mut mean_loss = 0.0;
        for second in 0..195 {
            count(&mut net, link(1), 20 * second, retries_a_second * second, 0);
            net.run(secs(1));
            mean_loss += f32::from(second >= 45) * net.neighbor(0, 1).loss_out / 150.0;
        }
        let report = net.neighbor(0, 1);
        assert!(mean_loss > least_loss, "{mean_loss}, {report:?}");
        assert_eq!(
            report.evidence.contains(&"retries".into()),
            retries_a_second > 0
        );
    }
}

#[test]
fn a_hung_relay_whose_firmware_answers_arp_is_left_and_nothing_is_lost() {
    for (seed, hop) in (0..20).zip((1..3).cycle()) {
        let mut net = Net::idle(LADDER, Settings::default(), seed);
        net.flow(0, 5, 50, 400);
        net.run(secs(3) + ms(seed * 7));
        let relay = net.path_of(0)[hop];
        net.stall(relay, secs(60));
        net.hosts[relay].firewall = 1.0;
        net.run(secs(6));
        let flow = &net.flows[0];
        assert!(
            flow.lost() == 0 && flow.gap() < ms(700),
            "{:?}, seed {seed}",
            flow.gap()
        );
    }
}

#[test]
fn a_stalled_daemon_whose_kernel_still_forwards_keeps_its_link() {
    let mut net = Net::idle(&chain(3), Settings::default(), 0);
    net.flow(0, 2, 50, 400);
    net.flow(2, 0, 50, 400);
    net.run(secs(3));
    net.stall(1, secs(2));
    net.run(secs(6));
    assert_eq!(net.total(|it| it.links_lost + it.packets_resent), 0);
}
