//! The files that carry the node's sequence number and its picked address to the next start.

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tracing::warn;

use super::log::warn_throttled;
use super::spool::Spool;
use crate::linux::files;
use crate::linux::radio::PickedAddress;
use crate::wire::{Family, PerFamily};

const VERSION: u32 = 1;
const LIMIT_BYTES: usize = 4096;
const MOST_WAITING: usize = 64;

#[derive(Serialize, Deserialize)]
struct State {
    version: u32,
    sequence: u64,
}

type Write = Box<dyn FnOnce() + Send>;

/// No failure here stops the daemon: the mesh tells a node the number that it has lost.
pub struct StateFiles {
    folder: PathBuf,
    /// The last numbers stored, which may not have reached the disk.
    latest: PerFamily<(IpAddr, u64)>,
    spool: Spool<Write>,
}

impl StateFiles {
    pub fn open(folder: PathBuf) -> io::Result<Self> {
        Ok(Self {
            folder,
            latest: PerFamily::default(),
            spool: Spool::start(MOST_WAITING, |write: Write, _| write())?,
        })
    }

    fn path(&self, address: IpAddr) -> PathBuf {
        let name = format!("{address}-netns-{}.json", files::namespace_number());
        self.folder.join(name)
    }

    /// The stored number, or 0.
    pub fn load(&self, address: IpAddr) -> u64 {
        if let Some((_, sequence)) = self.latest[Family::of(address)].filter(|it| it.0 == address) {
            return sequence;
        }
        let path = self.path(address);
        read(&path).unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                warn!("can't use {}: {error}. Starting without it", path.display());
            }
            0
        })
    }

    pub fn store(&mut self, address: IpAddr, sequence: u64) {
        self.latest[Family::of(address)] = Some((address, sequence));
        let path = self.path(address);
        self.spool.push(Box::new(move || {
            if let Err(error) = write(&path, sequence) {
                warn_throttled(format_args!(
                    "can't write {}: {error}. Routing goes on; set STATE_DIRECTORY to a writable \
                     folder",
                    path.display()
                ));
            }
        }));
    }

    pub fn store_address(&self, picked: PickedAddress) {
        self.write(move || {
            if let Err(error) = picked.store() {
                warn!("can't store the new address, so the next start will have the old: {error}");
            }
        });
    }

    /// Has another thread do it, after all that came before.
    pub fn write(&self, write: impl FnOnce() + Send + 'static) {
        self.spool.push(Box::new(write));
    }
}

impl Drop for StateFiles {
    fn drop(&mut self) {
        self.spool.flush();
    }
}

fn read(path: &Path) -> io::Result<u64> {
    let state: State = serde_json::from_slice(&files::read_bounded(path, LIMIT_BYTES)?)?;
    match state.version {
        VERSION => Ok(state.sequence),
        other => Err(io::Error::other(format!("it has version {other}"))),
    }
}

fn write(path: &Path, sequence: u64) -> io::Result<()> {
    let version = VERSION;
    files::replace(path, &serde_json::to_vec(&State { version, sequence })?)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn the_number_survives_and_every_kind_of_damage_reads_as_none() {
        let (folder, address) = (tempfile::tempdir().unwrap(), [10, 77, 0, 1].into());
        let open = || StateFiles::open(folder.path().join("new")).unwrap();
        assert_eq!(open().load(address), 0);
        open().store(address, u64::MAX);
        let files = open();
        assert_eq!(files.load(address), u64::MAX);

        let path = files.path(address);
        let whole = fs::read_to_string(&path).unwrap();
        assert_eq!(whole, r#"{"version":1,"sequence":18446744073709551615}"#);
        let cuts = (0..whole.len()).map(|length| &whole[..length]);
        for damaged in cuts.chain([r#"{"version":2,"sequence":7}"#]) {
            fs::write(&path, damaged).unwrap();
            assert_eq!(files.load(address), 0, "{damaged}");
        }

        let below_a_file = || StateFiles::open(path.clone()).unwrap();
        let mut unwritable = below_a_file();
        unwritable.store(address, 8);
        assert_eq!(unwritable.load(address), 8);
        drop(unwritable);
        assert_eq!(below_a_file().load(address), 0);
    }
}
