//! `lab`: a mesh of network namespaces to try things in.

mod bench;
mod cast;
mod demo;
mod holder;
mod options;
mod remote;
mod soak;

use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::{Parser, Subcommand};

use options::{LinkOptions, UpOptions};

/// Runs routing daemons in network namespaces, on one shared medium.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// Which lab to work on, when several are up
    #[arg(long, global = true, env = "LAB", default_value = "default", value_parser = holder::parse_name)]
    lab: String,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a lab, and leave it running
    Up(UpOptions),
    /// List the nodes and whom each is heard by
    Status,
    /// Open a shell on a node
    Shell {
        /// A node's name or address
        node: String,
    },
    /// Run a program on a node
    Exec {
        /// A node's name or address
        node: String,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<String>,
    },
    /// Make, change or cut a link; with no option it becomes clean
    Link(LinkOptions),
    /// Put a node on a battery, or change its charge
    Charge {
        /// A node's name or address
        node: String,
        /// What is left, as 0.1 or 10%
        #[arg(value_parser = options::parse_share)]
        share: f64,
    },
    /// Take a phone to another node's hotspot
    Move {
        /// The phone's name
        phone: String,
        /// A node's name or address
        node: String,
    },
    /// Print the log of a node's daemon
    Log {
        /// A node's name or address
        node: String,
    },
    /// End a lab and every process in it
    Down,
    /// Show a call across a small mesh, and cut a link under it
    Demo,
    /// Measure manetd beside babeld and BIRD
    Bench(bench::BenchOptions),
    /// Lay random faults on a mesh for a long time; look for crashes, loops and growth
    Soak(soak::SoakOptions),
}

fn run(Arguments { lab, command }: Arguments) -> Result<ExitCode> {
    ensure!(
        nix::unistd::geteuid().is_root(),
        "network namespaces need root: run this with sudo"
    );
    match command {
        Command::Up(options) if options.foreground => holder::hold(&lab, &options)?,
        Command::Up(_) => return remote::up(&lab),
        Command::Status => remote::status(&lab)?,
        Command::Shell { node } => return remote::shell(&lab, &node),
        Command::Exec { node, command } => return remote::exec(&lab, &node, &command),
        Command::Link(options) => remote::link(&lab, options)?,
        Command::Charge { node, share } => remote::charge(&lab, node, share)?,
        Command::Move { phone, node } => remote::move_phone(&lab, phone, node)?,
        Command::Log { node } => remote::log(&lab, &node)?,
        Command::Bench(options) => return bench::run(&options),
        Command::Soak(options) => soak::run(&options)?,
        Command::Demo => demo::run()?,
        Command::Down => remote::down(&lab)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    run(Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("lab: {error:#}");
        ExitCode::FAILURE
    })
}
