//! One comparison of the daemon's routes and rules in the kernel with those that are wanted.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::interfaces::Interfaces;
use super::interfaces::binding::Tables;
use super::kernel::Kernel;
use super::scope::Scope;
use crate::daemon::error::{Attempt, Error};
use crate::linux::netlink::routes::{Place, Route};
use crate::linux::netlink::rules::Rule;

/// What the parts that own routes are handed. Each claims its own, and the rest are stale.
pub struct Reconciliation<'a> {
    pub unclaimed: BTreeMap<Place, Route>,
    claimed: BTreeSet<Place>,
    /// Those that the kernel has, and whether each is claimed.
    rules: BTreeMap<Rule, bool>,
    pub tables: &'a Tables,
    pub interfaces: &'a Interfaces,
    pub scope: &'a Scope,
    pub kernel: &'a mut Kernel,
}

impl<'a> Reconciliation<'a> {
    pub fn begin(
        tables: &'a Tables,
        interfaces: &'a Interfaces,
        scope: &'a Scope,
        kernel: &'a mut Kernel,
    ) -> Result<Self, Error> {
        let routes = kernel
            .netlink
            .routes()
            .trying_to("read the routing table")?;
        // A kernel may have no policy routing.
        let rules = kernel.netlink.rules().unwrap_or_default();
        Ok(Self {
            unclaimed: routes.into_iter().collect(),
            claimed: BTreeSet::new(),
            rules: rules.into_iter().map(|it| (it, false)).collect(),
            tables,
            interfaces,
            scope,
            kernel,
        })
    }

    /// Sees to it that the kernel has a route. The first claim to a place counts.
    pub fn claim(&mut self, place: Place, route: &Route) -> io::Result<()> {
        if self.claimed.insert(place) && self.unclaimed.remove(&place).as_ref() != Some(route) {
            self.kernel.netlink.set_route(place, route)?;
        }
        Ok(())
    }

    pub fn claim_rule(&mut self, rule: Rule) -> io::Result<()> {
        match self.rules.insert(rule.clone(), true) {
            Some(_) => Ok(()),
            None => self.kernel.netlink.add_rule(&rule),
        }
    }

    /// Removes what nobody has claimed.
    pub fn finish(self) -> Result<(), Error> {
        let netlink = &mut self.kernel.netlink;
        // Backwards, so that no rule is left without one that limits it.
        for (rule, _) in self.rules.iter().rev().filter(|it| !it.1) {
            netlink.remove_rule(rule).trying_to("remove a stale rule")?;
        }
        let removed = self
            .unclaimed
            .keys()
            .try_for_each(|&it| netlink.remove_route(it));
        removed.trying_to("remove a stale route")
    }
}
