//! Packets of sockets that are bound to the mesh interface.
//!
//! They can't take the no-route device's routes, which lead to another device. With no host route,
//! the kernel holds them and asks for their destination by ARP or neighbour discovery, as if it
//! were in range. `ping -I` does this, and so does any server that answers through the interface it
//! was asked on, as wireguard-go does.

use std::net::IpAddr;
use std::time::Duration;

use crate::engine::Link;
use crate::time::{Instant, seconds};

const MOST_SOUGHT: usize = 64;
/// The kernel repeats its question each second for as long as it holds packets.
const HELD_FOR: Duration = seconds(2);

/// The destinations for which the kernel holds packets, each on an interface.
#[derive(Default)]
pub struct BoundSockets(Vec<(Link, Instant)>);

impl BoundSockets {
    /// Returns whether there was room.
    pub fn hold(&mut self, destination: Link, now: Instant) -> bool {
        (self.0).retain(|(it, since)| it.address != destination.address && now - *since < HELD_FOR);
        let has_room = self.0.len() < MOST_SOUGHT;
        self.0.extend(has_room.then_some((destination, now)));
        has_room
    }

    /// Takes out one that has a route.
    pub fn take(&mut self, is_routed: impl Fn(IpAddr) -> bool) -> Option<Link> {
        let at = self.0.iter().position(|(it, _)| is_routed(it.address))?;
        Some(self.0.swap_remove(at).0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_is_cut_short_and_each_destination_is_released_once() {
        let link = |host| Link {
            address: [10, 77, 0, host].into(),
            interface: Default::default(),
        };
        let (mut bound, now) = (BoundSockets::default(), Instant::default());
        assert_eq!(
            (0..200).filter(|&it| bound.hold(link(it), now)).count(),
            MOST_SOUGHT
        );
        assert!(bound.hold(link(200), now + HELD_FOR) && bound.hold(link(200), now + HELD_FOR));
        assert_eq!(bound.take(|_| false), None);
        assert_eq!(
            [(); 2].map(|()| bound.take(|_| true)),
            [Some(link(200)), None]
        );
    }
}
