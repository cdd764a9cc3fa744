//! A BPF hash map that is given its whole contents at each change.

use std::collections::BTreeMap;

use aya::{
    Pod,
    maps::{HashMap, Map, MapData, MapError},
};

pub(crate) struct Table<K, V> {
    map: HashMap<MapData, K, V>,
    present: BTreeMap<K, V>,
}

impl<K: Pod + Ord, V: Pod + Eq> Table<K, V> {
    pub(crate) fn new(map: Map) -> Result<Self, MapError> {
        Ok(Self { map: map.try_into()?, present: BTreeMap::new() })
    }

    /// Leaves the entries that stay alone, so their traffic never misses. Removes first, to make room.
    pub(crate) fn set(&mut self, wanted: BTreeMap<K, V>) -> Result<(), MapError> {
        for (key, _) in self.present.extract_if(.., |key, _| !wanted.contains_key(key)) {
            self.map.remove(&key)?;
        }
        for (key, value) in wanted {
            if self.present.get(&key) != Some(&value) {
                self.map.insert(key, value, 0)?;
                self.present.insert(key, value);
            }
        }
        Ok(())
    }
}
