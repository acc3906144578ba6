//! Small files that belong to one network namespace.

use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::{env, fs};

use nix::sys::socket::getsockopt;
use nix::{getsockopt_impl, sockopt_impl};

/// The first folder in the environment variable, which systemd sets, or else `default`.
pub(crate) fn folder(variable: &str, default: &str) -> PathBuf {
    let given = env::var_os(variable).and_then(|list| env::split_paths(&list).next());
    given
        .filter(|path| !path.as_os_str().is_empty())
        .unwrap_or_else(|| default.into())
}

/// Where files that outlast a boot are kept.
pub(crate) fn state_folder() -> PathBuf {
    folder("STATE_DIRECTORY", "/var/lib/manetd")
}

/// A number that no other living network namespace has. The host's own keeps it across boots.
pub(crate) fn namespace_number() -> u64 {
    fs::metadata("/proc/thread-self/ns/net").map_or(0, |namespace| namespace.ino())
}

/// A name that no other network namespace has had or will have, though numbers are reused.
pub(crate) fn namespace_identity() -> String {
    sockopt_impl!(
        Cookie,
        GetOnly,
        libc::SOL_SOCKET,
        libc::SO_NETNS_COOKIE,
        u64
    );
    let cookie = UnixDatagram::unbound().and_then(|it| Ok(getsockopt(&it, Cookie)?));
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    format!("{}/{}", boot.trim(), cookie.unwrap_or(0))
}

/// Reads a file of at most `limit` bytes.
pub(crate) fn read_bounded(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    fs::File::open(path)?
        .take(limit as u64 + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() > limit {
        return Err(io::Error::other(format!("it is longer than {limit} bytes")));
    }
    Ok(bytes)
}

/// Replaces a file in one step, making its folder if need be.
///
/// It doesn't wait for the disk: an SD card can take longer than a neighbour's timeout, and every
/// reader survives a file that a power cut has left short.
pub(crate) fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    put(path, bytes, |_| Ok(()))
}

/// The same for a file that must not be lost. It keeps its owner, where that is allowed.
pub(crate) fn replace_durably(path: &Path, bytes: &[u8]) -> io::Result<()> {
    put(path, bytes, |file| {
        if let Ok(old) = fs::metadata(path) {
            let _ = fchown(file, Some(old.uid()), Some(old.gid()));
        }
        file.sync_all()
    })?;
    path.parent()
        .map_or(Ok(()), |it| fs::File::open(it)?.sync_all())
}

fn put(
    path: &Path,
    bytes: &[u8],
    finish: impl FnOnce(&fs::File) -> io::Result<()>,
) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(folder)?;
    }
    let mut draft = path.as_os_str().to_owned();
    draft.push(".manetd-new");
    let _ = fs::remove_file(&draft);
    let mut file = fs::File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&draft)?;
    let result = file
        .write_all(bytes)
        .and_then(|()| finish(&file))
        .and_then(|()| fs::rename(&draft, path));
    if result.is_err() {
        let _ = fs::remove_file(&draft);
    }
    result
}
