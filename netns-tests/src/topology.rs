//! Who hears whom, and how well.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use manetd_air::layout::{self, Signals};
use serde::{Deserialize, Serialize};

use crate::medium::STRONG_DBM;

/// A node's place in its lab, from 0. Node 0 has the address 10.77.0.1.
pub type NodeId = usize;

/// The most nodes in one lab: a Linux bridge has 1,023 ports.
pub(crate) const MAX_NODES: usize = 1000;

/// One direction of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Link {
    /// The chance that one try of a frame is lost, from 0 to 1.
    pub loss: f64,
    /// Further loss for large frames.
    pub large: Option<SizeLoss>,
    /// The signal at the receiver, on media that have signals.
    pub signal_dbm: Option<i8>,
}

/// Loss that only large frames suffer, and that retries don't mend.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SizeLoss {
    /// Frames longer than this, with their Ethernet header, are affected.
    pub over_bytes: u16,
    /// The share of them that is lost, from 0 to 1.
    pub loss: f64,
}

impl Link {
    /// A link that loses nothing.
    pub const CLEAN: Self = Self::lossy(0.0);

    /// A link that loses each try of a frame with chance `loss`.
    pub const fn lossy(loss: f64) -> Self {
        Self {
            loss,
            large: None,
            signal_dbm: None,
        }
    }

    /// A link that passes small frames and loses the share `loss` of the others.
    pub const fn grey(over_bytes: u16, loss: f64) -> Self {
        Self {
            large: Some(SizeLoss { over_bytes, loss }),
            ..Self::CLEAN
        }
    }

    /// The same link, heard at `signal_dbm`.
    pub const fn with_signal(self, signal_dbm: i8) -> Self {
        Self {
            signal_dbm: Some(signal_dbm),
            ..self
        }
    }

    /// The chance that a unicast is lost in all of its four tries.
    pub fn unicast_loss(&self) -> f64 {
        self.loss.powi(4)
    }

    fn data_delivery(&self) -> f64 {
        (1.0 - self.unicast_loss()) * (1.0 - self.large.map_or(0.0, |large| large.loss))
    }
}

/// The new state of one direction of a link.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    /// The sender.
    pub from: NodeId,
    /// The receiver.
    pub to: NodeId,
    /// `None` if `to` doesn't hear `from` at all.
    pub link: Option<Link>,
}

impl Change {
    /// The same state for both directions between `a` and `b`.
    pub fn both(a: NodeId, b: NodeId, link: Option<Link>) -> [Self; 2] {
        [(a, b), (b, a)].map(|(from, to)| Self { from, to, link })
    }
}

/// Nodes and the directed links between them.
///
/// In every built-in shape the first and the last node are the far ends, and the node with
/// address 10.77.0.N is named `nN`.
#[derive(Clone, Debug, PartialEq)]
pub struct Topology {
    names: Vec<String>,
    links: BTreeMap<(NodeId, NodeId), Link>,
}

impl Topology {
    /// `count` nodes, with a clean two-way link for each pair in `edges`.
    pub fn new(count: usize, edges: impl IntoIterator<Item = (NodeId, NodeId)>) -> Self {
        let directions = edges.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]);
        Self {
            names: (1..=count).map(|number| format!("n{number}")).collect(),
            links: directions.map(|pair| (pair, Link::CLEAN)).collect(),
        }
    }

    pub(crate) fn named(names: Vec<String>) -> Self {
        let links = BTreeMap::new();
        Self { names, links }
    }

    /// Adds a node that is in nobody's range, and returns its place.
    pub fn add_host(&mut self, name: &str) -> NodeId {
        self.names.push(name.to_owned());
        self.names.len() - 1
    }

    /// `count` nodes in a line.
    pub fn chain(count: usize) -> Self {
        Self::new(count, (1..count).map(|node| (node - 1, node)))
    }

    /// Two disjoint three-hop paths: 0-1-2-5 and 0-3-4-5.
    pub fn ladder() -> Self {
        Self::new(6, [(0, 1), (1, 2), (2, 5), (0, 3), (3, 4), (4, 5)])
    }

    /// A two-hop and a three-hop path: 0-1-4 and 0-2-3-4.
    pub fn short_and_long() -> Self {
        Self::new(5, [(0, 1), (1, 4), (0, 2), (2, 3), (3, 4)])
    }

    /// Nodes in rows, each hearing those beside, above and below it.
    pub fn grid(width: usize, height: usize) -> Self {
        let count = width * height;
        let across = (0..count).filter(|n| n % width > 0).map(|n| (n - 1, n));
        let down = (width..count).map(|n| (n - width, n));
        Self::new(count, across.chain(down))
    }

    /// `count` nodes that all hear each other.
    pub fn room(count: usize) -> Self {
        Self::new(count, (0..count).flat_map(|b| (0..b).map(move |a| (a, b))))
    }

    /// `count` nodes that hear each other at `signals`, to the nearest dB.
    pub fn from_signals(count: usize, signals: &Signals) -> Self {
        let link = |dbm: f64| Link::CLEAN.with_signal(dbm.round() as i8);
        Self {
            links: signals.iter().map(|(&at, &dbm)| (at, link(dbm))).collect(),
            ..Self::new(count, [])
        }
    }

    /// A square of nodes for shared air, as in [`layout::field`].
    pub fn field(side: usize) -> Self {
        Self::from_signals(side * side, &layout::field(side))
    }

    /// Each link's signal on shared air.
    pub fn signals(&self) -> Signals {
        let dbm = |link: &Link| link.signal_dbm.unwrap_or(STRONG_DBM).into();
        self.links.iter().map(|(&at, it)| (at, dbm(it))).collect()
    }

    /// A shape (`chain:N`, `ladder`, `short-and-long`, `grid:WxH`, `room:N`, `field:N`) or a
    /// NetJSON file.
    pub fn parse(text: &str) -> Result<Self> {
        let count = |digits: &str| {
            let count = digits.parse().ok().filter(|n| (1..=MAX_NODES).contains(n));
            count.with_context(|| format!("{text}: sizes are numbers from 1 to {MAX_NODES}"))
        };
        Ok(match text.split_once(':').unwrap_or((text, "")) {
            ("ladder", "") => Self::ladder(),
            ("short-and-long", "") => Self::short_and_long(),
            ("chain", size) => Self::chain(count(size)?),
            ("room", size) => Self::room(count(size)?),
            ("field", side) => {
                let side = count(side)?;
                ensure!(
                    side * side <= MAX_NODES,
                    "a lab has at most {MAX_NODES} nodes"
                );
                Self::field(side)
            }
            ("grid", size) => {
                let sides = size.split_once('x');
                let (width, height) = sides.context("a grid is given as in grid:5x5")?;
                let (width, height) = (count(width)?, count(height)?);
                ensure!(
                    width * height <= MAX_NODES,
                    "a lab has at most {MAX_NODES} nodes"
                );
                Self::grid(width, height)
            }
            _ if Path::new(text).exists() => Self::from_netjson_file(Path::new(text))?,
            _ => bail!(
                "{text} is neither a file nor a shape \
                 (chain:N, ladder, short-and-long, grid:WxH, room:N, field:N)"
            ),
        })
    }

    /// The same links, all in the state `link`.
    pub fn with_every_link(self, link: Link) -> Self {
        self.map_links(|_| link)
    }

    /// The same links, each after `change`.
    pub fn map_links(mut self, change: impl Fn(Link) -> Link) -> Self {
        self.links.values_mut().for_each(|it| *it = change(*it));
        self
    }

    /// The same topology after `changes`.
    pub fn with(mut self, changes: &[Change]) -> Self {
        self.apply(changes);
        self
    }

    /// Applies `changes` in order.
    pub fn apply(&mut self, changes: &[Change]) {
        for &Change { from, to, link } in changes {
            match link {
                Some(link) => self.links.insert((from, to), link),
                None => self.links.remove(&(from, to)),
            };
        }
    }

    /// What turns this topology's links into those of `other`.
    pub fn changes_to(&self, other: &Self) -> Vec<Change> {
        let new = other.links.keys().filter(|p| !self.links.contains_key(p));
        let pairs = self.links.keys().chain(new);
        pairs
            .filter_map(|&(from, to)| {
                let link = other.link(from, to);
                (link != self.link(from, to)).then_some(Change { from, to, link })
            })
            .collect()
    }

    /// The nodes' names, in order.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// How many nodes there are.
    pub fn node_count(&self) -> usize {
        self.names.len()
    }

    /// How `to` hears `from`, if it does.
    pub fn link(&self, from: NodeId, to: NodeId) -> Option<Link> {
        self.links.get(&(from, to)).copied()
    }

    /// Every direction of every link, as sender, receiver and state.
    pub fn links(&self) -> impl Iterator<Item = (NodeId, NodeId, Link)> + '_ {
        self.links.iter().map(|(&(a, b), &link)| (a, b, link))
    }

    pub(crate) fn check(&self) -> Result<()> {
        let count = self.node_count();
        ensure!(
            (1..=MAX_NODES).contains(&count),
            "a lab has 1 to {MAX_NODES} nodes, not {count}"
        );
        for (from, to, link) in self.links() {
            ensure!(from.max(to) < count, "there is no node {}", from.max(to));
            ensure!(from != to, "{} can't link to itself", self.names[from]);
            for loss in [link.loss, link.large.map_or(0.0, |large| large.loss)] {
                ensure!(
                    (0.0..=1.0).contains(&loss),
                    "a loss is from 0 to 1, not {loss}"
                );
            }
        }
        Ok(())
    }

    /// For each node, the path to `sink` that delivers most data, and the share it delivers.
    ///
    /// Only links heard both ways count, as ARP needs. Among equals, fewer hops win.
    pub fn best_paths_to(&self, sink: NodeId) -> Vec<Option<(Vec<NodeId>, f64)>> {
        let heard = |from, to| self.link(from, to).is_some_and(|link| link.loss < 1.0);
        let mut best = vec![None::<(Vec<NodeId>, f64)>; self.node_count()];
        best[sink] = Some((vec![sink], 1.0));
        let mut improved = true;
        while std::mem::take(&mut improved) {
            for (from, to, link) in self.links().filter(|&(from, to, _)| heard(to, from)) {
                let Some((rest, onward)) = &best[to] else {
                    continue;
                };
                let delivery = onward * link.data_delivery();
                let better = best[from].as_ref().map_or(delivery > 0.0, |(path, old)| {
                    delivery > *old || (delivery == *old && rest.len() + 1 < path.len())
                });
                if better {
                    best[from] = Some(([&[from], &rest[..]].concat(), delivery));
                    improved = true;
                }
            }
        }
        best
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shapes_have_their_nodes_and_links() {
        let shapes = [
            ("chain:6", 6, 5),
            ("ladder", 6, 6),
            ("grid:5x3", 15, 22),
            ("room:5", 5, 10),
        ];
        for (text, nodes, links) in shapes {
            let topology = Topology::parse(text).unwrap();
            assert_eq!(topology.node_count(), nodes, "{text}");
            assert_eq!(topology.links().count(), 2 * links, "{text}");
        }
        for text in ["chain", "chain:0", "grid:5", "grid:999x999", "star"] {
            assert!(Topology::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_best_path_avoids_lossy_and_one_way_links() {
        let best = |topology: Topology| topology.best_paths_to(4).swap_remove(0).unwrap();
        let shape = Topology::short_and_long;
        assert_eq!(best(shape()), (vec![0, 1, 4], 1.0));
        let lossy = Change::both(0, 1, Some(Link::lossy(0.5)));
        assert_eq!(best(shape().with(&lossy)).0, [0, 2, 3, 4]);
        let deaf = &Change::both(1, 0, None)[..1];
        assert_eq!(best(shape().with(deaf)).0, [0, 2, 3, 4]);
        let (_, delivery) = best(shape().with_every_link(Link::lossy(0.5)));
        assert_eq!(delivery, (15.0 / 16.0) * (15.0 / 16.0));
    }
}
