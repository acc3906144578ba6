//! manetd's protocols as values: no I/O, no clock, and no randomness but a seed and secret keys.
//!
//! [`engine`] finds unicast routes; it and the types that it names are the stable API. The other
//! modules serve the project's own programs and tests.

#![forbid(unsafe_code)]

#[doc(hidden)]
pub mod auth;
#[doc(hidden)]
pub mod closed;
#[doc(hidden)]
pub mod diagnostics;
pub mod engine;
pub mod metric;
#[doc(hidden)]
pub mod multicast;
#[doc(hidden)]
pub mod networks;
#[doc(hidden)]
pub mod stack;
pub mod time;
#[doc(hidden)]
pub mod util;
#[doc(hidden)]
pub mod wire;
