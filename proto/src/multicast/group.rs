//! The groups that can be carried.

use std::net::IpAddr;
use std::str::FromStr;

use derive_more::Display;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::networks::policy::parse_prefix;

const ALL: [&str; 2] = ["224.0.0.0/4", "ff00::/8"];
/// The groups of IGMP, MLD, neighbour discovery, DHCP and routing protocols.
const OF_ONE_LINK: [&str; 8] = [
    "224.0.0.0/27",
    "ff02::/125",
    "ff02::8/126",
    "ff02::d/128",
    "ff02::10/124",
    "ff02::1:2/128",
    "ff02::1:6/128",
    "ff02::1:ff00:0/104",
];

/// One entry of the setting `multicast`.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Group {
    /// It goes to every node. It is neither confined to a host nor needed to run a link.
    One(IpAddr),
    /// Each of these goes only where someone listens.
    Within(IpNet),
    #[display("all")]
    All,
}

fn parsed(prefixes: &[&str]) -> Vec<IpNet> {
    prefixes.iter().filter_map(|it| it.parse().ok()).collect()
}

/// Those that no prefix covers.
pub fn link_groups() -> Vec<IpNet> {
    parsed(&OF_ONE_LINK)
}

impl Group {
    pub fn address(self) -> Option<IpAddr> {
        match self {
            Self::One(address) => Some(address),
            _ => None,
        }
    }

    pub fn prefixes(self) -> Vec<IpNet> {
        match self {
            Self::One(_) => Vec::new(),
            Self::Within(prefix) => vec![prefix],
            Self::All => parsed(&ALL),
        }
    }

    fn within(prefix: IpNet) -> Result<Self, String> {
        if !parsed(&ALL).iter().any(|it| it.contains(&prefix)) {
            Err(format!(
                "{prefix} is not a prefix of multicast groups: {RANGES}"
            ))
        } else if link_groups().iter().any(|it| it.contains(&prefix)) {
            Err(format!(
                "the groups in {prefix} run a single link, and can't cross the mesh"
            ))
        } else {
            Ok(Self::Within(prefix))
        }
    }
}

const RANGES: &str = "those are 224.0.0.0 to 239.255.255.255, and ff00::/8";

pub fn can_cross(group: IpAddr) -> bool {
    objection(group).is_none()
}

/// Why a multicast address can't be carried, if it can't.
fn objection(address: IpAddr) -> Option<&'static str> {
    const LINK: &str = "is one by which hosts and routers run a single link";
    match address {
        IpAddr::V4(it) => match it.octets() {
            [224, 0, 0, 0] => Some("is reserved"),
            [224, 0, 0, 1 | 2 | 22] => Some(LINK),
            _ => None,
        },
        IpAddr::V6(it) => match it.segments() {
            [first, ..] if first & 0xf < 2 => Some("has a scope that ends within the host"),
            [_, 0, 0, 0, 0, 0, 0, 0] => Some("is reserved"),
            [0xff02, 0, 0, 0, 0, 0, 0, 1 | 2 | 0x16] => Some(LINK),
            [0xff02, 0, 0, 0, 0, 1, 0xff00..=0xffff, _] => Some(LINK),
            _ => None,
        },
    }
}

impl FromStr for Group {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (text, shown) = (text.trim(), text.trim().escape_debug());
        if text.eq_ignore_ascii_case("all") {
            return Ok(Self::All);
        }
        if text.contains('/') {
            return parse_prefix(text).and_then(Self::within);
        }
        let Ok(address) = text.parse::<IpAddr>() else {
            return Err(format!(
                "`{shown}` is not an address: give a group with no port or interface, such as \
                 239.2.3.1 or ff02::fb, a prefix such as 239.0.0.0/8, or `all`"
            ));
        };
        if !address.is_multicast() {
            return Err(format!("{address} is not a multicast group: {RANGES}"));
        }
        match objection(address) {
            Some(why) => Err(format!(
                "the multicast group {address} {why}, and can't cross the mesh: use another"
            )),
            None => Ok(Self::One(address)),
        }
    }
}

impl TryFrom<String> for Group {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Group> for String {
    fn from(group: Group) -> Self {
        group.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_of_applications_are_taken() {
        for text in [
            "239.2.3.1",
            "224.0.0.251",
            "ff02::fb",
            "ff15::1",
            "ff02::1:3",
            "239.0.0.0/8",
            "ff05::/16",
            "all",
        ] {
            assert_eq!(text.parse::<Group>().unwrap().to_string(), text);
        }
        assert_eq!(Group::All.prefixes().len(), ALL.len());
        assert_eq!(link_groups().len(), OF_ONE_LINK.len());
    }

    #[test]
    fn each_refusal_gives_its_cause() {
        for (text, cause) in [
            ("mdns", "is not an address"),
            ("239.2.3.1:6969", "no port"),
            ("239.1.0.0/8", "did you mean 239.0.0.0/8"),
            ("192.0.0.0/2", "not a prefix of multicast groups"),
            ("224.0.0.0/28", "run a single link"),
            ("10.77.0.1", "not a multicast group"),
            ("255.255.255.255", "not a multicast group"),
            ("224.0.0.0", "reserved"),
            ("224.0.0.22", "run a single link"),
            ("ff02::1", "run a single link"),
            ("ff02::1:ff00:7", "run a single link"),
            ("ff01::fb", "within the host"),
        ] {
            let error = text.parse::<Group>().unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
