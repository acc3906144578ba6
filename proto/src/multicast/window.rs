//! Duplicate detection by the origin's sequence number (RFC 6621, 6: I-DPD).
//!
//! The number is the mesh's own, so packets with the same bytes are not taken for duplicates.

/// How many of the latest numbers are told apart. All before them count as seen.
pub(super) const WIDTH: u32 = 1024;

#[derive(Clone, Debug, Default)]
pub(super) struct Window {
    newest: Option<u32>,
    bits: [u64; WIDTH as usize / 64],
}

fn place(number: u32) -> (usize, u64) {
    ((number % WIDTH / 64) as usize, 1 << (number % 64))
}

impl Window {
    pub fn newest(&self) -> Option<u32> {
        self.newest
    }

    pub fn has(&self, number: u32) -> bool {
        let (word, bit) = place(number);
        let distance = self.newest.and_then(|newest| newest.checked_sub(number));
        distance.is_some_and(|distance| distance >= WIDTH || self.bits[word] & bit != 0)
    }

    /// Returns whether the number is new.
    pub fn insert(&mut self, number: u32) -> bool {
        if self.has(number) {
            return false;
        }
        let passed = self.newest.map_or(0..0, |newest| newest..number);
        for (word, bit) in passed.take(WIDTH as usize).map(|it| place(it + 1)) {
            self.bits[word] &= !bit;
        }
        let (word, bit) = place(number);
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
    fn a_number_is_new_once_and_only_while_it_is_in_the_window() {
        let mut random = fastrand::Rng::with_seed(1);
        for start in [0, 5000, u32::MAX - 30_000] {
            let (mut window, mut seen) = (Window::default(), BTreeSet::new());
            let mut newest = start;
            for _ in 0..5000 {
                let leap = if random.u8(..) == 0 { 3000 } else { 100 };
                let number = newest.saturating_add_signed(random.i32(-1200..leap));
                let fits = seen
                    .last()
                    .is_none_or(|&it| number > it || it - number < WIDTH);
                assert_eq!(window.insert(number), fits && seen.insert(number));
                newest = newest.max(number);
            }
        }
    }
}
