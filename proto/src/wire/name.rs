//! A node's name.

use std::str::FromStr;

use derive_more::Display;
use serde::{Deserialize, Serialize};

/// The domain under which the host's resolver knows the nodes.
pub const DOMAIN: &str = "mesh";
/// In a closed mesh, it ends the names of the hosts on subnets, and no node's.
pub const GUEST_SUFFIX: &str = "-guest";
const MAX_BYTES: usize = 63;

/// One label of a host name (RFC 1123, 2.1), in lower case. It has no dot and no space, so
/// wherever it is written it can't stand for a name outside [`DOMAIN`].
#[derive(Clone, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(String);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a name is 1 to 63 letters, digits and inner hyphens, such as \"pi3\"")]
pub struct BadName;

impl Name {
    /// Takes a bare label, in either letter case.
    pub fn from_label(label: &[u8]) -> Result<Self, BadName> {
        let is_fit = (1..=MAX_BYTES).contains(&label.len())
            && (label.iter()).all(|&it| it.is_ascii_alphanumeric() || it == b'-')
            && !label.starts_with(b"-")
            && !label.ends_with(b"-");
        let letters = label.iter().map(|it| char::from(it.to_ascii_lowercase()));
        is_fit.then(|| Self(letters.collect())).ok_or(BadName)
    }

    /// The nearest name to a host's: its first label, with hyphens for what doesn't fit.
    pub fn from_host_name(host: &str) -> Option<Self> {
        let label = host.split('.').next()?;
        let words = label.split(|it: char| !it.is_ascii_alphanumeric() && it != '-');
        let mut label = words.collect::<Vec<_>>().join("-");
        label.truncate(MAX_BYTES);
        Self::from_label(label.trim_matches('-').as_bytes()).ok()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// With the domain, as in `pi3.mesh`.
    pub fn in_full(&self) -> String {
        format!("{self}.{DOMAIN}")
    }
}

/// Takes `pi3`, `pi3.mesh` and `pi3.mesh.`.
impl FromStr for Name {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        match text.strip_suffix('.').unwrap_or(text).split_once('.') {
            None => Self::from_label(text.as_bytes()),
            Some((label, rest)) if rest.eq_ignore_ascii_case(DOMAIN) => {
                Self::from_label(label.as_bytes())
            }
            Some(_) => Err(BadName),
        }
    }
}

impl TryFrom<String> for Name {
    type Error = BadName;

    fn try_from(text: String) -> Result<Self, BadName> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_one_label() {
        for text in ["pi3", "PI3", "pi3.mesh", "Pi3.Mesh."] {
            assert_eq!(text.parse::<Name>().unwrap().in_full(), "pi3.mesh");
        }
        let long = "a".repeat(64);
        for text in [
            "",
            "-a",
            "a-",
            "a b",
            "a\nb",
            "a.org",
            "a.b.mesh",
            ".mesh",
            "caf\u{e9}",
            &long,
        ] {
            assert_eq!(text.parse::<Name>(), Err(BadName), "{text:?}");
        }
        assert_eq!(Name::from_label(b"pi3.mesh"), Err(BadName));
    }

    #[test]
    fn a_host_s_name_is_made_to_fit() {
        let fitted = |host| Name::from_host_name(host).map(|name| name.0);
        assert_eq!(fitted("Van_2.example.org\n").unwrap(), "van-2");
        assert_eq!(fitted("(none)\n").unwrap(), "none");
        assert_eq!(fitted("\n"), None);
    }
}
