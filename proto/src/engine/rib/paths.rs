//! The paths to one destination, and the label rule, which keeps them free of loops:
//!
//! > A next hop must have advertised a better label than the best that this node has ever
//! > advertised.
//!
//! A path that meets it is *feasible*, as under Babel's feasibility condition (RFC 8966, 2.4).
//! Links, labels and roles are private to this file, and the kernel's route is made from them here,
//! so no other code can break the rule.

use std::net::IpAddr;

use crate::engine::{Link, NextHop, PathKind};
use crate::metric::Measures;
use crate::time::{Instant, seconds, within};
use crate::wire::{Label, SeqNo};

/// How many neighbours' offers are remembered for one destination.
const MAX_PATHS: usize = 12;
/// A path that carries nothing is doubted after this many unanswered checks, and then dead.
const DOUBTED: u8 = 3;
const DEAD: u8 = 4;

/// Tells a path from an earlier one through the same neighbour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PathId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// In the kernel's route, with this weight.
    Active(u8),
    Standby,
    Unused,
}

/// What a neighbour says of its path to the destination.
#[derive(Clone, Debug)]
pub struct Claim {
    /// From the neighbour on.
    pub measures: Measures,
    /// The relays, beginning with the neighbour unless it is the destination.
    pub nodes: Vec<IpAddr>,
    /// When the destination last confirmed it.
    pub confirmed: Instant,
}

#[derive(Debug)]
pub struct Path {
    pub id: PathId,
    link: Link,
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
    /// When it was last checked, and the sequence number that the check asked for.
    pub last_check: Option<(Instant, SeqNo)>,
    pub unanswered_checks: u8,
}

impl Path {
    pub fn link(&self) -> Link {
        self.link
    }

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

    pub fn is_carrying(&self, now: Instant) -> bool {
        within(self.carried, seconds(1), now)
    }

    pub fn is_in_doubt(&self, now: Instant) -> bool {
        self.unanswered_checks >= DOUBTED && !self.is_carrying(now)
    }

    pub fn is_dead(&self, now: Instant) -> bool {
        self.unanswered_checks >= DEAD && !self.is_carrying(now)
    }

    /// Whether a check has gone unanswered, and more are still worth sending quickly.
    pub fn is_being_rechecked(&self) -> bool {
        (1..=DEAD).contains(&self.unanswered_checks)
    }

    /// The links beyond the first, with None for the destination.
    fn onward_links(&self) -> impl Iterator<Item = (IpAddr, Option<IpAddr>)> {
        let nodes = self.claim.nodes.iter().copied();
        nodes.clone().zip(nodes.skip(1).map(Some).chain([None]))
    }

    pub fn shares_a_link(&self, other: &Self) -> bool {
        (self.onward_links()).any(|link| other.onward_links().any(|theirs| theirs == link))
    }
}

#[derive(Debug, Default)]
pub struct Paths {
    /// Outlives every path: expiry must not reset the rule.
    advertised: Option<Label>,
    list: Vec<Path>,
    installed: Vec<NextHop>,
    last_id: PathId,
}

fn is_feasible(label: Label, advertised: Option<Label>) -> bool {
    advertised.is_none_or(|own| label.is_better_than(own))
}

impl Paths {
    pub fn advertised(&self) -> Option<Label> {
        self.advertised
    }

    /// The sequence number of that label, or 0.
    pub fn advertised_number(&self) -> SeqNo {
        self.advertised.map_or(SeqNo(0), |label| label.sequence)
    }

    pub fn is_feasible(&self, label: Label) -> bool {
        is_feasible(label, self.advertised)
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
            // A neighbour's labels only improve, so a feasible next hop stays feasible.
            if path.label.is_better_than(label) {
                return None;
            }
            (path.label, path.claim, path.learnt) = (label, claim, now);
            return Some(path);
        }
        if self.list.len() == MAX_PATHS {
            let spare = self.iter().enumerate().filter(|(_, it)| !it.is_kept());
            let (worst, _) = spare.max_by_key(|(_, path)| path.claim.measures.cost)?;
            self.list.remove(worst);
        }
        self.last_id.0 = self.last_id.0.wrapping_add(1);
        self.list.push(Path {
            id: self.last_id,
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
            last_check: None,
            unanswered_checks: 0,
        });
        self.list.last_mut()
    }

    /// Takes `label` if it is the best yet, drops the next hops that become unfeasible, and returns the
    /// label to send. [`Self::take_change`] must reach the kernel before that is sent.
    pub fn advertise(&mut self, label: Label) -> Label {
        let better = self.advertised.filter(|old| old.is_better_than(label));
        let best = better.unwrap_or(label);
        self.advertised = Some(best);
        self.assign(Path::role);
        best
    }

    /// Forgets the advertised label. The node must then take a new boot id, as after a restart.
    pub fn forget_label(&mut self) {
        self.advertised = None;
    }

    /// Gives each feasible path the role that `role_of` wants for it.
    pub fn assign(&mut self, role_of: impl Fn(&Path) -> Role) {
        for path in &mut self.list {
            path.role = match is_feasible(path.label, self.advertised) {
                true => role_of(path),
                false => Role::Unused,
            };
        }
    }

    /// The kernel's new route, if it differs from the last one taken.
    pub fn take_change(&mut self) -> Option<Vec<NextHop>> {
        let hop = |&Path { link, role, .. }: &Path| match role {
            Role::Active(weight) => Some(NextHop { link, weight }),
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

    pub fn is_installed(&self, link: Link) -> bool {
        self.installed.iter().any(|hop| hop.link == link)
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

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Path> {
        self.list.iter_mut()
    }

    /// The active and standby paths.
    pub fn kept(&self) -> impl Iterator<Item = &Path> {
        self.iter().filter(|path| path.is_kept())
    }

    pub fn active(&self) -> impl Iterator<Item = &Path> {
        self.iter().filter(|path| path.is_active())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{label, link};

    #[test]
    fn advertising_a_label_removes_the_next_hops_that_are_not_better() {
        let (mut paths, now) = (Paths::default(), Instant::default());
        for (next, rank) in [(2, 10), (3, 20)] {
            let claim = Claim {
                measures: Measures::EMPTY,
                nodes: Vec::new(),
                confirmed: now,
            };
            paths.learn(link(next), label(5, rank), claim, PathKind::Primary, now);
        }
        paths.assign(|_| Role::Active(1));
        assert_eq!(paths.take_change().unwrap().len(), 2);
        paths.advertise(label(5, 20));
        assert_eq!(
            paths.advertise(label(5, 30)),
            label(5, 20),
            "a label never gets worse"
        );
        paths.assign(|_| Role::Active(1));
        let only = NextHop {
            link: link(2),
            weight: 1,
        };
        assert_eq!(paths.take_change().unwrap(), [only]);
    }
}
