//! Where the DNS server listens: on the loopback network, and at a gateway perhaps in the mesh.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tracing::warn;

use super::server::{PORT, Server};
use super::{Need, STUB, SharedState};

pub(super) struct Stub {
    server: Server,
    runtime: Handle,
    has_udp: bool,
    has_tcp: bool,
    /// None where it couldn't listen; that is tried again.
    relays: BTreeMap<IpAddr, Option<AbortHandle>>,
}

impl Stub {
    pub fn new(state: SharedState, needs: mpsc::Sender<Need>, runtime: Handle) -> Self {
        Self {
            server: Server {
                state,
                needs,
                address: STUB.into(),
            },
            runtime,
            has_udp: false,
            has_tcp: false,
            relays: BTreeMap::new(),
        }
    }

    /// Listens, if it doesn't yet. Unless `with_tcp`, it takes TCP only after a truncated answer.
    pub fn listen(&mut self, with_tcp: bool) -> Result<(), String> {
        let _context = self.runtime.enter();
        if !self.has_udp {
            // While `lo` has never been up the kernel may allow the binding, but delivers nothing.
            let client = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0));
            let reached = client.and_then(|it| it.connect((STUB, PORT)));
            reached.map_err(|_| "lo is down: run `ip link set lo up`")?;
            let listening = self.server.listen_udp();
            listening.map_err(|error| format!("can't listen on {STUB}:{PORT}: {error}"))?;
            self.has_udp = true;
        }
        if with_tcp && !self.has_tcp {
            self.has_tcp = self.server.listen_tcp(Duration::MAX).is_ok();
        }
        Ok(())
    }

    /// Listens at the relay's addresses, and at no others in the mesh.
    pub fn follow_relay(&mut self) {
        let _context = self.runtime.enter();
        let wanted = self.server.state.lock().relay.addresses.clone();
        for (address, task) in std::mem::take(&mut self.relays) {
            match wanted.contains(&address) {
                true => drop(self.relays.insert(address, task)),
                false => task.iter().for_each(AbortHandle::abort),
            }
        }
        for address in wanted {
            let known = self.relays.get(&address);
            if known.is_some_and(Option::is_some) {
                continue;
            }
            let listening = Server {
                address,
                ..self.server.clone()
            }
            .listen_udp();
            if let (None, Err(error)) = (known, &listening) {
                warn!(
                    "can't answer the mesh's DNS questions at {address}: {error}. --dns names another server"
                );
            }
            self.relays.insert(address, listening.ok());
        }
    }
}
