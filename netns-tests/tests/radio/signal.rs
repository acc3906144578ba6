//! What the daemon makes of the signal and the counters that the driver gives it.

use anyhow::{Context, Result};
use netns_tests::radio::{Setup, fade};
use netns_tests::{Change, FlowSpec, Lab, Link, NodeId, Router, Topology, wait_until};
use serde_json::Value;

use crate::{on_radios, tests};

pub fn tests() -> Vec<libtest_mimic::Trial> {
    tests![
        neighbors_shows_the_signal_that_the_medium_sets,
        the_stronger_of_two_equal_paths_carries_the_traffic,
        least_and_mean_rssi_choose_differently,
        retries_raise_a_links_ber,
        a_fading_link_is_left_before_it_loses_a_packet,
        a_cut_loses_no_packet,
        a_driver_that_claims_every_frame_is_distrusted_once,
        an_idle_mesh_falls_silent,
        stations_are_read_often_only_while_data_flows,
    ]
}

const UPPER: [NodeId; 4] = [0, 1, 2, 5];
const LOWER: [NodeId; 4] = [0, 3, 4, 5];

fn start(topology: Topology, router: Router) -> Result<Lab> {
    on_radios(topology, Setup::Ibss)?.0.start(router)
}

/// The ladder, with the signal of each link of its two paths.
fn ladder(upper: [i8; 3], lower: [i8; 3]) -> Topology {
    let mut topology = Topology::ladder();
    for (path, signals) in [(UPPER, upper), (LOWER, lower)] {
        for (pair, signal) in path.windows(2).zip(signals) {
            let link = Link::CLEAN.with_signal(signal);
            topology.apply(&Change::both(pair[0], pair[1], Some(link)));
        }
    }
    topology
}

/// What node `at` knows of its neighbour `of`; null if nothing.
fn neighbor(lab: &Lab, at: NodeId, of: NodeId) -> Result<Value> {
    let all = lab.node(at).manetctl_json("neighbors")?;
    let mut all = all.as_array().context("neighbors is no array")?.iter();
    let found = all.find(|each| each["address"] == lab.address(of).to_string());
    Ok(found.cloned().unwrap_or_default())
}

/// Waits until `path` carries all of several flows, and sees that it keeps them.
fn expect_only(lab: &Lab, path: [NodeId; 4]) -> Result<()> {
    let flows = (0..8).map(|_| lab.flow(FlowSpec::new(0, 5, 5.0)));
    let flows = flows.collect::<Result<Vec<_>>>()?;
    let carries_all = |packets| {
        let before = lab.counters()?;
        flows[0].wait_for_delivery(packets)?;
        let data = lab.counters()?.since(&before).data;
        Ok(data.keys().all(|(_, to)| path.contains(to)))
    };
    wait_until(&format!("the path {path:?} to carry all"), || {
        carries_all(5)
    })?;
    assert!(carries_all(15)?, "the traffic left {path:?} again");
    Ok(())
}

fn neighbors_shows_the_signal_that_the_medium_sets() -> Result<()> {
    let lab = start(Topology::chain(2), Router::manetd())?;
    let _flow = lab.flow(FlowSpec::new(0, 1, 20.0))?;
    for (out, back) in [(-47, -63), (-81, -58)] {
        let heard = |from, to, signal| {
            let link = Some(Link::CLEAN.with_signal(signal));
            Change { from, to, link }
        };
        lab.change(&[heard(0, 1, out), heard(1, 0, back)])?;
        wait_until(&format!("signals of {out} and {back} dBm"), || {
            let signal = |at, of| anyhow::Ok(neighbor(&lab, at, of)?["signal_dbm"].as_f64());
            Ok((signal(1, 0)?, signal(0, 1)?) == (Some(out.into()), Some(back.into())))
        })?;
    }
    // A count is believed once it has been above zero, which takes a link that loses frames.
    let says = |words| Ok(lab.node(0).manetctl("status")?.contains(words));
    wait_until("counts of zero", || says("no retries or failures"))?;
    lab.set_link(0, 1, Link::lossy(0.7))?;
    wait_until("all counts", || says("reports signal, bitrate, retries"))
}

fn the_stronger_of_two_equal_paths_carries_the_traffic() -> Result<()> {
    let (strong, weak) = ([-50; 3], [-85; 3]);
    expect_only(&start(ladder(strong, weak), Router::manetd())?, UPPER)?;
    expect_only(&start(ladder(weak, strong), Router::manetd())?, LOWER)
}

fn least_and_mean_rssi_choose_differently() -> Result<()> {
    // The upper path is the better on average, and has the worst link.
    let topology = ladder([-40, -86, -40], [-79, -79, -79]);
    for (metric, path) in [("least-rssi", LOWER), ("mean-rssi", UPPER)] {
        let router = Router::manetd_configured(&format!("metric = \"{metric}\""));
        expect_only(&start(topology.clone(), router)?, path).context(metric)?;
    }
    Ok(())
}

fn retries_raise_a_links_ber() -> Result<()> {
    let (lab, radios) = on_radios(Topology::chain(2), Setup::Ibss)?;
    let lab = lab.start(Router::manetd())?;
    // Or lost hellos would tell.
    radios.spare_broadcasts();
    let ber = || neighbor(&lab, 0, 1)?["ber"].as_f64().context("no BER");
    let flow = lab.flow(FlowSpec::new(0, 1, 50.0))?;
    flow.wait_for_delivery(100)?;
    // Three tries in ten lost, at some 4,400 bits a frame, is a BER of 8e-5.
    assert!(ber()? < 1e-5, "a clean link has a BER of {}", ber()?);
    let link = Some(Link::lossy(0.3));
    lab.change(&[Change {
        from: 0,
        to: 1,
        link,
    }])?;
    wait_until("the BER to rise", || Ok(ber()? > 4e-5))?;
    // The retries saved the data, so receipts can't have told.
    assert!(flow.finish()?.delivery() > 0.98);
    Ok(())
}

fn a_fading_link_is_left_before_it_loses_a_packet() -> Result<()> {
    let lab = start(ladder([-55; 3], [-55; 3]), Router::manetd())?;
    let flow = lab.flow(FlowSpec::new(0, 5, 50.0))?;
    flow.wait_for_delivery(100)?;
    let path = lab.data_path(0, 5)?;
    let (a, b) = (path[1], path[2]);
    std::thread::scope(|scope| {
        let fading = scope.spawn(|| fade(&lab, a, b));
        wait_until("the traffic to move", || Ok(lab.data_path(0, 5)? != path))?;
        let signal = lab.topology().link(a, b).and_then(|link| link.signal_dbm);
        fading.join().expect("the fade panicked")?;
        assert!(signal > Some(-88), "it moved only at {signal:?} dBm");
        anyhow::Ok(())
    })?;
    flow.wait_for_delivery(25)?;
    let report = flow.finish()?;
    assert_eq!(report.lost(), 0, "{report:#}");
    Ok(())
}

fn a_cut_loses_no_packet() -> Result<()> {
    let lab = start(Topology::ladder(), Router::manetd())?;
    let flow = lab.flow(FlowSpec::new(0, 5, 100.0))?;
    flow.wait_for_delivery(200)?;
    let path = lab.data_path(0, 5)?;
    lab.cut(path[1], path[2])?;
    flow.wait_for_delivery(100)?;
    let report = flow.finish()?;
    assert_eq!(report.lost(), 0, "{report:#}");
    Ok(())
}

fn a_driver_that_claims_every_frame_is_distrusted_once() -> Result<()> {
    let (lab, radios) = on_radios(Topology::short_and_long(), Setup::Ibss)?;
    let lab = lab.start(Router::manetd())?;
    let source = lab.node(0);
    radios.lie(source);
    let flow = lab.flow(FlowSpec::new(0, 4, 50.0))?;
    flow.wait_for_delivery(50)?;
    wait_until("the short path", || Ok(lab.data_path(0, 4)? == [0, 1, 4]))?;
    assert_eq!(source.manetctl_json("status")?["driver_trusted"], true);

    // A strong signal and no failures, while half the data is lost.
    let link = Some(Link::grey(400, 0.5).with_signal(-46));
    lab.change(&[Change {
        from: 0,
        to: 1,
        link,
    }])?;
    wait_until("the long path", || Ok(lab.data_path(0, 4)? == [0, 2, 3, 4]))?;
    // It takes a lasting disagreement, so the flow must have no better way.
    lab.cut(0, 2)?;
    wait_until("the driver to be distrusted", || {
        Ok(source.manetctl_json("status")?["driver_trusted"] == false)
    })?;
    flow.wait_for_delivery(150)?;
    assert_eq!(source.log().matches("trusting the receipts").count(), 1);
    assert!(source.manetctl("status")?.contains("receipts"));
    Ok(())
}

fn an_idle_mesh_falls_silent() -> Result<()> {
    let lab = start(Topology::chain(3), Router::manetd())?;
    let flow = lab.flow(FlowSpec::new(0, 2, 20.0).count(10))?;
    assert_eq!(flow.finish()?.lost(), 0);
    // The driver's readings keep coming, and must not keep the protocol awake.
    wait_until("five silent seconds", || {
        let before = lab.counters()?;
        std::thread::sleep(std::time::Duration::from_secs(5));
        Ok(lab.counters()?.since(&before).control().packets == 0)
    })
}

fn stations_are_read_often_only_while_data_flows() -> Result<()> {
    let lab = start(Topology::chain(2), Router::manetd())?;
    let id = lab.node(0).daemon_id().context("no daemon runs")?;
    let sleeps = || {
        for thread in std::fs::read_dir(format!("/proc/{id}/task"))? {
            let status = std::fs::read_to_string(thread?.path().join("status"))?;
            let mut lines = status.lines();
            if lines.next() == Some("Name:\tradio") {
                let count = lines.find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
                return Ok(count.context("no count")?.trim().parse::<u64>()?);
            }
        }
        anyhow::bail!("the daemon has no radio thread")
    };
    let wakes_in_a_second = || {
        let before = sleeps()?;
        std::thread::sleep(std::time::Duration::from_secs(1));
        anyhow::Ok(sleeps()? - before)
    };
    let flow = lab.flow(FlowSpec::new(0, 1, 20.0))?;
    wait_until("frequent readings", || Ok(wakes_in_a_second()? >= 30))?;
    flow.finish()?;
    wait_until("rare readings", || Ok(wakes_in_a_second()? <= 4))
}
