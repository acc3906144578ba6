//! A running mesh.

use std::fmt::Write;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};

use crate::cleanup::Folder;
use crate::medium::{Bridge, Counters, Medium};
use crate::node::{INTERFACE, Node};
use crate::process::Signal;
use crate::router::Router;
use crate::static_routes::StaticRoutes;
use crate::topology::{Change, Link, NodeId, Topology};
use crate::traffic::{Flow, FlowSpec, Transfer};
use crate::wait::{TIMEOUT, wait_for};

/// A lab that is not yet built.
pub struct Builder {
    topology: Topology,
    medium: Option<Box<dyn Medium>>,
    ipv6: bool,
    addresses: bool,
}

impl Builder {
    /// Uses `medium` in place of a [`Bridge`].
    pub fn medium(mut self, medium: impl Medium + 'static) -> Self {
        self.medium = Some(Box::new(medium));
        self
    }

    /// Gives each node its [`Node::address6`]. IPv6 is otherwise off, but for routers that need it.
    pub fn ipv6(mut self) -> Self {
        self.ipv6 = true;
        self
    }

    /// Gives the interfaces no IPv4 address.
    pub fn without_addresses(mut self) -> Self {
        self.addresses = false;
        self
    }

    /// Builds the lab, starts `router` on every node and waits until all are at work.
    pub fn start(self, router: Router) -> Result<Lab> {
        let lab = self.build(router)?;
        lab.start_routers()?;
        lab.wait_for_routers()?;
        Ok(lab)
    }

    /// Builds a lab fit for `router`, but starts nothing.
    pub fn build(self, router: Router) -> Result<Lab> {
        self.topology.check()?;
        let folder = Folder::new()?;
        let names = self.topology.names().iter().enumerate();
        let nodes = names.map(|(id, name)| Node::new(id, name, &folder));
        let nodes = nodes.collect::<Result<Vec<_>>>()?;
        let no_ipv6 = if self.ipv6 || router.is_babel() {
            "0"
        } else {
            "1"
        };
        for node in &nodes {
            node.netns().set_sysctls(&[
                ("net/ipv6/conf/default/disable_ipv6", no_ipv6),
                ("net/ipv6/conf/default/accept_dad", "0"),
                ("net/ipv6/conf/default/router_solicitations", "0"),
            ])?;
        }
        let mut medium = match self.medium {
            Some(medium) => medium,
            None => Box::new(Bridge::new()?),
        };
        medium.attach(&nodes)?;
        for node in &nodes {
            let mut script = format!("link set lo up\nlink set {INTERFACE} up\n");
            if self.addresses {
                writeln!(script, "address add {}/16 dev {INTERFACE}", node.address())?;
            }
            if self.ipv6 {
                writeln!(script, "address add {}/64 dev {INTERFACE}", node.address6())?;
            }
            node.ip_batch(&script)?;
        }
        medium.wait_ready(&nodes)?;
        medium.apply(&Topology::new(nodes.len(), []).changes_to(&self.topology))?;
        let topology = self.topology;
        Ok(Lab {
            nodes,
            router,
            air: Mutex::new(Air { medium, topology }),
            folder,
        })
    }
}

struct Air {
    medium: Box<dyn Medium>,
    topology: Topology,
}

/// Nodes on a medium. Dropping it ends every process on them and removes all that it made.
pub struct Lab {
    nodes: Vec<Node>,
    router: Router,
    air: Mutex<Air>,
    // Last, so that it is dropped after the daemons that write to it.
    folder: Folder,
}

impl Lab {
    /// Starts `router` on every node of `topology`, on a [`Bridge`].
    pub fn start(topology: Topology, router: Router) -> Result<Self> {
        Self::builder(topology).start(router)
    }

    /// For labs that differ from [`Lab::start`]'s.
    pub fn builder(topology: Topology) -> Builder {
        Builder {
            topology,
            medium: None,
            ipv6: false,
            addresses: true,
        }
    }

    /// Starts the lab's router on every node, without waiting.
    pub fn start_routers(&self) -> Result<()> {
        for node in &self.nodes {
            node.start_daemon(&self.router)?;
        }
        if self.router == Router::Static {
            StaticRoutes::default().install(self, manetd_air::layout::good_hops)?;
        }
        Ok(())
    }

    /// Waits until every node's daemon is at work. Routes may come later.
    pub fn wait_for_routers(&self) -> Result<()> {
        let mut nodes = self.nodes.iter();
        nodes.try_for_each(|node| node.wait_for_daemon(&self.router))
    }

    /// Fails if any daemon has ended by itself.
    pub fn check_daemons(&self) -> Result<()> {
        self.nodes.iter().try_for_each(Node::check_daemon)
    }

    /// The router that the lab was built for.
    pub fn router(&self) -> &Router {
        &self.router
    }

    /// All nodes.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// One node. Panics if there is no such node.
    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id]
    }

    /// A node's address.
    pub fn address(&self, id: NodeId) -> std::net::Ipv4Addr {
        self.node(id).address()
    }

    /// The node with this name or address.
    pub fn find(&self, name: &str) -> Result<&Node> {
        let named = self.nodes.iter().find(|node| node.name() == name);
        let addressed = || self.nodes.iter().find(|n| n.address().to_string() == name);
        named.or_else(addressed).with_context(|| {
            let (first, last) = (&self.nodes[0], &self.nodes[self.nodes.len() - 1]);
            format!("there is no node {name}; the nodes are {first} to {last}")
        })
    }

    /// A folder for the lab's files, removed with it.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    fn air(&self) -> MutexGuard<'_, Air> {
        self.air.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether a link's signal decides how fast it is.
    pub fn has_rates(&self) -> bool {
        self.air().medium.has_rates()
    }

    /// Who hears whom now.
    pub fn topology(&self) -> Topology {
        self.air().topology.clone()
    }

    /// Applies all of `changes` at one instant.
    pub fn change(&self, changes: &[Change]) -> Result<()> {
        let mut air = self.air();
        let wanted = air.topology.clone().with(changes);
        wanted.check()?;
        let changes = air.topology.changes_to(&wanted);
        if !changes.is_empty() {
            air.medium.apply(&changes)?;
            air.topology = wanted;
        }
        Ok(())
    }

    /// Sets both directions between `a` and `b`.
    pub fn set_link(&self, a: NodeId, b: NodeId, link: Link) -> Result<()> {
        self.change(&Change::both(a, b, Some(link)))
    }

    /// Silences both directions between `a` and `b`.
    pub fn cut(&self, a: NodeId, b: NodeId) -> Result<()> {
        self.change(&Change::both(a, b, None))
    }

    /// Takes a node's power: its links go silent at once, and its daemon gets no last word.
    pub fn power_off(&self, id: NodeId) -> Result<()> {
        let links = (0..self.nodes.len()).flat_map(|other| Change::both(id, other, None));
        self.change(&links.collect::<Vec<_>>())?;
        if self.node(id).daemon_id().is_some() {
            self.node(id).stop_daemon(Signal::SIGKILL)?;
        }
        Ok(())
    }

    /// What has crossed the medium so far.
    pub fn counters(&self) -> Result<Counters> {
        self.air().medium.counters()
    }

    /// The nodes that data from `source` to `sink` passes now. Such data must be flowing.
    pub fn data_path(&self, source: NodeId, sink: NodeId) -> Result<Vec<NodeId>> {
        let before = self.counters()?;
        wait_for("data to cross the mesh", TIMEOUT, || {
            Ok(self.counters()?.since(&before).busiest_path(source, sink))
        })
    }

    /// How many route searches the nodes' manetds have started, all together.
    pub fn searches(&self) -> Result<u64> {
        self.total("searches")
    }

    /// One of the counters of `manetctl status`, summed over all nodes.
    pub fn total(&self, counter: &str) -> Result<u64> {
        let count = |node: &Node| {
            let count = node.manetctl_json("status")?["counters"][counter].as_u64();
            count.with_context(|| format!("manetctl's status has no counters.{counter}"))
        };
        self.nodes.iter().map(count).sum()
    }

    /// Sends one ping from node to node, and waits for its answer.
    pub fn ping(&self, from: NodeId, to: NodeId) -> Result<()> {
        self.node(from).ping(self.address(to))
    }

    /// Starts a flow of numbered UDP packets.
    pub fn flow(&self, spec: FlowSpec) -> Result<Flow> {
        Flow::start(self.node(spec.source), self.node(spec.sink), spec)
    }

    /// Starts a TCP transfer, at `bytes_per_second` or else as fast as it goes.
    pub fn transfer(
        &self,
        source: NodeId,
        sink: NodeId,
        bytes_per_second: Option<u32>,
    ) -> Result<Transfer> {
        Transfer::start(
            self.node(source),
            self.node(sink),
            self.address(sink).into(),
            bytes_per_second,
        )
    }

    /// Copies each daemon's log to `folder`, as `ADDRESS.log`.
    pub fn save_logs(&self, folder: &Path) -> Result<()> {
        std::fs::create_dir_all(folder)?;
        for node in &self.nodes {
            std::fs::write(folder.join(format!("{}.log", node.address())), node.log())?;
        }
        Ok(())
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        // A failed test should show what the daemons thought.
        if std::thread::panicking() {
            for node in &self.nodes {
                eprintln!("--- {node} ---\n{}", node.log_tail(40));
            }
        }
    }
}
