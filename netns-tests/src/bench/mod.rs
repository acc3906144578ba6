//! The benchmark: each scenario on each router, several times, in one run.
//!
//! `docs/benchmarks.md` gives the method.

mod chart;
mod figure;
mod headline;
mod results;
mod runner;
mod scenarios;
mod trial;

pub use chart::chart;
pub use figure::{Figure, Sample, Summary, Target, Unit};
pub use headline::headline;
pub use results::{Results, Row, Run};
pub use runner::{Plan, run};
pub use scenarios::{AIR_SCENARIOS, RADIO_SCENARIOS, SCENARIOS};
pub use trial::Trial;

/// Something that happens to a mesh, and what is measured.
pub struct Scenario {
    /// Its name on the command line.
    pub name: &'static str,
    /// Its name in tables.
    pub title: &'static str,
    /// What it may share the machine with.
    pub load: Load,
    /// What it measures.
    pub figures: &'static [Figure],
    /// Runs it once, recording its figures in the trial.
    pub run: fn(&mut Trial) -> anyhow::Result<()>,
}

/// What a scenario asks of the processors. Light trials run first, then crowds, then the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Load {
    /// A few daemons that mostly wait.
    Light,
    /// Dozens of busy daemons.
    Crowd,
    /// A crowd in which tuned babeld fills the processors, and so runs alone.
    DenseCrowd,
    /// The figure depends on the processor, so nothing else runs.
    Alone,
}
