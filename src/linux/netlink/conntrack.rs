//! The kernel's table of tracked connections.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP};
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::attributes::{Attributes, View};
use super::socket::{Socket, request};

const MOST_AT_ONCE: usize = 4096;
/// From linux/netfilter/nfnetlink_conntrack.h.
const GET: u16 = 0x101;
const DELETE: u16 = 0x102;
const ORIGINAL: u16 = 1;
const REPLY: u16 = 2;
const ADDRESSES: u16 = 1;

/// The source and the destination of one direction.
fn ends(entry: View<'_>, direction: u16) -> Option<(IpAddr, IpAddr)> {
    let addresses = entry.nested(direction).nested(ADDRESSES);
    let either = |v4: u16| addresses.ip(v4).or_else(|| addresses.ip(v4 + 2));
    either(1).zip(either(2))
}

/// Removes the connections whose source isn't translated, and whose source and destination `go`.
/// The kernel decides on translation once, so their next packets then count as new.
pub(crate) fn forget_untranslated(go: impl Fn(IpAddr, IpAddr) -> bool) -> io::Result<()> {
    let (mut socket, mut deletions) = (Socket::open(NETLINK_NETFILTER, None)?, Vec::new());
    socket.exchange(request(GET, NLM_F_DUMP, &[0; 4]), &mut |payload| {
        let Some((header, attributes)) = payload.split_first_chunk::<4>() else {
            return;
        };
        let entry = View(attributes);
        if let Some(((from, to), (_, back))) = ends(entry, ORIGINAL).zip(ends(entry, REPLY))
            && from == back
            && go(from, to)
            && deletions.len() < MOST_AT_ONCE
        {
            let tuple = Attributes(entry.nested(ORIGINAL).0.to_vec());
            deletions.push(Attributes::new().nested(ORIGINAL, tuple).after(header));
        }
    })?;
    for deletion in deletions {
        // It may have ended meanwhile.
        let _ = socket.exchange(request(DELETE, NLM_F_ACK, &deletion), &mut |_| {});
    }
    Ok(())
}
