//! The state file, which carries the node's sequence number to its next start.

use std::io;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::linux::files;

const VERSION: u32 = 1;
const LIMIT_BYTES: usize = 4096;

#[derive(Serialize, Deserialize)]
struct State {
    version: u32,
    sequence: u64,
}

/// No failure here stops the daemon: the mesh tells a node the number that it has lost.
pub(super) struct StateFile {
    path: PathBuf,
    complained: bool,
}

impl StateFile {
    pub fn of(address: IpAddr) -> Self {
        let name = format!("{address}-netns-{}.json", files::namespace_number());
        let path = files::state_folder().join(name);
        Self {
            path,
            complained: false,
        }
    }

    /// The stored number, or 0.
    pub fn load(&self) -> u64 {
        self.read().unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                warn!(
                    "can't use {}: {error}. Starting without it",
                    self.path.display()
                );
            }
            0
        })
    }

    fn read(&self) -> io::Result<u64> {
        match serde_json::from_slice(&files::read_bounded(&self.path, LIMIT_BYTES)?)? {
            State {
                version: VERSION,
                sequence,
            } => Ok(sequence),
            State { version, .. } => Err(io::Error::other(format!("it has version {version}"))),
        }
    }

    pub fn store(&mut self, sequence: u64) {
        let bytes = serde_json::to_vec(&State {
            version: VERSION,
            sequence,
        });
        let result = bytes
            .map_err(io::Error::from)
            .and_then(|it| files::replace(&self.path, &it));
        if let Err(error) = &result
            && !self.complained
        {
            warn!(
                "can't write {}: {error}. Routing goes on; set STATE_DIRECTORY to a writable \
                 folder",
                self.path.display()
            );
        }
        self.complained = result.is_err();
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn the_number_survives_and_every_kind_of_damage_reads_as_none() {
        let folder = tempfile::tempdir().unwrap();
        let mut file = StateFile {
            path: folder.path().join("new/state.json"),
            complained: false,
        };
        assert_eq!(file.load(), 0);
        file.store(u64::MAX);
        assert_eq!(file.load(), u64::MAX);

        let whole = fs::read_to_string(&file.path).unwrap();
        assert_eq!(whole, r#"{"version":1,"sequence":18446744073709551615}"#);
        let cuts = (0..whole.len()).map(|length| &whole[..length]);
        for damaged in cuts.chain([r#"{"version":2,"sequence":7}"#]) {
            fs::write(&file.path, damaged).unwrap();
            assert_eq!(file.load(), 0, "{damaged}");
        }

        file.path = file.path.join("below-a-file.json");
        file.store(8);
        assert!(file.complained);
        assert_eq!(file.load(), 0);
    }
}
