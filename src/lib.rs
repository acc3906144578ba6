//! On-demand multipath routing for Linux hosts on ad-hoc Wi-Fi.
//!
//! [`engine`] is the protocol, with no I/O; it and the types that it names are the stable API.
//! The other modules serve the project's own programs and tests.

pub mod engine;
pub mod metric;
pub mod time;
#[doc(hidden)]
pub mod wire;
