//! Each node's own files for the resolver, mounted as `ip netns exec` mounts those in /etc/netns.

use std::ffi::CString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};

/// A fresh host's: it has no DNS server.
const FILES: [(&str, &str); 3] = [
    ("resolv.conf", ""),
    ("hosts", "127.0.0.1 localhost\n::1 localhost\n"),
    (
        "nsswitch.conf",
        "passwd: files\ngroup: files\nhosts: files dns\n",
    ),
];

pub(crate) fn make(folder: &Path) -> Result<()> {
    for (name, text) in FILES {
        fs::write(folder.join(name), text)?;
    }
    Ok(())
}

/// Has `command` see the files in a node's `folder` in place of those in /etc. It must come from
/// [`Netns::command_with_sysfs`](crate::Netns::command_with_sysfs), which keeps its mounts to itself.
pub fn mount_etc(command: &mut Command, folder: &Path) {
    let path = |folder: &Path, name| {
        CString::new(folder.join(name).into_os_string().into_vec()).unwrap_or_default()
    };
    let pairs = FILES.map(|(name, _)| (path(folder, name), path(Path::new("/etc"), name)));
    // SAFETY: between fork and exec the closure makes system calls and allocates nothing.
    unsafe {
        command.pre_exec(move || {
            for (own, usual) in &pairs {
                let none = None::<&str>;
                match mount(Some(&**own), &**usual, none, MsFlags::MS_BIND, none) {
                    // The host has no such file to mount on.
                    Err(Errno::ENOENT) => {}
                    outcome => outcome?,
                }
            }
            Ok(())
        });
    }
}
