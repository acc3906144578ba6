//! Data packets that the engine has held: sending them on, or telling their senders that it can't.

use super::host::Host;
use super::log::shrug;
use crate::engine::Packet;
use crate::linux::ip::offload::Offload;
use crate::linux::ip::{View, icmp};
use crate::linux::netlink::tunnel;
use crate::linux::stored::{self, Origin};
use crate::time::Instant;
use crate::util::TokenBucket;

/// ICMP errors a second, and at once.
const REFUSAL_RATE: u32 = 100;
const REFUSAL_BURST: u32 = 300;

pub(super) fn refusals() -> TokenBucket {
    TokenBucket::new(REFUSAL_RATE, REFUSAL_BURST)
}

impl Host {
    pub fn release(&mut self, packet: &Packet) {
        let Some((origin, view)) = stored::unpack(&packet.bytes) else {
            return;
        };
        match origin {
            // With no route it would only fall back into the no-route device.
            _ if !self.is_routed(packet.destination) => {}
            // On its way through this host it may have been translated, which can't be done twice.
            Origin::NoRoute if self.addresses.is_outside(view.source()) => {
                self.send_again(view, Offload::default())
            }
            Origin::NoRoute => shrug("release a packet", self.injector.route(view)),
            Origin::Capture(offload) => self.send_again(view, offload),
        }
    }

    fn send_again(&self, packet: View<'_>, offload: Offload) {
        let Some(wanted) = self.routes.get(&packet.destination()) else {
            return;
        };
        let exits = wanted.next_hops.iter().filter_map(|hop| {
            let interface = self.interface(hop.link.interface)?;
            Some((
                hop.weight,
                (
                    interface.usable(packet.family())?.0,
                    interface.neighbors.mac(hop.link.address),
                ),
            ))
        });
        // One flow keeps to one next hop, and so to its order.
        let flow = crc32fast::hash(packet.flow().map(u32::to_be_bytes).as_flattened());
        let Some((attachment, mac)) = by_weight(exits, flow) else {
            return;
        };
        for bytes in offload.finish(packet, attachment.mtu as usize) {
            let result = match (mac, View::new(&bytes)) {
                (Some(mac), Some(view)) => self.injector.hand_to(attachment.index, mac, view),
                (None, Some(view)) => self.injector.route(view),
                (_, None) => continue,
            };
            shrug("send a packet again", result);
        }
    }

    pub fn refuse(&mut self, packet: &Packet, now: Instant) {
        let Some((_, refused)) = stored::unpack(&packet.bytes) else {
            return;
        };
        // The sender of a wrapped packet should hear of it, unless another node has taken over.
        let is_own = self.addresses.own.contains(&refused.source());
        let refused = match tunnel::unwrap(refused).filter(|_| is_own) {
            Some(inner) if self.is_exit(packet.destination) => inner,
            _ => refused,
        };
        // An error is not worth a search of its own.
        if self.addresses.is_other_node(refused.source()) && !self.is_routed(refused.source()) {
            return;
        }
        if let Some(from) = self.source(refused.family())
            && let Some(error) = icmp::host_unreachable(from, refused)
            && let Some(error) = View::new(&error)
            && self.refusals.take(now)
        {
            shrug("send an ICMP error", self.injector.route(error));
        }
    }
}

/// Picks one of the weighted `choices` by `hash`.
fn by_weight<T>(mut choices: impl Iterator<Item = (u8, T)> + Clone, hash: u32) -> Option<T> {
    let total = choices.clone().map(|(weight, _)| u32::from(weight)).sum();
    let point = hash.checked_rem(total)?;
    let mut passed = 0;
    let chosen = choices.find(|(weight, _)| {
        passed += u32::from(*weight);
        point < passed
    });
    chosen.map(|(_, choice)| choice)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn choices_get_their_shares() {
        let picks = (0..5).filter_map(|hash| by_weight([(3, 'a'), (2, 'b')].into_iter(), hash));
        assert_eq!(picks.collect::<String>(), "aaabb");
        assert_eq!(by_weight(std::iter::empty::<(u8, ())>(), 7), None);
    }
}
