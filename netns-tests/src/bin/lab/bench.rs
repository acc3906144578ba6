//! `lab bench`.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Args;
use netns_tests::bench::{self, AIR_SCENARIOS, Plan, RADIO_SCENARIOS, Row, SCENARIOS, Scenario};
use netns_tests::{Router, program, radio};

use crate::options::ManetdOptions;

#[derive(Args)]
pub struct BenchOptions {
    /// Scenarios to run, parted by commas [default: all]
    #[arg(long, value_delimiter = ',', value_parser = parse_scenario)]
    scenario: Vec<usize>,
    /// Use emulated radios, in QEMU if this kernel has no mac80211_hwsim. The default scenarios
    /// are then the radio ones, and the default peers 802.11s, batman-adv and babeld
    #[arg(long)]
    radio: bool,
    /// Run the scenarios on shared air, one at a time, beside static routes and babeld
    #[arg(long, conflicts_with = "radio")]
    air: bool,
    /// Routers to run them on; `static` is one too
    #[arg(long, value_delimiter = ',', value_parser = Router::parse, default_value = "manetd,babeld,babeld-tuned,bird", default_value_if("radio", "true", "manetd,802.11s,batman-adv,babeld"), default_value_if("air", "true", "manetd,static,babeld,babeld-tuned"))]
    router: Vec<Router>,
    /// How often to run each
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=1000))]
    repeats: u64,
    /// The first repeat's seed; each repeat adds one
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many light trials run at once [default: 24 for each processor, at most 96]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: Option<u16>,
    /// The NetJSON file of the Leipzig mesh; without it that scenario is skipped
    #[arg(long, env = "LEIPZIG", value_name = "FILE")]
    leipzig: Option<PathBuf>,
    /// An ns-2 movement file for the mobile scenario, in place of random waypoints
    #[arg(long, value_name = "FILE")]
    movement: Option<PathBuf>,
    /// The folder for results.md, results.json, chart.svg and headline.svg
    #[arg(long, default_value = "target/bench", value_name = "FOLDER")]
    out: PathBuf,
    /// Print which packets were lost and when, and keep the daemons' logs in FOLDER/logs
    #[arg(long, short)]
    verbose: bool,
    #[command(flatten)]
    manetd: ManetdOptions,
}

fn every_scenario() -> impl Iterator<Item = &'static Scenario> {
    SCENARIOS.iter().chain(AIR_SCENARIOS).chain(RADIO_SCENARIOS)
}

fn parse_scenario(name: &str) -> Result<usize> {
    // Memory is measured in the idle grid.
    let name = if name == "memory" { "idle" } else { name };
    let names: Vec<_> = every_scenario().map(|scenario| scenario.name).collect();
    let found = names.iter().position(|known| *known == name);
    found.with_context(|| format!("the scenarios are {}", names.join(", ")))
}

impl BenchOptions {
    fn plan(&self) -> Result<Plan> {
        let mut routers = Vec::new();
        for mut router in self.router.iter().cloned() {
            if router.is_manetd() {
                program("manetd")?;
                let configured = self.manetd.router()?;
                router = if router.is_closed() {
                    configured.closed()
                } else {
                    configured
                };
            }
            if !routers.contains(&router) {
                routers.push(router);
            }
        }
        let needs_radio = |index: usize| index >= SCENARIOS.len() + AIR_SCENARIOS.len();
        let is_on_air = |index: usize| index >= SCENARIOS.len() && !needs_radio(index);
        ensure!(
            self.radio || !self.scenario.iter().copied().any(needs_radio),
            "that scenario needs radios: add --radio"
        );
        let chosen = |(index, scenario): (usize, &'static Scenario)| {
            let by_default = self.scenario.is_empty()
                && (needs_radio(index), is_on_air(index)) == (self.radio, self.air);
            (by_default || self.scenario.contains(&index)).then_some(scenario)
        };
        // Each lab holds dozens of descriptors, so the number stays bounded on large machines.
        let processors = std::thread::available_parallelism()?.get().min(4);
        Ok(Plan {
            scenarios: every_scenario().enumerate().filter_map(chosen).collect(),
            routers,
            repeats: self.repeats,
            seed: self.seed,
            jobs: self
                .jobs
                .map_or(if self.radio { 1 } else { 24 * processors }, usize::from),
            radio: self.radio,
            leipzig: self.leipzig.clone(),
            movement: self.movement.clone(),
            logs: self.verbose.then(|| self.out.join("logs")),
        })
    }
}

/// A missed target is a result; only a trial that could not be finished is a failure.
pub fn run(options: &BenchOptions) -> Result<ExitCode> {
    let (plan, out) = (options.plan()?, &options.out);
    fs::create_dir_all(out).with_context(|| format!("cannot make {}", out.display()))?;
    if plan.radio {
        let inputs = [&plan.leipzig, &plan.movement, &options.manetd.config];
        let inputs = inputs.into_iter().flatten().filter(|path| path.exists());
        radio::enter_with(&inputs.cloned().collect::<Vec<_>>(), Some(out))?;
    }
    let results = bench::run(&plan);
    println!("\n{}", results.markdown());
    let all: Vec<&Row> = results.rows.iter().collect();
    for (name, text) in [
        ("results.md", results.markdown()),
        (
            "results.json",
            serde_json::to_string_pretty(&results)? + "\n",
        ),
        ("chart.svg", bench::chart(&all, &results.routers)?),
        ("headline.svg", bench::headline(&all, &results.routers)?),
    ] {
        let path = out.join(name);
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }
    eprintln!(
        "The table, the raw figures and the charts are in {}.",
        out.display()
    );
    let failed = results.runs.iter().any(|run| run.error.is_some());
    Ok(if failed {
        ExitCode::FAILURE
    } else {
        ExitCode::SUCCESS
    })
}
