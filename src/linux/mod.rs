//! The kernel's side of routing: a file to each facility. Nothing here makes a routing decision.
//!
//! Every call is synchronous and none waits for the network, so the daemon carries out the
//! engine's actions in order simply by making them in order.

pub(crate) mod battery;
pub(crate) mod blocking;
mod bpf;
pub(crate) mod capture;
pub(crate) mod clock;
pub(crate) mod files;
pub(crate) mod gpsd;
pub(crate) mod hotspot;
pub(crate) mod injector;
pub(crate) mod ip;
pub(crate) mod leases;
mod mac;
pub(crate) mod multicast;
pub(crate) mod neighbors;
pub(crate) mod netlink;
pub(crate) mod nftables;
pub(crate) mod no_route;
mod packet_socket;
pub(crate) mod ping;
pub(crate) mod poller;
pub(crate) mod port;
pub(crate) mod priority;
pub(crate) mod radio;
pub(crate) mod resolver;
pub(crate) mod sniffer;
pub(crate) mod stored;
pub(crate) mod sysctl;
pub(crate) mod tun;
pub(crate) mod wired;
pub(crate) mod wireguard;

pub(crate) use mac::Mac;

/// The `SO_PRIORITY` of control traffic. Wi-Fi reads 256 + n as 802.1d class n, here voice, and
/// `pfifo_fast` reads the low four bits, here its first band.
const CONTROL_PRIORITY: u32 = 256 + 6;

/// Returns freed pages to the kernel. By itself glibc returns only those at the top of the heap,
/// so one burst through the data cache would stay resident for ever.
pub(crate) fn trim_heap() {
    // SAFETY: the call takes no pointers, and touches only memory that is free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
