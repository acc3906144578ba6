//! What [`Packet::bytes`](crate::engine::Packet::bytes) holds: a packet, and how to send it later.

use super::ip::View;
use super::ip::offload::Offload;

const HEADER_BYTES: usize = 8;

/// Where the daemon got a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// It was routed to the no-route device, and is finished and no longer than the MTU.
    NoRoute,
    /// It was seen on its way out, after the firewall and any address translation.
    Capture(Offload),
}

pub(crate) fn pack(origin: Origin, packet: View<'_>) -> Vec<u8> {
    let words = match origin {
        Origin::NoRoute => [0; 4],
        Origin::Capture(Offload { checksum, segment }) => match checksum {
            None => [1, segment, 0, 0],
            Some((start, at)) => [2, segment, start, at],
        },
    };
    [words.map(u16::to_ne_bytes).as_flattened(), packet.bytes()].concat()
}

pub(crate) fn unpack(bytes: &[u8]) -> Option<(Origin, View<'_>)> {
    let (header, packet) = bytes.split_first_chunk::<HEADER_BYTES>()?;
    let [kind, segment, start, at] =
        [0, 2, 4, 6].map(|offset| u16::from_ne_bytes([header[offset], header[offset + 1]]));
    let origin = match kind {
        0 => Origin::NoRoute,
        _ => Origin::Capture(Offload {
            checksum: (kind == 2).then_some((start, at)),
            segment,
        }),
    };
    Some((origin, View::new(packet)?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::ip::tests::udp;

    #[test]
    fn a_packet_comes_back_with_its_origin() {
        let packet = udp(b"kept");
        let giant = Offload {
            checksum: Some((20, 6)),
            segment: 1400,
        };
        for origin in [
            Origin::NoRoute,
            Origin::Capture(Offload::default()),
            Origin::Capture(giant),
        ] {
            let bytes = pack(origin, View::new(&packet).unwrap());
            let (back, view) = unpack(&bytes).unwrap();
            assert_eq!((back, view.bytes()), (origin, &packet[..]));
        }
        assert!(unpack(&[]).is_none());
    }
}
