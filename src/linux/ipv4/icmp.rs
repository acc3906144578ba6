//! ICMP host unreachable (RFC 792).

use std::net::Ipv4Addr;

use super::{ICMP, SHORTEST_HEADER, View, checksum, seal, write_u16};

/// RFC 1812, 4.3.2.3: quote as much as fits in 576 bytes.
const QUOTED_BYTES: usize = 576 - SHORTEST_HEADER - 8;
/// Destination unreachable, source quench, redirect, time exceeded, parameter problem.
const ERROR_TYPES: [u8; 5] = [3, 4, 5, 11, 12];

/// The error for `refused`'s sender, unless RFC 1812, 4.3.2.7 forbids one.
pub(crate) fn host_unreachable(from: Ipv4Addr, refused: View<'_>) -> Option<Vec<u8>> {
    let to = refused.source();
    let is_error = refused.transport()? == ICMP && ERROR_TYPES.contains(refused.body().first()?);
    if is_error || to.is_unspecified() || to.is_multicast() || to.is_broadcast() {
        return None;
    }
    let quoted = &refused.bytes()[..refused.bytes().len().min(QUOTED_BYTES)];
    let header = [0x45, 0xc0, 0, 0, 0, 0, 0, 0, 64, ICMP, 0, 0];
    let error = [3, 1, 0, 0, 0, 0, 0, 0];
    let mut packet = [&header[..], &from.octets(), &to.octets(), &error, quoted].concat();
    let sum = checksum(&[&packet[SHORTEST_HEADER..]]);
    write_u16(&mut packet, SHORTEST_HEADER + 2, sum);
    seal(&mut packet, SHORTEST_HEADER);
    Some(packet)
}

#[cfg(test)]
mod tests {
    use super::super::tests::udp;
    use super::*;

    fn refuse(bytes: &[u8]) -> Option<Vec<u8>> {
        host_unreachable(Ipv4Addr::new(10, 77, 0, 5), View::new(bytes).unwrap())
    }

    #[test]
    fn the_error_goes_to_the_sender_and_quotes_its_packet() {
        let refused = udp(&[9; 1000]);
        let error = refuse(&refused).unwrap();
        assert_eq!(error[12..22], [10, 77, 0, 5, 10, 77, 0, 1, 3, 1]);
        assert_eq!(error[28..], refused[..548]);
        assert_eq!(
            (checksum(&[&error[..20]]), checksum(&[&error[20..]])),
            (0, 0)
        );
    }

    #[test]
    fn errors_and_later_fragments_get_none() {
        let mut packet = udp(b"x");
        assert_eq!(refuse(&refuse(&packet).unwrap()), None);
        packet[7] = 1;
        assert_eq!(refuse(&packet), None);
    }
}
