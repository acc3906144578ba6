//! Where the page draws each node: by its position where that is known, and otherwise by its links.

use std::collections::BTreeMap;

use crate::control::render::diagnostics::layout::{self, Point};
use crate::control::render::diagnostics::sketch::{Grade, LETTER, Sketch};
use crate::diagnostics::{Graph, NodeReport};

const MARGIN: f32 = 12.0;
/// The room for the scale, under the nodes.
const FOOT: f32 = 34.0;
/// A link's length beyond the boxes at its ends.
const LINK: f32 = 34.0;
/// A map by position is this wide, or this much for the root of the number of nodes.
const SIDE: (f32, f32) = (260.0, 90.0);
/// A smaller group is within the error of GPS.
const LEAST_METRES: f64 = 10.0;
const METRES_PER_DEGREE: f64 = 111_195.0;
const MOST_LETTERS: usize = 16;
const ROUNDS: usize = 50;

/// In pixels, from the top left.
#[derive(Clone)]
pub struct Map {
    pub size: Point,
    pub pins: Vec<Pin>,
    /// The worst first, so that the best are drawn on top.
    pub lines: Vec<Line>,
    /// In a map by position: a round distance in metres, and its length.
    pub scale: Option<(f64, f32)>,
}

#[derive(Clone)]
pub struct Pin {
    pub node: NodeReport,
    pub label: String,
    /// Its box, which gives way to others.
    pub centre: Point,
    pub size: Point,
    /// Where it really is, in a map by position.
    pub place: Option<Point>,
}

#[derive(Clone)]
pub struct Line {
    /// Indices of pins.
    pub ends: [usize; 2],
    pub grade: &'static Grade,
    pub about: String,
}

/// Its name, or else its address.
pub fn short(node: &NodeReport) -> String {
    (node.name.as_ref()).map_or(node.address.to_string(), ToString::to_string)
}

fn pin(node: &NodeReport) -> Pin {
    let mut label = short(node);
    if label.len() > MOST_LETTERS {
        label.replace_range(MOST_LETTERS / 2..label.len() - MOST_LETTERS / 2 + 1, "…");
    }
    Pin {
        node: node.clone(),
        size: [
            label.chars().count() as f32 * LETTER[0] + 12.0,
            LETTER[1] + 8.0,
        ],
        label,
        centre: [0.0; 2],
        place: None,
    }
}

/// Metres east and south of the first position, on a plane.
fn flattened(nodes: &[NodeReport]) -> Vec<Option<[f64; 2]>> {
    let (north, east) = nodes.iter().find_map(|it| it.position).unwrap_or_default();
    let offset = |(latitude, longitude): (f64, f64)| {
        let across = (longitude - east + 180.0).rem_euclid(360.0) - 180.0;
        [across * north.to_radians().cos(), north - latitude].map(|it| it * METRES_PER_DEGREE)
    };
    nodes.iter().map(|it| it.position.map(offset)).collect()
}

/// The least and the greatest.
fn range(values: impl Iterator<Item = f32>) -> (f32, f32) {
    values.fold((f32::MAX, f32::MIN), |(least, most), it| {
        (least.min(it), most.max(it))
    })
}

impl Map {
    pub fn of(nodes: &[NodeReport], graph: &Graph) -> Self {
        let (sketch, mut pins) = (Sketch::of(graph), Vec::from_iter(nodes.iter().map(pin)));
        let here = nodes.iter().zip(0..).filter(|(node, _)| node.reachable);
        let numbers: BTreeMap<_, usize> =
            here.map(|(node, number)| (node.address, number)).collect();
        let mut edges = Vec::from_iter(&sketch.edges);
        edges.sort_by(|a, b| a.delivery().total_cmp(&b.delivery()));
        let lines = edges.into_iter().filter_map(|edge| {
            Some(Line {
                ends: [
                    *numbers.get(&edge.link.source)?,
                    *numbers.get(&edge.link.target)?,
                ],
                grade: edge.grade(),
                about: sketch.about_edge(edge),
            })
        });
        let lines: Vec<_> = lines.collect();
        let (sizes, ends) = (
            Vec::from_iter(pins.iter().map(|it| it.size)),
            Vec::from_iter(lines.iter().map(|it| it.ends)),
        );
        let length = LINK + sizes.iter().map(|it| it[0]).sum::<f32>() / sizes.len().max(1) as f32;

        let (places, mut scale) = (flattened(nodes), None);
        let extent = [0, 1].map(|axis| {
            let (least, most) = range(places.iter().flatten().map(|it| it[axis] as f32));
            f64::from(most - least)
        });
        let metres = extent[0].max(extent[1]);
        let points = if metres >= LEAST_METRES {
            let side = SIDE.0.max(SIDE.1 * (nodes.len() as f32).sqrt());
            let in_pixels = |zoom: f64| {
                places
                    .iter()
                    .map(move |it| it.map(|it| it.map(|it| (it * zoom) as f32)))
            };
            let zoom = f64::from(side) / metres;
            let mut points = among(&Vec::from_iter(in_pixels(zoom)), &ends, length);
            let zoom = zoom * f64::from(layout::part(&mut points, &sizes));
            pins.iter_mut()
                .zip(in_pixels(zoom))
                .for_each(|(pin, place)| pin.place = place);
            let unit = 10f64.powf((metres / 2.0).log10().floor());
            let round = unit * if unit * 10.0 <= metres { 5.0 } else { 1.0 };
            scale = Some((round, (round * zoom) as f32));
            points
        } else {
            layout::place(&sizes, &ends, length)
        };
        pins.iter_mut()
            .zip(points)
            .for_each(|(pin, point)| pin.centre = point);
        let mut size = [0, 1].map(|axis| fit(&mut pins, axis));
        if let Some((_, length)) = scale {
            size = [size[0].max(length + 140.0), size[1] + FOOT];
        }
        Self {
            size,
            pins,
            lines,
            scale,
        }
    }
}

/// Puts each node that has no place among those that it has links to.
fn among(places: &[Option<Point>], links: &[[usize; 2]], length: f32) -> Vec<Point> {
    let mut points: Vec<_> = places.iter().map(|it| it.unwrap_or_default()).collect();
    for _ in 0..ROUNDS {
        let mut sums = vec![([0.0; 2], 0.0); places.len()];
        for (node, other) in links.iter().flat_map(|&[a, b]| [(a, b), (b, a)]) {
            let (sum, count) = &mut sums[node];
            (*sum, *count) = (
                [0, 1].map(|axis| sum[axis] + points[other][axis]),
                *count + 1.0,
            );
        }
        for (node, (sum, count)) in sums
            .into_iter()
            .enumerate()
            .filter(|it| places[it.0].is_none())
        {
            // A node at the end of a path stands off, each in a direction of its own.
            let (aside, (sine, cosine)) = (
                length / f32::max(count, 1.0).powi(3),
                (node as f32 * 2.4).sin_cos(),
            );
            points[node] = [(0, cosine), (1, sine)]
                .map(|(axis, share)| sum[axis] / f32::max(count, 1.0) + aside * share);
        }
    }
    points
}

/// Moves the pins onto the page along one axis, and returns its length.
fn fit(pins: &mut [Pin], axis: usize) -> f32 {
    let (least, most) = range(pins.iter().flat_map(|it| {
        let (centre, half) = (it.centre[axis], it.size[axis] / 2.0);
        [
            centre - half,
            centre + half,
            it.place.unwrap_or(it.centre)[axis],
        ]
    }));
    for pin in pins {
        (pin.place.iter_mut().chain([&mut pin.centre])).for_each(|it| it[axis] += MARGIN - least);
    }
    (most - least).max(0.0) + 2.0 * MARGIN
}

#[cfg(test)]
pub(super) mod tests {
    use serde_json::{from_value, json};

    use super::*;
    use crate::control::nodes::tests::node;

    /// The nodes in a row, each with a link to the next.
    pub fn chain(nodes: &[NodeReport]) -> Map {
        let listed = nodes.iter().map(|it| json!({"id": it.address, "local_addresses": [], "properties": {"hops": 0, "measured": true}}));
        let links = nodes.windows(2).map(|it| json!({"source": it[0].address, "target": it[1].address, "cost": 1, "properties": {"delivery": 1}}));
        let graph = json!({"type": "NetworkGraph", "protocol": "", "version": "", "metric": "",
            "router_id": nodes[0].address, "nodes": Vec::from_iter(listed), "links": Vec::from_iter(links)});
        Map::of(nodes, &from_value(graph).unwrap())
    }

    fn placed(positions: &[Option<(f64, f64)>]) -> Map {
        let at = |(&position, number)| NodeReport {
            position,
            ..node(number, true)
        };
        chain(&Vec::from_iter(positions.iter().zip(1..).map(at)))
    }

    #[test]
    fn north_is_up_across_the_date_line_and_a_node_without_a_position_lies_between_its_neighbours()
    {
        let map = placed(&[Some((0.0, 179.999)), None, Some((0.002, -179.999))]);
        let [first, middle, last] = [0, 1, 2].map(|it| map.pins[it].centre);
        assert!(first[0] < middle[0] && middle[0] < last[0]);
        assert!(first[1] > middle[1] && middle[1] > last[1]);
        // They are 222 m apart in each direction.
        let (metres, length) = map.scale.unwrap();
        let apart = map.pins[2].place.unwrap()[0] - map.pins[0].place.unwrap()[0];
        assert_eq!((metres, (apart / length * 100.0).round()), (100.0, 222.0));
    }

    #[test]
    fn every_box_is_on_the_page_and_clear_of_the_others() {
        let spot = Some((51.0, 12.0));
        for positions in [
            vec![None],
            vec![spot; 30],
            [vec![spot; 20], vec![None; 5], vec![Some((-90.0, 180.0))]].concat(),
        ] {
            let Map { size, pins, .. } = placed(&positions);
            for (number, pin) in pins.iter().enumerate() {
                let fits = |axis: usize| {
                    (pin.size[axis] / 2.0..size[axis] - pin.size[axis] / 2.0)
                        .contains(&pin.centre[axis])
                };
                let is_clear = |other: &Pin| {
                    (0..2).any(|axis| {
                        (pin.centre[axis] - other.centre[axis]).abs() * 2.0
                            > pin.size[axis] + other.size[axis]
                    })
                };
                assert!(fits(0) && fits(1) && pins[..number].iter().all(is_clear));
            }
        }
    }
}
