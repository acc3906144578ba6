//! The manetd lab: real routing daemons in network namespaces, on one shared medium.
//!
//! ```no_run
//! use netns_tests::{FlowSpec, Lab, Router, Topology};
//!
//! # fn main() -> anyhow::Result<()> {
//! let lab = Lab::start(Topology::ladder(), Router::manetd())?;
//! let flow = lab.flow(FlowSpec::new(0, 5, 100.0))?;
//! flow.wait_for_delivery(100)?;
//! let path = lab.data_path(0, 5)?;
//! lab.cut(path[1], path[2])?;
//! flow.wait_for_delivery(100)?;
//! assert_eq!(flow.finish()?.lost(), 0);
//! # Ok(())
//! # }
//! ```
//!
//! Everything here needs root. `docs/lab.md` is the manual.

mod air;
mod authority;
mod battery;
pub mod bench;
mod cable;
mod cleanup;
mod etc;
mod internet;
mod key_file;
mod lab;
pub mod medium;
mod movement;
mod netjson;
mod netns;
mod node;
mod phone;
mod positions;
mod process;
pub mod radio;
mod router;
pub mod soak;
mod static_routes;
mod topology;
mod traffic;
mod wait;

pub use air::{Forger, RawUdp, Sniffer};
pub use cable::Cable;
pub use cleanup::live_labs;
pub use etc::mount_etc;
pub use internet::Internet;
pub use key_file::KeyFile;
pub use lab::{Builder, Lab};
pub use medium::{Counters, Medium};
pub use movement::{Movement, Point, Reach};
pub use netns::Netns;
pub use node::{INTERFACE, Node};
pub use phone::Phone;
pub use positions::{GPSD, Positions};
pub use process::{Process, Signal, run, run_with_input};
pub use router::{Router, program};
pub use topology::{Change, Link, NodeId, SizeLoss, Topology};
pub use traffic::{Flow, FlowReport, FlowSpec, Packet, Transfer, TransferReport};
pub use wait::{TIMEOUT, trial_length, wait_for, wait_until};
