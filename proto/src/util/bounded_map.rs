//! A map that can't grow beyond a limit.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

/// At most `MAX` entries. A new key takes the place of the entry that is worth least.
#[derive(Debug, derive_more::Deref)]
pub struct BoundedMap<K, V, const MAX: usize>(BTreeMap<K, V>);

impl<K, V, const MAX: usize> Default for BoundedMap<K, V, MAX> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Copy + Ord, V, const MAX: usize> BoundedMap<K, V, MAX> {
    /// Returns the value that had to go so that `key` fits, if one did.
    pub fn make_room<W: Ord>(&mut self, key: K, worth: impl Fn(&V) -> W) -> Option<V> {
        if self.0.len() < MAX || self.0.contains_key(&key) {
            return None;
        }
        let (&least, _) = self.0.iter().min_by_key(|(_, value)| worth(value))?;
        self.0.remove(&least)
    }

    pub fn entry<W: Ord>(&mut self, key: K, worth: impl Fn(&V) -> W) -> Entry<'_, K, V> {
        self.make_room(key, worth);
        self.0.entry(key)
    }

    pub fn insert<W: Ord>(&mut self, key: K, value: V, worth: impl Fn(&V) -> W) {
        self.make_room(key, worth);
        self.0.insert(key, value);
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.0.get_mut(key)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.0.values_mut()
    }

    pub fn retain(&mut self, keeps: impl Fn(&V) -> bool) {
        self.0.retain(|_, value| keeps(value));
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.0.remove(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_new_key_pushes_out_the_entry_that_is_worth_least() {
        let mut map = BoundedMap::<char, u8, 2>::default();
        for (key, value) in [('a', 5), ('b', 3), ('a', 4)] {
            map.insert(key, value, |&it| it);
        }
        assert_eq!(*map, [('a', 4), ('b', 3)].into());
        map.entry('c', |&it| it).or_insert(1);
        assert_eq!(*map, [('a', 4), ('c', 1)].into());
        assert_eq!(map.make_room('d', |&it| it), Some(1));
    }
}
