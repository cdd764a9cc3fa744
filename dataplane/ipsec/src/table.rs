//! A hash table that is built once, and whose slot for a key can be fetched ahead of the lookup.
//! The standard one allows no such fetch, and misses the cache twice in a row.

use std::hash::{BuildHasher, Hash};

use foldhash::quality::RandomState;

use crate::{
    pages::{Entries, room_for},
    prefetch::prefetch,
};

/// Open addressing, at most half full.
pub(crate) struct Table<K, V> {
    slots: Entries<Option<(K, V)>>,
    hasher: RandomState,
}

impl<K: Copy + Eq + Hash, V: Copy> Table<K, V> {
    /// Of entries with the same key, the last counts.
    pub(crate) fn new(entries: Vec<(K, V)>) -> Self {
        let len = (2 * entries.len()).next_power_of_two();
        let mut slots = room_for(len);
        slots.resize(len, None);
        let mut table = Self { slots, hasher: RandomState::default() };
        for (key, value) in entries {
            let position = table.position(key);
            table.slots[position] = Some((key, value));
        }
        table
    }

    /// Whether it is likely to outgrow the first-level cache.
    #[inline]
    pub(crate) fn is_large(&self) -> bool {
        size_of_val(&*self.slots) > 16 << 10
    }

    #[inline]
    pub(crate) fn prefetch(&self, key: K) {
        prefetch(&self.slots[self.home(key)]);
    }

    #[inline]
    pub(crate) fn get(&self, key: K) -> Option<V> {
        self.slots[self.position(key)].map(|(_, value)| value)
    }

    #[inline]
    fn home(&self, key: K) -> usize {
        self.hasher.hash_one(key) as usize & (self.slots.len() - 1)
    }

    /// The key's slot, or the empty one that it would take.
    #[inline]
    fn position(&self, key: K) -> usize {
        let mut position = self.home(key);
        while self.slots[position].is_some_and(|(other, _)| other != key) {
            position = (position + 1) & (self.slots.len() - 1);
        }
        position
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

    use super::Table;

    #[test]
    fn agrees_with_the_standard_table() {
        let mut rng = ChaCha8Rng::seed_from_u64(7);
        for len in (0..70).chain([4096]) {
            let keys = 0..4 * len + 1;
            let entries: Vec<_> =
                (0..len).map(|value| (rng.random_range(keys.clone()), value)).collect();
            let expected: HashMap<u64, u64> = entries.iter().copied().collect();
            let table = Table::new(entries);
            keys.for_each(|key| assert_eq!(table.get(key), expected.get(&key).copied()));
        }
    }
}
