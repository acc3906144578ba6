//! `lab soak`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use netns_tests::soak::{self, Plan};
use netns_tests::{KeyFile, Lab, Router, Topology};

#[derive(Args)]
pub struct SoakOptions {
    /// How long the faults go on
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u64).range(1..=1440))]
    minutes: u64,
    /// A shape or a NetJSON file, as for `lab up`
    #[arg(long, default_value = "grid:6x5")]
    topology: String,
    /// Packets a second in each of the six flows
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..=1000))]
    rate: u16,
    /// Decides the faults and the flows
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Use no key
    #[arg(long)]
    open: bool,
    /// The folder for the daemons' logs
    #[arg(long, default_value = "target/soak", value_name = "FOLDER")]
    out: PathBuf,
}

pub fn run(options: &SoakOptions) -> Result<()> {
    let key = KeyFile::generate()?;
    let router = match options.open {
        true => Router::manetd(),
        false => key.router(),
    };
    let lab = Lab::start(Topology::parse(&options.topology)?, router)?;
    let plan = Plan {
        length: Duration::from_secs(options.minutes * 60),
        rate: options.rate.into(),
        seed: options.seed,
    };
    let outcome = soak::run(&lab, plan);
    lab.save_logs(&options.out)?;
    outcome.with_context(|| format!("the logs are in {}", options.out.display()))
}
