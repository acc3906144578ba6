//! Whether links are changing their rates, as they do when nodes move: a running test of which of the
//! two explains the pairs of probes better.

/// All in the logarithm of the odds. One pair counts for at most this much, since it may be a fluke.
const MOST_AT_ONCE: f64 = 3.0;
const LIKELY: f64 = 2.5;
/// Neighbours are told above this, which their word alone never reaches.
const CERTAIN: f64 = 5.0;
const HEARSAY: f64 = 3.0;
/// No more is stored up, so that nodes which have stopped are soon noticed.
const MOST: f64 = 12.0;
/// A pair with these odds shows a change.
const TELLING: f64 = 3.0;

#[derive(Debug, Default)]
pub struct Change(f64);

impl Change {
    pub fn is_likely(&self) -> bool {
        self.0 > LIKELY
    }

    pub fn is_certain(&self) -> bool {
        self.0 > CERTAIN
    }

    /// A neighbour is certain.
    pub fn take_word(&mut self) {
        self.0 = self.0.max(HEARSAY);
    }

    /// Takes a pair that is `odds` times likelier if links change. True if its link has changed.
    pub fn weigh(&mut self, odds: f64) -> bool {
        self.0 = (self.0 + odds.ln().clamp(-MOST_AT_ONCE, MOST_AT_ONCE)).clamp(0.0, MOST);
        odds > TELLING && self.is_likely()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_one_pair_nor_a_rumour_is_passed_on_and_steady_pairs_end_the_belief() {
        let (mut own, mut told) = (Change::default(), Change::default());
        told.take_word();
        assert!(own.weigh(1e9) && told.is_likely());
        assert!(!own.is_certain() && !told.is_certain());
        (0..100).for_each(|_| _ = own.weigh(1e9));
        assert!(own.is_certain());
        (0..25).for_each(|_| _ = own.weigh(0.6));
        assert!(!own.is_likely());
    }
}
