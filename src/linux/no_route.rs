//! The no-route device: a TUN device that catches packets for which no route is known yet.

use std::io;

use ipnet::IpNet;

use super::tun::{Tun, allow_ipv6};

pub(crate) const NAME: &str = "manet0";
/// Packets that the kernel holds until the daemon reads them.
pub(crate) const QUEUE_PACKETS: u32 = 2048;

/// Fails with EBUSY if the device exists.
///
/// Only one can exist in a network namespace, and making it takes privilege, so it is also the
/// lock that keeps a second daemon from touching the first one's routes.
pub(crate) fn open() -> io::Result<Tun> {
    Tun::open(NAME).inspect(|_| allow_ipv6(NAME))
}

/// The two halves of a mesh prefix. Routed to this device, they outrank the interface's own route
/// without touching it, and every host route outranks them.
pub(crate) fn halves(network: IpNet) -> impl Iterator<Item = IpNet> {
    network
        .trunc()
        .subnets(network.prefix_len() + 1)
        .into_iter()
        .flatten()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_halves_cover_the_prefix() {
        let halves = super::halves("10.77.200.1/16".parse().unwrap());
        let halves: Vec<_> = halves.map(|half| half.to_string()).collect();
        assert_eq!(halves, ["10.77.0.0/17", "10.77.128.0/17"]);
    }
}
