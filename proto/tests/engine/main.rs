//! The engine on an in-memory network.

mod absent;
mod aodv_uu;
mod bad_input;
mod discovery;
mod drivers;
mod failover;
mod golden;
mod liars;
mod mechanisms;
mod motion;
mod properties;
mod scale;
mod scenarios;
mod shared_search;
#[path = "../sim/mod.rs"]
mod sim;
mod slow_radio;
