//! A battery for every node, so that none goes by that of the machine under the lab.

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::node::Node;
use crate::process::Signal;

impl Node {
    /// What stands for `/sys/class/power_supply` under manetd. Empty, it means mains.
    pub fn power_supply(&self) -> Result<PathBuf> {
        let folder = self.folder().join("power_supply");
        fs::create_dir_all(&folder)?;
        Ok(folder)
    }

    /// Runs the node on a battery with `share` of its charge left. A manetd that is already at
    /// work is told to read it now.
    pub fn set_charge(&self, share: f64) -> Result<()> {
        ensure!((0.0..=1.0).contains(&share), "a charge is from 0 to 1");
        let battery = self.power_supply()?.join("BAT0");
        fs::create_dir_all(&battery)?;
        let percent = format!("{:.0}", share * 100.0);
        for (attribute, value) in [("capacity", percent.as_str()), ("type", "Battery")] {
            let draft = battery.join("draft");
            fs::write(&draft, format!("{value}\n"))?;
            fs::rename(draft, battery.join(attribute))?;
        }
        // SIGHUP would end another router, or a manetd that has yet to catch it.
        if self.daemon_id().is_some() && self.manetctl("status").is_ok() {
            self.signal_daemon(Signal::SIGHUP)?;
        }
        Ok(())
    }
}
