//! Topologies, as lists of links, and nodes that move.

use std::time::Duration;

use super::{Air, Net};

/// From 0 to 5, by 1 and 2 or by 3 and 4.
pub const LADDER: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 5), (0, 3), (3, 4), (4, 5)];
/// From 0 to 4, by 1 or by 2 and 3.
pub const SHORT_AND_LONG: &[(usize, usize)] = &[(0, 1), (1, 4), (0, 2), (2, 3), (3, 4)];
/// From 0 to 3, by 1 or by 2.
pub const DIAMOND: &[(usize, usize)] = &[(0, 1), (1, 3), (0, 2), (2, 3)];

pub fn chain(nodes: usize) -> Vec<(usize, usize)> {
    (1..nodes).map(|node| (node - 1, node)).collect()
}

/// Links along each of `paths`.
pub fn paths(paths: &[&[usize]]) -> Vec<(usize, usize)> {
    paths
        .iter()
        .flat_map(|path| path.windows(2).map(|pair| (pair[0], pair[1])))
        .collect()
}

pub fn pairs(nodes: usize) -> Vec<(usize, usize)> {
    (0..nodes)
        .flat_map(|a| (0..a).map(move |b| (b, a)))
        .collect()
}

pub fn grid(side: usize) -> Vec<(usize, usize)> {
    rectangle(side, side)
}

/// Each node hears those beside, above and below it.
pub fn rectangle(width: usize, height: usize) -> Vec<(usize, usize)> {
    let adjacent = |&(a, b): &(usize, usize)| b == a + width || (b == a + 1 && b % width != 0);
    pairs(width * height).into_iter().filter(adjacent).collect()
}

/// Random waypoint in a square, with a fixed radio range.
pub struct Field {
    side: f64,
    speed: f64,
    /// Where each node is, and where it is going.
    nodes: Vec<([f64; 2], [f64; 2])>,
    rng: fastrand::Rng,
}

pub const RANGE: f64 = 250.0;

pub fn distance(a: [f64; 2], b: [f64; 2]) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1])
}

impl Field {
    pub fn new(nodes: usize, side: f64, speed: f64, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut spot = || [rng.f64() * side, rng.f64() * side];
        let nodes = (0..nodes).map(|_| (spot(), spot())).collect();
        Self {
            side,
            speed,
            nodes,
            rng,
        }
    }

    pub fn places(&self) -> Vec<(f64, f64)> {
        self.nodes.iter().map(|&(here, _)| here.into()).collect()
    }

    pub fn walk(&mut self, span: Duration) {
        let stride = self.speed * span.as_secs_f64();
        for (here, goal) in &mut self.nodes {
            let left = distance(*here, *goal);
            if left <= stride {
                *goal = [self.rng.f64() * self.side, self.rng.f64() * self.side];
            } else {
                *here = [0, 1].map(|axis| here[axis] + (goal[axis] - here[axis]) * stride / left);
            }
        }
    }

    /// Moves the nodes, sets the links to match, and lets `span` pass.
    pub fn advance(&mut self, net: &mut Net, span: Duration) {
        self.walk(span);
        for (a, b) in pairs(self.nodes.len()) {
            if distance(self.nodes[a].0, self.nodes[b].0) <= RANGE {
                net.join(a, b, Air::CLEAN);
            } else {
                net.cut(a, b);
            }
        }
        net.run(span);
    }
}
