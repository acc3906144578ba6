//! The host's resolver: names under `.mesh`, and the DNS servers that a gateway names.
//!
//! A small DNS server on a loopback address asks the daemon for each name, so the mesh is asked
//! only when a program wants to know. The installer points the host at that server, and undoes it.

mod block;
mod installer;
mod ownership;
mod resolved;
mod server;
mod servers;
mod stub;

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use ipnet::IpNet;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use self::installer::Installer;
use crate::wire::Name;

/// Where the DNS server listens. Each network namespace has a loopback network of its own.
const STUB: Ipv4Addr = Ipv4Addr::new(127, 0, 6, 54);
/// Each gets two seconds, and the C library gives the stub five.
const MOST_UPSTREAM: usize = 2;

/// Names, each with one of its addresses.
pub(crate) type Entries = Vec<(Name, IpAddr)>;

/// What the resolver needs of the daemon.
#[derive(Debug)]
pub(crate) enum Need {
    /// The addresses of a name; none if no node has it.
    Addresses(Name, oneshot::Sender<Vec<IpAddr>>),
    /// The name of an address, if it is known without asking the mesh.
    NameOf(IpAddr, oneshot::Sender<Option<Name>>),
    /// Programs can't reach the stub, and see only what [`Resolver::set_entries`] gives.
    AllNames,
    /// [`Resolver::own_servers`] has changed.
    NewServers,
}

/// A gateway's DNS service, for users that can't reach its servers themselves.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Relay {
    /// Where it listens, whom it serves, and whom it asks.
    pub addresses: Vec<IpAddr>,
    pub clients: Vec<IpNet>,
    pub servers: Vec<IpAddr>,
}

#[derive(Default)]
struct Shared {
    upstream: Vec<IpAddr>,
    relay: Relay,
    own_servers: Vec<IpAddr>,
    /// Why programs don't reach the stub.
    fault: Option<String>,
    entries: Entries,
    /// The entries are being written to /etc/hosts.
    is_listing: bool,
    /// Where the stub passes on questions about other names.
    forwarders: Vec<IpAddr>,
    /// The daemon has started, and attends to needs.
    is_served: bool,
    is_stopping: bool,
}

#[derive(Clone, Default)]
struct SharedState(Arc<Mutex<Shared>>);

impl SharedState {
    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Dropping it leaves the host's resolver as it was found.
pub(crate) struct Resolver {
    state: SharedState,
    needs: mpsc::Receiver<Need>,
    installer: Option<JoinHandle<()>>,
}

impl Resolver {
    /// Starts within a Tokio runtime, and undoes whatever a killed daemon left. `interfaces` are
    /// the mesh's. If not `enabled`, it leaves the host's resolver alone.
    pub fn start(interfaces: &[String], enabled: bool) -> io::Result<Self> {
        let (state, (sender, needs)) = (SharedState::default(), mpsc::channel(8));
        let installer = Installer::new(interfaces, state.clone(), sender, Handle::current());
        // Files and `resolvectl` can be slow, and routing must not wait for them.
        let thread = thread::Builder::new().name("resolver".into());
        let installer = Some(thread.spawn(move || installer.run(enabled))?);
        Ok(Self {
            state,
            needs,
            installer,
        })
    }

    /// Has the host ask `servers` about names outside the mesh, before any servers of its own.
    /// With none, it asks only its own again. Repeating a call costs nothing.
    pub fn set_upstream(&self, servers: &[IpAddr]) {
        let is_remote = |it: &IpAddr| !(it.is_loopback() || it.is_unspecified());
        let servers = servers.iter().copied().filter(is_remote);
        let servers: Vec<_> = servers.take(MOST_UPSTREAM).collect();
        if std::mem::replace(&mut self.state.lock().upstream, servers.clone()) != servers {
            self.wake();
        }
    }

    pub fn set_relay(&self, relay: &Relay) {
        if std::mem::replace(&mut self.state.lock().relay, relay.clone()) != *relay {
            self.wake();
        }
    }

    /// The host's DNS servers, as they were a few seconds ago at most.
    pub fn own_servers(&self) -> Vec<IpAddr> {
        self.state.lock().own_servers.clone()
    }

    /// Why programs can't ask about names.
    pub fn fault(&self) -> Option<String> {
        self.state.lock().fault.clone()
    }

    /// Takes all the names that are known, for a host that can only look them up in a file.
    pub fn set_entries(&self, entries: impl FnOnce() -> Entries) {
        let mut shared = self.state.lock();
        if let Some(entries) = shared.is_listing.then(entries)
            && entries != shared.entries
        {
            shared.entries = entries;
            self.wake();
        }
    }

    /// The host is pointed at the stub only from the first call on, so a failed start leaves it be.
    pub async fn next_need(&mut self) -> Option<Need> {
        if !std::mem::replace(&mut self.state.lock().is_served, true) {
            self.wake();
        }
        self.needs.recv().await
    }

    fn wake(&self) {
        self.installer.iter().for_each(|it| it.thread().unpark());
    }
}

impl Drop for Resolver {
    fn drop(&mut self) {
        self.state.lock().is_stopping = true;
        self.wake();
        let _ = self.installer.take().map(JoinHandle::join);
    }
}
