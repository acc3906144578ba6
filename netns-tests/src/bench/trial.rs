//! One run of one scenario on one router.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::Result;

use super::{Plan, Sample};
use crate::medium::SharedAir;
use crate::radio::{Hwsim, Setup};
use crate::{Builder, FlowReport, Lab, NodeId, Router, Topology};

/// What a scenario is given, and where it leaves what it found.
pub struct Trial<'a> {
    /// The whole run's settings.
    pub plan: &'a Plan,
    /// The router under test.
    pub router: &'a Router,
    /// The same for every router, and one more with each repeat.
    pub seed: u64,
    /// Seeded with `seed`.
    pub random: fastrand::Rng,
    pub(super) air: Option<manetd_air::Settings>,
    pub(super) samples: BTreeMap<&'static str, Sample>,
    pub(super) skipped: Option<String>,
    pub(super) notes: String,
    /// Where a verbose run keeps this trial's files.
    pub(super) folder: Option<PathBuf>,
}

impl Trial<'_> {
    /// A lab for `router`, on the medium that the plan asks for.
    pub fn lab(&self, topology: Topology, router: &Router) -> Result<Builder> {
        let lab = Lab::builder(topology);
        if let Some(settings) = self.air {
            return Ok(lab.medium(SharedAir::new(settings, self.seed)));
        }
        Ok(match router {
            _ if !self.plan.radio => lab,
            Router::Mesh => lab.medium(Hwsim::new(Setup::Mesh)?),
            _ => lab.medium(Hwsim::new(Setup::Ibss)?),
        })
    }

    /// Runs `work` in a lab whose daemons are not yet started. Then keeps their logs, and fails
    /// if any of them has crashed.
    pub fn in_cold_lab(
        &mut self,
        topology: Topology,
        work: impl FnOnce(&mut Self, &Lab) -> Result<()>,
    ) -> Result<()> {
        let lab = self
            .lab(topology, self.router)?
            .build(self.router.clone())?;
        self.watch(&lab, work)
    }

    /// The same in a lab that the scenario has built.
    pub fn watch(
        &mut self,
        lab: &Lab,
        work: impl FnOnce(&mut Self, &Lab) -> Result<()>,
    ) -> Result<()> {
        let outcome = work(self, lab);
        if let Some(folder) = &self.folder {
            lab.save_logs(folder)?;
        }
        lab.check_daemons().and(outcome)
    }

    /// As [`Trial::in_cold_lab`], once the daemons have had time to learn the mesh.
    pub fn in_lab(
        &mut self,
        topology: Topology,
        work: impl FnOnce(&mut Self, &Lab) -> Result<()>,
    ) -> Result<()> {
        let factor = if topology.node_count() > 50 { 3 } else { 1 };
        self.in_cold_lab(topology, |trial, lab| {
            lab.start_routers()?;
            lab.wait_for_routers()?;
            pause(match trial.router {
                // Five hellos, and one full update.
                Router::Babeld | Router::Bird => 20 * factor,
                Router::TunedBabeld => 5,
                // Its link quality is an average over 64 messages, one a second.
                Router::Batman => 70,
                // Peers find each other by beacons, one a second.
                Router::Mesh => 5,
                // It times its links, which matters only where they differ.
                Router::Manetd { .. } if trial.air.is_some() => 5,
                _ => 1,
            });
            work(trial, lab)
        })
    }

    /// As [`Trial::in_lab`], on shared air.
    pub fn on_air(
        &mut self,
        settings: manetd_air::Settings,
        topology: Topology,
        work: impl FnOnce(&mut Self, &Lab) -> Result<()>,
    ) -> Result<()> {
        self.air = Some(settings);
        self.in_lab(topology, work)
    }

    /// Records the figure called `name`.
    pub fn record(&mut self, name: &'static str, value: f64) {
        self.record_bound(name, value, false);
    }

    /// Records a figure that is only a lower bound if the run was `cut_short`.
    pub fn record_bound(&mut self, name: &'static str, value: f64, cut_short: bool) {
        self.samples.insert(name, Sample { value, cut_short });
    }

    /// Reports that the scenario can't run, and why.
    pub fn skip(&mut self, reason: String) {
        self.skipped = Some(reason);
    }

    /// Adds a line to what a verbose run prints.
    pub fn note(&mut self, text: impl Display) {
        writeln!(self.notes, "{text}").ok();
    }

    /// Notes a flow's figures, and which of its packets were lost.
    pub fn note_flow(&mut self, lab: &Lab, ends: (NodeId, NodeId), report: &FlowReport) {
        let (source, sink) = (lab.address(ends.0), lab.address(ends.1));
        let start = clock(report.started);
        self.note(format_args!("{source} > {sink} from {start}: {report:#}"));
    }

    /// In a verbose run, keeps a file beside the daemons' logs.
    pub fn keep_file(&self, name: &str, text: impl FnOnce() -> String) -> Result<()> {
        if let Some(folder) = &self.folder {
            std::fs::write(folder.join(name), text())?;
        }
        Ok(())
    }

    /// A random time under `seconds`, to keep events out of step with the daemons' timers.
    pub fn jitter(&mut self, seconds: f64) -> Duration {
        Duration::from_secs_f64(self.random.f64() * seconds)
    }
}

/// Lets a scenario's time pass.
pub fn pause(seconds: u64) {
    std::thread::sleep(Duration::from_secs(seconds));
}

/// A past instant as the time of day in UTC, to find it in the daemons' logs.
pub fn clock(instant: Instant) -> String {
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    let time = now.saturating_sub(instant.elapsed());
    let (seconds, millis) = (time.as_secs(), time.subsec_millis());
    let (hour, minute) = (seconds / 3600 % 24, seconds / 60 % 60);
    format!("{hour:02}:{minute:02}:{:02}.{millis:03}", seconds % 60)
}

/// A path as addresses.
pub fn show_path(lab: &Lab, path: &[NodeId]) -> String {
    let addresses: Vec<_> = path.iter().map(|&n| lab.address(n).to_string()).collect();
    addresses.join(" ")
}
