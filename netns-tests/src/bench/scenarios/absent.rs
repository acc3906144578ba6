//! Scenarios in which traffic goes to nodes that are switched off.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{finish_all, percent_delivered};
use crate::bench::Trial;
use crate::bench::trial::pause;
use crate::{Flow, FlowSpec, Link, Topology};

/// A node polls 30 peers, which leave. Its call's only path then breaks as another appears.
pub fn peers(trial: &mut Trial) -> Result<()> {
    let peers = 5..35;
    let beyond = peers.clone().map(|peer| (4, peer));
    let links = [(0, 1), (1, 2), (2, 3), (3, 4)].into_iter().chain(beyond);
    trial.in_lab(Topology::new(peers.end, links), |trial, lab| {
        let poll = |peer| lab.flow(FlowSpec::new(0, peer, 1.0).delay(trial.jitter(1.0)));
        let _polls = peers.clone().map(poll).collect::<Result<Vec<_>>>()?;
        let call = lab.flow(FlowSpec::call(0, 3))?;
        pause(4);
        peers.clone().try_for_each(|peer| lab.cut(4, peer))?;
        std::thread::sleep(Duration::from_secs(1) + trial.jitter(10.0));
        let start = Instant::now() - Duration::from_millis(200);
        lab.set_link(1, 4, Link::CLEAN)?;
        lab.cut(1, 2)?;
        pause(if trial.router.is_manetd() { 12 } else { 30 });
        let report = finish_all(trial, lab, vec![call])?.remove(0).since(start);
        let is_out = report.packets.last().is_some_and(|it| it.arrived.is_none());
        trial.record_bound("gap", report.longest_gap().as_secs_f64(), is_out);
        Ok(())
    })
}

/// A stream goes to a node that is off, and meanwhile one packet to each of seven that aren't.
pub fn sink(trial: &mut Trial) -> Result<()> {
    trial.in_lab(Topology::chain(9), |trial, lab| {
        lab.power_off(8)?;
        let large = |sink, rate| FlowSpec {
            bytes: 1400,
            ..FlowSpec::new(0, sink, rate)
        };
        let _stream = lab.flow(large(8, 500.0))?;
        let first = |sink: usize| {
            let delay = Duration::from_secs(1 + sink as u64) + trial.jitter(1.0);
            lab.flow(large(sink, 1.0).count(1).delay(delay))
        };
        let firsts = (1..8).map(first).collect::<Result<Vec<Flow>>>()?;
        let reports = finish_all(trial, lab, firsts)?;
        trial.record("delivery", percent_delivered(&reports));
        Ok(())
    })
}
