//! GPSR's geometry, on a plane with this node at the origin.

use std::f64::consts::TAU;

pub type Point = [f64; 2];

fn distance(a: Point, b: Point) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1])
}

/// The neighbour nearest to `target`, if it is nearer than this node.
pub fn greedy<T: Copy>(neighbors: &[(T, Point)], target: Point) -> Option<T> {
    let left = |&&(_, place): &&(T, Point)| distance(place, target);
    let own = distance([0.0; 2], target);
    let nearer = neighbors.iter().filter(|it| left(it) < own);
    let nearest = nearer.min_by(|one, other| left(one).total_cmp(&left(other)))?;
    Some(nearest.0)
}

/// The right-hand rule: the first edge counterclockwise from the direction `from`.
///
/// Only the Gabriel graph's edges count, those whose circle holds no other node, so that no two
/// cross. On that graph the first face always leads to a node nearer the target, if any path
/// does, and GPSR's change of faces is never needed.
pub fn around_face<T: Copy>(neighbors: &[(T, Point)], from: Point) -> Option<T> {
    let is_planar = |&&(_, end): &&(T, Point)| {
        let (middle, radius) = (end.map(|axis| axis / 2.0), distance([0.0; 2], end) / 2.0);
        // The slack covers the far end itself, and the rounding of positions on the wire.
        neighbors.iter().all(|&(_, other)| {
            distance(other, end) < 0.1 || distance(other, middle) > radius + 0.05
        })
    };
    let turn = |&&(_, [x, y]): &&(T, Point)| {
        // Straight back is the last choice, not the first.
        (y.atan2(x) - from[1].atan2(from[0]) - 1e-9).rem_euclid(TAU)
    };
    let edges = neighbors.iter().filter(is_planar);
    let first = edges.min_by(|one, other| turn(one).total_cmp(&turn(other)))?;
    Some(first.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    const AROUND: [(char, Point); 4] = [
        ('e', [100.0, 0.0]),
        ('n', [0.0, 100.0]),
        ('w', [-100.0, 0.0]),
        ('N', [10.0, 200.0]),
    ];

    #[test]
    fn greedy_takes_the_nearest_and_fails_at_a_void() {
        assert_eq!(greedy(&AROUND, [50.0, 900.0]), Some('N'));
        assert_eq!(greedy(&AROUND, [0.0, -900.0]), None);
    }

    #[test]
    fn the_face_is_followed_on_planar_edges_and_turns_back_only_at_a_dead_end() {
        assert_eq!(around_face(&AROUND, [0.0, -900.0]), Some('e'));
        assert_eq!(around_face(&AROUND, [100.0, 0.0]), Some('n'));
        assert_eq!(around_face(&AROUND[..1], [100.0, 0.0]), Some('e'));
    }
}
