//! Leaving nothing behind.
//!
//! Namespaces have no names and a lab's children die with it, so even after `kill -9` only the
//! lab's folder remains, with any process that someone started from a shell on a node. One
//! routine removes both: on drop, on a signal, and at the next run for labs whose owner is dead.

use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, Once, PoisonError};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::netns::Netns;

const ROOT: &str = "/run/manetd-lab";
/// One line for each namespace: boot id, inode, cookie.
const NAMESPACES: &str = "namespaces";

/// Held for good once a signal arrives, so that no lab is made after the last was removed.
static MAKING: Mutex<()> = Mutex::new(());

/// A lab's folder, named `PID-STARTTIME-SERIAL` after its owner.
#[derive(Debug)]
pub(crate) struct Folder(PathBuf);

impl Folder {
    pub fn new() -> Result<Self> {
        static SERIAL: AtomicU32 = AtomicU32::new(0);
        static SIGNALS: Once = Once::new();
        let owner = owner(std::process::id()).context("cannot read /proc")?;
        SIGNALS.call_once(|| remove_on_signal(owner.clone()));
        // A lab holds a descriptor for each node, and many systems allow only 1,024 unasked.
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most.min(1 << 16), most)?;
        sweep();
        let _making = MAKING.lock().unwrap_or_else(PoisonError::into_inner);
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        let path = Path::new(ROOT).join(format!("{owner}-{serial}"));
        let made = DirBuilder::new().recursive(true).mode(0o755).create(&path);
        made.with_context(|| format!("cannot make {}: run the lab as root", path.display()))?;
        Ok(Self(path))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Makes a namespace whose processes end with the lab.
    pub fn new_netns(&self) -> Result<Netns> {
        let netns = Netns::new()?;
        let line = format!("{} {} {}\n", boot_id(), netns.inode()?, netns.cookie()?);
        let path = self.0.join(NAMESPACES);
        let mut file = File::options().create(true).append(true).open(path)?;
        file.write_all(line.as_bytes())?;
        Ok(netns)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        remove(&self.0);
    }
}

/// The folders of the labs that are running on this host. Dead labs are removed first.
pub fn live_labs() -> Vec<PathBuf> {
    sweep();
    folders().map(|(_, path)| path).collect()
}

fn sweep() {
    for (made_by, path) in folders() {
        let pid = made_by.split('-').next().and_then(|pid| pid.parse().ok());
        if pid.is_some_and(|pid| owner(pid).as_ref() != Some(&made_by)) {
            remove(&path);
        }
    }
}

fn folders() -> impl Iterator<Item = (String, PathBuf)> {
    let entries = fs::read_dir(ROOT).into_iter().flatten().flatten();
    entries.filter_map(|entry| {
        let name = entry.file_name();
        let (owner, _serial) = name.to_str()?.rsplit_once('-')?;
        Some((owner.to_owned(), entry.path()))
    })
}

/// Names a living process. The start time tells it from a later one with the same id.
fn owner(pid: u32) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
    let (state, start_time) = (*fields.first()?, fields.get(19)?);
    (state != "Z").then(|| format!("{pid}-{start_time}"))
}

fn boot_id() -> String {
    let id = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    id.trim().to_owned()
}

fn remove_on_signal(owner: String) {
    // Without the handler the next run's sweep does the same work.
    let Ok(mut signals) = Signals::new([SIGINT, SIGTERM, SIGHUP]) else {
        return;
    };
    std::thread::spawn(move || {
        if let Some(signal) = signals.forever().next() {
            let _making = MAKING.lock();
            for (_, path) in folders().filter(|(made_by, _)| *made_by == owner) {
                remove(&path);
            }
            std::process::exit(128 + signal);
        }
    });
}

fn remove(folder: &Path) {
    let list = fs::read_to_string(folder.join(NAMESPACES)).unwrap_or_default();
    let boot_id = boot_id();
    let namespaces: Vec<(u64, u64)> = list
        .lines()
        .filter_map(|line| {
            let (inode, cookie) = line.strip_prefix(&boot_id)?.trim().split_once(' ')?;
            Some((inode.parse().ok()?, cookie.parse().ok()?))
        })
        .collect();
    // A process may fork, or write a file, between being found and being killed.
    for _ in 0..100 {
        if kill_residents(&namespaces) == 0
            && (fs::remove_dir_all(folder).is_ok() || !folder.exists())
        {
            return;
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}

/// Kills the processes in `namespaces`, and returns how many there were.
fn kill_residents(namespaces: &[(u64, u64)]) -> usize {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let residents = processes.filter_map(|entry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let path = entry.path().join("ns/net");
        let inode = fs::metadata(&path).ok()?.ino();
        let (_, cookie) = namespaces.iter().find(|(ours, _)| *ours == inode)?;
        // The inode may by now belong to another program's namespace; the cookie can't.
        (Netns::open(&path).ok()?.cookie().ok()? == *cookie).then(|| Pid::from_raw(pid))
    });
    residents
        .filter(|&pid| kill(pid, Signal::SIGKILL).is_ok())
        .count()
}
