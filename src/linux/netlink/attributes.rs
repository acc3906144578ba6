//! Netlink attributes, decoded on demand.
//!
//! A station dump may be read fifty times a second for six of its hundred attributes, and drivers
//! fill the rest in many ways. So nothing is decoded until it is asked for, and an attribute of the
//! wrong size reads as absent.

use std::net::IpAddr;

use netlink_packet_core::{
    DefaultNla, Emitable, NLA_F_NESTED, NLA_HEADER_SIZE, NlasIterator, parse_ip,
};

use super::socket::emit;

/// An attribute's number, or the member of a kernel enum that stands for it.
pub trait Kind: Copy {
    /// As it is sent.
    fn number(self) -> u16;
}

impl Kind for u16 {
    fn number(self) -> u16 {
        self
    }
}

/// Attributes being written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes(pub(super) Vec<u8>);

impl Attributes {
    /// No attributes yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Those that another crate has the types for.
    pub fn of(all: &impl Emitable) -> Self {
        Self(emit(all))
    }

    /// Adds an attribute, of less than 64 KiB.
    pub fn bytes(mut self, kind: impl Kind, value: &[u8]) -> Self {
        let attribute = DefaultNla::new(kind.number(), value.into());
        self.0.extend(emit(&attribute));
        self
    }

    /// Adds a 32-bit number.
    pub fn u32(self, kind: impl Kind, value: u32) -> Self {
        self.bytes(kind, &value.to_ne_bytes())
    }

    /// Adds a 32-bit number in network byte order.
    pub fn be32(self, kind: impl Kind, value: u32) -> Self {
        self.bytes(kind, &value.to_be_bytes())
    }

    /// Adds an attribute with no value.
    pub fn flag(self, kind: impl Kind) -> Self {
        self.bytes(kind, &[])
    }

    /// Adds a string.
    pub fn text(self, kind: impl Kind, value: &str) -> Self {
        self.bytes(kind, &[value.as_bytes(), &[0]].concat())
    }

    /// Adds attributes within an attribute.
    pub fn nested(self, kind: impl Kind, inner: Self) -> Self {
        self.bytes(kind.number() | NLA_F_NESTED, &inner.0)
    }

    /// A message's payload: its fixed `header`, and then these.
    pub fn after(&self, header: &[u8]) -> Vec<u8> {
        [header, &self.0].concat()
    }

    /// Reads them back.
    pub fn view(&self) -> View<'_> {
        View(&self.0)
    }
}

/// Attributes being read.
#[derive(Clone, Copy, Debug, Default)]
pub struct View<'a>(pub &'a [u8]);

impl<'a> View<'a> {
    /// Each kind and value, up to the first that is malformed.
    pub fn iter(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        NlasIterator::new(self.0).map_while(Result::ok).map(|it| {
            let value = NLA_HEADER_SIZE..it.length().into();
            (it.kind(), &it.into_inner()[value])
        })
    }

    /// The value of the first attribute of this kind.
    pub fn bytes(self, kind: impl Kind) -> Option<&'a [u8]> {
        Some(self.iter().find(|each| each.0 == kind.number())?.1)
    }

    /// A value of exactly `N` bytes.
    pub fn array<const N: usize>(self, kind: impl Kind) -> Option<[u8; N]> {
        self.bytes(kind)?.try_into().ok()
    }

    /// A 16-bit number.
    pub fn u16(self, kind: impl Kind) -> Option<u16> {
        self.array(kind).map(u16::from_ne_bytes)
    }

    /// A 32-bit number.
    pub fn u32(self, kind: impl Kind) -> Option<u32> {
        self.array(kind).map(u32::from_ne_bytes)
    }

    /// An address of either family.
    pub fn ip(self, kind: impl Kind) -> Option<IpAddr> {
        parse_ip(self.bytes(kind)?).ok()
    }

    /// Whether there is an attribute of this kind.
    pub fn has(self, kind: impl Kind) -> bool {
        self.bytes(kind).is_some()
    }

    /// A string.
    pub fn text(self, kind: impl Kind) -> Option<&'a str> {
        let text = self.bytes(kind)?.split(|&byte| byte == 0).next()?;
        std::str::from_utf8(text).ok()
    }

    /// The attributes within an attribute; none if it is absent.
    pub fn nested(self, kind: impl Kind) -> Self {
        Self(self.bytes(kind).unwrap_or_default())
    }

    /// The members of a list, each with attributes of its own.
    pub fn members(self) -> impl Iterator<Item = Self> {
        self.iter().map(|(_, value)| Self(value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(target_endian = "little")]
    fn attributes_are_padded_and_nested_as_the_kernel_has_them() {
        let inner = Attributes::new().bytes(7, &[0xce]);
        let written = Attributes::new().text(4, "ab").nested(21, inner);
        let bytes = *b"\x07\0\x04\0ab\0\0\x0c\0\x15\x80\x05\0\x07\0\xce\0\0\0";
        assert_eq!(written.0, bytes);
        assert_eq!(View(&bytes).text(4), Some("ab"));
        assert_eq!(View(&bytes).nested(21).array(7), Some([0xce]));
        assert_eq!(View(&bytes).nested(21).u32(7), None);
    }
}
