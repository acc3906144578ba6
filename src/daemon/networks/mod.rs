//! Subnets and gateways: the plan that follows from the settings, the announcements and the host's
//! own routes.

mod check;
mod guests;
mod need;
mod offering;
mod outcome;
mod taking;
mod uplink;

use std::collections::BTreeSet;
use std::net::IpAddr;

use tracing::{info, warn};

use self::check::Check;
use self::need::Need;
pub use self::offering::check_subnets;
use self::outcome::{Outcome, Planner, Servers};
use self::uplink::Uplink;
use super::error::{Attempt, Error};
use super::host::Host;
use super::host::schedule::Schedule;
use super::host::scope::of_family;
use super::{Stack, random_seed};
use crate::config::Config;
use crate::control::{Border, NetworkReport, NetworkState};
use crate::linux::clock;
use crate::linux::resolver::Relay;
use crate::networks::gossip::Gossip;
use crate::networks::guests::Guests;
use crate::time::Instant;
use crate::wire::{Family, PerFamily};

pub struct Networks {
    /// The identifier that this run's tunnel accepts.
    tunnel_id: u32,
    checks: PerFamily<Check>,
    need: Need,
    /// Of new plans. The kernel is reconciled only if one differs from the last.
    schedule: Schedule,
    current: Outcome,
}

impl Networks {
    pub fn new() -> Self {
        Self {
            tunnel_id: random_seed() as u32 & 0xff_ffff,
            checks: PerFamily::default(),
            need: Need::default(),
            schedule: Schedule::default(),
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

    /// The questions that this gateway passes on for its users.
    pub fn dns_relay(&self) -> &Relay {
        &self.current.dns_relay
    }

    pub fn border(&self, host: &Host) -> Border {
        let names = |devices: &BTreeSet<(Family, u32)>| {
            let named = devices.iter().filter_map(|it| host.tables.numbered(it.1));
            Vec::from_iter(BTreeSet::from_iter(named.map(|it| it.name.clone())))
        };
        Border {
            uplinks: names(&self.current.ways_out),
            subnets: names(&self.current.plan.lans),
            withheld: self.current.withheld.clone(),
            relays_dns: !self.current.dns_relay.addresses.is_empty(),
            routes_to_no_route_device: !host.no_route.is_behind_firewall(),
            is_closed: host.enclosure.is_some(),
            resolver_fault: None,
        }
    }

    /// When [`Self::needs_plan`] is due.
    pub fn deadline(&self, stack: &Stack) -> Instant {
        let checks = self.checks.iter().map(Check::deadline);
        let checks = checks.chain(self.need.deadline(stack));
        checks.fold(self.schedule.due_at(), Instant::min)
    }

    pub fn plan_soon(&mut self) {
        self.schedule.soon();
    }

    /// Checks the uplinks. Returns whether the plan must be made anew.
    pub fn needs_plan(&mut self, stack: &mut Stack, now: Instant) -> bool {
        self.need.run(stack, now);
        for check in self.checks.iter_mut() {
            if check.run(now) {
                self.schedule.soon();
            }
        }
        self.schedule.due_at() <= now
    }

    /// Makes a plan. The host follows it, and then it goes to [`Self::adopt`].
    /// `own_dns` are the host's DNS servers.
    pub fn plan(
        &mut self,
        config: &Config,
        own_dns: &[IpAddr],
        guests: &mut Guests,
        host: &mut Host,
        stack: &mut Stack,
    ) -> Result<Outcome, Error> {
        let (settings, now) = (&config.networks, clock::now());
        self.schedule.begin(now);
        let has_heard = |family| {
            stack
                .gossip(family)
                .is_some_and(|it| it.others().next().is_some())
        };
        let is_concerned = settings.gateway
            || !settings.announce.is_empty()
            || Family::ALL.into_iter().any(has_heard);
        host.kernel.monitor.watches_all_routes = is_concerned;
        let foreign = match is_concerned {
            true => host.kernel.netlink.foreign_routes(),
            false => Ok(Vec::new()),
        };
        let foreign = foreign.trying_to("read the routing table")?;

        let routes = |family: Family| {
            Vec::from_iter(foreign.iter().filter(|it| family.has(it.prefix.addr())))
        };
        let (mut uplinks, mut dns) = (PerFamily::default(), Servers::default());
        if settings.gateway {
            dns.all = if settings.dns.is_empty() {
                own_dns
            } else {
                &settings.dns
            }
            .to_vec();
        }
        for family in Family::ALL.into_iter().filter(|_| is_concerned) {
            if let Some(node) = host.scope.identity(family) {
                let uplink: &Uplink =
                    uplinks[family].insert(Uplink::find(host, &routes(family), node));
                let is_announced = |server| settings.announce.iter().any(|it| it.contains(&server));
                let servers = dns.all.iter().copied().filter(|&it| family.has(it));
                dns.direct.extend(
                    servers.filter(|&it| is_announced(it) || uplink.leads_to(it, node, host)),
                );
            }
        }

        let (mut outcome, mut unused) = (Outcome::default(), Default::default());
        for family in Family::ALL {
            let Some(node) = host.scope.identity(family) else {
                self.checks[family] = None;
                for subnet in of_family(&settings.announce, family) {
                    outcome.warn(format!(
                        "{subnet} isn't announced until the mesh has an {family} address here"
                    ));
                }
                continue;
            };
            let (gossip, exits) = stack.exits(family).unzip();
            let mut planner = Planner {
                uplink: uplinks[family].take().unwrap_or_default(),
                family,
                node,
                settings,
                scope: &host.scope,
                routes: routes(family),
                is_closed: config.identity.is_some(),
                others: gossip.into_iter().flat_map(Gossip::others).collect(),
                outcome: &mut outcome,
            };
            planner.offer(&mut self.checks[family], &dns);
            let travellers = gossip.map(|it| planner.travellers(it, guests));
            let exits = exits.unwrap_or(&mut unused);
            planner.take(&travellers.unwrap_or_default(), exits, now);
            if let Some(gossip) = gossip.filter(|_| family == Family::V4) {
                planner.keep_gateways(gossip, guests, exits);
            }
        }
        let plan = &mut outcome.plan;
        plan.masquerade = settings.masquerade;
        plan.members_only = config.is_for_members();
        plan.id = (settings.gateway || !plan.subnets.is_empty()).then_some(self.tunnel_id);
        Ok(outcome)
    }

    /// Announces what the host now offers, and logs what has changed.
    pub fn adopt(&mut self, mut outcome: Outcome, host: &mut Host, stack: &mut Stack) {
        if let Some(why) = host.tunnel.failure() {
            outcome.without_tunnel(why);
        }
        for family in Family::ALL {
            let mut items = outcome.items.clone();
            items.retain(|it| family.has(it.prefix.addr()));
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
                let (name, node) = (was.name(), was.node);
                info!("{name} is no longer reached through {node}, or any other node");
            }
        }
    }
}
