//! Traffic sources and sinks, as threads of this process with sockets on the nodes.

mod echo;
mod report;
mod tcp;
mod udp;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::thread::JoinHandle;
use std::time::Duration;

pub(crate) use self::echo::echoes;
use anyhow::{Context, Result};
pub use report::{FlowReport, Packet};
pub use tcp::{Transfer, TransferReport};
pub use udp::{Flow, FlowSpec};

/// No traffic goes on for longer, even if nobody stops it.
const LONGEST: Duration = Duration::from_secs(3600);

fn join<T>(thread: &mut Option<JoinHandle<Result<T>>>) -> Result<T> {
    let thread = thread.take().context("the traffic has already ended")?;
    thread.join().ok().context("a traffic thread panicked")?
}

/// The unspecified address of the same family.
fn any_like(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}
