//! ICMP host unreachable (RFC 792), and ICMPv6 address unreachable (RFC 4443).

use std::net::IpAddr;

use super::{View, build, v4, v6};

/// Destination unreachable, source quench, redirect, time exceeded, parameter problem.
const V4_ERRORS: [u8; 5] = [3, 4, 5, 11, 12];
const FIRST_V6_QUERY: u8 = 128;
const HEADER: usize = 8;

/// The error for `refused`'s sender, unless RFC 1812, 4.3.2.7 or RFC 4443, 2.4 forbids one.
pub(crate) fn host_unreachable(from: IpAddr, refused: View<'_>) -> Option<Vec<u8>> {
    let to = refused.source();
    // As much is quoted as fits in the packet that every host must take.
    let (protocol, [kind, code], room) = match to {
        IpAddr::V4(to) if to.is_broadcast() => return None,
        IpAddr::V4(_) => (v4::ICMP, [3, 1], 576 - v4::SHORTEST_HEADER),
        IpAddr::V6(_) => (v6::ICMP, [1, 3], 1280 - v6::HEADER),
    };
    let is_error = refused.transport()? == protocol
        && match (protocol, refused.body().first()?) {
            (v4::ICMP, kind) => V4_ERRORS.contains(kind),
            (_, &kind) => kind < FIRST_V6_QUERY,
        };
    if is_error || to.is_unspecified() || to.is_multicast() {
        return None;
    }
    let quoted = &refused.bytes()[..refused.bytes().len().min(room - HEADER)];
    let body = [&[kind, code, 0, 0, 0, 0, 0, 0], quoted].concat();
    build(from, to, protocol, 64, &body)
}

#[cfg(test)]
mod tests {
    use super::super::checksum;
    use super::super::tests::{as_v6, udp};
    use super::*;

    fn refuse(bytes: &[u8]) -> Option<Vec<u8>> {
        host_unreachable([10, 77, 0, 5].into(), View::new(bytes).unwrap())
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
    fn over_ipv6_it_fills_the_least_mtu_and_draws_no_error_itself() {
        let (from, refused) = ("fd77::5".parse().unwrap(), as_v6(&udp(&[9; 1400]), None));
        let error = host_unreachable(from, View::new(&refused).unwrap()).unwrap();
        assert_eq!(
            (&error[40..42], &error[48..]),
            (&[1, 3][..], &refused[..1232])
        );
        let error = View::new(&error).unwrap();
        assert_eq!(error.transport_checksum(), 0);
        assert_eq!(host_unreachable(from, error), None);
    }

    #[test]
    fn errors_and_later_fragments_get_none() {
        let mut packet = udp(b"x");
        assert_eq!(refuse(&refuse(&packet).unwrap()), None);
        packet[7] = 1;
        assert_eq!(refuse(&packet), None);
    }
}
