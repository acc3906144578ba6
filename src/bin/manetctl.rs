//! Asks the daemon of this network namespace what it is doing.

use clap::Parser;

fn main() -> std::process::ExitCode {
    manetd::control::main(&manetd::control::Arguments::parse())
}
