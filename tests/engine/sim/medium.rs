//! Who hears whom, and how well.

use std::time::Duration;

use super::{Happening, Net};

/// One direction of a link.
#[derive(Clone, Copy, Debug)]
pub struct Air {
    /// Of broadcasts. A unicast gets four tries.
    pub loss: f64,
    /// Of frames over 400 bytes, whatever the tries.
    pub large_loss: f64,
    pub delay: Duration,
}

impl Air {
    pub const CLEAN: Self = Self::lossy(0.0);

    pub const fn lossy(loss: f64) -> Self {
        Self {
            loss,
            large_loss: 0.0,
            delay: Duration::from_micros(200),
        }
    }
}

impl Net {
    pub fn join(&mut self, a: usize, b: usize, air: Air) {
        self.join_one_way(a, b, air);
        self.join_one_way(b, a, air);
    }

    pub fn join_one_way(&mut self, from: usize, to: usize, air: Air) {
        self.air.insert((from, to), air);
    }

    pub fn cut(&mut self, a: usize, b: usize) {
        self.deafen(a, b);
        self.deafen(b, a);
    }

    pub fn deafen(&mut self, from: usize, to: usize) {
        self.air.remove(&(from, to));
    }

    pub fn set_all(&mut self, air: Air) {
        self.air.values_mut().for_each(|each| *each = air);
    }

    pub fn in_range(&self, from: usize) -> Vec<usize> {
        self.air
            .range((from, 0)..(from + 1, 0))
            .map(|(&(_, to), _)| to)
            .collect()
    }

    /// Whether running nodes and two-way links join `a` and `b`.
    pub fn is_connected(&self, a: usize, b: usize) -> bool {
        let (mut seen, mut stack) = (vec![a], vec![a]);
        while let Some(here) = stack.pop() {
            for next in self.in_range(here) {
                let usable =
                    self.air.contains_key(&(next, here)) && self.hosts[next].engine.is_some();
                if usable && !seen.contains(&next) {
                    seen.push(next);
                    stack.push(next);
                }
            }
        }
        seen.contains(&b)
    }

    /// Sends a frame to one node, or to all in range.
    pub(super) fn transmit(
        &mut self,
        from: usize,
        to: Option<usize>,
        size: usize,
        what: &Happening,
    ) {
        for receiver in to.map_or_else(|| self.in_range(from), |to| vec![to]) {
            let Some(&air) = self.air.get(&(from, receiver)) else {
                continue;
            };
            let loss = air.loss.powi(if to.is_some() { 4 } else { 1 });
            if self.rng.f64() < loss || (size > 400 && self.rng.f64() < air.large_loss) {
                continue;
            }
            for _ in 0..=usize::from(self.rng.f64() < self.disorder.1) {
                // Most messages are nearly on time, and a few are very late.
                let late = self.disorder.0.mul_f64(self.rng.f64().powi(8));
                self.schedule(self.now + air.delay + late, receiver, what.clone());
            }
        }
    }
}
