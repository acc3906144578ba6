//! This tree's programs beside those of each release in `tests/compatibility/releases`.

mod mesh;
mod settings;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

use netns_tests::{KeyFile, program, run};

/// The folder of each release, with its programs and its `source`.
fn releases() -> impl Iterator<Item = PathBuf> {
    let lines = include_str!("../../../tests/compatibility/releases").lines();
    let commits = lines.filter_map(|line| line.split_whitespace().next());
    commits.filter(|it| !it.starts_with('#')).map(|commit| {
        let target = Path::new(env!("CARGO_TARGET_TMPDIR"));
        let folder = target.with_file_name("releases").join(commit);
        let advice = "tests/compatibility/build-releases builds it from the history in git";
        assert!(folder.is_dir(), "release {commit} is missing: {advice}");
        folder
    })
}

/// What a program of `release`, or else of this tree, prints.
fn output(release: Option<&Path>, line: &str) -> anyhow::Result<String> {
    let (name, arguments) = line.split_once(' ').unwrap();
    let path = release.map_or_else(|| program(name), |it| Ok(it.join(name)))?;
    run(Command::new(path).args(arguments.split_whitespace()))
}

/// A key file as the release writes it.
fn key_of(release: &Path) -> KeyFile {
    let key = KeyFile::generate().unwrap();
    let mut manetctl = Command::new(release.join("manetctl"));
    let keygen = manetctl
        .arg("keygen")
        .stdout(File::create(key.path()).unwrap());
    assert!(keygen.status().unwrap().success());
    key
}

/// The commands in the help of the release's `manetctl`.
fn commands(release: &Path) -> Vec<String> {
    let help = output(Some(release), "manetctl -h").unwrap();
    let lines = help.split_once("Commands:\n").unwrap().1.lines();
    let names = lines.map_while(|line| line.split_whitespace().next());
    names.filter(|&it| it != "help").map(Into::into).collect()
}
