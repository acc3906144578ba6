//! On-demand multipath routing for Linux hosts on ad-hoc Wi-Fi.
//!
//! [`engine`] is the protocol, with no I/O; it and the types that it names are the stable API.
//! The other modules serve the project's own programs and tests.

#[doc(hidden)]
pub mod auth;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod control;
#[doc(hidden)]
pub mod daemon;
mod doctor;
pub mod engine;
mod linux;
pub mod metric;
#[doc(hidden)]
pub mod multicast;
#[doc(hidden)]
pub mod networks;
#[doc(hidden)]
pub mod team;
pub mod time;
#[doc(hidden)]
pub mod wire;

#[doc(hidden)]
pub use linux::radio::genl;
