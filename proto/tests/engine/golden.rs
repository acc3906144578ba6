//! Golden traces: a change that only moves code must leave every action of these runs as it was.
//!
//! After a change of behaviour that is meant, `BLESS=1` records them anew. `SIM_TRACE=1` prints the
//! runs, for `diff` to show where two versions part.

use std::fmt::Write;

use manetd_proto::engine::Profile;

use crate::sim::havoc::havoc;

const RECORD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/engine/golden.txt");

#[test]
fn every_seed_does_what_it_did() {
    let mut traces = String::new();
    for seed in 0..24 {
        let default = havoc(seed, |_| Profile::Default.settings());
        let mixed = havoc(seed, |rng| rng.choice(Profile::ALL).unwrap().settings());
        writeln!(
            traces,
            "{seed} {:08x} {:08x}",
            default.digest(),
            mixed.digest()
        )
        .unwrap();
    }
    if std::env::var_os("BLESS").is_some() {
        std::fs::write(RECORD, &traces).unwrap();
    }
    assert_eq!(traces, std::fs::read_to_string(RECORD).unwrap());
}
