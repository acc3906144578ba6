//! The one archive that holds all the guest's files.
//!
//! The guest shares no folder with the host, so it can change nothing there and never waits for it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// An initramfs being written.
pub(super) struct Archive {
    output: BufWriter<File>,
    written: BTreeSet<PathBuf>,
}

impl Archive {
    pub fn create(path: &Path) -> Result<Self> {
        Ok(Self {
            output: BufWriter::new(File::create(path)?),
            written: BTreeSet::new(),
        })
    }

    fn entry(&mut self, path: &Path, mode: u32, bytes: &[u8]) -> Result<()> {
        let Some(parent) = path.parent() else {
            return Ok(());
        };
        if !self.written.insert(path.to_owned()) {
            return Ok(());
        }
        self.entry(parent, 0o040_755, &[])?;
        let name = path.strip_prefix("/")?.to_string_lossy();
        let header = cpio::NewcBuilder::new(&name).mode(mode);
        let mut entry = header.write(&mut self.output, bytes.len().try_into()?);
        entry.write_all(bytes)?;
        entry.finish()?;
        Ok(())
    }

    /// Adds a file that anyone may run.
    pub fn file(&mut self, path: &Path, bytes: &[u8]) -> Result<()> {
        self.entry(path, 0o100_755, bytes)
    }

    pub fn copy(&mut self, from: &Path, to: &Path) -> Result<()> {
        if self.written.contains(to) {
            return Ok(());
        }
        let bytes = fs::read(from).with_context(|| format!("cannot read {}", from.display()))?;
        self.file(to, &bytes)
    }

    /// Adds a program as `/bin/NAME`, and the libraries that it needs.
    pub fn program(&mut self, name: &str, path: &Path) -> Result<()> {
        self.copy(path, &Path::new("/bin").join(name))?;
        // ldd fails on a static program, which needs nothing.
        let output = Command::new("ldd").arg(path).output()?.stdout;
        let output = String::from_utf8_lossy(&output);
        ensure!(!output.contains("not found"), "{name} lacks a library");
        for library in output.split_whitespace().filter(|w| w.starts_with('/')) {
            self.copy(Path::new(library), Path::new(library))?;
        }
        Ok(())
    }

    pub fn finish(self) -> Result<()> {
        Ok(cpio::newc::trailer(self.output)?.flush()?)
    }
}
