//! Duplicate detection by sequence number, as in RFC 4303, 3.4.3.

/// Tells the latest `64 * WORDS` numbers apart. All before them count as seen.
#[derive(Clone, Debug)]
pub struct ReplayWindow<const WORDS: usize> {
    newest: Option<u32>,
    bits: [u64; WORDS],
}

impl<const WORDS: usize> Default for ReplayWindow<WORDS> {
    fn default() -> Self {
        Self {
            newest: None,
            bits: [0; WORDS],
        }
    }
}

impl<const WORDS: usize> ReplayWindow<WORDS> {
    pub const WIDTH: u32 = 64 * WORDS as u32;

    /// Counts every number below `first` as seen.
    pub fn skip_to(&mut self, first: u32) {
        for number in first.saturating_sub(Self::WIDTH)..first {
            self.insert(number);
        }
    }

    fn place(number: u32) -> (usize, u64) {
        ((number % Self::WIDTH / 64) as usize, 1 << (number % 64))
    }

    pub fn newest(&self) -> Option<u32> {
        self.newest
    }

    pub fn has(&self, number: u32) -> bool {
        let (word, bit) = Self::place(number);
        let distance = self.newest.and_then(|newest| newest.checked_sub(number));
        distance.is_some_and(|distance| distance >= Self::WIDTH || self.bits[word] & bit != 0)
    }

    /// Returns whether the number is new.
    pub fn insert(&mut self, number: u32) -> bool {
        if self.has(number) {
            return false;
        }
        let passed = self.newest.map_or(0..0, |newest| newest..number);
        for skipped in passed.take(Self::WIDTH as usize) {
            let (word, bit) = Self::place(skipped + 1);
            self.bits[word] &= !bit;
        }
        let (word, bit) = Self::place(number);
        self.bits[word] |= bit;
        self.newest = self.newest.max(Some(number));
        true
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn all_before_the_start_counts_as_seen() {
        let mut window = ReplayWindow::<2>::default();
        assert!(window.insert(502));
        window.skip_to(500);
        let new = (0..504).filter(|&number| window.insert(number));
        assert_eq!(new.collect::<Vec<_>>(), [500, 501, 503]);
    }

    #[test]
    fn a_number_is_new_once_and_only_while_it_is_in_the_window() {
        let mut random = fastrand::Rng::with_seed(1);
        for start in [0, 5000, u32::MAX - 30_000] {
            let (mut window, mut seen) = (ReplayWindow::<16>::default(), BTreeSet::new());
            let mut newest = start;
            for _ in 0..5000 {
                let leap = if random.u8(..) == 0 { 3000 } else { 100 };
                let number = newest.saturating_add_signed(random.i32(-1200..leap));
                let fits = seen
                    .last()
                    .is_none_or(|&it| number > it || it - number < 1024);
                assert_eq!(window.insert(number), fits && seen.insert(number));
                newest = newest.max(number);
            }
        }
    }
}
