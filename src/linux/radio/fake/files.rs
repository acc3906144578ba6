//! A made-up host.

use std::fs;

use crate::linux::radio::Host;

/// A folder that stands for `/`.
pub(crate) struct Files(tempfile::TempDir);

impl Files {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn host(&self) -> Host {
        Host::under(self.0.path())
    }

    fn place(&self, path: &str) -> std::path::PathBuf {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    pub fn write(&self, path: &str, text: &str) {
        fs::write(self.place(path), text).unwrap();
    }

    pub fn link(&self, path: &str, target: &str) {
        std::os::unix::fs::symlink(target, self.place(path)).unwrap();
    }

    /// Makes it seem that process `id` runs `line`.
    pub fn run(&self, id: u32, line: &str) {
        let name = line.split(' ').next().unwrap();
        self.write(&format!("proc/{id}/comm"), &format!("{name}\n"));
        self.write(&format!("proc/{id}/cmdline"), &line.replace(' ', "\0"));
    }
}
