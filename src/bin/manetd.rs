//! The routing daemon.

use clap::Parser;

fn main() -> std::process::ExitCode {
    manetd::daemon::main(&manetd::config::Arguments::parse())
}
