//! 802.11s as a plain link between neighbours.

use blake2::{Blake2s256, Digest};

use super::card::{Card, Stack};
use super::nl80211::*;
use crate::linux::netlink::generic::{Attributes, Kind};

/// In units of 1.024 ms. Data from a node is dropped until a beacon has made it a peer, and the
/// kernel's default is ten times this.
const BEACON_INTERVAL: u32 = 100;

/// Adds to a request to join: no forwarding, no search for paths to neighbours, no sleep, and
/// not the default limit of 32 peers.
pub(super) fn single_hops(request: Attributes, name: &str) -> Attributes {
    let config = Attributes::new()
        .bytes(NL80211_MESHCONF_FORWARDING, &[0])
        .bytes(NL80211_MESHCONF_TTL, &[1])
        .bytes(NL80211_MESHCONF_ELEMENT_TTL, &[1])
        .bytes(NL80211_MESHCONF_NOLEARN, &[1])
        .bytes(NL80211_MESHCONF_MAX_PEER_LINKS, &255u16.to_ne_bytes())
        .u32(
            NL80211_MESHCONF_POWER_MODE,
            NL80211_MESH_POWER_ACTIVE as u32,
        );
    let config = (mark(name).iter()).fold(config, |all, (kind, value)| all.bytes(*kind, value));
    request
        .bytes(NL80211_ATTR_MESH_ID, name.as_bytes())
        .u32(NL80211_ATTR_BEACON_INTERVAL, BEACON_INTERVAL)
        .nested(NL80211_ATTR_MESH_CONFIG, config)
}

/// The kernel doesn't tell which mesh a card is in, which a daemon must know to restart without
/// leaving. So a hash of the name is kept in two timers that only a root node uses. They may not
/// be zero.
fn mark(name: &str) -> [(impl Kind + use<>, [u8; 2]); 2] {
    let hash = Blake2s256::digest(format!("manetd mesh {name}"));
    [
        (NL80211_MESHCONF_HWMP_RANN_INTERVAL, [hash[0] | 1, hash[1]]),
        (NL80211_MESHCONF_HWMP_ROOT_INTERVAL, [hash[2] | 1, hash[3]]),
    ]
}

/// Whether `card` is in the mesh called `name`, as [`single_hops`] left it. A card that is in no
/// mesh reports the kernel's defaults.
pub(super) fn is_in(stack: &mut dyn Stack, card: &Card, name: &str) -> bool {
    let reply = stack.get(NL80211_CMD_GET_MESH_CONFIG, card.about());
    let config = reply.view().nested(NL80211_ATTR_MESH_CONFIG);
    let has = |(kind, value)| config.array(kind) == Some(value);
    config.array(NL80211_MESHCONF_FORWARDING) == Some([0]) && mark(name).into_iter().all(has)
}

/// Whether an 802.11s card forwards frames by itself.
pub(crate) fn mesh_forwards(stack: &mut dyn Stack, card: &Card) -> Option<bool> {
    let reply = stack.get(NL80211_CMD_GET_MESH_CONFIG, card.about());
    let config = reply.view().nested(NL80211_ATTR_MESH_CONFIG);
    Some(config.array(NL80211_MESHCONF_FORWARDING)? != [0])
}
