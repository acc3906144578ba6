//! The kernel settings that a relay needs, and putting them back.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};
use tracing::warn;

use super::files;
use crate::wire::Family;

const JOURNAL_VERSION: u32 = 1;
const JOURNAL_LIMIT: usize = 1 << 16;

/// A setting that could not be made.
#[derive(Debug, thiserror::Error)]
#[error("can't set /proc/sys/net/{key} to {value}: {cause}. Set it before manetd starts")]
pub(crate) struct Refused {
    key: String,
    value: i32,
    cause: io::Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Change {
    found: i32,
    set: i32,
}

/// What has been changed. It is on file before each change, so that it outlives a kill -9.
#[derive(Debug, Serialize, Deserialize)]
struct Journal {
    version: u32,
    namespace: String,
    changes: BTreeMap<String, Change>,
}

/// Dropping it restores every setting.
pub(crate) struct Sysctls {
    root: PathBuf,
    journal_path: PathBuf,
    journal: Journal,
}

impl Sysctls {
    /// Undoes whatever a killed daemon left in this namespace.
    pub fn open() -> Self {
        let name = format!("netns-{}.sysctls", files::namespace_number());
        let journal_path = files::folder("RUNTIME_DIRECTORY", "/run/manetd").join(name);
        Self::open_at(
            Path::new("/proc/sys/net"),
            journal_path,
            files::namespace_identity(),
        )
    }

    fn open_at(root: &Path, journal_path: PathBuf, namespace: String) -> Self {
        let changes = files::read_bounded(&journal_path, JOURNAL_LIMIT)
            .ok()
            .and_then(|bytes| serde_json::from_slice::<Journal>(&bytes).ok())
            .filter(|journal| journal.version == JOURNAL_VERSION && journal.namespace == namespace)
            .map(|journal| journal.changes)
            .unwrap_or_default();
        let journal = Journal {
            version: JOURNAL_VERSION,
            namespace,
            changes,
        };
        let mut sysctls = Self {
            root: root.to_owned(),
            journal_path,
            journal,
        };
        sysctls.restore();
        sysctls
    }

    /// Makes the host an IPv4 relay on `interface`. Settings that are right already are left alone.
    pub fn relay_ipv4(&mut self, interface: &str) -> Result<(), Refused> {
        let own = |name: &str| format!("ipv4/conf/{interface}/{name}");
        self.forward(Family::V4, interface)?;
        self.loosen_reverse_path(interface)?;
        self.ensure(vec![
            // A relay sends out of the interface that it received on, which looks like a detour.
            // Redirects go out if either value is 1, so other interfaces keep theirs.
            ("ipv4/conf/all/send_redirects".to_owned(), 0),
            (own("send_redirects"), 0),
            (own("accept_redirects"), 0),
            // The route back to a neighbour may lead to the no-route device, or through another
            // neighbour.
            (own("arp_filter"), 0),
            ("ipv4/fib_multipath_hash_policy".to_owned(), 1),
        ])
    }

    /// The higher of two values counts, so loose mode on `interface` leaves strict mode elsewhere.
    pub fn loosen_reverse_path(&mut self, interface: &str) -> Result<(), Refused> {
        let own = format!("ipv4/conf/{interface}/rp_filter");
        match self.read("ipv4/conf/all/rp_filter").max(self.read(&own)) {
            Some(1) => self.ensure(vec![(own, 2)]),
            _ => Ok(()),
        }
    }

    /// Returns whether it is off. It stays on if it is for all devices, and is then made loose.
    pub fn switch_reverse_path_off(&mut self, interface: &str) -> Result<bool, Refused> {
        if self.read("ipv4/conf/all/rp_filter") > Some(0) {
            return self.loosen_reverse_path(interface).map(|()| false);
        }
        let own = format!("ipv4/conf/{interface}/rp_filter");
        self.ensure(vec![(own, 0)]).map(|()| true)
    }

    /// Lets the packets that arrive on `interface` be forwarded.
    pub fn forward(&mut self, family: Family, interface: &str) -> Result<(), Refused> {
        match family {
            // Not `ip_forward`, which would open every other interface too.
            Family::V4 => self.ensure(vec![(format!("ipv4/conf/{interface}/forwarding"), 1)]),
            Family::V6 => self.forward_ipv6(interface),
        }
    }

    /// Makes the host an IPv6 relay on `interface`.
    pub fn relay_ipv6(&mut self, interface: &str) -> Result<(), Refused> {
        self.forward_ipv6(interface)?;
        self.ensure(vec![
            // Relays send redirects, and there is no setting to stop that.
            (format!("ipv6/conf/{interface}/accept_redirects"), 0),
            ("ipv6/fib_multipath_hash_policy".to_owned(), 1),
        ])
    }

    fn forward_ipv6(&mut self, interface: &str) -> Result<(), Refused> {
        const ALL: &str = "ipv6/conf/all/forwarding";
        let alone = format!("ipv6/conf/{interface}/force_forwarding");
        if self.read(&alone).is_some() {
            return self.ensure(vec![(alone, 1)]);
        }
        // Before Linux 6.17 it is all or nothing, and a router drops the default routes that it has
        // from advertisements unless it is told to keep them.
        let mut wanted = Vec::new();
        if self.read(ALL) == Some(0) {
            let folders = fs::read_dir(self.root.join("ipv6/conf"))
                .into_iter()
                .flatten();
            for name in folders.flatten().map(|folder| folder.file_name()) {
                let key = |setting| format!("ipv6/conf/{}/{setting}", name.to_string_lossy());
                if (self.read(&key("accept_ra")), self.read(&key("forwarding")))
                    == (Some(1), Some(0))
                {
                    wanted.push((key("accept_ra"), 2));
                }
            }
        }
        wanted.push((ALL.to_owned(), 1));
        self.ensure(wanted)
    }

    fn ensure(&mut self, mut wanted: Vec<(String, i32)>) -> Result<(), Refused> {
        wanted.retain(|&(ref key, set)| {
            let found = self.read(key).filter(|&found| found != set);
            let change = found.map(|found| (key.clone(), Change { found, set }));
            self.journal.changes.extend(change);
            found.is_some()
        });
        if !wanted.is_empty() {
            self.save();
        }
        for (key, value) in wanted {
            self.write(&key, value)
                .map_err(|cause| Refused { key, value, cause })?;
        }
        Ok(())
    }

    fn save(&self) {
        let bytes = serde_json::to_vec(&self.journal).map_err(io::Error::from);
        if let Err(error) = bytes.and_then(|bytes| files::replace(&self.journal_path, &bytes)) {
            let path = self.journal_path.display();
            warn!("can't write {path}: {error}. After a kill -9, sysctls will stay as they are");
        }
    }

    /// A value that someone else has changed since is theirs, and stays.
    fn restore(&mut self) {
        for (key, Change { found, set }) in std::mem::take(&mut self.journal.changes) {
            if self.read(&key) == Some(set)
                && let Err(error) = self.write(&key, found)
            {
                warn!("can't put /proc/sys/net/{key} back to {found}: {error}");
            }
        }
        let _ = fs::remove_file(&self.journal_path);
    }

    fn read(&self, key: &str) -> Option<i32> {
        let text = fs::read_to_string(self.root.join(key)).ok()?;
        text.trim().parse().ok()
    }

    fn write(&self, key: &str, value: i32) -> io::Result<()> {
        fs::write(self.root.join(key), value.to_string())
    }
}

impl Drop for Sysctls {
    fn drop(&mut self) {
        self.restore();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORWARDING: &str = "ipv4/conf/wlan0/forwarding";

    struct FakeProc(tempfile::TempDir);

    impl FakeProc {
        fn with(values: &[(&str, i32)]) -> Self {
            let fake = Self(tempfile::tempdir().unwrap());
            values.iter().for_each(|(key, value)| fake.set(key, *value));
            fake
        }

        fn set(&self, key: &str, value: i32) {
            files::replace(&self.0.path().join(key), format!("{value}\n").as_bytes()).unwrap();
        }

        fn get(&self, key: &str) -> i32 {
            fs::read_to_string(self.0.path().join(key))
                .unwrap()
                .trim()
                .parse()
                .unwrap()
        }

        fn start(&self, namespace: &str) -> Sysctls {
            let root = self.0.path();
            let mut sysctls = Sysctls::open_at(root, root.join("journal"), namespace.to_owned());
            sysctls.relay_ipv4("wlan0").unwrap();
            sysctls
        }
    }

    #[test]
    fn the_original_values_outlive_a_kill() {
        let proc = FakeProc::with(&[(FORWARDING, 0)]);
        std::mem::forget(proc.start("a"));
        let second = proc.start("a");
        assert_eq!(proc.get(FORWARDING), 1);
        drop(second);
        assert_eq!(proc.get(FORWARDING), 0);
    }

    #[test]
    fn a_dead_namespace_s_memo_is_ignored() {
        let proc = FakeProc::with(&[(FORWARDING, 0)]);
        std::mem::forget(proc.start("a"));
        drop(proc.start("b"));
        assert_eq!(proc.get(FORWARDING), 1);
    }

    #[test]
    fn only_a_strict_reverse_path_filter_is_loosened_and_only_on_the_interface() {
        let (all, own) = ("ipv4/conf/all/rp_filter", "ipv4/conf/wlan0/rp_filter");
        for (before, after) in [((0, 0), 0), ((1, 0), 2), ((0, 1), 2), ((2, 1), 1)] {
            let proc = FakeProc::with(&[(all, before.0), (own, before.1)]);
            let running = proc.start("a");
            assert_eq!((proc.get(all), proc.get(own)), (before.0, after));
            drop(running);
            assert_eq!((proc.get(all), proc.get(own)), before);
        }
    }

    #[test]
    fn ipv6_is_forwarded_on_one_interface_if_it_can_be_and_keeps_its_advertised_routes() {
        let keys = [
            "all/forwarding",
            "eth0/forwarding",
            "eth0/accept_ra",
            "wlan0/force_forwarding",
        ];
        let keys = keys.map(|key| format!("ipv6/conf/{key}"));
        for (before, after) in [
            (&[0, 0, 1][..], &[1, 0, 2][..]),
            (&[0, 0, 1, 0], &[0, 0, 1, 1]),
        ] {
            let values: Vec<_> = keys
                .iter()
                .map(String::as_str)
                .zip(before.to_vec())
                .collect();
            let proc = FakeProc::with(&values);
            let all = || values.iter().map(|it| proc.get(it.0)).collect::<Vec<_>>();
            let mut running = proc.start("a");
            running.relay_ipv6("wlan0").unwrap();
            assert_eq!(all(), after);
            drop(running);
            assert_eq!(all(), before);
        }
    }

    #[test]
    fn a_value_that_someone_else_changed_stays() {
        let policy = "ipv4/fib_multipath_hash_policy";
        let proc = FakeProc::with(&[(policy, 0)]);
        let running = proc.start("a");
        proc.set(policy, 3);
        drop(running);
        assert_eq!(proc.get(policy), 3);
    }
}
