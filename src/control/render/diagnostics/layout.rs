//! Where to draw each node: stress majorization, which makes distances on the page follow distances
//! in the graph, and then pushing apart the boxes that overlap. The same graph gets the same
//! layout.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub type Point = [f32; 2];

/// Moves of one node against another, for each start; and the most starts.
const EFFORT: usize = 20_000_000;
const MOST_ROUNDS: usize = 200;
const MOST_STARTS: usize = 8;
const CLEARING_ROUNDS: usize = 40;
/// The least room between two boxes.
const GAP: f32 = 10.0;

/// Returns the centre of each box, given their `sizes`. The link between two nodes with few
/// neighbours is about `length` long.
pub fn place(sizes: &[Point], edges: &[[usize; 2]], length: f32) -> Vec<Point> {
    let distances = distances(sizes.len(), edges, length);
    let pairs = sizes.len().pow(2).max(1);
    let rounds = (EFFORT / pairs).clamp(30, MOST_ROUNDS);
    let starts = (EFFORT / (pairs * rounds)).clamp(1, MOST_STARTS);
    let mut dice = fastrand::Rng::with_seed(0);
    let tries = (0..starts).map(|_| {
        let mut points = first_guess(&distances, &mut dice);
        (0..rounds).for_each(|_| relax(&mut points, &distances));
        (stress(&points, &distances), points)
    });
    let best = tries.min_by(|a, b| a.0.total_cmp(&b.0));
    let mut points = best.map(|it| it.1).unwrap_or_default();
    turn_to_landscape(&mut points);
    for _ in 0..(EFFORT / (sizes.len() * edges.len()).max(1)).min(CLEARING_ROUNDS) {
        clear_links(&mut points, sizes, edges);
        separate(&mut points, sizes);
    }
    part(&mut points, sizes);
    points
}

/// Pushes the boxes apart until none overlap. Returns how many times larger it has made the picture.
pub fn part(points: &mut [Point], sizes: &[Point]) -> f32 {
    let mut growth = 1.0;
    while separate(points, sizes) {
        // A crowd that pushing can't clear gets more room.
        points.iter_mut().flatten().for_each(|it| *it *= 1.01);
        growth *= 1.01;
    }
    growth
}

/// The length of the shortest path between each two nodes. Links in a crowd count as longer.
fn distances(count: usize, edges: &[[usize; 2]], length: f32) -> Vec<Vec<f32>> {
    let mut neighbors = vec![Vec::new(); count];
    for &[a, b] in edges {
        neighbors[a].push(b);
        neighbors[b].push(a);
    }
    let span = |a: usize, b: usize| {
        let crowd = neighbors[a].len().min(neighbors[b].len());
        (length * (crowd as f32 / 2.0).sqrt().max(1.0)) as u32
    };
    let from = |source: usize| {
        let mut found: Vec<Option<f32>> = vec![None; count];
        let mut queue = BinaryHeap::from([Reverse((0, source))]);
        while let Some(Reverse((so_far, node))) = queue.pop() {
            if found[node].is_none() {
                found[node] = Some(so_far as f32);
                let onward = neighbors[node].iter().filter(|&&it| found[it].is_none());
                queue.extend(onward.map(|&next| Reverse((so_far + span(node, next), next))));
            }
        }
        let beyond = found.iter().flatten().fold(length, |a, &b| a.max(b)) + length;
        found.iter().map(|it| it.unwrap_or(beyond)).collect()
    };
    (0..count).map(from).collect()
}

/// Each axis is the difference of the distances from two nodes that lie far apart.
fn first_guess(distances: &[Vec<f32>], dice: &mut fastrand::Rng) -> Vec<Point> {
    let nodes = 0..distances.len();
    let axes = [(); 2].map(|()| {
        let one = dice.choice(nodes.clone()).unwrap_or(0);
        let farther = |a: &usize, b: &usize| distances[one][*a].total_cmp(&distances[one][*b]);
        (one, nodes.clone().max_by(farther).unwrap_or(0))
    });
    let rows = distances.iter();
    rows.map(|row| axes.map(|(a, b)| (row[a] - row[b]) / 2.0 + dice.f32() * 20.0))
        .collect()
}

fn apart(a: Point, b: Point) -> f32 {
    ((a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)).sqrt()
}

/// Moves each node to the mean of where the others would have it. Near ones count for more.
fn relax(points: &mut [Point], distances: &[Vec<f32>]) {
    for (node, wanted) in distances.iter().enumerate() {
        let (own, mut sum, mut weights) = (points[node], [0.0; 2], 0.0);
        for (&other, &wanted) in points.iter().zip(wanted).filter(|it| *it.1 > 0.0) {
            let (weight, stretch) = (wanted.powi(-2), wanted / apart(own, other).max(0.01));
            sum[0] += weight * (other[0] + stretch * (own[0] - other[0]));
            sum[1] += weight * (other[1] + stretch * (own[1] - other[1]));
            weights += weight;
        }
        if weights > 0.0 {
            points[node] = sum.map(|it| it / weights);
        }
    }
}

fn stress(points: &[Point], distances: &[Vec<f32>]) -> f32 {
    let of_node = |(&own, wanted): (&Point, &Vec<f32>)| -> f32 {
        let others = points.iter().zip(wanted).filter(|it| *it.1 > 0.0);
        others
            .map(|(&other, wanted)| (apart(own, other) / wanted - 1.0).powi(2))
            .sum()
    };
    points.iter().zip(distances).map(of_node).sum()
}

/// Centres the points, and lays their longest extent across the page.
fn turn_to_landscape(points: &mut [Point]) {
    let mean = |axis: usize| points.iter().map(|it| it[axis]).sum::<f32>() / points.len() as f32;
    let centre = [mean(0), mean(1)];
    let offset = |[x, y]: Point| [x - centre[0], y - centre[1]];
    let (mut across, mut along) = (0.0, 0.0);
    for [x, y] in points.iter().copied().map(offset) {
        (across, along) = (across + 2.0 * x * y, along + x * x - y * y);
    }
    let (sin, cos) = (f32::atan2(across, along) / 2.0).sin_cos();
    for point in points {
        let [x, y] = offset(*point);
        *point = [x * cos + y * sin, y * cos - x * sin];
    }
}

/// Nudges each box off the links that pass behind it, which would look like its own.
fn clear_links(points: &mut [Point], sizes: &[Point], edges: &[[usize; 2]]) {
    for (node, size) in sizes.iter().enumerate() {
        for &[a, b] in edges.iter().filter(|ends| !ends.contains(&node)) {
            let length = apart(points[a], points[b]).max(1.0);
            let [x, y] = [0, 1].map(|axis| (points[b][axis] - points[a][axis]) / length);
            let offset = [0, 1].map(|axis| points[node][axis] - points[a][axis]);
            let (along, aside) = (offset[0] * x + offset[1] * y, offset[1] * x - offset[0] * y);
            let needed = (size[0] * y.abs() + size[1] * x.abs() + GAP) / 2.0;
            if (0.0..length).contains(&along) && aside.abs() < needed {
                let push = ((needed - aside.abs()) / 8.0).copysign(aside);
                for (moved, share) in [(node, push), (a, -push / 2.0), (b, -push / 2.0)] {
                    points[moved] = [points[moved][0] - y * share, points[moved][1] + x * share];
                }
            }
        }
    }
}

/// Pushes overlapping boxes apart, the shorter way. Returns whether there were any.
fn separate(points: &mut [Point], sizes: &[Point]) -> bool {
    let mut has_moved = false;
    for a in 0..points.len() {
        for b in 0..a {
            let offset = [0, 1].map(|axis| points[a][axis] - points[b][axis]);
            let needed = [0, 1].map(|axis| (sizes[a][axis] + sizes[b][axis]) / 2.0 + GAP);
            let overlap = [0, 1].map(|axis| needed[axis] - offset[axis].abs());
            if overlap[0] > 0.0 && overlap[1] > 0.0 {
                let axis = usize::from(overlap[1] < overlap[0]);
                let push = (overlap[axis] / 2.0 + 1.0).copysign(offset[axis]);
                points[a][axis] += push;
                points[b][axis] -= push;
                has_moved = true;
            }
        }
    }
    has_moved
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_boxes_overlap_whatever_the_shape() {
        let room: Vec<_> = (0..30).flat_map(|a| (0..a).map(move |b| [a, b])).collect();
        let star: Vec<_> = (1..30).map(|leaf| [0, leaf]).collect();
        for (count, edges) in [
            (0, &[][..]),
            (1, &[]),
            (5, &[[1, 1]]),
            (30, &room),
            (30, &star),
        ] {
            let points = place(&vec![[120.0, 30.0]; count], edges, 80.0);
            assert_eq!(points.len(), count);
            for (number, a) in points.iter().enumerate() {
                let is_clear =
                    |b: &Point| (a[0] - b[0]).abs() > 120.0 || (a[1] - b[1]).abs() > 30.0;
                assert!(points[..number].iter().all(is_clear), "{edges:?}");
            }
        }
    }

    #[test]
    fn a_chain_lies_straight_across_the_page() {
        let points = place(&[[10.0; 2]; 4], &[[0, 1], [1, 2], [2, 3]], 100.0);
        assert!(
            ((points[0][0] - points[3][0]).abs() - 300.0).abs() < 5.0,
            "{points:?}"
        );
    }
}
