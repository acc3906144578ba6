//! What an 802.11 frame is for, as far as the medium's counters care.

const TYPE_MASK: u8 = 0x0c;
const TYPE_DATA: u8 = 0x08;
const SUBTYPE_QOS: u8 = 0x80;
const FOUR_ADDRESSES: u8 = 0x03;
const LLC_START: u8 = 0xaa;
const ROUTING_PORTS: [u16; 2] = [654, 6696];

/// The kinds of packet that [`crate::Counters`] tells apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Routing,
    Echo,
    Resolution,
    Data,
}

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

fn typed(bytes: &[u8]) -> Option<(Kind, usize)> {
    let (ethertype, packet) = bytes.split_first_chunk()?;
    let (protocol, payload) = match u16::from_be_bytes(*ethertype) {
        0x0806 => return Some((Kind::Resolution, packet.len())),
        0x0800 => {
            let header = usize::from(packet.first()? & 0x0f) * 4;
            (*packet.get(9)?, packet.get(header..)?)
        }
        0x86dd => (*packet.get(6)?, packet.get(40..)?),
        // batman-adv's unicast: a header of 10 bytes and then an Ethernet frame.
        0x4305 if packet.first() == Some(&0x40) => return typed(packet.get(22..)?),
        0x4305 => return Some((Kind::Routing, packet.len())),
        _ => return None,
    };
    let &[a, b, c, d] = payload.first_chunk()?;
    let ports = [u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])];
    let kind = match (protocol, a) {
        (17, _) if ports.iter().any(|port| ROUTING_PORTS.contains(port)) => Kind::Routing,
        (6 | 17, _) => Kind::Data,
        (1, 0 | 8) | (58, 128 | 129) => Kind::Echo,
        (58, 135 | 136) => Kind::Resolution,
        _ => return None,
    };
    Some((kind, packet.len()))
}
