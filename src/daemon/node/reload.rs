//! Taking on a new configuration while running.

use tracing::{info, warn};

use super::Node;
use crate::auth::Key;
use crate::config::Config;
use crate::control::Reloaded;
use crate::daemon::error::Error;
use crate::daemon::{Stack, networks};
use crate::linux::clock;

impl Node {
    /// Routes and waiting packets stay. After an error nothing has changed.
    pub fn reconfigure(&mut self, mut config: Config) -> Result<Reloaded, Error> {
        networks::check_subnets(&config.networks.announce, &self.host.scope)?;
        let needs_restart = keep_what_needs_a_restart(&self.config, &mut config);
        needs_restart.iter().for_each(|it| warn!("{it}"));
        if config.keys != self.config.keys {
            set_keys(&config.keys, &mut self.stack);
        }
        self.sensors.reconfigure(&config.sensors);
        self.sense();
        self.stack.reconfigure(clock::now(), &config.settings);
        self.config = config;
        self.reconcile();
        let profile = self.config.profile;
        info!("reloaded the configuration; the profile is {profile}");
        Ok(Reloaded { needs_restart })
    }
}

pub(super) fn set_keys(keys: &[Key], stack: &mut Stack) {
    stack.set_keys(keys);
    if keys.is_empty() {
        warn!(
            "the mesh is open: anyone in range can join it and change its routes. \
             `manetctl init` and --identity close it, and `manetctl keygen` and --key-file guard its routes"
        );
    } else {
        let ids: Vec<_> = keys.iter().map(Key::id).collect();
        info!("authenticating with the key {}", ids.join(" and "));
    }
}

fn keep_what_needs_a_restart(old: &Config, new: &mut Config) -> Vec<String> {
    let mut kept = Vec::new();
    let fixed = |it: &Config| (it.interfaces.clone(), it.log_level, it.no_resolver);
    if fixed(new) != fixed(old) {
        kept.push("`interfaces`, `log_level` and `no_resolver`");
    }
    let set_up = |it: &Config| (it.radio.cell().ok(), it.radio.address);
    if set_up(new) != set_up(old) {
        kept.push("the cell, its broadcast rate and the address");
    }
    if new.identity != old.identity {
        kept.push("the identity, and with it the keys and the name,");
        (new.identity, new.keys, new.name) =
            (old.identity.clone(), old.keys.clone(), old.name.clone());
    }
    (new.interfaces, new.log_level, new.no_resolver) = fixed(old);
    new.radio.clone_from(&old.radio);
    let explain = |what| format!("{what} change only when manetd is restarted");
    kept.into_iter().map(explain).collect()
}
