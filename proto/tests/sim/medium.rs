//! Who hears whom, and how well.

use std::time::Duration;

use manetd_proto::engine::{Event, InterfaceId, Link, RadioReading, Recipient};

use super::{FIRST, Happening, Net, ms, node_of};

/// What 802.11 adds to an IP packet.
const HEADERS: usize = 38;
/// An acknowledgement, a backoff and a preamble.
const BETWEEN_FRAMES: Duration = Duration::from_micros(150);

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

/// A radio and its driver. Its frames take their time one after another, but never collide.
#[derive(Clone, Copy, Debug)]
pub struct Driver {
    pub kbps: u32,
    /// The rate that it reports, if that isn't the true one.
    pub claims_kbps: Option<u32>,
    /// Otherwise its count of them stays at zero.
    pub reports_failures: bool,
}

impl Net {
    /// Has a node's driver count a unicast frame. It takes a while to give up on one.
    pub fn count_frame(&mut self, from: usize, to: Link, failed: bool) {
        let Some(driver) = self.driver else { return };
        let counted = failed && driver.reports_failures;
        let plus = |count: Option<u32>, more: u32| Some(count.unwrap_or(0) + more);
        let reading = self.readings.entry((from, to)).or_default();
        *reading = RadioReading {
            signal: None,
            bitrate_kbps: driver.claims_kbps.or(Some(driver.kbps)),
            frames: plus(reading.frames, 1),
            retries: plus(reading.retries, 6 * u32::from(counted)),
            failures: plus(reading.failures, counted.into()),
        };
        let event = Happening::Tell(Event::Radio(to, *reading));
        self.schedule(self.now + ms(50), from, event);
    }

    pub fn join(&mut self, a: usize, b: usize, air: Air) {
        self.join_one_way(a, b, air);
        self.join_one_way(b, a, air);
    }

    pub fn join_one_way(&mut self, from: usize, to: usize, air: Air) {
        self.air[0].insert((from, to), air);
    }

    /// Makes or removes a link on one interface.
    pub fn set_link(&mut self, interface: InterfaceId, a: usize, b: usize, air: Option<Air>) {
        let links = &mut self.air[usize::from(interface.0)];
        for pair in [(a, b), (b, a)] {
            match air {
                Some(air) => links.insert(pair, air),
                None => links.remove(&pair),
            };
        }
    }

    pub fn cut(&mut self, a: usize, b: usize) {
        self.deafen(a, b);
        self.deafen(b, a);
    }

    pub fn deafen(&mut self, from: usize, to: usize) {
        self.air[0].remove(&(from, to));
        if let Some(shared) = &mut self.shared {
            shared.set_signal(from, to, None);
        }
    }

    pub fn swap_places(&mut self, a: usize, b: usize) {
        let moved = |node| {
            if node == a {
                b
            } else if node == b {
                a
            } else {
                node
            }
        };
        for links in &mut self.air {
            let swapped = links
                .iter()
                .map(|(&(from, to), &air)| ((moved(from), moved(to)), air));
            *links = swapped.collect();
        }
    }

    pub fn set_all(&mut self, air: Air) {
        self.air
            .iter_mut()
            .flat_map(|links| links.values_mut())
            .for_each(|each| *each = air);
    }

    pub fn in_range(&self, from: usize) -> Vec<usize> {
        self.in_range_on(FIRST, from)
    }

    fn in_range_on(&self, interface: InterfaceId, from: usize) -> Vec<usize> {
        self.air[usize::from(interface.0)]
            .range((from, 0)..(from + 1, 0))
            .map(|(&(_, to), _)| to)
            .collect()
    }

    /// Whether running nodes and two-way links join `a` and `b`.
    pub fn is_connected(&self, a: usize, b: usize) -> bool {
        let (mut seen, mut stack) = (vec![a], vec![a]);
        while let Some(here) = stack.pop() {
            let links = self.air.iter().flat_map(|links| {
                let out = links.range((here, 0)..(here + 1, 0));
                out.filter(|&(&(_, next), _)| links.contains_key(&(next, here)))
            });
            for (&(_, next), _) in links {
                let usable = self.hosts[next].stack.is_some() || self.hosts[next].is_static;
                if usable && !seen.contains(&next) {
                    seen.push(next);
                    stack.push(next);
                }
            }
        }
        seen.contains(&b)
    }

    /// Sends a frame to one node, or to all in range.
    pub(super) fn transmit(&mut self, from: usize, to: Recipient, size: usize, what: &Happening) {
        let (interface, to, receivers) = match to {
            Recipient::Neighbor(to) => (to.interface, Some(to), vec![node_of(to.address)]),
            Recipient::Broadcast(on) => (on, None, self.in_range_on(on, from)),
        };
        if let Some(shared) = self.shared.as_mut().filter(|_| interface == FIRST) {
            let to = to.map(|to| node_of(to.address));
            return shared.send(self.now, from, to, size, what.clone());
        }
        let micros = |driver: Driver| (size + HEADERS) as u64 * 8000 / u64::from(driver.kbps);
        let airtime = Duration::from_micros(self.driver.map_or(0, micros));
        // A radio sends one frame at a time.
        let mut leaves = self.now.max(self.hosts[from].sending_until);
        if self.driver.is_some() {
            self.hosts[from].sending_until = leaves + airtime + BETWEEN_FRAMES;
        }
        if !self.jitter.is_zero() {
            let busy_until = &mut self.hosts[from].busy_until;
            let turn = if self.in_order {
                leaves.max(*busy_until)
            } else {
                leaves
            };
            leaves = turn + self.jitter.mul_f64(self.rng.f64());
            *busy_until = leaves;
        }
        for receiver in receivers {
            let links = &self.air[usize::from(interface.0)];
            let air = links.get(&(from, receiver)).copied().filter(|air| {
                let loss = air.loss.powi(if to.is_some() { 4 } else { 1 });
                self.rng.f64() >= loss && (size <= 400 || self.rng.f64() >= air.large_loss)
            });
            if let Some(to) = to {
                self.count_frame(from, to, air.is_none());
            }
            let Some(air) = air else { continue };
            for _ in 0..=usize::from(self.rng.f64() < self.disorder.1) {
                // Most messages are nearly on time, and a few are very late.
                let late = self.disorder.0.mul_f64(self.rng.f64().powi(8));
                self.schedule(leaves + airtime + air.delay + late, receiver, what.clone());
            }
        }
    }
}
