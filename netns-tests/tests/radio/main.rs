//! Tests on mac80211_hwsim. They share one guest where the host lacks the module.

mod closed;
mod diagnosis;
mod doctor;
mod join;
mod medium;
mod pi;
mod roaming;
mod signal;

use std::process::ExitCode;

use libtest_mimic::Arguments;
use netns_tests::radio::{self, Hwsim, Radios, Setup};
use netns_tests::{Builder, Lab, Topology};

/// The functions named, as tests.
#[macro_export]
macro_rules! tests {
    ($($test:ident),* $(,)?) => {
        vec![$({
            let module = module_path!().trim_start_matches("radio::");
            let name = format!("{module}::{}", stringify!($test));
            libtest_mimic::Trial::test(name, || Ok($test().map_err(|e| format!("{e:#}"))?))
        }),*]
    };
}

/// A lab on radios, and a handle on them.
fn on_radios(topology: Topology, setup: Setup) -> anyhow::Result<(Builder, Radios)> {
    let medium = Hwsim::new(setup)?;
    let radios = medium.radios();
    Ok((Lab::builder(topology).medium(medium), radios))
}

fn main() -> anyhow::Result<ExitCode> {
    if std::env::var_os("RADIO_TESTS_APART").is_some() {
        println!("skipped: the radio tests have a run of their own");
        return Ok(ExitCode::SUCCESS);
    }
    let mut arguments = Arguments::from_args();
    // Some tests change what is the whole kernel's, such as its regulatory domain.
    arguments.test_threads = Some(1);
    let groups = [
        medium::tests,
        signal::tests,
        join::tests,
        doctor::tests,
        pi::tests,
        roaming::tests,
        closed::tests,
    ];
    let tests: Vec<_> = groups.iter().flat_map(|group| group()).collect();
    if !arguments.list && tests.iter().any(|test| !arguments.is_filtered_out(test)) {
        radio::enter()?;
    }
    Ok(libtest_mimic::run(&arguments, tests).exit_code())
}
