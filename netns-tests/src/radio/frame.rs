//! What an 802.11 frame is for, as far as the medium's counters care.

use crate::medium::{Kind, typed};

const TYPE_MASK: u8 = 0x0c;
const TYPE_DATA: u8 = 0x08;
const SUBTYPE_QOS: u8 = 0x80;
const FOUR_ADDRESSES: u8 = 0x03;
const LLC_START: u8 = 0xaa;

/// The station that a frame is for.
pub(super) fn receiver(frame: &[u8]) -> Option<[u8; 6]> {
    frame.get(4..)?.first_chunk().copied()
}

/// The kind and the length of the IP or ARP packet in `frame`, if it holds one.
pub(super) fn packet(frame: &[u8]) -> Option<(Kind, usize)> {
    let &[control, flags] = frame.first_chunk()?;
    if control & TYPE_MASK != TYPE_DATA {
        return None;
    }
    let mut at = if flags & FOUR_ADDRESSES == FOUR_ADDRESSES {
        30
    } else {
        24
    };
    if control & SUBTYPE_QOS != 0 {
        at += 2;
    }
    // 802.11s has a header here, and its relays don't always set the bit that says so.
    if *frame.get(at)? != LLC_START {
        at += 6 + 6 * usize::from(frame[at] & 3);
    }
    // Six bytes of LLC come before the Ethernet type.
    typed(frame.get(at + 6..)?)
}
