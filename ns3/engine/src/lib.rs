//! manetd's engine behind the C interface of `manetd.h`.
//!
//! The daemon's own source files are compiled here as modules. Depending on its crate instead
//! would build tokio and netlink for a simulator that calls neither.

// What only the daemon calls is unused here.
#[allow(dead_code, unused_imports)]
#[path = "../../../src"]
mod shared {
    pub mod engine;
    pub mod metric;
    pub mod time;
    pub mod wire;
}
use shared::{engine, metric, time, wire};

mod action;
mod calls;
mod packet;
mod settings;
