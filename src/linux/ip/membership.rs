//! IGMP (RFC 3376) and MLD (RFC 3810): hosts' reports of their groups, and the query for them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{View, checksum, v4, v6};
use crate::linux::Mac;

pub(crate) const IGMP: u8 = 2;
/// The header that every MLD message has.
pub(crate) const HOP_BY_HOP: u8 = 0;
/// Kinds of record that list all the sources that are wanted, and the kind that withdraws some.
const INCLUDES: [u8; 2] = [1, 3];
const BLOCKS: u8 = 6;

/// The groups in a report, each with whether its sender is sure to listen still.
pub(crate) fn reported(packet: View<'_>) -> Vec<(IpAddr, bool)> {
    let body = packet.body();
    let one = |group: Option<IpAddr>, listens| Vec::from_iter(group.map(|it| (it, listens)));
    let mut groups = match (packet.transport(), body.first()) {
        (Some(IGMP), Some(&kind @ (0x12 | 0x16 | 0x17))) => {
            one(address::<4>(body, 4), kind != 0x17)
        }
        (Some(IGMP), Some(0x22)) => records::<4>(body),
        (Some(v6::ICMP), Some(&kind @ (131 | 132))) => one(address::<16>(body, 8), kind == 131),
        (Some(v6::ICMP), Some(143)) => records::<16>(body),
        _ => Vec::new(),
    };
    groups.retain(|it| it.0.is_multicast());
    groups
}

fn address<const N: usize>(bytes: &[u8], at: usize) -> Option<IpAddr>
where
    IpAddr: From<[u8; N]>,
{
    Some((*bytes.get(at..)?.first_chunk::<N>()?).into())
}

fn records<const N: usize>(body: &[u8]) -> Vec<(IpAddr, bool)>
where
    IpAddr: From<[u8; N]>,
{
    let mut rest = body.get(8..).unwrap_or_default();
    let next = || {
        let &[kind, words, high, low] = rest.first_chunk()?;
        let (group, sources) = (address::<N>(rest, 4)?, u16::from_be_bytes([high, low]));
        rest = rest.get(4 + N * (1 + usize::from(sources)) + 4 * usize::from(words)..)?;
        let leaves = kind == BLOCKS || (INCLUDES.contains(&kind) && sources == 0);
        Some((group, !leaves))
    };
    std::iter::from_fn(next).collect()
}

/// A whole packet that has all hosts report within a second, and its hardware address.
pub(crate) fn query(from: IpAddr) -> (Mac, Vec<u8>) {
    // The robustness, the interval in seconds, and no sources.
    const END: [u8; 4] = [2, 125, 0, 0];
    match from {
        IpAddr::V4(from) => {
            let mut body = [[0x11, 10, 0, 0], [0; 4], END].concat();
            let sum = checksum(&[&body]);
            body[2..4].copy_from_slice(&sum.to_be_bytes());
            let header = v4::header(from, Ipv4Addr::new(224, 0, 0, 1), IGMP, 1);
            let router_alert = [0x94, 4, 0, 0];
            let mut packet = [&header[..], &router_alert, &body].concat();
            packet[0] += 1;
            v4::seal(&mut packet, header.len() + router_alert.len());
            (Mac([1, 0, 0x5e, 0, 0, 1]), packet)
        }
        IpAddr::V6(from) => {
            let mut body = [&[130, 0, 0, 0, 0x03, 0xe8, 0, 0][..], &[0; 16], &END].concat();
            let to = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
            let rest = [0, v6::ICMP, 0, body.len() as u8];
            let sum = checksum(&[&from.octets(), &to.octets(), &rest, &body]);
            body[2..4].copy_from_slice(&sum.to_be_bytes());
            let header = v6::header(from, to, HOP_BY_HOP, 1);
            let router_alert = [v6::ICMP, 0, 5, 2, 0, 0, 1, 0];
            let mut packet = [&header[..], &router_alert, &body].concat();
            v6::seal(&mut packet);
            (Mac([0x33, 0x33, 0, 0, 0, 1]), packet)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::ip::tests::packet;

    #[test]
    fn joins_and_leaves_are_read_from_every_version_and_from_any_part_of_a_report() {
        let read = |body: &[u8]| reported(View::new(&packet(IGMP, body)).unwrap());
        let group = |last| IpAddr::from([239, 0, 0, last]);
        assert_eq!(read(&[0x16, 0, 0, 0, 239, 0, 0, 1]), [(group(1), true)]);
        assert_eq!(read(&[0x17, 0, 0, 0, 239, 0, 0, 1]), [(group(1), false)]);
        assert_eq!(read(&[0x16, 0, 0, 0, 10, 0, 0, 1]), []);
        let report = [
            &[0x22, 0, 0, 0, 0, 0, 0, 3][..],
            &[1, 0, 0, 1, 239, 0, 0, 1, 192, 0, 2, 1],
            &[3, 0, 0, 0, 239, 0, 0, 2],
            &[4, 0, 0, 0, 239, 0, 0, 3],
        ]
        .concat();
        let all = [(group(1), true), (group(2), false), (group(3), true)];
        assert_eq!(read(&report), all);
        assert!((0..report.len()).all(|end| all[..2].starts_with(&read(&report[..end]))));
    }
}
