//! A model of one 802.11g channel that ad-hoc stations share.
//!
//! Frames take time, wait for their turn, collide and are tried again. Rate control is ideal, and
//! nothing is aggregated. A sender never learns what became of a frame, as behind a driver that
//! reports nothing.
//!
//! The model has no clock and does no I/O, so simulated time and real time can both drive it.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod access;
mod channel;
pub mod layout;
mod phy;
mod queue;
mod receiver;

pub use access::Class;
pub use channel::{Airtime, Channel, Frame, Reception, Settings};
pub use queue::Discipline;
