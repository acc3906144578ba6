//! Labels: the order that keeps routes free of loops.

use std::cmp::Reverse;

/// A destination's sequence number. It never wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SeqNo(pub u64);

impl SeqNo {
    /// No offer may reach this.
    pub const CEILING: Self = Self(1 << 63);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// The part that fits RFC 3561's fields.
    pub fn short(self) -> u32 {
        self.0 as u32
    }

    /// The number nearest to this one that a legacy AODV node would write as `short`.
    pub fn widen(self, short: u32) -> Self {
        let distance = i64::from(short.wrapping_sub(self.short()) as i32);
        let near = self.0.checked_add_signed(distance);
        Self(near.unwrap_or(short.into()))
    }
}

/// A node's height above a destination, whose own rank is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(pub u32);

impl Rank {
    /// The usual distance between neighbours on a path: room for others to step in between.
    pub const STEP: u32 = 1 << 16;
    /// No offer may reach this, so that there is always room above it.
    pub const CEILING: Self = Self(1 << 31);
}

/// What a node promises about its route to a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub sequence: SeqNo,
    pub rank: Rank,
}

impl Label {
    /// A newer number is better; with equal numbers, a lower rank is.
    pub(crate) fn merit(self) -> impl Ord {
        (self.sequence, Reverse(self.rank))
    }

    pub fn is_better_than(self, other: Self) -> bool {
        self.merit() > other.merit()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_number_widens_across_a_wrap() {
        assert_eq!(SeqNo(0xffff_fffe).widen(1), SeqNo(0x1_0000_0001));
        assert_eq!(SeqNo(0x1_0000_0001).widen(0xffff_fffe), SeqNo(0xffff_fffe));
        assert_eq!(SeqNo(0).widen(0xf000_0000), SeqNo(0xf000_0000));
    }
}
