//! The file of the revocations that this node has seen.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::closed::Trust;
use crate::linux::files;
use crate::wire::closed::Revocation;

const VERSION: u32 = 1;
const LIMIT_BYTES: usize = 256 << 10;

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    revocations: Vec<String>,
}

pub fn path(trust: Trust) -> PathBuf {
    files::state_folder().join(format!("revoked-{}.json", trust.id()))
}

/// A file that is lost is no reason not to start: the first neighbour has the same.
pub fn load(path: &Path) -> Vec<Revocation> {
    let read = || -> io::Result<_> {
        let stored: Stored = serde_json::from_slice(&files::read_bounded(path, LIMIT_BYTES)?)?;
        match stored.version {
            VERSION => Ok(stored
                .revocations
                .iter()
                .filter_map(|it| Revocation::from_hex(it))
                .collect()),
            other => Err(io::Error::other(format!("it has version {other}"))),
        }
    };
    read().unwrap_or_else(|error| {
        if error.kind() != io::ErrorKind::NotFound {
            warn!(
                "can't use {}: {error}. A revoked node is let in until a neighbor tells of it",
                path.display()
            );
        }
        Vec::new()
    })
}

pub fn save(path: &Path, revocations: &[Revocation]) {
    let revocations = revocations.iter().map(Revocation::to_hex).collect();
    let text = serde_json::json!(Stored {
        version: VERSION,
        revocations
    })
    .to_string();
    if let Err(error) = files::replace_durably(path, text.as_bytes()) {
        warn!(
            "can't write {}: {error}. After a restart, this node must learn the revocations again",
            path.display()
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::closed::{Expelled, Signed};

    #[test]
    fn version_1_has_this_text_and_damage_reads_as_none() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("revoked.json");
        let statement = Expelled {
            key: [1; 32],
            name: "a".parse().unwrap(),
        };
        let all = [Signed {
            statement,
            signature: [2; 64],
        }];
        save(&path, &all);
        let text = format!(
            r#"{{"revocations":["{}0161{}"],"version":1}}"#,
            "01".repeat(32),
            "02".repeat(64)
        );
        assert_eq!(std::fs::read_to_string(&path).unwrap(), text);
        assert_eq!(load(&path), all);
        std::fs::write(&path, &text[..40]).unwrap();
        assert_eq!(load(&path), []);
    }
}
