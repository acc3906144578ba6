//! Keys for a lab's daemons.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::cleanup::Folder;
use crate::router::{Router, program};

/// A file of keys, removed when dropped.
pub struct KeyFile(Folder);

impl KeyFile {
    /// Does `manetctl keygen > FILE`.
    pub fn generate() -> Result<Self> {
        let file = Self(Folder::new()?);
        let mut keygen = Command::new(program("manetctl")?);
        let status = keygen
            .arg("keygen")
            .stdout(File::create(file.path())?)
            .status()?;
        ensure!(status.success(), "manetctl keygen failed: {status}");
        Ok(file)
    }

    /// Where it is.
    pub fn path(&self) -> PathBuf {
        self.0.path().join("mesh.key")
    }

    /// Replaces its keys with those of `files`.
    pub fn copy_from(&self, files: &[&Self]) -> Result<()> {
        let texts = files.iter().map(|file| fs::read_to_string(file.path()));
        Ok(fs::write(
            self.path(),
            texts.collect::<Result<String, _>>()?,
        )?)
    }

    /// manetd with this file.
    pub fn router(&self) -> Router {
        Router::manetd_with(["--key-file", &self.path().to_string_lossy()])
    }
}
