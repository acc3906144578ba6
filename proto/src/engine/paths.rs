//! The paths to one destination, and the rule that keeps them free of loops:
//!
//! > A next hop must have advertised a better label than the best that this node has ever
//! > advertised.
//!
//! Labels and roles are private to this file, and the kernel's route is made from them here, so no
//! other code can break the rule.

use std::net::IpAddr;

use super::keep_alive::Checks;
use super::verdict::Evidence;
use super::{Link, NextHop, PathKind};
use crate::metric::Measures;
use crate::time::Instant;
use crate::wire::Label;

/// Neighbours' offers remembered for one destination.
const MOST_PATHS: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// In the kernel's route, with this weight.
    Active(u8),
    Standby,
    Unused,
}

/// What a neighbour says of its way to the destination.
#[derive(Clone, Debug)]
pub(super) struct Claim {
    /// From the neighbour on.
    pub measures: Measures,
    /// The relays, beginning with the neighbour unless it is the destination.
    pub nodes: Vec<IpAddr>,
    /// When the destination last vouched for it.
    pub vouched: Instant,
}

#[derive(Debug)]
pub(super) struct Path {
    pub link: Link,
    label: Label,
    role: Role,
    pub claim: Claim,
    pub kind: PathKind,
    /// Labelled paths that part from this one further on.
    pub branches: Vec<(PathKind, Vec<IpAddr>)>,
    pub learnt: Instant,
    pub expires: Instant,
    /// When data last went this way.
    pub carried: Option<Instant>,
    /// When the neighbour last said that it forwards data to the destination.
    pub forwarding: Option<Instant>,
    /// Since when it has deserved to enter or leave the kernel's route.
    pub misplaced: Option<Instant>,
    pub checks: Checks,
    pub evidence: Evidence,
}

impl Path {
    pub fn label(&self) -> Label {
        self.label
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn is_active(&self) -> bool {
        matches!(self.role, Role::Active(_))
    }

    pub fn is_kept(&self) -> bool {
        self.role != Role::Unused
    }

    pub fn is_relayed(&self) -> bool {
        self.claim.measures.hops > 0
    }
}

#[derive(Debug, Default)]
pub(super) struct Paths {
    /// Outlives every path: expiry must not reset the rule.
    advertised: Option<Label>,
    list: Vec<Path>,
    installed: Vec<NextHop>,
}

fn is_legal(label: Label, advertised: Option<Label>) -> bool {
    advertised.is_none_or(|own| label.is_better_than(own))
}

impl Paths {
    pub fn advertised(&self) -> Option<Label> {
        self.advertised
    }

    pub fn allows(&self, label: Label) -> bool {
        is_legal(label, self.advertised)
    }

    /// Records an offer. None if it is older than the neighbour's last, or there is no room.
    pub fn learn(
        &mut self,
        link: Link,
        label: Label,
        claim: Claim,
        kind: PathKind,
        now: Instant,
    ) -> Option<&mut Path> {
        if let Some(index) = self.list.iter().position(|path| path.link == link) {
            let path = &mut self.list[index];
            // A neighbour's labels only improve, so a legal next hop stays legal.
            if path.label.is_better_than(label) {
                return None;
            }
            (path.label, path.claim, path.learnt) = (label, claim, now);
            return Some(path);
        }
        if self.list.len() == MOST_PATHS {
            let spare = self
                .list
                .iter()
                .enumerate()
                .filter(|(_, path)| !path.is_kept());
            let (worst, _) = spare.max_by_key(|(_, path)| path.claim.measures.cost)?;
            self.list.remove(worst);
        }
        self.list.push(Path {
            link,
            label,
            role: Role::Unused,
            claim,
            kind,
            branches: Vec::new(),
            learnt: now,
            expires: now,
            carried: None,
            forwarding: None,
            misplaced: None,
            checks: Checks::default(),
            evidence: Evidence::default(),
        });
        self.list.last_mut()
    }

    /// Takes `label` if it is the best yet, drops the next hops that it outlaws, and returns the
    /// label to send. [`Self::take_change`] must reach the kernel before that is sent.
    pub fn advertise(&mut self, label: Label) -> Label {
        let best = self
            .advertised
            .filter(|old| old.is_better_than(label))
            .unwrap_or(label);
        self.advertised = Some(best);
        self.assign(Path::role);
        best
    }

    /// Breaks every promise made. The node must then take a new boot id, as after a restart.
    pub fn forget_label(&mut self) {
        self.advertised = None;
    }

    /// Gives each legal path the role that `role_of` wants for it.
    pub fn assign(&mut self, role_of: impl Fn(&Path) -> Role) {
        for path in &mut self.list {
            let legal = is_legal(path.label, self.advertised);
            path.role = if legal { role_of(path) } else { Role::Unused };
        }
    }

    /// The kernel's new route, if it differs from the last one taken.
    pub fn take_change(&mut self) -> Option<Vec<NextHop>> {
        let hop = |path: &Path| match path.role {
            Role::Active(weight) => Some(NextHop {
                link: path.link,
                weight,
            }),
            _ => None,
        };
        let mut hops: Vec<_> = self.list.iter().filter_map(hop).collect();
        hops.sort_by_key(|hop| hop.link);
        (hops != self.installed).then(|| {
            self.installed.clone_from(&hops);
            hops
        })
    }

    pub fn installed(&self) -> &[NextHop] {
        &self.installed
    }

    /// Whether the kernel has a route.
    pub fn is_routed(&self) -> bool {
        !self.installed.is_empty()
    }

    pub fn retain(&mut self, keep: impl FnMut(&Path) -> bool) {
        self.list.retain(keep);
        if self.list.is_empty() {
            self.list.shrink_to_fit();
        }
    }

    pub fn remove(&mut self, link: Link) {
        self.retain(|path| path.link != link);
    }

    pub fn get(&self, link: Link) -> Option<&Path> {
        self.iter().find(|path| path.link == link)
    }

    pub fn get_mut(&mut self, link: Link) -> Option<&mut Path> {
        self.list.iter_mut().find(|path| path.link == link)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Path> {
        self.list.iter()
    }

    pub fn kept(&self) -> impl Iterator<Item = &Path> {
        self.iter().filter(|path| path.is_kept())
    }

    pub fn active(&self) -> impl Iterator<Item = &Path> {
        self.iter().filter(|path| path.is_active())
    }
}
