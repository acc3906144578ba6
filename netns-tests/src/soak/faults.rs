//! What the soak test does to a mesh, and how it undoes it.

use std::fs;

use anyhow::Result;
use fastrand::Rng;

use crate::{Change, INTERFACE, Lab, Link, NodeId, Signal};

/// One fault. Each is laid on one node, and some on its link to one neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Cut,
    OneWay,
    Lossy,
    Grey,
    Stall,
    InterfaceDown,
    AddressRemoved,
    RoutesFlushed,
    Reload,
    Terminate,
    Kill,
    KillAndLoseState,
}

use Kind::*;

const SURVIVED: [Kind; 9] = [
    Cut,
    OneWay,
    Lossy,
    Grey,
    Stall,
    InterfaceDown,
    AddressRemoved,
    RoutesFlushed,
    Reload,
];
const FATAL: [Kind; 3] = [Terminate, Kill, KillAndLoseState];

/// Half of the daemons are never restarted, since that would hide their growth.
pub(super) fn is_spared(node: NodeId) -> bool {
    node.is_multiple_of(2)
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Fault {
    pub kind: Kind,
    pub node: NodeId,
    pub neighbor: NodeId,
}

impl Fault {
    pub fn pick((node, neighbor): (NodeId, NodeId), rng: &mut Rng) -> Self {
        let kinds: &[Kind] = match !is_spared(node) && rng.bool() {
            true => &FATAL,
            false => &SURVIVED,
        };
        Self {
            kind: kinds[rng.usize(..kinds.len())],
            node,
            neighbor,
        }
    }

    pub fn begin(self, lab: &Lab) -> Result<()> {
        let (from, to, node) = (self.node, self.neighbor, lab.node(self.node));
        match self.kind {
            Cut => lab.cut(from, to),
            OneWay => lab.change(&Change::both(from, to, None)[..1]),
            Lossy => lab.set_link(from, to, Link::lossy(0.5)),
            Grey => lab.set_link(from, to, Link::grey(400, 0.8)),
            Stall => node.signal_daemon(Signal::SIGSTOP),
            InterfaceDown => node.ip_batch(&format!("link set {INTERFACE} down")),
            AddressRemoved => node.ip_batch(&self.address(lab, "del")),
            RoutesFlushed => {
                // `ip` fails if the daemon changes a route under it, and the fault is no less.
                node.run("ip route flush proto 77").ok();
                Ok(())
            }
            Reload => node.signal_daemon(Signal::SIGHUP),
            Terminate => {
                let status = node.stop_daemon(Signal::SIGTERM)?;
                anyhow::ensure!(status.success(), "{node} stopped with {status}");
                Ok(())
            }
            Kill => node.stop_daemon(Signal::SIGKILL).map(drop),
            KillAndLoseState => {
                node.stop_daemon(Signal::SIGKILL)?;
                let mut files = fs::read_dir(node.state_directory())?;
                Ok(files.try_for_each(|file| fs::remove_file(file?.path()))?)
            }
        }
    }

    pub fn end(self, lab: &Lab) -> Result<()> {
        let node = lab.node(self.node);
        match self.kind {
            Cut | OneWay | Lossy | Grey => lab.set_link(self.node, self.neighbor, Link::CLEAN),
            Stall => node.signal_daemon(Signal::SIGCONT),
            InterfaceDown => node.ip_batch(&format!("link set {INTERFACE} up")),
            AddressRemoved => node.ip_batch(&self.address(lab, "add")),
            RoutesFlushed | Reload => Ok(()),
            Terminate | Kill | KillAndLoseState => node.start(lab.router()),
        }
    }

    fn address(self, lab: &Lab, verb: &str) -> String {
        let address = lab.address(self.node);
        format!("address {verb} {address}/16 dev {INTERFACE}")
    }
}
