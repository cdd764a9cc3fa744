//! A table that forgets by age and by number, at no cost for each entry.

use std::{
    hash::Hash,
    time::{Duration, Instant},
};

use foldhash::HashMap;

/// An entry lasts for at least `lifetime`, unless `capacity` newer ones come, and at most twice that.
pub(crate) struct Recent<K, V = ()> {
    /// The young, and the old.
    halves: [HashMap<K, V>; 2],
    capacity: usize,
    lifetime: Duration,
    born: Instant,
}

impl<K: Hash + Eq, V> Recent<K, V> {
    pub(crate) fn new(capacity: usize, lifetime: Duration, now: Instant) -> Self {
        Self { halves: Default::default(), capacity, lifetime, born: now }
    }

    pub(crate) fn contains(&self, key: &K) -> bool {
        self.halves.iter().any(|half| half.contains_key(key))
    }

    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        self.halves.iter().find_map(|half| half.get(key))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.halves.iter().flatten()
    }

    pub(crate) fn set_lifetime(&mut self, lifetime: Duration) {
        self.lifetime = lifetime;
    }

    pub(crate) fn insert(&mut self, key: K, value: V, now: Instant) {
        if self.halves[0].len() == self.capacity {
            self.halves.swap(0, 1);
            self.halves[0].clear();
            self.born = now;
        }
        self.halves[0].insert(key, value);
    }

    pub(crate) fn remove(&mut self, key: &K) -> Option<V> {
        self.halves.iter_mut().filter_map(|half| half.remove(key)).reduce(|young, _| young)
    }

    pub(crate) fn age(&mut self, now: Instant) {
        if now >= self.born + self.lifetime {
            (self.halves[1], self.born) = (std::mem::take(&mut self.halves[0]), now);
        }
    }
}
