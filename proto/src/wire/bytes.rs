//! Fields in network byte order. A type's format is stated once, and serves both directions.

use std::net::IpAddr;
use std::time::Duration;

use super::Family;
use super::extension::FIRST_MANDATORY;
use crate::time::millis;

/// Why some bytes are not a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    /// A field runs past the end.
    #[error("it ends in the middle of a field")]
    Truncated,
    /// Perhaps a later version's.
    #[error("its type, {0}, is unknown")]
    UnknownType(u8),
    /// RFC 3561 forbids skipping it.
    #[error("its extension {0} is unknown and may not be skipped")]
    UnknownExtension(u8),
    /// Such as a name that is none.
    #[error("a field has a value that it can't have")]
    BadValue,
}

pub(super) type Result<T> = std::result::Result<T, Malformed>;

/// A value that has a format on the wire.
pub(super) trait Field: Sized {
    fn write(&self, out: &mut Writer);

    fn read(input: &mut Reader) -> Result<Self>;

    /// The length at which a list of such values is cut off.
    fn max_listed(&self) -> usize {
        u8::MAX.into()
    }
}

pub(super) struct Reader<'a> {
    pub rest: &'a [u8],
    pub family: Family,
}

impl<'a> Reader<'a> {
    pub fn new(rest: &'a [u8], family: Family) -> Self {
        Self { rest, family }
    }

    pub fn get<T: Field>(&mut self) -> Result<T> {
        T::read(self)
    }

    pub fn get_if<T: Field>(&mut self, is_present: bool) -> Result<Option<T>> {
        is_present.then(|| self.get()).transpose()
    }

    pub fn bytes(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or(Malformed::Truncated)
    }

    /// The next extension's type and value. Bytes after the value's known fields are left for later
    /// versions.
    pub fn extension(&mut self) -> Result<Option<(u8, Self)>> {
        let Some([kind, length]) = self.get_if::<[u8; 2]>(!self.rest.is_empty())? else {
            return Ok(None);
        };
        let value = Self::new(self.bytes(length.into())?, self.family);
        match kind {
            FIRST_MANDATORY.. => Err(Malformed::UnknownExtension(kind)),
            _ => Ok(Some((kind, value))),
        }
    }
}

#[derive(Default)]
pub(super) struct Writer(pub Vec<u8>);

impl Writer {
    pub fn put(&mut self, value: &impl Field) {
        value.write(self);
    }

    /// Writes the values with no count, so nothing for `None`.
    pub fn put_each<'a, T: Field + 'a>(&mut self, values: impl IntoIterator<Item = &'a T>) {
        values.into_iter().for_each(|value| self.put(value));
    }

    /// A count, then the first `limit` items.
    pub fn list<T: Field>(&mut self, items: &[T], limit: usize) {
        let items = items.iter().take(limit);
        self.put(&(items.len() as u8));
        self.put_each(items);
    }

    /// An extension for each value. [`Family::most_nodes`] keeps their lengths under 256 bytes.
    pub fn extension<'a, T: Field + 'a>(&mut self, kind: u8, all: impl IntoIterator<Item = &'a T>) {
        for value in all {
            let mut inner = Self::default();
            inner.put(value);
            debug_assert!((1..256).contains(&inner.0.len()));
            self.put(&[kind, inner.0.len() as u8]);
            self.0.extend(inner.0);
        }
    }
}

/// `encoded_as!(A => B, to, from)`: an `A` has the format of the `B` that `to` makes of it.
macro_rules! encoded_as {
    ($type:ty => $format:ty, $to:expr, $from:expr) => {
        impl Field for $type {
            fn write(&self, out: &mut Writer) {
                let to: fn(&Self) -> $format = $to;
                out.put(&to(self));
            }

            fn read(input: &mut Reader) -> Result<Self> {
                input.get::<$format>().map($from)
            }
        }
    };
}

/// A struct's fields, in their order on the wire. `[a, b]` is a byte of flags, and `a as T` has the
/// format of the newtype `T`. Fields after a `;` are sent elsewhere, and are read as their defaults.
macro_rules! layout {
    ($type:ty: $($($field:ident $(as $with:ident)?)? $([$($flag:ident),+])?),+ $(; $($rest:ident),+)?) => {
        impl Field for $type {
            fn write(&self, out: &mut Writer) {
                $($(out.put(&$($with)?(self.$field.clone()));)? $(out.put(&[$(self.$flag),+]);)?)+
            }

            #[allow(unused_parens)]
            fn read(input: &mut Reader) -> Result<Self> {
                $($(let $($with)?($field) = input.get()?;)? $(let [$($flag),+] = input.get()?;)?)+
                Ok(Self { $($($field,)? $($($flag,)+)?)+ $($($rest: Default::default()),+)? })
            }
        }
    };
}

pub(super) use {encoded_as, layout};

/// A tuple is its members, one after the other.
macro_rules! tuple {
    ($($index:tt $type:ident),+) => {
        impl<$($type: Field),+> Field for ($($type),+) {
            fn write(&self, out: &mut Writer) {
                $(out.put(&self.$index);)+
            }

            fn read(input: &mut Reader) -> Result<Self> {
                Ok(($(input.get::<$type>()?),+))
            }
        }
    };
}

tuple!(0 A, 1 B);
tuple!(0 A, 1 B, 2 C);
tuple!(0 A, 1 B, 2 C, 3 D);

impl<const N: usize> Field for [u8; N] {
    fn write(&self, out: &mut Writer) {
        out.0.extend(self);
    }

    fn read(input: &mut Reader) -> Result<Self> {
        (input.bytes(N)?.try_into()).map_err(|_| Malformed::Truncated)
    }
}

/// A byte of flags, from its lowest bit up.
impl<const N: usize> Field for [bool; N] {
    fn write(&self, out: &mut Writer) {
        out.put(&(0..N).map(|bit| u8::from(self[bit]) << bit).sum::<u8>());
    }

    fn read(input: &mut Reader) -> Result<Self> {
        let byte: u8 = input.get()?;
        Ok(std::array::from_fn(|bit| byte >> bit & 1 != 0))
    }
}

/// A count, then that many items.
impl<T: Field> Field for Vec<T> {
    fn write(&self, out: &mut Writer) {
        out.list(self, self.first().map_or(0, T::max_listed));
    }

    fn read(input: &mut Reader) -> Result<Self> {
        let items = (0..input.get::<u8>()?).map(|_| input.get());
        let mut items = items.collect::<Result<Self>>()?;
        items.truncate(items.first().map_or(0, T::max_listed));
        Ok(items)
    }
}

impl Field for IpAddr {
    fn write(&self, out: &mut Writer) {
        match self {
            Self::V4(address) => out.put(&address.octets()),
            Self::V6(address) => out.put(&address.octets()),
        }
    }

    fn read(input: &mut Reader) -> Result<Self> {
        match input.family {
            Family::V4 => input.get::<[u8; 4]>().map(Self::from),
            Family::V6 => input.get::<[u8; 16]>().map(Self::from),
        }
    }

    fn max_listed(&self) -> usize {
        Family::of(*self).most_nodes()
    }
}

encoded_as!(u8 => [u8; 1], |it| it.to_be_bytes(), Self::from_be_bytes);
encoded_as!(u16 => [u8; 2], |it| it.to_be_bytes(), Self::from_be_bytes);
encoded_as!(u32 => [u8; 4], |it| it.to_be_bytes(), Self::from_be_bytes);
encoded_as!(u64 => [u8; 8], |it| it.to_be_bytes(), Self::from_be_bytes);

/// A time is 16 bits of milliseconds, unless it has one of these formats. Longer ones saturate.
pub(super) struct Millis8(pub Duration);
pub(super) struct Millis32(pub Duration);

encoded_as!(Duration => u16,
    |it| it.as_millis().try_into().unwrap_or(u16::MAX),
    |count| millis(count.into()));
encoded_as!(Millis8 => u8,
    |it| it.0.as_millis().try_into().unwrap_or(u8::MAX),
    |count| Self(millis(count.into())));
encoded_as!(Millis32 => u32,
    |it| it.0.as_millis().try_into().unwrap_or(u32::MAX),
    |count| Self(millis(count.into())));

/// Bytes after a 16-bit length.
pub(super) struct Blob(pub Vec<u8>);

impl Field for Blob {
    fn write(&self, out: &mut Writer) {
        out.put(&(self.0.len() as u16));
        out.0.extend(&self.0);
    }

    fn read(input: &mut Reader) -> Result<Self> {
        let length: u16 = input.get()?;
        Ok(Self(input.bytes(length.into())?.to_vec()))
    }
}
