//! What every drawing of the mesh has in common.

use std::collections::BTreeMap;

use super::layout::{self, Point};
use super::{called, coordinates, or_dash, percent};
use crate::control::render::counted;
use crate::diagnostics::{Graph, GraphLink, GraphNode};

/// The room for a letter in a fixed-width font of 13 px.
pub const LETTER: Point = [8.0, 16.0];

/// A graph whose links know their nodes by number.
pub struct Sketch<'a> {
    pub nodes: Vec<&'a GraphNode>,
    pub edges: Vec<Edge<'a>>,
    /// The node that asked.
    pub own: Option<usize>,
}

pub struct Edge<'a> {
    pub ends: [usize; 2],
    pub link: &'a GraphLink,
}

/// How links of one quality are drawn. Width and dashes tell them apart without the colour.
pub struct Grade {
    pub meaning: &'static str,
    pub colour: &'static str,
    pub width: f32,
    pub is_dashed: bool,
    /// Of the worse direction.
    least_delivery: f32,
}

const fn grade(meaning: &'static str, colour: &'static str, width: f32, least: f32) -> Grade {
    Grade {
        meaning,
        colour,
        width,
        is_dashed: least < 0.5,
        least_delivery: least,
    }
}

pub const GRADES: [Grade; 4] = [
    grade("85% or more", "#1b7f5c", 3.0, 0.85),
    grade("50% or more", "#e09a00", 2.0, 0.5),
    grade("less", "#cc3311", 1.6, f32::MIN_POSITIVE),
    grade("one way only", "#8a8f98", 1.2, 0.0),
];
/// The fill of this node, and of the others.
pub const FILLS: [&str; 2] = ["#cfe3ff", "#ffffff"];

impl<'a> Sketch<'a> {
    pub fn of(graph: &'a Graph) -> Self {
        let numbers: BTreeMap<_, _> = graph.nodes.iter().map(|it| it.id).zip(0..).collect();
        let edge = |link: &'a GraphLink| {
            let ends = [*numbers.get(&link.source)?, *numbers.get(&link.target)?];
            Some(Edge { ends, link })
        };
        Self {
            nodes: graph.nodes.iter().collect(),
            edges: graph.links.iter().filter_map(edge).collect(),
            own: numbers.get(&graph.router_id).copied(),
        }
    }

    pub fn size(&self) -> String {
        let (nodes, links) = (self.nodes.len(), self.edges.len());
        format!("{}, {}", counted(nodes, "node"), counted(links, "link"))
    }

    /// A larger mesh leaves addresses and figures to its tooltips.
    pub fn is_small(&self) -> bool {
        self.nodes.len() <= 20 && self.edges.len() <= 2 * self.nodes.len()
    }

    /// The centre and the size of each node's box.
    pub fn lay_out(&self) -> (Vec<Point>, Vec<Point>) {
        let size = |node| {
            let lines = self.caption(node);
            let letters = lines.iter().map(String::len).max().unwrap_or(0);
            [
                letters as f32 * LETTER[0] + 14.0,
                lines.len() as f32 * LETTER[1] + 8.0,
            ]
        };
        let sizes: Vec<Point> = (0..self.nodes.len()).map(size).collect();
        let width = sizes.iter().map(|it| it[0]).sum::<f32>() / sizes.len().max(1) as f32;
        let length = width + if self.is_small() { 110.0 } else { 30.0 };
        let ends: Vec<_> = self.edges.iter().map(|edge| edge.ends).collect();
        (layout::place(&sizes, &ends, length), sizes)
    }

    pub fn fill(&self, node: usize) -> &'static str {
        FILLS[usize::from(self.own != Some(node))]
    }

    /// The lines in a node's box. Names and addresses have nothing in them that needs escaping.
    pub fn caption(&self, node: usize) -> Vec<String> {
        let GraphNode { id, label, .. } = self.nodes[node];
        let is_shared = || self.nodes.iter().filter(|it| it.label == *label).count() > 1;
        match label {
            Some(name) if self.is_small() || is_shared() => vec![name.to_string(), id.to_string()],
            Some(name) => vec![name.to_string()],
            None => vec![id.to_string()],
        }
    }

    pub fn about_node(&self, node: usize) -> String {
        let (node, it) = (self.nodes[node], &self.nodes[node].properties);
        let mut facts = vec![called(node.label.as_ref(), node.id)];
        facts.extend(node.local_addresses.iter().map(ToString::to_string));
        facts.push(format!("hops {}", it.hops));
        facts.extend(it.charge.map(|share| format!("charge {}", percent(share))));
        facts.extend(it.position.map(|it| format!("at {}", coordinates(it))));
        facts.extend((!it.measured).then(|| "its own measurements are missing".to_owned()));
        facts.join(", ")
    }

    pub fn about_edge(&self, edge: &Edge<'_>) -> String {
        let [from, to] = edge.ends.map(|end| self.caption(end).swap_remove(0));
        let direction = |delivery: Option<f32>, signal: Option<i8>| {
            let signal = signal.map(|dbm| format!(" at {dbm} dBm"));
            or_dash(delivery.map(percent)) + &signal.unwrap_or_default()
        };
        let it = &edge.link.properties;
        let there = direction(Some(it.delivery), it.signal_dbm);
        let back = direction(it.reverse_delivery, it.reverse_signal_dbm);
        format!("{from} to {to}: {there}; back: {back}")
    }
}

impl Edge<'_> {
    /// That of its worse direction.
    pub fn delivery(&self) -> f32 {
        let it = &self.link.properties;
        it.delivery.min(it.reverse_delivery.unwrap_or(1.0))
    }

    pub fn is_one_way(&self) -> bool {
        self.delivery() <= 0.0
    }

    pub fn grade(&self) -> &'static Grade {
        let mut grades = GRADES.iter();
        let found = grades.find(|grade| self.delivery() >= grade.least_delivery);
        found.unwrap_or(&GRADES[GRADES.len() - 1])
    }

    pub fn figure(&self) -> String {
        match self.is_one_way() {
            true => "one way".to_owned(),
            false => percent(self.delivery()),
        }
    }
}
