//! Running programs: to their end, or in the background.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, mpsc};

use anyhow::{Context, Result, anyhow, ensure};
pub use nix::sys::signal::Signal;
use nix::unistd::Pid;

use crate::wait::{TIMEOUT, wait_for, wait_until};

/// Runs `command` and returns its standard output. Failure is an error that quotes the program.
pub fn run(command: &mut Command) -> Result<String> {
    run_with_input(command, "")
}

/// As [`run`], with `input` on standard input.
pub fn run_with_input(command: &mut Command, input: &str) -> Result<String> {
    command.stdin(Stdio::piped());
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().map_err(|e| cannot_start(command, e))?;
    let mut stdin = child.stdin.take().context("the child has no input")?;
    let output = std::thread::scope(|scope| {
        // A program that stops reading says why in its exit status.
        scope.spawn(move || stdin.write_all(input.as_bytes()).ok());
        child.wait_with_output()
    })?;
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    ensure!(
        output.status.success(),
        "`{}` failed ({}): {}{}",
        command_line(command),
        output.status,
        String::from_utf8_lossy(&output.stderr).trim_end(),
        stdout.trim_end(),
    );
    Ok(stdout)
}

fn command_line(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    let words: Vec<_> = words.map(|word| word.to_string_lossy()).collect();
    words.join(" ")
}

fn cannot_start(command: &Command, error: io::Error) -> anyhow::Error {
    let program = command.get_program().display();
    match error.kind() {
        io::ErrorKind::NotFound => {
            anyhow!("{program} is not installed: `make deps` installs what the lab uses")
        }
        _ => anyhow!("cannot start {program}: {error}"),
    }
}

type Job = Box<dyn FnOnce() + Send>;

/// The parent-death signal follows the parent *thread*, so background processes are all started
/// by one that lives as long as the program.
static SPAWNER: LazyLock<mpsc::Sender<Job>> = LazyLock::new(|| {
    let (sender, jobs) = mpsc::channel::<Job>();
    std::thread::spawn(move || jobs.into_iter().for_each(|job| job()));
    sender
});

/// A background process, killed when dropped.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts `command`, appending both of its outputs to the file `log`.
    pub fn spawn(mut command: Command, log: &Path) -> Result<Self> {
        let file = File::options().create(true).append(true).open(log);
        let file = file.with_context(|| format!("cannot write {}", log.display()))?;
        command.stdin(Stdio::null()).process_group(0);
        command.stdout(file.try_clone()?).stderr(file);
        let (reply, result) = mpsc::channel();
        let job = move || {
            let child = command.spawn().map_err(|e| cannot_start(&command, e));
            reply.send(child).ok();
        };
        SPAWNER.send(Box::new(job)).ok();
        Ok(Self {
            child: result.recv()??,
            log: log.to_owned(),
        })
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends `signal`, unless the process has ended.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        if self.exit_status()?.is_none() {
            nix::sys::signal::kill(Pid::from_raw(self.id().try_into()?), signal)?;
        }
        Ok(())
    }

    /// How the process ended, or `None` while it runs.
    pub fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    /// Waits for the process to end by itself.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("a process to end", TIMEOUT, || self.exit_status())
    }

    /// Sends `signal` and waits for the end.
    pub fn stop(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        self.wait()
    }

    /// All that it has written so far.
    pub fn log(&self) -> String {
        read_log(&self.log)
    }

    /// Waits until it has written `text`.
    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        wait_for_text(&self.log, text)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

pub(crate) fn read_log(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

pub(crate) fn wait_for_text(log: &Path, text: &str) -> Result<()> {
    let what = format!("{text:?} in {}", log.display());
    wait_until(&what, || Ok(read_log(log).contains(text)))
}

/// Lets the calling thread run ahead of the daemons, where that is allowed.
pub(crate) fn raise_thread_priority() {
    // SAFETY: the call takes no pointers, and changes this thread alone.
    unsafe { nix::libc::setpriority(nix::libc::PRIO_PROCESS, 0, -15) };
}
