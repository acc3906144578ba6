//! Data packets that the engine has held: sending them on, or telling their senders that it can't.

use std::io;

use super::interfaces::Interfaces;
use super::routes::Routes;
use super::scope::Scope;
use crate::daemon::log::debug_if_failed;
use crate::engine::{Link, NextHop, Packet};
use crate::linux::injector::Injector;
use crate::linux::ip::offload::Offload;
use crate::linux::ip::{View, icmp};
use crate::linux::netlink::tunnel;
use crate::linux::stored::{self, Origin};
use crate::time::Instant;
use crate::util::RateLimit;

/// ICMP errors a second, and at once.
const REFUSAL_RATE: u32 = 100;
const REFUSAL_BURST: u32 = 300;

pub struct Releaser {
    injector: Injector,
    refusals: RateLimit<REFUSAL_RATE, REFUSAL_BURST>,
}

impl Releaser {
    /// `mark` is for what is sent again as it is.
    pub fn open(mark: Option<u32>) -> io::Result<Self> {
        Ok(Self {
            injector: Injector::open(mark)?,
            refusals: RateLimit::default(),
        })
    }

    /// With no `link`, it goes by its route.
    pub fn release(
        &self,
        link: Option<Link>,
        packet: &Packet,
        routes: &Routes,
        interfaces: &Interfaces,
        scope: &Scope,
    ) {
        let Some((origin, view)) = stored::unpack(&packet.bytes) else {
            return;
        };
        let offload = match origin {
            // With no route it would only fall back into the no-route device.
            _ if !routes.is_installed(packet.destination) => return,
            // On its way through this host it may have been translated, which can't be done twice.
            Origin::NoRoute if scope.is_outside(view.source()) => Offload::default(),
            Origin::NoRoute => {
                return debug_if_failed("release a packet", self.injector.route(view));
            }
            Origin::Capture(offload) => offload,
        };
        let given = link.map(|link| [NextHop { link, weight: 1 }]);
        let hops = given
            .as_ref()
            .map_or(routes.next_hops(view.destination()), |it| it)
            .iter();
        let exits =
            hops.filter_map(|it| Some((it.weight, (it.link, interfaces.device_for(it.link)?))));
        // One flow keeps to one next hop, and so to its order.
        let flow = crc32fast::hash(view.flow().map(u32::to_be_bytes).as_flattened());
        let Some((link, device)) = by_weight(exits, flow) else {
            return;
        };
        for bytes in offload.finish(view, device.mtu as usize) {
            let result = match (interfaces.mac(link), View::new(&bytes)) {
                (Some(mac), Some(view)) => self.injector.hand_to(device.index, mac, view),
                (None, Some(view)) => self.injector.route(view),
                (_, None) => continue,
            };
            debug_if_failed("send a packet again", result);
        }
    }

    /// For a packet that a socket bound to a mesh interface has sent to another network.
    pub fn send_into(&self, tunnel: u32, packet: View<'_>) {
        let sent = self.injector.route_into(tunnel, packet);
        debug_if_failed("pass a packet to the tunnel", sent);
    }

    pub fn hand_to(&self, tunnel: u32, packet: View<'_>) {
        let sent = self.injector.hand_to(tunnel, Default::default(), packet);
        debug_if_failed("pass a packet to the tunnel", sent);
    }

    /// `to_exit` says that the tunnel leads to the packet's destination.
    pub fn refuse(
        &mut self,
        packet: &Packet,
        to_exit: bool,
        routes: &Routes,
        scope: &Scope,
        now: Instant,
    ) {
        let Some((_, refused)) = stored::unpack(&packet.bytes) else {
            return;
        };
        // The sender of a wrapped packet should hear of it, unless another node has taken over.
        let is_own = scope.own().contains(&refused.source());
        let refused = match tunnel::unwrap(refused).filter(|_| is_own) {
            Some(inner) if to_exit => inner,
            _ => refused,
        };
        // An error is not worth a search of its own.
        if scope.is_other_node(refused.source()) && !routes.is_installed(refused.source()) {
            return;
        }
        if let Some(from) = scope.source(refused.family())
            && let Some(error) = icmp::host_unreachable(from, refused)
            && let Some(error) = View::new(&error)
            && self.refusals.take(now)
        {
            debug_if_failed("send an ICMP error", self.injector.route(error));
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
