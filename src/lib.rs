//! On-demand multipath routing for Linux hosts on ad-hoc Wi-Fi.
//!
//! [`engine`] is the protocol, with no I/O; it and the types that it names are the stable API.
//! The other modules serve the project's own programs and tests.

#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod control;
#[doc(hidden)]
pub mod daemon;
mod doctor;
mod linux;

#[doc(hidden)]
pub use linux::netlink::generic as genl;
#[doc(hidden)]
pub use manetd_proto::{auth, closed, diagnostics, diagnostics as team, multicast, networks, wire};
pub use manetd_proto::{engine, metric, time};
use manetd_proto::{stack, util};
