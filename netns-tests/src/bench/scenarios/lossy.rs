//! Scenarios with links that half work.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{finish_all, percent_delivered};
use crate::bench::Trial;
use crate::bench::trial::{clock, pause, show_path};
use crate::{Change, FlowSpec, Lab, Link, Topology, wait_for};

pub fn one_way(trial: &mut Trial) -> Result<()> {
    // Repeats take each direction of each short link in turn.
    let (from, to) = [(0, 1), (1, 0), (1, 4), (4, 1)][(trial.seed % 4) as usize];
    let topology = Topology::short_and_long().with(&[Change {
        from,
        to,
        link: None,
    }]);
    trial.in_lab(topology, |trial, lab| {
        trial.note(format_args!(
            "{} doesn't hear {}",
            lab.address(to),
            lab.address(from)
        ));
        let flow = |source, sink| lab.flow(FlowSpec::new(source, sink, 50.0).count(500));
        let reports = finish_all(trial, lab, vec![flow(0, 4)?, flow(4, 0)?])?;
        trial.record("delivery", percent_delivered(&reports));
        Ok(())
    })
}

pub fn grey_link(trial: &mut Trial) -> Result<()> {
    trial.in_lab(Topology::short_and_long(), |trial, lab| {
        // Babel may cling to the long path for a while, and a new flow has a new hash.
        let (flow, path) = wait_for(
            "data to take the short path",
            Duration::from_secs(120),
            || {
                let flow = lab.flow(FlowSpec::new(0, 4, 100.0))?;
                flow.wait_for_delivery(200)?;
                let path = lab.data_path(0, 4)?;
                Ok((path.len() == 3).then_some((flow, path)))
            },
        )?;
        let hop = (trial.seed % 2) as usize;
        lab.set_link(path[hop], path[hop + 1], Link::grey(400, 0.5))?;
        let struck = Instant::now();
        let (hop, path) = (hop + 1, show_path(lab, &path));
        trial.note(format_args!(
            "hop {hop} of {path} turned grey at {}",
            clock(struck)
        ));
        pause(20);
        let report = flow.finish()?;
        trial.note_flow(lab, (0, 4), &report);
        let counted = report.since(struck + Duration::from_secs(5));
        trial.record("delivery", percent_delivered(&[counted]));
        Ok(())
    })
}

pub fn steady_loss(trial: &mut Trial) -> Result<()> {
    trial.in_lab(
        Topology::ladder().with_every_link(Link::lossy(0.3)),
        |trial, lab| {
            let flow = lab.flow(FlowSpec::new(0, 5, 100.0))?;
            flow.wait_for_delivery(200)?;
            let (before, started) = (searches(lab)?, Instant::now());
            pause(60);
            if let Some((before, after)) = before.zip(searches(lab)?) {
                trial.record("searches", after.saturating_sub(before) as f64);
            }
            let report = flow.finish()?;
            trial.note_flow(lab, (0, 5), &report);
            trial.record("delivery", percent_delivered(&[report.since(started)]));
            Ok(())
        },
    )
}

fn searches(lab: &Lab) -> Result<Option<u64>> {
    lab.router().is_manetd().then(|| lab.searches()).transpose()
}
