//! A node, as a user names it.

use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Request;
use crate::wire::Name;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, derive_more::Display)]
#[serde(try_from = "String", into = "String")]
pub enum Target {
    Address(IpAddr),
    Name(Name),
}

impl Request {
    /// The node that it is about.
    pub(crate) fn target(&self) -> Option<&Target> {
        match self {
            Self::Routes { address } => address.as_ref(),
            Self::Discover { address } | Self::Trace { address } => Some(address),
            _ => None,
        }
    }
}

impl FromStr for Target {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = text.parse().map(Self::Address);
        address.or_else(|_| text.parse().map(Self::Name)).map_err(
            |_| "give a node's address, such as 10.77.0.9, or its name, such as pi3 or pi3.mesh",
        )
    }
}

impl TryFrom<String> for Target {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Target> for String {
    fn from(target: Target) -> Self {
        target.to_string()
    }
}
