//! A real systemd on a lab's node, in namespaces of its own.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use netns_tests::{Node, Process, Signal, run, wait_for, wait_until};

/// A computer whose network is the node's. Its disk outlasts a power cut.
pub struct System<'a> {
    node: &'a Node,
    cgroup: tempfile::TempDir,
    /// `unshare`, and the id of the systemd under it.
    running: Option<(Process, String)>,
}

impl<'a> System<'a> {
    pub fn start(node: &'a Node) -> Result<Self> {
        let cgroup = tempfile::TempDir::with_prefix_in("manetd-lab-", own_cgroup()?)?;
        let mut system = Self {
            node,
            cgroup,
            running: None,
        };
        system.boot()?;
        Ok(system)
    }

    pub fn boot(&mut self) -> Result<()> {
        let mut unshare = self.node.netns().command("unshare");
        unshare.args("--pid --kill-child --mount --uts --ipc sh -c".split(' '));
        unshare.args([include_str!("boot.sh"), "boot.sh"]);
        unshare.arg(self.node.folder()).arg(self.cgroup.path());
        let mut process = self.node.spawn(unshare)?;
        let children = format!("/proc/{0}/task/{0}/children", process.id());
        let systemd = wait_for("systemd to start", netns_tests::TIMEOUT, || {
            anyhow::ensure!(process.exit_status()?.is_none(), "{}", process.log());
            let child = fs::read_to_string(&children)?.trim().to_owned();
            let name = fs::read_to_string(format!("/proc/{child}/comm"));
            Ok(name.is_ok_and(|it| it == "systemd\n").then_some(child))
        })?;
        self.running = Some((process, systemd));
        self.wait_until("systemctl is-active multi-user.target")
    }

    /// Ends every process with no warning.
    pub fn cut_power(&mut self) -> Result<()> {
        if let Some((mut unshare, _)) = self.running.take() {
            unshare.stop(Signal::SIGKILL)?;
        }
        let events = self.cgroup.path().join("cgroup.events");
        wait_until("the system's processes to end", || {
            Ok(fs::read_to_string(&events)?.contains("populated 0"))
        })?;
        let mut find = Command::new("find");
        find.arg(self.cgroup.path());
        run(find.args("-mindepth 1 -type d -delete".split(' '))).map(drop)
    }

    /// Where the host sees a file of the system's `/etc`, `/root` or `/var`.
    pub fn path(&self, inside: &str) -> PathBuf {
        let root = self.node.folder().join("root");
        root.join(inside.trim_start_matches('/'))
    }

    /// Runs a shell script as the system's root.
    pub fn run(&self, script: &str) -> Result<String> {
        let (_, systemd) = self.running.as_ref().context("the power is off")?;
        let mut nsenter = Command::new("nsenter");
        nsenter.args(["--all", "--target", systemd, "env", "-i"]);
        run(nsenter.args(["PATH=/usr/sbin:/usr/bin", "sh", "-ec", script]))
    }

    /// Waits until a script succeeds.
    pub fn wait_until(&self, script: &str) -> Result<()> {
        wait_until(script, || Ok(self.run(script).is_ok()))
    }
}

impl Drop for System<'_> {
    fn drop(&mut self) {
        // The tests' output is shown only if they fail.
        if let Ok(journal) = self.run("journalctl --lines 40") {
            println!("{journal}");
        }
        self.cut_power().ok();
        fs::remove_dir(self.cgroup.path()).ok();
    }
}

/// The system's cgroup goes below the test's, so that the test's limits hold for it.
fn own_cgroup() -> Result<PathBuf> {
    let mounts = run(Command::new("findmnt").args("-n -t cgroup2 -o TARGET".split(' ')))?;
    let mount = mounts.lines().next().context("cgroup2 isn't mounted")?;
    let memberships = fs::read_to_string("/proc/self/cgroup")?;
    let own = memberships.lines().find_map(|it| it.strip_prefix("0::/"));
    Ok(Path::new(mount).join(own.unwrap_or_default()))
}
