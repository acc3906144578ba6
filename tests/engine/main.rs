//! The engine on an in-memory network.

mod bad_input;
mod discovery;
mod failover;
mod liars;
mod mechanisms;
mod motion;
mod properties;
mod scale;
mod scenarios;
mod sim;
mod slow_radio;
