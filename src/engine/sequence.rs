//! This node's own sequence number.

use super::Action;
use super::outbox::Outbox;
use crate::wire::SeqNo;

/// Numbers set aside by one write to storage.
const RESERVE: u64 = 1 << 16;
/// The farthest that an offer's number may lie beyond the highest known.
const PLAUSIBLE_JUMP: u64 = 1 << 48;

pub(super) fn is_plausible(number: SeqNo, highest_known: SeqNo) -> bool {
    number.0.saturating_sub(highest_known.0) <= PLAUSIBLE_JUMP
}

#[derive(Debug)]
pub(super) struct OwnSequence {
    current: SeqNo,
    /// What storage holds: no number above it has been used.
    reserved: SeqNo,
}

impl OwnSequence {
    pub fn resume(stored: u64, out: &mut Outbox) -> Self {
        // A damaged file must not make this node's offers implausible to everyone.
        let stored = SeqNo(if stored < PLAUSIBLE_JUMP / 2 {
            stored
        } else {
            0
        });
        let mut sequence = Self {
            current: stored,
            reserved: stored,
        };
        sequence.advance(out);
        sequence
    }

    pub fn current(&self) -> SeqNo {
        self.current
    }

    pub fn advance(&mut self, out: &mut Outbox) {
        self.set(self.current.next(), out);
    }

    /// Meets a request's need. More than one step means that the number was lost, and that others
    /// may hold the one that is wanted: go above it.
    pub fn reach(&mut self, wanted: SeqNo, out: &mut Outbox) {
        // Twice the limit on offers, so that whatever a node has believed can be overtaken.
        if wanted <= self.current || wanted.0 - self.current.0 > 2 * PLAUSIBLE_JUMP {
            return;
        }
        self.set(
            if wanted == self.current.next() {
                wanted
            } else {
                wanted.next()
            },
            out,
        );
    }

    fn set(&mut self, number: SeqNo, out: &mut Outbox) {
        self.current = number;
        if number > self.reserved {
            self.reserved = SeqNo(number.0.saturating_add(RESERVE));
            out.push(Action::Store(self.reserved.0));
        }
    }
}
