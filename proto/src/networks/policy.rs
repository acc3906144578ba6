//! Which prefixes a node may announce, and which of the others' it accepts.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

/// Two shorter prefixes could displace a default route.
const SHORTEST: u8 = 8;

pub fn overlap(one: IpNet, other: IpNet) -> bool {
    one.contains(&other) || other.contains(&one)
}

pub fn is_default(prefix: IpNet) -> bool {
    prefix.prefix_len() == 0
}

/// Whether packets for `address` could be routed to another host.
pub fn is_routable(address: IpAddr) -> bool {
    let is_special = match address {
        IpAddr::V4(it) => it.is_link_local() || matches!(it.octets()[0], 0 | 240..),
        IpAddr::V6(it) => it.is_unicast_link_local() || it.segments()[0] == 0,
    };
    !(is_special || address.is_loopback() || address.is_multicast())
}

/// Why no node can have `prefix` behind it, if that is so.
pub fn unfit(prefix: IpNet) -> Option<&'static str> {
    match prefix.prefix_len() {
        ..SHORTEST => Some("it is wider than /8"),
        _ if !is_routable(prefix.network()) => Some("its addresses are reserved or multicast"),
        _ => None,
    }
}

/// Reads a prefix as people write one, and says what was meant if it is none.
pub fn parse_prefix(text: &str) -> Result<IpNet, String> {
    let (text, shown) = (text.trim(), text.trim().escape_debug());
    match (text.parse::<IpNet>(), text.parse::<IpAddr>()) {
        (Ok(prefix), _) if prefix == prefix.trunc() => Ok(prefix),
        (Ok(prefix), _) => Err(format!(
            "{prefix} is a host's address, not a prefix: did you mean {}?",
            prefix.trunc()
        )),
        (_, Ok(address)) => Err(format!(
            "{address} is no prefix without a length: add one, or write {} for one host",
            IpNet::from(address)
        )),
        _ => Err(format!(
            "`{shown}` is not a prefix: write one such as 10.78.0.0/24 or fd78::/64"
        )),
    }
}

/// One entry of the setting `accept`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, derive_more::Display)]
pub enum Accept {
    /// A gateway's default route, and nothing else.
    #[display("default")]
    Default,
    /// Any prefix that lies within this one.
    Within(IpNet),
}

impl FromStr for Accept {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().eq_ignore_ascii_case("default") {
            true => Ok(Self::Default),
            false => parse_prefix(text).map(Self::Within),
        }
    }
}

/// What a host holds against announcements.
pub struct Policy<'a> {
    pub accept: &'a [Accept],
    /// The networks that it is directly on or announces itself, and its default routes.
    pub own: &'a [IpNet],
}

impl Policy<'_> {
    /// Why `prefix` gets no route here, if it doesn't. A wider one than the host's own network is
    /// harmless, since the longer match wins.
    pub fn refusal(&self, prefix: IpNet) -> Option<&'static str> {
        let accepts = |entry: &Accept| match entry {
            Accept::Default => is_default(prefix),
            Accept::Within(accepted) => accepted.contains(&prefix),
        };
        let mut networks = self.own.iter().filter(|&&own| !is_default(own));
        if !self.accept.iter().any(accepts) {
            Some("the setting `accept` leaves it out")
        } else if is_default(prefix) {
            (self.own.contains(&prefix)).then_some("this host has a default route of its own")
        } else if networks.any(|own| own.contains(&prefix)) {
            Some("this host is on that network")
        } else {
            unfit(prefix)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(accept: &[&str], own: &[&str], prefix: &str) -> &'static str {
        let accept: Vec<_> = accept.iter().map(|it| it.parse().unwrap()).collect();
        let own: Vec<_> = own.iter().map(|it| it.parse().unwrap()).collect();
        let (accept, own) = (&accept, &own);
        let refusal = Policy { accept, own }.refusal(prefix.parse().unwrap());
        refusal.unwrap_or("accepted")
    }

    #[test]
    fn nothing_displaces_the_host_s_own_networks_or_default_route() {
        let own = ["192.168.1.0/24", "0.0.0.0/0"];
        for (prefix, expected) in [
            ("192.168.1.0/24", "on that network"),
            ("192.168.1.128/25", "on that network"),
            ("192.168.0.0/16", "accepted"),
            ("0.0.0.0/0", "of its own"),
            ("128.0.0.0/1", "wider"),
            ("127.0.0.0/8", "reserved"),
            ("224.0.0.0/24", "reserved"),
            ("fe80::/64", "reserved"),
            ("::/0", "accepted"),
        ] {
            let refusal = refusal(&["0.0.0.0/0", "::/0"], &own, prefix);
            assert!(refusal.contains(expected), "{prefix}: {refusal}");
        }
    }

    #[test]
    fn only_what_lies_within_the_setting_is_accepted() {
        let is_accepted = |accept, prefix| refusal(&[accept], &[], prefix) == "accepted";
        assert!(is_accepted("10.78.0.0/16", "10.78.3.0/24"));
        assert!(!is_accepted("10.78.0.0/16", "10.0.0.0/8"));
        assert!(!is_accepted("10.78.0.0/16", "0.0.0.0/0"));
        assert!(is_accepted("Default", "0.0.0.0/0"));
        assert!(!is_accepted("default", "10.78.3.0/24"));
    }
}
