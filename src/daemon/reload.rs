//! Taking on a new configuration while running.

use tracing::{info, warn};

use super::error::Error;
use super::node::Node;
use crate::config::Config;
use crate::linux::clock;

impl Node {
    /// Routes and waiting packets stay. After an error nothing has changed.
    pub fn reconfigure(&mut self, mut config: Config) -> Result<(), Error> {
        self.check_subnets(&config.networks.announce)?;
        keep_what_needs_a_restart(&self.config, &mut config);
        self.set_keys(config.keys.clone());
        self.change_sensors(config.sensors.clone());
        self.config = config;
        self.host.keep_whole = self.config.settings.data_cache;
        for running in self.running.iter_mut() {
            (running.engine).reconfigure(clock::now(), self.config.settings.clone());
        }
        self.reconcile();
        let profile = self.config.profile;
        info!("reloaded the configuration; the profile is {profile}");
        Ok(())
    }
}

fn keep_what_needs_a_restart(old: &Config, new: &mut Config) {
    let fixed = |it: &Config| (it.interfaces.clone(), it.log_level, it.no_resolver);
    if fixed(new) != fixed(old) {
        warn!("`interfaces`, `log_level` and `no_resolver` change only when manetd is restarted");
    }
    if (new.cell(), new.address) != (old.cell(), old.address) {
        warn!("the cell, its broadcast rate and the address change only when manetd is restarted");
    }
    (new.interfaces, new.log_level, new.no_resolver) = fixed(old);
    new.join.clone_from(&old.join);
    (new.freq, new.width, new.join_mode) = (old.freq, old.width, old.join_mode);
    (new.broadcast_rate, new.address) = (old.broadcast_rate, old.address);
}
