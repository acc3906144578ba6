//! This node's own sequence number.
//!
//! A destination overtakes a forged number by jumping above it. It refuses to jump far, or an
//! attacker could use the numbers up, and answers with its true one. See `rib::forgery` for what
//! the other nodes make of that.

use super::Context;
use crate::engine::Action;
use crate::util::RateLimit;
use crate::wire::SeqNo;

/// How many numbers one write to storage reserves.
const RESERVE: u64 = 1 << 16;
/// The farthest that a destination jumps. At the rate allowed, its numbers last for decades.
pub const PLAUSIBLE_JUMP: u64 = 1 << 32;

#[derive(Debug)]
pub(super) struct OwnSequence {
    current: SeqNo,
    /// What storage holds: no number above it has been used.
    reserved: SeqNo,
    jumps: RateLimit<2, 8>,
}

impl OwnSequence {
    pub fn resume(stored: u64) -> Self {
        // A damaged file must not leave this node with no numbers.
        let is_sane = stored < SeqNo::CEILING.0 / 2;
        let stored = SeqNo(if is_sane { stored } else { 0 });
        Self {
            current: stored,
            reserved: stored,
            jumps: RateLimit::default(),
        }
    }
}

impl Context {
    pub fn sequence(&self) -> SeqNo {
        self.sequence.current
    }

    pub fn advance_sequence(&mut self) {
        self.set_sequence(self.sequence().next());
    }

    /// Takes the number that a request asks for. A gap of more than one means that the number was
    /// lost or forged and that other nodes may already hold `wanted`, so the node goes above it.
    pub fn reach_sequence(&mut self, wanted: SeqNo) {
        match wanted.0.saturating_sub(self.sequence().0) {
            1 => self.set_sequence(wanted),
            2..=PLAUSIBLE_JUMP if self.sequence.jumps.take(self.now) => {
                self.set_sequence(wanted.next());
            }
            _ => {}
        }
    }

    fn set_sequence(&mut self, number: SeqNo) {
        self.sequence.current = number;
        if number > self.sequence.reserved {
            self.sequence.reserved = SeqNo(number.0.saturating_add(RESERVE));
            self.push(Action::Store(self.sequence.reserved.0));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::context;

    #[test]
    fn a_number_is_stored_before_it_is_used_and_an_implausible_one_is_refused() {
        let mut cx = context();
        cx.reach_sequence(SeqNo(PLAUSIBLE_JUMP * 2));
        assert_eq!((cx.sequence(), cx.next_action()), (SeqNo(1), None));
        cx.reach_sequence(SeqNo(100_000));
        assert_eq!(cx.sequence(), SeqNo(100_001));
        assert_eq!(cx.next_action(), Some(Action::Store(100_001 + RESERVE)));
    }
}
