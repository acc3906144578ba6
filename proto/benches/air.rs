//! Runs the shared-air scenarios in simulated time, and prints each figure over the seeds.
//!
//! The arguments are scenarios, profiles and `static`. `SEEDS=20` takes more seeds than 5.

#[path = "../tests/air/scenarios.rs"]
mod scenarios;
#[path = "../tests/sim/mod.rs"]
mod sim;

use std::collections::BTreeSet;
use std::process::ExitCode;

use manetd_proto::engine::Profile;
use scenarios::{Figures, SCENARIOS};
use sim::Router;

fn main() -> ExitCode {
    let (mut chosen, mut routers) = (Vec::new(), Vec::new());
    let every: Vec<_> = SCENARIOS.iter().map(|&(name, _)| name.to_owned()).collect();
    // Cargo adds `--bench`.
    for word in std::env::args().skip(1).filter(|word| word != "--bench") {
        match word.parse::<Profile>() {
            Ok(_) => routers.push(word),
            Err(_) if word == "static" => routers.push(word),
            Err(_) if every.contains(&word) => chosen.push(word),
            Err(error) => {
                eprintln!("{error}\nThe scenarios are {}.", every.join(", "));
                return ExitCode::FAILURE;
            }
        }
    }
    if routers.is_empty() {
        routers = vec!["static".into(), "default".into()];
    }
    for scenario in if chosen.is_empty() { every } else { chosen } {
        for name in &routers {
            let manetd = |profile: Profile| Router::Manetd(profile.settings().into());
            let router = name.parse().map_or(Router::Static, manetd);
            let run = |seed| scenarios::run(&scenario, &router, seed);
            let runs: Vec<_> = std::thread::scope(|scope| {
                let start = |seed| scope.spawn(move || run(seed));
                let threads: Vec<_> = sim::seeds(5).map(start).collect();
                threads.into_iter().map(|it| it.join().unwrap()).collect()
            });
            println!("{scenario}, {name}: {}", summary(&runs));
        }
    }
    ExitCode::SUCCESS
}

/// Each figure's median and range, and then the mean air of each kind of message.
fn summary(runs: &[Figures]) -> String {
    let (mut figures, mut accounts) = (Vec::new(), Vec::new());
    for name in runs.iter().flat_map(Figures::keys).collect::<BTreeSet<_>>() {
        let value = |run: &Figures| run.get(name).copied().unwrap_or_default();
        let mut values: Vec<_> = runs.iter().map(value).collect();
        values.sort_by(f64::total_cmp);
        let [least, median, most] = [0, runs.len() / 2, runs.len() - 1].map(|at| values[at]);
        if let Some(account) = name.strip_prefix("air: ") {
            let mean = values.iter().sum::<f64>() / runs.len() as f64;
            accounts.push(format!("{account} {mean:.3}"));
        } else {
            let digits = match name.as_str() {
                "air" => 3,
                "in time" | "delivered" | "Mbit/s" => 1,
                _ => 0,
            };
            figures.push(match least == most {
                true => format!("{name} {median:.digits$}"),
                false => format!("{name} {median:.digits$} ({least:.digits$} to {most:.digits$})"),
            });
        }
    }
    format!("{}\n    air: {}", figures.join(", "), accounts.join(", "))
}
