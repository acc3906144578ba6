//! The authority of a lab's closed mesh, and its nodes' identities.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::node::Node;

impl Node {
    /// The lab's authority file, which is made with the first identity.
    pub fn authority(&self) -> PathBuf {
        self.folder().with_file_name("team.authority")
    }

    /// Its identity file, which is made if need be, with the addresses that the lab has given it.
    pub fn identity(&self, name: &str) -> Result<PathBuf> {
        let (path, authority) = (self.folder().join("identity"), self.authority());
        if path.exists() {
            return Ok(path);
        }
        if !authority.exists() {
            self.manetctl(&format!("init {}", authority.display()))?;
        }
        let mut addresses = format!("{}/16", self.address());
        if self
            .run("ip address")?
            .contains(&self.address6().to_string())
        {
            addresses += &format!(",{}/64", self.address6());
        }
        let mut invite = self.command(self.program("manetctl")?);
        invite
            .args(["invite", "--address", &addresses, name, "--authority"])
            .arg(authority);
        let status = invite.stdout(File::create(&path)?).status()?;
        ensure!(status.success(), "manetctl invite failed: {status}");
        Ok(path)
    }
}
