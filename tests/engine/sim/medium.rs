//! Who hears whom, and how well.

use std::time::Duration;

use manetd::engine::{Event, RadioReading};

use super::{Happening, Net, link, ms};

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

/// A radio's driver. Frames take no airtime here, whatever rate it reports.
#[derive(Clone, Copy, Debug)]
pub struct Driver {
    pub kbps: u32,
    /// Otherwise its count of them stays at zero.
    pub reports_failures: bool,
}

impl Net {
    /// Has a node's driver count a unicast frame. It takes a while to give up on one.
    pub fn count_frame(&mut self, from: usize, to: usize, failed: bool) {
        let Some(driver) = self.driver else { return };
        let counted = failed && driver.reports_failures;
        let plus = |count: Option<u32>, more: u32| Some(count.unwrap_or(0) + more);
        let reading = self.readings.entry((from, to)).or_default();
        *reading = RadioReading {
            signal: None,
            bitrate_kbps: Some(driver.kbps),
            frames: plus(reading.frames, 1),
            retries: plus(reading.retries, 6 * u32::from(counted)),
            failures: plus(reading.failures, counted.into()),
        };
        let event = Happening::Tell(Event::Radio(link(to), *reading));
        self.schedule(self.now + ms(50), from, event);
    }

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
            let air = self.air.get(&(from, receiver)).copied().filter(|air| {
                let loss = air.loss.powi(if to.is_some() { 4 } else { 1 });
                self.rng.f64() >= loss && (size <= 400 || self.rng.f64() >= air.large_loss)
            });
            if to.is_some() {
                self.count_frame(from, receiver, air.is_none());
            }
            let Some(air) = air else { continue };
            for _ in 0..=usize::from(self.rng.f64() < self.disorder.1) {
                // Most messages are nearly on time, and a few are very late.
                let late = self.disorder.0.mul_f64(self.rng.f64().powi(8));
                self.schedule(self.now + air.delay + late, receiver, what.clone());
            }
        }
    }
}
