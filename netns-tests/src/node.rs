//! One host of a lab.

use std::ffi::OsStr;
use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::cleanup::Folder;
use crate::etc;
use crate::netns::Netns;
use crate::process::{Process, Signal, read_log, run, run_with_input, wait_for_text};
use crate::router::{Router, program};
use crate::topology::NodeId;
use crate::wait::wait_until;

/// Every node's interface on the medium.
pub const INTERFACE: &str = "wlan0";

/// A network namespace with an address, a folder and perhaps a routing daemon.
#[derive(Debug)]
pub struct Node {
    id: NodeId,
    name: String,
    netns: Netns,
    folder: PathBuf,
    daemon: Mutex<Option<Process>>,
    spawned: AtomicU32,
    installed: Mutex<Option<PathBuf>>,
}

fn address(id: NodeId) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, (id / 250) as u8, (id % 250 + 1) as u8)
}

impl Node {
    pub(crate) fn new(id: NodeId, name: &str, lab: &Folder) -> Result<Self> {
        let node = Self {
            id,
            name: name.to_owned(),
            netns: lab.new_netns()?,
            folder: lab.path().join(address(id).to_string()),
            daemon: Mutex::default(),
            spawned: AtomicU32::new(0),
            installed: Mutex::default(),
        };
        fs::create_dir(&node.folder)?;
        etc::make(&node.folder)?;
        for (_, folder) in node.environment() {
            fs::create_dir(folder)?;
        }
        Ok(node)
    }

    /// Its place in the lab.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// Its name in the topology.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its address in 10.77.0.0/16: 10.77.0.1 to 10.77.0.250, then 10.77.1.1 and on.
    pub fn address(&self) -> Ipv4Addr {
        address(self.id)
    }

    /// Its address in fd77::/64, if the lab has IPv6: fd77::1 to fd77::250, then fd77::1:1 and on.
    pub fn address6(&self) -> Ipv6Addr {
        let [.., high, low] = self.address().octets().map(u16::from);
        let digits = ((low / 100) << 8) | ((low / 10 % 10) << 4) | (low % 10);
        Ipv6Addr::new(0xfd77, 0, 0, 0, 0, 0, high, digits)
    }

    pub(crate) fn hardware_address(&self) -> [u8; 6] {
        let [a, b, c, d] = self.address().octets();
        [2, 0, a, b, c, d]
    }

    /// The hardware address of its interface.
    pub fn mac(&self) -> String {
        self.hardware_address()
            .map(|it| format!("{it:02x}"))
            .join(":")
    }

    /// Its network namespace.
    pub fn netns(&self) -> &Netns {
        &self.netns
    }

    /// A folder for its files, removed with the lab.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// What `STATE_DIRECTORY` is for its programs. It outlasts a restart of the daemon.
    pub fn state_directory(&self) -> PathBuf {
        self.folder.join("state")
    }

    /// The variables that keep its daemon's files in its own folder, and off the host.
    pub fn environment(&self) -> [(&'static str, PathBuf); 2] {
        [
            ("STATE_DIRECTORY", self.state_directory()),
            ("RUNTIME_DIRECTORY", self.folder.join("run")),
        ]
    }

    /// A command that runs on this node.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.netns.command_with_sysfs(program);
        etc::mount_etc(&mut command, &self.folder);
        command.envs(self.environment());
        command
    }

    /// Runs a program, given as words parted by spaces, and returns its output.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        let program = words.next().context("the command is empty")?;
        run(self.command(program).args(words))
    }

    /// Starts a [`Node::command`] in the background.
    pub fn spawn(&self, command: Command) -> Result<Process> {
        let serial = self.spawned.fetch_add(1, Ordering::Relaxed);
        Process::spawn(command, &self.folder.join(format!("process-{serial}.log")))
    }

    /// Runs `ip` commands, one to a line.
    pub fn ip_batch(&self, lines: &str) -> Result<()> {
        run_with_input(self.netns.command("ip").args(["-batch", "-"]), lines).map(drop)
    }

    /// From now on the node's `manetd` and `manetctl` are those in `folder`, or else this build's.
    pub fn install(&self, folder: Option<&Path>) {
        let mut installed = self
            .installed
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        *installed = folder.map(Path::to_owned);
    }

    /// Where the node's `manetd` or `manetctl` is.
    pub fn program(&self, name: &str) -> Result<PathBuf> {
        let installed = self
            .installed
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        (installed.as_ref()).map_or_else(|| program(name), |folder| Ok(folder.join(name)))
    }

    /// Runs `manetctl` with `arguments`, parted by spaces.
    pub fn manetctl(&self, arguments: &str) -> Result<String> {
        run(self
            .command(self.program("manetctl")?)
            .args(arguments.split_whitespace()))
    }

    /// Runs `manetctl --json` with `arguments`.
    pub fn manetctl_json(&self, arguments: &str) -> Result<Value> {
        let text = self.manetctl(&format!("--json {arguments}"))?;
        serde_json::from_str(&text).with_context(|| format!("manetctl printed no JSON: {text}"))
    }

    /// `manetctl --json status`. Panics if the daemon doesn't answer.
    pub fn status(&self) -> Value {
        self.manetctl_json("status").unwrap()
    }

    /// The next hops of the kernel's host route to `destination`; none if it has no such route.
    pub fn next_hops(&self, destination: Ipv4Addr) -> Result<Vec<Ipv4Addr>> {
        let show = ["-j", "route", "show", &format!("{destination}/32")];
        let routes: Value = serde_json::from_str(&run(self.netns.command("ip").args(show))?)?;
        let route = &routes[0];
        let hops = route["nexthops"].as_array();
        let hops = hops.map_or(std::slice::from_ref(route), Vec::as_slice);
        let hops = hops.iter().filter(|hop| hop["dev"] == INTERFACE);
        hops.map(|hop| {
            Ok(hop["gateway"]
                .as_str()
                .map_or(Ok(destination), str::parse)?)
        })
        .collect()
    }

    /// Makes the node's own firewall drop all that it should forward, as Docker and ufw do.
    pub fn drop_forwarded_packets(&self) -> Result<()> {
        let rules = "table inet firewall {\n\
                     chain forward { type filter hook forward priority 0; policy drop; }\n}";
        self.nft(rules)
    }

    /// Loads nftables rules.
    pub fn nft(&self, rules: &str) -> Result<()> {
        run_with_input(self.netns.command("nft").args(["-f", "-"]), rules).map(drop)
    }

    /// Sends one ping, and waits for its answer.
    pub fn ping(&self, address: impl std::fmt::Display) -> Result<()> {
        self.run(&format!("ping -c1 -W30 {address}")).map(drop)
    }

    /// All that a daemon may change in the kernel, and must put back.
    pub fn snapshot(&self) -> Result<String> {
        let commands = [
            "ip route show table all",
            "ip rule",
            "ip nexthop",
            "ip -brief link",
            "ip -brief address",
            "nft list ruleset",
            r"sysctl -a -r ^net\.ipv[46]\.(conf\.|fib_|ip_forward|icmp_|neigh\.wlan0)",
        ];
        commands.iter().map(|line| self.run(line)).collect()
    }

    fn daemon(&self) -> MutexGuard<'_, Option<Process>> {
        self.daemon.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts `router`'s daemon, and waits until it is at work.
    pub fn start(&self, router: &Router) -> Result<()> {
        self.start_daemon(router)?;
        self.wait_for_daemon(router)
    }

    /// Starts `router`'s daemon, if it has one, without waiting for it to be ready.
    pub fn start_daemon(&self, router: &Router) -> Result<()> {
        let mut daemon = self.daemon();
        ensure!(daemon.is_none(), "{self} already runs a daemon");
        if let Some(command) = router.prepare(self)? {
            *daemon = Some(Process::spawn(command, &self.log_path())?);
        }
        Ok(())
    }

    /// Waits until `router`'s daemon, already started, is at work.
    pub fn wait_for_daemon(&self, router: &Router) -> Result<()> {
        wait_until(&format!("the daemon of {self} to start"), || {
            self.check_daemon()?;
            router.is_ready(self)
        })
    }

    /// Fails if the daemon has ended without [`Node::stop_daemon`].
    pub fn check_daemon(&self) -> Result<()> {
        if let Some(daemon) = self.daemon().as_mut()
            && let Some(status) = daemon.exit_status()?
        {
            bail!(
                "the daemon of {self} ended ({status}):\n{}",
                self.log_tail(10)
            );
        }
        Ok(())
    }

    /// Sends `signal` to the daemon.
    pub fn signal_daemon(&self, signal: Signal) -> Result<()> {
        let mut daemon = self.daemon();
        daemon.as_mut().context("no daemon runs")?.signal(signal)
    }

    /// Sends `signal` to the daemon and waits for it to end.
    pub fn stop_daemon(&self, signal: Signal) -> Result<ExitStatus> {
        let daemon = self.daemon().take();
        daemon.context("no daemon runs")?.stop(signal)
    }

    /// The daemon's process id.
    pub fn daemon_id(&self) -> Option<u32> {
        self.daemon().as_ref().map(Process::id)
    }

    /// The daemon's resident memory in bytes.
    pub fn resident_bytes(&self) -> Result<u64> {
        let id = self.daemon_id().context("no daemon runs")?;
        let status = fs::read_to_string(format!("/proc/{id}/status"))?;
        let field = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        let kibibytes = field
            .context("the daemon has ended")?
            .trim_end_matches("kB");
        Ok(kibibytes.trim().parse::<u64>()? * 1024)
    }

    /// The file that takes the daemon's output, across restarts.
    pub fn log_path(&self) -> PathBuf {
        self.folder.join("daemon.log")
    }

    /// All that the daemon has logged.
    pub fn log(&self) -> String {
        read_log(&self.log_path())
    }

    /// Waits until the daemon has logged `text`.
    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        wait_for_text(&self.log_path(), text)
    }

    pub(crate) fn log_tail(&self, count: usize) -> String {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(count)..].join("\n")
    }
}

impl std::fmt::Display for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} ({})", self.name, self.address())
    }
}
