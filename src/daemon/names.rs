//! This node's name, and the mesh's names in the host's resolver.

use std::fs;
use std::net::IpAddr;
use std::time::Duration;

use super::error::{Attempt, Error};
use super::{Asker, Stack};
use crate::config::Config;
use crate::diagnostics::Question;
use crate::linux::clock;
use crate::linux::resolver::{Need, Relay, Resolver};
use crate::time::{Instant, seconds, within};
use crate::wire::Name;

/// The kernel sends no event when the host is renamed.
const REREAD_AFTER: Duration = seconds(1);

pub struct Names {
    resolver: Resolver,
    read: Option<Instant>,
    /// The resolver needs all names, as soon as there is an interface to ask through.
    wants_all: bool,
}

pub fn own_name(config: &Config) -> Option<Name> {
    let host = || fs::read_to_string("/proc/sys/kernel/hostname").ok();
    (config.name.clone()).or_else(|| Name::from_host_name(&host()?))
}

impl Names {
    /// The host's lock must be held, since this undoes what another daemon did to the resolver.
    pub fn start(config: &Config) -> Result<Self, Error> {
        let resolver = Resolver::start(&config.interfaces, !config.no_resolver);
        Ok(Self {
            resolver: resolver.trying_to("start a thread")?,
            read: None,
            wants_all: false,
        })
    }

    /// For when the stack may be about to tell its name.
    pub fn follow_host_name(&mut self, config: &Config, stack: &mut Stack, now: Instant) {
        if !within(self.read, REREAD_AFTER, now) {
            self.read = Some(now);
            stack.set_name(now, own_name(config));
        }
    }

    /// For when the node's addresses or its name may have changed.
    pub fn reconcile(&mut self, config: &Config, stack: &mut Stack) {
        stack.set_name(clock::now(), own_name(config));
        self.list(stack);
        if self.wants_all && stack.is_attached() {
            self.wants_all = false;
            stack.ask(clock::now(), Question::Nodes, Asker::Nobody);
        }
    }

    /// Hands the resolver all the names that are known.
    pub fn list(&self, stack: &Stack) {
        self.resolver.set_entries(|| stack.diagnostics().entries());
    }

    /// Sets the DNS servers for names outside the mesh, and what this node passes on for others.
    pub fn set_upstream(&self, servers: &[IpAddr], relay: &Relay) {
        self.resolver.set_upstream(servers);
        self.resolver.set_relay(relay);
    }

    pub fn own_servers(&self) -> Vec<IpAddr> {
        self.resolver.own_servers()
    }

    pub fn fault(&self) -> Option<String> {
        self.resolver.fault()
    }

    pub async fn next_need(&mut self) -> Option<Need> {
        self.resolver.next_need().await
    }

    pub fn serve(&mut self, need: Need, config: &Config, stack: &mut Stack) {
        let now = clock::now();
        self.follow_host_name(config, stack, now);
        match need {
            Need::Addresses(name, reply) => {
                stack.ask(now, Question::Resolve(name), Asker::Resolver(reply))
            }
            Need::NameOf(address, reply) => _ = reply.send(stack.diagnostics().name_of(address)),
            Need::NewServers => {}
            Need::AllNames => {
                self.wants_all = true;
                self.reconcile(config, stack);
            }
        }
    }
}
