//! Getting to a kernel that has mac80211_hwsim: the host's, or Debian's in QEMU.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;

use super::image::Archive;
use super::kernel::Kernel;
use crate::process::run;
use crate::router::program;
use crate::wait::wait_for;

/// Set inside the guest.
const IN_GUEST: &str = "MANETD_LAB_IN_GUEST";
/// Set by a user who wants the guest although the host has the module.
const FORCE_GUEST: &str = "MANETD_LAB_QEMU";
/// After this long by the host's clock, the guest is taken to have hung.
const LIMIT: Duration = Duration::from_secs(60 * 60);

const TOOLS: &[&str] = &[
    "busybox",
    "modprobe",
    "ip",
    "bridge",
    "sysctl",
    "tc",
    "iw",
    "nft",
    "ping",
    "babeld",
    "bird",
    "wpa_supplicant",
    "wpa_cli",
    "hostapd",
    "dnsmasq",
    "wg",
];
const REGULATORY_FILES: [&str; 2] = [
    "/lib/firmware/regulatory.db",
    "/lib/firmware/regulatory.db.p7s",
];

/// Whether this program runs in the lab's guest, where the whole machine is the tests' to use.
pub fn in_guest() -> bool {
    std::env::var_os(IN_GUEST).is_some()
}

/// Whether the radios are, or will be, the host's own. It loads the module if it can.
pub fn is_on_host() -> bool {
    let has_module = || {
        Path::new("/sys/module/mac80211_hwsim").exists()
            || run(Command::new("modprobe").args(["mac80211_hwsim", "radios=0"])).is_ok()
    };
    !in_guest() && std::env::var_os(FORCE_GUEST).is_none() && has_module()
}

/// Returns if this kernel has mac80211_hwsim. Otherwise it runs this program again, with the same
/// arguments, in a guest that has, and exits with its status. So one boot serves the whole run.
pub fn enter() -> Result<()> {
    enter_with(&[], None)
}

/// As [`enter`], for a program that reads the files `inputs` and writes to the folder `output`.
pub fn enter_with(inputs: &[PathBuf], output: Option<&Path>) -> Result<()> {
    if in_guest() || is_on_host() {
        return Ok(());
    }
    let status = run_in_guest(inputs, output)?;
    std::process::exit(status)
}

fn run_in_guest(inputs: &[PathBuf], output: Option<&Path>) -> Result<i32> {
    ensure!(
        cfg!(target_arch = "x86_64"),
        "the guest is for x86-64 only: install this kernel's mac80211_hwsim module"
    );
    let kernel = Kernel::fetch()?;
    run(Command::new("qemu-system-x86_64").arg("--version"))
        .context("cannot start QEMU: `make deps` installs what the lab uses")?;
    let folder = tempfile::tempdir()?;
    let [initramfs, status, written] =
        ["files", "status", "written"].map(|name| folder.path().join(name));
    pack(&kernel, &job(output)?, inputs, &initramfs)?;

    // Its clock is its own, so it can give way to everything else.
    let mut qemu = Command::new("chrt");
    qemu.args(["--idle", "0", "qemu-system-x86_64"]);
    qemu.args("-nodefaults -display none -nic none -no-reboot -m 1536".split(' '));
    // The guest's clock advances a nanosecond for each instruction, and jumps over idle time. So
    // it is one processor of about 1 GHz, however slow or busy the host is.
    qemu.args("-accel tcg -cpu qemu64,+rdrand -icount shift=0,sleep=off".split(' '));
    qemu.args("-serial file:/dev/stderr -serial stdio".split(' '));
    for file in [&status, &written] {
        qemu.arg("-serial").arg(format!("file:{}", file.display()));
    }
    qemu.arg("-kernel").arg(kernel.image());
    qemu.arg("-initrd").arg(&initramfs).arg("-append");
    qemu.arg("console=ttyS0 loglevel=1 panic=-1 mitigations=off cryptomgr.notests init_on_alloc=0");
    qemu.stdin(Stdio::null()).stderr(Stdio::piped());
    // SAFETY: between fork and exec the closure makes one system call.
    unsafe { qemu.pre_exec(|| Ok(set_pdeathsig(Signal::SIGKILL)?)) };
    let mut qemu = qemu.spawn().context("cannot start chrt")?;
    let mut console = qemu.stderr.take().context("QEMU has no console")?;
    let relay = std::thread::spawn(move || std::io::copy(&mut console, &mut std::io::stderr()));
    let ended = wait_for("the guest to finish", LIMIT, || Ok(qemu.try_wait()?));
    qemu.kill().ok();
    qemu.wait()?;
    relay.join().ok();
    let ended = ended?;
    if let Some(output) = output {
        run(Command::new("tar")
            .arg("-xmzf")
            .arg(written)
            .arg("-C")
            .arg(output))?;
    }
    let status = fs::read_to_string(status).unwrap_or_default();
    let status = status.trim().parse();
    status.with_context(|| format!("the guest stopped before its work was done (QEMU: {ended})"))
}

fn pack(kernel: &Kernel, job: &str, inputs: &[PathBuf], path: &Path) -> Result<()> {
    let mut archive = Archive::create(path)?;
    archive.file(Path::new("/init"), include_bytes!("init.sh"))?;
    archive.file(Path::new("/job"), job.as_bytes())?;
    for input in inputs {
        archive.copy(input, &std::path::absolute(input)?)?;
    }
    kernel.add_modules(&mut archive)?;
    archive.program("job", &std::env::current_exe()?)?;
    for name in ["manetd", "manetctl"] {
        archive.program(name, &program(name)?)?;
    }
    for name in TOOLS {
        archive.program(name, &installed(name)?)?;
    }
    for file in REGULATORY_FILES.map(Path::new) {
        let copied = archive.copy(file, file);
        copied.context("`make deps` installs what the lab uses")?;
    }
    archive.finish()
}

/// The script that runs this program in the guest, and sends `output` home.
fn job(output: Option<&Path>) -> Result<String> {
    let quote = |word: &str| format!("'{}'", word.replace('\'', r"'\''"));
    let arguments: Vec<_> = std::env::args().skip(1).map(|word| quote(&word)).collect();
    let here = quote(&std::env::current_dir()?.to_string_lossy());
    let send = output.map(|folder| {
        let folder = quote(&folder.to_string_lossy());
        format!("tar -czC {folder} . >/dev/ttyS3")
    });
    let (arguments, send) = (arguments.join(" "), send.unwrap_or_default());
    Ok(format!(
        "mkdir -p {here} && cd {here} && {IN_GUEST}=1 /bin/job {arguments}\n\
         status=$?\n{send}\nexit $status\n"
    ))
}

fn installed(name: &str) -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin".into()]);
    let mut places = folders.map(|folder| folder.join(name));
    let found = places.find(|place| place.is_file());
    found
        .with_context(|| format!("{name} is not installed: `make deps` installs what the lab uses"))
}
