//! The context and the four tables, which the other parts all work on.

use super::context::Context;
use super::data_cache::DataCache;
use super::link::Links;
use super::mobility::Locations;
use super::rib::Rib;

#[derive(Debug)]
pub(super) struct Core {
    pub cx: Context,
    pub links: Links,
    pub rib: Rib,
    pub locations: Locations,
    pub cache: DataCache,
}

impl Core {
    pub fn new(cx: Context) -> Self {
        Self {
            cx,
            links: Links::default(),
            rib: Rib::default(),
            locations: Locations::default(),
            cache: DataCache::default(),
        }
    }
}
