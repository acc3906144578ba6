//! The context and the three tables, which the other parts all work on.

use super::Setup;
use super::context::Context;
use super::link::Links;
use super::mobility::Locations;
use super::rib::Rib;
use crate::time::Instant;

#[derive(Debug)]
pub(super) struct Core {
    pub cx: Context,
    pub links: Links,
    pub rib: Rib,
    pub locations: Locations,
}

impl Core {
    pub fn new(setup: Setup, now: Instant) -> Self {
        Self {
            cx: Context::new(setup, now),
            links: Links::new(),
            rib: Rib::new(),
            locations: Locations::default(),
        }
    }
}
