//! Options, configuration files and stored files.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use netns_tests::{Lab, Signal, Topology};

use crate::{commands, key_of, output, releases};

/// Between them they give every option of manetd a value that isn't its default.
const COMMAND_LINES: [&str; 2] = [
    "--profile aomdv --name van --no-resolver --wait --log-level debug --join field --freq 5180 \
     --width 40 --join-mode 802.11s --address 10.9.0.1/16 --metrics-listen 127.0.0.1:9654 \
     --gpsd localhost:2947 --power-supply /run --multicast 224.0.0.251,ff02::fb wlan0 eth0",
    "--position -33.5,70.25 --announce 10.78.0.0/24 --accept default --accept 10.0.0.0/8 \
     --gateway --gateway-check 192.0.2.1 --no-masquerade --dns 192.0.2.53",
];

/// The options in a help text, and the values that it lists for them.
fn options(help: &str) -> BTreeSet<&str> {
    let lists = help.split("[possible values: ").skip(1);
    let values = lists.flat_map(|it| it.split(']').next().unwrap().split(", "));
    let starts = help
        .lines()
        .map(|line| line.split([' ', ',']).filter(|it| !it.is_empty()));
    let flags = starts.flat_map(|words| words.take_while(|it| it.starts_with('-')));
    flags.chain(values).collect()
}

/// Requires that `arguments` set what they did. Returns all the settings, as the release prints them.
fn means_the_same(release: &Path, arguments: &str) -> String {
    let line = format!("manetd --check {arguments}");
    let [old, new] = [Some(release), None].map(|it| output(it, &line).unwrap());
    let defaults = output(Some(release), "manetd --check").unwrap();
    for setting in old.lines() {
        // A default may be tuned, but its key must stay.
        let is_default = defaults.lines().any(|it| it == setting);
        let key = setting.split_inclusive('=').next().unwrap();
        let is_kept = |it: &str| it == setting || (is_default && it.starts_with(key));
        assert!(new.lines().any(is_kept), "`{line}` lost {setting}:\n{new}");
    }
    old
}

#[test]
fn every_option_is_still_offered() {
    for release in releases() {
        let commands = commands(&release).into_iter();
        let programs = ["manetd".to_owned(), "manetctl".to_owned()];
        for start in commands.map(|it| format!("manetctl {it}")).chain(programs) {
            let help = format!("{start} -h");
            let [old, new] = [Some(&*release), None].map(|it| output(it, &help).unwrap());
            let lost = &options(&old) - &options(&new);
            assert!(lost.is_empty(), "{start} has lost {lost:?}");
        }
    }
}

#[test]
fn every_option_and_key_means_what_it_did() {
    for release in releases() {
        let key = key_of(&release);
        let file = key.path().with_file_name("manetd.toml");
        let from_file = format!("--config {}", file.display());
        let file_means_the_same = |text: &str| {
            fs::write(&file, text).unwrap();
            means_the_same(&release, &from_file);
        };

        let help = output(Some(&release), "manetd -h").unwrap();
        let offered = options(&help);
        let mut untried: BTreeSet<_> = offered.iter().filter(|it| it.starts_with("--")).collect();
        for line in COMMAND_LINES {
            let line = format!("{line} --key-file {}", key.path().display());
            untried.retain(|&&option| !line.split(' ').any(|it| it == option));
            file_means_the_same(&means_the_same(&release, &line));
        }
        let others = ["--check", "--config", "--help", "--version"];
        assert!(
            untried.iter().all(|it| others.contains(it)),
            "add to COMMAND_LINES: {untried:?}"
        );

        // The example as it is shipped, then each key with each value that its comment quotes.
        let example = fs::read_to_string(release.join("source/config/manetd.toml")).unwrap();
        file_means_the_same(&example);
        for paragraph in example.split("\n\n") {
            let last = paragraph.lines().last().unwrap().trim_start_matches('#');
            let Some((name, default)) = last.split_once(" = ").filter(|_| !last.starts_with(' '))
            else {
                continue;
            };
            let quoted = paragraph.split('"').skip(1).step_by(2);
            let values = quoted.map(|it| format!("{it:?}"));
            for value in values.chain([default, "true", "false"].map(Into::into)) {
                fs::write(&file, format!("{name} = {value}\n")).unwrap();
                let is_valid = output(Some(&release), &format!("manetd --check {from_file}"));
                if is_valid.is_ok() {
                    means_the_same(&release, &from_file);
                }
            }
        }
    }
}

#[test]
fn the_daemon_takes_over_from_a_release_that_was_killed() {
    for release in releases() {
        let key = key_of(&release);
        let lab = Lab::builder(Topology::chain(2))
            .build(key.router())
            .unwrap();
        let node = lab.node(0);
        let host =
            || node.snapshot().unwrap() + &node.run("cat /etc/resolv.conf /etc/hosts").unwrap();
        let before = host();
        node.install(Some(&release));
        lab.start_routers().unwrap();
        lab.wait_for_routers().unwrap();
        lab.ping(0, 1).unwrap();
        let old = node.status();
        node.stop_daemon(Signal::SIGKILL).unwrap();
        assert_ne!(host(), before);

        node.install(None);
        node.start(lab.router()).unwrap();
        let new = node.status();
        assert!(
            new["sequence"].as_u64() > old["sequence"].as_u64(),
            "{old}\n{new}"
        );
        lab.ping(0, 1).unwrap();
        // Only the release's files say what the host was like.
        node.stop_daemon(Signal::SIGTERM).unwrap();
        assert_eq!(host(), before);
    }
}
