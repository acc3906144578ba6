//! Running the trials, as many at once as leaves the processors mostly idle.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::{Load, Results, Run, Scenario, Trial};
use crate::Router;

/// Building a lab is a burst of work, so trials don't all start at one moment.
const STAGGER: Duration = Duration::from_millis(200);

/// What to run.
pub struct Plan {
    /// The scenarios, in the order of the table.
    pub scenarios: Vec<&'static Scenario>,
    /// The routers, in the order of the table.
    pub routers: Vec<Router>,
    /// How often each router runs each scenario.
    pub repeats: u64,
    /// The first repeat's seed.
    pub seed: u64,
    /// How many light trials run at once. A crowded one counts as several.
    pub jobs: usize,
    /// Whether the labs are on emulated radios.
    pub radio: bool,
    /// The NetJSON file of the Leipzig mesh.
    pub leipzig: Option<PathBuf>,
    /// An ns-2 movement file for the mobile scenario, in place of random waypoints.
    pub movement: Option<PathBuf>,
    /// Where to keep each trial's logs. With it, each trial's losses are printed too.
    pub logs: Option<PathBuf>,
}

struct Job<'a> {
    scenario: &'static Scenario,
    router: &'a Router,
    seed: u64,
}

impl Job<'_> {
    fn load(&self) -> Load {
        match (self.scenario.load, self.router) {
            (Load::DenseCrowd, Router::TunedBabeld) => Load::Alone,
            (Load::DenseCrowd, _) => Load::Crowd,
            (load, _) => load,
        }
    }

    /// How many light trials it counts as, by the processor time that it was seen to use.
    fn weight(&self, plan: &Plan) -> usize {
        let weight = match (self.load(), self.router) {
            (Load::Light, _) => 1,
            (Load::Crowd, Router::TunedBabeld) => 13,
            (Load::Crowd, Router::Manetd { .. }) => 8,
            (Load::Crowd | Load::DenseCrowd, _) => 3,
            (Load::Alone, _) => plan.jobs,
        };
        weight.min(plan.jobs)
    }

    fn run(&self, plan: &Plan) -> (Run, String) {
        let (scenario, router, seed) = (self.scenario.name, self.router.name(), self.seed);
        let name = format!("{scenario}-{router}-{seed}");
        let mut trial = Trial {
            plan,
            router: self.router,
            seed,
            random: fastrand::Rng::with_seed(seed),
            air: None,
            samples: BTreeMap::new(),
            skipped: None,
            notes: String::new(),
            folder: plan.logs.as_ref().map(|logs| logs.join(name)),
        };
        let (started, before) = (Instant::now(), processor_ticks());
        let work = std::panic::AssertUnwindSafe(|| {
            if let Some(folder) = &trial.folder {
                fs::create_dir_all(folder)?;
            }
            (self.scenario.run)(&mut trial)?;
            trial.keep_file("notes.txt", || trial.notes.clone())
        });
        let outcome = std::panic::catch_unwind(work);
        let outcome = outcome.unwrap_or_else(|_| Err(anyhow::anyhow!("the scenario panicked")));
        let after = processor_ticks();
        let busy = after.0.saturating_sub(before.0) as f64;
        let run = Run {
            scenario,
            router,
            seed,
            seconds: started.elapsed().as_secs_f64(),
            machine_busy: busy / after.1.saturating_sub(before.1).max(1) as f64,
            samples: trial.samples,
            skipped: trial.skipped,
            error: outcome.err().map(|error| format!("{error:#}")),
        };
        (run, trial.notes)
    }
}

/// The busy and the total ticks of all processors.
fn processor_ticks() -> (u64, u64) {
    let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
    let ticks = stat.split_whitespace().skip(1).take(8);
    let ticks: Vec<u64> = ticks.filter_map(|word| word.parse().ok()).collect();
    let (total, idle): (u64, u64) = (ticks.iter().sum(), ticks.iter().skip(3).take(2).sum());
    (total - idle, total)
}

/// Runs `plan`, reporting each trial on standard error as it ends.
pub fn run(plan: &Plan) -> Results {
    // Repeats are outermost, so that a disturbance can't fall on all runs of one figure.
    let mut waiting = Vec::new();
    for seed in (0..plan.repeats).map(|repeat| plan.seed.wrapping_add(repeat)) {
        for &scenario in &plan.scenarios {
            waiting.extend(plan.routers.iter().map(|router| Job {
                scenario,
                router,
                seed,
            }));
        }
    }
    waiting.sort_by_key(|job| job.load());
    let (total, mut runs) = (waiting.len(), Vec::new());
    let (sender, ended) = mpsc::channel();
    std::thread::scope(|scope| {
        let (mut free, mut load) = (plan.jobs, Load::Light);
        while runs.len() < total {
            if let Some(first) = waiting.first().filter(|_| free == plan.jobs) {
                load = first.load();
            }
            let next = waiting.iter().position(|job| job.load() == load);
            if let Some(next) = next.filter(|&next| waiting[next].weight(plan) <= free) {
                let (job, sender) = (waiting.remove(next), sender.clone());
                free -= job.weight(plan);
                scope.spawn(move || sender.send((job.run(plan), job)).ok());
                std::thread::sleep(STAGGER);
            } else if let Ok(((run, notes), job)) = ended.recv() {
                free += job.weight(plan);
                eprintln!("[{}/{total}] {}", runs.len() + 1, run.show(job.scenario));
                if plan.logs.is_some() {
                    notes.lines().for_each(|line| eprintln!("    {line}"));
                }
                runs.push(run);
            }
        }
    });
    Results::new(plan, runs)
}
