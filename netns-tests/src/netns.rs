//! Network namespaces that have no name, so that they vanish with their last user.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result};
use nix::libc;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::{getpid, getppid};
use socket2::{Domain, Socket, Type};

/// An open network namespace.
#[derive(Clone, Debug)]
pub struct Netns(Arc<File>);

impl Netns {
    /// Makes an empty namespace.
    pub fn new() -> Result<Self> {
        on_spare_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context(
                "cannot make a network namespace: run as root (in a container, a privileged one)",
            )?;
            Self::open(Path::new("/proc/thread-self/ns/net"))
        })
    }

    /// Opens the namespace at `path`, such as another process's [`Netns::path`].
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self(Arc::new(file)))
    }

    /// A path that `ip link set netns`, `iw` and `nsenter --net` accept, while `self` lives.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()).into()
    }

    /// Runs `work` inside the namespace. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_spare_thread(|| {
            setns(&*self.0, CloneFlags::CLONE_NEWNET).context("cannot enter the namespace")?;
            work()
        })
    }

    /// A command that runs in the namespace and dies with the thread that starts it.
    ///
    /// `/sys` still shows the host's devices; [`Netns::command_with_sysfs`] costs more.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let file = self.0.clone();
        let parent = getpid();
        let mut command = Command::new(program);
        // SAFETY: between fork and exec the closure makes system calls and allocates nothing.
        unsafe {
            command.pre_exec(move || {
                setns(&*file, CloneFlags::CLONE_NEWNET)?;
                // Under `exec` there was no fork, and the parent is not the lab.
                if getpid() == parent {
                    return Ok(());
                }
                set_pdeathsig(Signal::SIGKILL)?;
                // A parent that died before the line above sends no signal.
                if getppid() != parent {
                    return Err(io::ErrorKind::Interrupted.into());
                }
                Ok(())
            });
        }
        command
    }

    /// As [`Netns::command`], with the namespace's own `/sys`, as under `ip netns exec`.
    pub fn command_with_sysfs(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.command(program);
        // SAFETY: between fork and exec the closure makes system calls and allocates nothing.
        unsafe {
            command.pre_exec(|| {
                let none = None::<&str>;
                unshare(CloneFlags::CLONE_NEWNS)?;
                mount(none, "/", none, MsFlags::MS_SLAVE | MsFlags::MS_REC, none)?;
                mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), none)?;
                Ok(())
            });
        }
        command
    }

    /// Sets sysctls, named by their paths under `/proc/sys`. Those that this kernel lacks
    /// (IPv6, bridge filtering) are passed over.
    pub fn set_sysctls(&self, settings: &[(&str, &str)]) -> Result<()> {
        self.enter(|| {
            for (name, value) in settings {
                match fs::write(Path::new("/proc/sys").join(name), value) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    other => other.with_context(|| format!("cannot set {name} to {value}"))?,
                }
            }
            Ok(())
        })
    }

    /// The namespace's inode number, which the kernel reuses once the namespace is gone.
    pub(crate) fn inode(&self) -> Result<u64> {
        Ok(self.0.metadata()?.ino())
    }

    /// A number that no other namespace has until the next boot.
    pub(crate) fn cookie(&self) -> Result<u64> {
        let socket = self.enter(|| Ok(Socket::new(Domain::IPV4, Type::DGRAM, None)?))?;
        let mut cookie = 0u64;
        let mut length = size_of::<u64>() as libc::socklen_t;
        // SAFETY: the kernel writes at most `length` bytes, which is the size of `cookie`.
        let status = unsafe {
            libc::getsockopt(
                socket.as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_NETNS_COOKIE,
                (&raw mut cookie).cast(),
                &mut length,
            )
        };
        nix::errno::Errno::result(status).context("the lab needs Linux 5.14 or later")?;
        Ok(cookie)
    }
}

/// A namespace belongs to a thread, so one that is thrown away can't leak it to the caller.
fn on_spare_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
