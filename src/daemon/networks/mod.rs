//! Subnets and gateways: the plan that follows from the settings, the announcements and the host's
//! own routes.

mod offering;
mod outcome;
mod taking;
mod uplink;

use std::net::IpAddr;

use tracing::{info, warn};

pub use self::offering::check_subnets;
use self::outcome::{Inputs, Outcome};
use self::uplink::Check;
use super::error::Error;
use super::host::Host;
use super::host::schedule::Schedule;
use super::{Stack, random_seed};
use crate::config::Config;
use crate::control::{NetworkReport, NetworkState};
use crate::linux::clock;
use crate::networks::gossip::Gossip;
use crate::time::Instant;
use crate::wire::{Announcement, Family, PerFamily};

pub struct Networks {
    /// The identifier that this run's tunnel accepts.
    tunnel_id: u32,
    checks: PerFamily<Check>,
    /// Of new plans. The kernel is reconciled only if one differs from the last.
    schedule: Schedule,
    current: Outcome,
}

fn others(stack: &Stack, family: Family) -> impl Iterator<Item = &Announcement> {
    stack.gossip(family).into_iter().flat_map(Gossip::others)
}

impl Networks {
    pub fn new() -> Self {
        Self {
            tunnel_id: random_seed() as u32 & 0xff_ffff,
            checks: PerFamily::default(),
            schedule: Schedule::new(),
            current: Outcome::default(),
        }
    }

    pub fn reports(&self) -> &[NetworkReport] {
        &self.current.reports
    }

    /// The DNS servers that the gateways in use name.
    pub fn dns(&self) -> &[IpAddr] {
        &self.current.dns
    }

    /// When [`Self::needs_plan`] is due.
    pub fn deadline(&self) -> Instant {
        let checks = self.checks.iter().map(Check::deadline);
        checks.fold(self.schedule.due_at(), Instant::min)
    }

    pub fn plan_soon(&mut self) {
        self.schedule.soon();
    }

    /// Checks the uplinks. Returns whether the plan must be made anew.
    pub fn needs_plan(&mut self, now: Instant) -> bool {
        for check in self.checks.iter_mut() {
            if check.run(now) {
                self.schedule.soon();
            }
        }
        self.schedule.due_at() <= now
    }

    /// Makes a plan. The host follows it, and then it goes to [`Self::adopt`].
    pub fn plan(
        &mut self,
        config: &Config,
        host: &mut Host,
        stack: &mut Stack,
    ) -> Result<Outcome, Error> {
        let (settings, now) = (&config.networks, clock::now());
        self.schedule.begin(now);
        let is_concerned = settings.gateway
            || !settings.announce.is_empty()
            || Family::ALL
                .iter()
                .any(|&it| others(stack, it).next().is_some());
        host.kernel.monitor.watches_all_routes = is_concerned;
        let foreign = match is_concerned {
            true => host.kernel.netlink.foreign_routes(),
            false => Ok(Vec::new()),
        };
        let foreign = foreign.map_err(Error::trying_to("read the routing table"))?;

        let (mut outcome, mut unused) = (Outcome::default(), Default::default());
        for family in Family::ALL {
            let (gossip, exits) = stack.exits(family).unzip();
            let inputs = Inputs {
                family,
                settings,
                scope: &host.scope,
                routes: foreign
                    .iter()
                    .filter(|it| family.has(it.prefix.addr()))
                    .collect(),
                others: gossip.into_iter().flat_map(Gossip::others).collect(),
            };
            offering::offer(
                &inputs,
                &mut self.checks[family],
                &self.current.dns,
                &mut outcome,
            );
            taking::take(&inputs, exits.unwrap_or(&mut unused), now, &mut outcome);
        }
        let plan = &mut outcome.plan;
        plan.masquerade = settings.masquerade;
        plan.members_only = !config.keys.is_empty();
        plan.id = (settings.gateway || !plan.subnets.is_empty()).then_some(self.tunnel_id);
        Ok(outcome)
    }

    /// Announces what the host now offers, and logs what has changed.
    pub fn adopt(&mut self, mut outcome: Outcome, host: &mut Host, stack: &mut Stack) {
        if let Some(why) = host.tunnel.failure() {
            outcome.without_tunnel(why);
        }
        for family in Family::ALL {
            let items = outcome.items[family].take().unwrap_or_default();
            stack.announce(clock::now(), family, self.tunnel_id, items);
        }
        host.scope.set_entries(std::mem::take(&mut outcome.entries));
        self.log_changes(&outcome);
        self.current = outcome;
    }

    fn log_changes(&self, outcome: &Outcome) {
        for (line, is_warning) in outcome.lines.difference(&self.current.lines) {
            match is_warning {
                true => warn!("{line}"),
                false => info!("{line}"),
            }
        }
        let is_used = |it: &&NetworkReport| it.state == NetworkState::InUse;
        for was in self.current.reports.iter().filter(is_used) {
            let is_offered = |it: &NetworkReport| {
                it.prefix == was.prefix && it.state != NetworkState::Unreachable
            };
            if !outcome.reports.iter().any(is_offered) {
                info!(
                    "{} is no longer reached through {}, or any other node",
                    was.name(),
                    was.node
                );
            }
        }
    }
}
