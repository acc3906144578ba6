//! The two address families. Each is a mesh of its own, with the same protocol.

use std::net::IpAddr;
use std::ops::{Index, IndexMut};

/// Decides the size of addresses: that of the IP packet which carries the message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, derive_more::Display)]
pub enum Family {
    #[display("IPv4")]
    V4,
    #[display("IPv6")]
    V6,
}

impl Family {
    pub const ALL: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(_) => Self::V4,
            IpAddr::V6(_) => Self::V6,
        }
    }

    pub fn has(self, address: IpAddr) -> bool {
        self == Self::of(address)
    }

    /// The most addresses in one list. Longer lists lose their ends.
    pub fn most_nodes(self) -> usize {
        match self {
            Self::V4 => 48,
            Self::V6 => 12,
        }
    }
}

/// Something that each family may have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PerFamily<T>([Option<T>; 2]);

impl<T> Default for PerFamily<T> {
    fn default() -> Self {
        Self([None, None])
    }
}

impl<T> PerFamily<T> {
    /// IPv4's comes first.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().flatten()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().flatten()
    }
}

impl<T> Index<Family> for PerFamily<T> {
    type Output = Option<T>;

    fn index(&self, family: Family) -> &Option<T> {
        &self.0[family as usize]
    }
}

impl<T> IndexMut<Family> for PerFamily<T> {
    fn index_mut(&mut self, family: Family) -> &mut Option<T> {
        &mut self.0[family as usize]
    }
}
