//! Wi-Fi cards, through nl80211: joining a cell, and what the driver knows of each neighbour.

mod abilities;
mod address;
mod arrivals;
mod card;
mod cell;
#[cfg(test)]
pub(crate) mod fake;
mod host;
mod join;
mod membership;
mod merge;
mod mesh;
mod nl80211;
mod obstacle;
mod rate;
mod station;
mod supervisor;
mod watcher;
mod width;

pub(crate) use abilities::Abilities;
pub(crate) use address::PickedAddress;
pub(crate) use arrivals::Arrivals;
pub(crate) use card::{Card, HeardCell, Mhz, Mode, Stack, open};
pub(crate) use cell::Cell;
pub(crate) use host::Host;
pub(crate) use mesh::mesh_forwards;
pub(crate) use obstacle::Obstacle;
pub(crate) use station::{Reports, Stations};
pub(crate) use supervisor::{RadioStatus, Supervisor};
pub(crate) use watcher::{Reading, Watcher, log_join};
pub(crate) use width::Width;
