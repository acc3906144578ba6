//! The nodes that have lately been heard, and how well.

use std::time::Duration;

use super::{Peer, Port};
use crate::time::{Instant, seconds};
use crate::util::BoundedMap;

const MOST_NEIGHBORS: usize = 256;
/// A neighbour counts towards the crowd for this long.
const PRESENT_FOR: Duration = seconds(10);
/// The cost of a link that loses nothing.
pub(super) const HOP: u16 = 16;
/// Delivery is the mean of about this many broadcasts.
const MEMORY: f32 = 32.0;
/// A link starts as if this many broadcasts had shown this delivery.
const PRIOR: (f32, f32) = (6.0, 0.85);
/// A longer gap in the numbers is an absence, and not a link's loss.
const LONGEST_GAP: u16 = 16;

struct Neighbor {
    heard: Instant,
    number: Option<u16>,
    samples: f32,
    delivery: f32,
}

impl Neighbor {
    fn sample(&mut self, outcome: f32) {
        self.samples = (self.samples + 1.0).min(MEMORY);
        self.delivery += (outcome - self.delivery) / self.samples;
    }
}

#[derive(Default)]
pub(super) struct Neighbors(BoundedMap<Peer, Neighbor, MOST_NEIGHBORS>);

impl Neighbors {
    pub fn hear(&mut self, peer: Peer, broadcast: Option<u16>, now: Instant) {
        let neighbor = self.0.entry(peer, |it| it.heard).or_insert(Neighbor {
            heard: now,
            number: None,
            samples: PRIOR.0,
            delivery: PRIOR.1,
        });
        neighbor.heard = now;
        let Some(number) = broadcast else { return };
        if let Some(last) = neighbor.number.replace(number) {
            let step = number.wrapping_sub(last) as i16;
            if step > 0 {
                (1..(step as u16).min(LONGEST_GAP)).for_each(|_| neighbor.sample(0.0));
                neighbor.sample(1.0);
            }
        }
    }

    /// The share of a neighbour's broadcasts that arrive.
    pub fn delivery(&self, peer: Peer) -> f32 {
        self.0.get(&peer).map_or(PRIOR.1, |it| it.delivery)
    }

    /// The tries that a broadcast from a neighbour needs, in 16ths.
    pub fn cost(&self, peer: Peer) -> u16 {
        (f32::from(HOP) / self.delivery(peer).max(0.05)) as u16
    }

    /// How many share `port` with this node.
    pub fn crowd(&self, port: Port, now: Instant) -> usize {
        let present = self.0.iter().filter(|(_, it)| now - it.heard < PRESENT_FOR);
        present.filter(|(peer, _)| peer.port == port).count()
    }
}
