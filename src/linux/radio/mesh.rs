//! 802.11s as a plain link between neighbours.

use blake2::{Blake2s256, Digest};

use super::card::{Card, Stack};
use super::nl80211::{attr, cmd, meshconf};
use crate::linux::netlink::generic::{Attributes, Scope};

/// In units of 1.024 ms. Data from a node is dropped until a beacon has made it a peer, and the
/// kernel's default is ten times this.
const BEACON_INTERVAL: u32 = 100;

/// Adds to a request to join: no forwarding, no search for paths to neighbours, no sleep, and
/// not the default limit of 32 peers.
pub(super) fn single_hops(request: Attributes, name: &str) -> Attributes {
    let config = Attributes::new()
        .bytes(meshconf::FORWARDING, &[0])
        .bytes(meshconf::TTL, &[1])
        .bytes(meshconf::ELEMENT_TTL, &[1])
        .bytes(meshconf::NOLEARN, &[1])
        .bytes(meshconf::MAX_PEER_LINKS, &255u16.to_ne_bytes())
        .u32(meshconf::POWER_MODE, meshconf::POWER_ACTIVE);
    let add = |config: Attributes, (kind, value): (u16, [u8; 2])| config.bytes(kind, &value);
    request
        .bytes(attr::MESH_ID, name.as_bytes())
        .u32(attr::BEACON_INTERVAL, BEACON_INTERVAL)
        .nested(attr::MESH_CONFIG, mark(name).into_iter().fold(config, add))
}

/// The kernel doesn't tell which mesh a card is in, which a daemon must know to restart without
/// leaving. So a hash of the name is kept in two timers that only a root node uses. They may not
/// be zero.
fn mark(name: &str) -> [(u16, [u8; 2]); 2] {
    let hash = Blake2s256::digest(format!("manetd mesh {name}"));
    [
        (meshconf::HWMP_RANN_INTERVAL, [hash[0] | 1, hash[1]]),
        (meshconf::HWMP_ROOT_INTERVAL, [hash[2] | 1, hash[3]]),
    ]
}

/// A card that is in no mesh reports the kernel's defaults.
fn config(stack: &mut dyn Stack, card: &Card) -> Option<Attributes> {
    let replies = stack.ask(cmd::GET_MESH_CONFIG, Scope::One, card.about());
    replies.ok()?.into_iter().next()
}

fn setting<const N: usize>(config: &Attributes, kind: u16) -> Option<[u8; N]> {
    config.view().nested(attr::MESH_CONFIG).array(kind)
}

/// Whether `card` is in the mesh called `name`, as [`single_hops`] left it.
pub(super) fn is_in(stack: &mut dyn Stack, card: &Card, name: &str) -> bool {
    config(stack, card).is_some_and(|config| {
        let has = |(kind, value)| setting(&config, kind) == Some(value);
        setting(&config, meshconf::FORWARDING) == Some([0]) && mark(name).into_iter().all(has)
    })
}

/// Whether an 802.11s card forwards frames by itself.
pub(crate) fn mesh_forwards(stack: &mut dyn Stack, card: &Card) -> Option<bool> {
    Some(setting(&config(stack, card)?, meshconf::FORWARDING)? != [0])
}
