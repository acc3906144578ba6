//! The address of a group that can be carried.

use std::net::IpAddr;
use std::str::FromStr;

use derive_more::Display;
use serde::{Deserialize, Serialize};

/// A multicast address that is neither confined to a host nor needed to run a link.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Group(IpAddr);

impl Group {
    pub fn address(self) -> IpAddr {
        self.0
    }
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
        let Ok(address) = text.parse::<IpAddr>() else {
            return Err(format!(
                "`{shown}` is not an address: give one group, with no port, prefix length or \
                 interface, such as 239.2.3.1 or ff02::fb"
            ));
        };
        if !address.is_multicast() {
            return Err(format!(
                "{address} is not a multicast group: those are 224.0.0.0 to 239.255.255.255, and \
                 ff00::/8"
            ));
        }
        match objection(address) {
            Some(why) => Err(format!(
                "the multicast group {address} {why}, and can't cross the mesh: use another"
            )),
            None => Ok(Self(address)),
        }
    }
}

impl TryFrom<String> for Group {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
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
        ] {
            assert_eq!(text.parse::<Group>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn each_refusal_gives_its_cause() {
        for (text, cause) in [
            ("mdns", "is not an address"),
            ("239.2.3.1:6969", "no port"),
            ("239.0.0.0/8", "prefix length"),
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
