//! What a packet is for, as far as the counters care.

const ROUTING_PORTS: [u16; 2] = [654, 6696];

/// The kinds of packet that [`crate::Counters`] tells apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Routing,
    Echo,
    Resolution,
    Data,
}

/// The kind and the length of the packet that follows an Ethernet type.
pub(crate) fn typed(bytes: &[u8]) -> Option<(Kind, usize)> {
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
