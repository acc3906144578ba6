//! Routes set from a lab's true topology: the limit for any router.

use std::fmt::Write;

use anyhow::Result;
use manetd_air::layout;

use crate::{INTERFACE, Lab, NodeId, Topology};

/// For each node, the commands that made its routes.
#[derive(Default)]
pub(crate) struct StaticRoutes(Vec<String>);

impl StaticRoutes {
    /// Sets the routes that have changed since the last call. Where links have rates, a link's
    /// `cost` by its signal chooses the paths. Elsewhere those that deliver most win.
    pub fn install(&mut self, lab: &Lab, cost: fn(f64) -> f64) -> Result<()> {
        let topology = lab.topology();
        let signals = lab.has_rates().then(|| topology.signals());
        let mut scripts = vec![String::new(); lab.nodes().len()];
        for sink in 0..scripts.len() {
            let next_hops = match &signals {
                Some(signals) => Vec::from_iter(layout::next_hops(signals, sink, cost)),
                None => surest_next_hops(&topology, sink),
            };
            for (node, next) in next_hops {
                let (to, via) = (lab.address(sink), lab.address(next));
                writeln!(
                    scripts[node],
                    "route replace {to} via {via} dev {INTERFACE} onlink"
                )?;
            }
        }
        for (node, script) in lab.nodes().iter().zip(&scripts) {
            if self.0.get(node.id()) != Some(script) {
                node.ip_batch(script)?;
            }
        }
        self.0 = scripts;
        Ok(())
    }
}

fn surest_next_hops(topology: &Topology, sink: NodeId) -> Vec<(NodeId, NodeId)> {
    let paths = topology.best_paths_to(sink).into_iter().flatten();
    let first_hops = paths.filter_map(|(path, _)| Some((path[0], *path.get(1)?)));
    first_hops.collect()
}
