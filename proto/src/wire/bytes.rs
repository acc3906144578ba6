//! Fields in network byte order.

use std::net::IpAddr;
use std::time::Duration;

use super::{Family, Malformed};

pub(crate) struct Reader<'a> {
    pub rest: &'a [u8],
    pub family: Family,
}

impl<'a> Reader<'a> {
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (head, rest) = self.rest.split_first_chunk().ok_or(Malformed::Truncated)?;
        self.rest = rest;
        Ok(*head)
    }

    pub fn part(&mut self, length: usize) -> Result<Reader<'a>, Malformed> {
        let (head, rest) = self
            .rest
            .split_at_checked(length)
            .ok_or(Malformed::Truncated)?;
        self.rest = rest;
        Ok(Reader {
            rest: head,
            family: self.family,
        })
    }

    pub fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, Malformed> {
        self.array().map(u64::from_be_bytes)
    }

    pub fn millis8(&mut self) -> Result<Duration, Malformed> {
        self.u8().map(|count| Duration::from_millis(count.into()))
    }

    pub fn millis16(&mut self) -> Result<Duration, Malformed> {
        self.u16().map(|count| Duration::from_millis(count.into()))
    }

    pub fn address(&mut self) -> Result<IpAddr, Malformed> {
        match self.family {
            Family::V4 => self.array::<4>().map(IpAddr::from),
            Family::V6 => self.array::<16>().map(IpAddr::from),
        }
    }

    /// A count, then that many items.
    pub fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        (0..self.u8()?).map(|_| item(self)).collect()
    }

    pub fn nodes(&mut self) -> Result<Vec<IpAddr>, Malformed> {
        let mut nodes = self.list(Self::address)?;
        nodes.truncate(self.family.most_nodes());
        Ok(nodes)
    }
}

#[derive(Default)]
pub(crate) struct Writer(pub Vec<u8>);

impl Writer {
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn u8(&mut self, value: u8) -> &mut Self {
        self.bytes(&[value])
    }

    pub fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub fn u64(&mut self, value: u64) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub fn millis8(&mut self, time: Duration) -> &mut Self {
        self.u8(time.as_millis().try_into().unwrap_or(u8::MAX))
    }

    pub fn millis16(&mut self, time: Duration) -> &mut Self {
        self.u16(time.as_millis().try_into().unwrap_or(u16::MAX))
    }

    pub fn millis32(&mut self, time: Duration) -> &mut Self {
        self.u32(time.as_millis().try_into().unwrap_or(u32::MAX))
    }

    pub fn address(&mut self, address: IpAddr) -> &mut Self {
        match address {
            IpAddr::V4(address) => self.bytes(&address.octets()),
            IpAddr::V6(address) => self.bytes(&address.octets()),
        }
    }

    /// A count, then the first `most` items.
    pub fn list<T>(&mut self, items: &[T], most: usize, mut item: impl FnMut(&mut Self, &T)) {
        let count = items.len().min(most).min(u8::MAX.into());
        self.u8(count as u8);
        items.iter().take(count).for_each(|each| item(self, each));
    }

    pub fn nodes(&mut self, nodes: &[IpAddr]) {
        let most = nodes
            .first()
            .map_or(0, |&node| Family::of(node).most_nodes());
        self.list(nodes, most, |out, &node| {
            out.address(node);
        });
    }

    /// Type, length, and what `value` writes. [`Family::most_nodes`] keeps that under 256 bytes.
    pub fn extension(&mut self, kind: u8, value: impl FnOnce(&mut Self)) {
        let mut inner = Self::default();
        value(&mut inner);
        debug_assert!((1..256).contains(&inner.0.len()));
        self.u8(kind).u8(inner.0.len() as u8).bytes(&inner.0);
    }
}
