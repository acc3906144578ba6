//! ARP over Ethernet (RFC 826).

use std::net::Ipv4Addr;

use crate::linux::Mac;

pub(crate) const ETHERTYPE: u16 = 0x0806;
/// Ethernet and IPv4, and the lengths of their addresses.
const PREAMBLE: [u8; 6] = [0, 1, 8, 0, 6, 4];

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Message {
    pub reply: bool,
    pub sender: Ipv4Addr,
    pub target: Ipv4Addr,
}

pub(crate) fn request(own: Mac, sender: Ipv4Addr, target: Ipv4Addr) -> Vec<u8> {
    [
        &PREAMBLE[..],
        &[0, 1],
        &own.0,
        &sender.octets(),
        &[0; 6],
        &target.octets(),
    ]
    .concat()
}

/// Says to the station `asker`, which has the address `target`, that `sender` is at `own`.
pub(crate) fn reply(own: Mac, sender: Ipv4Addr, (asker, target): (Mac, Ipv4Addr)) -> Vec<u8> {
    [
        &PREAMBLE[..],
        &[0, 2],
        &own.0,
        &sender.octets(),
        &asker.0,
        &target.octets(),
    ]
    .concat()
}

pub(crate) fn parse(bytes: &[u8]) -> Option<Message> {
    let rest: &[u8; 22] = bytes.strip_prefix(&PREAMBLE)?.first_chunk()?;
    let sender = Ipv4Addr::new(rest[8], rest[9], rest[10], rest[11]);
    Some(Message {
        reply: rest[..2] == [0, 2],
        sender,
        target: Ipv4Addr::new(rest[18], rest[19], rest[20], rest[21]),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_has_the_bytes_of_the_rfc() {
        let sender = Ipv4Addr::new(10, 77, 0, 1);
        let bytes = request(Mac([2, 0, 0, 0, 0, 1]), sender, Ipv4Addr::new(10, 77, 0, 2));
        let expected = [
            0, 1, 8, 0, 6, 4, 0, 1, 2, 0, 0, 0, 0, 1, 10, 77, 0, 1, 0, 0, 0, 0, 0, 0, 10, 77, 0, 2,
        ];
        assert_eq!(bytes, expected);
        assert_eq!(
            parse(&bytes),
            Some(Message {
                reply: false,
                sender,
                target: Ipv4Addr::new(10, 77, 0, 2),
            })
        );
        assert_eq!(parse(&bytes[..27]), None);
    }
}
