//! Subnets and gateways, with no I/O and no clock.
//!
//! The engine finds paths to nodes. [`gossip`] tells every node what lies behind which other,
//! [`policy`] says which of that a host believes, and [`exits`] picks one node for each prefix. The
//! host then tunnels to that node, so relays need not agree with the choice, and it can make no loop.
//! [`guests`] follows single hosts from one node to another.

pub mod exits;
pub mod gossip;
pub mod guests;
pub mod policy;
mod steadiness;
