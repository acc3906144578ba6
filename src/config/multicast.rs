//! Which multicast groups are carried.

use std::collections::BTreeSet;

use serde::{Deserialize, Deserializer, Serialize, de};

use super::{Error, list};
use crate::multicast::{DEFAULT_RATE, Group};

const MOST_GROUPS: usize = 32;
const HIGHEST_RATE: u32 = 5000;

/// The options that take the place of the file's [`Multicast`].
#[derive(Clone, Debug, Default, clap::Args)]
#[command(about = None, long_about = None)]
pub(super) struct MulticastOptions {
    /// Carry this multicast group across the mesh, such as 224.0.0.251 for mDNS. With a prefix or
    /// `all`, each group goes only where someone listens; may be repeated
    #[arg(long, value_name = "GROUP", value_delimiter = ',')]
    multicast: Vec<Group>,
    /// Carry UDP that is sent to the mesh's broadcast address or to 255.255.255.255
    #[arg(long)]
    broadcast: bool,
}

/// Each field is a key of the file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Multicast {
    #[serde(rename = "multicast", deserialize_with = "list::parse")]
    pub groups: BTreeSet<Group>,
    #[serde(rename = "multicast_rate", deserialize_with = "rate")]
    pub rate: u32,
    pub broadcast: bool,
}

impl Default for Multicast {
    fn default() -> Self {
        Self {
            groups: BTreeSet::new(),
            rate: DEFAULT_RATE,
            broadcast: false,
        }
    }
}

impl Multicast {
    /// Groups on the command line replace the file's.
    pub(super) fn overlay(&mut self, options: &MulticastOptions) -> Result<(), Error> {
        self.broadcast |= options.broadcast;
        list::replace(&mut self.groups, &options.multicast);
        list::limit("multicast", self.groups.len(), MOST_GROUPS)
    }
}

fn rate<'a, D: Deserializer<'a>>(from: D) -> Result<u32, D::Error> {
    match u32::deserialize(from)? {
        rate @ 1..=HIGHEST_RATE => Ok(rate),
        _ => Err(de::Error::custom("out of range")),
    }
}
