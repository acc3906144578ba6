//! The pieces of the last few seconds, kept to repair losses and to be joined into packets.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::Duration;

use super::Recipient;
use crate::time::{Instant, seconds};
use crate::wire::multicast::NodeId;

/// A piece is passed on only until it is this old.
pub(super) const LIFETIME: Duration = seconds(4);
const MOST_BYTES: usize = 256 << 10;
/// What a piece takes besides its bytes.
const OVERHEAD: usize = 256;

pub(super) struct Piece {
    pub part: u8,
    pub parts: u8,
    pub bytes: Vec<u8>,
    /// When its origin took it, by this node's clock.
    pub born: Instant,
    /// Each time that this node has sent it.
    pub sendings: Vec<(Recipient, Instant)>,
}

impl Piece {
    pub fn new(part: u8, parts: u8, bytes: Vec<u8>, born: Instant) -> Self {
        Self {
            part,
            parts,
            bytes,
            born,
            sendings: Vec::new(),
        }
    }

    fn is_alive(&self, now: Instant) -> bool {
        now - self.born < LIFETIME
    }
}

#[derive(Default)]
pub(super) struct Store {
    pieces: BTreeMap<(NodeId, u32), Piece>,
    /// In the order of their arrival.
    order: VecDeque<(NodeId, u32)>,
    bytes: usize,
}

impl Store {
    pub fn insert(&mut self, origin: NodeId, number: u32, piece: Piece, now: Instant) {
        self.bytes += OVERHEAD + piece.bytes.len();
        match self.pieces.insert((origin, number), piece) {
            Some(old) => self.bytes -= OVERHEAD + old.bytes.len(),
            None => self.order.push_back((origin, number)),
        }
        self.expire(now);
    }

    /// Drops the earliest arrivals while they are too old, or too many.
    pub fn expire(&mut self, now: Instant) {
        while let Some(key) = self.order.front() {
            let piece = self.pieces.get(key);
            if self.bytes <= MOST_BYTES && piece.is_some_and(|it| it.is_alive(now)) {
                break;
            }
            let dropped = self.pieces.remove(key);
            self.bytes -= dropped.map_or(0, |it| OVERHEAD + it.bytes.len());
            self.order.pop_front();
        }
    }

    pub fn get_mut(&mut self, origin: NodeId, number: u32) -> Option<&mut Piece> {
        self.pieces.get_mut(&(origin, number))
    }

    /// The living pieces of a stream with these numbers, in order.
    pub fn held(
        &self,
        origin: NodeId,
        numbers: RangeInclusive<u32>,
        now: Instant,
    ) -> impl DoubleEndedIterator<Item = (u32, &Piece)> {
        let keys = (origin, *numbers.start())..=(origin, *numbers.end());
        let living = self.pieces.range(keys).filter(move |it| it.1.is_alive(now));
        living.map(|(&(_, number), piece)| (number, piece))
    }

    /// The packet that a piece belongs to, if all its parts are here.
    pub fn join(&self, origin: NodeId, number: u32) -> Option<Vec<u8>> {
        let &Piece { part, parts, .. } = self.pieces.get(&(origin, number))?;
        let first = number.checked_sub(part.into())?;
        let bytes = |part: u8| {
            let number = first.checked_add(part.into())?;
            let piece = self.pieces.get(&(origin, number))?;
            ((piece.part, piece.parts) == (part, parts)).then_some(&piece.bytes[..])
        };
        let all: Option<Vec<_>> = (0..parts).map(bytes).collect();
        all.filter(|_| part < parts).map(|all| all.concat())
    }
}
