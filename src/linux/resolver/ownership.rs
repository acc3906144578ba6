//! Whether a file belongs to this network namespace.
//!
//! A daemon in a namespace usually sees the machine's own /etc. What it wrote there would point the
//! machine, and every other namespace, at a server that only this one has.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The kernel has this folder in its first network namespace alone.
const ONLY_IN_FIRST: &str = "/proc/sys/net/ipv4/neigh/default";
const CONTAINER_MARKS: [&str; 3] = [
    "/run/systemd/container",
    "/run/.containerenv",
    "/.dockerenv",
];

/// Whether this daemon may change `path`. In doubt, it may not.
pub(super) fn is_ours(path: &Path) -> bool {
    if Path::new(ONLY_IN_FIRST).exists() {
        return true;
    }
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let place = |process: &str| {
        let mounts = fs::read(format!("/proc/{process}/mountinfo")).ok()?;
        Location::find(&String::from_utf8_lossy(&mounts), &path)
    };
    // Unlike `ns/net`, these can be read without the right to trace the process.
    let network =
        |process: &str| Some(fs::metadata(format!("/proc/{process}/net/dev")).ok()?.ino());
    let (Some(here), Some(at_init), Some(ours), Some(inits)) =
        (place("self"), place("1"), network("self"), network("1"))
    else {
        return false;
    };
    if ours == inits {
        // A container, or else a bare process namespace on the machine's files.
        CONTAINER_MARKS.iter().any(|it| Path::new(it).exists())
            || here.mount_point.starts_with("/etc")
    } else {
        here.is_apart_from(&at_init)
    }
}

/// Where a path leads, for one process.
#[derive(Debug)]
struct Location {
    mount_point: PathBuf,
    device: String,
    /// The path within that device's file system.
    inner: PathBuf,
}

impl Location {
    /// `mounts` is a `mountinfo` file, as in proc(5).
    fn find(mounts: &str, path: &Path) -> Option<Self> {
        let covering = mounts.lines().filter_map(|line| {
            let mut fields = line.split(' ').skip(2);
            let (device, root, point) = (fields.next()?, fields.next()?, fields.next()?);
            Some(Self {
                mount_point: point.into(),
                device: device.to_owned(),
                inner: Path::new(root).join(path.strip_prefix(point).ok()?),
            })
        });
        // Of mounts on one point the last is on top, and that is the one which this picks.
        covering.max_by_key(|place| place.mount_point.components().count())
    }

    /// A root of another kind proves nothing: every namespace on the machine may share it.
    fn is_apart_from(&self, other: &Self) -> bool {
        self.mount_point != Path::new("/")
            && (&self.device, &self.inner) != (&other.device, &other.inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_file_that_is_mounted_in_place_of_the_machine_s_is_ours() {
        let root = "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n";
        let docker = "21 20 8:2 /containers/c/hosts /etc/hosts rw - ext4 /dev/sda2 rw\n";
        let netns = "30 20 8:1 /etc/netns/a/hosts /etc/hosts rw - ext4 /dev/sda1 rw\n";
        let over_docker = format!("{docker}{netns}");
        for (machine, added, expected) in [
            ("", "", false),
            ("", netns, true),
            ("", "30 20 0:50 / /etc rw - overlay overlay rw\n", true),
            (
                "",
                "30 20 8:1 /x /etc/hostname rw - ext4 /dev/sda1 rw\n",
                false,
            ),
            (
                "",
                "30 20 8:1 /etc/hosts /etc/hosts rw - ext4 x rw\n",
                false,
            ),
            ("", "30 20 8:1 /etc /etc ro - ext4 /dev/sda1 rw\n", false),
            ("", "30 20 8:1 /chroot / rw - ext4 /dev/sda1 rw\n", false),
            (docker, docker, false),
            (docker, &over_docker, true),
        ] {
            let find = |more| Location::find(&format!("{root}{more}"), Path::new("/etc/hosts"));
            let is_apart = find(added).unwrap().is_apart_from(&find(machine).unwrap());
            assert_eq!(is_apart, expected, "{machine}{added}");
        }
    }
}
