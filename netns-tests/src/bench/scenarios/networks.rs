//! The cut over IPv6, across two interfaces and towards a gateway, and gateways that come and go.
//! They are for manetd alone.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::faults::{steady, strike, strike_at};
use super::record_control;
use crate::bench::Trial;
use crate::bench::trial::pause;
use crate::{
    Cable, FlowSpec, Internet, Lab, Link, NodeId, Router, TIMEOUT, Topology, wait_for, wait_until,
};

/// The node beside the ladder that plays the internet.
const SERVER: NodeId = 6;

/// Runs `work` on the ladder with IPv6 beside IPv4, less the links in `without`. No daemon runs yet.
fn on_the_ladder(
    trial: &mut Trial,
    nodes: usize,
    without: &[(NodeId, NodeId)],
    work: impl FnOnce(&mut Trial, &Lab) -> Result<()>,
) -> Result<()> {
    if !trial.router.is_manetd() {
        return Ok(());
    }
    let ladder = Topology::ladder();
    let links = ladder
        .links()
        .map(|(from, to, _)| (from.min(to), from.max(to)));
    let topology = Topology::new(nodes, links.filter(|link| !without.contains(link)));
    let lab = trial.lab(topology, trial.router)?.ipv6();
    trial.watch(&lab.build(trial.router.clone())?, work)
}

/// Starts the daemons of `nodes`, with `more` arguments.
fn start(lab: &Lab, nodes: &[NodeId], more: &str) -> Result<()> {
    let mut router = lab.router().clone();
    if let Router::Manetd { arguments, .. } = &mut router {
        arguments.extend(more.split_whitespace().map(str::to_owned));
    }
    (nodes.iter()).try_for_each(|&id| lab.node(id).start_daemon(&router))?;
    (nodes.iter()).try_for_each(|&id| lab.node(id).wait_for_daemon(&router))
}

fn wait_for_default_route(lab: &Lab, node: NodeId) -> Result<()> {
    wait_until("a default route", || {
        Ok(!lab.node(node).run("ip route show default")?.is_empty())
    })
}

pub fn cut_ipv6(trial: &mut Trial) -> Result<()> {
    on_the_ladder(trial, 6, &[], |trial, lab| {
        for node in lab.nodes() {
            node.run("ip -4 address flush dev wlan0")?;
        }
        start(lab, &[0, 1, 2, 3, 4, 5], "")?;
        let flow = steady(lab.flow(FlowSpec::new(0, 5, 100.0).to(lab.node(5).address6()))?)?;
        record_control(trial, lab, 8)?;
        strike(trial, lab, flow, 40, |path| lab.cut(path[1], path[2]))
    })
}

/// The middle link of each path is a cable, so every relay passes packets between two interfaces.
pub fn cut_cable(trial: &mut Trial) -> Result<()> {
    on_the_ladder(trial, 6, &[(1, 2), (3, 4)], |trial, lab| {
        for node in lab.nodes() {
            node.netns()
                .set_sysctls(&[("net/ipv6/conf/all/disable_ipv6", "1")])?;
        }
        let lay = |one: NodeId, other: NodeId| {
            let addresses = [one, other].map(|id| format!("10.77.9.{id}/16"));
            Cable::new(
                "eth0",
                [
                    (lab.node(one), &addresses[0]),
                    (lab.node(other), &addresses[1]),
                ],
            )
        };
        let cables = [lay(1, 2)?, lay(3, 4)?];
        start(lab, &[1, 2, 3, 4], "wlan0 eth0")?;
        start(lab, &[0, 5], "")?;
        let flow = steady(lab.flow(FlowSpec::new(0, 5, 100.0))?)?;
        let sent = || -> Result<u64> {
            let by_cable = cables[0].control_bytes()? + cables[1].control_bytes()?;
            Ok(lab.counters()?.control().bytes + by_cable)
        };
        let (before, started) = (sent()?, Instant::now());
        pause(8);
        let bytes = (sent()? - before) as f64;
        trial.record("control", bytes / started.elapsed().as_secs_f64() / 6.0);
        strike_at(trial, lab, flow, 40, || {
            let before = lab.counters()?;
            let carrying = wait_for("data to leave the source", TIMEOUT, || {
                let counted = lab.counters()?.since(&before);
                Ok([1, 3]
                    .iter()
                    .position(|&relay| counted.link(0, relay).packets > 0))
            });
            cables[carrying?].cut()
        })
    })
}

pub fn cut_gateway(trial: &mut Trial) -> Result<()> {
    on_the_ladder(trial, 7, &[], |trial, lab| {
        let _internet = Internet::new(lab, SERVER, &[5])?;
        start(lab, &[5], "--gateway")?;
        start(lab, &[0, 1, 2, 3, 4], "")?;
        wait_for_default_route(lab, 0)?;
        let flow = steady(lab.flow(FlowSpec::new(0, SERVER, 100.0).to(Internet::SERVER))?)?;
        // The hellos of the start, in the family that carries nothing, have yet to stop.
        pause(6);
        record_control(trial, lab, 8)?;
        strike(trial, lab, flow, 40, |path| lab.cut(path[1], path[2]))
    })
}

/// Repeats take turns: the gateway loses power, its uplink's carrier, or all that lies beyond that.
pub fn lost_gateway(trial: &mut Trial) -> Result<()> {
    on_the_ladder(trial, 7, &[], |trial, lab| {
        let internet = Internet::new(lab, SERVER, &[2, 5])?;
        let gateway = format!("--gateway --gateway-check {}", Internet::SERVER);
        start(lab, &[2], &gateway)?;
        start(lab, &[0, 1, 3, 4], "")?;
        wait_for_default_route(lab, 0)?;
        let flow = steady(lab.flow(FlowSpec::new(0, SERVER, 100.0).to(Internet::SERVER))?)?;
        start(lab, &[5], &gateway)?;
        pause(2);
        let turn = trial.seed % 3;
        strike_at(trial, lab, flow, 40, || match turn {
            0 => lab.power_off(2),
            1 => internet.uplink(0).unplug(),
            _ => internet.uplink(0).cut(),
        })
    })
}

pub fn late_node(trial: &mut Trial) -> Result<()> {
    on_the_ladder(trial, 7, &[], |trial, lab| {
        let _internet = Internet::new(lab, SERVER, &[5])?;
        start(lab, &[5], "--gateway")?;
        start(lab, &[1, 2, 3, 4], "")?;
        for near in [1, 3] {
            lab.set_link(0, near, Link::lossy(0.3))?;
        }
        std::thread::sleep(Duration::from_secs(12) + trial.jitter(8.0));
        let started = Instant::now();
        lab.node(0).start_daemon(lab.router())?;
        wait_for_default_route(lab, 0)?;
        trial.record("time", started.elapsed().as_secs_f64());
        pause(15);
        record_control(trial, lab, 16)
    })
}
