//! Finds out what the page shows: only while someone looks, and at one rate however many do.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;
use std::time::Duration;

use tokio::sync::watch;

use super::map::Map;
use crate::control::{Overview, Request, call};
use crate::diagnostics::{Graph, NodeReport};
use crate::linux::clock;
use crate::time::{Instant, seconds, within};

/// The least time between questions to the daemon, surveys of the nodes, and surveys of the links.
/// The last take much more air, and come sooner only when a node has come or gone.
const DAEMON_EVERY: Duration = seconds(1);
pub const NODES_EVERY: Duration = seconds(15);
const LINKS_EVERY: Duration = seconds(60);

/// All that is known at one moment.
#[derive(Clone, Default)]
pub struct View {
    /// With the time at which it was fetched. None until the daemon has answered.
    pub overview: Option<(Overview, Instant)>,
    /// Why the daemon didn't answer the last time.
    pub error: Option<String>,
    /// When the mesh was last asked who is there.
    pub surveyed: Option<Instant>,
    pub map: Option<Map>,
    /// Whom each node had links to, when it last had any.
    pub last_neighbors: BTreeMap<IpAddr, BTreeSet<IpAddr>>,
}

#[derive(Clone)]
pub struct Lookout {
    looks: SyncSender<()>,
    view: watch::Receiver<Arc<View>>,
}

impl Lookout {
    pub fn start() -> io::Result<Self> {
        let ((looks, waiting), (views, view)) = (sync_channel(1), watch::channel(Arc::default()));
        thread::Builder::new().spawn(move || {
            let mut scout = Scout::default();
            while waiting.recv().is_ok() {
                scout.refresh(|view| drop(views.send(Arc::new(view.clone()))));
                thread::sleep(DAEMON_EVERY);
                // Whoever has looked meanwhile has been served, and may have gone.
                let _ = waiting.try_recv();
            }
        })?;
        Ok(Self { looks, view })
    }

    /// Returns at once, and has whatever is out of date fetched for the next look.
    pub fn look(&self) -> Arc<View> {
        let _ = self.looks.try_send(());
        self.view.borrow().clone()
    }
}

#[derive(Default)]
struct Scout {
    view: View,
    /// When each survey was last tried.
    nodes_asked: Option<Instant>,
    links_asked: Option<Instant>,
    graph: Option<Graph>,
}

impl Scout {
    /// Shows the view after each step, since a survey takes seconds.
    fn refresh(&mut self, show: impl Fn(&View)) {
        self.ask_daemon();
        show(&self.view);
        let now = clock::now();
        if self.view.error.is_some() || within(self.nodes_asked, NODES_EVERY, now) {
            return;
        }
        self.nodes_asked = Some(now);
        let Ok(nodes) = call::<Vec<NodeReport>>(&Request::Nodes) else {
            return;
        };
        self.view.surveyed = Some(clock::now());
        self.ask_daemon();
        show(&self.view);

        let here: BTreeSet<_> = nodes
            .iter()
            .filter(|it| it.reachable)
            .map(|it| it.address)
            .collect();
        let mapped = self.graph.iter().flat_map(|it| &it.nodes).map(|it| it.id);
        if here != mapped.collect() || !within(self.links_asked, LINKS_EVERY, now) {
            self.links_asked = Some(now);
            self.ask_links(&nodes);
        }
        self.view.map = self.graph.as_ref().map(|graph| Map::of(&nodes, graph));
        show(&self.view);
    }

    fn ask_daemon(&mut self) {
        let fetched = Overview::fetch().map(|it| self.view.overview = Some((it, clock::now())));
        self.view.error = fetched.err();
    }

    fn ask_links(&mut self, nodes: &[NodeReport]) {
        let format = Default::default();
        let Ok(graph) = call::<Graph>(&Request::Topology { format }) else {
            return;
        };
        let mut neighbors = BTreeMap::<_, BTreeSet<_>>::new();
        for link in &graph.links {
            neighbors
                .entry(link.source)
                .or_default()
                .insert(link.target);
            neighbors
                .entry(link.target)
                .or_default()
                .insert(link.source);
        }
        self.view.last_neighbors.extend(neighbors);
        (self.view.last_neighbors).retain(|known, _| nodes.iter().any(|it| it.address == *known));
        self.graph = Some(graph);
    }
}
