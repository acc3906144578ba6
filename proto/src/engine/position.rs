//! Positions: this node's, its neighbours', those remembered of far nodes, and the radio's range.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::neighbor::Neighbor;
use super::{Engine, Link};
use crate::metric::{Fix, Measures, Motion, Outlook, Pair};
use crate::time::{Instant, seconds, within};
use crate::wire::Located;

const MOST_REMEMBERED: usize = 1024;
/// A course is followed this far beyond its last fix.
const DEAD_RECKONING: Duration = seconds(15);
/// Distances at which links ended, of which the range is the median.
const RANGE_SAMPLES: usize = 7;
const SAMPLE_SPACING: Duration = seconds(2);
/// A link that works beyond the range is given this much more.
const BENEFIT: f64 = 1.1;

/// A node's motion, and when it was so.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sighting {
    motion: Motion,
    at: Instant,
}

impl Sighting {
    pub fn of(fix: Fix, at: Instant) -> Option<Self> {
        Motion::of(fix).map(|motion| Self { motion, at })
    }

    /// Where the node should be now. None once it has moved for too long to say.
    pub fn reckoned(&self, now: Instant) -> Option<Motion> {
        (self.motion.speed() == 0.0 || now - self.at <= DEAD_RECKONING)
            .then(|| self.motion.after(now - self.at))
    }
}

#[derive(Debug, Default)]
pub(super) struct Positions {
    remembered: BTreeMap<IpAddr, Sighting>,
    range_samples: VecDeque<f64>,
    last_stretch: Option<Instant>,
}

impl Engine {
    pub(super) fn on_position(&mut self, fix: Option<Fix>) {
        self.out.position = fix.and_then(|fix| Sighting::of(fix, self.now));
    }

    pub(super) fn own_motion(&self) -> Option<Motion> {
        self.out.position?.reckoned(self.now)
    }

    /// The radio's range: the setting, until the links that were seen to end outvote it.
    pub(super) fn range(&self) -> f64 {
        let mut samples: Vec<_> = self.positions.range_samples.iter().copied().collect();
        samples.resize(samples.len().max(3), self.settings.range_m);
        samples.sort_by(f64::total_cmp);
        samples[samples.len() / 2]
    }

    fn sample_range(&mut self, distance: f64) {
        let samples = &mut self.positions.range_samples;
        if samples.len() == RANGE_SAMPLES {
            samples.pop_front();
        }
        samples
            .push_back(distance.clamp(self.settings.range_m / 10.0, self.settings.range_m * 10.0));
    }

    fn both_ends(&self, neighbor: &Neighbor) -> Option<(Motion, Motion)> {
        Some((self.own_motion()?, neighbor.position?.reckoned(self.now)?))
    }

    pub(super) fn distance_to(&self, neighbor: &Neighbor) -> Option<f64> {
        self.both_ends(neighbor)
            .map(|(here, there)| here.distance(&there))
    }

    /// Whether `foresight` puts a neighbour further away than this share of its link's reach.
    pub(super) fn is_beyond(&self, neighbor: &Neighbor, share: f64) -> bool {
        let is_far = |distance| distance > self.reach_of(neighbor) * share;
        self.settings.foresight && self.distance_to(neighbor).is_some_and(is_far)
    }

    /// A link in use has gone silent. If its ends were parting, that shows the range.
    pub(super) fn learn_range_from_break(&mut self, link: Link) {
        let Some(neighbor) = self.neighbors.get(&link) else {
            return;
        };
        let (ends, heard_at) = (self.both_ends(neighbor), neighbor.heard_at_distance);
        if let Some((here, there)) = ends.filter(|(here, there)| here.is_leaving(there)) {
            // A slow flow finds the break late: the link ended somewhere since it was last heard.
            let likely = self.range().max(heard_at.unwrap_or_default());
            self.sample_range(here.distance(&there).min(likely));
        }
    }

    /// A neighbour has said where it is, or that it no longer knows.
    pub(super) fn neighbor_located(&mut self, link: Link, fix: Option<Fix>) {
        let (now, here) = (self.now, self.own_motion());
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            return;
        };
        neighbor.position = fix.and_then(|fix| Sighting::of(fix, now));
        neighbor.heard_at_distance = here
            .zip(neighbor.position)
            .map(|(here, there)| here.distance(&there.motion));
        // Links that never break would otherwise never correct a range that is too short.
        if let Some(distance) = neighbor
            .heard_at_distance
            .filter(|_| neighbor.is_confirmed())
            && distance > self.range()
            && !within(self.positions.last_stretch, SAMPLE_SPACING, now)
        {
            self.positions.last_stretch = Some(now);
            self.sample_range(distance * BENEFIT);
        }
    }

    /// How far the link to a neighbour reaches.
    pub(super) fn reach_of(&self, neighbor: &Neighbor) -> f64 {
        let range = self.range();
        neighbor
            .heard_at_distance
            .filter(|&distance| distance > range)
            .map_or(range, |distance| distance * BENEFIT)
    }

    /// What positions and batteries say of the link to a neighbour.
    pub(super) fn link_outlook(&self, neighbor: &Neighbor) -> Outlook {
        let geometry = self.both_ends(neighbor).map(|(here, there)| {
            let range = self.reach_of(neighbor);
            (
                here.distance(&there) / range,
                here.time_in_range(&there, range),
            )
        });
        let charge = self.out.charge.min(neighbor.charge);
        Outlook::of_link(Pair {
            geometry,
            charge,
            signal_change: neighbor.estimate.signal_change(self.now),
        })
    }

    /// A link's measures from the radio's evidence, with its outlook added.
    pub(super) fn with_outlook(&self, mut measures: Measures, neighbor: &Neighbor) -> Measures {
        measures.outlook = self.link_outlook(neighbor);
        if self.settings.foresight {
            measures.cost = measures.cost.plus(measures.outlook.penalty());
        }
        measures
    }

    pub(super) fn remember_position(&mut self, node: IpAddr, located: Option<Located>) {
        let Some(new) =
            located.and_then(|located| Sighting::of(located.fix, self.now - located.age))
        else {
            return;
        };
        let remembered = &mut self.positions.remembered;
        if remembered.len() >= MOST_REMEMBERED && !remembered.contains_key(&node) {
            let oldest = remembered
                .iter()
                .min_by_key(|(_, old)| old.at)
                .map(|(&node, _)| node);
            oldest.map(|node| remembered.remove(&node));
        }
        if remembered.get(&node).is_none_or(|old| old.at <= new.at) {
            remembered.insert(node, new);
        }
    }

    fn last_sighting(&self, node: IpAddr) -> Option<Sighting> {
        let nearby = self
            .neighbors
            .values()
            .filter(|near| near.node == node)
            .filter_map(|near| near.position);
        nearby
            .chain(self.positions.remembered.get(&node).copied())
            .max_by_key(|sighting| sighting.at)
    }

    /// Where a node should be now, as far as earlier messages tell.
    pub(super) fn whereabouts(&self, node: IpAddr) -> Option<Motion> {
        self.last_sighting(node)?.reckoned(self.now)
    }

    /// A node's position, to be passed on with its requests or with replies about it.
    pub(super) fn locate(&self, node: IpAddr) -> Option<Located> {
        if self.is_own(node) {
            return self.own_motion().map(|motion| Located {
                fix: motion.fix(),
                age: Duration::ZERO,
            });
        }
        let sighting = self.positions.remembered.get(&node)?;
        Some(Located {
            fix: sighting.motion.fix(),
            age: self.now - sighting.at,
        })
        .filter(|l| l.age < DEAD_RECKONING)
    }
}
