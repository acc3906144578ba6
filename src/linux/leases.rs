//! The names in dnsmasq's lease file.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::path::Path;

use super::files;
use crate::wire::Name;

const LIMIT_BYTES: usize = 256 << 10;

/// Each name by its address and its hardware address.
pub(crate) type Leases = BTreeMap<(IpAddr, [u8; 6]), Name>;

pub(crate) fn read(path: &Path) -> io::Result<Leases> {
    let bytes = files::read_bounded(path, LIMIT_BYTES)?;
    Ok(parse(&String::from_utf8_lossy(&bytes)))
}

fn parse(text: &str) -> Leases {
    let lease = |line: &str| {
        let mut words = line.split_whitespace().skip(1);
        let station = hex::decode(words.next()?.replace(':', "")).ok()?;
        let key = (words.next()?.parse().ok()?, station.try_into().ok()?);
        Some((key, Name::from_host_name(words.next()?)?))
    };
    text.lines().filter_map(lease).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_ipv4_leases_with_a_name_count() {
        let text = "0 02:00:00:00:00:0a 10.78.1.9 Annas_Phone 01:02:00:00:00:00:0a\n\
                    1800000000 02:00:00:00:00:0b 10.78.1.10 * *\n\
                    duid 00:01:00:01\n\
                    1800000000 1234 fd78::9 ben 00:01\n0 02:00";
        let leases = Vec::from_iter(super::parse(text));
        let key = ([10, 78, 1, 9].into(), [2, 0, 0, 0, 0, 10]);
        assert_eq!(leases, [(key, "annas-phone".parse().unwrap())]);
    }
}
