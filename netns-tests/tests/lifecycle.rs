//! The `lab` program as a user meets it, and that a lab leaves nothing behind however it ends.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use netns_tests::{Lab, Router, Signal, Topology, live_labs, run, wait_until};
use nix::unistd::Pid;

/// A lab under a name that no other test uses, ended even if the test fails.
struct Named(String);

impl Named {
    fn new(test: &str) -> Self {
        Self(format!("{test}-{}", std::process::id()))
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_lab"));
        command.env("LAB", &self.0).args(line.split_whitespace());
        command
    }

    fn run(&self, line: &str) -> anyhow::Result<String> {
        run(&mut self.command(line))
    }

    /// The lab's folder, and its daemons' process ids.
    fn remains(&self) -> (PathBuf, Vec<u32>) {
        let state = self.run("exec n1 printenv STATE_DIRECTORY").unwrap();
        let folder = Path::new(state.trim()).ancestors().nth(2).unwrap();
        let status = self.run("status").unwrap();
        let ids = status
            .lines()
            .filter_map(|line| line.split_whitespace().nth(2)?.parse().ok());
        (folder.to_owned(), ids.collect())
    }

    /// A process that a user left running on a node.
    fn guest(&self) -> Child {
        let guest = self.command("exec n2 sleep 120").spawn().unwrap();
        let name = format!("/proc/{}/comm", guest.id());
        wait_until("the guest to start", || {
            Ok(fs::read_to_string(&name)? == "sleep\n")
        })
        .unwrap();
        guest
    }
}

impl Drop for Named {
    fn drop(&mut self) {
        self.run("down").ok();
    }
}

/// Neither gone nor a zombie.
fn is_running(id: u32) -> bool {
    fs::read_link(format!("/proc/{id}/ns/net")).is_ok()
}

#[test]
fn a_user_brings_a_lab_up_changes_a_link_and_ends_it() {
    let lab = Named::new("user");
    lab.run("up chain:3 --router static").unwrap();
    let ping = || lab.run("exec n1 ping -c1 -W2 10.77.0.3");
    ping().unwrap();
    assert_eq!(
        lab.run("exec 10.77.0.2 ls /sys/class/net/wlan0/address")
            .unwrap()
            .lines()
            .count(),
        1
    );
    let shell = netns_tests::run_with_input(&mut lab.command("shell n3"), "ip -brief address");
    assert!(shell.unwrap().contains("10.77.0.3/16"));

    lab.run("link n3 n2 --cut --one-way").unwrap();
    assert!(ping().is_err());
    lab.run("link n2 n3 --loss 1%").unwrap();
    assert!(lab.run("status").unwrap().contains("n3(1%)"));
    ping().unwrap();

    for (line, words) in [
        ("up", "already up"),
        ("link n1 n9", "no node n9"),
        ("link n1 n1", "itself"),
        ("link n1 n2 --loss 30", "from 0 to 1"),
    ] {
        let error = lab.run(line).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }

    let ((folder, _), mut guest) = (lab.remains(), lab.guest());
    lab.run("down").unwrap();
    assert!(!folder.exists() && !is_running(guest.id()));
    guest.wait().unwrap();
    assert!(
        lab.run("status")
            .unwrap_err()
            .to_string()
            .contains("not up")
    );
}

#[test]
fn nothing_is_left_after_ctrl_c_or_kill_9() {
    let host = || run(Command::new("ip").args(["-brief", "link"])).unwrap();
    let before = host();
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
        let lab = Named::new(signal.as_str());
        let mut up = lab.command("up ladder --router babeld --foreground");
        let mut holder = up.stdout(Stdio::null()).spawn().unwrap();
        wait_until("the lab to be up", || Ok(lab.run("status").is_ok())).unwrap();
        let ((folder, daemons), mut guest) = (lab.remains(), lab.guest());
        assert_eq!(daemons.iter().filter(|&&id| is_running(id)).count(), 6);

        nix::sys::signal::kill(Pid::from_raw(holder.id() as i32), signal).unwrap();
        holder.wait().unwrap();
        wait_until("the daemons to end", || {
            Ok(!daemons.iter().any(|&id| is_running(id)))
        })
        .unwrap();
        if signal == Signal::SIGKILL {
            // Any later use of the lab sweeps up.
            live_labs();
        }
        assert!(
            !folder.exists() && !is_running(guest.id()),
            "after {signal}"
        );
        guest.wait().unwrap();
    }
    assert_eq!(host(), before);
}

#[test]
fn nothing_is_left_after_a_panic_and_other_labs_go_on() {
    let bystander = Lab::start(Topology::chain(2), Router::Babeld).unwrap();
    let lab = Lab::start(Topology::chain(2), Router::Babeld).unwrap();
    let (folder, daemon) = (lab.folder().to_owned(), lab.node(0).daemon_id().unwrap());
    let failing = std::thread::spawn(move || panic!("a test with {} fails", lab.node(0)));
    assert!(failing.join().is_err());
    assert!(!folder.exists() && !is_running(daemon));

    assert!(
        live_labs()
            .iter()
            .any(|folder| folder == bystander.folder())
    );
    bystander.check_daemons().unwrap();
}

#[test]
fn a_phone_reaches_the_internet_through_nodes_with_options_of_their_own() {
    let lab = Named::new("cast");
    let error = lab.run("up chain:3 --phone anna=n9").unwrap_err();
    assert!(error.to_string().matches("n9").count() > 1, "{error}");
    let hosts = "--uplink n1 --phone anna=n3 --phone ben=n3";
    let hotspots = "--node n2=--announce=10.78.0.0/16 --node n3=--announce=10.78.0.0/16";
    lab.run(&format!(
        "up chain:3 {hosts} --node n1=--gateway {hotspots}"
    ))
    .unwrap();
    let works = |line: &str| wait_until(line, || Ok(lab.run(line).is_ok())).unwrap();
    works("exec anna ping -c1 -W1 203.0.113.1");
    lab.run("move anna n2").unwrap();
    works("exec ben ping -c1 -W1 10.78.3.4");
    works("exec n1 ping -c1 -W1 anna.mesh");
    assert!(lab.run("status").unwrap().contains("10.78.3.5"));
}
