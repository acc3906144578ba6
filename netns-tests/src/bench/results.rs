//! The outcome of a whole run: raw, and as a table.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::process::Command;

use serde::Serialize;

use super::{Figure, Load, Plan, Sample, Scenario, Summary, Target};
use crate::{Router, program};

const OVERLOAD: f64 = 0.9;
/// What the dagger after a figure means.
pub(super) const OVERLOAD_NOTE: &str = "† The processors were over 90% busy during a repeat.";

/// One trial's outcome.
#[derive(Clone, Debug, Serialize)]
pub struct Run {
    /// The scenario's name.
    pub scenario: &'static str,
    /// The router's name.
    pub router: &'static str,
    /// `--seed` with this and `--repeats 1` runs it again.
    pub seed: u64,
    /// How long it took.
    pub seconds: f64,
    /// The share of all processors that was in use meanwhile, by anything.
    pub machine_busy: f64,
    /// What it measured.
    pub samples: BTreeMap<&'static str, Sample>,
    /// Why it didn't run.
    pub skipped: Option<String>,
    /// Why it failed.
    pub error: Option<String>,
}

impl Run {
    pub(super) fn show(&self, scenario: &Scenario) -> String {
        let figures = scenario.figures.iter().filter_map(|figure| {
            let sample = *self.samples.get(figure.name)?;
            Some(format!("{} {}", figure.name, figure.show(sample)))
        });
        let outcome = match (&self.error, &self.skipped) {
            (Some(error), _) => format!("FAILED: {error}"),
            (_, Some(reason)) => format!("skipped: {reason}"),
            _ => figures.collect::<Vec<_>>().join(", "),
        };
        let (router, seed, busy) = (self.router, self.seed, self.machine_busy * 100.0);
        format!(
            "{} on {router}, seed {seed}: {outcome} (machine {busy:.0}% busy)",
            self.scenario
        )
    }
}

/// What a router's repeats came to.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Cell {
    Measured(Sample),
    /// One failed repeat spoils the figure: leaving it out would flatter the router.
    Failed,
    Skipped,
    NotApplicable,
}

/// One figure for every router.
#[derive(Clone, Debug, Serialize)]
pub struct Row {
    /// The scenario's name.
    pub scenario: &'static str,
    /// The scenario's title.
    pub title: &'static str,
    /// What was measured.
    pub figure: Figure,
    pub(super) cells: BTreeMap<&'static str, Cell>,
    /// The routers whose figure may show the machine's limit rather than their own.
    pub overloaded: Vec<&'static str>,
    /// Whether manetd met the target, if it ran.
    pub met: Option<bool>,
}

impl Row {
    fn new(
        scenario: &Scenario,
        mut figure: Figure,
        routers: &[&'static str],
        runs: &[Run],
    ) -> Self {
        let cell = |router| {
            let ours = |run: &&Run| run.scenario == scenario.name && run.router == router;
            let runs: Vec<_> = runs.iter().filter(ours).collect();
            let samples = runs.iter().filter_map(|run| run.samples.get(figure.name));
            if runs.iter().any(|run| run.error.is_some()) {
                Cell::Failed
            } else if runs.iter().any(|run| run.skipped.is_some()) {
                Cell::Skipped
            } else {
                let sample = figure.sum_up(samples.copied().collect());
                sample.map_or(Cell::NotApplicable, Cell::Measured)
            }
        };
        let cells: BTreeMap<_, _> = routers.iter().map(|&r| (r, cell(r))).collect();
        // A scenario that runs alone is meant to use the processors.
        let busy = |run: &&Run| {
            run.scenario == scenario.name && run.skipped.is_none() && run.machine_busy > OVERLOAD
        };
        let busy = runs
            .iter()
            .filter(busy)
            .filter(|_| scenario.load != Load::Alone);
        let mut overloaded: Vec<_> = busy.map(|run| run.router).collect();
        overloaded.dedup();
        match (figure.rival).and_then(|(rival, factor)| Some((cells.get(rival)?, factor))) {
            Some((Cell::Measured(sample), factor)) => {
                let (Target::AtMost(limit) | Target::AtLeast(limit)) = &mut figure.target;
                *limit = factor * sample.value;
            }
            _ => figure.rival = None,
        }
        let met = match cells.get(Router::manetd().name()) {
            Some(&Cell::Measured(sample)) => Some(figure.target.is_met_by(sample)),
            Some(Cell::Failed) => Some(false),
            _ => None,
        };
        Self {
            scenario: scenario.name,
            title: scenario.title,
            figure,
            cells,
            overloaded,
            met,
        }
    }

    pub(super) fn show(&self, router: &str) -> String {
        match self.cells[router] {
            Cell::Measured(sample) if self.overloaded.contains(&router) => {
                self.figure.show(sample) + " †"
            }
            Cell::Measured(sample) => self.figure.show(sample),
            Cell::Failed => "failed".into(),
            Cell::Skipped => "skipped".into(),
            Cell::NotApplicable => "n/a".into(),
        }
    }
}

/// A whole run.
#[derive(Clone, Debug, Serialize)]
pub struct Results {
    /// The version of this format.
    pub format: u32,
    /// The processors and the kernel.
    pub machine: String,
    /// What each daemon calls itself.
    pub versions: Vec<String>,
    /// The routers, in the order of the table.
    pub routers: Vec<&'static str>,
    /// How often each router ran each scenario.
    pub repeats: u64,
    /// The first repeat's seed.
    pub seed: u64,
    /// The summed-up figures.
    pub rows: Vec<Row>,
    /// Every trial.
    pub runs: Vec<Run>,
}

impl Results {
    pub(super) fn new(plan: &Plan, mut runs: Vec<Run>) -> Self {
        runs.sort_by_key(|run| (run.scenario, run.router, run.seed));
        let routers: Vec<_> = plan.routers.iter().map(Router::name).collect();
        let mut rows = Vec::new();
        for scenario in &plan.scenarios {
            let figures = scenario.figures.iter();
            rows.extend(figures.map(|&figure| Row::new(scenario, figure, &routers, &runs)));
        }
        let mut versions: Vec<_> = plan.routers.iter().filter_map(version).collect();
        versions.dedup();
        Self {
            format: 1,
            machine: machine(),
            versions,
            routers,
            repeats: plan.repeats,
            seed: plan.seed,
            rows,
            runs,
        }
    }

    /// The table, with what it was measured on.
    pub fn markdown(&self) -> String {
        let (names, rule) = (self.routers.join(" | "), "--:|".repeat(self.routers.len()));
        let mut text =
            format!("| Scenario | Figure | {names} | Target | |\n|---|---|{rule}--:|---|\n");
        let mut above = "";
        for row in &self.rows {
            let title = if row.title == above { "" } else { row.title };
            above = row.title;
            let cells: Vec<_> = self.routers.iter().map(|r| row.show(r)).collect();
            let verdict = row
                .met
                .map_or("", |met| if met { "met" } else { "**missed**" });
            let summary = match row.figure.summary {
                Summary::Median => "median",
                Summary::Worst => "worst",
            };
            let (label, target) = (row.figure.label, row.figure.show_target());
            let cells = cells.join(" | ");
            writeln!(
                text,
                "| {title} | {label} ({summary}) | {cells} | {target} | {verdict} |"
            )
            .ok();
        }
        let (repeats, seed, versions) = (self.repeats, self.seed, self.versions.join(", "));
        writeln!(
            text,
            "\nRepeats: {repeats}, from seed {seed}. {}. {versions}.",
            self.machine
        )
        .ok();
        if self.rows.iter().any(|row| !row.overloaded.is_empty()) {
            writeln!(text, "\n{OVERLOAD_NOTE}").ok();
        }
        let remarks = self
            .runs
            .iter()
            .filter_map(|run| match (&run.error, &run.skipped) {
                (Some(error), _) => Some(format!(
                    "{} failed on {} with seed {}: {}",
                    run.scenario,
                    run.router,
                    run.seed,
                    error.lines().next().unwrap_or_default()
                )),
                (_, Some(reason)) => Some(format!("{} was skipped: {reason}", run.scenario)),
                _ => None,
            });
        let mut remarks: Vec<_> = remarks.collect();
        remarks.dedup();
        remarks
            .iter()
            .fold(text, |text, remark| format!("{text}\n- {remark}\n"))
    }
}

fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let info = read("/proc/cpuinfo");
    let model = info
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or(std::env::consts::ARCH, |(_, model)| model);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!(
        "{cores} cores of {model}, Linux {}",
        read("/proc/sys/kernel/osrelease").trim()
    )
}

fn version(router: &Router) -> Option<String> {
    let (path, flag, options) = match router {
        Router::Manetd {
            arguments, config, ..
        } => {
            let configured = config
                .iter()
                .map(|_| " with a configuration file".to_owned());
            let options = arguments
                .iter()
                .map(|word| format!(" {word}"))
                .chain(configured);
            (program("manetd").ok()?, "--version", options.collect())
        }
        Router::Babeld | Router::TunedBabeld => ("babeld".into(), "-V", String::new()),
        Router::Bird => ("bird".into(), "--version", String::new()),
        _ => return None,
    };
    let output = Command::new(path).arg(flag).output().ok()?;
    let text = String::from_utf8([output.stdout, output.stderr].concat()).ok()?;
    Some(format!("{}{options}", text.lines().next()?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::SCENARIOS;

    #[test]
    fn one_failed_repeat_misses_the_target() {
        let scenario = &SCENARIOS[0];
        let figure = scenario.figures[0];
        let sample = Sample {
            value: 0.0,
            cut_short: false,
        };
        let good = Run {
            scenario: scenario.name,
            router: "manetd",
            seed: 1,
            seconds: 1.0,
            machine_busy: 0.0,
            samples: [(figure.name, sample)].into(),
            skipped: None,
            error: None,
        };
        let (mut failed, mut skipped) = (good.clone(), good.clone());
        failed.error = Some("it crashed".into());
        skipped.skipped = Some("no file".into());
        let met = |runs: &[Run]| Row::new(scenario, figure, &["manetd"], runs).met;
        assert_eq!(met(&[good.clone(), good.clone()]), Some(true));
        assert_eq!(met(&[good, failed]), Some(false));
        assert_eq!(met(&[skipped]), None);
    }
}
