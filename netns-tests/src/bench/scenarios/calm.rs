//! Scenarios in which nothing breaks.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::{finish_all, record_control};
use crate::bench::Trial;
use crate::bench::trial::{clock, pause};
use crate::{FlowSpec, Lab, Router, Topology, wait_for};

/// Waits until every node has a route to `sink`, if the router makes routes unasked.
fn wait_for_proactive_routes(lab: &Lab, sink: usize) -> Result<()> {
    if lab.router().is_babel() {
        for node in lab.nodes().iter().filter(|node| node.id() != sink) {
            wait_for("the routes to spread", Duration::from_secs(90), || {
                Ok(node.next_hops(lab.address(sink))?.pop())
            })?;
        }
    }
    Ok(())
}

pub fn cold_start(trial: &mut Trial) -> Result<()> {
    trial.in_cold_lab(Topology::chain(6), |trial, lab| {
        let flow = lab.flow(FlowSpec::new(0, 5, 200.0))?;
        let started = Instant::now();
        lab.start_routers()?;
        trial.note(format_args!(
            "six daemons started from {} in {:.0?}",
            clock(started),
            started.elapsed()
        ));
        let waited = flow.wait_for_delivery(1);
        let report = flow.report();
        let first = report.packets.iter().filter_map(|p| p.arrived).min();
        let end = first.map_or_else(Instant::now, |first| report.started + first);
        trial.record_bound("time", (end - started).as_secs_f64(), waited.is_err());
        Ok(())
    })
}

pub fn first_packet(trial: &mut Trial) -> Result<()> {
    trial.in_lab(Topology::chain(6), |trial, lab| {
        wait_for_proactive_routes(lab, 5)?;
        pause(15);
        let spec = FlowSpec {
            linger: Duration::from_secs(10),
            ..FlowSpec::new(0, 5, 1.0).count(1)
        };
        let report = finish_all(trial, lab, vec![lab.flow(spec)?])?.remove(0);
        let delay = report
            .packets
            .first()
            .context("no packet was sent")?
            .delay();
        let millis = 1000.0 * delay.unwrap_or(spec.linger).as_secs_f64();
        trial.record_bound("delay", millis, delay.is_none());
        trial.record("lost", report.lost() as f64);
        Ok(())
    })
}

pub fn idle(trial: &mut Trial) -> Result<()> {
    trial.in_lab(Topology::grid(5, 5), |trial, lab| {
        wait_for_proactive_routes(lab, 24)?;
        // A daemon that never worked would be silent too.
        let flow = lab.flow(FlowSpec::new(0, 24, 20.0))?;
        flow.wait_for_delivery(40)?;
        drop(flow);
        pause(15);
        record_control(trial, lab, 16)?;
        let daemons = lab.nodes().iter().filter(|node| node.daemon_id().is_some());
        let sizes = daemons.map(|node| node.resident_bytes());
        if let Some(largest) = sizes.collect::<Result<Vec<_>>>()?.into_iter().max() {
            trial.record("memory", largest as f64 / 1e6);
        }
        Ok(())
    })
}

pub fn spread(trial: &mut Trial) -> Result<()> {
    trial.in_lab(Topology::ladder(), |trial, lab| {
        wait_for_proactive_routes(lab, 5)?;
        let flows = (0..64).map(|_| lab.flow(FlowSpec::new(0, 5, 2.0).delay(trial.jitter(0.5))));
        let _flows = flows.collect::<Result<Vec<_>>>()?;
        pause(3);
        let before = lab.counters()?;
        pause(5);
        let counted = lab.counters()?.since(&before);
        let (upper, lower) = (counted.link(2, 5).packets, counted.link(4, 5).packets);
        trial.record(
            "share",
            100.0 * upper.min(lower) as f64 / (upper + lower).max(1) as f64,
        );
        trial.record(
            "next_hops",
            lab.node(0).next_hops(lab.address(5))?.len() as f64,
        );
        trial.note(format_args!("{upper} and {lower} packets"));
        trial.note(lab.node(0).run("ip route show 10.77.0.6")?.trim_end());
        Ok(())
    })
}

pub fn bulk(trial: &mut Trial) -> Result<()> {
    trial.in_cold_lab(Topology::chain(4), |trial, lab| {
        lab.start_routers()?;
        lab.wait_for_routers()?;
        wait_for_proactive_routes(lab, 0)?;
        wait_for_proactive_routes(lab, 3)?;
        let plain = trial.lab(Topology::chain(4), &Router::Static)?;
        let plain = plain.start(Router::Static)?;
        // In this order a steady drift in the machine's speed falls on both alike.
        let mut rates = [0.0; 2];
        for side in [0, 1, 1, 0, 1, 0, 0, 1] {
            let transfer = [&plain, lab][side].transfer(0, 3, None)?;
            pause(1);
            let report = transfer.finish()?;
            rates[side] += report.bytes as f64 * 8e-9 / report.elapsed.as_secs_f64() / 4.0;
        }
        let [fixed, routed] = rates;
        trial.note(format_args!(
            "{routed:.2} Gbit/s, and {fixed:.2} on static routes"
        ));
        trial.record("throughput", 100.0 * routed / fixed);
        Ok(())
    })
}
