//! Names through the real systemd-resolved.
//!
//! Installing its package would take over the machine's resolv.conf, so that is only unpacked.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::{env, fs};

use netns_tests::{Lab, Node, Process, Router, Signal, Topology, program, run, wait_until};

use crate::start;

fn unpack() -> PathBuf {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    let root = Path::new(env!("CARGO_TARGET_TMPDIR")).join("systemd-resolved");
    if !root.exists() {
        let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let script = "apt-get download systemd-resolved libsystemd-shared && \
                      for package in *.deb; do dpkg-deb -x $package root || exit; done";
        run(Command::new("sh")
            .args(["-c", script])
            .current_dir(&scratch))
        .unwrap();
        fs::rename(scratch.path().join("root"), &root).unwrap();
    }
    root
}

/// A node that runs systemd-resolved.
pub struct Host<'a> {
    node: &'a Node,
    root: PathBuf,
    resolved: Process,
}

fn with_packages(mut command: Command, root: &Path) -> Command {
    let libraries = fs::read_dir(root.join("usr/lib")).unwrap();
    let libraries = libraries.map(|folder| folder.unwrap().path().join("systemd"));
    command.env("LD_LIBRARY_PATH", env::join_paths(libraries).unwrap());
    let path = env::var("PATH").unwrap();
    command.env("PATH", format!("{}/usr/bin:{path}", root.display()));
    command
        .env_remove("STATE_DIRECTORY")
        .env_remove("RUNTIME_DIRECTORY");
    command
}

impl<'a> Host<'a> {
    pub fn start(node: &'a Node) -> Self {
        let root = unpack();
        let mut command = with_packages(node.command("sh"), &root);
        command.args(["-c", include_str!("resolved.sh"), "resolved.sh"]);
        command.arg(&root).arg(node.folder());
        let resolved = node.spawn(command).unwrap();
        let host = Self {
            node,
            root,
            resolved,
        };
        // Until it has its own /run, `resolvectl` would reach the machine's.
        host.wait_until("a start", || {
            host.resolved.log().contains("Positive Trust Anchors")
        });
        host.wait_until("an answer", || host.run("resolvectl dns wlan0").is_ok());
        host
    }

    pub fn wait_until(&self, what: &str, condition: impl Fn() -> bool) {
        let outcome = wait_until(what, || Ok(condition()));
        outcome.unwrap_or_else(|error| panic!("{error}:\n{}", self.resolved.log()));
    }

    /// A command that sees the host's mounts, and is on the network of `node`.
    fn command(&self, node: &Node, program: impl AsRef<OsStr>) -> Command {
        let mut command = with_packages(node.netns().command("nsenter"), &self.root);
        command.args(["--mount", "--target", &self.resolved.id().to_string()]);
        command.arg(program).env("STATE_DIRECTORY", "/run/state");
        command
    }

    pub fn run(&self, line: &str) -> anyhow::Result<String> {
        run(self.command(self.node, "sh").args(["-c", line]))
    }

    pub fn daemon(&self, node: &Node, arguments: &str) -> Process {
        let mut command = self.command(node, program("manetd").unwrap());
        command.args(arguments.split(' '));
        node.spawn(command).unwrap()
    }

    fn settings(&self) -> String {
        self.run("resolvectl dns; resolvectl domain; cat /etc/resolv.conf /etc/hosts")
            .unwrap()
    }
}

#[test]
fn names_resolve_through_systemd_resolved_and_its_settings_are_put_back() {
    let lab = Lab::builder(Topology::chain(3))
        .build(Router::manetd())
        .unwrap();
    let (node, host) = (lab.node(0), Host::start(lab.node(0)));
    let link_settings = || {
        host.settings()
            .lines()
            .filter(|it| !it.contains("manet0"))
            .collect::<String>()
    };
    let before = link_settings();

    lab.nodes()[1..].iter().for_each(|node| start(node, ""));
    let mut daemon = host.daemon(node, "wlan0");
    host.wait_until("the log", || {
        daemon.log().contains("through systemd-resolved")
    });
    for line in ["getent ahosts n3.mesh", "resolvectl query n3.mesh"] {
        host.wait_until(line, || {
            host.run(line).is_ok_and(|it| it.contains("10.77.0.3"))
        });
    }
    host.run("ping -c1 -W30 n3.mesh").unwrap();
    assert_eq!(
        host.run("cat /etc/resolv.conf").unwrap(),
        "nameserver 127.0.0.53\n"
    );
    daemon.stop(Signal::SIGTERM).unwrap();
    assert_eq!(link_settings(), before);

    let mut daemon = host.daemon(node, "wlan0");
    host.wait_until("the log", || {
        daemon.log().contains("through systemd-resolved")
    });
    daemon.stop(Signal::SIGKILL).unwrap();
    assert!(link_settings().contains("~mesh"));
    let _daemon = host.daemon(node, "--no-resolver wlan0");
    host.wait_until("the old settings", || link_settings() == before);
}

#[test]
fn the_systemd_resolved_of_another_network_namespace_is_left_alone() {
    let lab = Lab::builder(Topology::chain(2))
        .build(Router::manetd())
        .unwrap();
    let host = Host::start(lab.node(0));
    let settings = || host.run("resolvectl dns; resolvectl domain").unwrap();
    let before = settings();
    let guest = host.daemon(lab.node(1), "wlan0");
    host.wait_until("the log", || guest.log().contains("names under .mesh"));
    assert_eq!(settings(), before);
}
